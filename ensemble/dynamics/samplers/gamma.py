"""Gamma variates, by the rejection method of Marsaglia and Tsang (2000).

For a shape a >= 1, with d = a - 1/3, x standard normal, v = (1 + x / √(9 d))³ and u uniform,

    d v   is kept if   ln u <= x² / 2 + d (1 - v + ln v).

For a < 1, a variate of shape a + 1 is multiplied by exp(-e / a), with e standard exponential. The
margin by which the test was passed is such an e, and is independent of v. So one block of random
bits serves a whole attempt.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ensemble.dynamics.samplers.bits import log, log1p, polynomial
from ensemble.dynamics.samplers.philox import ATTEMPT_LIMIT, Address, three_uniforms
from ensemble.dynamics.samplers.subroutine import elementwise

# Past this shape, a variate differs from its mean by little more than rounding.
_LARGEST_SHAPE = 1e28
# The Taylor series of sin(π z) / z in z², which is exact to rounding for |z| <= 1/2.
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def unit_gamma(at: Address, variance: ArrayLike) -> Array:
    """Draw a gamma variate with mean 1 for each element. Its shape is 1 / variance.

    The result is exactly 1 where the variance is 0, and NaN unless 0 <= variance < inf.
    """
    return elementwise(_unit_gamma, variance, *at)


def _unit_gamma(variance: Array, *at: Array) -> Array:
    valid = (variance >= 0) & (variance < math.inf)
    varies, boosted = valid & (variance > 1 / _LARGEST_SHAPE), variance > 1
    d = 1 / jnp.where(varies, variance, 1.0) + jnp.where(boosted, 2 / 3, -1 / 3)
    c = 1 / jnp.sqrt(9 * d)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, _, _ = state
        radial, u, turn = three_uniforms(Address(*at), number)
        z = turn - 0.5
        x = jnp.sqrt(-2 * log(radial)) * z * polynomial(z * z, _SINE)  # Box and Muller (1958)
        y = c * x
        margin = x * x / 2 + d * (3 * log1p(y) - y * (3 + y * (3 + y))) - log(u)
        kept = (y > -1) & (margin >= 0)
        return jnp.where(kept, last, number + 1), 1 + y, margin

    # Over 95% of attempts succeed, so they never all fail.
    last = float(ATTEMPT_LIMIT)
    start = jnp.where(varies, 0.0, last), jnp.ones(()), jnp.zeros(())
    _, root, margin = jax.lax.while_loop(lambda state: state[0] < last, attempt, start)
    boost = jnp.exp(jnp.where(boosted, -margin * variance, 0.0))
    found = d * variance * root * root * root * boost
    return jnp.where(varies, found, jnp.where(valid, 1.0, math.nan))
