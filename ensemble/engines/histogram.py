"""A mergeable quantile sketch: many series' values, counted by their top 16 bits as float32.

The counts merge exactly and in any order. The sign and the exponent select a page, and only the
pages in use are stored. The next seven bits select a bin within the page, whose midpoint is within
0.4% of any value in it. This is the log-linear binning of Tene's HdrHistogram.
"""

from dataclasses import dataclass

import numpy as np

BINS, PAGES = 128, 512
NOT_FINITE = 255
RELATIVE_ERROR = 0.004
_ROWS_IN_CACHE, _GROUP_BINS = 256, 16


@dataclass
class Histogram:
    """The counts of every series, where a series is one column on one day.

    Attributes:
        pages: The distinct keys series * PAGES + page, one for each row of `counts` in use.
        counts: (row, bin), possibly with spare rows at the end. A count has 32 bits, which hold
            four times the most draws that a study may have.
        lowest: The exact minimum of each series.
        highest: The exact maximum of each series.
    """

    pages: np.ndarray
    counts: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray

    def add(self, other: "Histogram", series: np.ndarray | None = None) -> None:
        """Merge `other` in place. If it has only some of the series, `series` says which."""
        series = np.arange(len(self.lowest)) if series is None else series
        pages = series[other.pages // PAGES] * PAGES + other.pages % PAGES
        used, new = len(self.pages), np.setdiff1d(pages, self.pages, assume_unique=True)
        self.pages = np.concatenate([self.pages, new])
        if len(self.pages) > len(self.counts):
            roomier = np.zeros((2 * len(self.pages), BINS), np.uint32)
            roomier[:used] = self.counts[:used]
            self.counts = roomier
        order = np.argsort(self.pages)
        rows = order[np.searchsorted(self.pages, pages, sorter=order)]
        for first in range(0, len(rows), _ROWS_IN_CACHE):
            some = rows[first : first + _ROWS_IN_CACHE]
            self.counts[some] += other.counts[first : first + len(some)]
        self.lowest, self.highest = self.lowest.copy(), self.highest.copy()
        self.lowest[series] = np.minimum(self.lowest[series], other.lowest)
        self.highest[series] = np.maximum(self.highest[series], other.highest)

    def trimmed(self) -> "Histogram":
        """Return the histogram without the spare rows that `add` allocates."""
        return Histogram(self.pages, self.counts[: len(self.pages)], self.lowest, self.highest)

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles as (level, series), leaving out values that are not finite.

        With the order statistics x[0..n-1] and h = (n - 1) level, a quantile is

            x[floor h] + (h - floor h) (x[ceil h] - x[floor h]).

        This is definition 7 of Hyndman and Fan (1996), the default of `numpy.quantile`. Each order
        statistic is taken to be its bin's midpoint, clipped to the series' range.
        """
        series, page = np.divmod(self.pages, PAGES)
        negative = page >= PAGES // 2
        used = np.flatnonzero(page % (PAGES // 2) != NOT_FINITE)
        used = used[
            np.lexsort((np.where(negative, PAGES // 2 - 1 - page, page)[used], series[used]))
        ]
        if not len(used):
            return np.full((len(levels), len(self.lowest)), np.nan)
        sizes = self.counts[: len(self.pages)].sum(1, dtype=np.uint32)[used].astype(np.int64)
        ends = np.cumsum(sizes)
        totals = np.bincount(series[used], sizes, len(self.lowest)).astype(np.int64)
        firsts = np.cumsum(totals) - totals

        def value_at(rank: np.ndarray) -> np.ndarray:
            at = np.minimum(np.searchsorted(ends, firsts + rank, side="right"), len(used) - 1)
            counts, backwards = self.counts[used[at]], negative[used[at]]
            counts[backwards] = counts[backwards, ::-1]
            position = _position_of(firsts + rank - (ends - sizes)[at], counts)
            key = page[used[at]] * BINS + np.where(backwards, BINS - 1 - position, position)
            middle = (key << 16 | 0x8000).astype(np.uint32).view(np.float32)
            middle = np.where(page[used[at]] % (PAGES // 2) == 0, 0, middle)
            return np.clip(middle.astype(float), self.lowest, self.highest)

        rows = []
        for level in levels:
            rank = level * np.maximum(totals - 1, 0)
            below, above = (value_at(side(rank).astype(np.int64)) for side in (np.floor, np.ceil))
            with np.errstate(invalid="ignore"):
                rows.append(np.where(totals > 0, below + (above - below) * (rank % 1), np.nan))
        return np.array(rows)


def _position_of(rank: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the bin of each row of `counts` that holds the value of that row's rank."""
    # A running sum along so short an axis is slow, so whole groups of bins are passed first.
    grouped, rows = counts.reshape(len(counts), -1, _GROUP_BINS), np.arange(len(counts))
    ends = np.einsum("rgb->rg", grouped).cumsum(1, dtype=np.uint32)
    group = (ends[:, :-1] <= rank[:, None]).sum(1)
    within = rank - np.where(group > 0, ends[rows, group - 1], 0)
    bins = grouped[rows, group].cumsum(1, dtype=np.uint32)
    return group * _GROUP_BINS + (bins[:, :-1] <= within[:, None]).sum(1)
