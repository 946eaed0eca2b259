"""Each region's day 0, constants and observations, and the notes on the data that it uses."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.inference.data.observations import Observations
from ensemble.inference.schema import WEEKDAYS, ForecastEntry
from ensemble.inputs.series.notes import Note


@dataclass
class Region:
    """`reports` are as published, and `observations` as they are fitted.

    With `late_reports`, `completed` and `observations` have the revisions that are expected.
    `late_variance` is what those leave open in each observation, over its value squared: it adds
    to a negative binomial's noise. It is 0 in other columns. Under a hub's convention all regions
    have one last date, which may be after a region's last report.
    """

    name: str
    day_zero: np.datetime64 = field(default_factory=lambda: np.datetime64("NaT", "D"))
    last_day: int = 0
    constants: dict[str, float] = field(default_factory=dict)
    observations: dict[str, Observations] = field(default_factory=dict)
    reports: dict[str, Observations] = field(default_factory=dict)
    completed: dict[str, Observations] = field(default_factory=dict)
    late_variance: dict[str, np.ndarray] = field(default_factory=dict)
    #: The sd of the revision that each of `completed` has yet to get, in columns that have one.
    late_sd: dict[str, np.ndarray] = field(default_factory=dict)
    #: The reports with those before day 0, whose days are negative.
    history: dict[str, Observations] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    failure: str = ""
    #: Whether the data came with day numbers, and no dates.
    by_day: bool = False
    #: The newest version of the file that was seen, if it has versions.
    as_of: np.datetime64 | None = None

    @property
    def reported(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each column's days and values."""
        return {column: (own.end, own.value) for column, own in self.reports.items()}

    @property
    def identity(self) -> list[Any]:
        """All that a fit takes from the data."""
        arrays = [self.history, self.observations, self.late_variance]
        return [self.name, str(self.day_zero), self.last_day, self.constants, arrays]

    def date_of(self, days: int | np.ndarray) -> Any:
        return self.day_zero + np.asarray(days).astype("m8[D]")

    @property
    def first_weekday(self) -> int:
        """Of day 0, with Monday as 0."""
        return int(self.day_zero.astype(int) + 3) % 7


def target_days(forecast: ForecastEntry, region: Region) -> np.ndarray:
    """The days after the region's last report, or the next ends of weeks."""
    if forecast.days:
        return region.last_day + np.arange(1, forecast.days + 1)
    wait = (WEEKDAYS.index(forecast.ending) - region.first_weekday - region.last_day - 1) % 7 + 1
    return region.last_day + wait + 7 * np.arange(forecast.weeks or 0)
