"""Lowers a jaxpr to a graph in which large arrays stay whole, and only small ones are unrolled."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import DotDimensionNumbers

from ensemble.engines.compiler import indexing
from ensemble.engines.compiler.arrays import ArrayNodes, ArrayView, CopyIndices
from ensemble.engines.compiler.graph import HOST_ONLY, Node, Scalar, UnsupportedError, is_boolean
from ensemble.engines.compiler.lowering import Lowering, StackedRows
from ensemble.engines.jaxprs import ClosedJaxpr, Equation, Params, body_of, inner_jaxpr, is_inlined

_MAX_UNROLLED_ELEMENTS = 12
# The host works out special functions one scalar at a time, before the first loop.
_MAX_UNROLLED_FOR_HOST = 2048
_MAX_CUMSUM_LENGTH = 4096
_REARRANGING = {
    *("copy", "stop_gradient", "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev"),
    *("slice", "concatenate", "stack", "tile", "split", "unstack"),
}
_COMBINING = {"sum": "add", "max": "max", "min": "min", "or": "max", "and": "min"}

# An array is either unrolled into scalars or kept whole.
Array = np.ndarray | ArrayView


def equations(closed: ClosedJaxpr) -> Iterator[Equation]:
    """Yield the equations of a jaxpr, descending into its calls and loops."""
    for equation in body_of(closed).eqns:
        if is_inlined(equation) or equation.primitive.name == "scan":
            yield from equations(inner_jaxpr(equation))
        elif equation.primitive.name == "while":
            yield equation
            yield from equations(equation.params["body_jaxpr"])
        else:
            yield equation


def unrolled_size(closed: ClosedJaxpr) -> int:
    """Estimate how many scalar operations the jaxpr has once its arrays are unrolled."""
    computing = (e for e in equations(closed) if e.primitive.name not in _REARRANGING)
    return sum(math.prod(e.outvars[0].aval.shape) for e in computing if e.outvars)


class ArrayLowering(Lowering):
    """A `Lowering` whose values may also be `ArrayView`s, so code size does not grow with them."""

    #: A sum of more elements than this is split into independent parts.
    longest_chain: float = 64

    def __init__(self, dtype: np.dtype, closed: ClosedJaxpr) -> None:
        super().__init__(dtype)
        self.arrays = ArrayNodes(self.graph)
        self._needs_host = any(e.primitive.name in HOST_ONLY for e in equations(closed))

    def output(self, value: Array) -> np.ndarray:
        """Return an output's scalars, or its array node repeated once for each element."""
        if isinstance(value, np.ndarray) and value.size <= _MAX_UNROLLED_ELEMENTS:
            return value
        return np.full(value.shape, self._materialised(value), object)

    def rows(self, value: Any) -> StackedRows:
        if isinstance(value, StackedRows):
            return StackedRows([(loop, self._as_row(row)) for loop, row in value.parts])
        lines = value.positions if isinstance(value, ArrayView) else value
        each = [ArrayView(value.source, x) if isinstance(value, ArrayView) else x for x in lines]
        return StackedRows([(self.graph.root, self._as_row(row)) for row in each])

    def _as_row(self, row: Array) -> np.ndarray:
        return self.output(row) if isinstance(row, ArrayView) else np.asarray(row, object)

    def _equation(self, equation: Equation, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        stacked = any(isinstance(x, StackedRows) for x in operands)
        if stacked or name in ("scan", "while") or is_inlined(equation):
            return super()._equation(equation, operands)
        view = any(isinstance(x, ArrayView) for x in operands)
        if name in _REARRANGING or name in indexing.MOVED_OPERANDS:
            return self._moved(equation, operands) if view else self._as_scalars(equation, operands)
        if not view and not self._are_large(operands):
            return super()._equation(equation, operands)
        result = equation.outvars[0].aval
        if name == "dot_general":
            numbers = equation.params["dimension_numbers"]
            return [self._product(operands[0], operands[1], numbers, result.shape)]
        if name == "cumsum":
            return [self._cumsum(operands[0], equation.params)]
        if name.startswith("reduce_") and name[7:] in _COMBINING:
            return [self._reduced(name[7:], operands[0], equation.params["axes"], result.shape)]
        if name.startswith(("reduce_", "cum", "arg", "sort", "cond")):
            return super()._equation(equation, [*map(self._unrolled, operands)])
        each = [np.array(self._broadcast(x, result.shape), object) for x in operands]
        return [self._whole(self._elementwise(equation, each).item(), result.shape)]

    def _elementwise(self, equation: Equation, operands: list[np.ndarray]) -> np.ndarray:
        result = equation.outvars[0].aval
        return np.asarray(self._compute(equation.primitive.name, equation.params, operands, result))

    def _as_scalars(self, equation: Equation, operands: list[Any]) -> list[Any]:
        return super()._equation(equation, operands)

    def _are_large(self, values: Sequence[np.ndarray]) -> bool:
        for_host = self._needs_host and self._loop is self.graph.root
        most = _MAX_UNROLLED_FOR_HOST if for_host else _MAX_UNROLLED_ELEMENTS
        large = any(value.size > most for value in values)
        return large and any(isinstance(x, Node) for value in values for x in value.flat)

    def _whole(self, value: Scalar, shape: tuple[int, ...]) -> Array:
        """Return a node as an array of this shape, unrolled if it is small."""
        return self._unrolled_if_small(self.arrays.whole(value, shape))

    @staticmethod
    def is_kept_whole(shape: tuple[int, ...]) -> bool:
        return math.prod(shape) > _MAX_UNROLLED_ELEMENTS

    def _unrolled_if_small(self, value: Array) -> Array:
        return value if self.is_kept_whole(value.shape) else self._unrolled(value)

    def _unrolled(self, value: Array) -> np.ndarray:
        """Return the value as a NumPy array with one scalar node for each element."""
        if isinstance(value, np.ndarray):
            return value
        source = self.arrays.materialise(value.source, self.arrays.size(value.source))
        return self._each(lambda at: self.arrays.view(source, np.array([at])), value.positions)

    def _as_view(self, value: Array) -> ArrayView:
        """Return the value as an `ArrayView`, packing its scalars into an array node if need be."""
        if isinstance(value, ArrayView):
            return value
        cells = value.ravel().tolist()
        if not any(isinstance(x, Node) for x in cells) and len(cells) > 1:
            source = self.arrays.constants(value)
            assert isinstance(source, Node)
            return ArrayView(source, np.arange(value.size).reshape(value.shape))
        numbers = {x: i for i, x in enumerate(dict.fromkeys(cells))}
        # An array in memory has at least two elements.
        distinct = [*numbers, *numbers][: max(2, len(numbers))]
        parts = [CopyIndices(np.zeros(1, int), np.array([i])) for i in range(len(distinct))]
        positions = np.reshape([numbers[x] for x in cells], value.shape)
        return ArrayView(self.arrays.assemble(distinct, parts), positions)

    def _broadcast(self, value: Array, shape: tuple[int, ...]) -> Scalar:
        """Return a single operand that stands for the whole array, broadcast to `shape`."""
        if isinstance(value, np.ndarray) and len(set(value.flat)) == 1:
            return value.flat[0]
        value = self._as_view(value)
        return self.arrays.view(value.source, np.broadcast_to(value.positions, shape))

    def _materialised(self, value: Array) -> Node:
        return self.arrays.materialise(self._broadcast(value, value.shape), math.prod(value.shape))

    def _moved(self, equation: Equation, operands: list[Any]) -> list[Any]:
        """Lower a primitive that only moves data, by applying it to the elements' numbers."""
        data = indexing.MOVED_OPERANDS.get(equation.primitive.name, range(len(operands)))
        sources: dict[Node, int] = {}
        numbered, count = [], 0
        for i, operand in enumerate(operands):
            if i not in data or not math.prod(operand.shape):
                numbered.append(self._unrolled(operand))
                continue
            view = self._as_view(operand)
            if view.source not in sources:
                sources[view.source], count = count, count + self.arrays.size(view.source)
            numbered.append(np.asarray(view.positions + sources[view.source]).astype(object))
        results = self._as_scalars(equation, numbered)
        if not all(type(x) is int for result in results for x in result.flat):
            raise UnsupportedError("it indexes a large array by a computed value")
        return [
            self._unrolled_if_small(self._select_numbered(sources, x.astype(int))) for x in results
        ]

    def _select_numbered(self, sources: dict[Node, int], numbers: np.ndarray) -> Array:
        """Return the elements with these `numbers`. `sources` gives each node's first number."""
        parts, flat = {}, numbers.ravel()
        for source, first in sources.items():
            put = np.flatnonzero((first <= flat) & (flat < first + self.arrays.size(source)))
            if len(put) == len(flat):
                return ArrayView(source, numbers - first)
            if len(put):
                parts[source] = CopyIndices(flat[put] - first, put)
        return self.arrays.whole(self.arrays.assemble([*parts], [*parts.values()]), numbers.shape)

    def _contracted(
        self, value: Array, axes: Sequence[int], matrix: np.ndarray, combine: str = "add"
    ) -> Node:
        """Contract `axes` with the matrix's rows, leaving the other axes and then its columns."""
        view = self._as_view(value)
        lines = np.moveaxis(view.positions, list(axes), range(-len(axes), 0))
        return self.arrays.contract(
            ArrayView(view.source, lines.reshape(-1, len(matrix))), matrix, combine
        )

    def _reduced(
        self, kind: str, value: Array, axes: Sequence[int], shape: tuple[int, ...]
    ) -> Array:
        each, numbers = self._broadcast(value, value.shape), value
        if is_boolean(each):
            numbers = self.arrays.whole(self._convert("f", each), value.shape)
        ones = np.ones((math.prod(value.shape[axis] for axis in axes), 1))
        if ones.size == 1:
            return self._whole(each, shape)
        combine = _COMBINING[kind]
        if not shape and len(ones) > self.longest_chain:
            # Independent partial results hide the latency of one long dependency chain.
            lines = max(n for n in range(1, 13) if len(ones) % n == 0)
            view = self._as_view(numbers)
            parts = ArrayView(view.source, view.positions.reshape(lines, -1))
            if lines > 1:
                partial = self.arrays.contract(parts, ones[: len(ones) // lines], combine)
                numbers, axes, ones = self.arrays.whole(partial, (lines,)), [0], ones[:lines]
        node = self._contracted(numbers, axes, ones, combine)
        return self._whole(self._convert("b", node) if is_boolean(each) else node, shape)

    def _cumsum(self, value: Array, options: Params) -> ArrayView:
        """Lower `cumsum` as a product with a triangular matrix of ones."""
        axis = options["axis"]
        if (length := value.shape[axis]) > _MAX_CUMSUM_LENGTH:
            raise UnsupportedError(f"it has a running sum of more than {_MAX_CUMSUM_LENGTH:,}")
        node = self._contracted(
            value, [axis], np.tri(length) if options["reverse"] else np.tri(length).T
        )
        others = [n for i, n in enumerate(value.shape) if i != axis]
        return ArrayView(
            node, np.moveaxis(np.arange(math.prod(value.shape)).reshape(*others, -1), -1, axis)
        )

    def _product(
        self, left: Array, right: Array, numbers: DotDimensionNumbers, shape: tuple[int, ...]
    ) -> Array:
        (summed, of_matrix), (batch, _) = numbers
        if batch or isinstance(right, ArrayView) or any(isinstance(x, Node) for x in right.flat):
            return self._dot(self._unrolled(left), self._unrolled(right), numbers, shape)
        matrix = np.moveaxis(right, list(of_matrix), range(len(of_matrix))).astype(float)
        matrix = matrix.reshape(math.prod(matrix.shape[: len(of_matrix)]), -1)
        return self._whole(self._contracted(left, summed, matrix), shape)

    def _rotate(self, following: Sequence[Any]) -> None:
        """Whole arrays are in memory anyway."""

    def _nodes(self, value: Array) -> list[Node]:
        return [value.source] if isinstance(value, ArrayView) else super()._nodes(value)

    def _select(self, which: np.ndarray, yes: Array, no: Array) -> Array:
        if not self.is_kept_whole(shape := no.shape):
            return super()._select(which, self._unrolled(yes), self._unrolled(no))
        branches = (self._broadcast(x, shape) for x in (yes, no))
        return self._whole(self.graph.apply("select", which.item(), *branches), shape)

    def _carried(self, start: Any) -> Any:
        if math.prod(start.shape) <= _MAX_UNROLLED_ELEMENTS:
            return super()._carried(self._unrolled(start))
        first = self._materialised(start)
        node = super()._carried(np.array(first, object)).item()
        self.arrays.sizes[node] = self.arrays.size(first)
        return self.arrays.whole(node, start.shape)

    def _close_loop(self, carried: Any, following: Any) -> Any:
        if not isinstance(carried, ArrayView):
            return super()._close_loop(carried, self._unrolled(following))
        node = self._materialised(following)
        if node.op == "carried" and node is not carried.source:  # It may be overwritten first.
            node = self.arrays.materialise(node, self.arrays.size(node), copy=True)
        boxed = functools.partial(np.array, dtype=object)
        final = super()._close_loop(boxed(carried.source), boxed(node)).item()
        self.arrays.sizes[final] = self.arrays.size(node)
        return self.arrays.whole(final, carried.shape)
