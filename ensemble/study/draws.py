"""The values that a study's unknowns take."""

import numpy as np

from ensemble.study.sampling import Sampler
from ensemble.study.study import Study


class Draws:
    """The value of each unknown in any range of draws."""

    def __init__(self, study: Study) -> None:
        self._unknowns, self._factors, self._given = study.unknowns, study.factors, study.given
        correlation = study.correlation(self._factors)
        dimensions = len(self._factors)
        self._sampler = Sampler(study.sampling, dimensions, study.draws, study.seed, correlation)

    def __call__(self, draws: range) -> dict[str, np.ndarray]:
        unit = dict(zip(self._factors, self._sampler.unit(draws.start, draws.stop), strict=True))
        return {
            unknown.name: unknown.distribution.quantile(unit[unknown.factor])
            if unknown.distribution
            else self._given[unknown.name][draws.start : draws.stop]
            for unknown in self._unknowns
        }
