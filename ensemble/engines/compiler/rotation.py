"""Loop rotation: a long sum of a loop's carried values becomes a carried value itself.

A step often begins with totals over the strata, such as of the infectious. That reads the whole
state twice. Summed at the end of the step before, the terms are still in registers, and the order
of the additions is the same.
"""

from ensemble.engines.compiler.graph import Graph, Loop, Node, Scalar

# A shorter sum costs no more than carrying it.
_FEWEST_TERMS = 5


def carry_sums(graph: Graph, loop: Loop) -> None:
    """Rotate the sums of a loop whose `nexts` are set. Those that nothing reads are dead code."""
    # The number of terms in each sum, its first value, and its value in the next iteration.
    sums: dict[Scalar, tuple[int, Scalar, Scalar]] = {
        node: (1, start, following)
        for node, start, following in zip(loop.carried, loop.starts, loop.nexts, strict=True)
    }
    for node in graph.nodes_in(loop):
        if node.op == "add" and all(isinstance(x, Node) and x in sums for x in node.args):
            terms, starts, nexts = zip(*(sums[x] for x in node.args), strict=True)
            sums[node] = sum(terms), graph.apply("add", *starts), graph.apply("add", *nexts)
    for summed, (count, start, following) in sums.items():
        if count >= _FEWEST_TERMS and isinstance(summed, Node):
            summed.op, summed.args, summed.of, summed.index = "carried", (), loop, len(loop.carried)
            loop.carried.append(summed)
            loop.starts.append(start)
            loop.nexts.append(following)
            loop.positions.append(1.0)
