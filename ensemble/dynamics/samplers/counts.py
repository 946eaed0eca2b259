"""Binomial and Poisson counts: by inversion below a mean of 80, and else by transformed rejection.

The hats are those of Hörmann's BTRS, in "The generation of binomial random variates" (1993), and
PTRS, in "The transformed rejection method for generating Poisson random variables" (1993). With u
uniform on (-1/2, 1/2), s = 1/2 - |u| and v uniform on (0, 1),

    k = floor((2 a / s + b) u + c)   is kept if   v height / (a / s² + b) <= f(k).

His squeezes are left out: they spare the logarithms only if every lane passes them. A candidate
is held as its distance from the centre, so no digits are lost at a mean of 9e15.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ensemble.dynamics.samplers.bits import log, log1p, polynomial, split_high_low
from ensemble.dynamics.samplers.philox import ATTEMPT_LIMIT, Address, uniforms
from ensemble.dynamics.samplers.subroutine import elementwise

# The hats hold from a mean of 10, but all lanes wait for the last to be accepted, so inversion is
# faster up to here. Past it, its factorials would overflow.
_MIN_REJECTION_MEAN = 80.0
_TERMS_AT_ONCE = 4
# Past the mode, the terms to come never add up to so many times the last, but for rounding.
_LONGEST_TAIL = 1000.0
# With the published height, the Poisson hat is up to 0.6% too low at means below 10,000, and the
# binomial one is only 0.3% clear. A higher hat costs attempts, and nothing else.
_HEADROOM = 1.01


def uniform(at: Address) -> Array:
    return elementwise(_uniform, *at)


def binomial(at: Address, trials: ArrayLike, probability: ArrayLike) -> Array:
    """Draw Binomial(floor(trials), probability) for each element, with the random bits of `at`.

    The result is NaN unless `trials` is finite and at least 0, and `probability` is from 0 to 1.
    """
    return elementwise(_binomial, trials, probability, *at)


def poisson(at: Address, mean: ArrayLike) -> Array:
    """Draw Poisson(mean) for each element. The result is NaN unless 0 <= mean < inf."""
    return elementwise(_poisson, mean, *at)


class Hat(NamedTuple):
    """The hat function (envelope) of transformed rejection, over the counts k = centre + d.

    Attributes:
        centre: A whole number at or near the mode.
        a, b, c: The constants of the transformation in the module's docstring, with c measured from
            `centre`.
        height: The factor that lifts the hat above the probability mass function f.
        largest: The largest possible count.
        log_mass: Maps d to ln f(centre + d), with f on the same scale as `height`.
    """

    centre: Array
    a: Array
    b: Array
    c: Array
    height: Array
    largest: Array | float
    log_mass: Callable[[Array], Array]


def binomial_hat(n: Array, p: Array) -> Hat:
    """Return the hat of BTRS (Hörmann, 1993) for Binomial(n, p), with p <= 1/2 and n p >= 10.

    With the mode m, k = m + d, A = m + 1 and B = n - m + 1, Stirling's formula gives

        ln f(k) / f(m) = d ln(B p / A q) - (k + ½) ln(1 + d / A) - (n - k + ½) ln(1 - d / B)

    plus Stirling's error at m and n - m, less that at k and n - k.
    """
    q, mode = 1 - p, jnp.floor((n + 1) * p)
    # n p - m from exact products, so that it is the same with and without fused multiply-adds.
    (n_high, n_low), (p_high, p_low) = split_high_low(n), split_high_low(p)
    beyond = n_high * p_high - mode + n_high * p_low + n_low * p_high + n_low * p_low
    sd = jnp.sqrt(n * p * q)
    b = 1.15 + 2.53 * sd
    over_a, over_b = 1 / (mode + 1), 1 / (n - mode + 1)
    slope = log1p((beyond + 2 * p - 1) * over_a / q)
    at_mode = _stirling_error(over_a) + _stirling_error(over_b)

    def log_mass(d: Array) -> Array:
        k = mode + d
        powers = (k + 0.5) * log1p(d * over_a) + (n - k + 0.5) * log1p(-d * over_b)
        errors = _stirling_error(1 / (k + 1)) + _stirling_error(1 / (n - k + 1))
        return d * slope - powers + (at_mode - errors)

    a, height = -0.0873 + 0.0248 * b + 0.01 * p, _HEADROOM * (2.83 + 5.1 / b) * sd
    return Hat(mode, a, b, beyond + 0.5, height, n, log_mass)


def poisson_hat(mean: Array) -> Hat:
    """Return the hat of PTRS (Hörmann, 1993) for Poisson(mean), with mean >= 10.

    With e = k + 1 - mean, Stirling's formula gives

        ln(f(k) √(2π mean)) = e - (k + ½) ln(1 + e / mean) - Stirling's error at k.
    """
    centre, sd, over_mean = jnp.floor(mean), jnp.sqrt(mean), 1 / mean
    beyond, b = mean - centre, 0.931 + 2.53 * sd

    def log_mass(d: Array) -> Array:
        k, e = centre + d, d + 1 - beyond
        return e - (k + 0.5) * log1p(e * over_mean) - _stirling_error(1 / (k + 1))

    height = _HEADROOM * (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * sd
    return Hat(centre, -0.059 + 0.02483 * b, b, beyond + 0.43, height, math.inf, log_mass)


def _uniform(*at: Array) -> Array:
    return uniforms(Address(*at))[0]


def _binomial(trials: Array, probability: Array, *at: Array) -> Array:
    n, flipped = jnp.floor(trials), probability > 0.5
    p = jnp.where(flipped, 1 - probability, probability)
    valid = (n >= 0) & (n < math.inf) & (p >= 0)

    def terms() -> tuple[Array, Array, Array | float]:
        odds = p / (1 - p)
        return jnp.exp(n * log1p(-p)), (n + 1) * odds, odds

    count = _count(Address(*at), jnp.where(valid, n * p, 0.0), terms, lambda: binomial_hat(n, p))
    count = jnp.where(count > n, n, count)
    return jnp.where(valid, jnp.where(flipped, n - count, count), math.nan)


def _poisson(mean: Array, *at: Array) -> Array:
    valid = (mean >= 0) & (mean < math.inf)
    count = _count(
        Address(*at),
        jnp.where(valid, mean, 0.0),
        lambda: (jnp.exp(-mean), mean, 0.0),
        lambda: poisson_hat(mean),
    )
    return jnp.where(valid, count, math.nan)


def _count(
    at: Address,
    mean: Array,
    terms: Callable[[], tuple[Array, Array, Array | float]],
    hat: Callable[[], Hat],
) -> Array:
    """Sample by inversion or by rejection, according to the mean.

    `terms` returns the recurrence of `_invert`. It and `hat` are evaluated only if a lane needs
    them.
    """
    large = mean >= _MIN_REJECTION_MEAN
    small = (mean > 0) & ~large
    inverted = _only_if(small, lambda: _invert(at, small, *terms()))
    return inverted + _only_if(large, lambda: _reject(at, large, hat()))


def _only_if(needed: Array, value: Callable[[], Array]) -> Array:
    """Return `value()` where it is needed, and 0 elsewhere.

    This is a loop of at most one iteration. Unlike a `cond`, it is skipped under `vmap` if no lane
    needs it.
    """
    first = needed, jnp.zeros(())
    return jax.lax.while_loop(lambda x: x[0], lambda x: (~x[0], value()), first)[1]


def _invert(at: Address, needed: Array, first: Array, top: Array, less: Array | float) -> Array:
    """Sample by inversion with sequential search (Devroye, 1986).

    The result is the smallest k with f(0) + ... + f(k) >= u, for a uniform u, where

        f(0) = first,  f(k) = f(k - 1) (top - less k) / k.

    The term f(k), and what is left of u after it, are held times k!, which spares the division.
    """

    def continues(state: tuple[Array, ...]) -> Array:
        k, _, left, term = state
        return (left > 0) & ((top - less * k > k) | (left < _LONGEST_TAIL * term))

    def next_terms(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, count, left, term = state
        for _ in range(_TERMS_AT_ONCE):
            k, count = k + 1, jnp.where(left > 0, count + 1, count)
            term = term * (top - less * k)
            left = left * k - term
        return k, count, left, term

    left = jnp.where(needed, uniforms(at)[0] - first, 0.0)
    start: tuple[Array, ...] = jnp.zeros(()), jnp.zeros(()), left, first
    return jax.lax.while_loop(continues, next_terms, start)[1]


def _reject(at: Address, needed: Array, hat: Hat) -> Array:
    """Sample by transformed rejection, as the module's docstring describes.

    Over two attempts in three succeed, so all ATTEMPT_LIMIT fail less than once in 1e30 draws.
    """

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        number, _ = state
        u, v = uniforms(at, number)
        u = u - 0.5
        over_s = 1 / (0.5 - jnp.abs(u))
        d = jnp.floor((2 * hat.a * over_s + hat.b) * u + hat.c)
        possible = (hat.centre + d >= 0) & (hat.centre + d <= hat.largest)
        level = log(v * hat.height / (hat.a * over_s * over_s + hat.b))
        kept = possible & (level <= hat.log_mass(d))
        return jnp.where(kept, last, number + 1), jnp.where(kept, d, 0.0)

    last = float(ATTEMPT_LIMIT)
    start = jnp.where(needed, 0.0, last), jnp.zeros(())
    return hat.centre + jax.lax.while_loop(lambda state: state[0] < last, attempt, start)[1]


def _stirling_error(x: Array) -> Array:
    """Return ln k! - (k + ½) ln(k + 1) + (k + 1) - ½ ln 2π, from its series in x = 1 / (k + 1).

    It is exact to 1e-14 from k = 10, and rejection gives a smaller k less than once in 1e23 draws.
    """
    return x * polynomial(x * x, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
