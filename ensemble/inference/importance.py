"""Measures how well draws from a normal approximation stand for the true posterior.

Both measures come from the ratios of the true density to the normal's. Pareto k is the shape of
their upper tail (Vehtari et al., "Pareto smoothed importance sampling"). Efficiency is
mean(ratio)² / mean(ratio²): the share of the draws that would count if they were weighted.
"""

from contextlib import suppress

import numpy as np

MOST_PARETO_K = 0.7
_LEAST_RATIOS = 50
# Ratios that are nearly all alike do no harm, whatever the shape of their tail.
_AMPLE_EFFICIENCY, _LEAST_EFFICIENCY = 0.8, 0.1


def importance_check(log_ratios: np.ndarray, draws: int) -> dict[str, np.ndarray]:
    """As statistics of one chain of so many draws. Too few ratios give no k."""
    from arviz_stats.base import array_stats

    finite, ratios = np.isfinite(log_ratios), np.zeros(len(log_ratios))
    ratios[finite] = np.exp(log_ratios[finite] - log_ratios[finite].max(initial=-np.inf))
    k = np.nan
    if len(np.unique(ratios)) >= _LEAST_RATIOS and np.ptp(ratios) > 1e-6:
        with np.errstate(all="ignore"), suppress(ValueError):  # The tail is flat.
            k = float(array_stats.pareto_khat(ratios[None], r_eff=1, tail="right"))
    efficiency = ratios.mean() ** 2 / (ratios**2).mean() if finite.any() else 0.0
    found = {"pareto_k": k, "importance_efficiency": efficiency}
    return {name: np.full((1, draws), value) for name, value in found.items()}


def is_poor(pareto_k: np.ndarray, efficiency: np.ndarray) -> np.ndarray:
    heavy = ~(pareto_k <= MOST_PARETO_K) & (efficiency < _AMPLE_EFFICIENCY)
    return heavy | (efficiency < _LEAST_EFFICIENCY)
