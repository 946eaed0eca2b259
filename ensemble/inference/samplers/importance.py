"""Measures how well a normal approximation q stands for the true posterior p.

Both measures come from the importance ratios r = p / q at draws from q. Pareto k is the shape of
their upper tail (Vehtari et al., 2024, "Pareto smoothed importance sampling"). Efficiency is
mean(r)² / mean(r²): the effective sample size as a share of the draws.
"""

import numpy as np

from ensemble.inference.density.arrays import ByName

PARETO_K_THRESHOLD = 0.7
_MIN_TAIL = 10
# Ratios that are nearly all alike do no harm, whatever the shape of their tail. The least
# efficiency is high because a normal that cuts across a curved ridge has no large ratios: it only
# has small ones, where it leaves the ridge.
_AMPLE_EFFICIENCY, _MIN_EFFICIENCY = 0.85, 0.75


def importance_check(log_ratios: np.ndarray, draws: int) -> ByName:
    """Gives both measures, each repeated to the shape (1, draws). With too few ratios k is NaN."""
    finite, ratios = np.isfinite(log_ratios), np.zeros(len(log_ratios))
    ratios[finite] = np.exp(log_ratios[finite] - log_ratios[finite].max(initial=-np.inf))
    efficiency = ratios.mean() ** 2 / (ratios**2).mean() if finite.any() else 0.0
    found = {"pareto_k": _pareto_k(ratios), "importance_efficiency": efficiency}
    return {name: np.full((1, draws), value) for name, value in found.items()}


def _pareto_k(ratios: np.ndarray) -> float:
    """Fits a generalised Pareto tail (Zhang and Stephens, 2009), and shrinks its shape to 0.5.

    ArviZ does the same, but warns and raises on flat tails, which worker threads cannot safely
    silence.
    """
    count = int(min(len(ratios) / 5, 3 * np.sqrt(len(ratios))))
    largest = np.sort(ratios)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < _MIN_TAIL or not (quartile := excess[int(count / 4 + 0.5) - 1]) > 1e-200:
        return np.nan
    points = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    with np.errstate(all="ignore"):
        shapes = np.log1p(-np.outer(rates, excess)).mean(1)
        profile = count * (np.log(-rates / shapes) - shapes - 1)
        rate = np.average(rates, weights=np.exp(profile - profile.max()))
        return float((np.log1p(-rate * excess).sum() + 10 * 0.5) / (count + 10))


def is_poor(pareto_k: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
    heavy = ~(pareto_k <= PARETO_K_THRESHOLD) & (efficiency < _AMPLE_EFFICIENCY)
    return heavy | (efficiency < _MIN_EFFICIENCY)
