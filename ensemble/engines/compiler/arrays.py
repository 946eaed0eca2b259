"""Graph nodes that stand for whole arrays, so that a large model's graph stays small.

An elementwise node has the size of its operands, and is computed in a loop over that many elements.
Every other array node has an entry in `ArrayNodes.details`: the positions of a "view", the values
of "constants", the `CopyIndices` of an "assemble" or the `Contraction` of a "contract".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble.engines.compiler.graph import Graph, Node, Scalar, is_boolean

#: These operations are never stored. Each element is loaded where it is used.
ON_DEMAND = ("view", "constants")
#: These operations cannot be fused. Each fills its array in a loop of its own. From "argument" on,
#: they are those of `gradients/memory.py`.
UNFUSABLE = ("assemble", "contract", "argument", "take", "buffer", "write", "filled")


@dataclass(frozen=True, eq=False)
class ArrayView:
    """An array whose elements lie at these flat `positions` of the array node `source`."""

    source: Node
    positions: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positions.shape


class CopyIndices(NamedTuple):
    """Says how "assemble" copies one operand: result[put] = operand[taken]."""

    taken: np.ndarray
    put: np.ndarray


class Contraction(NamedTuple):
    """A product with a constant matrix, or a reduction, along one axis of an array x.

        y[o, j] = combine over i of x[outer[o] + inner[i]] * matrix[i, j]

    `combine` is "add", "max" or "min".
    """

    outer: np.ndarray
    inner: np.ndarray
    matrix: np.ndarray
    combine: str


class ArrayNodes:
    """Builds a graph's array nodes, reusing identical ones, and holds their sizes and details."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.sizes: dict[Node, int] = {}
        self.details: dict[Node, Any] = {}
        self._known: dict[tuple[Any, ...], Node] = {}

    def size(self, value: Scalar) -> int:
        if not isinstance(value, Node):
            return 1
        if value not in self.sizes:
            self.sizes[value] = max(map(self.size, value.args), default=1)
        return self.sizes[value]

    def whole(self, value: Scalar, shape: tuple[int, ...]) -> ArrayView | np.ndarray:
        """Return a view of all of an array node, or a scalar broadcast to `shape`."""
        if isinstance(value, Node) and (size := self.size(value)) > 1:
            return ArrayView(value, np.arange(size).reshape(shape))
        return np.full(shape, value, object)

    def view(self, source: Node, positions: np.ndarray) -> Node:
        """Return a node for source[positions]. A view of a view or of constants is folded."""
        positions = np.ravel(positions)
        if np.array_equal(positions, np.arange(self.size(source))):
            return source
        if source.op == "view":
            return self.view(source.args[0], self.details[source][positions])  # type: ignore[arg-type]
        if source.op == "constants":
            return self._node("constants", (), len(positions), self.details[source][positions])
        positions = positions if np.ptp(positions) else positions[:1]
        return self._node("view", (source,), len(positions), positions, source.boolean)

    def constants(self, values: np.ndarray) -> Scalar:
        numbers = self._node("constants", (), values.size, values.astype(float).ravel())
        return self._graph.apply("ne", numbers, 0.0) if is_boolean(values.flat[0]) else numbers

    def materialise(self, value: Scalar, size: int, copy: bool = False) -> Node:
        """Return the value as a node of this size that is stored in memory, or as a `copy`."""
        own = isinstance(value, Node) and value.op not in ON_DEMAND and self.size(value) == size
        if own and not copy:
            return value  # type: ignore[return-value]
        return self._node("copy", (value,), size, (value, size), is_boolean(value))

    def assemble(self, operands: Sequence[Scalar], parts: Sequence[CopyIndices]) -> Node:
        held = [self.materialise(x, self.size(x)) if self.size(x) > 1 else x for x in operands]
        size = sum(len(part.put) for part in parts)
        return self._node("assemble", tuple(held), size, tuple(parts), is_boolean(operands[0]))

    def contract(self, lines: ArrayView, matrix: np.ndarray, combine: str) -> Node:
        """Return a "contract" node over the second axis of `lines`, which is (outer, inner)."""
        source, positions = lines.source, lines.positions
        outer, inner = positions[:, 0], positions[0] - positions[0, 0]
        if source.op in ON_DEMAND or not np.array_equal(positions, outer[:, None] + inner):
            source = self.materialise(self.view(source, positions), positions.size)
            outer, inner = np.arange(0, positions.size, len(inner)), np.arange(len(inner))
        detail = Contraction(outer, inner, matrix.astype(float), combine)
        return self._node("contract", (source,), len(outer) * matrix.shape[1], detail)

    def _node(
        self, op: str, args: tuple[Scalar, ...], size: int, detail: Any, boolean: bool = False
    ) -> Node:
        if (key := (op, args, size, boolean, _as_key(detail))) not in self._known:
            loops = [self._graph.root, *(x.loop for x in args if isinstance(x, Node))]
            node = self._graph.leaf(op, max(loops, key=lambda loop: loop.depth), 0, boolean)
            node.args = args
            self._known[key], self.sizes[node], self.details[node] = node, size, detail
        return self._known[key]


def _as_key(detail: Any) -> Any:
    if isinstance(detail, np.ndarray):
        return detail.shape, detail.tobytes()
    return tuple(map(_as_key, detail)) if isinstance(detail, tuple) else detail
