"""The posterior's mode from many starts, and the normal distribution that fits it there."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from ensemble.inference.density.posterior import Data, Posterior
from ensemble.inference.samplers.batching import in_batches
from ensemble.inference.samplers.importance import importance_check

_CANDIDATES = 128
_STEPS, _MOST_ROUNDS = 40, 12
# A round that gains less log density than this began at the mode.
_SETTLED = 1e-3
_HOPELESS = 1e300
# No direction is taken to be wider than this, on a scale where the priors have a width near 1.
_WIDEST_SD = 3.0
_DIFFERENCE = 1e-6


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
        self._density = in_batches(posterior.log_density)

    def densities(self, positions: np.ndarray, data: Data) -> np.ndarray:
        found = self._density(positions, data)
        return np.where(np.isfinite(found), found, -np.inf)

    def mode(self, data: Data) -> Mode:
        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = map(np.asarray, self._with_gradient(position, data))
            if not np.isfinite(value + gradient.sum()):
                return _HOPELESS, np.zeros_like(position)
            return -float(value), -gradient

        def descend(start: np.ndarray, root: np.ndarray) -> tuple[float, np.ndarray]:
            """L-BFGS in the coordinates that `root` makes round."""

            def scaled(normals: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = cost(start + root @ normals)
                return value, gradient @ root

            options = {"maxiter": _STEPS, "maxcor": _STEPS, "ftol": 1e-12, "gtol": 1e-3}
            found = minimize(scaled, 0 * start, jac=True, method="L-BFGS-B", options=options)
            return found.fun, start + root @ found.x

        def root_at(position: np.ndarray) -> np.ndarray:
            # Differences of exact gradients need no further compilation.
            here, nudges = cost(position)[1], _DIFFERENCE * np.eye(len(position))
            curvature = np.array([cost(position + d)[1] - here for d in nudges]) / _DIFFERENCE
            sizes, directions = np.linalg.eigh((curvature + curvature.T) / 2)
            return directions / np.sqrt(np.maximum(np.abs(sizes), _WIDEST_SD**-2))

        def refine(value: float, position: np.ndarray) -> Mode:
            """Data pin some directions far tighter than others, so measure them anew each round."""
            for _ in range(_MOST_ROUNDS):
                before, root = value, root_at(position)
                value, position = descend(position, root)
                if before - value < _SETTLED:
                    break
            return Mode(position, root, -value)

        order = np.argsort(-self.densities(self._candidates, data))[: self._starts]
        plain = np.eye(self._candidates.shape[1])
        scouted = sorted((descend(self._candidates[i], plain) for i in order), key=lambda r: r[0])
        if scouted[0][0] >= _HOPELESS:
            raise NoModeError("the model gives no finite likelihood at any start")
        return max((refine(*start) for start in scouted[:2]), key=lambda mode: mode.log_density)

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
        log_ratios = densities - mode.log_density + (normals**2).sum(1) / 2
        chances = np.exp(np.minimum(log_ratios, 0))
        if not chances.sum() > 0:
            raise NoModeError("the posterior is too far from normal for the method laplace")
        edges = np.cumsum(chances) / chances.sum()
        kept = random.permutation(np.searchsorted(edges, (np.arange(count) + 0.5) / count))
        stats = {"lp": densities[kept], "acceptance_rate": np.full(count, chances.mean())}
        stats = {name: values[None] for name, values in stats.items()}
        return positions[kept][None], stats | importance_check(log_ratios, count)
