"""Compiling a program, and calling the kernel."""

from typing import Any

import numpy as np

from ensemble.engines.compiler.graph import IN_NUMPY, Node, UnsupportedError
from ensemble.engines.compiler.lowering import Lowering
from ensemble.engines.cpu import native
from ensemble.engines.cpu.emission import Kernel, needed_on_host
from ensemble.engines.cpu.tiled import TiledEngine
from ensemble.engines.program import Program


class FusedEngine(TiledEngine):
    """Building one raises UnsupportedError if the program is beyond the compiler."""

    name = "fused"

    def __init__(self, program: Program, lanes: int | None = None) -> None:
        if program.random:
            raise UnsupportedError("it draws random numbers")
        dtype, jaxpr = program.dtype, program.trace()
        with program.precision():
            lowering = Lowering(dtype)
            root = lowering.graph.root
            inputs = [lowering.graph.leaf("input", root, i, False) for i in range(program.inputs)]
            scalars, rows = lowering.evaluate(jaxpr, [np.array(inputs, object)])
        self._kernel = Kernel(root, program.inputs, list(scalars), lowering.rows(rows))
        if lanes is None:
            # A small step waits on its own results, so several registers of draws go together.
            together = 4 if self._kernel.carried <= 12 else 2 if self._kernel.carried <= 24 else 1
            lanes = together * native.register_bytes() // dtype.itemsize
        super().__init__(program, lanes, *(shape.shape for shape in jaxpr.out_avals))
        self._call = native.compile_function(self._kernel.source(dtype, lanes), "kernel", "pppi")
        self._address = native.address_of(self._call)

    def _prepare(self, inputs: np.ndarray) -> np.ndarray:
        values: dict[Any, Any] = {}
        with np.errstate(all="ignore"):
            for node in needed_on_host(self._kernel.from_host):
                operands = [values[x] if isinstance(x, Node) else x for x in node.args]
                if node.op == "input":
                    values[node] = inputs[node.index]
                elif node.table is not None:
                    values[node] = node.table[np.asarray(operands[0], int)]
                else:
                    values[node] = IN_NUMPY[node.op](*operands)
        return np.vstack([inputs, *(values[node] for node in self._kernel.from_host)])

    def run_tiles(self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
        self._call(inputs.ctypes.data, scalars.ctypes.data, rows.ctypes.data, len(inputs))
