"""The observation model: its log likelihood, and draws from it.

A report that is n `periods` long has this distribution around the model's mean m:

    poisson            variance m
    negative_binomial  variance m + noise m² / n
    binomial           variance m (1 - reporting), with m / reporting trials
    rounded_normal     variance m (1 - reporting + noise² m / n), rounded to a whole number from 0
    normal             variance noise² n
    lognormal          median m, and a logarithm with variance noise² / n

So `noise` is stated for a report of the usual length, and a longer one scatters like a sum of n
independent reports. A report of which only a share p has arrived has the mean p m, and
`late_errors` gives its family and noise.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from ensemble.dynamics.arithmetic import Value, library
from ensemble.inference.density.arrays import Array
from ensemble.inference.density.region_data import PaddedObservations
from ensemble.inference.density.special import half_deviance, log_factorial_rest, log_normal_mass
from ensemble.inference.schema import ErrorFamily, ObserveEntry

# Keeps the likelihood finite where the model expects nothing and something was seen.
_MIN_MEAN = 1e-8
# The log likelihood lost for each person by which a binomial report passes a deterministic output.
_WALL = 100.0


def binomial(value: Value, output: Value, reporting: Value) -> Value:
    """Gives the log probability that `value` of `output` people are reported, or -inf.

    This is the saddle-point form of Loader (2000). Gamma functions extend it to any real output.
    """
    xp = library(value, output, reporting)
    trials = xp.where(output < value, value, output)
    missed = trials - value
    found = log_factorial_rest(trials) - log_factorial_rest(value) - log_factorial_rest(missed)
    found -= half_deviance(value, trials * reporting)
    found -= half_deviance(missed, trials * (1 - reporting))
    return xp.where(output < value, -math.inf, found)


def rounded_normal(
    value: Value, output: Value, reporting: Value, noise: Value, periods: Value = 1.0
) -> Value:
    """Gives the log probability of a report as in He, Ionides and King (2010), or -inf.

    It is the normal's mass within ½ of `value`, and for a report of 0 all its mass below ½.
    """
    xp, mean = library(value, output, reporting, noise, periods), reporting * output
    variance = _rounded_normal_variance(mean, reporting, noise, periods)
    distance, certain = xp.abs(value - mean), variance <= 0
    scale = 1 / xp.sqrt(xp.where(certain, 1.0, variance))
    found = log_normal_mass(distance * scale, scale / 2, value < 0.5)
    return xp.where(certain, xp.where(distance <= 0.5, 0.0, -math.inf), found)


def _rounded_normal_variance(mean: Value, reporting: Value, noise: Value, periods: Value) -> Value:
    return mean * (1 - reporting + noise * noise * mean / periods)


def log_likelihood(
    errors: ErrorFamily,
    value: Array,
    mean: Array,
    noise: Array,
    periods: Array,
    reporting: Value = 1.0,
) -> Array:
    """Gives the log likelihood of each report, in JAX if the mean is JAX's and else in NumPy.

    It is finite even where a report is impossible, so that its gradient leads a search away.
    """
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
    if errors == "rounded_normal":
        return rounded_normal(value, mean / reporting, reporting, noise, periods)
    if errors == "binomial":
        output = mean / reporting
        trials = xp.where(output < value, value, output)
        return binomial(value, trials, reporting) - _WALL * value * xp.log(trials / output)
    if errors == "poisson":
        return value * xp.log(mean) - mean - gammaln(value + 1)
    # Past this size it is Poisson to nine digits, and the gamma functions would lose more.
    size = periods / (noise + 1e-9)
    log_binomial = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
    return log_binomial - size * xp.log1p(mean / size) + value * xp.log(mean / (mean + size))


def exact_log_likelihood(
    errors: ErrorFamily, value: Value, output: Value, noise: Value, periods: Value, reporting: Value
) -> Value:
    """Gives the log likelihood of reports of `output`, with -inf where they are impossible."""
    if errors == "binomial":
        return binomial(value, output, reporting)
    if errors == "rounded_normal":
        return rounded_normal(value, output, reporting, noise, periods)
    found = log_likelihood(errors, value, output * reporting, noise, periods)
    is_impossible = (output <= 0) & (value > 0) & (errors != "normal")
    return library(found).where(is_impossible, -math.inf, found)


def late_errors(
    entry: ObserveEntry, noise: Array, seen: PaddedObservations
) -> tuple[ErrorFamily, Array]:
    """Gives the family and noise of reports as published, given the noise of complete ones.

    Thinning leaves a Poisson count Poisson, and a negative binomial one with its noise. An unsure
    share adds its squared coefficient of variation, which makes a Poisson count negative binomial.
    """
    if not entry.late_reports:
        return entry.errors, noise
    added = seen.share_variance * seen.periods
    if entry.errors == "poisson":
        return "negative_binomial", added
    if entry.errors == "negative_binomial":
        return entry.errors, noise + added
    if entry.errors == "lognormal":
        return entry.errors, (noise**2 + added) ** 0.5
    variance = noise**2 * seen.share + seen.share_variance * seen.value**2 / seen.periods
    return entry.errors, variance**0.5


def moments(
    errors: ErrorFamily, mean: np.ndarray, noise: np.ndarray, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the mean and variance of a complete report, in a family that can be reported late."""
    if errors == "normal":
        return mean, noise**2 * periods + 0 * mean
    mean = np.maximum(mean, 0) + _MIN_MEAN
    if errors == "lognormal":
        mean = mean * np.exp(noise**2 / periods / 2)
        return mean, mean**2 * np.expm1(noise**2 / periods)
    return mean, mean if errors == "poisson" else mean + noise * mean**2 / periods


def draw_reports(
    errors: ErrorFamily,
    random: np.random.Generator,
    mean: np.ndarray,
    noise: np.ndarray,
    periods: np.ndarray,
    reporting: np.ndarray | float = 1.0,
) -> np.ndarray:
    if errors == "normal":
        return random.normal(mean, noise * np.sqrt(periods))
    mean = np.maximum(mean, 0) + _MIN_MEAN
    if errors == "lognormal":
        return random.lognormal(np.log(mean), noise / np.sqrt(periods))
    if errors == "rounded_normal":
        sd = np.sqrt(_rounded_normal_variance(mean, reporting, noise, periods))
        return np.maximum(np.floor(random.normal(mean, sd) + 0.5), 0)
    if errors == "binomial":
        # Rounded at random, which keeps the mean.
        trials = np.minimum(mean / reporting, 1e15) + random.random(mean.shape)
        return random.binomial(trials.astype(np.int64), reporting).astype(float)
    if errors == "negative_binomial":
        size = periods / (noise + 1e-9)
        mean = random.gamma(size, mean / size)
    return random.poisson(np.minimum(mean, 1e15)).astype(float)
