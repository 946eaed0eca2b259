"""Lowers a jaxpr to the source graph, from which the kernel and its adjoint are built.

Beyond `ArrayLowering`, it keeps a scan's stacked results as an array ("stack" nodes), scans over
arrays, and indexes arrays by computed values. It computes no gather with XLA.

The node "with_tangent"(value, tangent) equals `value`, but has the derivative of `tangent`. That
expresses both `stop_gradient` and custom derivative rules.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from ensemble.engines.compiler import indexing
from ensemble.engines.compiler.array_lowering import Array, ArrayLowering
from ensemble.engines.compiler.arrays import ArrayView
from ensemble.engines.compiler.graph import Loop, Node, Scalar, UnsupportedError, is_boolean
from ensemble.engines.gradients.memory import Addressing, MemoryNodes, row_addressing
from ensemble.engines.jaxprs import ClosedJaxpr, Equation, Params, body_of, inner_jaxpr, jvp_rule

_CLAMPING = (GatherScatterMode.CLIP, GatherScatterMode.PROMISE_IN_BOUNDS)
_RUNNING = {"cumsum": ("add", 0.0), "cumprod": ("mul", 1.0)}
# A loop's body, from its carried arrays and its counter to their next values and its rows.
_Body = Callable[[list[Array], Node], Sequence[Array]]


class SourceLowering(ArrayLowering):
    """Derivative rules are followed only if the graph is to be `differentiated`."""

    arrays: MemoryNodes
    # A sum in plain order is the same whatever zeros it is padded with.
    longest_chain = math.inf

    def __init__(self, closed: ClosedJaxpr, differentiated: bool) -> None:
        super().__init__(np.dtype(float), closed)
        self.arrays, self._needs_host = MemoryNodes(self.graph), False
        self._differentiated, do, sign = differentiated, self.graph.apply, self._rules["sign"]
        for op in ("exp", "logistic", "atan", "max", "min"):
            self._rules[op] = functools.partial(do, op)
        self._rules["clamp"] = lambda low, x, high: do("min", do("max", x, low), high)
        self._rules["sign"] = lambda x: self._with_tangent(sign(x), 0.0)
        self._rules["round"] = self._round_away

    def part(self, array: Node, first: int, shape: tuple[int, ...], boolean: bool) -> Array:
        """Return the elements of an array node from `first` on, in this shape."""
        positions = first + np.arange(math.prod(shape)).reshape(shape)
        found = self._unrolled_if_small(ArrayView(array, positions))
        return self._map(functools.partial(self._convert, "b"), found) if boolean else found

    def flat(self, value: Array) -> Scalar:
        """Return one operand for all the array's elements."""
        return self._broadcast(value, value.shape)

    def _equation(self, equation: Equation, operands: list[Any]) -> list[Any]:
        name, options = equation.primitive.name, equation.params
        shapes = [var.aval.shape for var in equation.outvars]
        if not any(map(math.prod, shapes)) or (name == "reduce_sum" and 0 in operands[0].shape):
            return [np.full(shape, 0.0, object) for shape in shapes]
        if name == "stop_gradient":
            return [self._held(operands[0])]
        if name == "custom_jvp_call" and self._differentiated:
            return self._with_rule(equation, operands)
        if name == "custom_vjp_call" and self._differentiated:
            raise UnsupportedError("it has a reverse-mode rule of its own")
        if name == "subroutine" or (name == "cond" and any(map(self.is_kept_whole, shapes))):
            raise UnsupportedError(f'it uses the JAX primitive "{name}"')
        if name in _RUNNING and len(operands[0].shape) == 1:
            return [self._running(*_RUNNING[name], operands[0], options["reverse"])]
        if name == "dynamic_slice":
            shape = shapes[0]
            starts = {axis: self.flat(x) for axis, x in enumerate(operands[1:])}
            return [self._window(operands[0], starts, shape, _offsets(operands[0].shape, shape))]
        if name == "gather" and options["mode"] in _CLAMPING:
            if not options["dimension_numbers"].operand_batching_dims:
                return [self._gather(operands[0], operands[1], options, shapes[0])]
        elif indexing.is_search(equation):
            operands = [*map(self._unrolled, operands)]
        return super()._equation(equation, operands)

    def _map(self, rule: Callable[..., Scalar], *operands: Array) -> Array:
        """Apply a rule to each element of arrays that have one shape."""
        if self.is_kept_whole(shape := operands[0].shape):
            return self._whole(rule(*map(self.flat, operands)), shape)
        return self._each(rule, *map(self._unrolled, operands))

    def _with_tangent(self, value: Scalar, tangent: Scalar) -> Scalar:
        computed = isinstance(value, Node) or isinstance(tangent, Node)
        if is_boolean(value) or not computed or not self._differentiated:
            return value
        return self.graph.apply("with_tangent", value, tangent)

    def _round_away(self, x: Scalar) -> Scalar:
        """Round to the nearest whole number, and a half away from zero."""
        do = self.graph.apply
        whole = do("trunc", x)
        return do("add", whole, do("trunc", do("mul", do("sub", x, whole), 2.0)))

    def _held(self, value: Array) -> Array:
        if isinstance(value, np.ndarray) and not any(isinstance(x, Node) for x in value.flat):
            return value
        return self._map(lambda x: self._with_tangent(x, 0.0), value)

    def _with_rule(self, equation: Equation, operands: list[Array]) -> list[Array]:
        """Lower a call that has its own forward-mode rule.

        The rule's result is linear in the tangents. With the operands as the tangents, and held
        constant everywhere else, it is an expression that has just the derivative that is wanted.
        """
        values = self.evaluate(inner_jaxpr(equation), operands)
        given = operands[equation.params["num_consts"] :]
        if any(atom.aval.dtype.kind != "f" for atom in (*equation.invars, *equation.outvars)):
            raise UnsupportedError("it has a derivative rule for a function of whole numbers")
        held = [*map(self._held, given)]
        rule, constants, zeros = jvp_rule(equation)
        self._differentiated = False
        fixed = [np.asarray(x).astype(object) for x in constants]
        found = iter(self.evaluate(rule, [*fixed, *held, *given])[len(values) :])
        self._differentiated = True
        return [
            self._held(value) if zero else self._map(self._with_tangent, value, next(found))
            for value, zero in zip(values, zeros, strict=True)
        ]

    def _matrix_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self._reduce("add", self._each("mul", left[:, :, None], right[:, None]))

    def _gather(
        self, table: Array, indices: Array, options: Params, shape: tuple[int, ...]
    ) -> Array:
        numbers, sizes = options["dimension_numbers"], options["slice_sizes"]
        batch = [axis for axis in range(len(shape)) if axis not in numbers.offset_dims]
        offsets = _offsets(table.shape, sizes).squeeze(tuple(numbers.collapsed_slice_dims))
        offsets = np.broadcast_to(np.expand_dims(offsets, batch), shape)
        cells = indices.positions if isinstance(indices, ArrayView) else indices
        columns = {
            axis: np.broadcast_to(np.expand_dims(cells[..., i], numbers.offset_dims), shape)
            for i, axis in enumerate(numbers.start_index_map)
        }
        starts: dict[int, Scalar] = {}
        for axis, column in columns.items():
            if isinstance(indices, ArrayView):
                starts[axis] = self.arrays.elements(indices.source, column)
            elif any(isinstance(x, Node) for x in column.flat):
                starts[axis] = self.flat(column)
            else:
                first = column.astype(int).clip(0, table.shape[axis] - sizes[axis])
                offsets = offsets + first * math.prod(table.shape[axis + 1 :])
        return self._window(table, starts, sizes, offsets)

    def _window(
        self, table: Array, starts: dict[int, Scalar], sizes: Sequence[int], offsets: np.ndarray
    ) -> Array:
        """Read the table at flat `offsets` from a corner, whose coordinates are `starts`.

        The corner is moved so that a window of these `sizes` lies within the table.
        """
        do, last = self.graph.apply, 0
        index: Scalar = 0.0
        computed = sum(isinstance(start, Node) for start in starts.values())
        for axis, start in starts.items():
            stride, most = math.prod(table.shape[axis + 1 :]), table.shape[axis] - sizes[axis]
            if not isinstance(start, Node):
                offsets = offsets + int(np.clip(start, 0, most)) * stride
                continue
            inside = self._rules["clamp"](0.0, start, float(most)) if computed > 1 else start
            index, last = do("add", index, do("mul", inside, float(stride))), last + most * stride
        if not computed and isinstance(table, ArrayView):
            positions = np.asarray(table.positions.ravel()[offsets])
            return self._unrolled_if_small(ArrayView(table.source, positions))
        if not computed and isinstance(table, np.ndarray):
            return np.asarray(table.ravel()[offsets], object)
        if (
            _is_table(table)
            and self.arrays.size(index) == 1
            and not self.is_kept_whole(np.shape(offsets))
        ):
            # A lookup reads the table where it is, and "take" would need a copy in each lane.
            cells = np.asarray(table, float).ravel()
            return self._each(
                lambda at: self.graph.lookup(cells[at : at + last + 1], index), offsets
            )
        where = Addressing(np.ravel(offsets), last)
        return self._whole(self.arrays.take(self.flat(table), index, where), np.shape(offsets))

    def _row(self, array: Array, number: Node) -> Array:
        sizes = (1, *array.shape[1:])
        return self._window(array, {0: number}, sizes, _offsets(array.shape, sizes)[0, ...])

    def _running(self, op: str, identity: float, terms: Array, backwards: bool) -> Array:
        """Lower a running sum or product to a loop."""

        def body(carried: list[Array], number: Node) -> list[Array]:
            rule = functools.partial(self.graph.apply, op)
            return [self._map(rule, carried[0], self._row(terms, number))] * 2

        return self._repeat(terms.shape[0], backwards, [np.array(identity, object)], body)[1]

    def _scan(self, equation: Equation, operands: list[Any]) -> list[Any]:
        closed, options = inner_jaxpr(equation), equation.params
        if not options["length"]:
            raise UnsupportedError("it has a loop that runs no times")
        inner = body_of(closed)
        whole, carries = (
            sum(a.aval.shape == b.aval.shape for a, b in zip(*pair, strict=True))
            for pair in ((equation.invars, inner.invars), (equation.outvars, inner.outvars))
        )

        def body(carried: list[Array], number: Node) -> list[Array]:
            rows = [self._row(array, number) for array in operands[whole:]]
            return self.evaluate(closed, [*operands[: whole - carries], *carried, *rows])

        starts = operands[whole - carries : whole]
        return self._repeat(options["length"], options["reverse"], starts, body)

    def _repeat(self, length: int, backwards: bool, starts: list[Array], body: _Body) -> list[Any]:
        """Build a loop, and return its final carried arrays and then its stacked rows."""
        outer, arrays = self._loop, self.arrays
        loop = self._loop = Loop(outer, length, outer.depth + 1)
        number = arrays.counter(loop, backwards)
        carried = [self._carried(start) for start in starts]
        loop.nexts += loop.starts[len(loop.nexts) :]
        results = body(carried, number)
        finals = [self._close_loop(*pair) for pair in zip(carried, results, strict=False)]
        self._loop = outer
        stacks = []
        for row in results[len(starts) :]:
            size = math.prod(row.shape)
            args = self.graph.apply("mul", number, float(size)), self.flat(row) if size else 0.0
            detail = loop, row_addressing(length, size)
            stack = arrays.placed("stack", outer, args, max(2, length * size), detail)
            stack.boolean = is_boolean(args[1])
            stacks.append((stack, (length, *row.shape)))
        # What reads a loop's results must come after all of them in the graph's order.
        return [*finals, *(self.part(stack, 0, shape, False) for stack, shape in stacks)]


def _is_table(array: Array) -> bool:
    """Return whether the array holds only constant numbers."""
    cells = array.flat if isinstance(array, np.ndarray) else [array.source]
    return not any(isinstance(x, Node | bool) for x in cells)


def _offsets(shape: Sequence[int], sizes: Sequence[int]) -> np.ndarray:
    """Return the flat positions of the window of these `sizes` in an array's first corner."""
    return np.asarray(np.ravel_multi_index(tuple(np.indices(sizes)), shape) if shape else 0)
