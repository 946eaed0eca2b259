"""What the engines make of a function of a vector and shared data, such as a fit's log density."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

# A pure JAX function of a float64 vector and a pytree of data, to a pytree of arrays.
Function = Callable[[jax.Array, Any], Any]


def with_gradient_sizes(size: int, result: jax.ShapeDtypeStruct) -> tuple[int, Any]:
    """Return the length of the input and the shapes of the results, when a gradient is added."""
    return size + math.prod(result.shape), (result, jax.ShapeDtypeStruct((size,), np.float64))


class CompiledFunction(ABC):
    """A `Function` in float64, compiled for any data of one shape. Calls release the GIL.

    If it was compiled with its `gradient`, the function y = f(x, data) must return one array. An
    input is then x followed by a cotangent v of y, and the result is the pair (y, v @ dy/dx).

    Attributes:
        engine: "fused" or "xla".
        lanes: How many runs it does at once.
        inputs: The length of an input.
        outputs: The number of values in a result.
        address: That of native code, void(input, outputs, packed data, i64 1), for one input. It
            may touch `SPARE` values past the end of each array.
    """

    SPARE = 16
    engine: str
    lanes: int
    address: int

    def __init__(self, inputs: int, results: Any) -> None:
        self._shapes, self._structure = jax.tree.flatten(results)
        self.inputs, self.outputs = inputs, sum(math.prod(x.shape) for x in self._shapes)

    @classmethod
    def pack(cls, data: Any) -> np.ndarray:
        """Turn data into the one array that calls take."""
        leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(data)]
        return np.concatenate([*leaves, np.zeros(cls.SPARE)])

    @abstractmethod
    def run(self, inputs: np.ndarray, packed: np.ndarray) -> np.ndarray:
        """Map (run, input) to (run, output). Each run's bits depend on its own input alone."""

    def unflatten(self, outputs: np.ndarray) -> Any:
        """Split (run, output) into the function's pytree, whose arrays get a first axis of runs."""
        leaves, first = [], 0
        for leaf in self._shapes:
            part = outputs[:, first : (first := first + math.prod(leaf.shape))]
            leaves.append(part.reshape(len(outputs), *leaf.shape))
        return jax.tree.unflatten(self._structure, leaves)
