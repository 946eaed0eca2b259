"""One region's data, ready to fit, and the days that its forecast is for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.inference.data.nowcast import Arrival
from ensemble.inference.data.observations import Observations
from ensemble.inference.schema import WEEKDAYS, ForecastEntry
from ensemble.inputs.series.notes import Note


@dataclass
class Region:
    """The data of one region. Days count from `day_zero`, and the dicts of reports are by column.

    `reports` are as published, and `observations` are those as the likelihood sees them, with
    totals differenced. `arrivals` say how complete they are, in columns with `late_reports`.

    `constants` are the parameters that `from_data` sets. `failure` says why the region cannot be
    fitted, if so. For a hub all regions have one last date, so `last_day` may be after the last
    report.
    """

    name: str
    day_zero: np.datetime64 = field(default_factory=lambda: np.datetime64("NaT", "D"))
    last_day: int = 0
    constants: dict[str, float] = field(default_factory=dict)
    observations: dict[str, Observations] = field(default_factory=dict)
    reports: dict[str, Observations] = field(default_factory=dict)
    arrivals: dict[str, Arrival] = field(default_factory=dict)
    #: The reports with those before day 0, whose days are negative.
    history: dict[str, Observations] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    #: How the dates of a column were read, where custom makes a warning needless.
    datings: dict[str, str] = field(default_factory=dict)
    failure: str = ""
    #: Whether the data came with day numbers, and no dates.
    by_day: bool = False
    #: The newest version of the file that was seen, if it has versions.
    as_of: np.datetime64 | None = None

    @property
    def reported(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each column's days and values, as published."""
        return {column: (reports.end, reports.value) for column, reports in self.reports.items()}

    @property
    def identity(self) -> list[object]:
        """All that a fit takes from the data, for the result's fingerprint."""
        arrays = [self.history, self.observations, self.arrivals]
        return [self.name, str(self.day_zero), self.last_day, self.constants, arrays]

    def date_of(self, days: int | np.ndarray) -> Any:
        return self.day_zero + np.asarray(days).astype("m8[D]")

    @property
    def first_weekday(self) -> int:
        """The weekday of day 0, with Monday as 0."""
        return int(self.day_zero.astype(int) + 3) % 7


def target_days(forecast: ForecastEntry, region: Region) -> np.ndarray:
    """The days to forecast: those after the region's last report, or the next ends of weeks."""
    if forecast.days:
        return region.last_day + np.arange(1, forecast.days + 1)
    wait = (WEEKDAYS.index(forecast.ending) - region.first_weekday - region.last_day - 1) % 7 + 1
    return region.last_day + wait + 7 * np.arange(forecast.weeks or 0)
