"""A stochastic fit's unknowns as normal scores z = Φ⁻¹(F(x)), in which the prior is normal.

No gradient is needed, so any prior will do, a discrete one too. And since the likelihood is
bounded, the posterior's tails are no heavier than a normal's, which proposals can cover.
"""

import numpy as np
from scipy.special import ndtr

from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.posterior import WEEKDAY_SD, Posterior
from ensemble.study.distributions.distribution import Distribution

# Beyond this, Φ rounds to 1.
_LARGEST_SCORE = 8.0


class ScorePrior:
    """The prior N(0, R) of the scores, where R is the correlation matrix of the study's copula."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self.dimensions = posterior, posterior.dimensions
        matrix = np.eye(self.dimensions)
        if (correlation := posterior.correlation) is not None:
            matrix[: len(correlation), : len(correlation)] = correlation
        self._root, self._precision = np.linalg.cholesky(matrix), np.linalg.inv(matrix)

    def draw(self, count: int, random: np.random.Generator) -> np.ndarray:
        return random.standard_normal((count, self.dimensions)) @ self._root.T

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        return -(scores @ self._precision * scores).sum(-1) / 2

    def values(self, scores: np.ndarray) -> ByName:
        """Maps (draw, dimension) scores to the fit's named values, its fixed extras included."""
        posterior = self._posterior
        values = {
            name: np.full(len(scores), value)
            for name, value in posterior.request.extras.items()
            if not isinstance(value, Distribution)
        }
        levels = ndtr(np.clip(scores, -_LARGEST_SCORE, _LARGEST_SCORE)).T
        for (name, prior), level in zip(posterior.priors.items(), levels, strict=False):
            values[name] = prior.quantile(level)
        used = len(posterior.priors)
        for name, size in posterior.vector_sizes.items():
            effects = np.exp(WEEKDAY_SD * scores[:, used : (used := used + size)])
            values[name] = effects / effects.mean(1, keepdims=True)
        return values

    def centre(self, scores: np.ndarray) -> ByName:
        """Gives the mean of these draws' values as one draw. A discrete unknown has its median."""
        values = self.values(scores)
        centre = {name: x.mean(0, keepdims=True) for name, x in values.items()}
        for name, prior in self._posterior.priors.items():
            if prior.discrete:
                centre[name] = np.quantile(values[name], [0.5], method="nearest")
        return centre
