"""Loop fusion: orders the body of a loop in which some nodes are arrays.

The body is split into levels. A level runs its unfusable operations and inner loops, then its
scalars, then one fused pass over the elements for each size of array. Elementwise nodes are
scheduled as late as possible, so that most are consumed in their own pass and stay in registers.
"""

import graphlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from ensemble.engines.compiler.arrays import ON_DEMAND, UNFUSABLE, ArrayNodes
from ensemble.engines.compiler.graph import HOST_ONLY, Loop, Node, Scalar

Task = Node | Loop


@dataclass
class Level:
    """One stage of a loop's body. `passes` maps an array size to the nodes fused over it."""

    whole: list[Task] = field(default_factory=list)
    scalars: list[Node] = field(default_factory=list)
    passes: dict[int, list[Node]] = field(default_factory=lambda: defaultdict(list))
    #: The arrays that nothing reads after this level.
    released: list[Node] = field(default_factory=list)


class FusionSchedule:
    """Assigns each loop's nodes to levels, and decides which arrays must be stored.

    Args:
        arrays: The sizes of the array nodes.
        members: The live nodes of each loop.
        outputs: The values that each loop writes out or carries to its next iteration.
    """

    def __init__(
        self,
        arrays: ArrayNodes,
        members: Mapping[Loop, Sequence[Node]],
        outputs: Mapping[Loop, Sequence[Scalar]],
    ) -> None:
        self._arrays, self._members, self._outputs = arrays, members, outputs
        #: The elementwise nodes that are read outside their own pass.
        self.stored: set[Node] = set()
        #: The next values that can be written straight over the carried array.
        self.overwrites: dict[Node, Node] = {}

    def levels(self, loop: Loop) -> list[Level]:
        """Return the levels of the loop's body, and add to `stored` and `overwrites`."""
        own = [n for n in self._members.get(loop, ()) if not self._on_demand(n)]
        inner = [other for other in self._outputs if other.parent is loop]
        tasks: list[Task] = [*inner, *own]
        needs: dict[Task, list[tuple[Task, int]]] = {}
        for task in tasks:
            needs[task] = [(x, wait) for x, wait in self._needs(task) if self._is_in(x, loop)]
        level = _earliest(needs)
        last = max(level.values(), default=0)
        readers: dict[Task, list[tuple[Task, int]]] = defaultdict(list)
        for task, needed in needs.items():
            for other, wait in needed:
                readers[other].append((task, wait))
        passes = dict.fromkeys(filter(self._is_pass, own))
        for node in reversed(passes):
            level[node] = min((level[x] - wait for x, wait in readers[node]), default=last)

        levels = [Level() for _ in range(last + 1)]
        kept = {x for x, _ in self._reads(self._outputs[loop], 0)}
        for task in needs:
            at = levels[level[task]]
            if isinstance(task, Loop) or task.op in UNFUSABLE:
                at.whole.append(task)
            elif self._is_pass(task):
                at.passes[self._arrays.size(task)].append(task)
                if task in kept or any(w or level[x] > level[task] for x, w in readers[task]):
                    self.stored.add(task)
            elif not task.of:
                at.scalars.append(task)
            # A buffer's memory passes to its "filled" node, and is released with that.
            if isinstance(task, Node) and task not in kept and not task.of and task.op != "buffer":
                levels[max([level[task], *(level[x] for x, _ in readers[task])])].released += [task]
        for node in (n for n in own if n.op == "carried" and n not in kept):
            following = loop.nexts[node.index]
            if isinstance(following, Node) and following in passes:
                # A view may read any element, so it must be done a level sooner.
                ends = (level[x] + w * (x in passes) for x, w in readers[node])
                if max(ends, default=0) <= level[following]:
                    self.overwrites.setdefault(following, node)
        return levels

    def _on_demand(self, node: Node) -> bool:
        return node.op in ON_DEMAND and self._arrays.size(node) > 1

    def _is_pass(self, node: Node) -> bool:
        return self._arrays.size(node) > 1 and node.op not in UNFUSABLE and not node.of

    @staticmethod
    def _is_in(task: Task, loop: Loop) -> bool:
        return task.parent is loop if isinstance(task, Loop) else task.loop is loop

    def _needs(self, task: Task) -> Iterator[tuple[Task, int]]:
        """Yield each dependency of the task, and how many levels earlier it must be computed."""
        if isinstance(task, Loop):
            inside = self._members.get(task, ())
            read = [x for node in inside if not self._on_demand(node) for x in node.args]
            read += [task.starts[node.index] for node in inside if node.op == "carried"]
            yield from self._reads([*read, *self._outputs[task]], 1)
            for other in self._outputs:
                yield from self._needs(other) if other.parent is task else ()
        elif task.op == "result" and task.of:
            yield task.of, 0
        elif task.op == "filled":
            for write in (x for x in task.args if isinstance(x, Node)):
                within: Task = write
                loop = write.loop
                while loop is not task.loop and loop.parent:
                    within, loop = loop, loop.parent
                yield within, 1
        elif task.op not in HOST_ONLY:
            yield from self._reads(task.args, int(task.op in (*UNFUSABLE, "view")))

    def _reads(self, values: Iterable[Scalar], wait: int) -> Iterator[tuple[Node, int]]:
        for value in values:
            if isinstance(value, Node) and self._on_demand(value):
                yield from self._reads(value.args, 1)
            elif isinstance(value, Node):
                yield value, wait


def _earliest(needs: Mapping[Task, Sequence[tuple[Task, int]]]) -> dict[Task, int]:
    """Return the earliest level at which each task can run."""
    level: dict[Task, int] = {}
    for task in graphlib.TopologicalSorter(
        {k: [x for x, _ in v] for k, v in needs.items()}
    ).static_order():
        level[task] = max((level[x] + wait for x, wait in needs[task]), default=0)
    return level
