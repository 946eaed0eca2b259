"""The posterior's mode from many starts, and the normal distribution that fits it there."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from ensemble.inference.posterior import Data, Posterior

_CANDIDATES = 128
_SCOUTING_STEPS, _MOST_STEPS = 40, 2000
# No direction is taken to be wider than this, on a scale where the priors have a width near 1.
_WIDEST_SD = 3.0
_DIFFERENCE = 1e-5


class NoModeError(Exception):
    pass


class Mode(NamedTuple):
    """`position + root @ normals` is a draw from the normal approximation."""

    position: np.ndarray
    root: np.ndarray
    log_density: float


class Optimiser:
    def __init__(self, posterior: Posterior) -> None:
        self._starts = posterior.request.section.starts
        self._candidates = posterior.candidates(max(_CANDIDATES, self._starts))
        self._with_gradient = jax.jit(jax.value_and_grad(posterior.log_density))
        self._density = jax.jit(posterior.log_density)

    def densities(self, positions: np.ndarray, data: Data) -> np.ndarray:
        found = np.array([self._density(position, data) for position in positions])
        return np.where(np.isfinite(found), found, -np.inf)

    def mode(self, data: Data) -> Mode:
        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = map(np.asarray, self._with_gradient(position, data))
            if not np.isfinite(value + gradient.sum()):
                return 1e300, np.zeros_like(position)
            return -float(value), -gradient

        def descend(position: np.ndarray, steps: int) -> Any:
            options = {"maxiter": steps, "maxcor": 30, "ftol": 1e-11}
            return minimize(cost, position, jac=True, method="L-BFGS-B", options=options)

        order = np.argsort(-self.densities(self._candidates, data))[: self._starts]
        scouted = sorted(
            (descend(self._candidates[i], _SCOUTING_STEPS) for i in order), key=lambda r: r.fun
        )
        best = min((descend(result.x, _MOST_STEPS) for result in scouted[:2]), key=lambda r: r.fun)
        if best.fun >= 1e300:
            raise NoModeError("the model gives no finite likelihood at any start")
        # Differences of exact gradients need no further compilation.
        nudges = _DIFFERENCE * np.eye(len(best.x))
        curvature = np.array([cost(best.x + d)[1] - cost(best.x - d)[1] for d in nudges]) / (
            2 * _DIFFERENCE
        )
        sizes, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        return Mode(best.x, directions / np.sqrt(np.maximum(sizes, _WIDEST_SD**-2)), -best.fun)

    def draws(
        self, mode: Mode, data: Data, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Draws from the normal, thinned where the posterior falls below it.

        Along a curved ridge the normal strays to values that fit badly. The acceptance rate says
        how much of it did.
        """
        normals = random.standard_normal((2 * count, len(mode.position)))
        positions = mode.position + normals @ mode.root.T
        densities = self.densities(positions, data)
        chances = np.exp(np.minimum(densities - mode.log_density + (normals**2).sum(1) / 2, 0))
        if not chances.sum() > 0:
            raise NoModeError("the posterior is too far from normal for the method laplace")
        edges = np.cumsum(chances) / chances.sum()
        kept = random.permutation(np.searchsorted(edges, (np.arange(count) + 0.5) / count))
        stats = {"lp": densities[kept], "acceptance_rate": np.full(count, chances.mean())}
        return positions[kept][None], {name: values[None] for name, values in stats.items()}
