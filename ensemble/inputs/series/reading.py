"""Surveillance files as agencies publish them, read into one dated series for each region."""

import datetime
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.series.cells import finite_numbers
from ensemble.inputs.series.common_spans import Reports, over_common_spans
from ensemble.inputs.series.dates import DateOrder
from ensemble.inputs.series.dating import NOMINAL_DAY_ZERO, DateSettings
from ensemble.inputs.series.layout import (
    Counts,
    SeriesLayout,
    label_key,
    read_layout,
)
from ensemble.inputs.series.line_lists import MAX_COUNTS
from ensemble.inputs.series.notes import Note, on_dates
from ensemble.inputs.series.parts import find_parts
from ensemble.inputs.series.totals import without_totals
from ensemble.inputs.series.weeks import WeekSystem
from ensemble.inputs.tables.cell_numbers import is_number
from ensemble.inputs.tables.table import Table, read_table

# A series that has a row for fewer of its days or weeks than this is irregular, not gappy.
_LEAST_COVERAGE = 0.1
# A running total may fall on this share of its changes, for corrections.
_MOST_CORRECTIONS = 0.1
_IF_CASES = " If each row is one case, set count_rows."


@dataclass(frozen=True, eq=False)
class Series:
    """Ascending `dates`, and the `values` as published, with NaN where there is none.

    A daily or weekly series has an entry for every day or week, also where the file has no row.
    `partial` marks the sums that lack a row, and suppressed values. `dated_by_start` is for a
    heading like "week start", and `by_week` for numbered weeks, which are dated by their last day.
    `day_zero` is the date that day numbers were counted from, if the file has those.
    `addends` are the parts of a sum, where they do not all report on the same dates.
    """

    region: str
    dates: np.ndarray
    values: dict[str, np.ndarray]
    constants: dict[str, float]
    partial: dict[str, np.ndarray]
    addends: dict[str, list[Reports]]
    dated_by_start: bool
    by_week: bool
    day_zero: datetime.date | None
    file_notes: list[Note]
    calendar_notes: list[str]
    value_notes: list[Note]

    @property
    def notes(self) -> list[str]:
        notes = [str(note) for note in (*self.file_notes, *self.calendar_notes, *self.value_notes)]
        if self.by_day and any(re.search(r"\d{4}-\d\d-\d\d", note) for note in notes):
            notes.append(f"the dates in these notes are nominal, with {self.day_zero} for day 0")
        return notes

    @property
    def by_day(self) -> bool:
        return self.day_zero is not None

    @property
    def days(self) -> np.ndarray:
        """The file's own numbers, if it is `by_day`."""
        return (self.dates - np.datetime64(self.day_zero, "D")).astype(int)


