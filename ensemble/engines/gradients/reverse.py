"""Reverse-mode differentiation of the source graph (Griewank and Walther, 2008, chapters 3 and 12).

The adjoint of a node is the derivative of the output by it. Nodes are visited last to first, and
each adds adjoint(y) * dy/dx to the adjoint of its operands x.

A loop stores only its carried values. Its adjoint is a loop that runs backwards, reads them, and
recomputes the body. So the code does not grow with the days, nor the memory with the step's length.
"""

from collections.abc import Sequence

import numpy as np

from ensemble.engines.compiler.arrays import ArrayView, Contraction
from ensemble.engines.compiler.graph import Loop, Node, Scalar, UnsupportedError
from ensemble.engines.gradients.chain_rule import PIECEWISE_CONSTANT, operand_adjoint
from ensemble.engines.gradients.copying import BodyCopy, dependents, operands_of, reachable
from ensemble.engines.gradients.memory import Addressing

# The operands that a derivative passes through, for the operations where it is not all of them.
_DIFFERENTIATED = {"select": (1, 2), "with_tangent": (1,), "take": (0,), "stack": (1,)}


def _differentiated(node: Node) -> Sequence[Scalar]:
    if node.boolean or node.op in PIECEWISE_CONSTANT:
        return ()
    if node.op in _DIFFERENTIATED:
        return [node.args[i] for i in _DIFFERENTIATED[node.op]]
    return operands_of(node)


def vector_jacobian_product(
    values: BodyCopy, argument: Node, output: Scalar, cotangent: Scalar, size: int
) -> Scalar:
    """Build cotangent @ d(output)/d(argument) in the kernel's graph.

    Args:
        values: The copy of the source's root.
        argument: An array of the source.
        output: A value of the source, which stands for `size` elements.
        cotangent: A value of the kernel's graph, of that size.
    """
    active = dependents(argument, reachable([output], _differentiated), _differentiated)
    adjoints = _Adjoints(values, active, None)
    adjoints.add(output, cotangent, size)
    adjoints.pull_back()
    return adjoints.total(argument)


