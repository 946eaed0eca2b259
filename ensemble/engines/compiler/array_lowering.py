"""Lowers a jaxpr to a graph in which large arrays stay whole, and only small ones are unrolled."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax.lax import DotDimensionNumbers

from ensemble.engines.compiler import indexing
from ensemble.engines.compiler.arrays import Arrays, Part, Wide
from ensemble.engines.compiler.graph import HOST_ONLY, Node, Scalar, UnsupportedError, is_boolean
from ensemble.engines.compiler.lowering import Lowering, Rows
from ensemble.engines.jaxprs import ClosedJaxpr, Equation, Params, body_of, is_inlined

_MOST_WRITTEN_OUT = 12
# The host works out special functions one scalar at a time, before the first loop.
_MOST_WRITTEN_OUT_FOR_HOST = 2048
_LONGEST_RUNNING_SUM = 4096
_MOST_IN_ONE_CHAIN = 64
_REARRANGING = {
    *("copy", "stop_gradient", "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev"),
    *("slice", "concatenate", "stack", "tile", "split", "unstack"),
}
_COMBINING = {"sum": "add", "max": "max", "min": "min", "or": "max", "and": "min"}

# An array is either unrolled into scalars or kept whole.
Array = np.ndarray | ArrayView


def equations(closed: ClosedJaxpr) -> Iterator[Equation]:
    """Yield the equations of a jaxpr, descending into its calls and scans."""
    for equation in body_of(closed).eqns:
        if is_inlined(equation) or equation.primitive.name == "scan":
            yield from equations(equation.params.get("jaxpr", equation.params.get("call_jaxpr")))
        else:
            yield equation


def written_out_size(closed: ClosedJaxpr) -> int:
    """Estimate how many scalar operations the jaxpr has once its arrays are unrolled."""
    computing = (e for e in equations(closed) if e.primitive.name not in _REARRANGING)
    return sum(math.prod(e.outvars[0].aval.shape) for e in computing if e.outvars)


class ArrayLowering(Lowering):
    """A `Lowering` whose values may also be `ArrayView`s, so code size does not grow with them."""

    def __init__(self, dtype: np.dtype, closed: ClosedJaxpr) -> None:
        super().__init__(dtype)
        self.arrays = Arrays(self.graph)
        self._needs_host = any(e.primitive.name in HOST_ONLY for e in equations(closed))

    def output(self, value: Array) -> np.ndarray:
        """Return an output's scalars, or its array node repeated once for each element."""
        if isinstance(value, np.ndarray) and value.size <= _MOST_WRITTEN_OUT:
            return value
        return np.full(value.shape, self._held(value), object)

    def rows(self, value: Any) -> Rows:
        if isinstance(value, Rows):
            return Rows([(loop, self._as_row(row)) for loop, row in value.parts])
        lines = value.positions if isinstance(value, Wide) else value
        each = [Wide(value.source, x) if isinstance(value, Wide) else x for x in lines]
        return Rows([(self.graph.root, self._as_row(row)) for row in each])

    def _as_row(self, row: Array) -> np.ndarray:
        return self.output(row) if isinstance(row, Wide) else np.asarray(row, object)

    def _equation(self, equation: Equation, operands: list[Any]) -> list[Any]:
        name = equation.primitive.name
        stacked = any(isinstance(x, Rows) for x in operands)
        if stacked or name == "scan" or is_inlined(equation):
            return super()._equation(equation, operands)
        wide = any(isinstance(x, Wide) for x in operands)
        if name in _REARRANGING or name in indexing.MOVED_OPERANDS:
            return self._moved(equation, operands) if wide else self._plainly(equation, operands)
        if not wide and not self._are_large(operands):
            return super()._equation(equation, operands)
        result = equation.outvars[0].aval
        if name == "dot_general":
            numbers = equation.params["dimension_numbers"]
            return [self._product(operands[0], operands[1], numbers, result.shape)]
        if name == "cumsum":
            return [self._running_sum(operands[0], equation.params)]
        if name.startswith("reduce_") and name[7:] in _COMBINING:
            return [self._reduced(name[7:], operands[0], equation.params["axes"], result.shape)]
        if name.startswith(("reduce_", "cum", "arg", "sort", "cond", "while")):
            return super()._equation(equation, [*map(self._written_out, operands)])
        each = [np.array(self._for_all(x, result.shape), object) for x in operands]
        return [self._whole(self._elementwise(equation, each).item(), result.shape)]

    def _elementwise(self, equation: Equation, operands: list[np.ndarray]) -> np.ndarray:
        result = equation.outvars[0].aval
        return np.asarray(self._compute(equation.primitive.name, equation.params, operands, result))

    def _plainly(self, equation: Equation, operands: list[Any]) -> list[Any]:
        return super()._equation(equation, operands)

    def _are_large(self, values: Sequence[np.ndarray]) -> bool:
        for_host = self._needs_host and self._loop is self.graph.root
        most = _MOST_WRITTEN_OUT_FOR_HOST if for_host else _MOST_WRITTEN_OUT
        large = any(value.size > most for value in values)
        return large and any(isinstance(x, Node) for value in values for x in value.flat)

    def _whole(self, value: Scalar, shape: tuple[int, ...]) -> Array:
        """Return a node as an array of this shape, unrolled if it is small."""
        return self._small_written_out(self.arrays.whole(value, shape))

    def _small_written_out(self, value: Array) -> Array:
        return self._written_out(value) if math.prod(value.shape) <= _MOST_WRITTEN_OUT else value

    def _written_out(self, value: Array) -> np.ndarray:
        """Return the value as a NumPy array with one scalar node for each element."""
        if isinstance(value, np.ndarray):
            return value
        source = self.arrays.held(value.source, self.arrays.size(value.source))
        return self._each(lambda at: self.arrays.view(source, np.array([at])), value.positions)

    def _wide(self, value: Array) -> Wide:
        """Return the value as an `ArrayView`, packing its scalars into an array node if need be."""
        if isinstance(value, Wide):
            return value
        cells = value.ravel().tolist()
        if not any(isinstance(x, Node) for x in cells) and len(cells) > 1:
            source = self.arrays.constants(value)
            assert isinstance(source, Node)
            return Wide(source, np.arange(value.size).reshape(value.shape))
        numbers = {x: i for i, x in enumerate(dict.fromkeys(cells))}
        # An array in memory has at least two elements.
        distinct = [*numbers, *numbers][: max(2, len(numbers))]
        parts = [Part(np.zeros(1, int), np.array([i])) for i in range(len(distinct))]
        positions = np.reshape([numbers[x] for x in cells], value.shape)
        return Wide(self.arrays.assemble(distinct, parts), positions)

    def _for_all(self, value: Array, shape: tuple[int, ...]) -> Scalar:
        """Return a single operand that stands for the whole array, broadcast to `shape`."""
        if isinstance(value, np.ndarray) and len(set(value.flat)) == 1:
            return value.flat[0]
        value = self._wide(value)
        return self.arrays.view(value.source, np.broadcast_to(value.positions, shape))

    def _held(self, value: Array) -> Node:
        return self.arrays.held(self._for_all(value, value.shape), math.prod(value.shape))

    def _moved(self, equation: Equation, operands: list[Any]) -> list[Any]:
        """Lower a primitive that only moves data, by applying it to the elements' numbers."""
        data = indexing.MOVED_OPERANDS.get(equation.primitive.name, range(len(operands)))
        sources: dict[Node, int] = {}
        numbered, count = [], 0
        for i, operand in enumerate(operands):
            if i not in data or not math.prod(operand.shape):
                numbered.append(self._written_out(operand))
                continue
            wide = self._wide(operand)
            if wide.source not in sources:
                sources[wide.source], count = count, count + self.arrays.size(wide.source)
            numbered.append(np.asarray(wide.positions + sources[wide.source]).astype(object))
        results = self._plainly(equation, numbered)
        if not all(type(x) is int for result in results for x in result.flat):
            raise UnsupportedError("it indexes a large array by a computed value")
        return [self._small_written_out(self._from(sources, x.astype(int))) for x in results]

    def _from(self, sources: dict[Node, int], numbers: np.ndarray) -> Array:
        """Return the elements with these `numbers`. `sources` gives each node's first number."""
        parts, flat = {}, numbers.ravel()
        for source, first in sources.items():
            put = np.flatnonzero((first <= flat) & (flat < first + self.arrays.size(source)))
            if len(put) == len(flat):
                return Wide(source, numbers - first)
            if len(put):
                parts[source] = Part(flat[put] - first, put)
        return self.arrays.whole(self.arrays.assemble([*parts], [*parts.values()]), numbers.shape)

    def _contracted(
        self, value: Array, axes: Sequence[int], matrix: np.ndarray, combine: str = "add"
    ) -> Node:
        """Contract `axes` with the matrix's rows. The result has the other axes, then its columns.
        """
        wide = self._wide(value)
        lines = np.moveaxis(wide.positions, list(axes), range(-len(axes), 0))
        return self.arrays.contract(
            Wide(wide.source, lines.reshape(-1, len(matrix))), matrix, combine
        )

    def _reduced(self, kind: str, value: Array, axes: Sequence[int], shape: tuple[int, ...]) -> Array:
        each, numbers = self._for_all(value, value.shape), value
        if is_boolean(each):
            numbers = self.arrays.whole(self._convert("f", each), value.shape)
        ones = np.ones((math.prod(value.shape[axis] for axis in axes), 1))
        if ones.size == 1:
            return self._whole(each, shape)
        combine = _COMBINING[kind]
        if not shape and len(ones) > _MOST_IN_ONE_CHAIN:
            # Independent partial results hide the latency of one long dependency chain.
            lines = max(n for n in range(1, 13) if len(ones) % n == 0)
            wide = self._wide(numbers)
            parts = Wide(wide.source, wide.positions.reshape(lines, -1))
            if lines > 1:
                partial = self.arrays.contract(parts, ones[: len(ones) // lines], combine)
                numbers, axes, ones = self.arrays.whole(partial, (lines,)), [0], ones[:lines]
        node = self._contracted(numbers, axes, ones, combine)
        return self._whole(self._convert("b", node) if is_boolean(each) else node, shape)

    def _running_sum(self, value: Array, options: Params) -> Wide:
        """Lower `cumsum` as a product with a triangular matrix of ones."""
        axis = options["axis"]
        if (length := value.shape[axis]) > _LONGEST_RUNNING_SUM:
            raise UnsupportedError(f"it has a running sum of more than {_LONGEST_RUNNING_SUM:,}")
        node = self._contracted(
            value, [axis], np.tri(length) if options["reverse"] else np.tri(length).T
        )
        others = [n for i, n in enumerate(value.shape) if i != axis]
        return Wide(
            node, np.moveaxis(np.arange(math.prod(value.shape)).reshape(*others, -1), -1, axis)
        )

    def _product(self, left: Array, right: Array, numbers: DotDimensionNumbers, shape: tuple[int, ...]) -> Array:
        (summed, of_matrix), (batch, _) = numbers
        if batch or isinstance(right, Wide) or any(isinstance(x, Node) for x in right.flat):
            return self._dot(self._written_out(left), self._written_out(right), numbers, shape)
        matrix = np.moveaxis(right, list(of_matrix), range(len(of_matrix))).astype(float)
        matrix = matrix.reshape(math.prod(matrix.shape[: len(of_matrix)]), -1)
        return self._whole(self._contracted(left, summed, matrix), shape)

    def _carried(self, start: Any) -> Any:
        if math.prod(start.shape) <= _MOST_WRITTEN_OUT:
            return super()._carried(self._written_out(start))
        first = self._held(start)
        node = super()._carried(np.array(first, object)).item()
        self.arrays.sizes[node] = self.arrays.size(first)
        return self.arrays.whole(node, start.shape)

    def _closed(self, carried: Any, following: Any) -> Any:
        if not isinstance(carried, Wide):
            return super()._closed(carried, self._written_out(following))
        node = self._held(following)
        if node.op == "carried" and node is not carried.source:  # It may be overwritten first.
            node = self.arrays.held(node, self.arrays.size(node), anew=True)
        boxed = functools.partial(np.array, dtype=object)
        final = super()._closed(boxed(carried.source), boxed(node)).item()
        self.arrays.sizes[final] = self.arrays.size(node)
        return self.arrays.whole(final, carried.shape)
