"""Draws from the Laplace approximation: the normal distribution fitted at the posterior mode."""

import numpy as np

from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.compiled import CompiledPosterior
from ensemble.inference.samplers.importance import importance_check
from ensemble.inference.samplers.optimiser import Mode, NoModeError


def laplace_draws(
    compiled: CompiledPosterior, mode: Mode, data: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, ByName]:
    """Returns positions as (1, draw, dimension), and their statistics.

    Along a curved ridge the normal q strays to where the posterior p is low. So twice as many
    proposals are resampled systematically, with the truncated importance weights min(1, p / q),
    where p / q is scaled to 1 at the mode. The mean weight is stored as "acceptance_rate".
    """
    count = compiled.posterior.request.draws_per_chain
    normals = random.standard_normal((2 * count, len(mode.position)))
    positions = mode.position + normals @ mode.sqrt_covariance.T
    densities = compiled.log_densities(positions, data)
    log_ratios = densities - mode.log_density + (normals**2).sum(1) / 2
    weights = np.exp(np.minimum(log_ratios, 0))
    if not weights.sum() > 0:
        raise NoModeError("the posterior is too far from normal for the method laplace")
    cumulative = np.cumsum(weights) / weights.sum()
    kept = random.permutation(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count))
    stats = {"lp": densities[kept], "acceptance_rate": np.full(count, weights.mean())}
    stats = {name: values[None] for name, values in stats.items()}
    return positions[kept][None], stats | importance_check(log_ratios, count)
