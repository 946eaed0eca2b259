"""A matrix of contacts or of moves, written as a row for each pair of groups: from, to, rate."""

import re
from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.tables.cell_numbers import is_number
from ensemble.inputs.tables.detection import lacks_corner, used_columns, with_corner
from ensemble.inputs.tables.grid import Grid
from ensemble.inputs.tables.table import Table, with_header

_MAX_COLUMNS = 20
_ROW = re.compile(r"contact[oe]r|part|respond|individual|\borig|\b(?:from|ego|source|row|i)\b")
_COLUMN = re.compile(r"con?tact(?![oe]r)|\bdest|\b(?:to|cnt|alter|target|met|col|column|j)\b")
_RATES = re.compile(r"contacts|mean|value|rate", re.IGNORECASE)


class LongMatrix(NamedTuple):
    """A matrix in long form, with the names of its three columns.

    `row` holds the participant's group or the origin, and `column` the contact's group or the
    destination. `is_sure` says whether both headings tell which they are.
    """

    table: Table
    row: str
    column: str
    rates: str
    is_sure: bool

    def matrix(
        self, rows: list[str], columns: list[str], places: Sequence[str] | None
    ) -> tuple[np.ndarray, list[str]]:
        """Pivot to a square matrix and its labels, given the two cleaned labels of each row.

        A matrix of moves between `places` may leave out pairs, which are then 0.
        """
        labels = list(dict.fromkeys([*(places or ()), *rows, *columns]))
        if all(re.search("[0-9]", label) for label in labels):
            labels.sort(key=_youngest_first)
        table, rates = self.table, {}
        values = table.numbers(self.rates, allow_missing=places is not None).tolist()
        for row, pair in enumerate(zip(rows, columns, strict=True)):
            if pair in rates:
                what = f"contacts of {' with '.join(pair)}"
                what = what if places is None else f"moves from {' to '.join(pair)}"
                raise InputError(
                    f"the {shorten(what)} are given twice",
                    "Keep one row for each pair: those of one place and one setting.",
                    table.where(row),
                )
            if not (0 <= values[row] < np.inf or (places is not None and pair[0] == pair[1])):
                raise InputError(bad_rate(values[row], places), "", table.where(row))
            rates[pair] = values[row]
        for pair in product(labels, labels):
            if pair not in rates and places is None:
                raise InputError(
                    f"no row gives the contacts of {shorten(' with '.join(pair))}",
                    "Give a row for each pair, with 0 where they do not meet.",
                    table.header_location,
                )
        return np.array([[rates.get((a, b), 0.0) for b in labels] for a in labels]), labels


def bad_rate(value: float, places: Sequence[str] | None) -> str:
    what = "contacts" if places is None else "rates of moving"
    return (
        f"{what} must be finite and 0 or more, not {'empty' if np.isnan(value) else f'{value:g}'}"
    )


def find_long_matrix(
    grid: Grid, rates: str | None, places: Sequence[str] | None
) -> LongMatrix | None:
    """Recognise a long matrix: two columns of the same labels or of `places`, and one of rates."""
    used = used_columns(grid)
    if not 3 <= len(used) <= _MAX_COLUMNS or len(grid) < (4 if places is None else 2):
        return None
    if not any(map(is_number, grid.cells[0, used[-3:]].tolist())):
        table = with_header(with_corner(grid) if lacks_corner(grid) else grid, keep_index=False)
    elif len(used) == 3:
        table = Table(["column 1", "column 2", "column 3"], grid.where(0), grid, used)
    else:
        return None
    if len(set(table.columns)) < len(table.columns):
        return None
    cells = {name: set(table.texts(name)) for name in table.columns}
    for first, second in combinations(table.columns, 2):
        groups = cells[first]
        are_places = all(
            2 * len(cells[c] & {*(places or ())}) > len(cells[c]) for c in (first, second)
        )
        if not are_places and (
            groups != cells[second] or not 1 < len(groups) <= (len(table) + 1) / 2
        ):
            continue
        others = [name for name in table.columns if name not in (first, second)]
        numeric = [name for name in others if not table.holds_remarks(name)]
        candidates = [name for name in numeric if _RATES.search(name)] or numeric
        if len(candidates := [table.column(rates)] if rates else candidates) > 1:
            cause = f"several columns could hold the rates: {shorten(', '.join(candidates))}"
            raise InputError(
                cause, 'Name one with "column", beside "matrix".', table.header_location
            )
        if candidates:
            row, column = sorted([first, second], key=side)
            return LongMatrix(table, row, column, candidates[0], side(column) - side(row) == 2)
    return None


def side(name: str) -> int:
    """Score a heading: 1 if it suggests the matrix's columns, -1 its rows, and else 0."""
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return bool(_COLUMN.search(words)) - bool(_ROW.search(words))


def _youngest_first(label: str) -> tuple[float, bool]:
    below = label.lower().startswith(("<", "under", "below", "less"))
    return float(re.findall(r"[0-9]+(?:\.[0-9]+)?", label)[0]), not below
