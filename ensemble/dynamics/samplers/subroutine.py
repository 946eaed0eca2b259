"""Wraps a function of float64 scalars as one JAX primitive that applies it to each element.

XLA maps it like any other function. Our compiler sees a single equation in the jaxpr, and so emits
the function's code once, however many places call it.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jax.extend.core import Primitive


def elementwise(function: Callable[..., Array], *operands: ArrayLike) -> Array:
    """Apply `function` to each element of the broadcast operands. JAX must be in 64-bit mode.

    `function` may use arithmetic, `lax.while_loop` and bitwise operations on uint64.
    """
    arrays = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float64) for x in operands))
    return _subroutine().bind(*arrays, function=function)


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


@functools.cache
def _subroutine() -> "Primitive":
    from jax.extend.core import Primitive  # It loads Pallas too, which only chance need wait for.

    primitive = Primitive("subroutine")
    primitive.def_impl(_mapped)
    primitive.def_abstract_eval(_abstract_eval)
    batching.defbroadcasting(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(_mapped, multiple_results=False))
    return primitive
