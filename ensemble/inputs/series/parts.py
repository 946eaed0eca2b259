"""The parts, such as provinces, whose rows are added up for each date."""

from typing import NamedTuple

import numpy as np

from ensemble.inputs.series.dating import AS_OF
from ensemble.inputs.series.layout import SeriesLayout
from ensemble.inputs.tables.cell_numbers import is_number


class Parts(NamedTuple):
    """The part `of_row`, and each row's text in the columns of labels, the most telling first."""

    of_row: np.ndarray
    labels: dict[str, list[str]]


def find_parts(layout: SeriesLayout, regions: np.ndarray, published: np.ndarray | None) -> Parts:
    table = layout.table
    dates = np.zeros(len(table), int)
    if not layout.is_wide:
        dates = next(iter(layout.counts.values())).dates.astype(int)
    slots = _paired(regions, dates - dates.min())
    if published is not None:
        slots = _paired(slots, (published - published.min()).astype(int))
    most = np.bincount(slots).max()
    if most == 1:
        return Parts(regions, {})
    columns = []
    for name in layout.labels:
        texts = table.texts(name) if layout.labels.count(name) == 1 else []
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
        finer = _paired(told_apart, codes)
        helps = finer.max() > told_apart.max()
        if helps:
            parts, told_apart = _paired(parts, codes), finer
        if helps or not is_numeric:
            labels[name] = table.texts(name)
    # Rows that no label tells apart are taken in their order.
    order = np.argsort(told_apart, kind="stable")
    rank = np.empty(len(order), int)
    rank[order] = np.arange(len(order)) - np.searchsorted(told_apart[order], told_apart[order])
    return Parts(_paired(parts, rank), labels)


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
