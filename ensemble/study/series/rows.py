"""The rows of one `{series: ...}`, from its table or its mapping, and how they are stored."""

import datetime
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ensemble.inputs.frames import Frame, locate_table
from ensemble.inputs.place import Place
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.series.dates import DateError, parse_dates
from ensemble.inputs.series.parameter_tables import TableChoices, read_parameter_tables
from ensemble.inputs.yaml.schema import Day, Names, Strict, Text, Whole
from ensemble.language.model import Model
from ensemble.language.schema import Days
from ensemble.language.values import cells, check_known, checked_value, fault_in
from ensemble.study import settings

_COLUMN_KEYS = ("column", "date", "week", "year")
_TABLE_ONLY_KEYS = (*_COLUMN_KEYS, "dated_by", "where", "sheet", "week_system", "empty")


class SeriesEntry(Strict):
    series: Any
    column: Text | None = None
    date: Text | None = None
    week: Text | None = None
    year: Text | None = None
    dated_by: Literal["last_day", "first_day"] | None = None
    by: Names = Field(default_factory=list)
    where: dict[Text, Text | None] = Field(default_factory=dict)
    sheet: Text | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    week_system: Literal["cdc", "iso"] | None = None
    empty: Literal["refuse", "skip"] = "refuse"
    between: Literal["hold", "linear"] = "hold"
    after: Literal["hold"] | None = None
    repeat_days: Days | None = None
    until_day: Whole | None = None
    until_date: Day | None = None


@dataclass(frozen=True)
class SeriesRows:
    """A series' rows. `values` has an axis for the days, then one for each stratification in `by`.

    If `zero` is set, `days` count from that date, until a fit sets day 0 from its data.
    """

    days: np.ndarray
    values: np.ndarray
    by: list[str]
    until_day: int | None
    zero: datetime.date | None

    def when(self, day: int) -> str:
        return str(self.zero + datetime.timedelta(int(day))) if self.zero else f"day {day:,}"

    def stored(self, entry: SeriesEntry) -> dict[str, Any]:
        keys = map(self.when if self.zero else str, self.days)
        stored: dict[str, Any] = {
            "series": dict(zip(keys, self.values.tolist(), strict=True)),
            "by": self.by,
            "between": entry.between,
            "repeat_days": entry.repeat_days,
        }
        if self.zero and self.until_day is not None:
            stored["until_date"] = self.when(self.until_day)
        else:
            stored["until_day"] = self.until_day
        return {key: value for key, value in stored.items() if value not in (None, [])}


