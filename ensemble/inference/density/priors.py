"""A study's distributions as densities on the whole real line, where samplers work."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from scipy.special import ndtr

from ensemble.inference.density.arrays import Array
from ensemble.study.distributions.distribution import Distribution

_SCORES = np.linspace(-5, 5, 101)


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
    z = jnp.polyval(jnp.asarray(spline.c)[:, piece], inside - jnp.asarray(scores)[piece])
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
    first, last = prior.arguments[0], prior.arguments[-1]
    match prior.kind:
        case "normal":
            return stats.norm.logpdf(x, first, last)
        case "lognormal":
            return stats.norm.logpdf(jnp.log(x), math.log(first), last) - jnp.log(x)
        case "gamma":
            return stats.gamma.logpdf(x, first, scale=last)
        case "beta":
            return stats.beta.logpdf(x, first, last)
        case "exponential":
            return -x / first
    return jnp.log(jnp.interp(x, np.array(prior.arguments), np.array([0.0, 1.0, 0.0])))


def normal_score(prior: Distribution, x: Array) -> Array:
    """Gives Φ⁻¹(F(x)), the standard normal value at the same quantile, for a Gaussian copula."""
    with jax.ensure_compile_time_eval():
        low, high = (
            float(_untruncated_cdf(prior, np.float64(end))) for end in (prior.low, prior.high)
        )
    return special.ndtri(
        jnp.clip((_untruncated_cdf(prior, x) - low) / (high - low), 1e-15, 1 - 1e-15)
    )


def _untruncated_cdf(prior: Distribution, x: Array | float) -> Array | float:
    """The CDF without the prior's `min` and `max`, up to a scale and a shift."""
    first, last = prior.arguments[0], prior.arguments[-1]
    match prior.kind:
        case "uniform":
            return x
        case "loguniform":
            return jnp.log(x)
        case "normal":
            return stats.norm.cdf(x, first, last)
        case "lognormal":
            return stats.norm.cdf(jnp.log(x), math.log(first), last)
        case "gamma":
            return special.gammainc(first, x / last)
        case "beta":
            return special.betainc(first, last, x)
        case "exponential":
            return -jnp.exp(-x / first)
    mode = prior.arguments[1]
    rising = (jnp.minimum(x, mode) - first) ** 2 / (mode - first or 1)
    return rising - (last - jnp.maximum(x, mode)) ** 2 / (last - mode or 1)