class _Adjoints:
    """The adjoints in one iteration of a backward loop, or in the root.

    Only `active` nodes have any: those on a path from the argument to the output.
    """

    def __init__(self, values: BodyCopy, active: set[Node], outer: "_Adjoints | None") -> None:
        self._values, self._active, self._outer = values, active, outer
        self._source, self._target = values.translation.source, values.translation.target
        self._do = values.translation.apply
        # For each node, the sum of its contributions of each size. A scalar's may be arrays.
        self._sums: dict[Node, dict[int, Scalar]] = {}
        # For each array, the buffer for contributions to some of its elements, and the writes.
        self._buffers: dict[Node, tuple[Node, list[Node]]] = {}

    def add(self, node: Scalar, contribution: Scalar, size: int) -> None:
        if isinstance(node, Node) and node in self._active:
            sums = self._sums.setdefault(node, {})
            sums[size] = self._do("add", sums.get(size, 0.0), contribution)

    def total(self, node: Node) -> Scalar:
        """Return a node's adjoint, once all its users have added to it."""
        found: Scalar = 0.0
        for size, part in self._sums.pop(node, {}).items():
            whole = size == self._source.size(node)
            found = self._do("add", found, part if whole else self._target.total(part, size))
        if node in self._buffers:
            found = self._do("add", found, self._target.filled(*self._buffers.pop(node)))
        return found

    def pull_back(self) -> None:
        for step in reversed(self._values.translation.steps[self._values.loop]):
            if isinstance(step, Loop):
                self._through_loop(step)
            elif step in self._active and step.op != "argument":
                self._through_node(step, self.total(step))

    def _scatter(self, array: Scalar, index: Scalar, where: Addressing, values: Scalar) -> None:
        """Add `values` to the adjoint of array[index + offsets]."""
        if not isinstance(array, Node) or array not in self._active:
            return
        size, offsets = self._source.size(array), where.offsets
        if size == 1:
            return self.add(array, values, len(offsets))
        if len(offsets) == size == len(np.unique(offsets)):
            return self.add(array, self._target.elements(values, np.argsort(offsets)), size)
        owner = self
        while owner._values.loop is not array.loop and owner._outer:
            owner = owner._outer
        if array not in owner._buffers:
            owner._buffers[array] = self._target.buffer(owner._values.into, size, True), []
        buffer, writes = owner._buffers[array]
        writes.append(self._target.write(self._values.into, buffer, index, where, values))

    def _through_node(self, node: Node, adjoint: Scalar) -> None:
        values, details = self._values, self._source.details
        if adjoint == 0:
            return
        if node.op == "view":
            self._scatter(node.args[0], 0.0, Addressing(details[node]), adjoint)
        elif node.op == "take":
            self._scatter(node.args[0], values[node.args[1]], details[node], adjoint)
        elif node.op == "assemble":
            for operand, (taken, put) in zip(node.args, details[node], strict=True):
                self._scatter(operand, 0.0, Addressing(taken), self._target.elements(adjoint, put))
        elif node.op == "contract":
            positions = (details[node].outer[:, None] + details[node].inner).ravel()
            each = self._through_contraction(node, details[node], positions, adjoint)
            self._scatter(node.args[0], 0.0, Addressing(positions), each)
        else:
            args = [values[x] for x in node.args]
            for which in _DIFFERENTIATED.get(node.op, range(len(args))):
                if node.args[which] in self._active:
                    part = operand_adjoint(self._do, node.op, which, adjoint, values[node], args)
                    self.add(node.args[which], part, self._source.size(node))

    def _through_contraction(
        self, node: Node, contraction: Contraction, positions: np.ndarray, adjoint: Scalar
    ) -> Scalar:
        """Return the adjoint of each element that is read, as (outer, inner)."""
        target, do, (outer, inner, matrix, combine) = self._target, self._do, contraction
        line = np.repeat(np.arange(len(outer)), len(inner))

        def contracted(value: Scalar, factors: np.ndarray) -> Node:
            size = len(outer) * len(factors)
            lines = ArrayView(
                target.materialise(value, size), np.arange(size).reshape(-1, len(factors))
            )
            return target.contract(lines, factors, "add")

        if combine != "add":  # The elements that equal the extreme share its adjoint.
            read = target.elements(self._values[node.args[0]], positions)
            tied = do("select", do("eq", read, target.elements(self._values[node], line)), 1.0, 0.0)
            return do(
                "mul", tied, target.elements(do("div", adjoint, contracted(tied, matrix)), line)
            )
        if matrix.shape[1] > 1:
            return contracted(adjoint, matrix.T)
        factors = (
            1.0 if (matrix == 1).all() else target.constants(np.tile(matrix[:, 0], len(outer)))
        )
        return do("mul", target.elements(adjoint, line), factors)

    def _through_loop(self, loop: Loop) -> None:
        values, source, target = self._values, self._source, self._target
        phis, results = values.translation.phis[loop], values.translation.results[loop]
        after = {node: self.total(node) for node in results if node in self._active}
        if not after:
            return
        if not loop.length:
            raise UnsupportedError("it differentiates a while loop")
        backwards = Loop(values.into, loop.length, values.into.depth + 1)
        number = target.counter(backwards, backwards=True)
        recorded = [(phi, values.recorded(phi, number)) for phi in phis]
        body = BodyCopy(values.translation, loop, backwards, values, recorded)
        inner = _Adjoints(body, self._active, self)

        finals = {node.index: adjoint for node, adjoint in after.items() if node.op == "result"}
        carried = {
            phi: target.carry(backwards, finals.get(phi.index, 0.0), source.size(phi))
            for phi in phis
            if phi in self._active
        }
        for phi, adjoint in carried.items():
            inner.add(loop.nexts[phi.index], adjoint, source.size(phi))
        for node in (node for node in after if node.op == "stack"):
            (index, row), where = node.args, source.details[node][1]
            inner.add(row, target.take(after[node], body[index], where), len(where.offsets))
        inner.pull_back()
        for phi, adjoint in carried.items():
            first = target.close(adjoint, inner.total(phi))
            self.add(loop.starts[phi.index], first, source.size(phi))
        # What is left belongs to the loop's invariants, and is summed over its iterations.
        for node, sums in inner._sums.items():
            for size, part in sums.items():
                running = target.carry(backwards, 0.0, target.size(part))
                self.add(node, target.close(running, self._do("add", running, part)), size)
