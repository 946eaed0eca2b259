"""Elementary functions whose non-finite derivatives are replaced by zero.

1 / (1 + exp(800)) is 0, and so is if(x > 0, log(x), 0) at 0, but the chain rule meets 0 x infinity
on the way. Here a partial derivative that is not finite, or is about to overflow, counts as 0.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# Room for the factor that the chain rule multiplies a derivative by.
_HEADROOM = 2.0**-16

# For each argument, the partial derivative from the result y and the arguments.
_PARTIALS: dict[str, tuple[Callable[..., Any], ...]] = {
    "multiply": (lambda y, a, b: b, lambda y, a, b: a),
    "divide": (lambda y, a, b: 1 / b, lambda y, a, b: -y / b),
    "power": (lambda y, a, b: b * a ** (b - 1), lambda y, a, b: y * jnp.log(a)),
    "exp": (lambda y, x: y,),
    "log": (lambda y, x: 1 / x,),
    "sqrt": (lambda y, x: 0.5 / y,),
    "sin": (lambda y, x: jnp.cos(x),),
    "cos": (lambda y, x: -jnp.sin(x),),
    "tanh": (lambda y, x: 1 - y * y,),
    "arctan": (lambda y, x: 1 / (1 + x * x),),
}


def call_with_finite_derivatives(function: str, *values: Any) -> Any:
    """Apply the `jax.numpy` function of this name, with derivatives that are kept finite."""
    if function not in _PARTIALS:
        return getattr(jnp, function)(*values)
    traced = [i for i, value in enumerate(values) if isinstance(value, jax.Array)]
    constants = [None if i in traced else value for i, value in enumerate(values)]

    def full_arguments(given: Any) -> list[Any]:
        following = iter(given)
        return [next(following) if value is None else value for value in constants]

    @jax.custom_jvp
    def apply(*given: Any) -> Any:
        return getattr(jnp, function)(*full_arguments(given))

    @apply.defjvp
    def with_tangent(given: Any, tangents: Any) -> tuple[Any, Any]:
        result, arguments = apply(*given), full_arguments(given)
        terms = [
            _finite(_PARTIALS[function][i](result, *arguments), result.dtype) * tangent
            for i, tangent in zip(traced, tangents, strict=True)
        ]
        return result, jnp.broadcast_to(functools.reduce(jnp.add, terms), result.shape)

    return apply(*(jnp.asarray(values[i], float) for i in traced))


def _finite(slope: Any, dtype: Any) -> Any:
    slope = jnp.asarray(slope, dtype)
    return jnp.where(jnp.abs(slope) < _HEADROOM * jnp.finfo(dtype).max, slope, 0.0)
