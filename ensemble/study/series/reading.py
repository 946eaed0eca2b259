"""Reads each `{series: ...}` of a study, and writes it out so that the study needs no file."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.inputs.place import Place
from ensemble.inputs.series.parameter_tables import region_key
from ensemble.inputs.yaml.reading import MAX_VALUES
from ensemble.inputs.yaml.schema import validate
from ensemble.language.model import Model
from ensemble.study import settings
from ensemble.study.cell_names import all_cells
from ensemble.study.given.tables import GivenDraws
from ensemble.study.scenarios.reading import BASELINE
from ensemble.study.schema import StudyFile
from ensemble.study.series.daily import Series, SeriesSetting, StatedSeries, check_start
from ensemble.study.series.rows import RowReader, SeriesEntry, SeriesRows

MAX_DAILY_VALUES = 10_000_000


def with_series(
    file: StudyFile,
    model: Model,
    given: GivenDraws,
    resolved: dict[str, Any],
    folders: tuple[Path, ...],
    place: Place,
) -> StudyFile:
    """Return the file with its series read, and write them into `resolved` as plain mappings."""
    fit = given.fitted_study.get("fit") or file.fit
    column = fit.get("region") if isinstance(fit, dict) else None
    rows = RowReader(
        model,
        folders,
        start=file.start_date and file.start_date - datetime.timedelta(given.first_day),
        finds_start=bool(file.fit) and not (file.start_date or file.draws_from),
        region=None if column is None else str(column),
        warnings=given.warnings,
    )
    region = file.draws_from.region if file.draws_from else None
    reader = _Reader(model, rows, given.first_day, region, given.warnings)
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
            scenario = {**resolved["scenarios"][name], "parameters": entry.parameters | stored}
            resolved["scenarios"] = {**resolved["scenarios"], name: scenario}
    return file.model_copy(update={"parameters": parameters, "scenarios": scenarios})


def _baseline_parameters(study: Mapping[str, Any]) -> dict[str, Any]:
    if not study:
        return {}
    file = validate(StudyFile, study, Place("the fit's study"))
    baseline = file.scenarios.get(BASELINE) or next(iter(file.scenarios.values()), None)
    return file.parameters | (baseline.parameters if baseline else {})


@dataclass(frozen=True)
class _Reader:
    """Reads the series in a section of parameters.

    A study on a fit's draws is for one `region`, and starts on day `first_day` of the fit's data.
    """

    model: Model
    rows: RowReader
    first_day: int
    region: str | None
    warnings: list[str]

    def _is_series(self, raw: Any) -> bool:
        labels = {label for names in self.model.strata.values() for label in names}
        return isinstance(raw, dict) and "series" in raw and not raw.keys() <= labels

    def holds_series(self, raw: Any) -> bool:
        inner = raw.values() if isinstance(raw, dict) else raw if isinstance(raw, list) else ()
        return self._is_series(raw) or any(map(self.holds_series, inner))

    def section(self, raw: Mapping[str, Any], place: Place) -> tuple[dict[str, Any], ...]:
        """Return all the parameters as read, and the stored form of those that have series."""
        read, stored = dict(raw), {}
        for name in raw:
            if self.holds_series(raw[name]):
                read[name], stored[name] = self._read_nested(name, raw[name], place / name)
        return read, stored

    def _read_nested(self, name: str, raw: Any, place: Place) -> tuple[Any, Any]:
        if self._is_series(raw):
            return self._series(name, validate(SeriesEntry, raw, place), place)
        if isinstance(raw, dict):
            pairs = {key: self._read_nested(name, value, place / key) for key, value in raw.items()}
            return {k: p[0] for k, p in pairs.items()}, {k: p[1] for k, p in pairs.items()}
        if isinstance(raw, list):
            items = [self._read_nested(name, value, place / i) for i, value in enumerate(raw)]
            return [p[0] for p in items], [p[1] for p in items]
        return raw, raw

    def _series(self, name: str, entry: SeriesEntry, place: Place) -> tuple[StatedSeries, Any]:
        settings.known_parameter(self.model, name, place)
        parts = self._rows_by_region(name, entry, place)
        if self.region is not None and None not in parts:
            if not parts:
                cause = f'the series of {name} has no values for the region "{self.region}"'
                raise place.error(cause, "Add them.")
            parts = {None: next(iter(parts.values()))}
        if sum(rows.values.size + 2 * len(rows.days) for rows, _ in parts.values()) > MAX_VALUES:
            self.warnings.append(
                f"The series of {name} is too long for a study file. Keep its table to run again."
            )
        if self.first_day:
            self._warn_of_numbers()
        by_key = {key: self._to_series(name, *part, place) for key, part in parts.items()}
        (first, *_), stored = by_key.values(), {key: r.stored(e) for key, (r, e) in parts.items()}
        if None not in parts:
            first = [
                replace(
                    series,
                    regions={
                        region_key(key or ""): regional[i] for key, regional in by_key.items()
                    },
                )
                for i, series in enumerate(first)
            ]
        cells = all_cells(next(iter(parts.values()))[0].by, self.model.strata)
        result = StatedSeries(list(zip(cells, map(SeriesSetting, first), strict=True)))
        return result, stored.get(None, {"series": stored})

    def _rows_by_region(
        self, name: str, entry: SeriesEntry, place: Place
    ) -> dict[str | None, tuple[SeriesRows, SeriesEntry]]:
        """Read each region's rows, from a table with a column of regions or from a series each."""
        inner = entry.series if isinstance(entry.series, dict) else {}
        if not (inner and all(map(self._is_series, inner.values()))):
            read = self.rows.read(name, entry, place)
            return {key: (rows, entry) for key, rows in read.items() if self._needs(key)}
        if self.rows.region is None:
            raise (place / "series").error(
                "only the regions of a fit can have a series each",
                'Set "region" under "fit". For strata, write {LABEL: {series: ...}}.',
            )
        for key in sorted(entry.model_fields_set - {"series"}):
            raise (place / key).error(f'"{key}" belongs to each region\'s series', "Move it there.")
        parts: dict[str | None, tuple[SeriesRows, SeriesEntry]] = {}
        seen_keys: set[str] = set()
        for region in filter(self._needs, inner):
            here = place / "series" / region
            region_entry = validate(SeriesEntry, inner[region], here)
            read = self.rows.read(name, region_entry, here)
            if None not in read:
                raise here.error("this table has several regions", 'Choose one with "where".')
            if region_key(region) in seen_keys:
                raise here.error(f'the region "{region}" is given twice', "Keep one.")
            if any(rows.by != read[None].by for rows, _ in list(parts.values())[:1]):
                raise here.error("this series has other strata than the first", "Use the same.")
            parts[region] = read[None], region_entry
            seen_keys.add(region_key(region))
        return parts

    def _needs(self, region: str | None) -> bool:
        if region is None or self.region is None:
            return True
        return region_key(region) == region_key(self.region)

    def _to_series(
        self, name: str, rows: SeriesRows, entry: SeriesEntry, place: Place
    ) -> list[Series]:
        linear = entry.between == "linear"
        if linear and (self.model.parameters[name].whole or np.isinf(rows.values).any()):
            raise (place / "between").error(
                "whole numbers and infinity cannot change in straight lines", "Remove this."
            )
        by_cell = [
            Series(rows.days, values, linear, entry.repeat_days, rows.until_day, place, rows.zero)
            for values in rows.values.reshape(len(rows.days), -1).T
        ]
        if not self.rows.finds_start:  # Otherwise the fit checks it, once it has its day 0.
            check_start(name, by_cell[0], self.first_day)
        if by_cell[0].rows * len(by_cell) > MAX_DAILY_VALUES:
            raise place.error(
                f"this series has more than {MAX_DAILY_VALUES:,} daily values",
                'Shorten it, or use "repeat_days".',
            )
        return [series.since(self.first_day) for series in by_cell] if self.first_day else by_cell

    def _warn_of_numbers(self) -> None:
        text = (
            f"Day 0 of this study is day {self.first_day:,} of the fit's data. Series keep the "
            "data's numbers, while interventions and results count from day 0."
        )
        if text not in self.warnings:
            self.warnings.append(text)
