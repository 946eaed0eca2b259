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
            that is not batched can be called by its `address` with plain vectors.
        lanes: How many inputs share a vector, if not as many as fill a register.
    """

    engine = "fused"

    def __init__(
        self,
        function: Function,
        size: int,
        data: Any,
        gradient: bool,
        batched: bool,
        lanes: int | None = None,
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
        self.lanes = lanes or (native.register_bytes() // 8 if batched else 1)
        self._stride = lowering.arrays.size(own)
        writer = FunctionWriter(target, target.argument(OWN, self.inputs), outputs, self.lanes)
        self._call = native.compile_function(writer.module(), "kernel", "pppi")
        self._tables = writer.kernel.tables  # The code holds their addresses.
        #: What one call allocates, mostly for the states that its loops store.
        self.memory_bytes = writer.memory_bytes
        self.address = native.address_of(self._call)

    def run(self, inputs: np.ndarray, packed: np.ndarray) -> np.ndarray:
        lanes, count = self.lanes, len(inputs)
        tiles = -(-count // lanes)
        # The kernel may take its vectors to be aligned, so one allocation starts them all on lines.
        sizes = np.array([tiles * self._stride, tiles * self.outputs, len(packed)]) * lanes
        ends = np.cumsum(sizes + self.SPARE + -sizes % self.SPARE).tolist()
        memory = native.aligned((ends[2],), np.dtype(float))
        given, found, shared = (
            memory[first : first + size] for first, size in zip([0, *ends], sizes, strict=False)
        )
        if count % lanes:
            inputs = inputs[np.minimum(np.arange(tiles * lanes), count - 1)]
        by_tile = inputs.reshape(tiles, lanes, -1).swapaxes(1, 2)
        given.reshape(tiles, -1, lanes)[:, : self.inputs] = by_tile
        shared.reshape(-1, lanes)[:] = packed[:, None]
        first = memory.ctypes.data
        self._call(first, first + 8 * ends[0], first + 8 * ends[1], tiles)
        return found.reshape(tiles, -1, lanes).swapaxes(1, 2).reshape(-1, self.outputs)[:count]
