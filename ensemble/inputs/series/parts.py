"""Splits a region's rows into parts: the subseries, such as provinces, that `add_rows` sums."""

from typing import NamedTuple

import numpy as np

from ensemble.inputs.series.dates import looks_like_date
from ensemble.inputs.series.labels import label_key
from ensemble.inputs.series.layout import SeriesLayout
from ensemble.inputs.tables.cell_numbers import is_number


class Parts(NamedTuple):
    """Says which subseries each row of a table belongs to.

    Attributes:
        of_row: The number of each row's part.
        labels: Each row's text in the label columns, with the most informative column first.
        dates: The columns of dates that alone tell some rows apart, as versions would.
    """

    of_row: np.ndarray
    labels: dict[str, list[str]]
    dates: list[str]


def find_parts(
    layout: SeriesLayout, regions: np.ndarray, published: np.ndarray | None, as_of: str
) -> Parts:
    """Infer the parts from the label columns that distinguish rows of one region and date.

    `regions` and `published` give each row's region code and publication date. The
    column `as_of` holds those dates.
    """
    table = layout.table
    dates = np.zeros(len(table), int)
    if not layout.is_wide:
        dates = next(iter(layout.counts.values())).dates.astype(int)
    slots = _pair_codes(regions, dates - dates.min())
    if published is not None:
        slots = _pair_codes(slots, (published - published.min()).astype(int))
    most = np.bincount(slots).max()
    if most == 1:
        return Parts(regions, {}, [])
    columns, dated = [], {}
    for name in layout.label_columns:
        texts = table.texts(name) if layout.label_columns.count(name) == 1 else []
        keys: dict[str, int] = {}
        code_of = {t: keys.setdefault(label_key(t), len(keys)) for t in dict.fromkeys(texts)}
        is_numeric = all(is_number(text) for text in list(code_of)[:20] if text)
        if published is not None and name == table.find(as_of):
            continue
        codes = np.fromiter(map(code_of.__getitem__, texts), int, len(texts))
        if texts and not is_numeric and all(map(looks_like_date, list(code_of)[:20])):
            dated[name] = codes
        # A label recurs from date to date, which another column of counts does not.
        elif 1 < len(code_of) <= (1.2 if is_numeric else 3) * most * (regions.max() + 1):
            columns.append((is_numeric, -len(code_of), name, codes))
    parts, named, told_apart = regions, [], slots
    # Notes call a part by its first label, so names come before codes.
    columns.sort(key=lambda column: (*column[:2], "code" in column[2].lower()))
    for is_numeric, _, name, codes in columns:
        finer = _pair_codes(told_apart, codes)
        helps = finer.max() > told_apart.max()
        if helps:
            parts, told_apart = _pair_codes(parts, codes), finer
        if helps or not is_numeric:
            named.append((name, codes))
    # Rows that no label tells apart are taken in their order.
    order = np.argsort(told_apart, kind="stable")
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(told_apart[order], told_apart[order])
    parts = _pair_codes(parts, rank)
    if published is None:
        parts = _with_renamed_joined(parts, regions, slots)
    # A column that is the same for all of a date's rows, but changes, names the date and no part.
    labels = {
        name: table.texts(name)
        for name, codes in named
        if _pair_codes(slots, codes).max() > slots.max()
        or _pair_codes(parts, codes).max() + 1 == len(np.unique(parts))
    }
    dates_apart = [
        n for n, c in dated.items() if _pair_codes(told_apart, c).max() > told_apart.max()
    ]
    return Parts(parts, labels, dates_apart)


def _with_renamed_joined(parts: np.ndarray, regions: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Join a region's only two incomplete parts if each has just the dates that the other lacks."""
    dates = np.bincount(regions[np.unique(slots, return_index=True)[1]])
    region_of = regions[np.unique(parts, return_index=True)[1]]
    rows, joined = np.bincount(parts), np.arange(len(region_of))
    is_short = rows < dates[region_of]
    for region in np.flatnonzero(np.bincount(region_of, is_short) == 2):
        pair = np.flatnonzero(is_short & (region_of == region))
        if rows[pair].sum() == dates[region] == len(np.unique(slots[np.isin(parts, pair)])):
            joined[pair] = pair[0]
    return np.asarray(joined[parts])


def _pair_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs (first, second) from 0, and return each element's number."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
