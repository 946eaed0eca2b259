"""Emits passes over arrays with several elements in each SIMD vector.

A sampler asks for one position at a time, so its kernel has a single lane and would leave the
vectors empty. Within a pass it is then written as if neighbouring elements were the lanes. The last
vector may run past an array's end, so every array is followed by spare room.
"""

from collections.abc import Callable

import numpy as np

from ensemble.engines.compiler.arrays import ArrayNodes
from ensemble.engines.compiler.graph import Node, Scalar
from ensemble.engines.cpu import native
from ensemble.engines.cpu.array_emission import ArrayWriter
from ensemble.engines.cpu.emission import Kernel


def pass_width() -> int:
    """Return how many elements a wide pass takes at once. Two registers hide some latency."""
    return 2 * native.register_bytes() // 8


class WidePassWriter(ArrayWriter):
    """Booleans are stored as 0 and 1, so that any element can be read at either width."""

    def __init__(self, kernel: Kernel, lanes: int, arrays: ArrayNodes) -> None:
        super().__init__(kernel, np.dtype(float), lanes, arrays)
        self._runs, self._width = lanes, pass_width() if lanes == 1 else 1

    def _extent(self, size: int) -> int:
        if self._width == 1:
            return super()._extent(size)
        return (-(-size // self._width) + 1) * self._width

    def _for_each(self, size: int, body: Callable[[], None]) -> None:
        self._in_steps(0, size, self._width, body)

    def _in_steps(self, start: int, stop: int, width: int, body: Callable[[], None]) -> None:
        """Emit a loop from element `start` to `stop`, which takes `width` of them at once."""

        def step(number: str) -> None:
            self._index = self._emit(f"add i64 {self._emit(f'mul i64 {number}, {width}')}, {start}")
            self.lanes = self._runs * width
            self.vector = f"<{self.lanes} x double>"
            body()
            self.lanes, self.vector = self._runs, self.column
            self._index, self._registers = "", {}

        if (count := -(-(stop - start) // width)) == 1:
            step("0")
        elif count:
            super()._for_each(count, lambda: step(self._index))

    def _for_exactly(self, body: Callable[[], None], *positions: np.ndarray) -> None:
        """Emit a loop that touches these positions alone, and is wide where they are in runs."""
        size = len(positions[0])
        wide = size - size % self._width if all(map(self._is_in_runs, positions)) else 0
        self._in_steps(0, wide, self._width, body)
        self._in_steps(wide, size, 1, body)

    def _is_in_runs(self, positions: np.ndarray) -> bool:
        """Return whether the positions that each wide vector has are consecutive."""
        breaks = np.flatnonzero(np.diff(positions) != 1) + 1
        return not (breaks % self._width).any()

    def _scatter(self, source: Node, taken: np.ndarray, target: str, put: np.ndarray) -> None:
        def move() -> None:
            value = self._emit(
                self._load_from(self._at(self._address(source), self._position(taken)))
            )
            self._store_at(value, self._at(target, self._position(put)))

        self._for_exactly(move, taken, put)

    def _operand(self, value: Scalar, like: Node | None = None) -> str:
        scalar = self._arrays.size(value) == 1
        while scalar and isinstance(value, Node) and value.op == "result" and value.of:
            like = value
            value = value.of.nexts[value.index]
        name = super()._operand(value, like)
        if not (scalar and isinstance(value, Node) and self.lanes != self._runs):
            return name
        one = f"<1 x {'i1' if value.boolean else 'double'}>"
        return self._emit(
            f"shufflevector {one} {name}, {one} poison, <{self.lanes} x i32> zeroinitializer"
        )

    def _element(self, node: Node) -> str:
        detail, width = self._arrays.details.get(node), self.lanes
        if width == self._runs or node.op not in ("view", "constants") or detail is None:
            return super()._element(node)
        if node.op == "view" and self._is_in_runs(detail):
            return super()._element(node)
        table = self._table(np.pad(detail, (0, width), "edge"))
        address = self._emit(f"getelementptr i64, ptr {table}, i64 {self._index}")
        if node.op == "constants":
            return self._emit(self._load_from(address))
        positions = self._emit(f"load <{width} x i64>, ptr {address}, align 8")
        base = self._address(node.args[0])
        cells = self._emit(f"getelementptr double, ptr {base}, <{width} x i64> {positions}")
        return self._typed(self._emit(self._gather(cells)), node)

    def _instruction(self, node: Node) -> str:
        if node.op != "view":
            return super()._instruction(node)
        value = self._read(node.args[0], str(self._arrays.details[node][0]))
        return f"bitcast {self._type(node)} {value} to {self._type(node)}"

    def _read(self, node: Scalar, index: str) -> str:
        assert isinstance(node, Node)
        return self._typed(self._emit(self._load_from(self._at(self._address(node), index))), node)

    def _put(self, value: Scalar, address: str, like: Node) -> None:
        self._store_at(self._as_number(value), address)

    def _typed(self, stored: str, node: Node) -> str:
        """Turn a number from memory into the node's type."""
        if not node.boolean:
            return stored
        return self._emit(f"fcmp one {self.vector} {stored}, zeroinitializer")

    def _as_number(self, value: Scalar) -> str:
        name = self._operand(value)
        if isinstance(value, Node) and value.boolean:
            return self._emit(f"uitofp {self._type(value)} {name} to {self.vector}")
        return name

    def _load_from(self, address: str) -> str:
        return f"load {self.vector}, ptr {address}, align 8"

    def _store_at(self, value: str, address: str) -> None:
        self.lines.append(f"store {self.vector} {value}, ptr {address}, align 8")

    def _at(self, base: str, index: int | str) -> str:
        return self._emit(f"getelementptr {self.column}, ptr {base}, i64 {index}")
