"""Forecasts one round, wherever it is sent. Rounds of one shape share their compiled code."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ensemble.backtesting.rounds import Round
from ensemble.inference import diagnostics
from ensemble.inference.hub_files import hub_values
from ensemble.inference.posterior import Posterior
from ensemble.inference.regions import Region
from ensemble.inference.request import Request
from ensemble.inference.task import FitTask
from ensemble.study.study import Study


@dataclass(frozen=True)
class RoundForecast:
    """`values` are those of `hub_values`, for the `regions` that could be fitted."""

    regions: list[str]
    values: dict[str, np.ndarray]
    warnings: list[str]
    steps_per_day: int = 0
    numerical_error: float = 0.0

    def fitted(self, own: Round) -> list[Region]:
        return [region for region in own.regions if region.name in self.regions]


class RoundTask:
    def __init__(self, study: Study, request: Request, rounds: Sequence[Round]) -> None:
        self._study, self._request, self._rounds = study, request, rounds
        self._compiled: dict[Any, FitTask] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return RoundTask, (self._study, self._request, self._rounds)

    def __call__(self, chunk: range) -> RoundForecast:
        study, own = self._study, self._rounds[chunk.start]
        request = replace(self._request, until=own.as_of)
        regions = [replace(region) for region in own.regions]
        usable = [region for region in regions if not region.failure]
        posterior = Posterior(study, request, usable)
        task = FitTask(posterior, usable)
        results = []
        for i, region in enumerate(usable):
            found = task(range(i, i + 1))
            region.failure = found.failure
            results += [found.fit] if found.fit else []
        fitted = [region for region in regions if not region.failure]
        warnings = list(diagnostics.of_data(study, request, regions))
        if not fitted:
            return RoundForecast([], {}, warnings)
        return RoundForecast(
            [region.name for region in fitted],
            hub_values(request, fitted, [result.predictions for result in results]),
            warnings,
            max(result.steps_per_day for result in results),
            max(result.numerical_error for result in results),
        )
