"""Emits LLVM IR for a graph with the nodes of `memory.py`. Each lane is one run of the function.

    void kernel(own[tile][input][lane], outputs[tile][output][lane], shared[value][lane], i64 tiles)

This is the signature of `cpu/emission.py`, with the shared data where a sweep has its rows. With a
single lane, each array must be followed by room for `pass_width()` more values.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence

from ensemble.engines.compiler.graph import Node, Scalar, UnsupportedError
from ensemble.engines.compiler.lowering import StackedRows
from ensemble.engines.cpu.emission import Kernel
from ensemble.engines.gradients.copying import dependents, operands_of
from ensemble.engines.gradients.memory import OWN, Addressing, MemoryNodes
from ensemble.engines.gradients.wide_passes import WidePassWriter

_LARGEST_ARENA_BYTES = 2**31


class FunctionWriter(WidePassWriter):
    """`own` is the argument that differs between lanes. Each output comes with its size."""

    def __init__(
        self, arrays: MemoryNodes, own: Node, outputs: Sequence[tuple[Scalar, int]], lanes: int
    ) -> None:
        cells = [value for value, size in outputs for _ in range(size)]
        kernel = Kernel(arrays.graph.root, arrays.size(own), cells, StackedRows([]))
        super().__init__(kernel, lanes, arrays)
        self._outputs = outputs
        self._varying = dependents(own, kernel.live, operands_of)

    @property
    def memory_bytes(self) -> int:
        """The size of the arena, once the module is written."""
        return 8 * self._used * self._runs

    def module(self) -> str:
        text = super().module()
        if self.memory_bytes > _LARGEST_ARENA_BYTES:
            raise UnsupportedError(
                f"it needs more than {_LARGEST_ARENA_BYTES >> 30} GB for one run"
            )
        return text

    def _is_uniform(self, value: Scalar) -> bool:
        return self._runs == 1 or value not in self._varying

    def _write(self, values: list[Scalar], base: str, first: int) -> None:
        # In this order, what a wide pass writes past one output is overwritten by the next.
        for value, size in self._outputs:
            self._fill(self._at(base, first), value, size)
            first += size

    def _fill(self, target: str, value: Scalar, size: int) -> None:
        def store() -> None:
            self._store_at(self._as_number(value), self._at(target, self._index))

        self._in_steps(0, size, self._width if size > 1 else 1, store)

    def _address(self, node: Scalar) -> str:
        if isinstance(node, Node) and node.op == "argument":
            return "%inputs" if self._arrays.details[node] == OWN else "%rows"
        return super()._address(node)

    def _unfusable(self, node: Node) -> None:
        detail = self._arrays.details[node]
        match node.op, node.args:
            case "argument", _:
                pass
            case "buffer", _:
                target = self._allocate(node)
                if detail:
                    self._fill(target, 0.0, self._arrays.size(node))
            case "filled", (Node() as buffer, *_):
                self._slots[node] = self._slots[buffer]
            case "take", (array, index):
                self._take(node, array, index, detail)
            case "write", (Node() as buffer, index, values):
                self._write_into(buffer, index, detail, values)
            case _:
                super()._unfusable(node)

    def _cells(self, array: Scalar, index: Scalar, where: Addressing) -> list[str]:
        """Return the address of the current element, or one for each lane if they differ."""
        first = self._at(self._address(array), self._position(where.offsets))
        if not isinstance(index, Node):
            return [self._at(first, int(min(max(index, 0), where.last)))]
        last, name, cells = self._constant(where.last).split()[1], self._operand(index), []
        for lane in range(1 if self._is_uniform(index) else self._runs):
            number = self._emit(f"extractelement {self.vector} {name}, i32 {lane}")
            row = self._emit(f"fptosi double {self._clamp(number, 'double', '0.0', last)} to i64")
            cells.append(
                self._emit(f"getelementptr double, ptr {self._at(first, row)}, i64 {lane}")
            )
        return cells

    def _load_cells(self, cells: list[str]) -> str:
        if len(cells) == 1:
            return self._emit(self._load_from(cells[0]))
        found = "poison"
        for lane, cell in enumerate(cells):
            value = self._emit(f"load double, ptr {cell}")
            found = self._emit(f"insertelement {self.vector} {found}, double {value}, i32 {lane}")
        return found

    def _take(self, node: Node, array: Scalar, index: Scalar, where: Addressing) -> None:
        target = self._allocate(node) if len(where.offsets) > 1 else ""

        def move() -> None:
            value = self._load_cells(self._cells(array, index, where))
            if target:
                self._store_at(value, self._at(target, self._index))
            else:
                kind, value = self._type(node), self._typed(value, node)
                self.lines.append(f"%n{node.number} = bitcast {kind} {value} to {kind}")

        self._for_addressed(move, index, where)

    def _write_into(self, buffer: Node, index: Scalar, where: Addressing, values: Scalar) -> None:
        def move() -> None:
            cells, value = self._cells(buffer, index, where), self._as_number(values)
            if self._arrays.details[buffer]:
                value = self._emit(f"fadd {self.vector} {self._load_cells(cells)}, {value}")
            if len(cells) == 1:
                return self._store_at(value, cells[0])
            for lane, cell in enumerate(cells):
                one = self._emit(f"extractelement {self.vector} {value}, i32 {lane}")
                self.lines.append(f"store double {one}, ptr {cell}")

        self._for_addressed(move, index, where)

    def _for_addressed(self, body: Callable[[], None], index: Scalar, where: Addressing) -> None:
        if self._arrays.size(index) > 1:
            self._in_steps(0, len(where.offsets), 1, body)
        else:
            self._for_exactly(body, where.offsets)

    def _instruction(self, node: Node) -> str:
        if node.op in ("exponent", "significand"):
            return self._field(node.op, self._operand(node.args[0]))
        if node.op == "external_igamma":
            return self._igamma(*map(self._operand, node.args))
        if node.op.startswith("external_"):
            return self._by_lane(node.op.removeprefix("external_"), self._operand(node.args[0]))
        # Which products LLVM fuses with sums depends on the sizes of arrays. The bits must not.
        return super()._instruction(node).replace(" contract ", " ")

    def _field(self, op: str, x: str) -> str:
        """Emit n or m of a positive x = 2^n m, where 1 <= m < 2, from the bits of x."""
        integers = f"<{self.lanes} x i64>"
        bits = self._emit(f"bitcast {self.vector} {x} to {integers}")
        if op == "significand":
            fraction = self._emit(f"and {integers} {bits}, splat (i64 {2**52 - 1})")
            bits = self._emit(f"or {integers} {fraction}, splat (i64 {1023 << 52})")
            return f"bitcast {integers} {bits} to {self.vector}"
        # The biased exponent becomes the low bits of the number 2^52.
        biased = self._emit(f"lshr {integers} {bits}, splat (i64 52)")
        bits = self._emit(f"or {integers} {biased}, splat (i64 {1075 << 52})")
        number = self._emit(f"bitcast {integers} {bits} to {self.vector}")
        return f"fsub {self.vector} {number}, {self._operand(2.0**52 + 1023)}"

    def _igamma(self, a: str, x: str) -> str:
        found, function = "poison", f"inttoptr (i64 {_gammainc_address()} to ptr)"
        for lane in range(self.lanes):
            shape, at = (
                self._emit(f"extractelement {self.vector} {v}, i32 {lane}") for v in (a, x)
            )
            value = self._emit(f"call double {function}(double {shape}, double {at}, i32 0)")
            found = self._emit(f"insertelement {self.vector} {found}, double {value}, i32 {lane}")
        return f"bitcast {self.vector} {found} to {self.vector}"


@functools.cache
def _gammainc_address() -> int:
    """Return the address of SciPy's incomplete gamma function, from its interface for Cython."""
    from scipy import LowLevelCallable
    from scipy.special import cython_special

    function = LowLevelCallable.from_cython(cython_special, "gammainc")
    prototype = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    pointer_of = prototype(("PyCapsule_GetPointer", ctypes.pythonapi))
    return int(pointer_of(function.function, function.signature.encode()))
