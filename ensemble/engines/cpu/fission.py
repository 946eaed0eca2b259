"""Loop fission: what only watches a loop's rows, such as a running peak, gets a loop of its own.

A step with more state than registers is limited by its stores, one for each carried value. The
second loop reads the rows back from the cache, and its few values stay in registers.
"""

from ensemble.engines.compiler.graph import HOST_ONLY, IN_NUMPY, Graph, Loop, Node, Scalar
from ensemble.engines.cpu.emission import Kernel, dependencies

# Fewer values save less than a second loop costs.
_FEWEST_WATCHERS = 4


def split_off_watchers(graph: Graph, kernel: Kernel) -> None:
    """Change the graph, after which the kernel must be made again."""
    if len(loops := [part for part in kernel.rows.parts if part[0].parent]) != 1:
        return
    ((loop, row),) = loops
    columns = {x: i for i, x in enumerate(row.flat) if isinstance(x, Node) and x.loop is loop}
    results = [node for node in kernel.live if node.op == "result" and node.of is loop]
    watchers = _watchers(kernel, loop, columns, results)
    if len(watchers) < _FEWEST_WATCHERS:
        return
    second = Loop(loop.parent, loop.length, loop.depth, rows_of=loop)
    copies = {x: graph.leaf("row", second, column, False) for x, column in columns.items()}
    for node in watchers:
        copies[node] = graph.leaf("carried", second, len(second.carried), node.boolean, second)
        second.carried.append(copies[node])
        second.starts.append(loop.starts[node.index])
        second.positions.append(0.0)

    def copy(value: Scalar) -> Scalar:
        if not isinstance(value, Node) or value.loop is not loop:
            return value
        if value not in copies:
            args = tuple(map(copy, value.args))
            copies[value] = graph.leaf(value.op, second, 0, value.boolean)
            copies[value].args = args
        return copies[value]

    second.nexts = [copy(loop.nexts[node.index]) for node in watchers]
    for result in results:
        if (node := loop.carried[result.index]) in watchers:
            result.of, result.index = second, copies[node].index


def _watchers(
    kernel: Kernel, loop: Loop, columns: dict[Node, int], results: list[Node]
) -> list[Node]:
    """Return the carried values that read only each other and the row, and that the rest ignore.

    One that reads nothing else, as the day does, may be in both loops.
    """
    reads: dict[Node, set[Node]] = {}
    for node in (node for node in kernel.live if node.loop is loop):
        is_plain = node.op in IN_NUMPY and node.op not in HOST_ONLY and node not in columns
        inner = (reads[x] for x in node.args if isinstance(x, Node) and x.loop is loop)
        reads[node] = set().union(*inner) if is_plain else {node}
    needs = {
        node: reads.get(following, set()) if isinstance(following, Node) else set()
        for node, following in zip(loop.carried, loop.nexts, strict=True)
        if node in reads and node not in columns
    }
    found = set(needs)
    while True:
        staying = [x for x in results if loop.carried[x.index] not in found]
        used = set(dependencies([*columns, *staying]))
        kept = {
            node
            for node in found
            if needs[node] <= ({node} if node in used else found | columns.keys())
        }
        if kept == found:
            return [node for node in needs if node in found]
        found = kept
