"""Surveillance files as agencies publish them, read into one dated series for each region."""

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.frames import TableSource
from ensemble.inputs.series.cells import finite_numbers
from ensemble.inputs.series.common_spans import sum_over_common_spans
from ensemble.inputs.series.date_columns import AS_OF, NOMINAL_DAY_ZERO, DateSettings
from ensemble.inputs.series.dates import DateOrder
from ensemble.inputs.series.labels import label_key
from ensemble.inputs.series.layout import Counts, read_layout
from ensemble.inputs.series.line_lists import MAX_COUNTS
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.inputs.series.observed import ObservedSeries
from ensemble.inputs.series.parts import find_parts
from ensemble.inputs.series.periods import DatedBy, Dating, period_of
from ensemble.inputs.series.rows import (
    addends_of,
    by_region,
    counted,
    refuse_repeated_dates,
    regions_of,
    up_to,
)
from ensemble.inputs.series.totals import without_totals
from ensemble.inputs.series.values import (
    calendar_of,
    constant_of,
    every_date,
    on_absent_rows,
    values_on,
)
from ensemble.inputs.series.versions import (
    accumulated,
    begun_earlier,
    look_like_increments,
    newest_counts,
    publication_dates,
    repeats_cases,
    versions_of,
    versions_of_cases,
    with_absent_as_zero,
)
from ensemble.inputs.series.weeks import WEEKS_IN_WORDS, WeekSystem
from ensemble.inputs.tables.table import normalise_name, read_table


class _FileAsOf(NamedTuple):
    """The state of a file on the date `until`.

    `known` marks the rows published by then. `repeated` says whether each version of a line list
    repeats all earlier cases. `every_date` is the file's calendar, if absent rows are zeros.
    """

    until: datetime.date | None
    as_of: np.datetime64 | None
    known: np.ndarray
    calendars: dict[str, np.ndarray]
    repeated: bool
    with_versions: bool
    notes: list[Note]
    every_date: np.ndarray | None


def read_series(
    path: Path | str, columns: Sequence[str], *, until: datetime.date | None = None, **choices: Any
) -> list[ObservedSeries]:
    """Return each region's series, in the file's order. `choices` are passed to `SeriesFile`."""
    return SeriesFile(path, columns, **choices).series(until)


