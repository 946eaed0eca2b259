"""Regret and the value of information, from each option's loss in each draw.

With L_s the loss of option s, the expected value of perfect information, and that of partial
perfect information about one unknown x, are

    EVPI     = min_s E[L_s] - E[min_s L_s]
    EVPPI(x) = min_s E[L_s] - E[min_s E[L_s | x]]

The conditional mean is estimated by regression on x (Strong, Oakley and Brennan 2014).
"""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import BSpline

_KNOTS, _DRAWS_PER_KNOT = (2, 3, 5, 9, 17, 33), 10


def probabilities_of_being_best(losses: np.ndarray) -> np.ndarray:
    """Return the share of draws in which each option has the least loss. Ties are split evenly.

    Here and below, `losses` is (option, draw).
    """
    best = losses == losses.min(0)
    return np.asarray((best / best.sum(0)).mean(1))


def regrets(losses: np.ndarray) -> np.ndarray:
    """Return each option's loss minus the least loss in the same draw."""
    return np.asarray(losses - losses.min(0))


def evpi_and_evppi(
    losses: np.ndarray, unknowns: Mapping[str, np.ndarray]
) -> list[tuple[str, float]]:
    """Return the EVPI under the name "all", then each unknown's EVPPI from the largest down."""
    extra = losses - losses[losses.mean(1).argmin()]
    evpi = max(0.0, float(-extra.min(0).mean()))
    evppi = [
        (name, min(evpi, max(0.0, float(-_conditional_mean(extra, x).min(0).mean()))))
        for name, x in unknowns.items()
    ]
    return [("all", evpi), *sorted(evppi, key=lambda item: -item[1])]


def _conditional_mean(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Estimate E[values | x] in each draw, for each row of `values`.

    BIC (Schwarz 1978) chooses among linear splines and a constant. So an unknown without an effect
    gets an EVPPI of 0, and not the noise of a fitted curve.
    """
    count = len(x)
    if not np.isfinite(x).all():  # A choice may be "unlimited".
        x = np.unique(x, return_inverse=True)[1].astype(float)

    def bic(fitted: np.ndarray, size: int) -> np.ndarray:
        unexplained = ((values - fitted) ** 2).mean(1) + np.finfo(float).tiny
        return np.asarray(count * np.log(unexplained) + size * np.log(count))

    best = np.repeat(values.mean(1, keepdims=True), count, axis=1)
    least, distinct = bic(best, 1), np.unique(x)
    for size in _KNOTS:
        knots = distinct
        if len(distinct) > size:
            knots = np.unique(np.quantile(x, np.linspace(0, 1, size), method="nearest"))
        if not 2 <= len(knots) <= count / _DRAWS_PER_KNOT:
            continue
        basis = BSpline.design_matrix(x, np.pad(knots, 1, "edge"), 1)
        fitted = (basis @ np.linalg.solve((basis.T @ basis).toarray(), basis.T @ values.T)).T
        better = (score := bic(fitted, len(knots))) < least
        best[better], least[better] = fitted[better], score[better]
    return best
