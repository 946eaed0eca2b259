"""The cells of a table file as a rectangle of text, before any row has a meaning."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from ensemble.errors import InputError, Location
from ensemble.inputs.tables.cell_numbers import (
    UNCALCULATED,
    decimal_mark,
    shown_marks,
    to_numbers,
    with_mark,
)

DATE_EPOCH = datetime.date(1899, 12, 30)

MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 30_000_000

_TEXT = np.dtypes.StringDType()
_BLOCK_ROWS = 256
_SAMPLE_CELLS = 20_000

Record = tuple[int, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Grid:
    """A table's cells as text, with whitespace trimmed and empty rows removed.

    Attributes:
        file: The file's name, for messages.
        cells: The text, as (row, column).
        lines: Each row's line number in the file.
        widths: How many cells each row had before it was padded.
        separator: The delimiter, if the file is text.
        stored: The value of each cell that a workbook or a Parquet file stores as a number, and NaN
            elsewhere. Those cells need no guess at a decimal mark.
        date_epoch: The date of a spreadsheet's serial number 0.
        has_uncalculated: Whether any formula lacks a stored result.
        notes: What was assumed in reading, for the user to check.
        has_header: Whether the first row is known to be a header, as that of a DataFrame is.
        is_square: Whether the first row and column are known to hold the same labels.
    """

    file: str
    cells: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    separator: str = ""
    stored: np.ndarray | None = None
    date_epoch: datetime.date = DATE_EPOCH
    has_uncalculated: bool = False
    notes: tuple[str, ...] = ()
    has_header: bool = False
    is_square: bool = False

    @classmethod
    def of(cls, file: str, records: Iterable[Record], separator: str = "") -> "Grid":
        blocks, lines, widths = [], [], []
        widest, pending = 1, (record for record in records if any(record[1]))
        while block := list(islice(pending, _BLOCK_ROWS)):
            lines += [line for line, _ in block]
            widths += [len(row) for _, row in block]
            widest = max(widest, *widths[-len(block) :])
            check_size(file, len(lines), widest, len(lines) * widest)
            rows = [
                row if len(row) == widest else [*row, *[""] * (widest - len(row))]
                for _, row in block
            ]
            blocks.append(np.strings.strip(np.array(rows, dtype=_TEXT)))
        cells, start = np.zeros((len(lines), widest), dtype=_TEXT), 0
        while blocks:
            part = blocks.pop(0)
            cells[start : start + len(part), : part.shape[1]] = part
            start += len(part)
        grid = cls(file, cells, np.array(lines), np.array(widths), separator)
        filled = (cells != "").any(axis=1)
        if not filled.any():
            raise InputError("the table is empty", "Check that it was saved.", Location(file))
        return grid if filled.all() else grid.rows(filled)

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, selection: slice | np.ndarray) -> "Grid":
        stored = None if self.stored is None else self.stored[selection]
        lines, widths = self.lines[selection], self.widths[selection]
        return replace(self, cells=self.cells[selection], lines=lines, widths=widths, stored=stored)

    def where(self, row: int) -> Location:
        cells = self.cells[row, : self.widths[row]].tolist()
        text = (self.separator or ", ").join(cells).replace("\n", " ")
        return Location(self.file, int(self.lines[row]), text)

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark that the file's cells show, if they agree."""
        some = self.rows(slice(None, None, 1 + self.cells.size // _SAMPLE_CELLS))
        sample = some._text_cells(list(range(self.cells.shape[1])))
        marks = set(shown_marks(sample[with_mark(sample)]))
        return marks.pop() if len(marks) == 1 else None

    def numbers(
        self, columns: list[int], what: str, full_grid: "Grid", allow_missing: bool = False
    ) -> np.ndarray:
        """Parse these columns as floats. `what` names them in errors.

        The decimal mark is inferred from `full_grid`, the grid that these rows were selected from.
        """
        self.check_calculated(columns)
        values = np.full(len(self) * len(columns), np.nan)
        if self.stored is not None:
            values = self.stored[:, columns].ravel()
        written, cells = np.flatnonzero(np.isnan(values)), self._text_cells(columns)
        evidence = cells if full_grid is self else full_grid._text_cells(columns)
        mark = decimal_mark(evidence, full_grid.mark, self.separator)
        values[written] = to_numbers(
            cells, mark, allow_missing, what, lambda i: self.where(written[i] // len(columns))
        )
        return values.reshape(len(self), len(columns))

    def check_calculated(self, columns: list[int]) -> None:
        if self.has_uncalculated:
            for row, column in np.argwhere(self.cells[:, columns] == UNCALCULATED)[:1]:
                raise uncalculated(f"column {columns[column] + 1}", self.where(row))

    def _text_cells(self, columns: list[int]) -> np.ndarray:
        cells = self.cells[:, columns].ravel()
        return cells if self.stored is None else cells[np.isnan(self.stored[:, columns]).ravel()]


def uncalculated(what: str, where: Location) -> InputError:
    mend = "Open the workbook in a spreadsheet program, recalculate it and save it."
    return InputError(f"{what} has a formula with no stored value", mend, where)


def check_size(file: str, rows: int, columns: int, cells: int) -> None:
    sizes = {"rows": (rows, MAX_ROWS), "columns": (columns, MAX_COLUMNS)}
    for unit, (size, limit) in (sizes | {"cells": (cells, MAX_CELLS)}).items():
        if size > limit:
            raise InputError(
                f"the table is too large: it has more than {limit:,} {unit}",
                "Leave out what is not needed.",
                Location(file),
            )
