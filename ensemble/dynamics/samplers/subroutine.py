"""Wraps a function of float64 scalars as one JAX primitive that applies it to each element.

XLA maps it like any other function. Our compiler sees a single equation in the jaxpr, and so emits
the function's code once, however many places call it.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike


def elementwise(function: Callable[..., Array], *operands: ArrayLike) -> Array:
    """Apply `function` to each element of the broadcast operands. JAX must be in 64-bit mode.

    `function` may use arithmetic, `lax.while_loop` and bitwise operations on uint64.
    """
    arrays = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float64) for x in operands))
    return _subroutine.bind(*arrays, function=function)


@functools.partial(jax.jit, static_argnames="function")
def _mapped(*operands: Array, function: Callable[..., Array]) -> Array:
    arrays = jnp.broadcast_arrays(*operands)
    return jax.vmap(function)(*(x.ravel() for x in arrays)).reshape(arrays[0].shape)


def _abstract_eval(
    *operands: "jax.core.ShapedArray", function: Callable[..., Array]
) -> "jax.core.ShapedArray":
    return operands[0].update(
        shape=np.broadcast_shapes(*(x.shape for x in operands)), weak_type=False
    )


_subroutine = Primitive("subroutine")
_subroutine.def_impl(_mapped)
_subroutine.def_abstract_eval(_abstract_eval)
batching.defbroadcasting(_subroutine)
mlir.register_lowering(_subroutine, mlir.lower_fun(_mapped, multiple_results=False))
