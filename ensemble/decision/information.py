"""Ranks options draw by draw, and values knowing an unknown before choosing.

The value of knowing x is min_s E[loss_s] - E[min_s E[loss_s | x]]. The inner mean is a regression
on x (Strong, Oakley and Brennan 2014). Its size is chosen by BIC among splines that include a
constant, so that an unknown without an effect is worth 0, and not the noise of a fitted curve.
"""

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import BSpline

_KNOTS, _DRAWS_A_KNOT = (2, 3, 5, 9, 17, 33), 10


def chances_of_being_best(losses: np.ndarray) -> np.ndarray:
    """`losses` is (option, draw). A tie is shared."""
    best = losses == losses.min(0)
    return np.asarray((best / best.sum(0)).mean(1))


def regrets(losses: np.ndarray) -> np.ndarray:
    return np.asarray(losses - losses.min(0))


def values_of_information(
    losses: np.ndarray, unknowns: Mapping[str, np.ndarray]
) -> list[tuple[str, float]]:
    """For all together, then for each unknown from the most valuable."""
    extra = losses - losses[losses.mean(1).argmin()]
    whole = max(0.0, float(-extra.min(0).mean()))
    each = [
        (name, min(whole, max(0.0, float(-_expected(extra, x).min(0).mean()))))
        for name, x in unknowns.items()
    ]
    return [("all", whole), *sorted(each, key=lambda item: -item[1])]


def _expected(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """E[values | x] in each draw, for each row of values."""
    count = len(x)
    if not np.isfinite(x).all():  # A choice may be "unlimited".
        x = np.unique(x, return_inverse=True)[1].astype(float)

    def criterion(fitted: np.ndarray, size: int) -> np.ndarray:
        unexplained = ((values - fitted) ** 2).mean(1) + np.finfo(float).tiny
        return np.asarray(count * np.log(unexplained) + size * np.log(count))

    best = np.repeat(values.mean(1, keepdims=True), count, axis=1)
    least, distinct = criterion(best, 1), np.unique(x)
    for size in _KNOTS:
        knots = distinct
        if len(distinct) > size:
            knots = np.unique(np.quantile(x, np.linspace(0, 1, size), method="nearest"))
        if not 2 <= len(knots) <= count / _DRAWS_A_KNOT:
            continue
        basis = BSpline.design_matrix(x, np.pad(knots, 1, "edge"), 1)
        fitted = (basis @ np.linalg.solve((basis.T @ basis).toarray(), basis.T @ values.T)).T
        better = (score := criterion(fitted, len(knots))) < least
        best[better], least[better] = fitted[better], score[better]
    return best
