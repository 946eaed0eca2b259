"""Instruction scheduling that keeps register pressure low within a loop's body.

JAX works array by array, which would spill every stratum's intermediate values to memory. This
greedy list scheduler runs an operation as soon as it is ready and frees a register, so that one
stratum is finished at a time.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from ensemble.engines.compiler.graph import Loop, Node


def schedule(loop: Loop, members: Sequence[Node]) -> list[Node]:
    """Reorder the loop's `members`, which must be given in a topological order."""
    inside = set(members)
    operands = {
        n: [a for a in dict.fromkeys(n.args) if isinstance(a, Node) and a in inside]
        for n in members
    }
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in members:
        for operand in operands[node]:
            users[operand].append(node)
    uses_left = Counter({node: len(readers) for node, readers in users.items()})
    done: dict[Node, None] = {}

    def is_cheap(node: Node) -> bool:
        """Return whether the node is ready and is the last use of one of its operands."""
        if not all(a in done or a.op == "carried" for a in operands[node]):
            return False
        return any(a.op != "carried" and uses_left[a] == 1 for a in operands[node])

    def run(first: Node) -> None:
        waiting = [first]
        while waiting:
            node = waiting[-1]
            if node in done:
                waiting.pop()
                continue
            if missing := [a for a in operands[node] if a not in done]:
                waiting += sorted(missing, key=lambda a: -a.number)
                continue
            done[node] = None
            uses_left.subtract(operands[node])
            freed = [node, *(a for a in operands[node] if uses_left[a] == 1)]
            near = [user for value in freed for user in users[value]]
            waiting += [user for user in near if user not in done and is_cheap(user)]

    carried = [node.index for node in members if node.op == "carried"]
    nexts = [loop.nexts[index] for index in sorted(carried, key=loop.positions.__getitem__)]
    for wanted in [*nexts, *members]:
        if isinstance(wanted, Node) and wanted in inside:
            run(wanted)
    return list(done)
