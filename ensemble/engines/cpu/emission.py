"""Emits a graph as LLVM IR, in text. A tile is a SIMD vector of draws, one in each lane.

void kernel(inputs[tile][input][lane], scalars[tile][scalar][lane],
            rows[tile][row][column][lane], i64 tiles)
"""

import functools
import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ensemble.engines.compiler.graph import HOST_ONLY, Loop, Node, Scalar, UnsupportedError
from ensemble.engines.compiler.lowering import StackedRows
from ensemble.engines.compiler.scheduling import schedule
from ensemble.engines.cpu import native
from ensemble.engines.cpu.products import product_function

_INSTRUCTIONS = {
    **{op: f"f{op} contract" for op in ("add", "sub", "mul")},
    **{"div": "fdiv", "rem": "frem", "neg": "fneg", "and": "and", "or": "or", "xor": "xor"},
    **{"lt": "fcmp olt", "le": "fcmp ole", "eq": "fcmp oeq", "ne": "fcmp une"},
}
_INTRINSICS = {
    **{op: op for op in ("sqrt", "floor", "trunc", "rint", "log", "sin", "cos", "pow")},
    "abs": "fabs",
}
_FROM_LIBM = {"tanh", "log1p", "expm1"}
_SUM_REGISTERS = 8


class Kernel:
    """A graph's outputs, and the `live` nodes that remain after dead-code elimination.

    The nodes in `from_host` are special functions that SciPy computes before the kernel is called.
    They are passed to it as extra inputs, after the program's own.
    """

    def __init__(
        self, root: Loop, inputs: int, scalars: Sequence[Scalar], rows: StackedRows
    ) -> None:
        self.root, self.scalars, self.rows = root, scalars, rows
        self.live = dependencies([*scalars, *(x for _, row in rows.parts for x in row.flat)])
        # The code holds their addresses, so they must live as long as it is used.
        self.tables: list[np.ndarray] = []
        self.from_host = [node for node in self.live if node.op in HOST_ONLY]
        self.input_indices = {node: inputs + i for i, node in enumerate(self.from_host)}
        self.inputs = inputs + len(self.from_host)
        for node in self.from_host:
            needed = dependencies([node], past_host=True)
            if any(other.loop is not root or other.of for other in needed):
                raise UnsupportedError(f'it uses "{node.op}" on a value that changes in time')
            if any(other.callee for other in needed):
                raise UnsupportedError(f'it uses "{node.op}" on a value that depends on chance')

    @property
    def carried(self) -> int:
        return sum(node.op == "carried" for node in self.live)

    @property
    def row_values(self) -> int:
        return sum(loop.length * row.size for loop, row in self.rows.parts)


def dependencies(values: Iterable[Scalar], past_host: bool = False) -> list[Node]:
    """Return the nodes that these values depend on, in topological order.

    The search stops at nodes that the host computes, unless `past_host` is set.
    """
    found: set[Node] = set()
    waiting = list(values)
    while waiting:
        node = waiting.pop()
        if isinstance(node, Node) and node not in found:
            found.add(node)
            if past_host or node.op not in HOST_ONLY:
                waiting += node.args
            if loop := node.of:
                waiting += loop.sources(node.index)
    return sorted(found, key=lambda node: node.number)


@functools.lru_cache(maxsize=256)
def _interned(content: bytes) -> np.ndarray:
    """Intern a constant table, so that equal kernels have the same IR and compile only once."""
    return np.frombuffer(content, np.uint8).copy()


def needed_on_host(nodes: Sequence[Node]) -> list[Node]:
    return dependencies(nodes, past_host=True)


