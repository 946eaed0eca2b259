"""Turns one region's rows into values on a regular calendar, and reads its constants."""

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.series.layout import Counts
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.inputs.series.periods import period_of
from ensemble.inputs.tables.table import Table

# A series that has a row for fewer of its days or weeks than this is irregular, not gappy.
_MIN_COVERAGE = 0.1
# A running total may fall on this share of its changes, for corrections.
_MAX_CORRECTIONS = 0.1
# Growth has slowed if the log growth in the last third is below this share of the first third's.
_SLOWED = 0.25
_MIN_CHANGES_PER_THIRD = 4
# A running total's median second difference, in Poisson sds, is below this. Incidence has 0.67+.
_SMOOTH = 0.2
# So many equal steps in a row are a schedule of reports, and not dates that were left out.
_SCHEDULE = 4
# A series with counts this small, and no 0, may have left its zeros out.
_NEAR_ZERO = 2
ADDED = " rows are added up for each date"
FALLS = ": looks cumulative, but falls on "


def calendar_of(dates: np.ndarray, notes: list[str]) -> np.ndarray:
    """Fill in the missing days or weeks, so they show as gaps. Irregular dates are unchanged."""
    steps = np.diff(dates).astype(int)
    if not steps.size:
        return dates
    weekly = steps.min() == 7 and not (steps % 7).any()
    step = 7 if weekly else 1
    if weekly:
        notes.append("the dates are weekly")
    if np.bincount(steps).argmax() == step and len(steps) * step >= _MIN_COVERAGE * steps.sum():
        return np.arange(dates[0], dates[-1] + np.timedelta64(1, "D"), np.timedelta64(step, "D"))
    if period_of(dates) == "month" and steps.max() <= 31:
        notes.append("the dates are monthly")
        return dates
    longest = f"{steps.max()} days, after {dates[steps.argmax()]}"
    notes.append(f"the dates are not evenly daily or weekly: the longest step is {longest}")
    return dates


