"""Aligns a study's series to the region and the day 0 that a fit takes from its data."""

import datetime
import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.inputs.series.parameter_tables import region_key
from ensemble.study.series.daily import Series, SeriesSetting, all_series, series_of
from ensemble.study.study import Study


class SeriesAlignment(NamedTuple):
    """The model's day 0 is `date` for a series with dates, and `day` for one with numbers."""

    region: str
    date: datetime.date
    day: int = 0

    def of(self, series: Series) -> Series:
        own = series.regions.get(region_key(self.region), series)
        return own.since((self.date - own.zero).days if own.zero else self.day)


def aligned(study: Study, alignment: SeriesAlignment) -> Study:
    """Return the study with each series replaced by this region's, counted from its day 0."""

    @functools.cache
    def moved(series: Series) -> SeriesSetting:
        return SeriesSetting(alignment.of(series))

    def within(settings: np.ndarray) -> np.ndarray:
        found = settings.copy()
        for index, setting in np.ndenumerate(settings):
            if series := series_of(setting):
                found[index] = moved(series)
        return found

    scenarios = [
        replace(one, parameters={name: within(own) for name, own in one.parameters.items()})
        for one in study.scenarios
    ]
    return replace(study, scenarios=tuple(scenarios))


def trial_alignments(study: Study) -> Iterator[Study]:
    """Yield alignments for checking a study before its data are read.

    They are for the regions with each parameter's extremes, from the date when all series have
    begun.
    """
    every = [pair for one in study.scenarios for pair in all_series(one.parameters)]
    if not any(series.zero or series.regions for _, series in every):
        yield study
        return
    ends: dict[str, list[tuple[float, str]]] = {}
    for name, series in every:
        for key, own in series.regions.items():
            ends.setdefault(name, []).extend([(own.values.min(), key), (own.values.max(), key)])
    for key in sorted({end(own)[1] for own in ends.values() for end in (min, max)}) or [""]:
        zeros = [series.regions.get(key, series).zero for _, series in every]
        yield aligned(
            study, SeriesAlignment(key, max(filter(None, zeros), default=datetime.date.min))
        )
