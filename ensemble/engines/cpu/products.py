"""Emits the product of a vector and a constant matrix, such as contacts, as an LLVM loop."""

from collections.abc import Callable

import numpy as np


def product_function(
    name: str,
    matrix: np.ndarray,
    element: str,
    lanes: int,
    together: int,
    text: Callable[[float], str],
) -> str:
    """Return the IR of `void name(x, y)`, which sets y = x @ matrix.

    `together` columns are accumulated in the same loop, to hide the latency of each addition.
    `text` formats a number as an IR literal.
    """
    vector, (terms, sums) = f"<{lanes} x {element}>", matrix.shape
    row = f"[{sums} x {element}]"
    rows = ", ".join(f"{row} [{', '.join(map(text, values))}]" for values in matrix)
    lines = [
        f"@{name}.matrix = private constant [{terms} x {row}] [{rows}]",
        f"define internal void @{name}(ptr noalias %x, ptr noalias %y) noinline {{",
        "from0:",
    ]
    for first in range(0, sums, together):
        own, loop, before = range(first, min(first + together, sums)), f"sum{first}", f"from{first}"
        after = f"from{first + together}"
        lines += [f"br label %{loop}", f"{loop}:"]
        lines += [f"%{loop}.i = phi i64 [0, %{before}], [%{loop}.next, %{loop}]"]
        lines += [
            f"%s{j} = phi {vector} [zeroinitializer, %{before}], [%t{j}, %{loop}]" for j in own
        ]
        lines += [
            f"%{loop}.at = getelementptr {vector}, ptr %x, i64 %{loop}.i",
            f"%{loop}.x = load {vector}, ptr %{loop}.at",
        ]
        for j in own:
            lines += [
                f"%at{j} = getelementptr {row}, ptr @{name}.matrix, i64 %{loop}.i, i64 {j}",
                f"%c{j} = load {element}, ptr %at{j}",
                f"%one{j} = insertelement {vector} poison, {element} %c{j}, i32 0",
                f"%all{j} = shufflevector {vector} %one{j}, {vector} poison, "
                f"<{lanes} x i32> zeroinitializer",
                f"%p{j} = fmul contract {vector} %{loop}.x, %all{j}",
                f"%t{j} = fadd contract {vector} %s{j}, %p{j}",
            ]
        lines += [
            f"%{loop}.next = add i64 %{loop}.i, 1",
            f"%{loop}.more = icmp slt i64 %{loop}.next, {terms}",
            f"br i1 %{loop}.more, label %{loop}, label %{after}",
            f"{after}:",
        ]
        for j in own:
            lines += [
                f"%y{j} = getelementptr {vector}, ptr %y, i64 {j}",
                f"store {vector} %t{j}, ptr %y{j}",
            ]
    return "\n".join([*lines, "ret void", "}"])
