"""Reads each `{series: ...}` of a study, and writes it out so that the study needs no file."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from ensemble.inputs.place import Place
from ensemble.inputs.series.dates import DateError, parse_dates
from ensemble.inputs.series.parameter_tables import TableChoices, read_parameter_table
from ensemble.inputs.text import beside
from ensemble.inputs.yaml.reading import MAX_VALUES
from ensemble.inputs.yaml.schema import Names, Strict, Text, Whole, validate
from ensemble.language.model import Model
from ensemble.language.schema import Days
from ensemble.language.values import cells, check_known, checked_value, fault_in
from ensemble.study import settings
from ensemble.study.given import Given
from ensemble.study.scenarios.reading import BASELINE
from ensemble.study.schema import StudyFile
from ensemble.study.series import Following, Series, StatedSeries

MAX_DAILY_VALUES = 10_000_000
_OF_TABLES = ("column", "date", "where", "sheet", "week_system", "empty")


class SeriesEntry(Strict):
    series: Any
    column: Text | None = None
    date: Text | None = None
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


@dataclass(frozen=True)
class _Rows:
    """`values` has an axis for the days, then one for each stratification in `by`."""

    days: np.ndarray
    values: np.ndarray
    by: list[str]
    until_day: int | None


def with_series(
    file: StudyFile,
    model: Model,
    given: Given,
    resolved: dict[str, Any],
    folder: Path,
    place: Place,
) -> StudyFile:
    """The file with its series read. `resolved` gets them as mappings."""
    reader = _Reader(model, file.start_date, folder, given.warnings)
    inherited = {
        name: raw
        for name, raw in _baseline_parameters(given.fitted_study).items()
        if reader.holds_series(raw) and name in model.parameters and name not in file.parameters
    }
    parameters: dict[str, Any] = {}
    scenarios = dict(file.scenarios)
    for section, key in ((inherited, "draws_from"), (file.parameters, "parameters")):
        read, stored = reader.section(section, place / key)
        parameters |= read
        if stored:
            resolved["parameters"] = {**(resolved.get("parameters") or {}), **stored}
    for name, entry in file.scenarios.items():
        read, stored = reader.section(entry.parameters, place / "scenarios" / name / "parameters")
        if stored:
            scenarios[name] = entry.model_copy(update={"parameters": read})
            own = {**resolved["scenarios"][name], "parameters": entry.parameters | stored}
            resolved["scenarios"] = {**resolved["scenarios"], name: own}
    return file.model_copy(update={"parameters": parameters, "scenarios": scenarios})


def _baseline_parameters(study: Mapping[str, Any]) -> dict[str, Any]:
    if not study:
        return {}
    file = validate(StudyFile, study, Place("the fit's study"))
    baseline = file.scenarios.get(BASELINE) or next(iter(file.scenarios.values()), None)
    return file.parameters | (baseline.parameters if baseline else {})


@dataclass(frozen=True)
class _Reader:
    model: Model
    start: datetime.date | None
    folder: Path
    warnings: list[str]

    def _is_series(self, raw: Any) -> bool:
        labels = {label for own in self.model.strata.values() for label in own}
        return isinstance(raw, dict) and "series" in raw and not raw.keys() <= labels

    def holds_series(self, raw: Any) -> bool:
        inner = raw.values() if isinstance(raw, dict) else raw if isinstance(raw, list) else ()
        return self._is_series(raw) or any(map(self.holds_series, inner))

    def section(self, raw: Mapping[str, Any], place: Place) -> tuple[dict[str, Any], ...]:
        """All its parameters as read, and those with series as they are stored."""
        read, stored = dict(raw), {}
        for name in raw:
            if self.holds_series(raw[name]):
                read[name], stored[name] = self._within(name, raw[name], place / name)
        return read, stored

    def _within(self, name: str, raw: Any, place: Place) -> tuple[Any, Any]:
        if self._is_series(raw):
            return self._series(name, validate(SeriesEntry, raw, place), place)
        if isinstance(raw, dict):
            pairs = {key: self._within(name, value, place / key) for key, value in raw.items()}
            return {k: p[0] for k, p in pairs.items()}, {k: p[1] for k, p in pairs.items()}
        if isinstance(raw, list):
            items = [self._within(name, value, place / i) for i, value in enumerate(raw)]
            return [p[0] for p in items], [p[1] for p in items]
        return raw, raw

    def _series(self, name: str, entry: SeriesEntry, place: Place) -> tuple[StatedSeries, Any]:
        parameter = settings.known_parameter(self.model, name, place)
        for key in entry.by:
            check_known(key, self.model.strata, "stratification", place / "by")
        if isinstance(entry.series, str):
            rows = self._table(name, entry, place)
        elif isinstance(entry.series, dict) and entry.series:
            rows = self._mapping(name, entry, place)
        else:
            raise (place / "series").error(
                "a series is a table's file, or values by day or date",
                "Write {series: FILE, column: NAME} or {series: {0: 1, 30: 2}}.",
            )
        linear = entry.between == "linear"
        if linear and (parameter.whole or np.isinf(rows.values).any()):
            raise (place / "between").error(
                "whole numbers and infinity cannot change in straight lines", "Remove this."
            )
        _check_days(name, rows, entry, place)
        until = None if entry.after or entry.repeat_days else rows.until_day
        found = []
        for cell in settings.all_cells(rows.by, self.model.strata):
            values = np.moveaxis(rows.values, 0, -1)[tuple(cell[key] for key in rows.by)]
            series = Series(rows.days, values, linear, entry.repeat_days, until, place)
            found.append((cell, Following(series)))
        if series.rows * len(found) > MAX_DAILY_VALUES:
            raise place.error(
                f"this series has more than {MAX_DAILY_VALUES:,} daily values",
                'Shorten it, or use "repeat_days".',
            )
        if rows.values.size + 2 * len(rows.days) > MAX_VALUES:
            self.warnings.append(
                f"The series of {name} is too long for a study file. Keep its table to run again."
            )
        stored = {
            "series": dict(zip(map(str, rows.days), rows.values.tolist(), strict=True)),
            "by": rows.by,
            "between": entry.between,
            "repeat_days": entry.repeat_days,
            "until_day": until,
        }
        return StatedSeries(found), {k: v for k, v in stored.items() if v not in (None, [])}

    def _table(self, name: str, entry: SeriesEntry, place: Place) -> _Rows:
        parameter, strata = self.model.parameters[name], self.model.strata
        choices = TableChoices(
            **entry.model_dump(include={"column", "date", "sheet", "date_order", "week_system"}),
            by=[key for key in strata if key in entry.by],
            where={key: value or "" for key, value in entry.where.items()},
            skip_empty=entry.empty == "skip",
        )
        table = read_parameter_table(
            beside(self.folder, entry.series),
            name,
            choices,
            strata,
            self.start,
            lambda value: fault_in(name, parameter, value),
        )
        self.warnings.extend(f"In the series of {name}, {note}." for note in table.notes)
        until = table.until_day if entry.until_day is None else entry.until_day
        return _Rows(table.days, table.values, table.by, until)

    def _mapping(self, name: str, entry: SeriesEntry, place: Place) -> _Rows:
        for key in entry.model_fields_set.intersection(_OF_TABLES):
            raise (place / key).error(f'"{key}" applies to a table', "Remove it.")
        parameter, strata, here = self.model.parameters[name], self.model.strata, place / "series"
        stated = []
        for row, (key, raw) in enumerate(entry.series.items()):
            nesting = entry.by or settings.nesting_of(self.model, name, raw)
            for cell, value, where in cells(raw, nesting, strata, here / key):
                stated.append((row, cell, checked_value(name, parameter, value, where)))
        by = [key for key in strata if any(key in cell for _, cell, _ in stated)]
        values = np.full((len(entry.series), *(len(strata[key]) for key in by)), np.nan)
        for row, cell, value in stated:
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
        days = self._days(keys, entry, here)
        order = np.argsort(days, kind="stable")
        if len(twice := order[1:][np.diff(days[order]) == 0]):
            raise (here / keys[twice[0]]).error(f"day {days[twice[0]]} is given twice", "Keep one.")
        return _Rows(days[order], values[order], by, entry.until_day)

    def _days(self, keys: list[str], entry: SeriesEntry, place: Place) -> np.ndarray:
        days = {key: int(float(key)) for key in keys if re.fullmatch(r"-?\d{1,6}(\.0*)?", key)}
        others = [key for key in keys if key not in days]
        try:
            dates = parse_dates(others, entry.date_order)
        except DateError as error:
            mend = f"A key is a whole day's number, or a date. {error.mend}"
            raise (place / others[error.index]).error(error.cause, mend) from None
        for key, date in zip(others, dates, strict=True):
            if self.start is None:
                raise (place / key).error(
                    "a date needs the study's start_date",
                    'Add "start_date: YYYY-MM-DD", the date of day 0.',
                )
            days[key] = (date - self.start).days
        return np.array([days[key] for key in keys])


def _check_days(name: str, rows: _Rows, entry: SeriesEntry, place: Place) -> None:
    first, last = int(rows.days[0]), int(rows.days[-1])
    if first > 0:
        raise place.error(
            f"the series of {name} starts on day {first:,}, after the run does",
            "Give it a value for day 0, or start the study later.",
        )
    if not (period := entry.repeat_days):
        return
    here = place / "repeat_days"
    if entry.after:
        raise here.error("a series is either held or repeated", 'Remove this, or "after".')
    is_closed = last - first == period and np.array_equal(rows.values[0], rows.values[-1])
    if last - first >= period and not is_closed:
        raise here.error(
            f"days {first:,} to {last:,} are more than one period of {period:,} days",
            "Give the values of one period.",
        )
    # A year of 52 weeks is a day short, so one further spacing is allowed.
    if rows.until_day is not None and 2 * rows.until_day - last - first < period:
        raise here.error(
            f"the table covers {rows.until_day - first:,} days of the period's {period:,}",
            "Give the values of a whole period.",
        )