@dataclass(frozen=True)
class RowReader:
    """Reads the rows of a series from a table or a mapping.

    Args:
        folders: Where to look for a table, in order.
        start: The date of the series' day 0.
        finds_start: Whether a fit will take day 0 from its data instead.
        region: The name of the fit's column of regions.
    """

    model: Model
    folders: tuple[Path, ...]
    start: datetime.date | None
    finds_start: bool
    region: str | None
    warnings: list[str]

    def read(self, name: str, entry: SeriesEntry, place: Place) -> dict[str | None, SeriesRows]:
        """Return the rows of each region, or under the key None if there are no regions."""
        is_table = isinstance(entry.series, str | Frame)
        for key in entry.by:
            if not (is_table and key == self.region):
                check_known(key, self.model.strata, "stratification", place / "by")
        if is_table:
            return self._table(name, entry, place)
        if isinstance(entry.series, dict) and entry.series:
            return {None: self._mapping(name, entry, place)}
        raise (place / "series").error(
            "a series is a table's file, or values by day or date",
            "Write {series: FILE, column: NAME} or {series: {0: 1, 30: 2}}.",
        )

    @property
    def _origin(self) -> datetime.date | None:
        return NOMINAL_DAY_ZERO if self.finds_start else self.start

    def _days_to(self, date: datetime.date, place: Place) -> int:
        if self._origin is None:
            raise place.error(
                "a date needs the study's start_date",
                'Add "start_date: YYYY-MM-DD", the date of day 0.',
            )
        return (date - self._origin).days

    def _table(self, name: str, entry: SeriesEntry, place: Place) -> dict[str | None, SeriesRows]:
        parameter, strata = self.model.parameters[name], self.model.strata
        tried = [locate_table(folder, entry.series) for folder in self.folders]
        found = (x for x in tried if isinstance(x, Frame) or os.access(x, os.F_OK))
        source, by = next(found, tried[0]), entry.by
        if isinstance(source, Frame):
            keys = filter(None, [*by, *entry.where, entry.date, self.region])
            is_last = entry.dated_by == "last_day"
            source = source.dated(entry.column or name, list(keys), "last" if is_last else "first")
            by = by or [key for key in source.content.index.names if key not in entry.where]
        choices = TableChoices(
            **entry.model_dump(
                include={*_COLUMN_KEYS, "dated_by", "sheet", "date_order", "week_system"}
            ),
            by=[key for key in strata if key in by],
            where={key: value or "" for key, value in entry.where.items()},
            skip_empty=entry.empty == "skip",
            region=self.region,
        )
        tables = read_parameter_tables(
            source,
            name,
            choices,
            strata,
            self._origin,
            lambda value: fault_in(name, parameter, value),
        )
        if None in tables.by_region and set(entry.by) - {*strata, *entry.where}:
            raise (place / "by").error(f'the table has no column "{self.region}"', "Remove this.")
        self.warnings.extend(f"In the series of {name}, {note}." for note in tables.notes)
        return {
            region: self._apply_end(SeriesRows(*table, None), tables.dated, entry, place)
            for region, table in tables.by_region.items()
        }

    def _mapping(self, name: str, entry: SeriesEntry, place: Place) -> SeriesRows:
        for key in entry.model_fields_set.intersection(_TABLE_ONLY_KEYS):
            raise (place / key).error(f'"{key}" applies to a table', "Remove it.")
        parameter, strata, here = self.model.parameters[name], self.model.strata, place / "series"
        triples = []
        for row, (key, raw) in enumerate(entry.series.items()):
            nesting = entry.by or settings.nesting_of(self.model, name, raw)
            for cell, value, where in cells(raw, nesting, strata, here / key):
                triples.append((row, cell, checked_value(name, parameter, value, where)))
        by = [key for key in strata if any(key in cell for _, cell, _ in triples)]
        values = np.full((len(entry.series), *(len(strata[key]) for key in by)), np.nan)
        for row, cell, value in triples:
            if name in self.model.amounts and value and len(cell) < len(by):
                raise (here / list(entry.series)[row]).error(
                    f"{name} is an amount, and this series gives it by stratum on other days",
                    "Give each stratum its part on this day too.",
                )
            values[(row, *(cell.get(key, slice(None)) for key in by))] = value
        keys = list(entry.series)
        if len(gaps := np.argwhere(np.isnan(values))):
            raise (here / keys[gaps[0, 0]]).error(
                "some strata have no value here", "Give each stratum a value, or one for all."
            )
        days, dated = self._days(keys, entry, here)
        order = np.argsort(days, kind="stable")
        if len(twice := order[1:][np.diff(days[order]) == 0]):
            when = keys[twice[0]] if dated else f"day {days[twice[0]]}"
            raise (here / keys[twice[0]]).error(f"{when} is given twice", "Keep one.")
        return self._apply_end(
            SeriesRows(days[order], values[order], by, None, None), dated, entry, place
        )

    def _days(self, keys: list[str], entry: SeriesEntry, place: Place) -> tuple[np.ndarray, bool]:
        """Return the keys as day numbers, and whether any was written as a date."""
        days = {key: int(float(key)) for key in keys if re.fullmatch(r"-?\d{1,6}(\.0*)?", key)}
        others = [key for key in keys if key not in days]
        try:
            dates = parse_dates(others, entry.date_order)
        except DateError as error:
            mend = f"A key is a whole day's number, or a date. {error.mend}"
            raise (place / others[error.index]).error(error.cause, mend) from None
        if days and others and self.finds_start:
            raise (place / others[0]).error(
                "this series has both day numbers and dates, and no start_date relates them",
                "Use one kind.",
            )
        for key, date in zip(others, dates, strict=True):
            days[key] = self._days_to(date, place / key)
        return np.array([days[key] for key in keys]), bool(others)

    def _apply_end(
        self, rows: SeriesRows, dated: bool, entry: SeriesEntry, place: Place
    ) -> SeriesRows:
        """Apply the entry's end, and count from the first date if a fit is to set day 0."""
        until = rows.until_day
        if entry.until_day is not None:
            if entry.until_date or (dated and self.finds_start):
                mend = "Keep one." if entry.until_date else 'Give "until_date" instead.'
                cause = "this series has two ends" if entry.until_date else "this series has dates"
                raise (place / "until_day").error(cause, mend)
            until = entry.until_day
        elif entry.until_date:
            if self.finds_start and not dated:
                mend = 'Give "until_day" instead.'
                raise (place / "until_date").error("this series has day numbers", mend)
            until = self._days_to(entry.until_date, place / "until_date")
        first, zero = 0, None
        if dated and self.finds_start:
            first = int(rows.days[0])
            zero = NOMINAL_DAY_ZERO + datetime.timedelta(first)
        until = None if until is None else until - first
        rows = replace(rows, days=rows.days - first, until_day=until, zero=zero)
        _check_period(rows, entry, place)
        return replace(rows, until_day=None) if entry.after or entry.repeat_days else rows


def _check_period(rows: SeriesRows, entry: SeriesEntry, place: Place) -> None:
    first, last = int(rows.days[0]), int(rows.days[-1])
    if not (period := entry.repeat_days):
        return
    here = place / "repeat_days"
    if entry.after:
        raise here.error("a series is either held or repeated", 'Remove this, or "after".')
    is_closed = last - first == period and np.array_equal(rows.values[0], rows.values[-1])
    if last - first >= period and not is_closed:
        raise here.error(
            f"{rows.when(first)} to {rows.when(last)} is more than one period of {period:,} days",
            "Give the values of one period.",
        )
    # A year of 52 weeks is a day short, so one further spacing is allowed.
    if rows.until_day is not None and 2 * rows.until_day - last - first < period:
        raise here.error(
            f"the table covers {rows.until_day - first:,} days of the period's {period:,}",
            "Give the values of a whole period.",
        )
