"""Tables with named columns, from memory or from files as people and spreadsheets save them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.frames import TableSource
from ensemble.inputs.tables.cell_numbers import UNCALCULATED, is_number, is_value
from ensemble.inputs.tables.detection import lacks_corner, read_grid, used_columns, with_corner
from ensemble.inputs.tables.grid import Grid

# What pandas and readr call an index column that had no name when they read it.
_UNNAMED = ("", "Unnamed: 0", "...1")


@dataclass(frozen=True, eq=False)
class Table:
    """A table with named columns. Rows are numbered from 0, below the header.

    Looking a column up by name ignores case, spaces and underscores.
    """

    columns: list[str]
    header_location: Location
    _body: Grid
    _positions: list[int]
    _row_indices: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def date_epoch(self) -> datetime.date:
        """The day that a spreadsheet's serial date 0 stands for."""
        return self._body.date_epoch

    @property
    def notes(self) -> list[str]:
        """What was decided in reading the file, for the user to check."""
        return list(self._body.notes)

    def find(self, name: str) -> str | None:
        """Return the column's name as the file spells it, or None if there is no such column."""
        alike = self._by_folded_name.get(normalise_name(name), [])
        matches = [column for column in alike if column == name] or alike
        if len(matches) > 1:
            raise InputError(
                f'{len(matches)} columns are named "{shorten(name)}"',
                "Rename or remove all but one.",
                self.header_location,
            )
        return matches[0] if matches else None

    def column(self, name: str) -> str:
        """Return the column's name as the file spells it, or raise an InputError if absent."""
        if (found := self.find(name)) is None:
            cause = f'there is no column "{shorten(name)}"'
            raise InputError(cause, suggest(name, self.columns), self.header_location)
        return found

    def texts(self, name: str) -> list[str]:
        position = self.position(name)
        # A column of only formulas is not refused here: detection reads columns that go unused.
        if self._body.has_uncalculated and {*self._body.cells[:, position]} - {"", UNCALCULATED}:
            self._rows.check_calculated([position])
        return self._rows.cells[:, position].tolist()

    def numbers(self, name: str, allow_missing: bool = False) -> np.ndarray:
        """Parse a column as floats. With `allow_missing`, cells such as "" or NA become NaN."""
        what = f'in the column "{shorten(self.column(name))}"'
        return self._rows.numbers([self.position(name)], what, self._body, allow_missing)[:, 0]

    def holds_remarks(self, name: str) -> bool:
        """Return whether the column has no number in any cell."""
        return not any(map(is_number, self._rows.cells[:, self.position(name)].tolist()))

    def where(self, row: int) -> Location:
        return self._rows.where(row)

    def take(self, rows: Sequence[int] | np.ndarray) -> "Table":
        """Select rows by index or mask. The decimal mark is still inferred from the whole file."""
        indices = np.arange(len(self._body)) if self._row_indices is None else self._row_indices
        return replace(self, _row_indices=indices[np.asarray(rows)] if len(rows) else indices[:0])

    def emptied(self, names: Sequence[str], mask: np.ndarray) -> "Table":
        """Return a copy with cells blanked by `mask`, which is (row, column of `names`)."""
        cells = self._body.cells.copy()
        rows, columns = np.nonzero(mask)
        positions = np.array([self.position(name) for name in names])
        cells[
            rows if self._row_indices is None else self._row_indices[rows], positions[columns]
        ] = ""
        return replace(self, _body=replace(self._body, cells=cells))

    def with_texts(self, name: str, texts: Sequence[str]) -> "Table":
        """Return a copy with other texts in one column."""
        cells = self._body.cells.copy()
        cells[
            slice(None) if self._row_indices is None else self._row_indices, self.position(name)
        ] = texts
        return replace(self, _body=replace(self._body, cells=cells))

    def starting_with(self, name: str) -> "Table":
        first = self.column(name)
        columns = sorted(self.columns, key=lambda column: column != first)
        return replace(self, columns=columns, _positions=list(map(self.position, columns)))

    @cached_property
    def _rows(self) -> Grid:
        return self._body if self._row_indices is None else self._body.rows(self._row_indices)

    @cached_property
    def _by_folded_name(self) -> dict[str, list[str]]:
        names: dict[str, list[str]] = {}
        for column in self.columns:
            names.setdefault(normalise_name(column), []).append(column)
        return names

    def position(self, name: str) -> int:
        return self._positions[self.columns.index(self.column(name))]


def read_table(path: TableSource, sheet: str | None = None) -> Table:
    """Read a table that has a header row. An unnamed first column of row numbers is dropped."""
    grid = read_grid(path, sheet, may_be_one_column=True)
    names = grid.cells[0, used_columns(grid)].tolist()
    if names[0] and is_value(names[0]) and all(is_value(name) for name in names if name):
        cause = "the table has no header: its first row holds values"
        raise InputError(cause, "Add a row above it that names the columns.", grid.where(0))
    if lacks_corner(grid) and _counts_rows(grid.cells[1:, 0]):
        grid = with_corner(grid)
    return with_header(grid, keep_index=False)


def with_header(grid: Grid, keep_index: bool) -> Table:
    body, positions = grid.rows(slice(1, None)), used_columns(grid)
    grid.rows(slice(1)).check_calculated(positions)
    beyond = (body.cells[:, grid.widths[0] :] != "").any(axis=1)
    if beyond.any():
        row = int(beyond.argmax())
        raise InputError(
            f"this row has {body.widths[row]} cells, but the header has {grid.widths[0]}",
            f'Name every column, and put quotes around a number or text with "{grid.separator}".',
            body.where(row),
        )
    header = [" ".join(name.split()) for name in grid.cells[0].tolist()]
    first = positions[0]
    is_index = header[first] in _UNNAMED and np.strings.isdigit(body.cells[:, first]).all()
    if is_index and len(positions) > 1 and not keep_index:
        positions = positions[1:]
    names = [header[position] or f"column {position + 1}" for position in positions]
    return Table(names, grid.where(0), body, positions)


def normalise_name(name: str) -> str:
    """Normalise a name, so that case, spaces and underscores are ignored."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name)).casefold()


def _counts_rows(cells: np.ndarray) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start=1))
