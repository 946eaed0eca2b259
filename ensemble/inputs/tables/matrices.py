"""Matrices of contacts or moves, and population tables, whose headers and labels are optional."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.frames import Frame, TableSource, is_square, is_unlabelled
from ensemble.inputs.numbers import MINUS_SIGNS
from ensemble.inputs.tables.cell_numbers import MISSING, MONTH, UNCALCULATED, is_date, is_number
from ensemble.inputs.tables.detection import lacks_corner, read_grid, used_columns, with_corner
from ensemble.inputs.tables.grid import Grid, uncalculated
from ensemble.inputs.tables.long_matrix import bad_rate, find_long_matrix, side
from ensemble.inputs.tables.table import Table, normalise_name, with_header

_DAY_AND_MONTH = re.compile(rf"[0-9]+[-./ ]+{MONTH}|{MONTH}[-./ ]+[0-9]+", re.IGNORECASE)
_NUMBERED = re.compile(r"(?:[XV]|col(?:umn)?[ _]?|var|\.\.\.|\[,?)?([0-9]{1,9}),?\]?", re.I)
_DESTINATION = re.compile(r"(?:to|dest\w*)\b", re.IGNORECASE)
_LABEL_HEADING = re.compile(r"(?:ages?|label|group|band|bracket|strat(?:um|a)|name|region)+|")


class Matrix(NamedTuple):
    """`doubt` names what was taken for the rows and the columns, if that was a guess."""

    values: np.ndarray
    labels: list[str] | None
    doubt: tuple[str, str] | None = None


def read_matrix(
    path: TableSource,
    sheet: str | None = None,
    column: str | None = None,
    places: Sequence[str] | None = None,
    may_turn: bool = True,
) -> Matrix:
    """Read a non-negative matrix, in square form or in long form with its rates in `column`.

    If both the rows and the columns have labels, the rows are put in the order of the columns. With
    `places` it is a matrix of moves between them, whose diagonal may be negative or NaN. With
    `may_turn`, a square one is transposed if the names of both axes show that it is laid out so.
    """
    grid = read_grid(path, sheet)
    grid.check_calculated(used_columns(grid))
    try:
        values, labels = _read_square(grid, places)
    except InputError:
        if (pairs := find_long_matrix(grid, column, places)) is None:
            raise
    else:
        if column is not None:
            cause = f'this matrix is square, so it has no column "{shorten(column)}" of rates'
            raise InputError(cause, 'Remove "column".', grid.where(0))
        down, across = _axis_names(path, grid) if labels or isinstance(path, Frame) else ("", "")
        if may_turn and side(down) - side(across) == 2:
            return Matrix(values.T, labels)
        under = f', under "{shorten(down)}",' if down else ""
        is_doubtful = side(down) > side(across)
        return Matrix(values, labels, (f"each row{under}", "each column") if is_doubtful else None)
    table, names = pairs.table, (pairs.row, pairs.column)
    rows, columns = (clean_labels(table.texts(name), table.where) for name in names)
    doubt = None if pairs.is_sure else (f'"{pairs.row}"', f'"{pairs.column}"')
    return Matrix(*pairs.matrix(rows, columns, places), doubt)


def _axis_names(source: TableSource, grid: Grid) -> tuple[str, str]:
    """Return what a square table calls its rows and its columns, as in the corner "from\\to"."""
    if isinstance(source, Frame) and (grid.is_square or source.dims):
        down, across = source.dims or (str(axis.name or "") for axis in source.as_pandas().axes)
        return down, across
    columns = used_columns(grid)
    corner = grid.cells[0, columns[0]] if len(columns) == len(grid) else ""
    if "\\" in corner:
        down, _, across = corner.partition("\\")
        return down, across
    # A corner may also name the whole table, as "contacts" does, so only a direction counts.
    return corner if _DESTINATION.match(corner) else "", ""


def reordered(matrix: np.ndarray, order: Sequence[int], source: object) -> np.ndarray:
    """Put a matrix's rows and columns in another order.

    An axis of a file that has no labels follows the other, but pandas sorts each by itself.
    """
    if isinstance(source, Frame) and list(order) != sorted(order):
        table = source.as_pandas()
        if (
            table.shape == matrix.shape
            and any(map(is_unlabelled, table.axes))
            and not is_square(table)
        ):
            raise source.error(
                "only one axis of this matrix has labels, and they are not in the strata's order",
                "Label both its index and its columns.",
            )
    return matrix[np.ix_(order, order)]


def _read_square(grid: Grid, places: Sequence[str] | None) -> tuple[np.ndarray, list[str] | None]:
    if lacks_corner(grid):
        grid = with_corner(grid)
    columns = used_columns(grid)
    top, left = grid.cells[0, columns].tolist(), grid.cells[:, columns[0]].tolist()
    extra_rows = len(left) - len(top)
    has_both = grid.is_square or (extra_rows == 0 and len(top) > 1 and not is_number(top[0]))
    has_header = has_both or (extra_rows == 1 and _may_be_labels(top))
    has_labels = has_both or (extra_rows == -1 and _may_be_labels(left))
    if has_both and not (grid.is_square or (_may_be_labels(top[1:]) and _may_be_labels(left[1:]))):
        has_header, has_labels = _are_words(top), _are_words(left)
    body, columns = grid.rows(slice(int(has_header), None)), columns[has_labels:]
    if len(body) != len(columns) or (extra_rows and _are_words(top[1:]) and _are_words(left[1:])):
        raise _not_square_error(grid)
    values = body.numbers(columns, "in the matrix", body, allow_missing=places is not None)
    lines = list(range(len(body)))
    across = distinct_labels(top[has_labels:], lambda _: grid.where(0)) if has_header else []
    down = distinct_labels(left[has_header:], body.where) if has_labels else []
    if not grid.is_square:
        across, down = ([] if _is_only_numbering(labels) else labels for labels in (across, down))
    if across and down:
        order = _row_order(down, across, grid.where(0))
        values, across, lines = values[order], [down[row] for row in order], order
    is_free = np.eye(len(values), dtype=bool) & (places is not None)
    for row, column in np.argwhere(~(is_free | (np.isfinite(values) & (values >= 0))))[:1]:
        raise InputError(bad_rate(values[row, column], places), "", body.where(lines[row]))
    return values, across or down or None


def labelled_table(grid: Grid) -> Table:
    """Return a table with its labels first. Without a header, the other column is "population"."""
    if lacks_corner(grid) and not any(map(is_number, grid.cells[0].tolist())):
        grid = _with_row_names(grid)
    columns = used_columns(grid)
    if len(columns) < 2:
        cause = "the table needs a column of labels and a column of numbers"
        raise InputError(cause, "Separate them with a comma.", grid.where(0))
    if grid.has_header or _starts_with_header(grid, columns):
        second = grid.cells[:, columns[1]].tolist()
        follows = _LABEL_HEADING.fullmatch(normalise_name(second[0])) or _are_words(second[1:])
        table = with_header(grid, keep_index=not (follows and len(columns) > 2))
    elif len(columns) == 2:
        table = Table(["label", "population"], grid.where(0), grid, columns)
    else:
        cause = f"the table has {len(columns)} columns and no header"
        raise InputError(cause, "Add a row above it that names the columns.", grid.where(0))
    table = _labels_first(table)
    if not len(table):
        raise InputError("the table has a header and no rows", "", table.header_location)
    labels = clean_labels(table.texts(table.columns[0]), table.where)
    grid.cells[-len(labels) :, table.position(table.columns[0])] = labels
    return table


def _labels_first(table: Table) -> Table:
    """Move a column named like "age" to the front, if the first column holds only numbers."""
    label_columns = [
        name for name in table.columns if _LABEL_HEADING.fullmatch(normalise_name(name))
    ]
    if label_columns and all(map(is_number, table.texts(table.columns[0]))):
        return table.starting_with(label_columns[0])
    return table


def _with_row_names(grid: Grid) -> Grid:
    """Treat a header that is one cell short as R's, unless a number was split at its comma."""
    split = grid.separator == "," and all(map(is_number, grid.cells[1:, -2].tolist()))
    return grid if split else with_corner(grid)


