"""Splits a stochastic study's variance between process noise ("chance") and the unknowns.

Some draws run twice, giving Y and Y', with the same unknowns X and independent random streams. The
share of chance is the variance that would remain if every unknown were known:

    E[Var(Y | X)] / Var(Y) = E[(Y - Y')^2] / (2 Var(Y))

This is the estimator of Jansen (1999) for the total Sobol index of the random stream.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ensemble.execution.simulator import split
from ensemble.results.cautions import headline_metrics
from ensemble.results.measurement import FIRST_METRIC, Measures, columns_of
from ensemble.study.study import Study
from ensemble.sweep.chunks import SecondRuns

if TYPE_CHECKING:
    import xarray as xr

_PAIRS, _PAIRS_PER_CHUNK, _RESAMPLES = 2048, 256, 400
_MIN_PAIRS = 16


def repeated_draws(study: Study) -> list[range]:
    """Return the chunks to run again with other chance: none if there is nothing to divide."""
    # A fit's courses mix the chance of the past with the unknowns.
    is_mixed = study.layout.stochastic and study.unknowns and not study.courses
    count = min(study.draws, _PAIRS) if is_mixed and study.draws >= _MIN_PAIRS else 0
    return split(range(count), _PAIRS_PER_CHUNK)


def share_of_chance(
    study: Study,
    measures: Measures,
    first_run: Callable[[str], np.ndarray],
    repeats: Sequence[SecondRuns],
) -> "xr.Dataset":
    """Estimate the share for each headline metric, with a 95% bootstrap interval.

    `first_run` gives a metric's values in the sweep itself, as (draw, scenario).
    """
    import xarray as xr

    scalars = np.concatenate([chunk.scalars for chunk in repeats], axis=-1)
    wanted, count, shares = headline_metrics(study, measures.series), scalars.shape[-1], {}
    for v, columns in columns_of(measures.metrics, FIRST_METRIC):
        if v.name in wanted:
            each = map(_share, first_run(v.name)[:count].T, scalars[:, columns.start])
            shares[v.name] = ("scenario", "statistic"), np.array([*each])
    return xr.Dataset(
        shares,
        {"scenario": [s.name for s in study.scenarios], "statistic": ["estimate", "low", "high"]},
        {"draws": count},
    )


def _share(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the estimate and the ends of its percentile interval, from paired replicates."""
    pairs = np.stack([first, second])[:, np.isfinite(first + second)]
    if (count := pairs.shape[1]) < _MIN_PAIRS or not np.ptp(pairs):
        return np.full(3, np.nan)
    resamples = np.random.default_rng(0).integers(count, size=(1 + _RESAMPLES, count))
    resamples[0] = range(count)
    samples = pairs[:, resamples]
    variance = samples.var((0, 2))
    by_chance = ((samples[0] - samples[1]) ** 2).mean(1) / 2
    shares = np.minimum(by_chance / np.where(variance > 0, variance, np.nan), 1)
    return np.append(shares[0], np.nanquantile(shares[1:], [0.025, 0.975]))
