"""Emits LLVM IR for a graph with array nodes. The kernel's signature is that of `emission.py`.

Arrays that outlive a fused pass are stored in one arena, whose slots are reused once they are dead.
"""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ensemble.engines.compiler.arrays import ON_DEMAND, ArrayNodes
from ensemble.engines.compiler.fusion import FusionSchedule
from ensemble.engines.compiler.graph import Loop, Node, Scalar
from ensemble.engines.cpu.contractions import contraction_function
from ensemble.engines.cpu.emission import Kernel, Writer


class ArrayWriter(Writer):
    def __init__(self, kernel: Kernel, dtype: np.dtype, lanes: int, arrays: ArrayNodes) -> None:
        super().__init__(kernel, dtype, lanes)
        self._arrays = arrays
        outputs: dict[Loop, list[Scalar]] = {kernel.root: list(dict.fromkeys(kernel.scalars))}
        for loop, row in kernel.rows.parts:
            outputs.setdefault(loop, []).extend(dict.fromkeys(row.flat))
        for node in kernel.live:
            if node.op == "carried":
                outputs.setdefault(node.loop, []).append(node.loop.nexts[node.index])
        for loop in list(outputs):
            while loop.parent:
                outputs.setdefault(loop := loop.parent, [])
        self._schedule = FusionSchedule(arrays, self.members, outputs)
        self._slots: dict[Node, int] = {}
        self._free: dict[int, list[int]] = defaultdict(list)
        self._used = 0
        #: Within a pass: its index, and the registers that hold elements.
        self._index, self._registers = "", dict[Node, str]()
        self._functions: dict[tuple[bytes | str, ...], str] = {}

    def module(self) -> str:
        self.declarations |= {"declare ptr @malloc(i64)", "declare void @free(ptr)"}
        self.buffers += [
            "%memory = call ptr @malloc(i64 MEMORY)",
            "%memory.at = ptrtoint ptr %memory to i64",
            "%memory.past = sub i64 0, %memory.at",
            "%memory.skip = and i64 %memory.past, 255",
            "%arrays = getelementptr i8, ptr %memory, i64 %memory.skip",
        ]
        before, end, after = super().module().rpartition("ret void")
        size = self._used * self.lanes * self.dtype.itemsize + 256
        return f"{before.replace('MEMORY', str(size))}call void @free(ptr %memory)\n{end}{after}"

    def _body(self, loop: Loop, passes: str) -> None:
        for level in self._schedule.levels(loop):
            for task in level.whole:
                self._inner(task) if isinstance(task, Loop) else self._unfusable(task)
            for node in level.scalars:
                self._node(node)
            for size, nodes in level.passes.items():
                self._for_each(size, lambda nodes=nodes: self._pass(nodes))  # type: ignore[misc]
            for node in filter(self._slots.__contains__, level.released):
                self._free[self._arrays.size(node)].append(self._slots[node])
        self._write_rows(loop, passes)
        for node in self._carried_arrays(loop):
            following = loop.nexts[node.index]
            if node not in (following, self._schedule.overwrites.get(following)):  # type: ignore[arg-type]
                self._copy(following, self._address(node))

    def _carried_arrays(self, loop: Loop) -> list[Node]:
        return [n for n in self.members[loop] if n.op == "carried" and self._arrays.size(n) > 1]

    def _in_registers(self, node: Node) -> bool:
        return self._arrays.size(node) == 1

    def _inner(self, loop: Loop) -> None:
        for node in self._carried_arrays(loop):
            self._copy(loop.starts[node.index], self._allocate(node))
        self._loop(loop)

    def _unfusable(self, node: Node) -> None:
        """Emit an "assemble" or a "contract" node."""
        detail, target = self._arrays.details[node], self._allocate(node)
        if node.op == "assemble":
            for operand, (taken, put) in zip(node.args, detail, strict=True):
                if isinstance(operand, Node) and self._arrays.size(operand) > 1:
                    self._scatter(operand, taken, target, put)
                else:
                    self._put(operand, self._at(target, int(put[0])), node)
            return
        key = (*(part.tobytes() for part in detail[:3]), detail.combine)
        if key not in self._functions:
            name = self._functions[key] = f"contract{len(self._functions)}"
            self.declarations.add(
                contraction_function(
                    name, detail, self.element, self.lanes, self._table, self._constant
                )
            )
        source = self._address(node.args[0])
        self.lines.append(f"call void @{self._functions[key]}(ptr {source}, ptr {target})")
        if self._arrays.size(node) == 1:
            self.lines.append(f"%n{node.number} = load {self.vector}, ptr {target}")

    def _scatter(self, source: Node, taken: np.ndarray, target: str, put: np.ndarray) -> None:
        def move() -> None:
            value = self._read(source, self._position(taken))
            address = self._at(target, self._position(put))
            self.lines.append(f"store {self._type(source)} {value}, ptr {address}")

        self._for_each(len(put), move)

    def _for_each(self, size: int, body: Callable[[], None]) -> None:
        """Emit a loop over `size` elements. `body` emits its instructions, using `self._index`."""
        self.temporaries += 1
        before, name = self.block, f"pass{self.temporaries}"
        self._index, self.block = f"%{name}.i", name
        self.lines += [f"br label %{name}", f"{name}:"]
        self.lines.append(f"%{name}.i = phi i64 [0, %{before}], [%{name}.next, %{name}]")
        body()
        self._index, self._registers, self.block = "", {}, f"{name}.end"
        self.lines += [
            f"%{name}.next = add i64 %{name}.i, 1",
            f"%{name}.more = icmp slt i64 %{name}.next, {size}",
            f"br i1 %{name}.more, label %{name}, label %{self.block}",
            f"{self.block}:",
        ]

    def _pass(self, nodes: list[Node]) -> None:
        for node in nodes:
            if node.op == "copy":
                self._registers[node] = self._operand(node.args[0], node)
            else:
                self._node(node)
                self._registers[node] = f"%n{node.number}"
            if carried := self._schedule.overwrites.get(node):
                self._operand(carried)  # Later nodes of this pass may still need the old value.
                self._slots[node] = self._slots[carried]
                self._put(node, self._at(self._address(node), self._index), node)
            elif node in self._schedule.stored:
                self._put(node, self._at(self._allocate(node), self._index), node)

    def _copy(self, value: Scalar, target: str) -> None:
        assert isinstance(value, Node)
        size = self._arrays.size(value)
        self._for_each(size, lambda: self._put(value, self._at(target, self._index), value))

    def _write(self, values: list[Scalar], base: str, first: int) -> None:
        if values and self._arrays.size(values[0]) > 1:
            self._copy(values[0], self._at(base, first))
        else:
            super()._write(values, base, first)

    def _put(self, value: Scalar, address: str, like: Node) -> None:
        stored = f"{self._type(like)} {self._operand(value, like)}"
        self.lines.append(f"store {stored}, ptr {address}, align {self.dtype.itemsize}")

    def _instruction(self, node: Node) -> str:
        if node.op == "view":
            address = self._at(self._address(node.args[0]), int(self._arrays.details[node][0]))
            return f"load {self._type(node)}, ptr {address}"
        return super()._instruction(node)

    def _operand(self, value: Scalar, like: Node | None = None) -> str:
        if not isinstance(value, Node) or self._arrays.size(value) == 1:
            return super()._operand(value, like)
        if value not in self._registers:
            self._registers[value] = self._element(value)
        return self._registers[value]

    def _element(self, node: Node) -> str:
        if node.op not in ON_DEMAND:
            return self._read(node, self._index)
        detail = self._arrays.details[node]
        if node.op == "view":
            return self._read(node.args[0], self._position(detail))
        address = f"getelementptr {self.element}, ptr {self._table(detail)}, i64 {self._index}"
        return self._emit(
            self._splat(self._emit(f"load {self.element}, ptr {self._emit(address)}"))
        )

    def _position(self, positions: np.ndarray) -> str:
        """Emit the lookup of `positions[i]` for the current pass's index i."""
        if (np.diff(positions) == 1).all():
            return self._emit(f"add i64 {self._index}, {positions[0]}")
        address = self._emit(f"getelementptr i64, ptr {self._table(positions)}, i64 {self._index}")
        return self._emit(f"load i64, ptr {address}")

    def _read(self, node: Scalar, index: str) -> str:
        assert isinstance(node, Node)
        return self._emit(f"load {self._type(node)}, ptr {self._at(self._address(node), index)}")

    def _at(self, base: str, index: int | str) -> str:
        return self._emit(f"getelementptr {self.vector}, ptr {base}, i64 {index}")

    def _address(self, node: Scalar) -> str:
        assert isinstance(node, Node)
        node = node.of.carried[node.index] if node.of else node
        return self._at("%arrays", self._slots[node])

    def _allocate(self, node: Node) -> str:
        """Allocate the node's slot in the arena, and return its address."""
        size = self._arrays.size(node)
        if self._free[size]:
            self._slots[node] = self._free[size].pop()
        else:
            self._slots[node], self._used = self._used, self._used + self._extent(size)
        return self._address(node)

    def _extent(self, size: int) -> int:
        """Return a slot's length. A gap keeps arrays of one size from sharing the cache's sets."""
        return size + 2 | 1
