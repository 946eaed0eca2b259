"""The `fused` engine: compiles a program to one native SIMD kernel, and calls it."""

from contextlib import suppress

import numpy as np

from ensemble.engines.compiler.array_lowering import ArrayLowering, equations, unrolled_size
from ensemble.engines.compiler.graph import IN_NUMPY, Node, UnsupportedError
from ensemble.engines.compiler.lowering import Lowering
from ensemble.engines.cpu import native
from ensemble.engines.cpu.array_emission import ArrayWriter
from ensemble.engines.cpu.emission import Kernel, Writer, needed_on_host
from ensemble.engines.cpu.fission import split_off_watchers
from ensemble.engines.cpu.subroutine_emission import subroutine_functions
from ensemble.engines.cpu.tiled import TiledEngine
from ensemble.engines.jaxprs import ClosedJaxpr
from ensemble.engines.program import Program

# With more scalar operations than this, arrays are worked on in loops.
MAX_UNROLLED_OPERATIONS = 8000
# Loops compile sooner. So a program has them from this size on if it is brief, or if its time goes
# to samplers or while loops, which gain nothing from being unrolled.
_MOST_QUICKLY_UNROLLED = 1500
_MOST_IN_REGISTERS = 24


class FusedEngine(TiledEngine):
    """Runs a program as our own kernel. It raises UnsupportedError if that cannot be compiled.

    Args:
        program: What to compile.
        lanes: The number of draws in a tile. By default it fills 1, 2 or 4 SIMD registers.
        looped: Whether arrays are processed in loops, and not unrolled. By default, a large model's
            are.
    """

    name = "fused"

    def __init__(
        self, program: Program, lanes: int | None = None, looped: bool | None = None
    ) -> None:
        dtype, jaxpr = program.dtype, program.trace()
        lowering, self._kernel = _lowered(program, jaxpr, looped)
        looped = isinstance(lowering, ArrayLowering)
        lanes = (
            lanes or _registers(self._kernel, looped) * native.register_bytes() // dtype.itemsize
        )
        super().__init__(program, lanes, *(shape.shape for shape in jaxpr.out_avals))
        if not looped and (kernel := self._kernel).carried > _MOST_IN_REGISTERS:
            split_off_watchers(lowering.graph, kernel)
            self._kernel = Kernel(kernel.root, program.inputs, kernel.scalars, kernel.rows)
        writer = Writer(self._kernel, dtype, lanes)
        if isinstance(lowering, ArrayLowering):
            writer = ArrayWriter(self._kernel, dtype, lanes, lowering.arrays)
        writer.declarations |= subroutine_functions(self._kernel, lanes)
        self._call = native.compile_function(writer.module(), "kernel", "pppi")
        self.address = native.address_of(self._call)

    def prepare(self, inputs: np.ndarray) -> np.ndarray:
        return with_host_values(self._kernel, inputs)

    def run_tiles(self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
        self._call(inputs.ctypes.data, scalars.ctypes.data, rows.ctypes.data, len(inputs))


def _lowered(program: Program, jaxpr: ClosedJaxpr, looped: bool | None) -> tuple[Lowering, Kernel]:
    lowering: Lowering
    size = unrolled_size(jaxpr)
    iterates = program.random or any(e.primitive.name == "while" for e in equations(jaxpr))
    if looped is None and (program.is_brief or iterates) and size > _MOST_QUICKLY_UNROLLED:
        with suppress(UnsupportedError):  # Some indexing can only be unrolled.
            return _lowered(program, jaxpr, True)
    looped = size > MAX_UNROLLED_OPERATIONS if looped is None else looped
    lowering = ArrayLowering(program.dtype, jaxpr) if looped else Lowering(program.dtype)
    return lowering, lower(program, jaxpr, lowering)


def lower(program: Program, jaxpr: ClosedJaxpr, lowering: Lowering) -> Kernel:
    with program.precision():
        root = lowering.graph.root
        inputs = [lowering.graph.leaf("input", root, i, False) for i in range(program.inputs)]
        scalars, rows = lowering.evaluate(jaxpr, [np.array(inputs, object)])
        scalars, rows = list(lowering.output(scalars)), lowering.rows(rows)
    kernel = Kernel(root, program.inputs, scalars, rows)
    if {node.op for node in needed_on_host(kernel.from_host)} - {*IN_NUMPY, "input", "lookup"}:
        raise UnsupportedError("it takes a special function of a large array")
    return kernel


def with_host_values(kernel: Kernel, inputs: np.ndarray) -> np.ndarray:
    """Append to `inputs` the special functions that the host computes for the kernel."""
    values: dict[Node, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for node in needed_on_host(kernel.from_host):
            operands = [values[x] if isinstance(x, Node) else x for x in node.args]
            if node.op == "input":
                values[node] = inputs[node.index]
            elif node.table is not None:
                rows = np.nan_to_num(operands[0]).clip(0, len(node.table) - 1)
                values[node] = node.table[rows.astype(int)]
            else:
                values[node] = IN_NUMPY[node.op](*operands)
    return np.vstack([inputs, *(values[node] for node in kernel.from_host)])


def _registers(kernel: Kernel, looped: bool) -> int:
    """Return how many SIMD registers wide a tile should be.

    A small step or a sampler is limited by instruction latency, which independent registers hide.
    """
    if any(node.callee for node in kernel.live):
        return 4
    return 1 if looped or kernel.carried > _MOST_IN_REGISTERS else 2 if kernel.carried > 12 else 4
