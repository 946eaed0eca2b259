"""Emits a `Subroutine` as an LLVM function of SIMD vectors."""

import numpy as np

from ensemble.engines.compiler.graph import Loop, Node, Scalar, Subroutine
from ensemble.engines.compiler.lowering import StackedRows
from ensemble.engines.compiler.subroutines import INTEGER_OPERATIONS, is_integer
from ensemble.engines.cpu.emission import Kernel, Writer

_INTEGER_INSTRUCTIONS = {
    op: {"shift_left": "shl", "shift_right_logical": "lshr"}.get(name, name)
    for name, op in INTEGER_OPERATIONS.items()
}


def subroutine_functions(kernel: Kernel, lanes: int) -> set[str]:
    """Return the IR of every subroutine that the kernel calls, and the declarations they need."""
    parts: set[str] = set()
    for callee in {node.callee for node in kernel.live if node.callee}:
        writer = SubroutineWriter(callee, lanes)
        parts |= {writer.function(callee.name), *writer.declarations}
    return parts


class SubroutineWriter(Writer):
    def __init__(self, callee: Subroutine, lanes: int) -> None:
        kernel = Kernel(callee.root, callee.parameters, [callee.result], StackedRows([]))
        super().__init__(kernel, np.dtype(np.float64), lanes)
        self.block, self.integers = "entry", f"<{lanes} x i64>"

    def function(self, name: str, attributes: str = "alignstack(64)") -> str:
        kernel, vector = self.kernel, self.vector
        self._body(kernel.root, "0")
        parameters = ", ".join(f"{vector} %input{i}" for i in range(kernel.inputs))
        return "\n".join([
            f"define internal {vector} @{name}({parameters}) {attributes} {{",
            "entry:", *self.lines, f"ret {vector} {self._operand(kernel.scalars[0])}", "}",
        ])  # fmt: skip

    def _loop(self, loop: Loop) -> None:
        if loop in self.written:
            return
        self.written.add(loop)
        before, name, running = self.block, f"loop{len(self.written)}", loop.carried[0]
        self.lines += [f"br label %{name}", f"{name}:"]
        head = len(self.lines)
        more = self._emit(self._in_any_lane(running, running))
        self.block = f"{name}.body"
        self.lines += [f"br i1 {more}, label %{self.block}, label %{name}.end", f"{self.block}:"]
        self._body(loop, "0")
        self.lines[head:head] = self._phis(loop, before)
        self.block = f"{name}.end"
        self.lines += [f"br label %{name}", f"{self.block}:"]

    def _instruction(self, node: Node) -> str:
        if node.op == "input":
            return f"bitcast {self.vector} %input{node.index} to {self.vector}"
        if node.op in ("to_bits", "from_bits"):
            types = (self.vector, self.integers)[:: 1 if is_integer(node) else -1]
            return f"bitcast {types[0]} {self._operand(node.args[0])} to {types[1]}"
        if is_integer(node):
            a, b = (self._operand(x) if is_integer(x) else f"splat (i64 {x})" for x in node.args)
            return f"{_INTEGER_INSTRUCTIONS[node.op]} {self.integers} {a}, {b}"
        return super()._instruction(node)

    def _operand(self, value: Scalar, like: Node | None = None) -> str:
        if isinstance(value, Node) and value.op == "result" and value.of:
            value = value.of.carried[value.index]  # The loop is left from its head.
        return super()._operand(value, like)
