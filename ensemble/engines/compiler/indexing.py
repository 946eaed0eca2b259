"""Indexing and searching arrays of the graph's scalars.

Lanes cannot branch, so a computed index becomes a tree of selections among all that it can find.
"""

import math
from typing import Any

import numpy as np

from ensemble.engines.compiler.graph import Graph, Node, Scalar, UnsupportedError
from ensemble.engines.jaxprs import body_of

# For primitives that only move elements: which operands are data. The rest are indices.
MOVED_OPERANDS = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "pad": (0, 1),
}
# A lookup costs an operation for each entry here, and one in all in XLA.
MAX_TABLE_ENTRIES = 512


def move(graph: Graph, equation: Any, operands: list[np.ndarray]) -> np.ndarray:
    """The result of one of `MOVED_OPERANDS`."""
    name, table = equation.primitive.name, operands[0]
    indices = [x.copy() for i, x in enumerate(operands) if i not in MOVED_OPERANDS[name]]
    if not any(map(_is_computed, indices)):
        return _move_by_constants(equation, operands)
    if name == "dynamic_slice":
        by_axis, spread = dict(enumerate(indices)), ()
    elif name == "gather":
        numbers = equation.params["dimension_numbers"]
        by_axis = {axis: indices[0][..., i] for i, axis in enumerate(numbers.start_index_map)}
        spread = numbers.offset_dims
    else:
        raise UnsupportedError("it writes into an array at a computed index")
    # Each view of `indices` is set to every value in turn, and its copy chooses among them.
    computed = [
        (view, np.expand_dims(view.copy(), spread), table.shape[axis])
        for axis, view in by_axis.items()
        if _is_computed(view)
    ]
    _require_small(math.prod(size for _, _, size in computed))

    def select(index: Scalar, bound: int, upper: Scalar, lower: Scalar) -> Scalar:
        return graph.apply("select", graph.apply("lt", float(bound), index), upper, lower)

    def from_axis(at: int) -> np.ndarray:
        if at == len(computed):
            return _move_by_constants(equation, [table, *indices])
        view, index, size = computed[at]

        def between(low: int, high: int) -> np.ndarray:
            if low == high:
                view[...] = low
                return from_axis(at + 1)
            middle = (low + high) // 2
            halves = between(middle + 1, high), between(low, middle)
            return np.asarray(np.frompyfunc(select, 4, 1)(index, middle, *halves), object)

        return between(-1, size)  # One past each end stands for all that is out of bounds.

    with np.errstate(all="ignore"):
        return from_axis(0)


def is_search(equation: Any) -> bool:
    """Whether it is JAX's own `searchsorted`, whose insides differ from version to version."""
    if equation.params.get("name") != "searchsorted" or len(equation.invars) != 2:
        return False
    source = body_of(equation.params["jaxpr"]).debug_info.func_src_info
    return "jax/_src/" in source.replace("\\", "/")


def search(graph: Graph, equation: Any, table: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """`searchsorted` by bisection. NaN sorts last."""
    _require_small(len(table))
    do = graph.apply
    # The side is not among the parameters, but a tie shows it.
    ties = [np.zeros(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    before = "lt" if np.any(equation.primitive.bind(*ties, **equation.params)[0]) else "le"

    def place(query: Scalar, low: int = 0, high: int = len(table)) -> Scalar:
        if low == high:
            return float(low)
        middle = (low + high) // 2
        entry = table[middle]
        comparable = do("eq", query, query) if before == "lt" else True
        goes_left = do(
            "or", do(before, query, entry), do("and", do("ne", entry, entry), comparable)
        )
        return do("select", goes_left, place(query, low, middle), place(query, middle + 1, high))

    return np.array([place(query) for query in queries.flat], object).reshape(queries.shape)


def _is_computed(values: np.ndarray) -> bool:
    return any(isinstance(value, Node) for value in values.flat)


def _require_small(entries: int) -> None:
    if entries > MAX_TABLE_ENTRIES:
        raise UnsupportedError(f"it looks up a table of more than {MAX_TABLE_ENTRIES} entries")


def _move_by_constants(equation: Any, operands: list[np.ndarray]) -> np.ndarray:
    """Let JAX move the elements' positions, and follow them."""
    name, pool, arguments = equation.primitive.name, [math.nan], []
    for i, (operand, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if i in MOVED_OPERANDS[name]:
            positions = np.arange(len(pool), len(pool) + operand.size, dtype=np.float32)
            arguments.append(positions.reshape(operand.shape))
            pool.extend(operand.flat)
        else:
            arguments.append(operand.astype(atom.aval.dtype))
    options = dict(equation.params)
    if options.get("fill_value") is not None:
        pool[0], options["fill_value"] = options["fill_value"], 0
    positions = np.nan_to_num(np.asarray(equation.primitive.bind(*arguments, **options)))
    return np.asarray(np.array(pool, object)[positions.astype(int)], object)
