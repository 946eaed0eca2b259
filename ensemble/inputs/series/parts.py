"""Splits a region's rows into parts: the subseries, such as provinces, that `add_rows` sums."""

from typing import NamedTuple

import numpy as np

from ensemble.inputs.series.date_columns import AS_OF
from ensemble.inputs.series.layout import SeriesLayout
from ensemble.inputs.tables.cell_numbers import is_number


class Parts(NamedTuple):
    """Says which subseries each row of a table belongs to.

    Attributes:
        of_row: The number of each row's part.
        labels: Each row's text in the label columns, with the most informative column first.
    """

    of_row: np.ndarray
    labels: dict[str, list[str]]


def find_parts(layout: SeriesLayout, regions: np.ndarray, published: np.ndarray | None) -> Parts:
    """Infer the parts from the label columns that distinguish rows of one region and date.

    `regions` and `published` give each row's region code and publication date.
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
        return Parts(regions, {})
    columns = []
    for name in layout.label_columns:
        texts = table.texts(name) if layout.label_columns.count(name) == 1 else []
        code_of = {text: code for code, text in enumerate(dict.fromkeys(texts))}
        is_numeric = all(is_number(text) for text in list(code_of)[:20] if text)
        # A label recurs from date to date, which another column of counts does not.
        is_version = published is not None and name == table.find(AS_OF)
        if not is_version and 1 < len(code_of) <= (1.2 if is_numeric else 3) * most * (
            regions.max() + 1
        ):
            codes = np.fromiter(map(code_of.__getitem__, texts), int, len(texts))
            columns.append((is_numeric, -len(code_of), name, codes))
    parts, labels, told_apart = regions, {}, slots
    # Notes call a part by its first label, so names come before codes.
    columns.sort(key=lambda column: (*column[:2], "code" in column[2].lower()))
    for is_numeric, _, name, codes in columns:
        finer = _pair_codes(told_apart, codes)
        helps = finer.max() > told_apart.max()
        if helps:
            parts, told_apart = _pair_codes(parts, codes), finer
        if helps or not is_numeric:
            labels[name] = table.texts(name)
    # Rows that no label tells apart are taken in their order.
    order = np.argsort(told_apart, kind="stable")
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(told_apart[order], told_apart[order])
    return Parts(_pair_codes(parts, rank), labels)


def _pair_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs (first, second) from 0, and return each element's number."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
