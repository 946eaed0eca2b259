"""The bits of a float64, and logarithms made from them.

LLVM and XLA call the C library for each lane's logarithm. These are plain arithmetic, which is
vectorised, and is the same on every engine.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value

_FRACTION_BITS = np.uint64(52)
_FRACTION = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)


def _bits(x: Value) -> Value:
    return jax.lax.bitcast_convert_type(x, jnp.uint64)


def _float(bits: Value) -> Value:
    return jax.lax.bitcast_convert_type(bits, jnp.float64)


def as_integer(whole: Value) -> Value:
    """For 0 <= whole < 2^52. Processors before AVX-512 have no vector instruction for this."""
    return _bits(whole + 2.0**52) & _FRACTION


def as_uniform(bits: Value) -> Value:
    """The middle of one of 2^52 equal parts of (0, 1), chosen by the highest bits."""
    return _float(bits >> np.uint64(12) | _ONE) - (1 - 2.0**-53)


def halves(x: Value) -> tuple[Value, Value]:
    """Two parts that add up to x, the first so short that its products are exact."""
    high = _float(_bits(x) & np.uint64(2**64 - 2**27))
    return high, x - high


def log(x: Value) -> Value:
    """For a positive, finite x that is not denormal."""
    return _log(x, x - 1)


def log1p(x: Value) -> Value:
    """For a finite x above -1."""
    return _log(1 + x, x)


def _log(x: Value, above_one: Value) -> Value:
    """x = 2^e (1 + f) with 1 + f within a factor √2 of 1, and ln(1 + f) = 2 artanh(f / (2 + f))."""
    shifted = _bits(x) + (_ONE - _ROOT_HALF)
    e = _float(shifted >> _FRACTION_BITS | _TWO_TO_52) - (2.0**52 + 1023)
    f = jnp.where(e == 0, above_one, _float((shifted & _FRACTION) + _ROOT_HALF) - 1)
    s = f / (2 + f)
    return e * math.log(2) + s * polynomial(s * s, [2 / (2 * i + 1) for i in range(10)])


def polynomial(x: Value, coefficients: list[float]) -> Value:
    """The constant term comes first."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value