def every_date(dates: np.ndarray, since: np.datetime64 | None) -> np.ndarray:
    """Return the days, weeks or months of a file that has no row for some of them.

    They begin with the first row. If the file lacks its second date too, and so begins among zeros,
    they go back to the first period that lies wholly after `since`.
    """
    steps, day = np.diff(dates).astype(int), np.timedelta64(1, "D")
    if not steps.size:
        return dates
    if period_of(dates) == "month":
        shift = day * int(dates[0] != dates[0].astype("M8[M]"))
        first, last = (dates[[0, -1]] + shift).astype("M8[M]")
        return np.arange(first, last + 1).astype("M8[D]") - shift
    if 2 * (weekly := steps % 7 == 0).sum() > len(steps):
        units = np.where(weekly, np.gcd.reduce(steps[weekly]), steps)
    else:
        runs = np.diff(np.flatnonzero(np.diff(steps, prepend=0, append=0)))
        units = np.where(np.repeat(runs >= _SCHEDULE, runs), steps, 1)
    earlier = 0
    if since is not None and steps[0] > units[0]:
        earlier = max(0, int((dates[0] - since) / day) // units[0] - 1)
    starts = np.append(dates[0] - earlier * units[0] * day, dates[1:-1])
    pieces = map(np.arange, starts, dates[1:], units * day)
    return np.concatenate([*pieces, dates[-1:]])


def on_absent_rows(counts: Counts, dates: np.ndarray, column: str, is_filled: bool) -> list[str]:
    """Say which rows were taken as 0. `is_filled` says whether whole dates were too."""
    rows = np.bincount(np.searchsorted(dates, counts.dates), minlength=len(dates))
    fewer = (rows > 0) & (rows < rows.max(initial=0))
    notes = date_notes(column, f"{column}: fewer rows are added up on ", dates[fewer])
    if is_filled:
        notes += date_notes(column, f"{column}: no row, and so 0, on ", dates[rows == 0])
    return list(map(str, notes))


def values_on(
    counts: Counts, dates: np.ndarray, column: str, absent_rows: str, are_cases: bool, fill: float
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """Sum the rows on each date. Return the sums, a mask of incomplete ones, and notes.

    `are_cases` says that the counts come from a line list, and so cannot be cumulative. `fill` is
    the value of a date without a row.
    """
    position = np.searchsorted(dates, counts.dates)
    rows = np.bincount(position, minlength=len(dates))
    values = np.where(rows > 0, np.bincount(position, counts.values, len(dates)), fill)
    notes, most = [], rows.max(initial=0)
    if most > 1:
        notes.append(Note(f"{column}: up to ", (str(most),), ADDED))
    fewer = (rows > 0) & (rows < most)
    if absent_rows == "zero":
        fewer[:] = False
    else:
        mend = ', so the sum is a gap. If an absent row means 0, set absent_rows to "zero"'
        notes += date_notes(column, f"{column}: rows are missing on ", dates[fewer], mend)
        values[fewer] = np.nan
    known = ~np.isnan(values)
    partial = ~known & (np.bincount(position, np.isfinite(counts.values), len(dates)) > 0)
    hidden = np.bincount(position, counts.suppressed, len(dates)) > 0
    partial |= hidden
    notes += date_notes(
        column, f"{column}: suppressed on ", dates[hidden], ", which is a gap, not 0"
    )
    may_be_zeros = (
        absent_rows != "zero"
        and (rows == 0).sum() > 2
        and 0 < values[known].min(initial=np.inf) <= _NEAR_ZERO
    )
    mend = '. If a date without a row had none, set absent_rows to "zero"' * bool(may_be_zeros)
    notes += date_notes(column, f"{column}: no value on ", dates[~known & ~fewer & ~hidden], mend)
    notes += date_notes(column, f"{column}: negative on ", dates[values < 0])
    if _seldom_falls(changes := np.diff(values[known])) and not are_cases:
        fallen = dates[known][1:][changes < 0]
        notes += date_notes(column, column + FALLS, fallen)
    return values, partial, notes


def _seldom_falls(changes: np.ndarray) -> bool:
    falls = changes < 0
    few = falls.sum() <= max(1, _MAX_CORRECTIONS * np.count_nonzero(changes))
    return bool(few and (changes > 0).sum() > falls.sum() and changes.sum() > -changes[falls].sum())


def looks_like_running_total(values: np.ndarray) -> bool:
    """Return whether the values look like cumulative counts, and not like incidence.

    Both seldom fall during growth, so one of two further signs is needed. Either growth has slowed
    and the values still do not fall, or they have a downward correction and are otherwise smoother
    than Poisson noise, whose second differences have a variance of 6 times the mean.
    """
    values = values[values > 0]
    changes, third = np.diff(values), (len(values) - 1) // 3
    if third < _MIN_CHANGES_PER_THIRD or not _seldom_falls(changes):
        return False
    early, late = np.log([values[third] / values[0], values[-1] / values[-1 - third]])
    last_falls = (changes[-third:] < 0).sum()
    if 0 <= late < _SLOWED * early and last_falls <= _MAX_CORRECTIONS * third:
        return True
    is_corrected = ((changes[:-1] < 0) & (changes[1:] > 0)).any()
    scatter = np.abs(np.diff(changes)) / np.sqrt(6 * values[1:-1])
    return bool(is_corrected and np.median(scatter) < _SMOOTH)


def constant_of(table: Table, column: str, cells: np.ndarray, counts: Counts) -> np.ndarray:
    """Return a region's single value in this column, for each of the rows that are added up."""
    if not len(counts.rows):
        return np.array([np.nan])
    _, starts, rows = np.unique(counts.dates, return_index=True, return_counts=True)
    sums = np.add.reduceat(cells[counts.rows], starts)
    is_complete = (rows == rows.max()) & ~np.isnan(sums)
    if not is_complete.any():
        row = counts.rows[np.isnan(cells[counts.rows]).argmax()]
        cause = f'the column "{column}" has no value for this region'
        raise InputError(cause, "Fill it in, or leave the region out.", table.where(int(row)))
    sums, at = sums[is_complete], counts.rows[starts[is_complete]].tolist()
    # Sums of the same fractions in another order differ in their last bits.
    if (differs := ~np.isclose(sums, sums[0], rtol=1e-13, atol=0)).any():
        other = int(differs.argmax())
        raise InputError(
            f'"{column}" must be constant in a region, but is {sums[other]:.12g} here '
            f"and {sums[0]:.12g} on line {table.where(at[0]).line}",
            "Give it one value.",
            table.where(at[other]),
        )
    return np.asarray(cells[counts.rows[starts[is_complete][0] :][: rows.max()]])
