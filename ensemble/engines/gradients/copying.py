"""Copies the source graph into the kernel's graph, and expands its functions on the way.

The backward pass copies a loop's body a second time, to recompute what it did not store.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ensemble.engines.compiler import elementary
from ensemble.engines.compiler.arrays import ArrayView
from ensemble.engines.compiler.graph import IN_NUMPY, Graph, Loop, Node, Scalar
from ensemble.engines.gradients import special
from ensemble.engines.gradients.memory import MemoryNodes, row_addressing

_FOR_ARRAYS = {"log": special.log, "log1p": special.log1p, "lgamma": special.lgamma}
#: Functions that compiled libraries compute a lane at a time. Their nodes are "external_erf", etc.
EXTERNAL = ("erf", "erfc", "lgamma", "igamma")
Edges = Callable[[Node], Iterable[Scalar]]


def operands_of(node: Node) -> Sequence[Scalar]:
    """Return all that a node's value comes from, through loops too."""
    return node.of.sources(node.index) if node.of else node.args


def reachable(starts: Iterable[Scalar], edges: Edges) -> set[Node]:
    found: set[Node] = set()
    waiting = list(starts)
    while waiting:
        if isinstance(node := waiting.pop(), Node) and node not in found:
            found.add(node)
            waiting += edges(node)
    return found


def dependents(origin: Node, nodes: Iterable[Node], edges: Edges) -> set[Node]:
    """Return those of the nodes from which the edges lead to `origin`, and itself."""
    users: dict[Scalar, list[Node]] = defaultdict(list)
    for node in nodes:
        for operand in edges(node):
            users[operand].append(node)
    return reachable([origin], users.__getitem__)


class Translation:
    """The two graphs, and the order in which each loop of the source is copied.

    Attributes:
        steps: For each loop, the nodes and inner loops of its body, in a topological order.
        phis: For each loop, its live "carried" nodes.
        results: For each loop, its live "result" and "stack" nodes.
    """

    def __init__(self, source: MemoryNodes, outputs: Sequence[Scalar]) -> None:
        self.source, self.target = source, MemoryNodes(Graph())
        self._rules = elementary.rules(self.target.graph, np.dtype(float))
        self.steps: dict[Loop, dict[Node | Loop, None]] = defaultdict(dict)
        self.phis: dict[Loop, list[Node]] = defaultdict(list)
        self.results: dict[Loop, list[Node]] = defaultdict(list)
        for node in sorted(reachable(outputs, operands_of), key=lambda node: node.number):
            source.size(node)  # Sizes are cached, so in this order they need no deep recursion.
            steps = self.steps[node.loop]
            if node.op == "carried":
                self.phis[node.loop].append(node)
            elif node.op in ("result", "stack"):
                inner = node.of or source.details[node][0]
                self.results[inner].append(node)
                steps.pop(inner, None)  # A loop takes the place of its last result.
                steps[inner] = None
            else:
                steps[node] = None

    def apply(self, op: str, *args: Scalar) -> Scalar:
        """Build an elementwise operation of the source in the kernel's graph."""
        graph, size = self.target.graph, max(map(self.target.size, args))
        if op in IN_NUMPY and not any(isinstance(x, Node) for x in args):
            return graph.apply(op, *args)
        if op == "digamma":
            found = special.digamma(graph, *args)
        elif op in _FOR_ARRAYS and size > 1:
            found = _FOR_ARRAYS[op](graph, *args)
        elif op in EXTERNAL:
            found = graph.apply(f"external_{op}", *args)
        else:
            found = self._rules[op](*args)
        self.target.size(found)
        return found


class BodyCopy:
    """A copy of one iteration of the source's `loop`, in the kernel's loop `into`.

    `copy[x]` is the copy of x, which may belong to an enclosing loop. `phis` has the values that
    stand for the loop's carried nodes.
    """

    def __init__(
        self,
        translation: Translation,
        loop: Loop,
        into: Loop,
        outer: "BodyCopy | None" = None,
        phis: Iterable[tuple[Node, Scalar]] = (),
    ) -> None:
        self.translation, self.loop, self.into, self._outer = translation, loop, into, outer
        self._source, self._target = translation.source, translation.target
        self._copies = dict(phis)
        self._inner: dict[Loop, tuple[BodyCopy, Node]] = {}
        for step in translation.steps[loop]:
            if isinstance(step, Loop):
                self._copy_loop(step)
            else:
                self._copies[step] = self._copy_node(step)

    def __getitem__(self, value: Scalar) -> Scalar:
        if not isinstance(value, Node):
            return value
        if value.loop is not self.loop and self._outer:
            return self._outer[value]
        return self._copies[value]

    def recorded(self, phi: Node, number: Node) -> Scalar:
        """Have an inner loop store a carried node, and return its value in iteration `number`."""
        body, counter = self._inner[phi.loop]
        target, size = self._target, self._source.size(phi)
        where = row_addressing(phi.loop.length, size)
        written, read = (target.graph.apply("mul", i, float(size)) for i in (counter, number))
        return target.take(target.stack(body.into, written, where, body[phi]), read, where)

    def _copy_loop(self, loop: Loop) -> None:
        source, target = self._source, self._target
        into = Loop(self.into, loop.length, self.into.depth + 1)
        phis = {
            phi: target.carry(into, self[loop.starts[phi.index]], source.size(phi))
            for phi in self.translation.phis[loop]
        }
        body = BodyCopy(self.translation, loop, into, self, phis.items())
        self._inner[loop] = body, target.counter(into)
        finals = {p.index: target.close(own, body[loop.nexts[p.index]]) for p, own in phis.items()}
        for node in self.translation.results[loop]:
            if node.op == "result":
                self._copies[node] = finals[node.index]
            else:
                index, row = node.args
                where = source.details[node][1]
                self._copies[node] = target.stack(into, body[index], where, body[row])

    def _copy_node(self, node: Node) -> Scalar:
        source, target = self._source, self._target
        args, detail = [self[x] for x in node.args], source.details.get(node)
        match node.op:
            case "with_tangent" | "copy":
                return args[0]
            case "argument":
                return target.argument(source.details[node], source.size(node))
            case "constants":
                values = source.details[node]
                return target.constants(values) if len(values) > 1 else float(values[0])
            case "view":
                return target.elements(args[0], source.details[node])
            case "take":
                return target.take(args[0], args[1], source.details[node])
            case "assemble" if detail:
                sizes = map(source.size, node.args)
                held = [
                    target.materialise(x, size) if size > 1 else x
                    for x, size in zip(args, sizes, strict=True)
                ]
                return target.assemble(held, detail)
            case "contract" if detail:
                whole = target.materialise(args[0], source.size(node.args[0]))
                lines = ArrayView(whole, detail.outer[:, None] + detail.inner)
                return target.contract(lines, detail.matrix, detail.combine)
        if node.table is not None:
            return target.graph.lookup(node.table, args[0])
        return self.translation.apply(node.op, *args)
