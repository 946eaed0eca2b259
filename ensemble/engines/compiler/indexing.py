"""Lowers gathers, dynamic slices and `searchsorted` on arrays of the graph's scalars.

An index that is computed at run time becomes a table lookup if the array is constant. SIMD lanes
cannot branch, so for any other array it becomes a binary tree of selects over all the elements.
"""

import math

import jax
import numpy as np

from ensemble.engines.compiler.graph import Graph, Node, Scalar, UnsupportedError
from ensemble.engines.jaxprs import Equation, body_of

# For primitives that only move elements: which operands are data. The rest are indices.
MOVED_OPERANDS = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "pad": (0, 1),
}
# A tree costs an operation for each entry here, and one in all in XLA.
MAX_TABLE_ENTRIES = 512
_MAX_LOOKUP_VALUES = 2**24


def move(graph: Graph, equation: Equation, operands: list[np.ndarray]) -> np.ndarray:
    """Lower one of the data-moving primitives in `MOVED_OPERANDS`."""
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
    if equation.invars[0].aval.dtype.kind != "b" and not _is_computed(table):
        return _look_up(graph, equation, table.astype(float), indices, computed)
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


def _look_up(
    graph: Graph,
    equation: Equation,
    table: np.ndarray,
    indices: list[np.ndarray],
    computed: list[tuple[np.ndarray, np.ndarray, int]],
) -> np.ndarray:
    """Tabulate each result element for all values of the computed indices, and look it up.

    Each entry of `computed` is a writable view into `indices`, the nodes that it held, and the size
    of the axis that they index.
    """
    shape, do = equation.outvars[0].aval.shape, graph.apply
    is_slice = equation.primitive.name == "dynamic_slice"
    # A slice is moved within bounds. For a gather, one past each end stands for all beyond it.
    ranges = [np.arange(size) if is_slice else np.arange(-1, size + 1) for _, _, size in computed]
    if math.prod(map(len, ranges)) * math.prod(shape) > _MAX_LOOKUP_VALUES:
        raise UnsupportedError(f"it looks up more than {_MAX_LOOKUP_VALUES:,} values")
    tried = [grid.ravel() for grid in np.meshgrid(*ranges, indexing="ij")]
    for i, (view, _, _) in enumerate(computed):
        view[...] = complex(0, i + 1)  # Marks where each computed index goes.
    marked = [index.astype(complex) for index in indices]
    stacks = [np.repeat(index.real.astype(np.int32)[None], len(tried[0]), 0) for index in marked]
    for stack, index in zip(stacks, marked, strict=True):
        for i, values in enumerate(tried):
            stack.reshape(len(values), -1)[:, index.imag.ravel() == i + 1] = values[:, None]
    if is_slice:
        windows = np.lib.stride_tricks.sliding_window_view(table, shape)
        results = windows[
            tuple(x.clip(0, n - 1) for x, n in zip(stacks, windows.shape, strict=False))
        ]
    else:
        results = _gathered(equation, table, stacks[0])

    def element(at: tuple[int, ...]) -> Scalar:
        position: Scalar = 0.0
        for (_, index, _), values in zip(computed, ranges, strict=True):
            x, low, high = np.broadcast_to(index, shape)[at], float(values[0]), float(values[-1])
            if len(computed) > 1:  # One index alone is held within the table by the lookup.
                x = do("select", do("lt", low, x), x, low)
                x = do("select", do("lt", x, high), x, high)
            position = do("add", do("mul", position, float(len(values))), do("sub", x, low))
        return graph.lookup(np.ascontiguousarray(results[(slice(None), *at)]), position)

    return np.array([element(at) for at in np.ndindex(shape)], object).reshape(shape)


def _gathered(equation: Equation, table: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Apply the gather to a constant table, once for each set of indices in `stack`.

    JAX gathers positions and not values, so that it cannot round the table to float32.
    """
    options = dict(equation.params)
    fill, options["fill_value"] = options.get("fill_value"), 0
    options |= {"unique_indices": False, "indices_are_sorted": False}
    positions = np.arange(1, table.size + 1, dtype=np.int32).reshape(table.shape)
    found = jax.vmap(lambda index: equation.primitive.bind(positions, index, **options))(stack)
    return np.append(math.nan if fill is None else fill, table)[np.asarray(found)]


def is_search(equation: Equation) -> bool:
    """Return whether the equation calls JAX's `searchsorted`, whose body differs by version."""
    if equation.params.get("name") != "searchsorted" or len(equation.invars) != 2:
        return False
    source = body_of(equation.params["jaxpr"]).debug_info.func_src_info
    return "jax/_src/" in source.replace("\\", "/")


def search(graph: Graph, equation: Equation, table: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Lower `searchsorted` to a binary search made of selects. NaN sorts last."""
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


def _move_by_constants(equation: Equation, operands: list[np.ndarray]) -> np.ndarray:
    """Lower a move with constant indices, by having JAX apply it to the elements' positions."""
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
