"""Keeps a total from being added to its own parts, and tells the user what was left out."""

from collections import Counter

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.series.aggregates import TOLERANCE, AggregateDetector, names_grand_total
from ensemble.inputs.series.labels import is_total, label_key
from ensemble.inputs.series.layout import Counts
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.inputs.series.parts import Parts
from ensemble.inputs.tables.table import Table

# Sums are compared on a sample of the dates, so that the work does not grow with them.
_MAX_DATES, _MAX_CELLS = 400, 2_000_000


def without_totals(
    columns: dict[str, Counts], parts: Parts, table: Table, notes: list[Note]
) -> dict[str, Counts]:
    """Drop the parts of one region that are totals of its other parts, and add to `notes`.

    A part that any one column shows to be a total is dropped from every column.
    """
    left_out: dict[int, str] = {}
    doubtful: dict[int, str] = {}
    mismatches: list[Note] = []
    for column, counts in columns.items():
        if not (counts.dates[1:] == counts.dates[:-1]).any():
            continue
        codes, first, index = np.unique(
            parts.of_row[counts.rows], return_index=True, return_inverse=True
        )
        rows = counts.rows[first].tolist()
        texts = [[cells[row] for cells in parts.labels.values()] for row in rows]
        keys = np.array([list(map(label_key, cells)) for cells in texts], object)
        values = _part_date_matrix(counts, index, len(codes))
        _refuse_labelled_totals(counts, texts, index, parts, table)
        detector = AggregateDetector(values, keys)
        sizes = np.nansum(values, axis=1)
        top = int(sizes.argmax())
        is_exceeded = sizes[~detector.left_out].sum() > (1 + TOLERANCE) * sizes[top]
        is_added = not detector.left_out[top] and detector.whole is None
        if (is_added or is_exceeded) and (at := _grand_total_column(keys, top)) is not None:
            raise _double_count_error(parts, at, rows[top], table)
        names = _names(texts, rows, table)
        for part in np.argsort(-sizes, kind="stable").tolist():
            if detector.left_out[part]:
                left_out[codes[part]] = names[part] if detector.whole is None else ""
            elif detector.doubtful[part]:
                doubtful[codes[part]] = names[part]
        if detector.left_out[top] and detector.whole is None:
            mismatches += _unlike_total(column, counts, index, detector.left_out, top, names[top])
        if detector.whole is not None:
            after = " is used alone, since the other rows add up to it several times over"
            notes.append(
                Note("", (names[detector.whole],), f"{after}. To add all, set keep_totals")
            )
    if sums := tuple(filter(None, left_out.values())):
        after = ". To add them too, set keep_totals"
        notes.append(Note("these are totals of other rows, and are left out: ", sums, after))
    if unsure := tuple(name for code, name in doubtful.items() if code not in left_out):
        before = "these may be totals of other rows, but the numbers do not settle it: "
        after = ". They are added: remove them if they are totals, or else set keep_totals"
        notes.append(Note(before, unsure, after))
    notes += mismatches
    return {
        name: counts.only(~np.isin(parts.of_row[counts.rows], list(left_out)))
        for name, counts in columns.items()
    }


def _names(texts: list[list[str]], rows: list[int], table: Table) -> list[str]:
    """Call each part by its first label, by all if others share that, or else by its line."""
    labels = [list(filter(None, cells)) for cells in texts]
    uses = Counter(own[0] for own in labels if own)
    return [
        f'"{shorten(" / ".join(own) if uses[own[0]] > 1 else own[0])}"'
        if own
        else f"line {table.where(row).line}"
        for own, row in zip(labels, rows, strict=True)
    ]


def _unlike_total(
    column: str, counts: Counts, index: np.ndarray, left_out: np.ndarray, total: int, name: str
) -> list[Note]:
    """Note the dates on which the parts that are added differ from the part `total`."""
    dates, position = np.unique(counts.dates, return_inverse=True)
    is_added, is_total = ~left_out[index], index == total
    added, stated, rows = (
        np.bincount(position[kept], values[kept], len(dates))
        for kept, values in (
            (is_added, counts.values),
            (is_total, counts.values),
            (is_added | is_total, np.ones(len(index))),
        )
    )
    gaps = np.nan_to_num(np.abs(added - stated)) * (rows == rows.max())
    if not (differs := gaps > 1e-6 * np.abs(stated)).any():
        return []
    worst = int(gaps.argmax())
    after = (
        f". On {dates[worst]} they come to {added[worst]:,.10g}, and it is {stated[worst]:,.10g}. "
        "To use the total instead, choose it with where"
    )
    return date_notes(
        column, f"{column}: the rows do not add up to {name} on ", dates[differs], after
    )


def _part_date_matrix(counts: Counts, index: np.ndarray, parts: int) -> np.ndarray:
    dates, position = np.unique(counts.dates, return_inverse=True)
    # Many files have their values on one weekday, so the sample is of the dates with some.
    busy = np.flatnonzero(np.bincount(position, np.nan_to_num(counts.values) != 0))
    busy = busy[:: 1 + len(busy) // max(1, min(_MAX_DATES, _MAX_CELLS // parts))]
    column = np.full(len(dates), -1)
    column[busy] = np.arange(len(busy))
    values, used = np.full((parts, len(busy)), np.nan), column[position] >= 0
    values[index[used], column[position][used]] = counts.values[used]
    return values


def _grand_total_column(keys: np.ndarray, part: int) -> int | None:
    """Return the label column in which this part, but not every part, has a name like "World"."""
    for index, column in enumerate(keys.T):
        if names_grand_total([column[part]]) and (column != column[part]).any():
            return index
    return None


def _refuse_labelled_totals(
    counts: Counts, texts: list[list[str]], index: np.ndarray, parts: Parts, table: Table
) -> None:
    for column, labels in enumerate(zip(*texts, strict=True)):
        total = np.array(list(map(is_total, labels)))[index]
        mixed = np.flatnonzero((counts.dates[1:] == counts.dates[:-1]) & (total[1:] != total[:-1]))
        if mixed.size:
            row = int(counts.rows[mixed[0] + total[mixed[0] + 1]])
            raise _double_count_error(parts, column, row, table)


def _double_count_error(parts: Parts, column: int, row: int, table: Table) -> InputError:
    name, texts = list(parts.labels.items())[column]
    return InputError(
        f'"{shorten(texts[row])}" is a total, so add_rows would count its parts twice',
        f'Choose it with where "{name}={shorten(texts[row])}", or remove it. '
        "If it is no total, set keep_totals.",
        table.where(row),
    )