def read_series(
    path: Path | str,
    columns: Sequence[str],
    *,
    date: str | None = None,
    region: str | None = None,
    where: Mapping[str, str] | None = None,
    constants: Sequence[str] = (),
    date_order: DateOrder | None = None,
    week_system: WeekSystem | None = None,
    sheet: str | None = None,
    add_rows: bool = False,
    keep_totals: bool = False,
    count_rows: bool = False,
    absent_rows: str = "missing",
    until: datetime.date | None = None,
    day_zero: datetime.date = NOMINAL_DAY_ZERO,
) -> list[Series]:
    """The series of each region in the file's order, keyed by the names as they are given here."""
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f'unknown date_order "{date_order}"', "Choose dmy or mdy.")
    if week_system not in (None, "cdc", "iso"):
        raise InputError(f'unknown week_system "{week_system}"', "Choose cdc or iso.")
    settings = DateSettings(date, date_order, week_system, day_zero)
    layout = read_layout(read_table(Path(path), sheet), columns, settings, where or {}, count_rows)
    table = layout.table
    texts = [""] * len(table) if region is None else table.texts(region)
    regions, codes = _regions(texts)
    split = {name: _split(counts, codes, len(regions)) for name, counts in layout.counts.items()}
    fixed = {name: finite_numbers(table, name) for name in constants}

    found = []
    if len(regions) * sum(map(len, layout.calendars.values())) > MAX_COUNTS:
        cause = f"the regions and days of this line list make over {MAX_COUNTS:,} counts"
        raise InputError(cause, "Check its first and last dates.", table.header_location)
    added = find_parts(layout, codes) if add_rows and not layout.calendars else None
    for code, (name, *other_spellings) in enumerate(regions):
        parts = {column: pieces[code] for column, pieces in split.items()}
        notes = [Note(text) for text in (*table.notes, *layout.notes)]
        notes += [
            Note("", (f'"{shorten(other)}" is read as "{shorten(name)}"',))
            for other in other_spellings
        ]
        if len(regions) > 1 and not name:
            if all(np.isnan(part.values).all() for part in parts.values()):
                continue  # A remark or a row of units.
            notes.append(Note(f'these rows have nothing in the column "{region}"'))
        if added and not keep_totals:
            parts = without_totals(parts, added, table, notes)
        fullest = max(parts.values(), key=lambda part: len(part.rows))
        if layout.calendars:
            # Each case repeats its region's constants, so they are not added up.
            fullest = replace(fullest, dates=np.arange(len(fullest.rows)))
            parts = {c: _counted(part, layout.calendars[c]) for c, part in parts.items()}
        elif not added:
            for part in parts.values():
                _refuse_merging(part, layout, region)
        own = {column: _constant(table, column, cells, fullest) for column, cells in fixed.items()}
        parts = {column: _up_to(part, until) for column, part in parts.items()}
        calendar_notes: list[str] = []
        listed = np.unique(np.concatenate([part.dates for part in parts.values()]))
        dates = _calendar(listed, calendar_notes)
        values, partial, value_notes = {}, {}, []
        for column, part in parts.items():
            values[column], partial[column], more = _on_dates(part, dates, column, absent_rows)
            value_notes += more
        addends = {
            column: _addends(part, added.of_row)
            for column, part in parts.items()
            if added and absent_rows != "zero" and partial[column].any()
        }
        calendar_notes += [
            f"{column}: the rows of one date seem to cover different days. A fit with "
            '"values: counts" adds them up over common spans'
            for column, reports in addends.items()
            if over_common_spans(reports, "usual", layout.dated_by_start)
        ]
        found.append(
            Series(
                name,
                dates,
                values,
                own,
                partial,
                addends,
                layout.dated_by_start,
                layout.by_week,
                day_zero if layout.by_day else None,
                notes,
                calendar_notes,
                value_notes,
            )
        )
    return found


def _up_to(counts: Counts, until: datetime.date | None) -> Counts:
    return counts if until is None else counts.only(counts.dates <= np.datetime64(until))


def _counted(cases: Counts, calendar: np.ndarray) -> Counts:
    counts = np.bincount(np.searchsorted(calendar, cases.dates), minlength=len(calendar))
    return Counts(np.zeros_like(counts), calendar, counts.astype(float), counts < 0)


