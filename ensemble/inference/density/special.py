"""Special functions for likelihoods, from arithmetic, exp and log alone.

So every engine compiles and differentiates them. None subtracts large terms, so they also hold in
float32. Each works in JAX if an argument is JAX's, and else in NumPy.
"""

import functools
import math

import numpy as np
import scipy.special
from numpy.polynomial import Chebyshev, Polynomial

from ensemble.dynamics.arithmetic import Value, library
from ensemble.dynamics.samplers.bits import polynomial

# Stirling's series is exact to rounding from here on.
_SHIFT = 8
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
# The tail's polynomial is in (x - k) / (x + k), with this k.
_TAIL_SCALE = 5.0
# Below this product of an interval's half-width and 1 + its distance, a series gives its mass.
_NARROW = 0.05


def log_factorial_rest(k: Value) -> Value:
    """Gives ln k! - k ln k + k for any real k >= 0, by Stirling's series. It is near ½ ln 2πk."""
    xp, small = library(k), k < _SHIFT
    z, low = xp.where(small, k + _SHIFT, k), xp.where(small, k, 0.0)
    rest = xp.log(2 * math.pi * z) / 2 + polynomial(1 / (z * z), _STIRLING) / z
    ratio = math.prod((low + i) / (low + _SHIFT) for i in range(1, _SHIFT + 1))
    shifted = low * xp.log((low + _SHIFT) / xp.where(low > 0, low, 1.0)) - xp.log(ratio) - _SHIFT
    return rest + xp.where(small, shifted, 0.0)


def half_deviance(count: Value, mean: Value) -> Value:
    """Gives count ln(count / mean) + mean - count, which is infinite if only the mean is 0."""
    xp, both = library(count, mean), (count > 0) & (mean > 0)
    x, m = xp.where(both, count, 1.0), xp.where(both, mean, 1.0)
    near = xp.abs(x - m) < m / 2
    logged = xp.where(near, xp.log1p(xp.where(near, x - m, 0.0) / m), xp.log(x) - xp.log(m))
    return xp.where(both, x * logged - (x - m), xp.where(count > 0, math.inf, mean))


def log_normal_mass(distance: Value, half_width: Value, is_open: Value) -> Value:
    """Gives ln P(|Z - distance| < half_width), for a standard normal Z and a distance >= 0.

    Where it `is_open`, the interval has no upper end. With the upper tail Q(x) = exp(-x² / 2) R(x),
    the factor exp(-x² / 2) of the nearer end stays a logarithm, so nothing underflows.
    """
    xp, z, w = library(distance, half_width, is_open), distance, half_width
    near, far = z - w, z + w
    aside, narrow = near > 0, xp.logical_and(w * (1 + z) < _NARROW, xp.logical_not(is_open))
    beyond = xp.where(is_open, 0.0, xp.exp(-2 * z * w) * _scaled_tail(far))
    at_near, exponent = _scaled_tail(xp.where(aside, near, -near)), -near * near / 2
    mass = xp.where(aside, at_near - beyond, 1 - xp.exp(exponent) * (at_near + beyond))
    # The density's Taylor series, integrated, has Hermite's polynomials as its coefficients.
    a, b = xp.where(narrow, z * w, 0.0) ** 2, xp.where(narrow, w, 0.0) ** 2
    series = 1 + (a - b) / 6 + (a * (a - 6 * b) + 3 * b * b) / 120
    series += (a * (a * (a - 15 * b) + 45 * b * b) - 15 * b * b * b) / 5040
    mass = xp.where(narrow, series * w * math.sqrt(2 / math.pi), mass)
    return xp.log(mass) + xp.where(narrow, -z * z / 2, xp.where(aside, exponent, 0.0))


def _scaled_tail(x: Value) -> Value:
    """Gives R(x) = exp(x² / 2) P(Z > x) for x >= 0, as Shepherd and Laframboise (1981) do."""
    inverse = 1 / (x + _TAIL_SCALE)
    return inverse * polynomial(1 - 2 * _TAIL_SCALE * inverse, _tail_coefficients())


@functools.cache
def _tail_coefficients() -> list[float]:
    """Interpolates (x + k) R(x), which is smooth in t = (x - k) / (x + k) from -1 to 1."""

    def smooth(t: np.ndarray) -> np.ndarray:
        x = _TAIL_SCALE * (1 + t) / (1 - t)
        return (x + _TAIL_SCALE) * scipy.special.erfcx(x / math.sqrt(2)) / 2

    return Chebyshev.interpolate(smooth, 20).convert(kind=Polynomial).coef.tolist()
