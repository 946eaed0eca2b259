"""The derivatives of a program's scalars, by whichever of forward and reverse mode is cheaper.

Forward mode takes one run for each direction, and reverse mode one for each scalar.
"""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.engines.choice import devices_for
from ensemble.engines.compiler.graph import UnsupportedError
from ensemble.engines.gradients.native import NativeFunction
from ensemble.engines.program import Program
from ensemble.execution.simulator import ComputeSettings, EngineUsed, Simulator

# A run in reverse mode, always in float64, takes about as long as so many in forward mode.
_COST_OF_REVERSE = {"float32": 5, "float64": 3}
# With more stored states than this, reverse mode waits for memory.
_LARGEST_TAPE_BYTES = 2**25


class Differentiator:
    """Differentiates `count` scalars of a program, from the one at `first` to its last."""

    def __init__(self, program: Program, compute: ComputeSettings, first: int, count: int) -> None:
        self._program, self._compute, self._first, self._count = program, compute, first, count
        with_tangent = replace(program, function=_WithTangent(program.function))
        self._forward = Simulator(replace(with_tangent, inputs=2 * program.inputs), compute)
        self._reverse: list[NativeFunction | None] = []
        self._ran_forward, self._lock = False, threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Differentiator, (self._program, self._compute, self._first, self._count)

    def run(self, inputs: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all scalars as (scalar, draw), and the slopes as (direction, scalar, draw).

        Args:
            inputs: An array of shape (input, draw).
            directions: Booleans of shape (direction, input), for the inputs that move together.
        """
        cheaper = len(directions) > _COST_OF_REVERSE[self._compute.precision] * self._count > 0
        if cheaper and (reverse := self._reverse_kernel()):
            return self._backwards(reverse, inputs, directions)
        tangents = (np.broadcast_to(along[:, None], inputs.shape) for along in directions)
        runs = [np.split(self._forward.run(np.vstack([inputs, x])).scalars, 2) for x in tangents]
        self._ran_forward = True
        return runs[0][0], np.array([slopes[self._first :] for _, slopes in runs])

    def engine_used(self) -> EngineUsed:
        """Known once something has run."""
        return self._forward.engine_used() if self._ran_forward else EngineUsed("fused", "cpu", "")

    def _backwards(
        self, kernel: NativeFunction, inputs: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        slopes = []
        for cotangent in np.eye(self._first + self._count)[self._first :]:
            given = np.hstack([inputs.T, np.tile(cotangent, (inputs.shape[1], 1))])
            scalars, gradients = kernel.unflatten(kernel.run(given, kernel.pack(())))
            slopes.append([gradients[:, along].sum(1) for along in directions])
        return scalars.T, np.swapaxes(slopes, 0, 1)

    def _reverse_kernel(self) -> NativeFunction | None:
        with self._lock:
            self._reverse = self._reverse or [self._compile_reverse()]
            return self._reverse[0]

    def _compile_reverse(self) -> NativeFunction | None:
        def scalars(inputs: jax.Array, data: None) -> jax.Array:
            found = self._program.function(inputs)[0]
            return jnp.append(jax.lax.stop_gradient(found[: self._first]), found[self._first :])

        engine, device = self._compute.engine, self._compute.device
        if self._program.random or not (
            engine == "fused" or (engine == "auto" and not devices_for(device))
        ):
            return None
        try:
            kernel = NativeFunction(scalars, self._program.inputs, None, True, batched=True)
        except UnsupportedError:
            return None
        return kernel if kernel.memory_bytes <= _LARGEST_TAPE_BYTES else None


class _WithTangent:
    """A program's function whose inputs and scalars are each followed by their tangents."""

    def __init__(self, function: Callable[[jax.Array], tuple[jax.Array, jax.Array]]) -> None:
        self._function = function

    def __call__(self, both: jax.Array) -> tuple[jax.Array, jax.Array]:
        point, direction = jnp.split(both, 2)
        values, slopes = jax.jvp(lambda x: self._function(x)[0], (point,), (direction,))
        return jnp.concatenate([values, slopes]), jnp.zeros((1, 0))
