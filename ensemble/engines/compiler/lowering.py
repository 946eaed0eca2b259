"""Lowers a jaxpr to a graph by unrolling: each array becomes a NumPy array of graph scalars."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ensemble.engines.compiler import elementary, indexing
from ensemble.engines.compiler.graph import (
    MAX_OPERATIONS,
    Graph,
    Loop,
    Node,
    Scalar,
    UnsupportedError,
    depth,
    is_boolean,
)
from ensemble.engines.compiler.rotation import carry_sums
from ensemble.engines.compiler.subroutines import subroutine
from ensemble.engines.jaxprs import (
    ClosedJaxpr,
    Equation,
    Params,
    carry_count,
    inner_jaxpr,
    interpret,
    is_inlined,
    while_parts,
)

# Unrolled, a larger product would overflow the processor's cache of decoded instructions.
_MIN_LOOPED_PRODUCT = 64
# So few terms are added in order, which takes one register. More are added in halves.
_LONGEST_PLAIN_SUM = 8
_OWN_RANDOM_NUMBERS = "it draws random numbers from jax.random"
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


@dataclass
class StackedRows:
    """The stacked outputs of scans. They are streamed to the kernel's output, never stored.

    Each of the `parts` is a loop, and the row that every iteration of that loop appends.
    """

    parts: list[tuple[Loop, np.ndarray]]


def _scalars(value: Any) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.array(value, object)


def _constants(value: Any) -> np.ndarray:
    if not isinstance(getattr(value, "dtype", np.dtype(float)), np.dtype):
        raise UnsupportedError(_OWN_RANDOM_NUMBERS)
    return np.asarray(value).astype(object)


class Lowering:
    """Interprets a jaxpr symbolically, adding its operations to `graph`.

    It raises UnsupportedError for anything that the graph cannot express.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self.graph = Graph()
        self._loop = self.graph.root
        self._rules = elementary.rules(self.graph, dtype)

    def evaluate(self, closed: ClosedJaxpr, arguments: Sequence[Any]) -> list[Any]:
        return interpret(closed, arguments, _constants, self._equation)

    def _equation(self, equation: Equation, operands: list[Any]) -> list[Any]:
        name, options = equation.primitive.name, equation.params
        stacked = any(isinstance(operand, StackedRows) for operand in operands)
        if indexing.is_search(equation) and not stacked:
            numbers = [self._each(functools.partial(self._convert, "f"), x) for x in operands]
            return [indexing.search(self.graph, equation, *numbers)]
        if is_inlined(equation):
            return self.evaluate(inner_jaxpr(equation), operands)
        if stacked:
            if name != "concatenate" or options["dimension"]:
                raise UnsupportedError("it computes with the stacked results of a loop")
            return [
                StackedRows([part for operand in operands for part in self.rows(operand).parts])
            ]
        if name == "scan":
            return self._scan(equation, operands)
        if name == "while":
            return self._while(equation, operands)
        if name == "cond":
            if len(options["branches"]) != 2:
                raise UnsupportedError("it switches among more than two branches")
            which = self.graph.apply("lt", 0.0, operands[0].item())
            no, yes = (self.evaluate(branch, operands[1:]) for branch in options["branches"])
            return [
                self._each("select", _scalars(which), y, n) for y, n in zip(yes, no, strict=True)
            ]
        if name == "split":
            return np.split(operands[0], np.cumsum(options["sizes"])[:-1], options["axis"])
        if name == "unstack":
            return [_scalars(part) for part in np.moveaxis(operands[0], options["axis"], 0)]
        if len(equation.outvars) != 1:
            raise UnsupportedError(f'it uses the JAX primitive "{name}"')
        result = equation.outvars[0].aval
        if math.prod(result.shape) > MAX_OPERATIONS:
            raise UnsupportedError(f"it has an array of more than {MAX_OPERATIONS:,} values")
        if name in indexing.MOVED_OPERANDS:
            return [indexing.move(self.graph, equation, operands)]
        moved = _rearrange(name, options, operands, result.shape)
        return [
            _scalars(self._compute(name, options, operands, result)) if moved is None else moved
        ]

    def output(self, value: Any) -> np.ndarray:
        return value

    def rows(self, value: np.ndarray | StackedRows) -> StackedRows:
        if isinstance(value, StackedRows):
            return value
        return StackedRows([(self.graph.root, _scalars(row)) for row in value])

    def _each(self, name: str | Callable[..., Scalar], *operands: np.ndarray) -> np.ndarray:
        """Apply a rule, given by name or as a function, to each element of the operands."""
        rule = self._rules[name] if isinstance(name, str) else name
        with np.errstate(all="ignore"):
            return _scalars(np.frompyfunc(rule, len(operands), 1)(*operands))

    def _compute(
        self, name: str, options: Params, operands: list[np.ndarray], result: jax.ShapeDtypeStruct
    ) -> Any:
        do = self.graph.apply
        if not isinstance(result.dtype, np.dtype) or name.startswith("random_"):
            raise UnsupportedError(_OWN_RANDOM_NUMBERS)
        if result.dtype.kind in "uc":
            raise UnsupportedError(f"it computes with numbers of the type {result.dtype}")
        if name == "subroutine":
            callee = subroutine(options["function"], len(operands))
            return self._each(functools.partial(self.graph.call, callee), *operands)
        if name == "convert_element_type":
            return self._each(functools.partial(self._convert, result.dtype.kind), *operands)
        if name == "integer_pow":
            power = options["y"]
            return self._each(lambda x: elementary.integer_power(self.graph, x, power), *operands)
        if name == "round" and options["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return self._each("rint", *operands)
        if name == "dot_general":
            return self._dot(operands[0], operands[1], options["dimension_numbers"], result.shape)
        if name == "cumsum":
            flip = functools.partial(np.flip, axis=options["axis"] if options["reverse"] else ())
            running = np.frompyfunc(self._rules["add"], 2, 1).accumulate
            return flip(running(flip(operands[0]), options["axis"]))
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS and operands[0].size:
            axes = list(options["axes"])
            terms = np.moveaxis(operands[0], axes, range(len(axes))).reshape(-1, *result.shape)
            return self._reduce(_REDUCTIONS[name[7:]], terms)
        if name == "div" and result.dtype.kind == "i":
            # Half a unit of margin keeps a rounded quotient on the right side of a whole number.
            nudged = self._each(
                lambda x: do("add", x, do("mul", self._rules["sign"](x), 0.5)), operands[0]
            )
            return self._each("trunc", self._each("div", nudged, operands[1]))
        if name in ("and", "or", "xor", "not") and result.dtype.kind != "b":
            raise UnsupportedError("it computes with the bits of whole numbers")
        if name not in self._rules or (name == "select_n" and len(operands) != 3):
            raise UnsupportedError(f'it uses the JAX primitive "{name}"')
        if name == "select_n":
            operands = [
                self._each(functools.partial(self._convert, "b"), operands[0]),
                *operands[1:],
            ]
        elif name not in ("and", "or", "xor", "not"):
            operands = [self._each(functools.partial(self._convert, "f"), x) for x in operands]
        value = self._each(name, *operands)
        if result.dtype.kind == "b" and name in ("add", "mul", "max", "min"):
            return self._each(functools.partial(self._convert, "b"), value)
        return value

    def _convert(self, kind: str, x: Scalar) -> Scalar:
        """Convert x to a NumPy kind: "b", "i" or "f". Integers are represented as floats."""
        if kind == "b":
            return x if is_boolean(x) else self.graph.apply("ne", x, 0.0)
        if is_boolean(x):
            return self.graph.apply("select", x, 1.0, 0.0)
        return self.graph.apply("trunc", x) if kind == "i" else x

    def _reduce(self, name: str, terms: np.ndarray) -> np.ndarray:
        if len(terms) == 1:
            return _scalars(terms[0])
        half = len(terms) - 1 if len(terms) <= _LONGEST_PLAIN_SUM else len(terms) // 2
        return self._each(name, self._reduce(name, terms[:half]), self._reduce(name, terms[half:]))

    def _dot(
        self,
        a: np.ndarray,
        b: np.ndarray,
        numbers: jax.lax.DotDimensionNumbers,
        shape: tuple[int, ...],
    ) -> np.ndarray:
        def as_batches(x: np.ndarray, summed: Sequence[int], batch: Sequence[int]) -> np.ndarray:
            x = np.moveaxis(x, [*summed, *batch], range(len(summed) + len(batch)))
            terms = math.prod(x.shape[: len(summed)])
            return x.reshape(terms, math.prod(x.shape[len(summed) :][: len(batch)]), -1)

        (summed_a, summed_b), (batch_a, batch_b) = numbers
        left, right = as_batches(a, summed_a, batch_a), as_batches(b, summed_b, batch_b)
        products = [self._matrix_product(left[:, i], right[:, i]) for i in range(left.shape[1])]
        return np.array(products, object).reshape(shape)

    def _matrix_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Build `left.T @ right`: as a loop if one factor is a large constant, else unrolled."""
        for vectors, matrix, order in ((left, right, (0, 1)), (right, left, (1, 0))):
            constant = not any(isinstance(x, Node) for x in matrix.flat)
            in_loops = all(max(map(depth, vector)) > 0 for vector in vectors.T)
            if constant and in_loops and np.count_nonzero(matrix) >= _MIN_LOOPED_PRODUCT:
                rows = [self.graph.product(vector, matrix.astype(float)) for vector in vectors.T]
                return np.array(rows, object).transpose(order)
        return self._reduce("add", self._each("mul", left[:, :, None], right[:, None]))

    def _scan(self, equation: Equation, operands: list[np.ndarray]) -> list[Any]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        if equation.params["reverse"] or not length:
            raise UnsupportedError("it has a loop that runs backwards, or no times")
        if (carries := carry_count(equation)) is None:
            raise UnsupportedError("it scans over an array")
        shared, starts = operands[: len(operands) - carries], operands[len(operands) - carries :]
        outer = self._loop
        loop = self._loop = Loop(outer, length, outer.depth + 1)
        carried = [self._carried(start) for start in starts]
        results = self.evaluate(body, [*shared, *carried])
        if any(isinstance(result, StackedRows) for result in results):
            raise UnsupportedError("it stacks the results of one loop within another")
        loop.nexts = list(loop.starts)
        self._rotate(results[:carries])
        finals = [self._close_loop(*pair) for pair in zip(carried, results, strict=False)]
        self._loop = outer
        return [*finals, *(StackedRows([(loop, row)]) for row in results[carries:])]

    def _rotate(self, following: Sequence[Any]) -> None:
        self._loop.nexts = [value for array in following for value in array.flat]
        carry_sums(self.graph, self._loop)

    def _while(self, equation: Equation, operands: list[Any]) -> list[Any]:
        """Lower a while loop to an open loop, in which lanes that are done keep their state.

        It is hoisted out of the loops that none of its operands belongs to.
        """
        test, body, starts = while_parts(equation, operands, self.evaluate)
        here, nodes = self._loop, (x for operand in operands for x in self._nodes(operand))
        outer = max((x.loop for x in nodes), key=lambda loop: loop.depth, default=self.graph.root)
        first = test(starts)
        loop = self._loop = Loop(outer, 0, outer.depth + 1)
        running, *state = carried = [self._carried(start) for start in (first, *starts)]
        loop.nexts = list(loop.starts)
        after = body(state)
        following = [self._each("and", running, test(after))]
        following += [self._select(running, *pair) for pair in zip(after, state, strict=True)]
        finals = [self._close_loop(*pair) for pair in zip(carried, following, strict=True)]
        self._loop = here
        return finals[1:]

    def _nodes(self, value: Any) -> list[Node]:
        return [x for x in value.flat if isinstance(x, Node)]

    def _select(self, which: np.ndarray, yes: Any, no: Any) -> Any:
        return self._each("select", which, yes, no)

    def _carried(self, start: Any) -> Any:
        """Create the phi nodes of the current loop for an array with the initial value `start`."""
        loop = self._loop
        loop.positions += [i / start.size for i in range(start.size)]

        def carry(first: Scalar) -> Node:
            loop.starts.append(first)
            node = self.graph.leaf("carried", loop, len(loop.carried), is_boolean(first), loop)
            loop.carried.append(node)
            return node

        return self._each(carry, start)

    def _close_loop(self, carried: Any, following: Any) -> Any:
        """Set the phi nodes' next values, and return their values after the last iteration."""
        loop = self._loop
        assert loop.parent
        outer = loop.parent

        def result(node: Any, value: Scalar) -> Node:
            loop.nexts[node.index] = value
            return self.graph.leaf("result", outer, node.index, node.boolean, loop)

        return self._each(result, carried, following)


def _rearrange(
    name: str, options: Params, operands: list[np.ndarray], shape: tuple[int, ...]
) -> np.ndarray | None:
    match name:
        case "copy" | "stop_gradient":
            return operands[0]
        case "reshape" | "squeeze":
            order = options["dimensions"] if name == "reshape" else None
            return operands[0].transpose(order or range(operands[0].ndim)).reshape(shape)
        case "broadcast_in_dim":
            sizes = dict(zip(options["broadcast_dimensions"], operands[0].shape, strict=True))
            aligned = operands[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))])
            return np.broadcast_to(aligned, shape)
        case "transpose":
            return operands[0].transpose(options["permutation"])
        case "rev":
            return np.flip(operands[0], options["dimensions"])
        case "slice":
            strides = options["strides"] or [1] * len(shape)
            parts = map(slice, options["start_indices"], options["limit_indices"], strides)
            return _scalars(operands[0][tuple(parts)])
        case "concatenate":
            return np.concatenate(operands, options["dimension"])
        case "stack":
            return np.stack(operands, options["axis"])
        case "tile":
            return np.tile(operands[0], options["reps"])
        case "iota":
            return np.indices(shape)[options["dimension"]].astype(object)
    return None