class SeriesFile:
    """A surveillance file that is parsed once, and can then be viewed as it stood on any date.

    `published` holds each row's publication date if the file has an `as_of` column, and else None.

    Args:
        columns: The quantities to read.
        date: The column of dates, which is inferred by default.
        week, year: The columns that hold the numbers of weeks and their years, in its place.
        dated_by: Whether a date is the first or the last day of its period.
        as_of: The column that holds the dates of publication.
        versions: Whether a version's counts "replace" the earlier ones, or "add" to them.
        region: The column that splits the rows into regions.
        where: Keeps only the rows that have these values in these columns.
        constants: Columns with one value for each region.
        add_rows: Sum the rows that share a region and a date, instead of refusing them.
        keep_totals: When summing, include rows that look like totals of the others.
        count_rows: Read the file as a line list, with one case in each row.
        absent_rows: Whether a row that the file lacks is "missing" or "zero".
        running_totals: The columns in which a date without a row cannot be 0.
        zeros_since: The date after which absent rows are 0, if that is before the first row.
        day_zero: The date of day 0, if the file has day numbers.
    """

    def __init__(
        self,
        path: TableSource | str,
        columns: Sequence[str],
        *,
        date: str | None = None,
        week: str | None = None,
        year: str | None = None,
        dated_by: DatedBy | None = None,
        as_of: str | None = None,
        versions: Literal["replace", "add"] | None = None,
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
        running_totals: Collection[str] = (),
        zeros_since: datetime.date | None = None,
        day_zero: datetime.date = NOMINAL_DAY_ZERO,
    ) -> None:
        if date_order not in (None, "dmy", "mdy"):
            raise InputError(f'unknown date_order "{date_order}"', "Choose dmy or mdy.")
        if week_system not in (None, "cdc", "iso"):
            raise InputError(f'unknown week_system "{week_system}"', "Choose cdc or iso.")
        settings = DateSettings(date, date_order, week_system, day_zero, week, year, as_of or AS_OF)
        self._layout = layout = read_layout(
            read_table(Path(path) if isinstance(path, str) else path, sheet),
            columns,
            settings,
            where or {},
            count_rows,
        )
        self._region, self._keep_totals, self._absent_rows = region, keep_totals, absent_rows
        is_set = dated_by and not layout.dating.names_period
        self._dating = Dating(dated_by, True) if is_set else layout.dating
        self._versions, self._as_of = versions, settings.as_of
        has_zeros = absent_rows == "zero" and not layout.calendars
        self._with_zeros = set(layout.counts).difference(running_totals) if has_zeros else set()
        self._zeros_since = np.datetime64(zeros_since) if zeros_since else None
        self._day_zero = day_zero if layout.by_day else None
        table = layout.table
        texts = [""] * len(table) if region is None else table.texts(region)
        regions, codes = regions_of(texts)
        self._texts, count = np.array(texts, object), len(regions)
        self._code_of = {label_key(names[0]): code for code, names in enumerate(regions)}
        self._split = {
            name: by_region(cells, codes, count) for name, cells in layout.counts.items()
        }
        self._fixed = {name: finite_numbers(table, name) for name in constants}
        if count * sum(map(len, layout.calendars.values())) > MAX_COUNTS:
            cause = f"the regions and days of this line list make over {MAX_COUNTS:,} counts"
            raise InputError(cause, "Check its first and last dates.", table.header_location)
        has_other_use = normalise_name(self._as_of) in map(
            normalise_name, [*layout.dated_by, *columns, region or ""]
        )
        self.published = (
            None if has_other_use else publication_dates(table, date_order, self._as_of)
        )
        if self.published is None and (as_of or versions):
            mend = "Name a column with as_of, other than that of the counts' own dates."
            raise InputError("no column holds dates of publication", mend, table.header_location)
        is_added = add_rows and not layout.calendars
        self._parts = find_parts(layout, codes, self.published, self._as_of) if is_added else None
        self._part_of_row = self._parts.of_row if self._parts else None
        self._region_notes: list[list[Note]] = [[] for _ in regions]
        if self.published is not None and versions == "add" and not layout.calendars:
            self._add_up_versions(self.published)

    def _add_up_versions(self, published: np.ndarray) -> None:
        for column, split in self._split.items():
            for code, new in enumerate(split):
                early = begun_earlier(new, published)
                whole = new.only(~np.isin(new.dates, early))
                split[code] = accumulated(whole, published, self._part_of_row)
                after = " are left out, since the first version lacks their earlier reports"
                self._region_notes[code] += date_notes(column, f"{column}: ", early, after)

    def series(
        self, until: datetime.date | None = None, versions: bool = False
    ) -> list[ObservedSeries]:
        """Return each region's series as published by `until`, optionally with its `versions`."""
        layout, published = self._layout, self.published
        notes = [Note(text) for text in (*layout.table.notes, *layout.notes)]
        notes += [
            Note(
                f'the rows of each "{name}" are added up. If those are dates of publication, set '
                f'as_of to "{name}"'
            )
            for name in (self._parts.dates if self._parts and published is None else ())
        ]
        known = np.ones(len(layout.table), bool)
        if published is not None and until:
            known = published <= np.datetime64(until)
            if not known.any():
                notes.append(self._before_first_version(published, until))
                known = ~known
        calendars, repeated = dict(layout.calendars), False
        if published is not None and calendars:
            for column, calendar in layout.calendars.items():
                cases = layout.counts[column].only(known[layout.counts[column].rows])
                last = cases.dates.max(initial=calendar[0]) if not known.all() else calendar[-1]
                first = cases.dates.min(initial=last) if not known.all() else calendar[0]
                calendars[column] = calendar[(first <= calendar) & (calendar <= last)]
                repeated |= repeats_cases(cases, published)
            if self._versions:
                repeated = self._versions == "replace"
            elif len(np.unique(published[known])) > 1:
                reading = "all the cases so far" if repeated else "only the cases that were new"
                mend = f'If not, set versions to "{"add" if repeated else "replace"}"'
                notes.append(
                    Note(f'the rows of each "{self._as_of}" are taken to be {reading}. {mend}')
                )
        as_of = None if published is None else published[known].max()
        filled = None
        if self._with_zeros:
            listed = [up_to(c.only(known[c.rows]), until).dates for c in layout.counts.values()]
            filled = every_date(np.unique(np.concatenate(listed)), self._zeros_since)
        view = _FileAsOf(until, as_of, known, calendars, repeated, versions, notes, filled)
        # Not even the regions' order and spelling may come from rows that were published later.
        regions = regions_of(self._texts[known].tolist())[0]
        results = (self._region_series(names, len(regions) > 1, view) for names in regions)
        return [series for series in results if series]

    def _before_first_version(self, published: np.ndarray, until: datetime.date) -> Note:
        if (first := published.min()) < published.max():
            raise InputError(
                f"nothing had been published by {until}: the first version is of {first}",
                "Give that date or a later one.",
                self._layout.table.where(int(published.argmin())),
            )
        return Note(f"the only version is of {first}, so it may hold revisions made after {until}")

    def _region_series(
        self, spellings: list[str], has_others: bool, view: _FileAsOf
    ) -> ObservedSeries | None:
        layout, parts, published = self._layout, self._parts, self.published
        name, *other_spellings = spellings
        code = self._code_of[label_key(name)]
        history = {
            c: split[code].only(view.known[split[code].rows]) for c, split in self._split.items()
        }
        notes = (
            view.notes
            + self._region_notes[code]
            + [
                Note("", (f'"{shorten(other)}" is read as "{shorten(name)}"',))
                for other in other_spellings
            ]
        )
        if has_others and not name:
            if all(np.isnan(cells.values).all() for cells in history.values()):
                return None  # A remark or a row of units.
            notes.append(Note(f'these rows have nothing in the column "{self._region}"'))
        if published is not None and not (self._versions or layout.calendars):
            notes += [
                Note(
                    f"{column}: later versions of a date are mostly far lower, as if each held "
                    'only the newly reported. The latest is used. To add them up, set "versions: '
                    'add", and else "versions: replace"'
                )
                for column, cells in history.items()
                if look_like_increments(cells, published, self._part_of_row)
            ]
        latest = {column: self._latest_counts(cells, view) for column, cells in history.items()}
        if parts and not self._keep_totals:
            latest = without_totals(latest, parts, layout.table, notes)
        if not parts and not layout.calendars:
            for cells in latest.values():
                refuse_repeated_dates(cells, layout, self._region)
        constants = self._constants(max(latest.values(), key=lambda cells: len(cells.rows)))
        if layout.calendars:
            latest = {c: counted(cells, view.calendars[c]) for c, cells in latest.items()}
        latest = {column: up_to(cells, view.until) for column, cells in latest.items()}
        calendar_notes: list[str] = []
        listed = np.unique(np.concatenate([cells.dates for cells in latest.values()]))
        dates = calendar_of(listed if view.every_date is None else view.every_date, calendar_notes)
        dating = self._dating.of(dates, "last_day")
        if layout.by_week and len(dates):
            weeks = WEEKS_IN_WORDS["cdc" if dates[0].item().weekday() == 5 else "iso"]
            calendar_notes[:0] = [weeks] * all(weeks not in note for note in layout.notes)
        elif period_of(dates) or dating.day == "first_day":
            calendar_notes.append(dating.in_words(dates))
        values, partial, value_notes = {}, {}, []
        for column, cells in latest.items():
            fill = 0 if column in self._with_zeros else np.nan
            if self._absent_rows == "zero":
                calendar_notes += on_absent_rows(cells, dates, column, fill == 0)
            values[column], partial[column], more = values_on(
                cells, dates, column, self._absent_rows, bool(layout.calendars), fill
            )
            value_notes += more
        addends = {
            column: addends_of(cells, parts.of_row)
            for column, cells in latest.items()
            if parts and self._absent_rows != "zero" and partial[column].any()
        }
        calendar_notes += [
            f"{column}: the rows of one date seem to cover different days. A fit with "
            '"values: counts" adds them up over common spans'
            for column, reports in addends.items()
            if sum_over_common_spans(reports, "usual", dating.day == "first_day")
        ]
        versions = {}
        if published is not None and view.with_versions:
            for column, rows in history.items():
                if layout.calendars:
                    versions[column] = versions_of_cases(rows, published, view.repeated, dates)
                elif parts:
                    used = np.isin(parts.of_row[rows.rows], parts.of_row[latest[column].rows])
                    versions[column] = versions_of(rows.only(used), published, parts.of_row, dates)
                else:
                    versions[column] = versions_of(rows, published, None, dates)
                if column in self._with_zeros:
                    has_row = np.isin(dates, rows.dates)
                    versions[column] = with_absent_as_zero(versions[column], has_row)
        return ObservedSeries(
            name,
            dates,
            values,
            {name: float(rows.sum()) for name, rows in constants.items()},
            constants,
            partial,
            addends,
            self._dating,
            layout.by_week,
            self._day_zero,
            notes,
            calendar_notes,
            value_notes,
            versions,
            view.as_of,
        )

    def _latest_counts(self, counts: Counts, view: _FileAsOf) -> Counts:
        """Drop the rows that a later version has replaced."""
        published = self.published
        if published is None:
            return counts
        if not self._layout.calendars:
            return newest_counts(counts, published, self._part_of_row)
        last = published[counts.rows] == view.as_of
        return counts.only(last) if view.repeated else counts

    def _constants(self, counts: Counts) -> dict[str, np.ndarray]:
        if self._layout.calendars:
            # Each case repeats its region's constants, so they are not added up.
            counts = replace(counts, dates=np.arange(len(counts.rows)))
        if self.published is not None and len(counts.rows):
            # A constant may be revised too.
            as_of = self.published[counts.rows]
            counts = counts.only(np.isin(counts.dates, counts.dates[as_of == as_of.max()]))
        table = self._layout.table
        return {
            name: constant_of(table, name, cells, counts) for name, cells in self._fixed.items()
        }
