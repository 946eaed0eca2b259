"""Reads a table in memory as the `Grid` that its CSV file would give, with its numbers exact."""

from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ensemble.inputs.frames import (
    Frame,
    has_row_numbers,
    is_square,
    is_time,
    is_unlabelled,
    label_text,
)
from ensemble.inputs.tables.grid import Grid, check_size

if TYPE_CHECKING:
    import pandas as pd


def read_frame(frame: Frame, labelled: bool) -> Grid:
    """Return the cells, with the index as the first columns. In messages the header is line 1.

    If the rows are `labelled` groups, values that have no name are their population.
    """
    import pandas as pd

    table = frame.as_pandas()
    if table.ndim == 1:
        unnamed = "population" if labelled else "value"
        table = table.to_frame(unnamed if table.name is None else table.name)
    check_size(frame.name, len(table), table.shape[1], table.size)
    if table.columns.nlevels > 1:
        raise frame.error(
            "the columns have several levels of labels", "Move all but one to the rows: .stack()."
        )
    if not table.size:
        raise frame.error("the table is empty", "Check how its rows were chosen.")
    has_header = not is_unlabelled(table.columns)
    square = is_square(table) and (has_header or not is_unlabelled(table.index))
    names = list(map(label_text, table.columns))
    # In a matrix, row numbers that are out of order leave it unknown whose each row is.
    may_be_matrix = not labelled and table.select_dtypes("number").shape == table.shape[::-1]
    is_kept = square or (may_be_matrix and not is_unlabelled(table.index))
    columns = _index_columns(table, names) if is_kept or not _only_counts_rows(table) else []
    if labelled and len(columns) + len(names) < 2:
        raise frame.error(
            "these values have no labels",
            'Put the strata in the index. If they are 0, 1, 2..., name it: .rename_axis("age").',
        )
    columns += [(name, pd.Index(table.iloc[:, i])) for i, name in enumerate(names)]
    shape = (len(table) + 1, len(columns))
    cells, stored = np.zeros(shape, np.dtypes.StringDType()), np.full(shape, np.nan)
    for position, (name, values) in enumerate(columns):
        cells[0, position] = name
        cells[1:, position], stored[1:, position] = _cells(values)
    filled = (cells != "").any(axis=1)
    filled[0] = has_header = has_header or square
    if not filled.any():
        raise frame.error("the table is empty", "Check how its rows were chosen.")
    lines, widths = np.arange(len(cells)) + 1, np.full(len(cells), len(columns))
    grid = Grid(frame.name, cells, lines, widths, "", stored, notes=frame.notes)
    return replace(grid, has_header=has_header, is_square=square).rows(filled)


def _only_counts_rows(table: "pd.DataFrame") -> bool:
    """Return whether the index is what is left of pandas's own, after sorting or filtering."""
    if not has_row_numbers(table.index):
        return False
    has_other_labels = any(kind.kind not in "iuf" for kind in table.dtypes)
    return has_other_labels or is_unlabelled(table.index.sort_values())


def _index_columns(table: "pd.DataFrame", taken: list[str]) -> list[tuple[str, "pd.Index"]]:
    columns = []
    for level in map(table.index.get_level_values, range(table.index.nlevels)):
        usual = "date" if is_time(level) else "day" if level.dtype.kind == "m" else ""
        name = usual if level.name is None else label_text(level.name)
        if name not in taken:
            columns.append((name, level))
        elif not level.equals(type(level)(table.iloc[:, taken.index(name)])):
            columns.append((f"{name} index", level))
    return columns


def _cells(values: "pd.Index") -> tuple[np.ndarray, np.ndarray]:
    """Return a column's cells as text, and as numbers with NaN for any that is not a number."""
    try:
        codes, distinct = values.factorize()
    except TypeError:  # Cells such as lists cannot be hashed.
        codes, distinct = values.astype(str).factorize()
    listed = [*distinct.tolist(), None]  # A missing value has the code -1.
    texts = np.array([label_text(x) for x in listed], np.dtypes.StringDType())
    numbers = np.array(
        [x if isinstance(x, Real) and not isinstance(x, bool) else np.nan for x in listed], float
    )
    return texts[codes], np.where(np.isfinite(numbers), numbers, np.nan)[codes]
