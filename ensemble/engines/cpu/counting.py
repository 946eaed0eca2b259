"""Fills a `Histogram` on a CPU, with two native passes that each stay in cache.

`pack` reads freshly computed tiles, and stores each value's 16-bit key, grouped by series. Once a
block of draws is packed, `count` bins one series at a time, so only that series' bins are in use.
"""

import functools
import threading
from collections.abc import Callable

import numpy as np

from ensemble.engines.cpu import native
from ensemble.engines.histogram import BINS, PAGES, Histogram

# The keys of this many draws fill one cache line.
GROUP_DRAWS = 32
_KEYS_AT_ONCE = 32
_BLOCK_DRAWS = 1024


_THREAD_LOCAL = threading.local()


def _scratch(shape: tuple[int, int]) -> np.ndarray:
    """Return this thread's buffer for keys. It is reused, as new pages cost as much as filling."""
    size = shape[0] * shape[1]
    if len(getattr(_THREAD_LOCAL, "keys", ())) < size:
        _THREAD_LOCAL.keys = native.aligned((size,), np.dtype(np.uint16))
    return _THREAD_LOCAL.keys[:size].reshape(shape)


class HistogramBuilder:
    """Accumulates the histogram of `series` series, from up to `block_draws` draws at a time."""

    def __init__(self, series: int, lanes: int, dtype: np.dtype, block_draws: int) -> None:
        self._series, self._pack = series, _packer(lanes, dtype)
        # A line more than is needed, so that the series do not all fall in one cache set.
        self._keys = _scratch((series, block_draws + GROUP_DRAWS))
        self._bins = np.zeros(PAGES * BINS, np.uint32)
        # Row 0 of the counts is never used, so 0 in the table means that a page has no row yet.
        self._table = np.zeros(series * PAGES, np.int32)
        self._used = np.ones(1, np.int32)
        self._counts = np.zeros((24 * series + 2 * PAGES, BINS), np.uint32)
        self._lowest = np.full(series, np.inf, dtype)
        self._highest = np.full(series, -np.inf, dtype)

    def add(
        self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray, draws: int, kernel: int = 0
    ) -> None:
        """Count the first `draws` draws of these tiles, leaving out those that failed.

        The arrays are (tile, value, lane), and hold a multiple of GROUP_DRAWS draws. If `kernel` is
        the address of a compiled kernel, it is run on each group of tiles just before that group is
        packed, so `rows` needs room for only one group.
        """
        arrays = inputs, scalars, rows, self._keys, self._lowest, self._highest
        sizes = len(inputs), inputs.shape[1], scalars.shape[1], self._series, self._keys.shape[1]
        self._pack(kernel, *(array.ctypes.data for array in arrays), *sizes)
        whole = -(-draws // GROUP_DRAWS) * GROUP_DRAWS
        self._keys[:, draws:whole] = np.float32(np.nan).view(np.uint32) >> 16
        done = 0
        while True:
            held = self._keys, self._bins, self._table, self._counts, self._used
            limits = whole, self._keys.shape[1], done, self._series, len(self._counts) - PAGES
            done = _counter()(*(array.ctypes.data for array in held), *limits)
            if done == self._series:
                return
            self._counts = np.concatenate([self._counts, np.zeros_like(self._counts)])

    def histogram(self) -> Histogram:
        present, used = np.flatnonzero(self._table), int(self._used[0])
        pages = np.empty(used - 1, np.int64)
        pages[self._table[present] - 1] = present
        return Histogram(pages, self._counts[1:used], self._lowest, self._highest)


def count_rows(rows: np.ndarray) -> Histogram:
    """Return the histogram of an array whose first axis is the draws. NaN is left out."""
    series, lanes = rows[0].size, GROUP_DRAWS
    counter = HistogramBuilder(series, lanes, rows.dtype, _BLOCK_DRAWS)
    for first in range(0, len(rows), _BLOCK_DRAWS):
        some = rows[first : first + _BLOCK_DRAWS]
        tiles = np.empty((-(-len(some) // lanes), *some.shape[1:], lanes), rows.dtype)
        for tile, start in zip(tiles, range(0, len(some), lanes), strict=True):
            real = np.moveaxis(some[start : start + lanes], 0, -1)
            tile[..., : real.shape[-1]], tile[..., real.shape[-1] :] = real, np.nan
        sound = np.zeros((len(tiles), 1, lanes), rows.dtype)
        counter.add(sound, sound, tiles, len(some))
    return counter.histogram()


@functools.cache
def _packer(lanes: int, dtype: np.dtype) -> Callable[..., None]:
    element = "float" if dtype == np.float32 else "double"
    vector, mask, suffix = f"<{lanes} x {element}>", f"<{lanes} x i1>", f"f{8 * dtype.itemsize}"
    single, wide, short = (f"<{lanes} x {kind}>" for kind in ("float", "i32", "i16"))
    align, group = f"align {dtype.itemsize}", max(1, GROUP_DRAWS // lanes)

    def poison(j: int) -> str:
        """Emit a value to add to tile j: 0 in a lane whose draw succeeded, and else NaN."""
        return f"""
      %check.index{j} = mul i64 %scalars, {j}
      %check.at{j} = getelementptr {vector}, ptr %own_scalars, i64 %check.index{j}
      %check{j} = load {vector}, ptr %check.at{j}, {align}
      %poison{j} = fsub {vector} %check{j}, %check{j}
      %rows.index{j} = mul i64 %series, {j}
      %rows{j} = getelementptr {vector}, ptr %own_rows, i64 %rows.index{j}"""

    def file(j: int) -> str:
        return f"""
      %at{j} = getelementptr {vector}, ptr %rows{j}, i64 %s
      %raw{j} = load {vector}, ptr %at{j}, {align}
      %x{j} = fadd {vector} %raw{j}, %poison{j}
      %lower{j} = fcmp olt {vector} %x{j}, %low
      %higher{j} = fcmp ogt {vector} %x{j}, %high
      %outside{j} = or {mask} %lower{j}, %higher{j}
      %any{j + 1} = or {mask} %outside{j}, {f"%any{j}" if j else "zeroinitializer"}
      %single{j} = {"bitcast" if vector == single else "fptrunc"} {vector} %x{j} to {single}
      %bits{j} = bitcast {single} %single{j} to {wide}
      %top{j} = lshr {wide} %bits{j}, splat (i32 16)
      %key{j} = trunc {wide} %top{j} to {short}
      %key.at{j} = getelementptr {short}, ptr %line, i64 {j}
      store {short} %key{j}, ptr %key.at{j}, align {min(64, 2 * lanes)}, !nontemporal !0"""

    def spread(name: str, array: str) -> str:
        return f"""
      %{name}.at = getelementptr {element}, ptr %{array}, i64 %s
      %{name}0 = load {element}, ptr %{name}.at
      %{name}.one = insertelement {vector} poison, {element} %{name}0, i32 0
      %{name} = shufflevector {vector} %{name}.one, {vector} poison, {wide} zeroinitializer"""

    def widen(name: str, end: str) -> str:
        """Emit the update of a series' least or greatest value. Both intrinsics pass over NaN."""
        reduce = f"{element} @llvm.vector.reduce.f{end}.v{lanes}{suffix}"
        lines = [
            f"""
      %{name}.own{j} = call {reduce}({vector} %x{j})
      %{name}{j + 1} = call {element} @llvm.{end}num.{suffix}({element} %{name}{j},
                                                             {element} %{name}.own{j})"""
            for j in range(group)
        ]
        return f"{''.join(lines)}\n store {element} %{name}{group}, ptr %{name}.at"

    source = f"""
    define void @pack(ptr %kernel, ptr %all_inputs, ptr %all_scalars, ptr %all_rows,
                      ptr noalias %keys, ptr noalias %lowest, ptr noalias %highest,
                      i64 %tiles, i64 %inputs, i64 %scalars, i64 %series, i64 %stride) {{
    entry:
      %filled = icmp eq ptr %kernel, null
      %rows_a_tile = select i1 %filled, i64 %series, i64 0
      br label %group
    group:
      %t = phi i64 [0, %entry], [%t.next, %group_done]
      %inputs.index = mul i64 %t, %inputs
      %own_inputs = getelementptr {vector}, ptr %all_inputs, i64 %inputs.index
      %scalars.index = mul i64 %t, %scalars
      %own_scalars = getelementptr {vector}, ptr %all_scalars, i64 %scalars.index
      %rows.index = mul i64 %t, %rows_a_tile
      %own_rows = getelementptr {vector}, ptr %all_rows, i64 %rows.index
      %own_keys = getelementptr {short}, ptr %keys, i64 %t
      br i1 %filled, label %ready, label %simulate
    simulate:
      call void %kernel(ptr %own_inputs, ptr %own_scalars, ptr %own_rows, i64 {group})
      br label %ready
    ready:
      {"".join(map(poison, range(group)))}
      br label %one_series
    one_series:
      %s = phi i64 [0, %ready], [%s.next, %series_done]
      %line.index = mul i64 %s, %stride
      %line = getelementptr i16, ptr %own_keys, i64 %line.index
      {spread("low", "lowest")}
      {spread("high", "highest")}
      {"".join(map(file, range(group)))}
      ; A new extreme soon becomes rare, and a store for each series would cost more than the rest.
      %widens = call i1 @llvm.vector.reduce.or.v{lanes}i1({mask} %any{group})
      br i1 %widens, label %widen, label %series_done
    widen:
      {widen("low", "min")}
      {widen("high", "max")}
      br label %series_done
    series_done:
      %s.next = add i64 %s, 1
      %s.more = icmp slt i64 %s.next, %series
      br i1 %s.more, label %one_series, label %group_done
    group_done:
      %t.next = add i64 %t, {group}
      %t.more = icmp slt i64 %t.next, %tiles
      br i1 %t.more, label %group, label %done
    done:
      fence seq_cst
      ret void
    }}
    !0 = !{{i32 1}}
    """
    return native.compile_function(source, "pack", "pppppppiiiii")


@functools.cache
def _counter() -> Callable[..., int]:
    """Compile `count`, which bins the series from `first` on, and returns where it stopped.

    It stops early if `counts` runs out of rows, so that the caller can enlarge it and continue.
    """
    keys, page = f"<{_KEYS_AT_ONCE} x i16>", f"<{BINS} x i32>"

    def count(j: int) -> str:
        return f"""
      %key.at{j} = getelementptr i16, ptr %some, i64 {j}
      %key{j} = load volatile i16, ptr %key.at{j}
      %index{j} = zext i16 %key{j} to i64
      %bin{j} = getelementptr i32, ptr %bins, i64 %index{j}
      %old{j} = load i32, ptr %bin{j}
      %new{j} = add i32 %old{j}, 1
      store i32 %new{j}, ptr %bin{j}"""

    source = f"""
    define i64 @count(ptr noalias %keys, ptr noalias %bins, ptr noalias %table,
                      ptr noalias %counts, ptr noalias %used,
                      i64 %draws, i64 %stride, i64 %first, i64 %series, i64 %room) {{
    entry:
      br label %one_series
    one_series:
      %s = phi i64 [%first, %entry], [%s.next, %series_done]
      %rows = load i32, ptr %used
      %rows64 = zext i32 %rows to i64
      %fits = icmp sle i64 %rows64, %room
      %unfinished = icmp slt i64 %s, %series
      %go = and i1 %fits, %unfinished
      %own.index = mul i64 %s, %stride
      %own = getelementptr i16, ptr %keys, i64 %own.index
      br i1 %go, label %some_keys, label %done
    some_keys:
      %i = phi i64 [0, %one_series], [%i.next, %some_keys]
      %low = phi {keys} [splat (i16 -1), %one_series], [%low.next, %some_keys]
      %high = phi {keys} [zeroinitializer, %one_series], [%high.next, %some_keys]
      %some = getelementptr i16, ptr %own, i64 %i
      %ahead = getelementptr i16, ptr %some, i64 512
      call void @llvm.prefetch.p0(ptr %ahead, i32 0, i32 3, i32 1)
      %all = load {keys}, ptr %some, align 2
      ; Page 0, of the zeros, is far from the rest: this wraps it out of the range to be visited.
      %shifted = sub {keys} %all, splat (i16 {BINS})
      %low.next = call {keys} @llvm.umin.v{_KEYS_AT_ONCE}i16({keys} %low, {keys} %shifted)
      %high.next = call {keys} @llvm.umax.v{_KEYS_AT_ONCE}i16({keys} %high, {keys} %all)
      {"".join(map(count, range(_KEYS_AT_ONCE)))}
      %i.next = add i64 %i, {_KEYS_AT_ONCE}
      %i.more = icmp slt i64 %i.next, %draws
      br i1 %i.more, label %some_keys, label %counted
    counted:
      %least = call i16 @llvm.vector.reduce.umin.v{_KEYS_AT_ONCE}i16({keys} %low.next)
      %most = call i16 @llvm.vector.reduce.umax.v{_KEYS_AT_ONCE}i16({keys} %high.next)
      %least64 = zext i16 %least to i64
      %most64 = zext i16 %most to i64
      %before_first = udiv i64 %least64, {BINS}
      %last = udiv i64 %most64, {BINS}
      br label %one_page
    one_page:
      %p = phi i64 [0, %counted], [%p.next, %page_done]
      %page.at = getelementptr {page}, ptr %bins, i64 %p
      %found = load {page}, ptr %page.at, align 4
      %any = call i32 @llvm.vector.reduce.or.v{BINS}i32({page} %found)
      %empty = icmp eq i32 %any, 0
      br i1 %empty, label %page_done, label %move
    move:
      %entry.at = getelementptr [{PAGES} x i32], ptr %table, i64 %s, i64 %p
      %known = load i32, ptr %entry.at
      %is_new = icmp eq i32 %known, 0
      %fresh = load i32, ptr %used
      %row = select i1 %is_new, i32 %fresh, i32 %known
      %taken = zext i1 %is_new to i32
      %used.next = add i32 %fresh, %taken
      store i32 %used.next, ptr %used
      store i32 %row, ptr %entry.at
      %row64 = zext i32 %row to i64
      %row.at = getelementptr {page}, ptr %counts, i64 %row64
      %before = load {page}, ptr %row.at, align 4
      %after = add {page} %before, %found
      store {page} %after, ptr %row.at, align 4
      store {page} zeroinitializer, ptr %page.at, align 4
      br label %page_done
    page_done:
      %passed = call i64 @llvm.umax.i64(i64 %p, i64 %before_first)
      %p.next = add i64 %passed, 1
      %p.more = icmp sle i64 %p.next, %last
      br i1 %p.more, label %one_page, label %series_done
    series_done:
      %s.next = add i64 %s, 1
      br label %one_series
    done:
      ret i64 %s
    }}
    declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
    declare i64 @llvm.umax.i64(i64, i64)
    declare i32 @llvm.vector.reduce.or.v{BINS}i32({page})
    """
    for extreme in ("umin", "umax"):
        source += f"""
    declare {keys} @llvm.{extreme}.v{_KEYS_AT_ONCE}i16({keys}, {keys})
    declare i16 @llvm.vector.reduce.{extreme}.v{_KEYS_AT_ONCE}i16({keys})"""
    return native.compile_function(source, "count", "pppppiiiii", returns=True)
