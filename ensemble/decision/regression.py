"""Conditional means and probabilities given one unknown, by regression on linear splines.

BIC (Schwarz 1978) chooses each row's spline, or a constant. So an unknown without an effect changes
no estimate, where a fitted curve would follow the noise.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit

_KNOTS, _DRAWS_PER_KNOT = (2, 3, 5, 9, 17, 33), 10
_NEWTON_STEPS, _RIDGE, _SETTLED = 25, 1e-9, 0.02


def _bases(x: np.ndarray, sizes: Sequence[int]) -> Iterator[Any]:
    """Yield a sparse (draw, knot) design matrix for each size, with knots at quantiles of x."""
    if not np.isfinite(x).all():  # A choice may be "unlimited".
        x = np.unique(x, return_inverse=True)[1].astype(float)
    distinct = np.unique(x)
    for size in sizes:
        knots = distinct
        if len(distinct) > size:
            knots = np.unique(np.quantile(x, np.linspace(0, 1, size), method="nearest"))
        if 2 <= len(knots) <= len(x) / _DRAWS_PER_KNOT:
            yield BSpline.design_matrix(x, np.pad(knots, 1, "edge"), 1)


def conditional_mean(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Estimate E[values | x] in each draw by least squares, for each row of `values`."""
    count, mean = len(x), values.mean(1, keepdims=True)
    centred, best = np.ascontiguousarray((values - mean).T), np.zeros(values.shape)
    total = (centred**2).sum(0)

    def bic(unexplained: np.ndarray, size: int) -> np.ndarray:
        # What is left below this share of the total is rounding.
        floor = 1e-12 * total + np.finfo(float).tiny
        return np.asarray(count * np.log(np.maximum(unexplained, floor)) + size * np.log(count))

    least = bic(total, 1)
    for basis in _bases(x, _KNOTS):
        moments = basis.T @ centred
        weights = np.linalg.solve((basis.T @ basis).toarray(), moments)
        better = (score := bic(total - (weights * moments).sum(0), basis.shape[1])) < least
        best[better], least[better] = (basis @ weights[:, better]).T, score[better]
    return np.asarray(best + mean)


def conditional_probability(events: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Estimate P(event | x) in each draw by logistic regression, for each row of `events`.

    Least squares would blur a probability that jumps, and miss the small ones that limits name.
    """
    count, best = len(x), conditional_mean(events.astype(float), x)
    varying = np.flatnonzero(np.ptp(best, axis=1) > 0)
    seen, repeats = np.unique(np.packbits(events[varying], axis=1), axis=0, return_inverse=True)
    seen = np.unpackbits(seen, axis=1, count=count).astype(float)
    share = seen.mean(1, keepdims=True)
    logits = np.repeat(np.log(share / (1 - share)), count, axis=1)
    least = _deviance(seen, logits) + np.log(count)
    for basis in _bases(x, _KNOTS[:4]):
        penalty = basis.shape[1] * np.log(count)
        if len(rows := np.flatnonzero(least > penalty)):
            fitted, deviance = _logistic_fit(seen[rows], basis.toarray(), logits[rows])
            better = deviance + penalty < least[rows]
            logits[rows[better]], least[rows[better]] = fitted[better], deviance[better] + penalty
    best[varying] = expit(logits)[repeats.ravel()]
    return best


def _deviance(events: np.ndarray, logits: np.ndarray) -> np.ndarray:
    softplus = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))
    return np.asarray(2 * (softplus - events * logits).sum(1))


def _logistic_fit(
    events: np.ndarray, basis: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's logits and deviance, by Newton's method with halved steps if they fail."""
    size = basis.shape[1]
    products = (basis[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
    logits = np.linalg.solve(basis.T @ basis, basis.T @ start.T).T @ basis.T
    deviance, pace = _deviance(events, logits), np.ones(len(events))
    rows = np.arange(len(events))
    for _ in range(_NEWTON_STEPS):
        chance = expit(logits[rows])
        hessian = ((chance * (1 - chance)) @ products).reshape(-1, size, size)
        gradient = (events[rows] - chance) @ basis
        step = np.linalg.solve(hessian + _RIDGE * np.eye(size), gradient[..., None])[..., 0]
        trial = logits[rows] + (pace[rows, None] * step) @ basis.T
        gain = deviance[rows] - _deviance(events[rows], trial)
        taken = rows[gain > 0]
        logits[taken], deviance[taken] = trial[gain > 0], deviance[taken] - gain[gain > 0]
        pace[rows] = np.where(gain > 0, np.minimum(2 * pace[rows], 1), pace[rows] / 4)
        if not len(rows := rows[np.abs(gain) > _SETTLED]):
            break
    return logits, deviance
