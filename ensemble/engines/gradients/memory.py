"""Array nodes that are read and written at computed indices, and the loops that do so.

    argument   One of the kernel's two input arrays.
    take       array[index + offsets]
    buffer     Memory for "write" nodes, which set or add to buffer[index + offsets].
    filled     A buffer, once all its writes are done. They may lie in inner loops.

Here any value of size 1 may stand for an array that repeats it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.engines.compiler.arrays import ArrayNodes, ArrayView
from ensemble.engines.compiler.graph import Graph, Loop, Node, Scalar, is_boolean

#: The numbers of the arguments: the one that each run has to itself, and the one that all share.
OWN, SHARED = 0, 1


class Addressing(NamedTuple):
    """Says which elements are meant: clip(index, 0, last) + offsets. NaN counts as 0."""

    offsets: np.ndarray
    last: int = 0


def row_addressing(rows: int, size: int) -> Addressing:
    """Address one row of an array, by an index that is the row's number times its size."""
    return Addressing(np.arange(size), (rows - 1) * size)


class MemoryNodes(ArrayNodes):
    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self.graph = graph

    def argument(self, number: int, size: int) -> Node:
        return self._node("argument", (), max(size, 2), number)

    def placed(
        self, op: str, loop: Loop, args: Sequence[Scalar], size: int, detail: object
    ) -> Node:
        """Return a new node in this loop. It is neither hoisted nor merged with an equal one."""
        node = self.graph.leaf(op, loop, 0, False)
        node.args, self.sizes[node], self.details[node] = tuple(args), size, detail
        return node

    def elements(self, value: Scalar, positions: np.ndarray) -> Scalar:
        """Return value[positions]."""
        if not isinstance(value, Node) or self.size(value) == 1:
            return value
        if value.op == "constants" and not np.ptp(chosen := self.details[value][positions]):
            return float(chosen.flat[0])
        return self.view(value, positions)

    def take(self, array: Scalar, index: Scalar, where: Addressing) -> Scalar:
        if not isinstance(index, Node) or self.size(array) == 1:
            first = 0 if isinstance(index, Node) else int(np.clip(index, 0, where.last))
            return self.elements(array, first + where.offsets)
        stored = self.materialise(array, self.size(array))
        return self._node("take", (stored, index), len(where.offsets), where, stored.boolean)

    def buffer(self, loop: Loop, size: int, accumulates: bool) -> Node:
        """Return memory that is new in each iteration of `loop`, and is 0 if it `accumulates`."""
        return self.placed("buffer", loop, (), max(size, 2), accumulates)

    def write(
        self, loop: Loop, buffer: Node, index: Scalar, where: Addressing, values: Scalar
    ) -> Node:
        return self.placed("write", loop, (buffer, index, values), 1, where)

    def filled(self, buffer: Node, writes: Sequence[Node]) -> Node:
        return self.placed("filled", buffer.loop, (buffer, *writes), self.size(buffer), None)

    def stack(self, loop: Loop, index: Scalar, where: Addressing, row: Scalar) -> Node:
        """Return the array in which each iteration of the loop has set one row."""
        assert loop.parent
        buffer = self.buffer(loop.parent, where.last + len(where.offsets), False)
        whole = self.filled(buffer, [self.write(loop, buffer, index, where, row)])
        whole.boolean = is_boolean(row)
        return whole

    def total(self, value: Scalar, count: int) -> Scalar:
        """Return the sum of an array of `count` elements."""
        if not isinstance(value, Node) or self.size(value) == 1:
            return self.graph.apply("mul", value, float(count))
        return self.contract(ArrayView(value, np.arange(count)[None]), np.ones((count, 1)), "add")

    def carry(self, loop: Loop, start: Scalar, size: int = 1) -> Node:
        """Add a phi node to the loop. `close` gives it its next value."""
        node = self.graph.leaf("carried", loop, len(loop.carried), is_boolean(start), loop)
        loop.starts.append(self.materialise(start, size) if size > 1 else start)
        loop.carried.append(node)
        loop.nexts.append(node)
        self.sizes[node] = size
        return node

    def close(self, carried: Node, following: Scalar) -> Node:
        """Set a phi node's next value, and return its value after the last iteration."""
        loop, size = carried.loop, self.size(carried)
        assert loop.parent
        if size > 1 and following is not carried:
            # Another carried array may be overwritten before this one is.
            is_phi = isinstance(following, Node) and following.op == "carried"
            following = self.materialise(following, size, copy=is_phi)
        loop.nexts[carried.index] = following
        result = self.graph.leaf("result", loop.parent, carried.index, carried.boolean, loop)
        self.sizes[result] = size
        return result

    def counter(self, loop: Loop, backwards: bool = False) -> Node:
        """Return the number of the loop's iteration, which is counted down if `backwards`."""
        node = self.carry(loop, loop.length - 1.0 if backwards else 0.0)
        self.close(node, self.graph.apply("add", node, -1.0 if backwards else 1.0))
        return node
