"""Draws from the Laplace approximation at a mode, and corrects them with the exact density.

If the approximation passes its test, importance resampling is the whole correction. If not, its
draws are only the starts of Hamiltonian Monte Carlo.
"""

import numpy as np
from scipy.special import logsumexp

from ensemble.inference.samplers.chains import Chains, Density
from ensemble.inference.samplers.hamiltonian import CHAINS, hamiltonian_draws
from ensemble.inference.samplers.importance import importance_check, is_poor
from ensemble.inference.samplers.optimiser import Mode, NoModeError

_MIN_PROPOSALS = 2000
# One proposal in this many is stretched along one axis, by this factor, to look for heavy tails.
_STRETCHED_EVERY, _STRETCH = 5, 3.0


def _proposals(count: int, size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws from a defensive mixture around the standard normal, and gives its log density."""
    normals, rows = random.standard_normal((count, size)), np.arange(0, count, _STRETCHED_EVERY)
    normals[rows, np.arange(len(rows)) % size] *= _STRETCH
    stretched = logsumexp(normals**2 * (1 - _STRETCH**-2) / 2, axis=1) - np.log(size * _STRETCH)
    share = 1 / _STRETCHED_EVERY
    mixed = np.logaddexp(np.log1p(-share), np.log(share) + stretched)
    return normals, mixed - (normals**2).sum(1) / 2


def _resampled(log_weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Picks indices by systematic resampling, in random order."""
    cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
    points = (np.arange(count) + random.random()) / count * cumulative[-1]
    return random.permutation(np.searchsorted(cumulative, points))


def laplace_draws(density: Density, mode: Mode, count: int, random: np.random.Generator) -> Chains:
    """Gives at least `count` draws. The statistic "corrected" says whether chains made them."""
    normals, proposed = _proposals(max(2 * count, _MIN_PROPOSALS), len(mode.position), random)
    positions = mode.position + normals @ mode.sqrt_covariance.T
    densities = density.log_densities(positions)
    if not np.isfinite(densities).any():
        raise NoModeError("the posterior is too far from normal for the method laplace")
    log_ratios = densities - mode.log_density - proposed
    check = {name: value.item() for name, value in importance_check(log_ratios, 1).items()}
    efficiency = check["importance_efficiency"]
    if corrected := bool(is_poor(np.array(check["pareto_k"]), np.array(efficiency))):
        # Truncated weights keep the starts apart, and away from where the posterior is very low.
        starts = positions[_resampled(np.minimum(log_ratios, 0), CHAINS, random)]
        drawn = hamiltonian_draws(density.gradients, starts, mode.sqrt_covariance, count, random)
    else:
        kept = _resampled(log_ratios, count, random)
        drawn = Chains(positions[kept][None], {"lp": densities[kept][None]})
        check |= {"acceptance_rate": efficiency, "ess": efficiency * len(positions)}
    shape = drawn.positions.shape[:2]
    facts = {k: np.full(shape, v) for k, v in (check | {"corrected": corrected}).items()}
    return Chains(drawn.positions, drawn.stats | facts)
