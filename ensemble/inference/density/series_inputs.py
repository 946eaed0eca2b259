"""Passes time series to the model as arguments, so that all regions share one compiled code."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.dynamics.arithmetic import Value, where
from ensemble.dynamics.control import Control, FollowedSeries
from ensemble.dynamics.series import DailyTable
from ensemble.inference.density.arrays import Array
from ensemble.study.series.alignment import SeriesAlignment
from ensemble.study.series.daily import all_series, series_of
from ensemble.study.study import Scenario


class SeriesInput(NamedTuple):
    """A parameter's series in one region and season, with a row for each day from its day 0.

    `slopes` are None unless it is interpolated linearly. `ends` are its minimum and maximum.
    """

    values: Array
    slopes: Array | None
    ends: Array


class SeriesInputs:
    """The parameters of a scenario that follow a series."""

    def __init__(self, baseline: Scenario, days: int) -> None:
        self._days, followed = np.arange(days + 1), list(all_series(baseline.parameters))
        self._settings = {name: baseline.parameters[name] for name, _ in followed}
        self._follows = {
            name: np.reshape([float(bool(series_of(x))) for x in own.flat], own.shape)
            for name, own in self._settings.items()
        }
        self._linear = {
            name
            for name, series in followed
            if any(own.linear for own in series.regions.values() or [series])
        }
        #: The daily values of one group.
        self.size = len(self._days) * sum(own.size for own in self._settings.values())

    def of(self, alignment: SeriesAlignment) -> dict[str, SeriesInput]:
        """Tabulates every series for the region and day 0 of `alignment`."""
        found, days = {}, self._days
        for name, settings in self._settings.items():
            values, slopes = np.zeros((2, len(days), *settings.shape))
            ends = np.zeros((2, *settings.shape))
            for index, setting in np.ndenumerate(settings):
                if stated := series_of(setting):
                    series, cell = alignment.of(stated), (slice(None), *index)
                    values[cell], whole = series.on(days), series.on(np.arange(series.rows))
                    ends[cell] = whole.min(), whole.max()
                    if series.linear:
                        slopes[cell] = series.on(days + 1) - values[cell]
            found[name] = SeriesInput(values, slopes if name in self._linear else None, ends)
        return found

    def bind(
        self, inputs: Mapping[str, SeriesInput], parameters: Mapping[str, Value], control: Control
    ) -> tuple[dict[str, Value], Control]:
        """Puts these series in place of the study's, in the control and in the values of day 0."""
        first = {n: self.either(n, own.values[0], parameters[n]) for n, own in inputs.items()}
        series = [
            FollowedSeries(name, DailyTable(own.values, own.slopes), self._follows[name])
            for name, own in inputs.items()
        ]
        return {**parameters, **first}, replace(control, series=series)

    def either(self, name: str, followed: Value, otherwise: Value) -> Value:
        """Takes `followed` in the strata where the parameter follows a series, else `otherwise`."""
        follows = self._follows[name]
        if follows.all():
            return followed
        return where(follows > 0, followed, otherwise)