def _addends(counts: Counts, part_of_row: np.ndarray) -> list[Reports]:
    counts = counts.only(np.isfinite(counts.values) | counts.suppressed)
    part = part_of_row[counts.rows]
    order = np.argsort(part, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
    return [(counts.dates[own], counts.values[own]) for own in pieces]


def _regions(texts: list[str]) -> tuple[list[list[str]], np.ndarray]:
    """Each region's spellings, the commonest first, and the region of each row."""
    uses = Counter(texts)
    spellings: dict[str, list[str]] = {}
    for text in uses:
        spellings.setdefault(label_key(text), []).append(text)
    regions = [sorted(names, key=lambda name: -uses[name]) for names in spellings.values()]
    code_of = {name: code for code, names in enumerate(regions) for name in names}
    return regions, np.array([code_of[text] for text in texts])


def _split(counts: Counts, codes: np.ndarray, regions: int) -> list[Counts]:
    """The counts of each region, sorted by date."""
    code = codes[counts.rows]
    order = np.lexsort((counts.dates, code))
    pieces = np.split(order, np.searchsorted(code[order], np.arange(1, regions)))
    return [counts.only(piece) for piece in pieces]


def _refuse_merging(counts: Counts, layout: SeriesLayout, region: str | None) -> None:
    repeated = np.flatnonzero(counts.dates[1:] == counts.dates[:-1])
    if not repeated.size:
        return
    day, table = counts.dates[repeated[0]], layout.table
    rows = counts.rows[counts.dates == day]
    clashing = table.take(rows)
    first, second = clashing.where(0), clashing.where(1)
    more = f" (and {len(rows) - 2} more)" if len(rows) > 2 else ""
    cause = (
        f"lines {first.line} and {second.line}{more} would be merged: each has a value for {day}"
    )

    labels = {
        name: clashing.texts(name) for name in layout.labels if layout.labels.count(name) == 1
    }
    differing = [name for name, texts in labels.items() if len(set(texts)) > 1]
    if not differing:
        mend = "No other column tells them apart. Remove one, or set add_rows to add them up."
        mend += _IF_CASES
        raise InputError(cause, mend, second)
    # Words make a better label than numbers, and a filled column than one with gaps.
    name = min(differing, key=lambda n: (any(map(is_number, labels[n][:9])), "" in labels[n]))
    values = list(dict.fromkeys(labels[name]))
    mend = f'The column "{name}" tells them apart. Choose with where "{name}={shorten(values[0])}"'
    if "" in values[1:]:
        mend += f' (where "{name}=" chooses its empty cells)'
    if region is None:
        mend += ", name it as the region"
    raise InputError(cause, f"{mend}, or set add_rows to add them up.{_IF_CASES}", second)


def _calendar(dates: np.ndarray, notes: list[str]) -> np.ndarray:
    """Every day or week from the first date to the last, so that a missing row shows as a gap."""
    steps = np.diff(dates).astype(int)
    if not steps.size:
        return dates
    weekly = steps.min() == 7 and not (steps % 7).any()
    step = 7 if weekly else 1
    if weekly:
        notes.append("the dates are weekly")
    if np.bincount(steps).argmax() == step and len(steps) * step >= _LEAST_COVERAGE * steps.sum():
        return np.arange(dates[0], dates[-1] + np.timedelta64(1, "D"), np.timedelta64(step, "D"))
    longest = f"{steps.max()} days, after {dates[steps.argmax()]}"
    notes.append(f"the dates are not evenly daily or weekly: the longest step is {longest}")
    return dates


def _on_dates(
    counts: Counts, dates: np.ndarray, column: str, absent_rows: str
) -> tuple[np.ndarray, np.ndarray, list[Note]]:
    """The sum on each date, whether it is partial, and notes."""
    position = np.searchsorted(dates, counts.dates)
    rows = np.bincount(position, minlength=len(dates))
    values = np.where(rows > 0, np.bincount(position, counts.values, len(dates)), np.nan)
    notes, most = [], rows.max(initial=0)
    if most > 1:
        notes.append(Note(f"{column}: up to ", (str(most),), " rows are added up for each date"))
    fewer = (rows > 0) & (rows < most)
    if absent_rows == "zero":
        notes += on_dates(column, f"{column}: fewer rows are added up on ", dates[fewer])
        fewer[:] = False
    else:
        mend = ', so the sum is a gap. If an absent row means 0, set absent_rows to "zero"'
        notes += on_dates(column, f"{column}: rows are missing on ", dates[fewer], mend)
        values[fewer] = np.nan
    known = ~np.isnan(values)
    partial = ~known & (np.bincount(position, np.isfinite(counts.values), len(dates)) > 0)
    hidden = np.bincount(position, counts.suppressed, len(dates)) > 0
    partial |= hidden
    notes += on_dates(column, f"{column}: suppressed on ", dates[hidden], ", which is a gap, not 0")
    notes += on_dates(column, f"{column}: no value on ", dates[~known & ~fewer & ~hidden])
    notes += on_dates(column, f"{column}: negative on ", dates[values < 0])
    changes = np.diff(values[known])
    falls = changes < 0
    few = falls.sum() <= max(1, _MOST_CORRECTIONS * np.count_nonzero(changes))
    if few and changes.sum() > -changes[falls].sum():
        fallen = dates[known][1:][falls]
        notes += on_dates(column, f"{column}: looks cumulative, but falls on ", fallen)
    return values, partial, notes


def _constant(table: Table, column: str, cells: np.ndarray, counts: Counts) -> float:
    """A region's one value in this column. Where rows are added up, it is their sum."""
    if not len(counts.rows):
        return np.nan
    _, starts, rows = np.unique(counts.dates, return_index=True, return_counts=True)
    sums = np.add.reduceat(cells[counts.rows], starts)
    whole = (rows == rows.max()) & ~np.isnan(sums)
    if not whole.any():
        row = counts.rows[np.isnan(cells[counts.rows]).argmax()]
        cause = f'the column "{column}" has no value for this region'
        raise InputError(cause, "Fill it in, or leave the region out.", table.where(int(row)))
    sums, at = sums[whole], counts.rows[starts[whole]].tolist()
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
