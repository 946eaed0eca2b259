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
    """A fit's region and its day 0: `date` for a series with dates, or `day` for day numbers."""

    region: str
    date: datetime.date
    day: int = 0

    def of(self, series: Series) -> Series:
        regional = series.regions.get(region_key(self.region), series)
        return regional.since((self.date - regional.zero).days if regional.zero else self.day)


def aligned(study: Study, alignment: SeriesAlignment) -> Study:
    """Return the study with each series replaced by this region's, counted from its day 0."""

    @functools.cache
    def align_series(series: Series) -> SeriesSetting:
        return SeriesSetting(alignment.of(series))

    def align_all(settings: np.ndarray) -> np.ndarray:
        result = settings.copy()
        for index, setting in np.ndenumerate(settings):
            if series := series_of(setting):
                result[index] = align_series(series)
        return result

    scenarios = [
        replace(one, parameters={name: align_all(array) for name, array in one.parameters.items()})
        for one in study.scenarios
    ]
    return replace(study, scenarios=tuple(scenarios))


def trial_alignments(study: Study) -> Iterator[Study]:
    """Yield alignments for checking a study before its data are read.

    Each is for a region that has some parameter's lowest or highest value, and starts on the date
    when all series have begun.
    """
    pairs = [pair for one in study.scenarios for pair in all_series(one.parameters)]
    if not any(series.zero or series.regions for _, series in pairs):
        yield study
        return
    ends: dict[str, list[tuple[float, str]]] = {}
    for name, series in pairs:
        for key, own in series.regions.items():
            ends.setdefault(name, []).extend([(own.values.min(), key), (own.values.max(), key)])
    for key in sorted({end(own)[1] for own in ends.values() for end in (min, max)}) or [""]:
        zeros = [series.regions.get(key, series).zero for _, series in pairs]
        yield aligned(
            study, SeriesAlignment(key, max(filter(None, zeros), default=datetime.date.min))
        )
