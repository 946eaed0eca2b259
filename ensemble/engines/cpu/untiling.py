"""A native transpose from (tile, series, lane) to (tile, lane, series).

NumPy's transpose would take longer than the kernel that computed the values.
"""

import functools
from collections.abc import Callable

import numpy as np

from ensemble.engines.cpu import native

_SIDE = 8
# With fewer values than this, NumPy is done long before the transpose would have compiled.
_FEWEST_VALUES = 2**18


def untile(rows: np.ndarray, out: np.ndarray) -> None:
    tiles, series, lanes = rows.shape
    if series < _SIDE or rows.size < _FEWEST_VALUES:
        out[:] = rows.transpose(0, 2, 1)
    else:
        transpose = _transposer(min(lanes, _SIDE), rows.dtype)
        transpose(rows.ctypes.data, out.ctypes.data, tiles, series, lanes)


@functools.cache
def _transposer(width: int, dtype: np.dtype) -> Callable[..., None]:
    """Compile a transpose in blocks of 8 series by `width` lanes. The last block may overlap."""
    element, align = "float" if dtype == np.float32 else "double", f"align {dtype.itemsize}"
    lines = []
    for i in range(_SIDE):
        lines += [
            f"%from{i}.index = mul i64 %lanes, {i}",
            f"%from{i} = getelementptr {element}, ptr %from, i64 %from{i}.index",
            f"%x{i} = load <{width} x {element}>, ptr %from{i}, {align}",
        ]
    # Three rounds of interleaving the first half of the vectors with the second transpose them.
    names, size = [f"%x{i}" for i in range(_SIDE)], width
    while len(names) > 1:
        half, kind = len(names) // 2, f"<{size} x {element}>"
        mask = ", ".join(f"i32 {i}, i32 {size + i}" for i in range(size))
        for a, b in zip(names[:half], names[half:], strict=True):
            lines.append(
                f"{a}.z = shufflevector {kind} {a}, {kind} {b}, <{2 * size} x i32> <{mask}>"
            )
        names, size = [f"{name}.z" for name in names[:half]], 2 * size
    for lane in range(width):
        kind, mask = (
            f"<{size} x {element}>",
            ", ".join(f"i32 {lane * _SIDE + i}" for i in range(_SIDE)),
        )
        lines += [
            f"%y{lane} = shufflevector {kind} {names[0]}, {kind} poison, <{_SIDE} x i32> <{mask}>",
            f"%to{lane}.index = mul i64 %series, {lane}",
            f"%to{lane} = getelementptr {element}, ptr %to, i64 %to{lane}.index",
            f"store <{_SIDE} x {element}> %y{lane}, ptr %to{lane}, {align}",
        ]
    body = "\n".join(lines)
    source = f"""
    define void @transpose(ptr noalias %rows, ptr noalias %out,
                           i64 %tiles, i64 %series, i64 %lanes) {{
    entry:
      %draws = mul i64 %tiles, %lanes
      %last = sub i64 %series, {_SIDE}
      br label %some_draws
    some_draws:
      %d = phi i64 [0, %entry], [%d.next, %draws_done]
      %lane = urem i64 %d, %lanes
      %tile.first = sub i64 %d, %lane
      %tile.index = mul i64 %tile.first, %series
      %source.index = add i64 %tile.index, %lane
      %source = getelementptr {element}, ptr %rows, i64 %source.index
      %target.index = mul i64 %d, %series
      %target = getelementptr {element}, ptr %out, i64 %target.index
      br label %block
    block:
      %next = phi i64 [0, %some_draws], [%s.next, %block]
      %inside = icmp slt i64 %next, %last
      %s = select i1 %inside, i64 %next, i64 %last
      %from.index = mul i64 %s, %lanes
      %from = getelementptr {element}, ptr %source, i64 %from.index
      %to = getelementptr {element}, ptr %target, i64 %s
      {body}
      %s.next = add i64 %s, {_SIDE}
      br i1 %inside, label %block, label %draws_done
    draws_done:
      %d.next = add i64 %d, {width}
      %d.more = icmp slt i64 %d.next, %draws
      br i1 %d.more, label %some_draws, label %done
    done:
      ret void
    }}
    """
    return native.compile_function(source, "transpose", "ppiii")
