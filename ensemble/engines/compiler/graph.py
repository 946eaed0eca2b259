"""The compiler's intermediate representation: a graph of scalar operations in SSA form.

Nodes are optimised as they are built, by constant folding, algebraic simplification and common
subexpression elimination. A node belongs to the innermost loop that any of its operands belongs to,
so loop-invariant code is hoisted without a separate pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Past this, compiling takes longer than the kernel saves.
MAX_OPERATIONS = 60_000


class UnsupportedError(Exception):
    """The function is beyond this compiler. The message says why."""


@dataclass(eq=False)
class Loop:
    """A loop of `length` iterations. The root, of depth 0, is the body that runs once a draw.

    `carried[i]` is a phi node: it is `starts[i]` in the first iteration, and afterwards the value
    that `nexts[i]` had in the previous one. A loop of length 0 is open: it runs once, and then for
    as long as `nexts[0]` is true in any SIMD lane.
    """

    parent: "Loop | None" = None
    length: int = 1
    depth: int = 0
    starts: list["Scalar"] = field(default_factory=list)
    carried: list["Node"] = field(default_factory=list)
    #: Each carried value's relative position in its array, from 0 to 1, for the scheduler.
    positions: list[float] = field(default_factory=list)
    nexts: list["Scalar"] = field(default_factory=list)
    #: An earlier loop, whose row of the same iteration this one's "row" nodes read.
    rows_of: "Loop | None" = None

    def sources(self, index: int) -> list["Scalar"]:
        """Return what a carried value comes from, with the test that ends an open loop."""
        own = [self.starts[index], self.carried[index], self.nexts[index]]
        return own if self.length else [*own, self.carried[0]]


@dataclass(eq=False, slots=True)
class Node:
    """One operation, and the value that it computes.

    Attributes:
        number: Its rank in order of creation, which is also a topological order.
        op: A key of `IN_NUMPY`, or a special form such as "input", "carried" or "lookup".
        args: Its operands, as nodes or constants.
        loop: The loop in whose body it is computed.
        boolean: Whether its value is a boolean, and not a number.
        index: Which input, which entry of a product, or which of a loop's carried values it is.
        of: The loop whose value it is, if it is "carried" or a final "result".
        matrix: The constant matrix of a "product".
        table: The constant table of a "lookup". The index is clamped to it, and NaN counts as 0.
        callee: The subroutine of a "call".
        from_table: Whether it is computed from a lookup.
    """

    number: int
    op: str
    args: tuple["Scalar", ...]
    loop: Loop
    boolean: bool
    index: int = 0
    of: Loop | None = None
    matrix: np.ndarray | None = None
    table: np.ndarray | None = None
    callee: "Subroutine | None" = None
    from_table: bool = False


Scalar = Node | float | int | bool


@dataclass(eq=False)
class Subroutine:
    """A separate graph from float64 inputs to one result, which "call" nodes invoke.

    Its loops ignore `length`: each runs while its first carried value is true in any SIMD lane.
    """

    name: str
    root: Loop
    parameters: int
    result: Scalar


def _special(name: str) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(*values)

    return apply


# These have no SIMD form. SciPy computes them for each draw, and they become extra inputs.
HOST_ONLY = {"erf": "erf", "erfc": "erfc", "igamma": "gammainc", "lgamma": "gammaln"}
COMPARISONS = {"lt": np.less, "le": np.less_equal, "eq": np.equal, "ne": np.not_equal}
LOGIC = {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}
IN_NUMPY: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide},
    **{"neg": np.negative, "abs": np.abs, "sqrt": np.sqrt, "pow": np.float_power},
    **{"floor": np.floor, "trunc": np.trunc, "rint": np.rint, "rem": np.fmod},
    **{"exp": np.exp, "log": np.log, "log1p": np.log1p, "expm1": np.expm1},
    **{"sin": np.sin, "cos": np.cos, "tanh": np.tanh, "atan": np.arctan},
    **{"select": np.where, "two_to": np.exp2, **COMPARISONS, **LOGIC},
    **{"max": np.maximum, "min": np.minimum, "logistic": _special("expit")},
    **{op: _special(name) for op, name in HOST_ONLY.items()},
}
_COMMUTATIVE = {"add", "mul", "eq", "ne", *LOGIC}


def depth(value: Scalar) -> int:
    """Return how deeply nested in loops the value is. A constant has depth -1."""
    return value.loop.depth if isinstance(value, Node) else -1


def is_boolean(value: Scalar) -> bool:
    return value.boolean if isinstance(value, Node) else isinstance(value, bool)


class Graph:
    """Builds nodes, and returns the existing node when an operation is repeated."""

    def __init__(self) -> None:
        self.root = Loop()
        self._known: dict[tuple[Any, ...], Node] = {}
        self._count = 0

    def leaf(self, op: str, loop: Loop, index: int, boolean: bool, of: Loop | None = None) -> Node:
        return Node(self._next_number(), op, (), loop, boolean, index, of)

    def apply(self, op: str, *args: Scalar) -> Scalar:
        """Return op(*args): a constant if all the operands are, and else a simplified node."""
        loops = [arg.loop for arg in args if isinstance(arg, Node)]
        if not loops:
            with np.errstate(all="ignore"):
                return IN_NUMPY[op](*args).item()
        if op in _COMMUTATIVE and _rank(args[0]) < _rank(args[1]):
            args = args[::-1]
        if (simpler := self._simplify(op, *args)) is not None:
            return simpler
        boolean = op in COMPARISONS or op in LOGIC or (op == "select" and is_boolean(args[1]))
        if (key := (op, boolean, *args)) not in self._known:
            loop = max(loops, key=lambda loop: loop.depth)
            from_table = any(isinstance(arg, Node) and arg.from_table for arg in args)
            number = self._next_number()
            self._known[key] = Node(number, op, args, loop, boolean, from_table=from_table)
        return self._known[key]

    def call(self, callee: Subroutine, *args: Scalar) -> Node:
        if (key := (callee, *args)) not in self._known:
            loops = [self.root, *(arg.loop for arg in args if isinstance(arg, Node))]
            loop = max(loops, key=lambda loop: loop.depth)
            self._known[key] = Node(self._next_number(), "call", args, loop, False, callee=callee)
        return self._known[key]

    def product(self, vector: Sequence[Scalar], matrix: np.ndarray) -> list[Node]:
        """Build `vector @ matrix` for a constant matrix, and return a node for each entry."""
        if (key := ("product", matrix.tobytes(), *vector)) not in self._known:
            loop = max((x.loop for x in vector if isinstance(x, Node)), key=lambda loop: loop.depth)
            number = self._next_number()
            self._known[key] = Node(number, "product", tuple(vector), loop, False, matrix=matrix)
        whole = self._known[key]
        return [
            Node(self._next_number(), "entry", (whole,), whole.loop, False, index)
            for index in range(matrix.shape[1])
        ]

    def lookup(self, table: np.ndarray, index: Scalar) -> Scalar:
        """Build `table[index]` for a constant table of floats, with the index clamped to it."""
        if not isinstance(index, Node):
            return float(table[int(np.clip(index, 0, len(table) - 1))])
        if (table == table[0]).all():
            return float(table[0])
        if (key := ("lookup", table.tobytes(), index)) not in self._known:
            self._known[key] = Node(
                self._next_number(),
                "lookup",
                (index,),
                index.loop,
                False,
                table=table,
                from_table=True,
            )
        return self._known[key]

    def nodes_in(self, loop: Loop) -> list[Node]:
        """Return the operations in this loop's own body, in order."""
        return [node for node in self._known.values() if node.loop is loop]

    def _next_number(self) -> int:
        self._count += 1
        if self._count > MAX_OPERATIONS:
            raise UnsupportedError(f"its step has more than {MAX_OPERATIONS:,} operations")
        return self._count

    def _simplify(self, op: str, a: Scalar, b: Any = None, c: Any = None) -> Scalar | None:
        """Return an algebraically simpler form of op(a, b, c), or None if there is none.

        Commutative operands arrive sorted so that `b` is in the outer loop, and so changes less
        often.
        """
        match op:
            case "add" | "sub" if b == 0:
                return a
            case "sub" if a is b:
                return 0.0
            case "sub" if isinstance(b, Node) and b.op == "mul" and b.args[0] is a:
                # Rounding 1 - share would blur a small share.
                if isinstance(share := b.args[1], float) and 1 / 32 <= share <= 1:
                    return self.apply("mul", a, 1 - share)
            case "mul" if b == 0:
                return 0.0
            case "mul" | "div" if b == 1:
                return a
            case "mul" if isinstance(a, Node) and a.op == "mul":
                inner, factor = a.args
                if max(depth(factor), depth(b)) < depth(inner):
                    return self.apply("mul", inner, self.apply("mul", factor, b))
            case "div" if a != 1 and depth(b) < depth(a):
                return self.apply("mul", a, self.apply("div", 1.0, b))
            case "div" if a != 1 and isinstance(b, Node) and b.op == "select" and b.from_table:
                # The guard against 0 / 0 must not bring a steady divisor of a series into the loop.
                # Elsewhere the other rounding would move the days on which triggers fire.
                which, *divisors = b.args
                if max(map(depth, divisors)) < depth(b):
                    inverses = (self.apply("div", 1.0, divisor) for divisor in divisors)
                    return self.apply("mul", a, self.apply("select", which, *inverses))
            case "select" if not isinstance(a, Node):
                return b if a else c
            case "select" if b == c:
                return b
            case "and" if not isinstance(b, Node):
                return a if b else False
            case "or" if not isinstance(b, Node):
                return True if b else a
        return None


def _rank(value: Scalar) -> tuple[int, int]:
    return depth(value), value.number if isinstance(value, Node) else 0
