"""One sheet of an xlsx workbook."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.tables.cell_numbers import UNCALCULATED
from ensemble.inputs.tables.grid import Grid, check_size

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MAX_UNPACKED_BYTES = 100_000_000

SAVE_AS = "Save it as .xlsx without a password, or as CSV."

_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=.(?:1|true)")


def read_workbook(content: bytes, file: str, sheet: str | None) -> Grid:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(io.BytesIO(content)) as zip_:
            if sum(part.file_size for part in zip_.infolist()) > MAX_UNPACKED_BYTES:
                cause = f"the workbook is too large: over {MAX_UNPACKED_BYTES:,} bytes unpacked"
                raise InputError(cause, "Save the sheet as CSV.", Location(file))
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            worksheet = _choose(book.worksheets, sheet, file)
            name = f"{file} [{worksheet.title}]" if len(book.worksheets) > 1 else file
            rows = dict(_rows(worksheet, name))
            uncalculated = _uncalculated_cells(content, zip_, worksheet)
            for line, column in uncalculated:
                row = [*rows.get(line, ())]
                row += [None] * (column - len(row))
                rows[line] = (*row[: column - 1], UNCALCULATED, *row[column:])
            rows = dict(sorted(rows.items()))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged archive can make openpyxl raise almost anything.
        cause = f"this is not an xlsx workbook, or it is damaged ({shorten(str(error))})"
        raise InputError(cause, SAVE_AS, Location(file)) from None
    grid = Grid.of(name, ((line, list(map(_text, row))) for line, row in rows.items()))
    stored = np.full(grid.cells.shape, np.nan)
    for index, line in enumerate(grid.lines):
        stored[index, : len(rows[line])] = list(map(_number, rows[line]))
    widths = np.full(len(grid), grid.cells.shape[1])
    return replace(
        grid,
        stored=stored,
        widths=widths,
        date_epoch=book.epoch.date(),
        has_uncalculated=bool(uncalculated),
    )


def _uncalculated_cells(
    content: bytes, archive: zipfile.ZipFile, sheet: "ReadOnlyWorksheet"
) -> list[tuple[int, int]]:
    """Return the line and column, from 1, of each formula whose result was never calculated."""
    import openpyxl

    parts = [name for name in archive.namelist() if "worksheets/" in name]
    if not any(_FORMULA.search(archive.read(name)) for name in parts):
        return []
    written = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    formulas = written[sheet.title]
    formulas.reset_dimensions()
    empty, zero, has_results = [], [], False
    for line, rows in enumerate(zip(formulas.iter_rows(), sheet.iter_rows(), strict=True), 1):
        for column, (formula, result) in enumerate(zip(*rows, strict=True), 1):
            if formula.data_type != "f":
                continue
            if result.value is None and result.data_type != "str":  # "" is a result.
                empty.append((line, column))
            elif result.value == 0:
                zero.append((line, column))
            else:
                has_results = True
    # XlsxWriter stores 0 for every formula, and asks for a calculation on opening.
    books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    asks = any(_NEVER_CALCULATED.search(archive.read(name)) for name in books)
    return empty + zero if asks and not has_results else empty


def _choose(
    sheets: list["ReadOnlyWorksheet"], wanted: str | None, file: str
) -> "ReadOnlyWorksheet":
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        for sheet in sheets:
            if sheet.title.strip().casefold() == wanted.strip().casefold():
                return sheet
        cause = f'the workbook has no sheet "{shorten(wanted)}"'
        raise InputError(cause, suggest(wanted, titles), Location(file))
    shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    used = [sheet for sheet in shown if next(_rows(sheet, file), None)]
    if len(used) > 1:
        raise InputError(
            f"the workbook has {len(used)} sheets: {shorten(', '.join(s.title for s in used))}",
            'Say which one with "sheet", or save that sheet alone.',
            Location(file),
        )
    return (used or sheets)[0]


def _rows(sheet: "ReadOnlyWorksheet", file: str) -> Iterator[tuple[int, tuple[object, ...]]]:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut rows off.
    cells = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells += len(row)
        check_size(file, line, len(row), cells)
        if row.count(None) < len(row):
            yield line, row


def _text(value: object) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


def _number(value: Any) -> float:
    is_stored = type(value) in (int, float) and abs(value) < 1e308
    return float(value) if is_stored else np.nan
