"""The observation model: its log likelihood, and draws from it.

A report that is n `periods` long has this distribution around the model's mean m:

    poisson            variance m
    negative_binomial  variance m + noise m² / n
    normal             variance noise² n
    lognormal          median m, and a logarithm with variance noise² / n

So `noise` is stated for a report of the usual length, and a longer one scatters like a sum of n
independent reports.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from ensemble.inference.density.arrays import Array, SameArray
from ensemble.inference.schema import ErrorFamily

# Keeps the likelihood finite where the model expects nothing and something was seen.
_MIN_MEAN = 1e-8


def log_likelihood(
    errors: ErrorFamily, value: Array, mean: Array, noise: Array, periods: Array
) -> Array:
    """Gives the log likelihood of each report, in JAX if the mean is JAX's and else in NumPy."""
    traced = isinstance(mean, jax.Array)
    xp: Any = jnp if traced else np
    gammaln = jax.scipy.special.gammaln if traced else scipy.special.gammaln

    def normal(residual: Array, sd: Array) -> Array:
        return -((residual / sd) ** 2) / 2 - xp.log(sd) - math.log(2 * math.pi) / 2

    if errors == "normal":
        return normal(value - mean, noise * xp.sqrt(periods))
    mean = xp.maximum(mean, 0) + _MIN_MEAN
    if errors == "lognormal":
        logged = xp.log(value)
        return normal(logged - xp.log(mean), noise / xp.sqrt(periods)) - logged
    if errors == "poisson":
        return value * xp.log(mean) - mean - gammaln(value + 1)
    # Past this size it is Poisson to nine digits, and the gamma functions would lose more.
    size = periods / (noise + 1e-9)
    log_binomial = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
    return log_binomial - size * xp.log1p(mean / size) + value * xp.log(mean / (mean + size))


def with_revision_variance(
    errors: ErrorFamily, noise: SameArray, revision_variance: Array, value: Array, periods: Array
) -> SameArray:
    """Widens the noise by the nowcast's variance, which is `revision_variance` times value²."""
    if errors == "poisson":
        return noise
    if errors == "negative_binomial":
        return noise + revision_variance * periods
    return (
        noise**2 + revision_variance * (periods if errors == "lognormal" else value**2 / periods)
    ) ** 0.5


def revision_weight(errors: ErrorFamily, revision_variance: Array, value: Array) -> Array | float:
    """The weight 1 / (1 + revision_variance * value) of a Poisson report that may be revised.

    Poisson errors have no noise to widen, so their log likelihood is tempered instead.
    """
    return 1 / (1 + revision_variance * value) if errors == "poisson" else 1.0


def draw_reports(
    errors: ErrorFamily,
    random: np.random.Generator,
    mean: np.ndarray,
    noise: np.ndarray,
    periods: np.ndarray,
) -> np.ndarray:
    if errors == "normal":
        return random.normal(mean, noise * np.sqrt(periods))
    mean = np.maximum(mean, 0) + _MIN_MEAN
    if errors == "lognormal":
        return random.lognormal(np.log(mean), noise / np.sqrt(periods))
    if errors == "negative_binomial":
        size = periods / (noise + 1e-9)
        mean = random.gamma(size, mean / size)
    return random.poisson(np.minimum(mean, 1e15)).astype(float)
