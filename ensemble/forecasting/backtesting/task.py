"""The task that forecasts one round. All rounds share the compiled code."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ensemble.forecasting.backtesting.rounds import Round
from ensemble.forecasting.hub_files import hub_values
from ensemble.inference import diagnostics
from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.datasets import FitDatasets
from ensemble.inference.density.compiled import KernelCache
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.fitting import build_posterior
from ensemble.inference.request import FitRequest
from ensemble.inference.summary import summarise
from ensemble.inference.task import FitTask, RegionFit
from ensemble.study.study import Study


@dataclass(frozen=True)
class RoundForecast:
    """A round's result. `values` are those of `hub_values`, for the `regions` that were fitted."""

    regions: list[str]
    values: dict[str, np.ndarray]
    warnings: list[str]
    steps_per_day: int = 0
    numerical_error: float = 0.0
    fallback: str = ""

    def fitted(self, own: Round) -> list[Region]:
        return [region for region in own.regions if region.name in self.regions]


class RoundTask:
    """Called with `range(i, i + 1)`, this fits and forecasts round i."""

    def __init__(self, study: Study, request: FitRequest, rounds: Sequence[Round]) -> None:
        self._study, self._request, self._rounds = study, request, rounds
        self._posteriors = [build_posterior(study, request, own.regions) for own in rounds]
        self._kernels = KernelCache(self._posteriors)

    def __reduce__(self) -> tuple[object, ...]:
        return RoundTask, (self._study, self._request, self._rounds)

    def __call__(self, chunk: range) -> RoundForecast:
        study, request, index = self._study, self._request, chunk.start
        posterior = self._posteriors[index]
        task = FitTask(posterior, self._rounds[index].usable, self._kernels)
        regions, results = [replace(region) for region in self._rounds[index].regions], []
        for i, region in enumerate([own for own in regions if not own.failure]):
            outcome = task(range(i, i + 1))
            region.failure = outcome.failure
            results += [outcome.fit] if outcome.fit else []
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
            results[-1].fallback,
        )


def _fit_warnings(
    posterior: Posterior, regions: Sequence[Region], results: Sequence[RegionFit]
) -> Iterator[str]:
    section = posterior.request.section
    latest = [seasons_of(region, section.seasons)[-1] for region in regions]
    datasets = FitDatasets(posterior, latest, results).all()
    yield from diagnostics.numerical_warnings(posterior.study, latest, results)
    # Only chains are judged by their summary, which is slow to make.
    if section.method != "laplace":
        datasets["summary"] = summarise(datasets["posterior"], True)
    yield from diagnostics.sampling_warnings(datasets)
