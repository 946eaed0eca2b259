"""The task that forecasts one round. Rounds whose arrays have one shape share compiled code."""

import functools
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.forecasting.backtesting.rounds import Round
from ensemble.forecasting.hub_files import hub_values
from ensemble.inference import diagnostics
from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.datasets import FitDatasets
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.fitting import build_posterior
from ensemble.inference.pooling_request import is_joint
from ensemble.inference.request import FitRequest
from ensemble.inference.task import FitTask, RegionFit
from ensemble.study.study import Study

# Compiled code takes much memory, and rounds of one shape mostly follow one another.
_SHAPES_KEPT = 2


@dataclass(frozen=True)
class RoundForecast:
    """A round's result. `values` are those of `hub_values`, for the `regions` that were fitted."""

    regions: list[str]
    values: dict[str, np.ndarray]
    warnings: list[str]
    steps_per_day: int = 0
    numerical_error: float = 0.0

    def fitted(self, own: Round) -> list[Region]:
        return [region for region in own.regions if region.name in self.regions]


class RoundTask:
    """Called with `range(i, i + 1)`, this fits and forecasts round i."""

    def __init__(self, study: Study, request: FitRequest, rounds: Sequence[Round]) -> None:
        self._study, self._request, self._rounds = study, request, rounds
        self._cached_task = functools.lru_cache(_SHAPES_KEPT)(self._build_task)
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return RoundTask, (self._study, self._request, self._rounds)

    def __call__(self, chunk: range) -> RoundForecast:
        study, request, index = self._study, self._request, chunk.start
        if is_joint(request.section):
            alike: tuple[int, ...] = (index,)
            posterior, task = self._build_task(alike)
        else:
            # Regions that are fitted apart can be one task's, whatever their round.
            shape = _shape(self._rounds[index])
            alike = tuple(i for i, own in enumerate(self._rounds) if _shape(own) == shape)
            with self._lock:
                posterior, task = self._cached_task(alike)
        first = sum(len(self._rounds[i].usable) for i in alike if i < index)
        regions, results = [replace(region) for region in self._rounds[index].regions], []
        for i, region in enumerate([own for own in regions if not own.failure], first):
            found = task(range(i, i + 1))
            region.failure = found.failure
            results += [found.fit] if found.fit else []
        fitted = [region for region in regions if not region.failure]
        warnings = [
            *posterior.observables.warnings(),
            *diagnostics.data_warnings(study, request, regions),
        ]
        if not fitted:
            return RoundForecast([], {}, warnings)
        return RoundForecast(
            [region.name for region in fitted],
            hub_values(request, fitted, [result.predictions for result in results]),
            [*warnings, *_fit_warnings(posterior, fitted, results)],
            max(result.steps_per_day for result in results),
            max(result.numerical_error for result in results),
        )

    def _build_task(self, indices: tuple[int, ...]) -> tuple[Posterior, FitTask]:
        """Makes one fitting task for the regions of these rounds, one round after another."""
        posterior = build_posterior(self._study, self._request, self._rounds[indices[0]].regions)
        return posterior, FitTask(posterior, [r for i in indices for r in self._rounds[i].usable])


def _shape(own: Round) -> tuple[int, ...]:
    """The sizes that compiled code depends on: the most days, and observations by column."""
    sizes = [[r.last_day, *(len(seen.end) for seen in r.observations.values())] for r in own.usable]
    return tuple(map(max, zip(*sizes, strict=True)))


def _fit_warnings(
    posterior: Posterior, regions: Sequence[Region], results: Sequence[RegionFit]
) -> Iterator[str]:
    section = posterior.request.section
    latest = [seasons_of(region, section.seasons)[-1] for region in regions]
    datasets = FitDatasets(posterior, latest, results).all()
    yield from diagnostics.numerical_warnings(posterior.study, latest, results)
    # Only chains are judged by their summary, which is slow to make.
    draws = datasets["posterior"]
    summary = diagnostics.summarise(draws, True) if section.method == "nuts" else draws
    yield from diagnostics.sampling_warnings(summary, datasets["sample_stats"])