class Writer:
    """Generates a kernel's IR for a CPU. The GPU's writer is a subclass with a single lane.

    LLVM values are handled as their names in the IR, such as "%n12".
    """

    def __init__(self, kernel: Kernel, dtype: np.dtype, lanes: int) -> None:
        self.kernel, self.dtype, self.lanes = kernel, dtype, lanes
        self.element = "float" if dtype == np.float32 else "double"
        self.vector = f"<{lanes} x {self.element}>"
        #: The LLVM type in memory of one value for a whole tile.
        self.column = self.vector
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.buffers: list[str] = []
        self.products: dict[tuple[tuple[int, ...], bytes], str] = {}
        self.block, self.temporaries = "tile", 0
        self.members: dict[Loop, list[Node]] = defaultdict(list)
        for node in kernel.live:
            self.members[node.loop].append(node)
        self.written: set[Node | Loop] = set()
        self.first_value: dict[Loop, list[tuple[int, np.ndarray]]] = defaultdict(list)
        offset = 0
        for loop, row in kernel.rows.parts:
            self.first_value[loop].append((offset, row))
            offset += loop.length * row.size

    def _tile(self) -> None:
        """Emit the code that processes the tile %t."""
        kernel = self.kernel
        sizes = {"inputs": kernel.inputs, "scalars": len(kernel.scalars), "rows": kernel.row_values}
        for name, size in sizes.items():
            self.lines.append(
                f"%{name} = getelementptr [{size} x {self.column}], ptr %all_{name}, i64 %t"
            )
        self._body(kernel.root, "0")
        self._write(list(kernel.scalars), "%scalars", 0)

    def module(self) -> str:
        self._tile()
        # Left to itself, LLVM spills vectors across cache lines, which halves the speed.
        declare, enter, leave = native.flushing_denormals()
        return "\n".join([
            *sorted(self.declarations),
            declare,
            "define void @kernel(ptr noalias %all_inputs, ptr noalias %all_scalars,",
            f"    ptr noalias %all_rows, i64 %tiles) alignstack(64) {native.tuning()} {{",
            "entry:", *self.buffers, enter, "br label %tile",
            "tile:", f"%t = phi i64 [0, %entry], [%t.next, %{self.block}]",
            *self.lines,
            "%t.next = add i64 %t, 1", "%t.more = icmp slt i64 %t.next, %tiles",
            "br i1 %t.more, label %tile, label %done",
            "done:", leave, "ret void", "}",
        ])  # fmt: skip

    def _body(self, loop: Loop, passes: str) -> None:
        """Emit one iteration of a loop. `passes` is the IR value of its counter."""
        members = self.members[loop]
        for offset, row in self.first_value[loop.rows_of] if loop.rows_of else ():
            start = self._row_start(row, passes)
            for node in (node for node in members if node.op == "row"):
                self.lines.append(f"%n{node.number} = {self._load(start, offset + node.index)}")
        straight = loop.parent and not any(node.op == "result" for node in members)
        # Rows of carried values are written first, which frees their registers.
        rows = (x for _, row in self.first_value[loop] for x in row.flat if isinstance(x, Node))
        if rows_first := all(node.op == "carried" for node in rows):
            self._write_rows(loop, passes)
        for node in schedule(loop, members) if straight else members:
            self._node(node)
        for inner in list(self.first_value):
            if inner.parent is loop:
                self._loop(inner)
        if not rows_first:
            self._write_rows(loop, passes)

    def _write_rows(self, loop: Loop, passes: str) -> None:
        for offset, row in self.first_value[loop]:
            self._write(list(row.flat), self._row_start(row, passes), offset)

    def _row_start(self, row: np.ndarray, passes: str) -> str:
        return self._emit(f"getelementptr [{row.size} x {self.column}], ptr %rows, i64 {passes}")

    def _write(self, values: list[Scalar], base: str, first: int) -> None:
        for i, value in enumerate(values):
            self._store(value, base, first + i)

    def _in_registers(self, node: Node) -> bool:
        return True

    def _loop(self, loop: Loop) -> None:
        if loop in self.written:
            return
        if loop.rows_of:
            self._loop(loop.rows_of)
        self.written.add(loop)
        before, name = self.block, f"loop{len(self.written)}"
        self.block = name
        self.lines += [f"br label %{name}", f"{name}:"]
        head = len(self.lines)
        self._body(loop, f"%{name}.i")
        counter = f"%{name}.i = phi i64 [0, %{before}], [%{name}.next, %{self.block}]"
        self.lines[head:head] = [counter, *self._phis(loop, before)]
        self.block = f"{name}.end"
        self.lines += [
            f"%{name}.next = add i64 %{name}.i, 1",
            f"%{name}.more = icmp slt i64 %{name}.next, {loop.length}"
            if loop.length
            else f"%{name}.more = {self._in_any_lane(loop.nexts[0], loop.carried[0])}",
            f"br i1 %{name}.more, label %{name}, label %{self.block}",
            f"{self.block}:",
        ]

    def _in_any_lane(self, value: Scalar, like: Node) -> str:
        function, mask = f"i1 @llvm.vector.reduce.or.v{self.lanes}i1", self._type(like)
        self.declarations.add(f"declare {function}({mask})")
        return f"call {function}({mask} {self._operand(value, like)})"

    def _phis(self, loop: Loop, before: str) -> list[str]:
        """Return the loop's phi instructions, with edges from `before` and the current block."""
        phis = []
        for node in self.members[loop]:
            if node.op == "carried" and self._in_registers(node):
                start, following = (
                    self._operand(x[node.index], node) for x in (loop.starts, loop.nexts)
                )
                edges = f"[{start}, %{before}], [{following}, %{self.block}]"
                phis.append(f"%n{node.number} = phi {self._type(node)} {edges}")
        return phis

    def _node(self, node: Node) -> None:
        if node.op == "result" and node.of:
            self._loop(node.of)
        elif node.matrix is not None:
            self._product(node, node.matrix)
        elif node.op not in ("carried", "row"):
            self.lines.append(f"%n{node.number} = {self._instruction(node)}")

    def _product(self, node: Node, matrix: np.ndarray) -> None:
        if (key := (matrix.shape, matrix.tobytes())) not in self.products:
            name = self.products[key] = f"product{len(self.products)}"
            registers = -(-self.lanes * self.dtype.itemsize // native.register_bytes())
            together = max(1, _SUM_REGISTERS // registers)
            self.declarations.add(
                product_function(name, matrix, self.element, self.lanes, together, self._constant)
            )
        given, found = f"%n{node.number}.x", f"%n{node.number}"
        for buffer, size in zip((given, found), matrix.shape, strict=True):
            self.buffers.append(f"{buffer} = alloca [{size} x {self.vector}]")
        for i, value in enumerate(node.args):
            self._store(value, given, i)
        self.lines.append(f"call void @{self.products[key]}(ptr {given}, ptr {found})")

    def _instruction(self, node: Node) -> str:
        """Return the right-hand side that computes the node, after emitting any helper lines."""
        op, vector = node.op, self.vector
        if op == "entry":
            return self._load(self._operand(node.args[0]), node.index)
        if op == "input" or op in HOST_ONLY:
            return self._load("%inputs", self.kernel.input_indices.get(node, node.index))
        if node.table is not None:
            return self._lookup(node.table, node.args[0])
        if node.callee:
            arguments = ", ".join(f"{vector} {self._operand(arg)}" for arg in node.args)
            return f"call {vector} @{node.callee.name}({arguments})"
        if op == "select":
            which, yes, no = node.args
            branches = (f"{self._type(node)} {self._operand(x, node)}" for x in (yes, no))
            return f"select <{self.lanes} x i1> {self._operand(which)}, {', '.join(branches)}"
        model = next(arg for arg in node.args if isinstance(arg, Node))
        operands = [self._operand(arg, model) for arg in node.args]
        if op in _INSTRUCTIONS:
            return f"{_INSTRUCTIONS[op]} {self._type(model)} {', '.join(operands)}"
        if op == "two_to":
            return self._exp2(operands[0])
        if op in _FROM_LIBM:
            return self._by_lane(op + "f" * (self.dtype == np.float32), operands[0])
        function = f"{vector} @llvm.{_INTRINSICS[op]}.v{self.lanes}f{8 * self.dtype.itemsize}"
        self.declarations.add(f"declare {function}({', '.join([vector] * len(operands))})")
        return f"call {function}({', '.join(f'{vector} {x}' for x in operands)})"

    def _table(self, values: np.ndarray) -> str:
        """Return an IR pointer to a constant array, as i64 or as the kernel's float type."""
        with np.errstate(over="ignore"):
            data = values.astype(np.int64 if values.dtype.kind == "i" else self.dtype)
        self.kernel.tables.append(_interned(data.tobytes()))
        return f"inttoptr (i64 {self.kernel.tables[-1].ctypes.data} to ptr)"

    def _splat(self, value: str) -> str:
        vector, zeros = self.vector, f"<{self.lanes} x i32> zeroinitializer"
        one = self._emit(f"insertelement {vector} poison, {self.element} {value}, i32 0")
        return f"shufflevector {vector} {one}, {vector} poison, {zeros}"

    def _lookup(self, table: np.ndarray, index: Scalar) -> str:
        """Emit table[index]: one load if the index is the same in all lanes, and else a gather."""
        element, vector, lanes, size = self.element, self.vector, self.lanes, self.dtype.itemsize
        base = self._table(table)
        last = self._constant(len(table) - 1)
        if self._is_uniform(index):
            first = self._emit(f"extractelement {vector} {self._operand(index)}, i32 0")
            first = self._clamp(first, element, "0.0", last.split()[1])
            row = self._emit(f"fptosi {element} {first} to i64")
            address = self._emit(f"getelementptr {element}, ptr {base}, i64 {row}")
            return self._splat(self._emit(f"load {element}, ptr {address}, align {size}"))
        inside = self._clamp(self._operand(index), vector, "zeroinitializer", f"splat ({last})")
        rows = self._emit(f"fptosi {vector} {inside} to <{lanes} x i32>")
        addresses = self._emit(f"getelementptr {element}, ptr {base}, <{lanes} x i32> {rows}")
        return self._gather(addresses)

    def _is_uniform(self, value: Scalar) -> bool:
        """Return whether the value is the same in all lanes."""
        return self.lanes == 1 or not any(
            node.op == "input" for node in dependencies([value], past_host=True)
        )

    def _gather(self, addresses: str) -> str:
        vector, lanes, size = self.vector, self.lanes, self.dtype.itemsize
        function = f"{vector} @llvm.masked.gather.v{lanes}f{8 * size}.v{lanes}p0"
        pointers, mask = f"<{lanes} x ptr>", f"<{lanes} x i1>"
        self.declarations.add(f"declare {function}({pointers}, i32, {mask}, {vector})")
        operands = f"{pointers} {addresses}, i32 {size}, {mask} splat (i1 true), {vector} poison"
        return f"call {function}({operands})"

    def _clamp(self, value: str, kind: str, low: str, high: str) -> str:
        """Emit a clamp to [low, high]. NaN becomes `low`, so no index falls outside a table."""
        flag = f"<{self.lanes} x i1>" if kind == self.vector else "i1"
        for comparison, end in (("ogt", low), ("olt", high)):
            keeps = self._emit(f"fcmp {comparison} {kind} {value}, {end}")
            value = self._emit(f"select {flag} {keeps}, {kind} {value}, {kind} {end}")
        return value

    def _exp2(self, exponent: str) -> str:
        """Emit 2^n for a whole number n, by writing n + bias into a float's exponent field.

        Adding 2^(mantissa bits) + bias leaves that integer in the low bits, and a shift moves it
        up.
        """
        limits, bits = np.finfo(self.dtype), 8 * self.dtype.itemsize
        integers = f"<{self.lanes} x i{bits}>"
        bias = self._operand(2.0**limits.nmant + limits.maxexp - 1)
        biased = self._emit(f"fadd {self.vector} {exponent}, {bias}")
        raw = self._emit(f"bitcast {self.vector} {biased} to {integers}")
        shifted = self._emit(f"shl {integers} {raw}, splat (i{bits} {limits.nmant})")
        return f"bitcast {integers} {shifted} to {self.vector}"

    def _by_lane(self, function: str, operand: str) -> str:
        """Emit a call of a scalar C library function for each lane."""
        element, result = self.element, operand
        self.declarations.add(f"declare {element} @{function}({element})")
        for lane in range(self.lanes):
            value = self._emit(f"extractelement {self.vector} {operand}, i32 {lane}")
            value = self._emit(f"call {element} @{function}({element} {value})")
            result = self._emit(
                f"insertelement {self.vector} {result}, {element} {value}, i32 {lane}"
            )
        return f"bitcast {self.vector} {result} to {self.vector}"

    def _load(self, base: str, index: int) -> str:
        address = self._emit(f"getelementptr {self.column}, ptr {base}, i64 {index}")
        return f"load {self.vector}, ptr {address}, align {self.dtype.itemsize}"

    def _store(self, value: Scalar, base: str, index: int) -> None:
        address = self._emit(f"getelementptr {self.column}, ptr {base}, i64 {index}")
        stored = f"{self.vector} {self._operand(value)}"
        self.lines.append(f"store {stored}, ptr {address}, align {self.dtype.itemsize}")

    def _emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        self.temporaries += 1
        self.lines.append(f"%v{self.temporaries} = {instruction}")
        return f"%v{self.temporaries}"

    def _type(self, node: Node) -> str:
        return f"<{self.lanes} x i1>" if node.boolean else self.vector

    def _operand(self, value: Scalar, like: Node | None = None) -> str:
        """Return the IR operand for a node, or for a constant with the type of `like`."""
        if isinstance(value, Node):
            if value.op == "result" and value.of:
                return self._operand(value.of.nexts[value.index], value)
            return f"%n{value.number}"
        if like and like.boolean:
            return f"splat (i1 {'true' if value else 'false'})"
        return f"splat ({self._constant(value)})"

    def _constant(self, value: float) -> str:
        with np.errstate(over="ignore"):
            rounded = float(self.dtype.type(value))
        return f"{self.element} 0x{struct.pack('>d', rounded).hex().upper()}"
