"""Finds the posterior's modes by L-BFGS (Liu and Nocedal, 1989) from many starts."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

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
# A search that comes within this many sds of a known mode, and is no higher, would end there.
_SAME_MODE_SDS = 1.0
# A mode is dropped if its Laplace approximation has less than this share of the greatest mass.
_NEGLIGIBLE_MASS = 1e-4


class NoModeError(Exception):
    """A region has no usable posterior. The message is shown as the reason why it has no fit."""


class Mode(NamedTuple):
    """A mode of the posterior, and the Laplace approximation there.

    With H the Hessian of the negative log density, `sqrt_covariance` is a matrix L with L L' = H⁻¹.
    So `position + L @ z` is a draw from the approximation if z is standard normal.
    """

    position: np.ndarray
    sqrt_covariance: np.ndarray
    log_density: float

    @property
    def log_mass(self) -> float:
        """The logarithm of the approximation's integral, up to a constant of the dimension."""
        return self.log_density + np.linalg.slogdet(self.sqrt_covariance)[1]

    def squared_distances(self, positions: np.ndarray) -> np.ndarray:
        """Gives z'z for each position on the last axis: the squared Mahalanobis distance."""
        return (((positions - self.position) @ np.linalg.inv(self.sqrt_covariance).T) ** 2).sum(-1)


def _choose_starts(candidates: np.ndarray, densities: np.ndarray, count: int) -> np.ndarray:
    """Takes the best candidates for half of the starts, and for the rest those of other basins.

    These are the ones in the better half that lie furthest from any better candidate, as in
    nearest-better clustering.
    """
    ranked = candidates[np.argsort(-densities)[: max(count, len(candidates) // 2)]]
    scaled = ranked / candidates.std(0).clip(1e-12)
    is_better = np.tri(len(ranked), k=-1, dtype=bool)
    isolation = np.where(is_better, cdist(scaled, scaled), np.inf).min(1)
    isolation[: -(-count // 2)] = np.inf
    return ranked[np.argsort(-isolation, kind="stable")[:count]]


def find_modes(compiled: CompiledPosterior, data: np.ndarray) -> list[Mode]:
    """Descends from each start, and returns the distinct modes, with the most massive first."""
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

    modes: list[Mode] = []

    def refine(value: float, position: np.ndarray) -> Mode | None:
        """Restarts L-BFGS, whitened by a new Hessian each time, until it gains nothing.

        Returns None if it reaches a mode that is known.
        """
        for _ in range(_MAX_RESTARTS):
            if is_known(value, position):
                return None
            before, sqrt_covariance = value, sqrt_covariance_at(position)
            value, position = descend(position, sqrt_covariance)
            if before - value < _CONVERGED_GAIN:
                break
        return None if is_known(value, position) else Mode(position, sqrt_covariance, -value)

    def is_known(value: float, position: np.ndarray) -> bool:
        return any(
            mode.squared_distances(position) < _SAME_MODE_SDS**2 and -value < mode.log_density + 0.5
            for mode in modes
        )

    chosen = _choose_starts(candidates, compiled.log_densities(candidates, data), starts)
    identity = np.eye(candidates.shape[1])
    for value, position in sorted((descend(x, identity) for x in chosen), key=lambda r: r[0]):
        if value < _INFINITE_COST and (mode := refine(value, position)):
            modes.append(mode)
    if not modes:
        raise NoModeError("the model gives no finite likelihood at any start")
    modes.sort(key=lambda mode: -mode.log_mass)
    return [m for m in modes if m.log_mass > modes[0].log_mass + np.log(_NEGLIGIBLE_MASS)]
