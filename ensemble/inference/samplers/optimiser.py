"""Finds the posterior mode by L-BFGS (Liu and Nocedal, 1989) from many starts."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ensemble.execution.progress import checkpoint
from ensemble.inference.density.compiled import CompiledPosterior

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


def find_mode(compiled: CompiledPosterior, data: np.ndarray) -> Mode:
    """Descends briefly from the best starting points, and refines the two best results."""
    starts = compiled.posterior.request.section.starts
    candidates = compiled.posterior.starting_points(max(_CANDIDATES, starts))

    def costs(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = compiled.gradients(positions, data)
        finite = np.isfinite(values) & np.isfinite(gradients).all(1)
        return np.where(finite, -values, _INFINITE_COST), np.where(finite[:, None], -gradients, 0)

    def descend(start: np.ndarray, sqrt_covariance: np.ndarray) -> tuple[float, np.ndarray]:
        """Runs L-BFGS in the coordinates that `sqrt_covariance` whitens."""

        def whitened_cost(whitened: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = costs((start + sqrt_covariance @ whitened)[None])
            return values[0], gradients[0] @ sqrt_covariance

        checkpoint("searching for the best fit")
        options = {"maxiter": _ITERATIONS, "maxcor": _ITERATIONS, "ftol": 1e-12, "gtol": 1e-3}
        found = minimize(whitened_cost, 0 * start, jac=True, method="L-BFGS-B", options=options)
        return found.fun, start + sqrt_covariance @ found.x

    def sqrt_covariance_at(position: np.ndarray) -> np.ndarray:
        # Differences of exact gradients need no further compilation.
        offsets = _DIFFERENCE_STEP * np.eye(len(position) + 1, len(position))
        gradients = costs(position + offsets)[1]
        hessian = (gradients[:-1] - gradients[-1]) / _DIFFERENCE_STEP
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

    order = np.argsort(-compiled.log_densities(candidates, data))[:starts]
    identity = np.eye(candidates.shape[1])
    descents = sorted((descend(candidates[i], identity) for i in order), key=lambda r: r[0])
    if descents[0][0] >= _INFINITE_COST:
        raise NoModeError("the model gives no finite likelihood at any start")
    return max((refine(*start) for start in descents[:2]), key=lambda mode: mode.log_density)
