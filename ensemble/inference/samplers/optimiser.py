"""Finds the posterior mode by L-BFGS (Liu and Nocedal, 1989) from many starts."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import minimize

from ensemble.inference.density.posterior import Posterior, RegionData
from ensemble.inference.samplers.batching import in_batches

_CANDIDATES = 128
_ITERATIONS, _MAX_RESTARTS = 40, 12
# A run of L-BFGS that gains less log density than this began at the mode.
_CONVERGED_GAIN = 1e-3
_INFINITE_COST = 1e300
# No direction is taken to be wider than this, on a scale where the priors have a width near 1.
_MAX_SD = 3.0
_DIFFERENCE_STEP = 1e-6


class NoModeError(Exception):
    """A region has no usable posterior. The message is shown as the reason why it has no fit."""


class Mode(NamedTuple):
    """The posterior mode, and the Laplace approximation there.

    With H the Hessian of the negative log density, `sqrt_covariance` is a matrix L with L L' = H⁻¹.
    So `position + L @ z` is a draw from the approximation if z is standard normal.
    """

    position: np.ndarray
    sqrt_covariance: np.ndarray
    log_density: float


class Optimiser:
    def __init__(self, posterior: Posterior) -> None:
        self._starts = posterior.request.section.starts
        self._candidates = posterior.starting_points(max(_CANDIDATES, self._starts))
        self._with_gradient = jax.jit(jax.value_and_grad(posterior.log_density))
        self._density = in_batches(posterior.log_density)

    def log_densities(self, positions: np.ndarray, data: RegionData) -> np.ndarray:
        """Gives the log posterior density of each row, with -inf where it is not finite."""
        found = self._density(positions, data)
        return np.where(np.isfinite(found), found, -np.inf)

    def mode(self, data: RegionData) -> Mode:
        """Descends briefly from the best starting points, and refines the two best results."""

        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = map(np.asarray, self._with_gradient(position, data))
            if not np.isfinite(value + gradient.sum()):
                return _INFINITE_COST, np.zeros_like(position)
            return -float(value), -gradient

        def descend(start: np.ndarray, sqrt_covariance: np.ndarray) -> tuple[float, np.ndarray]:
            """Runs L-BFGS in the coordinates that `sqrt_covariance` whitens."""

            def whitened_cost(whitened: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = cost(start + sqrt_covariance @ whitened)
                return value, gradient @ sqrt_covariance

            options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "ftol": 1e-12, "gtol": 1e-3}
            found = minimize(whitened_cost, 0 * start, jac=True, method="L-BFGS-B", options=options)
            return found.fun, start + sqrt_covariance @ found.x

        def sqrt_covariance_at(position: np.ndarray) -> np.ndarray:
            # Differences of exact gradients need no further compilation.
            here, offsets = cost(position)[1], _DIFFERENCE_STEP * np.eye(len(position))
            hessian = np.array([cost(position + d)[1] - here for d in offsets]) / _DIFFERENCE_STEP
            eigenvalues, eigenvectors = np.linalg.eigh((hessian + hessian.T) / 2)
            return eigenvectors / np.sqrt(np.maximum(np.abs(eigenvalues), _MAX_SD**-2))

        def refine(value: float, position: np.ndarray) -> Mode:
            """Restarts L-BFGS, whitened by a new Hessian each time, until it gains nothing."""
            for _ in range(_MAX_RESTARTS):
                before, sqrt_covariance = value, sqrt_covariance_at(position)
                value, position = descend(position, sqrt_covariance)
                if before - value < _CONVERGED_GAIN:
                    break
            return Mode(position, sqrt_covariance, -value)

        order = np.argsort(-self.log_densities(self._candidates, data))[: self._starts]
        identity = np.eye(self._candidates.shape[1])
        descents = sorted(
            (descend(self._candidates[i], identity) for i in order), key=lambda r: r[0]
        )
        if descents[0][0] >= _INFINITE_COST:
            raise NoModeError("the model gives no finite likelihood at any start")
        return max((refine(*start) for start in descents[:2]), key=lambda mode: mode.log_density)
