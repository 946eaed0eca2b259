"""An order for a loop's operations that keeps few values alive at once.

JAX works array by array, which would spill every stratum's intermediate values to memory. Here
an operation runs as soon as it is ready and frees a register, so a stratum is finished at a time.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

from ensemble.engines.compiler.graph import Loop, Node


def schedule(loop: Loop, members: Sequence[Node]) -> list[Node]:
    """`members` are in an order that is already valid."""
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
        """Whether it can run now without lengthening the list of live values."""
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
