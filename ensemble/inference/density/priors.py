"""A study's distributions as densities on the whole real line, where samplers work."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.scipy import special
from scipy.special import betaln, ndtr

from ensemble.inference.density.arrays import Array
from ensemble.study.distributions.distribution import Distribution

_SCORES = np.linspace(-5, 5, 101)
_SQRT_2PI = math.sqrt(2 * math.pi)
_NEWTON_STEPS = 4


def constrain(prior: Distribution, z: Array) -> tuple[Array, Array | float]:
    """Maps an unbounded z to x in the prior's support, and gives log p(x) + log |dx/dz|.

    The map is logistic between two bounds, exponential from one, and affine with none. The log
    density is up to a constant.
    """
    low, high = prior.low, prior.high
    x: Array
    log_jacobian: Array | float
    if prior.kind == "loguniform":
        low, high = math.log(low), math.log(high)
    if math.isfinite(high - low):
        x = low + (high - low) * jax.nn.sigmoid(z)
        log_jacobian = jax.nn.log_sigmoid(z) + jax.nn.log_sigmoid(-z)
    elif math.isinf(low) and math.isinf(high):
        x, log_jacobian = prior.arguments[0] + prior.arguments[1] * z, 0.0
    else:
        x, log_jacobian = low + jnp.exp(z) if math.isfinite(low) else high - jnp.exp(z), z
    if prior.kind in ("uniform", "loguniform"):
        return jnp.exp(x) if prior.kind == "loguniform" else x, log_jacobian
    return x, log_jacobian + _log_density(prior, x)


def at_normal_score(prior: Distribution, score: Array) -> Array:
    """Gives F⁻¹(Φ(score)), for the prior's CDF F and the standard normal's Φ, differentiably.

    It uses a spline of the unconstrained value. That is linear in the score for a normal or
    lognormal prior, and nearly so for the others.
    """
    from scipy.interpolate import CubicSpline

    with np.errstate(divide="ignore"):
        table = unconstrain(prior, prior.quantile(ndtr(_SCORES)))
    # A far quantile can round to the end of the range.
    scores, table = _SCORES[np.isfinite(table)], table[np.isfinite(table)]
    # A joint fit uses second derivatives, so the table must have no corners.
    spline = CubicSpline(scores, table, bc_type="natural")
    inside = jnp.clip(score, scores[0], scores[-1])
    piece = jnp.minimum((inside - scores[0]) // (scores[1] - scores[0]), len(scores) - 2).astype(
        int
    )
    offset, (z, *lower) = inside - jnp.asarray(scores)[piece], jnp.asarray(spline.c)[:, piece]
    for coefficient in lower:
        z = z * offset + coefficient
    slope = jnp.where(score < 0, spline(scores[0], 1), spline(scores[-1], 1))
    return constrain(prior, z + slope * (score - inside))[0]


def unconstrain(prior: Distribution, x: np.ndarray) -> np.ndarray:
    """The inverse of the map in `constrain`."""
    low, high = prior.low, prior.high
    if prior.kind == "loguniform":
        x, low, high = np.log(x), math.log(low), math.log(high)
    if math.isfinite(high - low):
        return np.log(x - low) - np.log(high - x)
    if math.isinf(low) and math.isinf(high):
        return (x - prior.arguments[0]) / prior.arguments[1]
    return np.log(x - low if math.isfinite(low) else high - x)


def _log_density(prior: Distribution, x: Array) -> Array:
    """Gives log p(x). JAX's own densities use bit tricks, which the fused compiler lacks."""
    first, last = prior.arguments[0], prior.arguments[-1]
    match prior.kind:
        case "normal":
            return -(((x - first) / last) ** 2) / 2 - math.log(last * _SQRT_2PI)
        case "lognormal":
            return -((jnp.log(x / first) / last) ** 2) / 2 - jnp.log(x * last * _SQRT_2PI)
        case "gamma":
            return _log_power(x / last, first - 1) - x / last - math.lgamma(first) - math.log(last)
        case "weibull":
            power = first * jnp.log(x / last)
            return power - jnp.exp(power) - jnp.log(x / first)
        case "beta":
            return _log_power(x, first - 1) + _log_power(1 - x, last - 1) - betaln(first, last)
        case "exponential":
            return -x / first
    mode = prior.arguments[1]
    rising, falling = (x - first) / (mode - first or 1), (last - x) / (last - mode or 1)
    return jnp.log(jnp.where((x < mode) | (mode == last), rising, falling))


def _log_power(x: Array, exponent: float) -> Array | float:
    return exponent * jnp.log(x) if exponent else 0.0


def normal_score(prior: Distribution, x: Array) -> Array:
    """Gives Φ⁻¹(F(x)), the standard normal value at the same quantile, for a Gaussian copula."""
    with np.errstate(divide="ignore"):
        low, high = (
            _untruncated_cdf(prior, np.asarray(end, float)) for end in (prior.low, prior.high)
        )
    level = (_untruncated_cdf(prior, jnp.asarray(x)) - low) / (high - low)
    return _normal_quantile(jnp.clip(level, 1e-15, 1 - 1e-15))


def _normal_quantile(level: jax.Array) -> jax.Array:
    """Gives Φ⁻¹(level), by Newton's method from the formula 26.2.22 of Abramowitz and Stegun.

    Only the last step is differentiated. At the root, that gives the derivative 1 / φ(z).
    """
    upper = level > 0.5
    tail = jnp.where(upper, 1 - level, level)
    t = jnp.sqrt(-2 * jnp.log(tail))
    z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(_NEWTON_STEPS):
        z = jax.lax.stop_gradient(z)
        z -= (special.erfc(-z / math.sqrt(2)) / 2 - tail) * jnp.exp(z**2 / 2) * _SQRT_2PI
    return jnp.where(upper, -z, z)


def _untruncated_cdf(prior: Distribution, x: Array) -> Array:
    """The CDF without the prior's `min` and `max`, up to a scale and a shift."""
    first, last = prior.arguments[0], prior.arguments[-1]
    xp: Any = jnp if isinstance(x, jax.Array) else np
    functions: Any = special if isinstance(x, jax.Array) else scipy.special
    match prior.kind:
        case "uniform":
            return x
        case "loguniform":
            return xp.log(x)
        case "normal":
            return functions.erfc((first - x) / (last * math.sqrt(2)))
        case "lognormal":
            return functions.erfc(-xp.log(x / first) / (last * math.sqrt(2)))
        case "gamma":
            return functions.gammainc(first, x / last)
        case "weibull":
            return -xp.exp(-xp.exp(first * xp.log(x / last)))
        case "beta":
            return functions.betainc(first, last, x)
        case "exponential":
            return -xp.exp(-x / first)
    mode = prior.arguments[1]
    rising = (xp.minimum(x, mode) - first) ** 2 / (mode - first or 1)
    return rising - (last - xp.maximum(x, mode)) ** 2 / (last - mode or 1)
