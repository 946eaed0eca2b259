"""Splits a stochastic study's variance between process noise ("chance") and the unknowns.

Some draws run twice, giving Y and Y', with the same unknowns X and independent random streams. The
share of chance is the variance that would remain if every unknown were known:

    E[Var(Y | X)] / Var(Y) = E[(Y - Y')^2] / (2 Var(Y))

This is the estimator of Jansen (1999) for the total Sobol index of the random stream.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ensemble.execution.runner import Runner
from ensemble.execution.simulator import ComputeSettings, Simulator, split
from ensemble.results.cautions import headline_metrics
from ensemble.results.measurement import FINITE_CHECK, FIRST_METRIC, Measurement, Measures, Variable
from ensemble.study.distributions.sampling import MAX_DRAWS
from ensemble.study.draws import Draws
from ensemble.study.study import Study

if TYPE_CHECKING:
    import xarray as xr

_PAIRS, _PAIRS_PER_CHUNK, _RESAMPLES = 2048, 256, 400
_MIN_PAIRS = 16


@dataclass(frozen=True)
class _Pairs:
    #: (run, scenario, metric, draw)
    values: np.ndarray


class _PairsTask:
    def __init__(self, study: Study, metrics: Sequence[Variable], compute: ComputeSettings) -> None:
        self._draws, self._measurement = Draws(study), Measurement(study, metrics, [])
        self._simulator = Simulator(self._measurement.program(compute.dtype), compute)

    def __call__(self, draws: range) -> _Pairs:
        values, scenarios = self._draws(draws), range(len(self._measurement.study.scenarios))
        inputs = [
            [self._measurement.inputs(i, values, stream + np.array(draws)) for i in scenarios]
            for stream in (0, MAX_DRAWS)
        ]
        scalars = np.array([[self._simulator.run(x).scalars for x in run] for run in inputs])
        finite = np.isfinite(scalars[:, :, FINITE_CHECK : FINITE_CHECK + 1])
        return _Pairs(np.where(finite, scalars[:, :, FIRST_METRIC:], np.nan))


def share_of_chance(
    study: Study, measures: Measures, compute: ComputeSettings, runner: Runner
) -> "xr.Dataset | None":
    """Estimate the share for each headline metric, with a 95% bootstrap interval.

    The result is None for a study that is deterministic, has no unknowns or has too few draws.
    """
    import xarray as xr

    # A fit's courses mix the chance of the past with the unknowns.
    is_mixed = study.layout.stochastic and study.unknowns and not study.courses
    if not is_mixed or study.draws < _MIN_PAIRS:
        return None
    wanted = headline_metrics(study, measures.series)
    metrics = [metric for metric in measures.metrics if metric.name in wanted]
    chunks = split(range(min(study.draws, _PAIRS)), _PAIRS_PER_CHUNK)
    results = runner.map(_PairsTask(study, metrics, compute), _Pairs, chunks, "second runs")
    first, second = np.concatenate([pairs.values for pairs in results], axis=-1)
    shares = np.array([[*map(_share, a, b)] for a, b in zip(first, second, strict=True)])
    return xr.Dataset(
        {v.name: (("scenario", "statistic"), shares[:, i]) for i, v in enumerate(metrics)},
        {"scenario": [s.name for s in study.scenarios], "statistic": ["estimate", "low", "high"]},
        {"draws": first.shape[-1]},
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
