"""Fills a histogram from tiles of draws on a CPU, a few series at a time to stay in cache."""

import functools
from collections.abc import Callable

import numpy as np

from ensemble.engines import native
from ensemble.engines.histogram import BINS, PAGES, Histogram

_GROUP_BYTES = 256


class Counter:
    def __init__(self, series: int, lanes: int, dtype: np.dtype) -> None:
        self._series, self._group = series, max(1, _GROUP_BYTES // (lanes * dtype.itemsize))
        self._count = _compiled(lanes, dtype)
        # Row 0 of the counts is never used, so 0 in the table means that a page has no row yet.
        self._table = np.zeros(series * PAGES, np.int32)
        self._used = np.ones(1, np.int32)
        self._counts = np.zeros((16 * series + 2 * self._group * PAGES, BINS), np.uint32)
        self._lowest = np.full((series, lanes), np.inf, dtype)
        self._highest = np.full((series, lanes), -np.inf, dtype)

    def add(self, rows: np.ndarray) -> None:
        """`rows` is (tile, series, lane). NaN is left out."""
        done = 0
        while done < self._series:
            arrays = rows, self._table, self._counts, self._used, self._lowest, self._highest
            room = len(self._counts) - self._group * PAGES
            sizes = len(rows), self._series, self._group, done, room
            done = self._count(*(array.ctypes.data for array in arrays), *sizes)
            if done < self._series:
                larger = np.zeros((2 * len(self._counts), BINS), np.uint32)
                larger[: len(self._counts)] = self._counts
                self._counts = larger

    def histogram(self) -> Histogram:
        present, used = np.flatnonzero(self._table), int(self._used[0])
        pages = np.empty(used - 1, np.int64)
        pages[self._table[present] - 1] = present
        return Histogram(pages, self._counts[1:used], self._lowest.min(1), self._highest.max(1))


@functools.cache
def _compiled(lanes: int, dtype: np.dtype) -> Callable[..., int]:
    """Counts from series `first` on. Returns the series reached when the rows ran out."""
    vector = f"<{lanes} x {'float' if dtype == np.float32 else 'double'}>"
    single, integers, align = f"<{lanes} x float>", f"<{lanes} x i32>", f"align {dtype.itemsize}"
    source = f"""
    define i64 @count(ptr noalias %rows, ptr noalias %table, ptr noalias %counts, ptr noalias %used,
                      ptr noalias %lowest, ptr noalias %highest,
                      i64 %tiles, i64 %series, i64 %group, i64 %first, i64 %room) {{
    entry:
      %keys = alloca {integers}
      br label %next_group
    next_group:
      %start = phi i64 [%first, %entry], [%stop, %tile_done]
      %rows_used = load i32, ptr %used
      %rows_used64 = zext i32 %rows_used to i64
      %fits = icmp sle i64 %rows_used64, %room
      %unfinished = icmp slt i64 %start, %series
      %go = and i1 %fits, %unfinished
      %past = add i64 %start, %group
      %inside = icmp slt i64 %past, %series
      %stop = select i1 %inside, i64 %past, i64 %series
      br i1 %go, label %tile, label %done
    tile:
      %t = phi i64 [0, %next_group], [%t.next, %tile_done]
      %t.first = mul i64 %t, %series
      br label %lane0
    lane0:
      %s = phi i64 [%start, %tile], [%s.next, %lane{lanes}]
      %index = add i64 %t.first, %s
      %at = getelementptr {vector}, ptr %rows, i64 %index
      %x = load {vector}, ptr %at, {align}
      %ahead.index = mul i64 %series, 4
      %ahead = getelementptr {vector}, ptr %at, i64 %ahead.index
      call void @llvm.prefetch.p0(ptr %ahead, i32 0, i32 3, i32 1)
      {_extreme("lowest", "olt", vector, lanes, align)}
      {_extreme("highest", "ogt", vector, lanes, align)}
      %single = {"bitcast" if vector == single else "fptrunc"} {vector} %x to {single}
      %bits = bitcast {single} %single to {integers}
      store volatile {integers} %bits, ptr %keys
      %pages = getelementptr [{PAGES} x i32], ptr %table, i64 %s
      {"".join(map(_count_lane, range(lanes)))}
      %s.next = add i64 %s, 1
      %s.more = icmp slt i64 %s.next, %stop
      br i1 %s.more, label %lane0, label %tile_done
    tile_done:
      %t.next = add i64 %t, 1
      %t.more = icmp slt i64 %t.next, %tiles
      br i1 %t.more, label %tile, label %next_group
    done:
      ret i64 %start
    }}
    declare void @llvm.prefetch.p0(ptr, i32, i32, i32)
    !0 = !{{!"branch_weights", i32 1, i32 10000}}
    """
    return native.compile_function(source, "count", "ppppppiiiii", returns=True)


def _extreme(name: str, comparison: str, vector: str, lanes: int, align: str) -> str:
    return f"""
      %{name}.at = getelementptr {vector}, ptr %{name}, i64 %s
      %{name}.old = load {vector}, ptr %{name}.at, {align}
      %{name}.passed = fcmp {comparison} {vector} %x, %{name}.old
      %{name}.new = select <{lanes} x i1> %{name}.passed, {vector} %x, {vector} %{name}.old
      store {vector} %{name}.new, ptr %{name}.at, {align}"""


def _count_lane(i: int) -> str:
    return f"""
      %key.at{i} = getelementptr i16, ptr %keys, i64 {2 * i + 1}
      %key.short{i} = load volatile i16, ptr %key.at{i}
      %key{i} = zext i16 %key.short{i} to i64
      %page{i} = lshr i64 %key{i}, 7
      %bin{i} = and i64 %key{i}, {BINS - 1}
      %entry{i} = getelementptr i32, ptr %pages, i64 %page{i}
      %found{i} = load i32, ptr %entry{i}
      %absent{i} = icmp eq i32 %found{i}, 0
      br i1 %absent{i}, label %open{i}, label %lane{i + 1}, !prof !0
    open{i}:
      %fresh{i} = load i32, ptr %used
      %after{i} = add i32 %fresh{i}, 1
      store i32 %after{i}, ptr %used
      store i32 %fresh{i}, ptr %entry{i}
      br label %lane{i + 1}
    lane{i + 1}:
      %row{i} = phi i32 [%found{i}, %lane{i}], [%fresh{i}, %open{i}]
      %row64.{i} = zext i32 %row{i} to i64
      %cell{i} = getelementptr [{BINS} x i32], ptr %counts, i64 %row64.{i}, i64 %bin{i}
      %old{i} = load i32, ptr %cell{i}
      %new{i} = add i32 %old{i}, 1
      store i32 %new{i}, ptr %cell{i}"""
