"""Runs a function and its gradient with XLA, where the fused compiler cannot take it."""

import ctypes
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.engines.cpu.native import address_of
from ensemble.engines.function import CompiledFunction, Function, with_gradient_sizes

# One at a time, XLA spends longer starting each operation than doing it.
_RUNS_AT_ONCE = 64
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_KERNEL = ctypes.CFUNCTYPE(None, _DOUBLES, _DOUBLES, _DOUBLES, ctypes.c_int64)


class XlaFunction(CompiledFunction):
    """XLA's `CompiledFunction`, with the arguments of `NativeFunction`."""

    engine = "xla"

    def __init__(
        self, function: Function, size: int, data: Any, gradient: bool, batched: bool
    ) -> None:
        examples, structure = jax.tree.flatten(jax.tree.map(np.asarray, data))
        ends = np.cumsum([leaf.size for leaf in examples], dtype=int)

        def flat(inputs: jax.Array, packed: jax.Array) -> jax.Array:
            parts = zip(jnp.split(packed, ends), examples, strict=False)
            given = jax.tree.unflatten(
                structure, [x.reshape(e.shape).astype(e.dtype) for x, e in parts]
            )
            if gradient:
                value, pull_back = jax.vjp(lambda x: function(x, given), inputs[:size])
                found = value, pull_back(inputs[size:].reshape(value.shape))
            else:
                found = function(inputs, given)
            return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(found)])

        self.lanes, self._packed_size = _RUNS_AT_ONCE if batched else 1, len(self.pack(data))
        # One small run at a time would leave a GPU idle.
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            results = jax.eval_shape(function, np.zeros(size), data)
            super().__init__(*with_gradient_sizes(size, results) if gradient else (size, results))
            shapes = np.zeros((self.inputs, self.lanes)), np.zeros(self._packed_size)
            self._compiled = jax.jit(jax.vmap(flat, (1, None), 1)).lower(*shapes).compile()
        self._callback = _KERNEL(self._run_one)
        self.address = address_of(self._callback)

    def run(self, inputs: np.ndarray, packed: np.ndarray) -> np.ndarray:
        padded = np.pad(inputs.T, [(0, 0), (0, -len(inputs) % self.lanes)], "edge")
        parts = np.split(padded, padded.shape[1] // self.lanes, axis=1)
        with jax.enable_x64(True):
            return np.hstack([self._compiled(part, packed) for part in parts]).T[: len(inputs)]

    def _run_one(self, inputs: Any, outputs: Any, packed: Any, count: int) -> None:
        view = np.ctypeslib.as_array
        given = view(inputs, (1, self.inputs)), view(packed, (self._packed_size,))
        view(outputs, (1, self.outputs))[:] = self.run(*given)
