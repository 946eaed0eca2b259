"""How reports scatter around the model: the likelihood in JAX, and draws from it in NumPy.

`noise` holds for a report of the usual length. `spans` is a report's length in those, and
scales the noise as a sum of so many independent reports would.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln, xlogy

# Keeps the likelihood finite where the model expects nothing and something was seen.
_LEAST_MEAN = 1e-8


def log_likelihood(errors: str, value: Any, mean: Any, noise: Any, spans: Any) -> Any:
    if errors == "normal":
        return stats.norm.logpdf(value, mean, noise * jnp.sqrt(spans))
    mean = jnp.maximum(mean, 0) + _LEAST_MEAN
    if errors == "lognormal":
        logged = jnp.log(value)
        return stats.norm.logpdf(logged, jnp.log(mean), noise / jnp.sqrt(spans)) - logged
    if errors == "poisson":
        return xlogy(value, mean) - mean - gammaln(value + 1)
    # Past this size it is Poisson to nine digits, and the gamma functions would lose more.
    size = spans / (noise + 1e-9)
    ways = gammaln(value + size) - gammaln(size) - gammaln(value + 1)
    return ways - size * jnp.log1p(mean / size) + xlogy(value, mean / (mean + size))


def with_late_variance(errors: str, noise: Any, late: Any, value: Any, spans: Any) -> Any:
    """The noise of reports that may yet be revised, by a variance of `late` times value²."""
    if errors == "poisson":
        return noise
    if errors == "negative_binomial":
        return noise + late * spans
    return (noise**2 + late * (spans if errors == "lognormal" else value**2 / spans)) ** 0.5


def late_weight(errors: str, late: Any, value: Any) -> Any:
    """Poisson errors have no noise to widen, so a report that may be revised counts for less."""
    return 1 / (1 + late * value) if errors == "poisson" else 1.0


def draw_reports(
    errors: str, random: np.random.Generator, mean: np.ndarray, noise: Any, spans: np.ndarray
) -> np.ndarray:
    if errors == "normal":
        return random.normal(mean, noise * np.sqrt(spans))
    mean = np.maximum(mean, 0) + _LEAST_MEAN
    if errors == "lognormal":
        return random.lognormal(np.log(mean), noise / np.sqrt(spans))
    if errors == "negative_binomial":
        size = spans / (noise + 1e-9)
        mean = random.gamma(size, mean / size)
    return random.poisson(np.minimum(mean, 1e15)).astype(float)
