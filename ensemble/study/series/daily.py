"""The series that parameters follow, and their tables by day."""

import datetime
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ensemble.dynamics.series import DailyTable
from ensemble.inputs.place import Place
from ensemble.language.schema import MAX_DAYS
from ensemble.language.values import Cell

LENGTHEN = 'Give it more rows, or write it under "parameters" with "after: hold" or "repeat_days".'


@dataclass(frozen=True, eq=False)
class Series:
    """A parameter's `values` in one stratum, on ascending `days`. It ends at `until_day`.

    A fit may leave two things open until it has its data. Without a `start_date`, a series with
    dates counts its days from the date `zero`. A series that differs by region holds each region's
    series in `regions`, by `region_key`, and its other fields are the first region's.
    """

    days: np.ndarray
    values: np.ndarray
    linear: bool
    repeat_days: int | None
    until_day: int | None
    place: Place
    zero: datetime.date | None = None
    regions: Mapping[str, "Series"] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        """The number of daily rows that a table needs to hold the whole series."""
        return self.repeat_days or int(np.clip(self.days[-1], 0, MAX_DAYS)) + 1

    def on(self, days: np.ndarray) -> np.ndarray:
        if self.linear:
            return np.asarray(np.interp(days, self.days, self.values, period=self.repeat_days))
        if self.repeat_days:
            days = self.days[0] + (days - self.days[0]) % self.repeat_days
        return self.values[np.searchsorted(self.days, days, "right") - 1]

    def since(self, day: int) -> "Series":
        """Return the series shifted so that this day is day 0."""
        until = None if self.until_day is None else self.until_day - day
        return replace(self, days=self.days - day, until_day=until, zero=None, regions={})

    def describe(self) -> str:
        values = np.concatenate([part.values for part in self.regions.values() or [self]])
        if self.regions:
            extent = f"{len(self.regions):,} regions"
        elif self.zero:
            first, last = np.datetime64(self.zero) + self.days[[0, -1]].astype("m8[D]")
            extent = f"{first} to {last}"
        else:
            extent = f"days {self.days[0]:,} to {self.days[-1]:,}"
        return (
            f"a series from {values.min():,.6g} to {values.max():,.6g}, given for {extent}, "
            + ("in straight lines" if self.linear else "in steps")
            + (f", repeated every {self.repeat_days:,} days" if self.repeat_days else "")
            + ", then held" * (self.repeat_days is None and self.until_day is None)
        )


class SeriesSetting(float):
    """A setting that follows a series. Its float value is day 0's, which initial values use."""

    series: Series

    def __new__(cls, series: Series) -> "SeriesSetting":
        setting = super().__new__(cls, series.on(np.zeros(1, int))[0])
        setting.series = series
        return setting

    def __reduce__(self) -> tuple[Any, ...]:
        return SeriesSetting, (self.series,)


@dataclass(frozen=True)
class StatedSeries:
    """What one `{series: ...}` of a study sets."""

    cells: list[tuple[Cell, SeriesSetting]]


def series_of(setting: object) -> Series | None:
    return setting.series if isinstance(setting, SeriesSetting) else None


def tables_of(by_scenario: Iterable[np.ndarray]) -> Iterator[tuple[DailyTable, np.ndarray]]:
    """Yield the daily tables for a parameter, given its settings in each scenario.

    Each comes with a (scenario, cell) array that is 1 where the parameter follows that table.
    """
    scenarios = list(by_scenario)
    users: dict[tuple[Series | None, ...], list[int]] = {}
    for index, settings in enumerate(scenarios):
        cells = [series_of(setting) for setting in settings.flat]
        for kind in dict.fromkeys((s.linear, s.repeat_days) for s in cells if s):
            alike = tuple(s if s and (s.linear, s.repeat_days) == kind else None for s in cells)
            users.setdefault(alike, []).append(index)
    for alike, indices in users.items():
        present = [series for series in alike if series]
        days, first = np.arange(max(series.rows for series in present)), present[0]
        values = np.stack([(series or first).on(days) for series in alike], axis=1)
        follows = np.zeros((len(scenarios), len(alike)))
        follows[indices] = [series is not None for series in alike]
        shaped = values.reshape(len(days), *scenarios[0].shape)
        after = shaped[[0 if first.repeat_days else -1]]
        slopes = np.diff(shaped, axis=0, append=after) if first.linear else None
        yield DailyTable(shaped, slopes, bool(first.repeat_days)), follows


def all_series(parameters: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Series]]:
    for name, settings in parameters.items():
        for series in dict.fromkeys(filter(None, map(series_of, settings.flat))):
            yield name, series


def check_start(name: str, series: Series, first_day: int = 0) -> None:
    if series.days[0] > first_day:
        raise series.place.error(
            f"the series of {name} starts on day {series.days[0]:,}, after the run does",
            f"Give it a value for day {first_day:,}, or start the study later.",
        )


def check_series_can_run(parameters: Mapping[str, np.ndarray], days: int) -> None:
    """Refuse a series that does not cover the run, or that needs a fit's regions or day 0."""
    for name, series in all_series(parameters):
        if series.regions:
            raise series.place.error(
                f"the series of {name} differs by region, and only a fit has regions",
                'Choose its rows with "where", or run on a region of the fit with "draws_from".',
            )
        if series.zero:
            raise series.place.error(
                f"the series of {name} has dates, and only a fit can do without a start_date",
                'Run on the fit with "draws_from", or in a study with "start_date: YYYY-MM-DD".',
            )
        check_start(name, series)
        if series.until_day is not None and series.until_day < days:
            raise series.place.error(
                f"the series of {name} ends on day {series.until_day:,}, before the run does on "
                f"day {days:,}",
                LENGTHEN,
            )
