"""From a graph to LLVM IR for a GPU: a thread for each draw, and a block for each tile.

kernel(inputs[tile][input][thread], tables[], i32 draws[1],
       scalars[tile][scalar][thread], rows[tile][row][column][thread])

So a warp's accesses are adjacent, and the code is the same for any number of draws.
"""

import numpy as np

from ensemble.engines.compiler.graph import Node, Subroutine
from ensemble.engines.compiler.subroutines import subroutine
from ensemble.engines.cpu.emission import Kernel, Writer
from ensemble.engines.cpu.subroutine_emission import SubroutineWriter
from ensemble.engines.gpu.libm import BY_OPERATION

TILE = 128
# Denormals are flushed to zero, as in the CPU's kernel on x86.
_FLUSHING = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'


class _LibmWriter(Writer):
    """A writer that defines the maths functions itself, since a GPU has no C library."""

    def _instruction(self, node: Node) -> str:
        if node.callee:
            # A sampler is long, and has many callers.
            self._define(node.callee, "noinline")
        if node.op not in BY_OPERATION:
            return super()._instruction(node)
        callee, wide = subroutine(BY_OPERATION[node.op], len(node.args)), "<1 x double>"
        self._define(callee, "")
        widen, narrow = ("bitcast",) * 2 if self.vector == wide else ("fpext", "fptrunc")
        given = [
            self._emit(f"{widen} {self.vector} {self._operand(x)} to {wide}") for x in node.args
        ]
        found = self._emit(f"call {wide} @{callee.name}({', '.join(f'{wide} {x}' for x in given)})")
        return f"{narrow} {wide} {found} to {self.vector}"

    def _define(self, callee: Subroutine, attributes: str) -> None:
        if not any(f"@{callee.name}(" in text.partition("\n")[0] for text in self.declarations):
            writer = _SubroutineWriter(callee, 1)
            self.declarations.add(writer.function(callee.name, f"{attributes} {_FLUSHING}"))
            self.declarations |= writer.declarations


class _SubroutineWriter(SubroutineWriter, _LibmWriter):
    pass


class ThreadWriter(_LibmWriter):
    def __init__(self, kernel: Kernel, dtype: np.dtype) -> None:
        super().__init__(kernel, dtype, 1)
        self.column = f"[{TILE} x {self.element}]"
        self._table_starts = _table_starts(kernel)

    def module(self) -> str:
        self._tile()
        arrays = "inputs", "tables", "draws", "scalars", "rows"
        parameters = ", ".join(f"ptr noalias %{name}.all" for name in arrays)
        return "\n".join([
            *sorted(self.declarations),
            f'define ptx_kernel void @kernel({parameters}) "nvvm.maxntid"="{TILE}" {_FLUSHING} {{',
            "entry:",
            "%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            "%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            "%t = zext i32 %block to i64",
            *(
                f"%all_{name} = getelementptr {self.element}, ptr %{name}.all, i32 %thread"
                for name in ("inputs", "scalars", "rows")
            ),
            f"%first = mul i32 %block, {TILE}", "%draw = add i32 %first, %thread",
            "%draws = load i32, ptr %draws.all", "%wanted = icmp ult i32 %draw, %draws",
            "br i1 %wanted, label %tile, label %done",
            "tile:", *self.lines, "br label %done",
            "done:", "ret void", "}",
        ])  # fmt: skip

    def _table(self, values: np.ndarray) -> str:
        start = self._table_starts[values.tobytes()]
        return self._emit(f"getelementptr {self.element}, ptr %tables.all, i64 {start}")

    def _product(self, node: Node, matrix: np.ndarray) -> None:
        """Emit nothing: `_instruction` unrolls each entry, since literals cost nothing on a GPU."""

    def _instruction(self, node: Node) -> str:
        whole = node.args[0] if node.op == "entry" else None
        if not isinstance(whole, Node) or whole.matrix is None:
            return super()._instruction(node)
        total, vector = "zeroinitializer", self.vector
        for x, factor in zip(whole.args, whole.matrix[:, node.index], strict=True):
            if factor:
                term = self._emit(
                    f"fmul contract {vector} {self._operand(x)}, {self._operand(factor)}"
                )
                total = self._emit(f"fadd contract {vector} {total}, {term}")
        return f"bitcast {vector} {total} to {vector}"


def _tables(kernel: Kernel) -> dict[bytes, np.ndarray]:
    return {node.table.tobytes(): node.table for node in kernel.live if node.table is not None}


def _table_starts(kernel: Kernel) -> dict[bytes, int]:
    tables = _tables(kernel)
    return dict(zip(tables, np.cumsum([0, *map(len, tables.values())]).tolist(), strict=False))


def joined_tables(kernel: Kernel, dtype: np.dtype) -> np.ndarray:
    """Concatenate the kernel's lookup tables. A trailing zero keeps the array from being empty."""
    with np.errstate(over="ignore"):
        return np.concatenate([*_tables(kernel).values(), [0.0]]).astype(dtype)
