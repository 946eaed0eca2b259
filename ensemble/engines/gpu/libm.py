"""Replacements for the C library's maths functions, which a GPU kernel cannot call.

They are lowered as subroutines in float64, so a float32 result is rounded once, as in libm.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_MANTISSA, _EXPONENT = np.uint64(2**52 - 1), np.uint64(2047 << 52)
_SMALLEST = float(np.finfo(np.float64).tiny)
# pi / 2 in parts so short that their products with whole numbers below 2^20 are exact.
_QUARTER_TURN = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_LARGEST_ANGLE = 2.0**20


def _bits(x: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(x, np.uint64)


def _float(bits: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _polynomial(x: jax.Array, coefficients: Sequence[float]) -> jax.Array:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def _is_odd(whole: jax.Array) -> jax.Array:
    return lax.abs(whole - 2.0 * lax.floor(0.5 * whole)) == 1.0


def log(x: jax.Array) -> jax.Array:
    """Return ln x = e ln 2 + 2 artanh((m - 1) / (m + 1)), where x = m 2^e and m is near 1."""
    bits = _bits(x)
    biased = lax.shift_right_logical(bits, np.uint64(52))
    twos = _float(biased | np.uint64(1075 << 52)) - (2.0**52 + 1023)
    near_one = _float(bits & _MANTISSA | np.uint64(1023 << 52))
    high = near_one > math.sqrt(2)
    near_one, twos = jnp.where(high, 0.5 * near_one, near_one), jnp.where(high, twos + 1.0, twos)
    ratio = (near_one - 1.0) / (near_one + 1.0)
    series = ratio * _polynomial(ratio * ratio, [2 / (2 * k + 1) for k in range(11)])
    value = jnp.where(x < math.inf, twos * math.log(2) + series, x)
    return jnp.where(lax.abs(x) < _SMALLEST, -math.inf, jnp.where(x < 0.0, math.nan, value))


def log1p(x: jax.Array) -> jax.Array:
    """Return ln(1 + x) as x ln(w) / (w - 1), where w is the rounded 1 + x (Goldberg, 1991)."""
    whole = 1.0 + x
    return jnp.where((whole == 1.0) | (x == math.inf), x, log(whole) * (x / (whole - 1.0)))


def expm1(x: jax.Array) -> jax.Array:
    """Return exp(x) - 1, from its Taylor series where |x| < 1/2, to avoid cancellation."""
    series = x * _polynomial(x, [1 / math.factorial(n) for n in range(1, 16)])
    return jnp.where(lax.abs(x) < 0.5, series, lax.exp(x) - 1.0)


def tanh(x: jax.Array) -> jax.Array:
    """Return tanh x, from tanh |x| = -t / (t + 2) with t = expm1(-2 |x|)."""
    fall = expm1(-2.0 * lax.abs(x))
    return jnp.where(x < 0.0, fall, -fall) / (fall + 2.0)


def power(x: jax.Array, y: jax.Array) -> jax.Array:
    """Return x^y = exp(y ln |x|), with C's rules for a negative x and for the special values."""
    size, negative = lax.abs(x), x < 0.0
    value = jnp.where((y == 0.0) | (x == 1.0), 1.0, lax.exp(y * log(size)))
    value = jnp.where((size == 1.0) & (lax.abs(y) == math.inf), 1.0, value)
    value = jnp.where(negative & _is_odd(y), -value, value)
    return jnp.where(negative & (size < math.inf) & (lax.floor(y) != y), math.nan, value)


def remainder(x: jax.Array, y: jax.Array) -> jax.Array:
    """Return C's fmod(x, y), which has the sign of x, exactly, by long division in base 2."""
    divisor = lax.abs(y)
    defined = (lax.abs(x) < math.inf) & (divisor >= _SMALLEST)

    def subtract(rest: jax.Array) -> jax.Array:
        aligned = _float(_bits(rest) & _EXPONENT | _bits(divisor) & _MANTISSA)
        return rest - jnp.where(aligned > rest, 0.5 * aligned, aligned)

    rest = lax.while_loop(lambda rest: defined & (rest >= divisor), subtract, lax.abs(x))
    return jnp.where(defined, jnp.where(x < 0.0, -rest, rest), math.nan)


def _sine(x: jax.Array, quarters_ahead: float) -> jax.Array:
    """Return sin(x + quarters_ahead π/2), with the range reduction of Cody and Waite (1980).

    With x = n π/2 + r and |r| <= π/4, it is ± the Taylor series of sin r or of cos r.
    """
    # Reducing a huge angle modulo the rounded 2π errs by less than the angle's own rounding.
    x = remainder(x, jnp.where(lax.abs(x) > _LARGEST_ANGLE, 2 * math.pi, math.inf))
    quarters = lax.floor(x * (2 / math.pi) + 0.5)
    for part in _QUARTER_TURN:
        x = x - quarters * part
    sine = x * _polynomial(x * x, [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)])
    cosine = _polynomial(x * x, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    quarters = quarters + quarters_ahead
    value = jnp.where(_is_odd(quarters), cosine, sine)
    return jnp.where(_is_odd(lax.floor(0.5 * quarters)), -value, value)


def sin(x: jax.Array) -> jax.Array:
    return _sine(x, 0.0)


def cos(x: jax.Array) -> jax.Array:
    return _sine(x, 1.0)


BY_OPERATION: dict[str, Callable[..., jax.Array]] = {
    **{function.__name__: function for function in (log, log1p, expm1, tanh, sin, cos)},
    **{"pow": power, "rem": remainder},
}
