"""Adds up parts that report on different schedules, such as one daily and one weekly."""

from collections.abc import Sequence

import numpy as np

from ensemble.inputs.series.spans import Covers, spans_of

# A part's dates and counts. NaN is a report whose value is unknown.
Reports = tuple[np.ndarray, np.ndarray]


def sum_over_common_spans(
    parts: Sequence[Reports], covers: Covers, forward: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Sum the parts over the shortest periods that split none of their reports.

    Returns the day before each period, its last day and its sum, with days counted from 1970-01-01.
    Periods that some part does not fully cover are dropped. Returns None if the parts' spans
    already line up. `covers` and `forward` are as for `spans_of`.
    """
    parts = [part for part in parts if len(part[0]) > 1]
    if len(parts) < 2:
        return None
    days = np.concatenate([dates for dates, _ in parts]).astype(int)
    values = np.concatenate([counts for _, counts in parts])
    lengths = np.concatenate([spans_of(*part, covers, forward).days for part in parts])
    values = np.where(lengths > 0, values, np.nan)
    lengths = np.maximum(lengths, 1)
    ends = days + lengths - 1 if forward else days
    starts = ends - lengths
    first, size = starts.min(), ends.max() - starts.min() + 2

    def open_on_each_day(since: np.ndarray, until: np.ndarray) -> np.ndarray:
        opened = np.bincount(since - first, minlength=size)
        return np.cumsum(opened - np.bincount(until - first, minlength=size))

    edges = np.unique(np.append(starts, ends))
    is_inside_a_span = open_on_each_day(starts + 1, ends)[edges - first] > 0
    if not is_inside_a_span.any():
        return None
    edges, known = edges[~is_inside_a_span], np.isfinite(values)
    everyone = open_on_each_day(starts + 1, ends + 1).max()
    days_short = np.cumsum(open_on_each_day(starts[known] + 1, ends[known] + 1) < everyone)
    is_covered = np.diff(days_short[edges - first]) == 0
    sums = np.bincount(np.searchsorted(edges, ends[known]) - 1, values[known], len(edges) - 1)
    return edges[:-1][is_covered], edges[1:][is_covered], sums[is_covered]
