"""The series that parameters follow, and their tables by day."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.dynamics.series import DailyTable
from ensemble.inputs.place import Place
from ensemble.language.schema import MAX_DAYS
from ensemble.language.values import Cell


@dataclass(frozen=True, eq=False)
class Series:
    """One cell's `values` on ascending `days`. It says nothing of the time after `until_day`."""

    days: np.ndarray
    values: np.ndarray
    linear: bool
    repeat_days: int | None
    until_day: int | None
    place: Place

    @property
    def rows(self) -> int:
        """How many days tell all of it."""
        return self.repeat_days or int(np.clip(self.days[-1], 0, MAX_DAYS)) + 1

    def on(self, days: np.ndarray) -> np.ndarray:
        if self.linear:
            return np.asarray(np.interp(days, self.days, self.values, period=self.repeat_days))
        if self.repeat_days:
            days = self.days[0] + (days - self.days[0]) % self.repeat_days
        return self.values[np.searchsorted(self.days, days, "right") - 1]

    def describe(self) -> str:
        low, high = self.values.min(), self.values.max()
        return (
            f"a series from {low:,.6g} to {high:,.6g}, given for days {self.days[0]:,} to "
            f"{self.days[-1]:,}, {'in straight lines' if self.linear else 'in steps'}"
            + (f", repeated every {self.repeat_days:,} days" if self.repeat_days else "")
            + ", then held" * (self.repeat_days is None and self.until_day is None)
        )


class Following(float):
    """A setting that follows a series. As a number it is that of day 0, for initial values."""

    series: Series

    def __new__(cls, series: Series) -> "Following":
        setting = super().__new__(cls, series.on(np.zeros(1, int))[0])
        setting.series = series
        return setting

    def __reduce__(self) -> tuple[Any, ...]:
        return Following, (self.series,)


@dataclass(frozen=True)
class StatedSeries:
    """What one `{series: ...}` of a study sets."""

    cells: list[tuple[Cell, Following]]


def series_of(setting: object) -> Series | None:
    return setting.series if isinstance(setting, Following) else None


def tables_of(across: Iterable[np.ndarray]) -> Iterator[tuple[DailyTable, np.ndarray]]:
    """From a parameter's settings in each scenario: tables, and who follows, (scenario, cell)."""
    scenarios = list(across)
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
        yield DailyTable(shaped, first.linear, bool(first.repeat_days)), follows


def check_series_last(parameters: Iterable[tuple[str, np.ndarray]], days: int, what: str) -> None:
    for name, settings in parameters:
        for series in filter(None, map(series_of, settings.flat)):
            if series.until_day is not None and series.until_day < days:
                raise series.place.error(
                    f"the series of {name} ends on day {series.until_day:,}, before {what} on "
                    f"day {days:,}",
                    'Give it more rows, or write it under "parameters" with "after: hold" or '
                    '"repeat_days".',
                )
