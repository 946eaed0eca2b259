"""Compares the posterior of one unknown with its prior.

Draws are mapped to their quantiles u in the prior, and to normal scores Φ⁻¹(u). If the truth comes
from the prior and the model is right, a posterior draw's score is a standard normal over repeated
data. So a posterior whose scores have the variance v has a mean with the variance 1 - v. A mean far
beyond that is a prior-data conflict (Evans and Moshonov, 2006).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ensemble.study.distributions.distribution import Distribution

TESTS = ("lower_bound", "upper_bound", "lower_tail", "upper_tail")
# A posterior that is nearly the prior has a mean that is mostly error of sampling.
_LEAST_VARIANCE = 0.25
# A prior still gives a fair chance to normal scores up to this.
_TAIL = 2.0
# An end of the prior is an edge, not a tail, if it has this share of the median's density.
_EDGE = 0.25
# If a normal likelihood peaks 0, 1 or 1.5 of its sds beyond a bound, the draws' distances from the
# bound have the last three of these ratios of sd to mean. A truth within the prior gives such a
# peak with a chance of so many times their mean. Below the first ratio, draws keep off the bound.
_VARIATIONS, _CHANCES = (0.55, 0.755, 0.85, 0.88), (4.0, 1.0, 0.32, 0.13)


class PriorCheck(NamedTuple):
    """The mean and sd of the posterior's normal scores, and a p-value for each of `TESTS`.

    A posterior that merely repeats the prior has a `shift` of 0 and a `width` of 1.
    """

    shift: float
    width: float
    p_value: np.ndarray


@np.errstate(all="ignore")
def check_prior(
    prior: Distribution,
    draws: np.ndarray,
    limits: tuple[float, float],
    spread: np.ndarray | float = 0.0,
) -> PriorCheck:
    """Tests whether the draws press against a bound of the prior, or lie far in a tail.

    Args:
        limits: The unknown's own range. A bound that is one of these cannot be the prior's fault.
        spread: For a pooled unknown, the sd of its random effects in each draw, in normal scores.
    """
    scores = ndtri(np.clip(prior.cdf(draws), 1e-15, 1 - 1e-15)) / np.hypot(1, spread)
    shift, variance = scores.mean(), scores.var()
    sd = np.sqrt(max(1 - variance, _LEAST_VARIANCE) + variance / len(scores))
    typical = prior.pdf(prior.quantile(0.5))
    bounds, tails = [], []
    for side, end, limit in zip((-1, 1), (prior.low, prior.high), limits, strict=True):
        density = prior.pdf(end) if np.isfinite(end) else 0.0
        distances = ndtr(-side * scores)
        variation = distances.std() / distances.mean()
        # A draw that rounds to the bound is as near as any can be.
        presses = density > 0 and end != limit and (variation > _VARIATIONS[0] or end in draws)
        chance = distances.mean() * np.interp(variation, _VARIATIONS, _CHANCES)
        bounds.append(chance if presses else 1.0)
        # A vague prior, such as a uniform up to a million, does not resist a value near its edge.
        is_edge = prior.kind == "loguniform" or density >= _EDGE * typical
        tails.append(1.0 if is_edge or side * shift < _TAIL else 2 * ndtr(-side * shift / sd))
    return PriorCheck(shift, np.sqrt(variance), np.fmin([*bounds, *tails], 1.0))
