"""Samples each mode of a posterior apart, and mixes the draws by the modes' masses.

The space is cut into one cell for each mode. The chains that began at a mode give the posterior
within its cell, and bridge sampling gives the cell's mass. So it does no harm that chains seldom or
never pass between modes.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, expit, softmax

from ensemble.inference.density.arrays import ByName
from ensemble.inference.samplers.chains import Chains, Density, convergence, evenly
from ensemble.inference.samplers.optimiser import Mode

# Chains have weighed another mode themselves if they paid it this many independent visits, and its
# share of their time has no more than this standard error.
_AMPLE_VISITS, _AMPLE_PRECISION = 50, 0.015
# A mode is no more than a shoulder of another if its chains spend less of their time in it.
_MIN_TIME_AT_HOME = 0.1
_MIN_PROPOSALS = 4000
_BATCHES = 20


def _log_normal(normal: Mode, positions: np.ndarray) -> np.ndarray:
    return normal.log_density - normal.squared_distances(positions) / 2


def _is_at(other: Mode, home: Mode, positions: np.ndarray) -> np.ndarray:
    """Tells which positions are in the bulk of another mode, and not just far from their own."""
    in_bulk = other.squared_distances(positions) < chdtri(len(other.position), 1e-4)
    return in_bulk & (_log_normal(other, positions) > _log_normal(home, positions))


def _crosses(chains: Chains, home: Mode, other: Mode) -> bool:
    there = _is_at(other, home, chains.positions)
    share, ess = there.mean(), convergence(1.0 * there[..., None])[1]
    return share * ess >= _AMPLE_VISITS and share * (1 - share) <= ess * _AMPLE_PRECISION**2


def _fitted_normal(mode: Mode, draws: np.ndarray) -> Mode:
    """Matches a normal of mass 1 to draws. The Laplace approximation steadies its covariance."""
    deviations, size = draws - draws.mean(0), len(mode.position)
    scatter = deviations.T @ deviations + size * mode.sqrt_covariance @ mode.sqrt_covariance.T
    cholesky = np.linalg.cholesky(scatter / (len(draws) + size))
    return Mode(draws.mean(0), cholesky, -np.log(np.diag(cholesky)).sum())


def _cells(normals: Sequence[Mode], positions: np.ndarray) -> np.ndarray:
    return np.argmax([_log_normal(normal, positions) for normal in normals], axis=0)


def bridge(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float]:
    """Estimates log ∫p and its variance by bridge sampling (Meng and Wong, 1996).

    The arguments are log(p / q), for a normalised q, at draws from p and at proposals from q. With
    s the logistic function and c = log(draws / proposals), the estimate x solves

        sum over proposals of s(log(p / q) + c - x) = sum over draws of s(x - c - log(p / q))

    The draws' part of the variance comes from batch means, since they are autocorrelated.
    """
    offset = np.log(len(at_draws) / len(at_proposals))

    def terms(x: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(at_proposals + offset - x), expit(x - offset - at_draws)

    def imbalance(x: float) -> float:
        proposed, drawn = terms(x)
        return proposed.sum() - drawn.sum()

    low, high = at_draws.min() - 50, max(at_draws.max(), at_proposals.max()) + 50
    if imbalance(low) <= 0:  # No proposal came near the draws.
        return float(np.median(at_draws)), np.inf
    estimate = brentq(imbalance, low, high)
    proposed, drawn = terms(estimate)
    batches = np.array([x.mean() for x in np.array_split(drawn, min(_BATCHES, len(drawn)))])
    return estimate, sum(x.var() / x.mean() ** 2 / len(x) for x in (proposed, batches))


def _log_mass(
    density: Density,
    mode: Mode,
    own: Chains,
    is_inside: Callable[[np.ndarray], np.ndarray],
    random: np.random.Generator,
) -> tuple[float, float]:
    """Bridges to a normal that is fitted to every other stretch of the draws, from the rest."""
    draws, densities = own.positions[0], own.stats["lp"][0]
    fitting = evenly(_BATCHES, len(draws)) % 2 == 0
    normal = _fitted_normal(mode, draws[fitting])
    normals = random.standard_normal((max(_MIN_PROPOSALS, len(draws)), len(mode.position)))
    proposals = normal.position + normals @ normal.sqrt_covariance.T
    proposed = np.where(is_inside(proposals), density.log_densities(proposals), -np.inf)
    return bridge(
        densities[~fitting] - _log_normal(normal, draws[~fitting]),
        proposed - _log_normal(normal, proposals),
    )


def _taken(chains: Chains, which: np.ndarray) -> Chains:
    """Takes draws by their places in all chains laid end to end, as one chain."""
    flat = chains.positions.reshape(-1, chains.positions.shape[-1])
    return Chains(flat[which][None], {k: v.ravel()[which][None] for k, v in chains.stats.items()})


def _convergence_within(own: Chains, chains: int) -> tuple[float, float]:
    """Gives R-hat and the ESS of a cell's draws, cut back into so many chains of equal length."""
    draws, length = own.positions[0], own.positions.shape[1] // chains
    return convergence(draws[: length * chains].reshape(chains, length, draws.shape[1]))