def _starts_with_header(grid: Grid, columns: list[int]) -> bool:
    label, *values = grid.cells[0, columns].tolist()
    if label[:1].isdigit():
        return False
    if _LABEL_HEADING.fullmatch(normalise_name(label)) or _are_words(values):
        return True
    # In "Alter,2020" above "0-4,3924490", the number is a year that names the column.
    years = all(re.fullmatch("(19|20)[0-9]{2}", value) for value in values)
    digits = [bool(re.search("[0-9]", cell)) for cell in grid.cells[:3, columns[0]].tolist()]
    return years and digits == [False, True, True] and not label.lower().startswith("infant")


def _are_words(cells: list[str]) -> bool:
    words = sum(cell.lower() not in MISSING and not is_number(cell) for cell in cells)
    return 2 * words >= max(len(cells), 1)


def _strip_zero_decimals(label: str) -> str:
    """Strip the zero decimals from a label, since NumPy writes the label 5 as 5.000000."""
    if re.fullmatch(r"[0-9]+[.,]0+", label):
        return re.split("[.,]", label)[0]
    if re.fullmatch(r"[0-9]\.[0-9]+e\+0[0-9]", label) and float(label).is_integer():
        return str(int(float(label)))
    return label


def _may_be_labels(cells: list[str]) -> bool:
    """Return whether the cells are words, or ascending ages that may end in one like 75+."""
    if _are_words(cells):
        return True
    ages = [_strip_zero_decimals(cell).removesuffix("+") for cell in cells]
    if not all(re.fullmatch("[0-9]{1,3}", age) for age in ages):
        return False
    return int(ages[0]) <= 1 and all(int(a) < int(b) for a, b in pairwise(ages))


