"""Bit manipulation of float64 values, and logarithms built on it.

LLVM and XLA compute a logarithm by calling the C library once for each SIMD lane. The versions here
are plain arithmetic, so they are vectorised and give the same result on every engine.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_FRACTION_BITS = np.uint64(52)
_FRACTION = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)


def _bits(x: ArrayLike) -> Array:
    return jax.lax.bitcast_convert_type(x, jnp.uint64)


def _float(bits: Array) -> Array:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def to_uint64(whole: ArrayLike) -> Array:
    """Convert a whole float in [0, 2^52) to uint64, by adding 2^52 and keeping the mantissa.

    Processors before AVX-512 have no vector instruction for this conversion.
    """
    return _bits(whole + 2.0**52) & _FRACTION


def as_uniform(bits: Array) -> Array:
    """Map 64 random bits to (k + ½) / 2^52 in (0, 1), where k is their highest 52 bits."""
    return _float(bits >> np.uint64(12) | _ONE) - (1 - 2.0**-53)


def split_high_low(x: Array) -> tuple[Array, Array]:
    """Split x into high + low, where high has 26 significant bits, so its products are exact.

    This is the splitting idea of Dekker (1971), done with a mask.
    """
    high = _float(_bits(x) & np.uint64(2**64 - 2**27))
    return high, x - high


def log(x: Array) -> Array:
    """Return ln x, for a positive, finite x that is not denormal."""
    return _log(x, x - 1)


def log1p(x: Array) -> Array:
    """Return ln(1 + x), for a finite x above -1."""
    return _log(1 + x, x)


def _log(x: Array, above_one: Array) -> Array:
    """Return ln x. `above_one` is x - 1, which the caller may know more accurately than x.

    With x = 2^e (1 + f), 1 + f within a factor √2 of 1, and s = f / (2 + f),

        ln x = e ln 2 + 2 artanh(s) = e ln 2 + 2 (s + s³/3 + s⁵/5 + ...).
    """
    shifted = _bits(x) + (_ONE - _ROOT_HALF)
    e = _float(shifted >> _FRACTION_BITS | _TWO_TO_52) - (2.0**52 + 1023)
    f = jnp.where(e == 0, above_one, _float((shifted & _FRACTION) + _ROOT_HALF) - 1)
    s = f / (2 + f)
    return e * math.log(2) + s * polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])


def polynomial(x: Array, coefficients: list[float]) -> Array:
    """Evaluate the sum of coefficients[i] x^i by Horner's rule."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value
