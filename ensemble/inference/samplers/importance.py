"""Measures how well draws from a normal approximation stand for the true posterior.

Both measures come from the ratios of the true density to the normal's. Pareto k is the shape of
their upper tail (Vehtari et al., "Pareto smoothed importance sampling"). Efficiency is
mean(ratio)² / mean(ratio²): the share of the draws that would count if they were weighted.
"""

import numpy as np

MOST_PARETO_K = 0.7
_LEAST_TAIL = 10
# Ratios that are nearly all alike do no harm, whatever the shape of their tail.
_AMPLE_EFFICIENCY, _LEAST_EFFICIENCY = 0.8, 0.1


def importance_check(log_ratios: np.ndarray, draws: int) -> dict[str, np.ndarray]:
    """As statistics of one chain of so many draws. Too few ratios give no k."""
    finite, ratios = np.isfinite(log_ratios), np.zeros(len(log_ratios))
    ratios[finite] = np.exp(log_ratios[finite] - log_ratios[finite].max(initial=-np.inf))
    efficiency = ratios.mean() ** 2 / (ratios**2).mean() if finite.any() else 0.0
    found = {"pareto_k": _tail_shape(ratios), "importance_efficiency": efficiency}
    return {name: np.full((1, draws), value) for name, value in found.items()}


def _tail_shape(ratios: np.ndarray) -> float:
    """Zhang and Stephens's estimate, drawn a little towards 0.5, as in ArviZ.

    ArviZ's own warns and raises on flat tails, which worker threads cannot safely silence.
    """
    count = int(min(len(ratios) / 5, 3 * np.sqrt(len(ratios))))
    largest = np.sort(ratios)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < _LEAST_TAIL or not (quartile := excess[int(count / 4 + 0.5) - 1]) > 1e-200:
        return np.nan
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    with np.errstate(all="ignore"):
        shapes = np.log1p(-np.outer(rates, excess)).mean(1)
        profile = count * (np.log(-rates / shapes) - shapes - 1)
        rate = np.average(rates, weights=np.exp(profile - profile.max()))
        return float((np.log1p(-rate * excess).sum() + 10 * 0.5) / (count + 10))


def is_poor(pareto_k: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
    heavy = ~(pareto_k <= MOST_PARETO_K) & (efficiency < _AMPLE_EFFICIENCY)
    return heavy | (efficiency < _LEAST_EFFICIENCY)
