"""Emits a `Contraction`, a sum or a product with a constant matrix, as a small LLVM function.

The loops are register-blocked over lines and columns. Each block visits only the matrix's rows that
are not zero in its columns, so the cost of a sparse matrix follows its number of entries.
"""

import itertools
from collections.abc import Callable

import numpy as np

from ensemble.engines.compiler.arrays import Contraction

_SUMS_AT_ONCE = 12
_SPARSE = 0.3
_STARTS = {"add": 0.0, "max": -np.inf, "min": np.inf}


def _starts(count: int, block: int) -> np.ndarray:
    """Return the first index of each block. The last block may overlap the one before it."""
    return np.minimum(np.arange(0, count, block), count - block)


def _even_block(count: int, most: int) -> int:
    """Return the smallest block size that needs no more blocks than the size `most` does."""
    return -(-count // -(-count // most))


def contraction_function(
    name: str,
    contraction: Contraction,
    element: str,
    lanes: int,
    table: Callable[[np.ndarray], str],
    constant: Callable[[float], str],
) -> str:
    """Return the IR of `void name(x, y)`, which computes the contraction of x into y.

    `element` is the LLVM float type. `table` returns an IR pointer to a constant array, and
    `constant` formats a number as an IR literal.
    """
    outer, inner, matrix, combine = contraction
    columns, vector = matrix.shape[1], f"<{lanes} x {element}>"
    sparse = np.count_nonzero(matrix) < _SPARSE * matrix.size
    lines = _even_block(len(outer), 6 if sparse or columns == 1 else 3)
    width = 1 if sparse and lines > 2 else _even_block(columns, _SUMS_AT_ONCE // lines)
    line_starts, column_starts = _starts(len(outer), lines), _starts(columns, width)
    blocks = [matrix[:, first : first + width] for first in column_starts]
    rows = [np.flatnonzero(b.any(1)) if b.any() else np.zeros(1, int) for b in blocks]
    factors = table(np.concatenate([b[used].ravel() for b, used in zip(blocks, rows, strict=True)]))
    ends = np.cumsum([0, *map(len, rows)])
    cells = list(itertools.product(range(lines), range(width)))

    def whole_number(result: str, values: np.ndarray, index: str) -> list[str]:
        return [
            f"{result}.at = getelementptr i64, ptr {table(values)}, i64 {index}",
            f"{result} = load i64, ptr {result}.at",
        ]

    text = [f"define internal void @{name}(ptr noalias %x, ptr noalias %y) noinline {{"]
    text += ["entry:", "br label %lines", "lines:"]
    text += ["%o = phi i64 [0, %entry], [%o.next, %lines.end]"]
    text += whole_number("%out", line_starts * columns, "%o")
    for a in range(lines):
        text += whole_number(f"%from{a}", outer[line_starts + a], "%o")
        text += [f"%x{a} = getelementptr {vector}, ptr %x, i64 %from{a}"]
    text += ["br label %columns", "columns:", "%j = phi i64 [0, %lines], [%j.next, %columns.end]"]
    text += whole_number("%first", ends[:-1], "%j") + whole_number("%last", ends[1:], "%j")
    text += ["br label %terms", "terms:", "%k = phi i64 [%first, %columns], [%k.next, %terms]"]
    start = f"splat ({constant(_STARTS[combine])})"
    text += [f"%s{a}.{b} = phi {vector} [{start}, %columns], [%t{a}.{b}, %terms]" for a, b in cells]
    text += whole_number("%row", inner[np.concatenate(rows)], "%k")
    for a in range(lines):
        text += [
            f"%at{a} = getelementptr {vector}, ptr %x{a}, i64 %row",
            f"%v{a} = load {vector}, ptr %at{a}",
        ]
    for b in range(width):
        text += [
            f"%c{b}.at = getelementptr [{width} x {element}], ptr {factors}, i64 %k, i64 {b}",
            f"%c{b}.one = load {element}, ptr %c{b}.at",
            f"%c{b}.first = insertelement {vector} poison, {element} %c{b}.one, i32 0",
            f"%c{b} = shufflevector {vector} %c{b}.first, {vector} poison, "
            f"<{lanes} x i32> zeroinitializer",
        ]
        for a in range(lines):
            before, test = f"{vector} %s{a}.{b}", f"%p{a}.{b}"
            if combine == "add":
                text += [
                    f"%p{a}.{b} = fmul contract {vector} %v{a}, %c{b}",
                    f"%t{a}.{b} = fadd contract {before}, %p{a}.{b}",
                ]
            else:
                text += [
                    f"{test} = fcmp {'ogt' if combine == 'max' else 'olt'} {before}, %v{a}",
                    f"%t{a}.{b} = select <{lanes} x i1> {test}, {before}, {vector} %v{a}",
                ]
    text += [*_repeat("k", "%last", "terms", "columns.end")]
    text += whole_number("%column", column_starts, "%j")
    text += [
        "%corner = add i64 %out, %column",
        f"%y.at = getelementptr {vector}, ptr %y, i64 %corner",
    ]
    for a, b in cells:
        text += [
            f"%y{a}.{b} = getelementptr {vector}, ptr %y.at, i64 {a * columns + b}",
            f"store {vector} %t{a}.{b}, ptr %y{a}.{b}",
        ]
    text += _repeat("j", len(column_starts), "columns", "lines.end")
    text += _repeat("o", len(line_starts), "lines", "done")
    return "\n".join([*text, "ret void", "}"])


def _repeat(counter: str, end: int | str, again: str, after: str) -> list[str]:
    return [
        f"%{counter}.next = add i64 %{counter}, 1",
        f"%{counter}.more = icmp slt i64 %{counter}.next, {end}",
        f"br i1 %{counter}.more, label %{again}, label %{after}",
        f"{after}:",
    ]
