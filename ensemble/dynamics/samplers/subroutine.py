"""A function of float64 scalars, applied to each element of arrays as one JAX primitive.

XLA maps it like any other function. The compiler finds it whole in the jaxpr, and so writes its
code once, however many places call it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from ensemble.dynamics.arithmetic import Value


def each(function: Callable[..., Value], *operands: Value) -> jax.Array:
    """`function` may use arithmetic, `lax.while_loop` and the bits of uint64. Needs 64-bit JAX."""
    arrays = jnp.broadcast_arrays(*(jnp.asarray(x, jnp.float64) for x in operands))
    return _subroutine.bind(*arrays, function=function)


@functools.partial(jax.jit, static_argnames="function")
def _mapped(*operands: jax.Array, function: Callable[..., Value]) -> jax.Array:
    arrays = jnp.broadcast_arrays(*operands)
    return jax.vmap(function)(*(x.ravel() for x in arrays)).reshape(arrays[0].shape)


def _result(*operands: Any, function: Callable[..., Value]) -> Any:
    return operands[0].update(
        shape=np.broadcast_shapes(*(x.shape for x in operands)), weak_type=False
    )


_subroutine = Primitive("subroutine")
_subroutine.def_impl(_mapped)
_subroutine.def_abstract_eval(_result)
batching.defbroadcasting(_subroutine)
mlir.register_lowering(_subroutine, mlir.lower_fun(_mapped, multiple_results=False))
