"""Lowers a function of scalars, such as a sampler, to a `Subroutine` that other graphs call.

Unlike the main graph, a subroutine may use 64-bit integers, and its loops may run no times.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ensemble.engines.compiler import elementary
from ensemble.engines.compiler.graph import (
    Graph,
    Loop,
    Node,
    Scalar,
    Subroutine,
    UnsupportedError,
    is_boolean,
)
from ensemble.engines.jaxprs import (
    ClosedJaxpr,
    Equation,
    inner_jaxpr,
    interpret,
    is_inlined,
    while_parts,
)

# By JAX's names. These and "to_bits" give integers; "from_bits" reads one as a float again.
INTEGER_OPERATIONS = {
    name: f"integer_{name}"
    for name in ("add", "mul", "and", "or", "xor", "shift_left", "shift_right_logical")
}


def is_integer(value: Scalar) -> bool:
    return isinstance(value, Node) and value.op in ("to_bits", *INTEGER_OPERATIONS.values())


@functools.cache
def subroutine(function: Callable[..., Any], parameters: int) -> Subroutine:
    """Trace and lower `function`, which takes this many float64 scalars."""
    with jax.enable_x64():
        closed = jax.make_jaxpr(function)(*[jax.ShapeDtypeStruct((), np.float64)] * parameters)
    graph = _SubroutineGraph()
    inputs = [graph.leaf("input", graph.root, i, False) for i in range(parameters)]
    (result,) = graph.evaluate(closed, inputs)
    return Subroutine(f"{function.__module__}.{function.__name__}", graph.root, parameters, result)


class _SubroutineGraph(Graph):
    """A graph that neither reassociates arithmetic nor hoists it, as a loop may never run."""

    def __init__(self) -> None:
        super().__init__()
        self._loop, self._rules = self.root, elementary.rules(self, np.dtype(np.float64))

    def apply(self, op: str, *args: Scalar) -> Scalar:
        before, value = self._count, super().apply(op, *args)
        if isinstance(value, Node) and value.number > before:
            value.loop = self._loop
        return value

    def _simplify(self, op: str, a: Scalar, b: Any = None, c: Any = None) -> Scalar | None:
        return super()._simplify(op, a, b, c) if op in ("select", "and", "or") else None

    def evaluate(self, closed: ClosedJaxpr, arguments: Sequence[Scalar]) -> list[Scalar]:
        return interpret(closed, arguments, lambda x: np.asarray(x).item(), self._equation)

    def _equation(self, equation: Equation, operands: list[Scalar]) -> list[Scalar]:
        name = equation.primitive.name
        if is_inlined(equation):
            return self.evaluate(inner_jaxpr(equation), operands)
        types = {str(atom.aval.dtype) for atom in [*equation.invars, *equation.outvars]}
        if any(atom.aval.shape for atom in equation.outvars):
            raise UnsupportedError("a subroutine computes with arrays")
        if name == "bitcast_convert_type" and types == {"float64", "uint64"}:
            return [self.apply("from_bits" if is_integer(operands[0]) else "to_bits", *operands)]
        if name == "convert_element_type" and len(types) == 1:
            return operands
        if name in INTEGER_OPERATIONS and types == {"uint64"}:
            return [self.apply(INTEGER_OPERATIONS[name], *operands)]
        if name == "while" and types <= {"float64", "bool"}:
            return self._while(equation, operands)
        if name in self._rules and types <= {"float64", "bool"}:
            return [self._rules[name](*operands)]
        raise UnsupportedError(f'a subroutine uses "{name}" on {", ".join(sorted(types))}')

    def _while(self, equation: Equation, operands: list[Scalar]) -> list[Scalar]:
        """Lower a while loop with a lane mask, which becomes its first carried value.

        The loop runs until every lane is done, and lanes that finish early keep their state.
        """
        goes_on, body, first = while_parts(equation, operands, self.evaluate)
        starts, outer = [goes_on(first), *first], self._loop
        known_outside = dict(self._known)
        loop = self._loop = Loop(outer, depth=outer.depth + 1, starts=starts)
        loop.carried = [
            self.leaf("carried", loop, i, is_boolean(start), loop) for i, start in enumerate(starts)
        ]
        loop.positions = [0.0] * len(starts)
        running, *state = loop.carried
        after = body(state)
        loop.nexts = [
            self.apply("and", running, goes_on(after)),
            *(self.apply("select", running, *pair) for pair in zip(after, state, strict=True)),
        ]
        self._loop, self._known = outer, known_outside
        return [self.leaf("result", outer, node.index, node.boolean, loop) for node in state]
