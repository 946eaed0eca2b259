"""Compiles a function, with its gradient if that is wanted, to one native kernel, and calls it."""

import math
from typing import Any

import jax
import numpy as np

from ensemble.engines.compiler.graph import Scalar
from ensemble.engines.cpu import native
from ensemble.engines.function import CompiledFunction, Function, with_gradient_sizes
from ensemble.engines.gradients.copying import BodyCopy, Translation
from ensemble.engines.gradients.emission import FunctionWriter
from ensemble.engines.gradients.lowering import SourceLowering
from ensemble.engines.gradients.memory import OWN, SHARED
from ensemble.engines.gradients.reverse import vector_jacobian_product


class NativeFunction(CompiledFunction):
    """The fused engine's `CompiledFunction`. It raises UnsupportedError if it cannot be made.

    Args:
        function: What to compile.
        size: The length of its vector.
        data: An example of its data.
        gradient: Whether to add the reverse-mode derivative.
        batched: Whether calls have many inputs, which then share SIMD vectors. Only a function
            that is not batched can be called by its `address`.
    """

    engine = "fused"

    def __init__(
        self, function: Function, size: int, data: Any, gradient: bool, batched: bool
    ) -> None:
        with jax.enable_x64(True):
            vector = jax.ShapeDtypeStruct((size,), np.float64)
            closed, results = jax.make_jaxpr(function, return_shape=True)(vector, data)
            super().__init__(*with_gradient_sizes(size, results) if gradient else (size, results))
            lowering = SourceLowering(closed, gradient)
            own = lowering.arrays.argument(OWN, self.inputs)
            shared = lowering.arrays.argument(SHARED, sum(x.size for x in closed.in_avals[1:]))
            arguments, first = [lowering.part(own, 0, (size,), False)], 0
            for leaf in closed.in_avals[1:]:
                arguments.append(lowering.part(shared, first, leaf.shape, leaf.dtype == bool))
                first += leaf.size
            found = [x for x in lowering.evaluate(closed, arguments) if math.prod(x.shape)]
        sources, sizes = [*map(lowering.flat, found)], [math.prod(x.shape) for x in found]
        translation = Translation(lowering.arrays, [own, *sources])
        target = translation.target
        values = BodyCopy(translation, lowering.graph.root, target.graph.root)
        outputs: list[tuple[Scalar, int]] = [
            (values[x], count) for x, count in zip(sources, sizes, strict=True)
        ]
        if gradient:
            cotangent = target.elements(values[own], np.arange(size, self.inputs))
            product = vector_jacobian_product(values, own, sources[0], cotangent, sizes[0])
            outputs.append((target.elements(product, np.arange(size)), size))
        self._lanes = native.register_bytes() // 8 if batched else 1
        self._stride = lowering.arrays.size(own)
        writer = FunctionWriter(target, target.argument(OWN, self.inputs), outputs, self._lanes)
        self._call = native.compile_function(writer.module(), "kernel", "pppi")
        self._tables = writer.kernel.tables  # The code holds their addresses.
        #: What one call allocates, mostly for the states that its loops store.
        self.memory_bytes = writer.memory_bytes
        self.address = native.address_of(self._call)

    def run(self, inputs: np.ndarray, packed: np.ndarray) -> np.ndarray:
        lanes, count = self._lanes, len(inputs)
        tiles = -(-count // lanes)
        given, found = (
            np.empty(tiles * size * lanes + self.SPARE) for size in (self._stride, self.outputs)
        )
        if count % lanes:
            inputs = inputs[np.minimum(np.arange(tiles * lanes), count - 1)]
        tiled = given[: -self.SPARE].reshape(tiles, -1, lanes)
        tiled[:, : self.inputs] = inputs.reshape(tiles, lanes, -1).swapaxes(1, 2)
        shared = np.repeat(packed, lanes) if lanes > 1 else packed
        self._call(given.ctypes.data, found.ctypes.data, shared.ctypes.data, tiles)
        by_run = found[: -self.SPARE].reshape(tiles, -1, lanes).swapaxes(1, 2)
        return by_run.reshape(-1, self.outputs)[:count]
