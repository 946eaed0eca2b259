"""The values that a study's unknowns take."""

import numpy as np

from ensemble.study.distributions.sampling import Sampler
from ensemble.study.study import Study, Unknown


class NamedUnknown(Unknown):
    """An unknown of a named intervention. Adding other unknowns does not change its draws."""


class Draws:
    """The value of each unknown in any range of draws."""

    def __init__(self, study: Study) -> None:
        self._unknowns, self._given = study.unknowns, study.given
        named = sorted({u.factor for u in self._unknowns if isinstance(u, NamedUnknown)})
        others = sorted(set(study.factors).difference(named))
        # The copula moves the later of two factors, so the named ones come last.
        self._factors = others + named
        correlation = study.correlation(self._factors)
        self._sampler = Sampler(
            study.sampling, len(others), study.draws, study.seed, correlation, named
        )

    def __call__(self, draws: range) -> dict[str, np.ndarray]:
        unit = dict(zip(self._factors, self._sampler.unit(draws.start, draws.stop), strict=True))
        return {
            unknown.name: unknown.distribution.quantile(unit[unknown.factor])
            if unknown.distribution
            else self._given[unknown.name][draws.start : draws.stop]
            for unknown in self._unknowns
        }
