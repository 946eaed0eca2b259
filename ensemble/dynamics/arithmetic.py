"""Arithmetic that stays in NumPy until a traced value joins in.

Constants are thus worked out once and in float64, and the same code checks a study's
parameter values before anything is compiled.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.gradients import call_with_finite_derivatives

# A float, a NumPy array or a traced array. An array's last axes are the model's strata.
# It is not a union, because callers know from context which they hold, and use `.sum` or `.shape`
# accordingly. A union would need a cast at most such uses.
Value = Any
# Stands for an infinite hazard, and can be added up in float32.
_CERTAIN = 1e30


def is_constant(*values: Value) -> bool:
    """Whether no value is a JAX array, so that NumPy can compute with them before tracing."""
    return not any(isinstance(value, jax.Array) for value in values)


def library(*values: Value) -> Any:
    """Return `numpy` if all the values are constant, and `jax.numpy` otherwise."""
    return np if is_constant(*values) else jnp


def call(function: str, *values: Value) -> Value:
    """Apply the function of this name from NumPy, or from JAX if any value is traced."""
    if not is_constant(*values):
        return call_with_finite_derivatives(function, *values)
    if function in ("abs", "floor") and np.iscomplexobj(x := values[0]):
        # The imaginary part carries a derivative, as in `rates.py`.
        return np.floor(np.real(x)) if function == "floor" else np.where(x < 0, -x, x)
    with np.errstate(all="ignore"):
        return getattr(np, function)(*values)


def where(condition: Value, yes: Value, no: Value) -> Value:
    return call("where", condition, yes, no)


def add(values: Iterable[Value]) -> Value:
    terms = list(values)
    return functools.reduce(operator.add, terms) if terms else 0.0


def divide(top: Value, bottom: Value) -> Value:
    """Divide, taking 0 / 0 as 0 with a finite gradient, so that an empty stratum does no harm."""
    if not (is_constant(bottom) and np.all(bottom)):
        bottom = where((bottom == 0) & (top == 0), 1.0, bottom)
    return call("divide", top, bottom)


def reciprocal_or_zero(value: Value) -> Value:
    return where(value > 0, call("divide", 1.0, where(value > 0, value, 1.0)), 0.0)


def at_least_zero(value: Value) -> Value:
    """Return max(value, 0). Unlike `maximum`, this keeps the whole gradient at zero."""
    return where(value < 0, 0.0, value)


def at_most(value: Value, limit: Value) -> Value:
    return where(limit < value, limit, value)


def within_one(parts: Sequence[Value]) -> list[Value]:
    """Scale fractions down together where they would add up past 1."""
    if len(parts) == 1:
        return [at_most(parts[0], 1.0)]
    total = add(parts)
    scale = 1 / where(total > 1, total, 1.0)
    return [part * scale for part in parts]


def competing_risks(hazards: Sequence[Value]) -> list[Value]:
    """Return the probability of each exit, (1 - exp(-H)) h / H, where H is the hazards' sum."""
    hazards = [at_most(hazard, _CERTAIN) for hazard in hazards]
    scale = mean_survival(add(hazards))
    return [hazard * scale for hazard in hazards]


def mean_survival(total: Value) -> Value:
    """Return (1 - exp(-H)) / H, the share of a step that is spent at risk of the total hazard H."""
    # A series, because 1 - exp(-H) loses digits near 0, and no engine vectorises expm1.
    small, series = total < 0.125, 0.0
    for k in range(10, 0, -1):
        series = 1 / math.factorial(k) - series * where(small, total, 0.0)
    return where(small, series, (1 - call("exp", -total)) / where(small, 1.0, total))


def sum_over(value: Value, shape: tuple[int, ...], axes: Sequence[int]) -> Value:
    """Sum over these negative axes of `shape`, counting a shared value once a stratum."""
    if not axes:
        return value
    summed = [shape[axis] if axis in axes else 1 for axis in range(-len(shape), 0)]
    xp = library(value)
    value = xp.broadcast_to(value, np.broadcast_shapes(np.shape(value), tuple(summed)))
    return xp.sum(value, axis=tuple(axes), keepdims=True)


def times_along(value: Value, matrix: np.ndarray, axis: int) -> Value:
    """Multiply by the matrix along one axis: result[..., j] = sum_i value[..., i] matrix[i, j]."""
    xp = library(value)
    rows = xp.moveaxis(value, axis, -1)
    # A GPU would otherwise round float32 to 10 bits here.
    exactly = {} if xp is np else {"precision": jax.lax.Precision.HIGHEST}
    return xp.moveaxis(xp.matmul(rows, matrix, **exactly), -1, axis)


def varies_over(value: Value, axis: int) -> bool:
    return np.ndim(value) >= -axis and np.shape(value)[axis] > 1


def _named(function: str) -> Callable[..., Value]:
    return functools.partial(call, function)


def _compare(function: str) -> Callable[..., Value]:
    return lambda left, right: where(call(function, left, right), 1.0, 0.0)


def _power(base: Value, exponent: Value) -> Value:
    if is_constant(exponent) and np.ndim(exponent) == 0 and float(exponent) in range(-8, 9):
        exponent = exponent if is_constant(base) else int(exponent)  # Multiplies, with no log.
    return call("power", base, exponent)


def _floor(value: Value) -> Value:
    # Both engines divide by multiplying, which can leave t / 7 just under a whole number.
    margin = 2 * float(np.finfo(value.dtype).eps) * call("abs", value)
    return call("floor", value + at_most(margin, 0.25))


def remainder(value: Value, divisor: Value, whole: Value) -> Value:
    return value - call("multiply", divisor, whole)


def _mod(value: Value, divisor: Value) -> Value:
    rest = remainder(value, divisor, _floor(divide(value, divisor)))
    return where(divisor > 0, at_least_zero(rest), rest)


FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _named(name) for name in ("abs", "arctan", "cos", "exp", "log")},
    **{name: _named(name) for name in ("sin", "sqrt", "tanh")},
    "+": _named("add"),
    "-": _named("subtract"),
    "*": _named("multiply"),
    "/": divide,
    "^": _power,
    "floor": _floor,
    "mod": _mod,
    "negate": _named("negative"),
    "<": _compare("less"),
    "<=": _compare("less_equal"),
    ">": _compare("greater"),
    ">=": _compare("greater_equal"),
    "==": _compare("equal"),
    "and": lambda left, right: where((left != 0) & (right != 0), 1.0, 0.0),
    "or": lambda left, right: where((left != 0) | (right != 0), 1.0, 0.0),
    "not": lambda value: where(value == 0, 1.0, 0.0),
    "if": lambda condition, yes, no: where(condition != 0, yes, no),
    "min": lambda *values: functools.reduce(_named("minimum"), values),
    "max": lambda *values: functools.reduce(_named("maximum"), values),
}
