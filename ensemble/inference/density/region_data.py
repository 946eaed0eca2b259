"""What a compiled posterior is given of one region, and the sizes that it is compiled for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ensemble.inference.data.nowcast import LEAST_SHARE, Arrival
from ensemble.inference.data.observations import Observations, shows_weekdays
from ensemble.inference.density.arrays import Array
from ensemble.inference.density.series_inputs import SeriesInput

# The compiler unrolls shorter arrays, and then rounds their sums and logarithms differently.
_SHORTEST = 14


class Sizes(NamedTuple):
    """The lengths of a posterior's arrays: its days with data, reports by column, and walks."""

    data_days: int
    reports: dict[str, int]
    knots: dict[str, int]

    @staticmethod
    def covering(each: Sequence["Sizes"]) -> "Sizes":
        """Gives sizes that all of these can be padded to."""
        return Sizes(
            max(_SHORTEST, *(own.data_days for own in each)),
            {k: max(_SHORTEST, *(own.reports[k] for own in each)) for k in each[0].reports},
            {k: max(_SHORTEST, *(own.knots[k] for own in each)) for k in each[0].knots},
        )


class PaddedObservations(NamedTuple):
    """A column's observations, padded to one length for all regions so that code compiles once.

    `present` is false in the padding, and where next to nothing has arrived. `arrived` is the share
    of each day's count that has, and `share` that of each report, whose variance over its square is
    `share_variance`.
    """

    start: Array
    end: Array
    value: Array
    periods: Array
    arrived: Array
    share: Array
    share_variance: Array
    present: Array
    shows_weekdays: Array | bool


class RegionData(NamedTuple):
    """All that differs between regions, as an argument of the compiled density.

    `data_days` is the posterior's, before any padding.
    """

    data_days: Array | int
    constants: Mapping[str, Array | float]
    first_weekday: Array | int
    columns: dict[str, PaddedObservations]
    series: dict[str, SeriesInput]


def pad_observations(
    seen: Observations, arrival: Arrival, length: int, days: int
) -> PaddedObservations:
    share, share_variance = arrival.over(seen)
    start, end, value, _ = seen
    spare = 0, length - len(value)
    return PaddedObservations(
        np.pad(start, spare),
        np.pad(end, spare),
        np.pad(np.asarray(value, float), spare, constant_values=1),
        np.pad(np.asarray(seen.periods, float), spare, constant_values=1),
        arrival.on(np.arange(days))[0],
        np.pad(np.maximum(share, LEAST_SHARE), spare, constant_values=1),
        np.pad(share_variance, spare),
        np.pad(share >= LEAST_SHARE, spare),
        shows_weekdays(seen),
    )