def _is_only_numbering(labels: list[str]) -> bool:
    numbers = [int(match[1]) if (match := _NUMBERED.fullmatch(x)) else -1 for x in labels]
    return any(numbers == list(range(start, start + len(labels))) for start in (0, 1))


def clean_labels(cells: list[str], where: Callable[[int], Location]) -> list[str]:
    if UNCALCULATED in cells:
        raise uncalculated("a label", where(cells.index(UNCALCULATED)))
    labels = [" ".join(_strip_zero_decimals(cell).translate(MINUS_SIGNS).split()) for cell in cells]
    for index, label in enumerate(labels):
        if is_date(label) or _DAY_AND_MONTH.fullmatch(label):
            raise InputError(
                f'the label "{shorten(label)}" is a date: a spreadsheet turns 5-9 into one',
                'Format the labels as text and type them again, or write them like "5 to 9".',
                where(index),
            )
    return labels


def distinct_labels(cells: list[str], where: Callable[[int], Location]) -> list[str]:
    labels, seen = clean_labels(cells, where), set()
    for index, label in enumerate(labels):
        if not label or label in seen:
            cause = f'the label "{shorten(label)}" is used twice' if label else "a label is missing"
            raise InputError(cause, "Give each group a label of its own.", where(index))
        seen.add(label)
    return labels


def _row_order(down: list[str], across: list[str], header: Location) -> list[int]:
    """Match a row to each column: by label, or else by its digits, as R spells 0-4 as X0.4."""
    spellings: tuple[Callable[[str], object], ...] = (
        str,
        normalise_name,
        lambda label: tuple(re.findall("[0-9]+", label)) or normalise_name(label.replace(".", "")),
    )
    for spell in spellings:
        row_of = {spell(label): row for row, label in enumerate(down)}
        wanted = list(map(spell, across))
        if len(row_of) == len(down) and row_of.keys() == set(wanted):
            return [row_of[key] for key in wanted]
    raise InputError(
        f"the rows are labelled {shorten(', '.join(down))}, "
        f"but the columns {shorten(', '.join(across))}",
        "Give the rows and the columns the same labels.",
        header,
    )


def _not_square_error(grid: Grid) -> InputError:
    counts = (grid.cells != "").sum(axis=1)
    usual = Counter(counts.tolist()).most_common(1)[0][0]
    for row in np.flatnonzero(counts[1:] != usual)[:1] + 1:
        cause = f"the matrix is not square: this row has {counts[row]} cells, most have {usual}"
        return InputError(cause, "Give each row a number for each group.", grid.where(row))
    return InputError(
        f"the matrix is not square: it has {len(grid)} rows of {usual} cells, with any labels",
        "Give it one row and one column for each group, and no totals.",
        grid.where(0),
    )
