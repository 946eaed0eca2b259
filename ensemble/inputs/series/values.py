"""Turns one region's rows into values on a regular calendar, and reads its constants."""

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.series.layout import Counts
from ensemble.inputs.series.notes import Note, date_notes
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
    longest = f"{steps.max()} days, after {dates[steps.argmax()]}"
    notes.append(f"the dates are not evenly daily or weekly: the longest step is {longest}")
    return dates


def values_on(
    counts: Counts, dates: np.ndarray, column: str, absent_rows: str, are_cases: bool
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """Sum the rows on each date. Return the sums, a mask of incomplete ones, and notes.

    `are_cases` says that the counts come from a line list, and so cannot be cumulative.
    """
    position = np.searchsorted(dates, counts.dates)
    rows = np.bincount(position, minlength=len(dates))
    values = np.where(rows > 0, np.bincount(position, counts.values, len(dates)), np.nan)
    notes, most = [], rows.max(initial=0)
    if most > 1:
        notes.append(Note(f"{column}: up to ", (str(most),), " rows are added up for each date"))
    fewer = (rows > 0) & (rows < most)
    if absent_rows == "zero":
        notes += date_notes(column, f"{column}: fewer rows are added up on ", dates[fewer])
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
    notes += date_notes(column, f"{column}: no value on ", dates[~known & ~fewer & ~hidden])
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


def constant_of(table: Table, column: str, cells: np.ndarray, counts: Counts) -> float:
    """Return a region's single value in this column, summed over rows that are added up."""
    if not len(counts.rows):
        return np.nan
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
    return float(sums[0])