def _separate(runs: list[tuple[Mode, Chains]]) -> tuple[list[tuple[Mode, Chains]], list[Mode]]:
    """Drops the modes whose chains left them. Gives the rest, and the normals that make cells."""
    while len(runs) > 1:
        normals = []
        for mode, chains in runs:
            away = [_is_at(other, mode, chains.positions) for other, _ in runs if other is not mode]
            home = chains.positions[~np.any(away, axis=0)]
            normals.append(_fitted_normal(mode, home if len(home) else mode.position[None]))
        shares = [(_cells(normals, c.positions) == k).mean() for k, (_, c) in enumerate(runs)]
        if min(shares) >= _MIN_TIME_AT_HOME:
            return runs, normals
        runs = [run for k, run in enumerate(runs) if k != np.argmin(shares)]
    return runs, []


def draws_of_modes(
    density: Density,
    modes: Sequence[Mode],
    sample: Callable[[Mode], Chains],
    shape: tuple[int, int],
    random: np.random.Generator,
) -> tuple[np.ndarray, ByName]:
    """Returns positions as (chain, draw, dimension), and their statistics.

    Mixed draws can hide chains that disagree within a mode. So beside each draw's "mode", numbered
    from the most massive, the statistics have the standard error of that mode's weight,
    "mode_weight_se". Several chains also get "mode_r_hat" and "mode_ess", which are NaN for a lone
    mode.

    Args:
        sample: Runs chains from one mode.
        shape: How many chains, and draws in each, are returned.
    """
    runs: list[tuple[Mode, Chains]] = []
    for mode in modes:
        if not any(_crosses(chains, home, mode) for home, chains in runs):
            runs.append((mode, sample(mode)))
    runs, normals = _separate(runs)
    parts, count = [chains for _, chains in runs], shape[0] * shape[1]
    weights, errors, checks = np.ones(1), np.zeros(1), np.full((len(runs), 2), np.nan)
    if normals:
        found = []
        for k, (mode, chains) in enumerate(runs):

            def is_inside(positions: np.ndarray, k: int = k) -> np.ndarray:
                return _cells(normals, positions) == k

            parts[k] = own = _taken(chains, is_inside(chains.positions).ravel())
            found.append(_log_mass(density, mode, own, is_inside, random))
            if len(chains.positions) > 1:
                checks[k] = _convergence_within(own, len(chains.positions))
                # Rare passages to another mode do not count against the chains.
                if "ess" in own.stats:
                    own.stats["ess"][:] = checks[k, 1]
        log_masses, variances = np.transpose(found)
        weights = softmax(log_masses)
        slopes = np.diag(weights) - np.outer(weights, weights)
        errors = np.sqrt(slopes**2 @ np.minimum(variances, 1e6))

    order = np.argsort(-weights, kind="stable")
    labels = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + 0.5) / count)
    labels = random.permutation(labels) if normals else labels
    positions = np.empty((count, len(modes[0].position)))
    stats = {name: np.empty(count, values.dtype) for name, values in parts[0].stats.items()}
    for rank, k in enumerate(order):
        slots = np.flatnonzero(labels == rank)
        which = evenly(parts[k].stats["lp"].size, len(slots))
        # One chain stands for independent draws, of which any part is a fair sample.
        taken = _taken(parts[k], random.permutation(which) if shape[0] == 1 else which)
        positions[slots] = taken.positions[0]
        for name, values in taken.stats.items():
            stats[name][slots] = values[0]
    stats |= {"mode": labels, "mode_weight_se": errors[order][labels]}
    if shape[0] > 1:
        stats["mode_r_hat"], stats["mode_ess"] = checks[order][labels].T
    return positions.reshape(*shape, -1), {k: v.reshape(shape) for k, v in stats.items()}
