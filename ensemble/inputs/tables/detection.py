"""Find the table in a file, between its titles and its footnotes."""

import re
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.frames import Frame, TableSource
from ensemble.inputs.tables.archives import ZIP, unpack
from ensemble.inputs.tables.cell_numbers import MISSING, is_number, is_value
from ensemble.inputs.tables.delimited import read_delimited
from ensemble.inputs.tables.grid import Grid, check_size
from ensemble.inputs.tables.memory import read_frame
from ensemble.inputs.tables.parquet import PARQUET, read_parquet
from ensemble.inputs.tables.stan import is_stan, only_draws
from ensemble.inputs.tables.workbook import SAVE_AS, read_workbook
from ensemble.inputs.text import decode, read_bytes

MAX_TABLE_BYTES = 500_000_000
MAX_TITLE_ROWS = 50

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_FAULTY_NUMBER = re.compile(r"^#|(?:^|\s)[~<>+.-]*(?:\d|inf(?:inity)?$)", re.IGNORECASE)
_NOTE = re.compile(r"#(?![A-Z/0]+[!?]?$)|[*\u2020\u00a9]|(?i:(?:source|note)s?\b)|[^\d:]+: ")


def read_grid(
    path: TableSource, sheet: str | None, may_be_one_column: bool = False, labelled: bool = False
) -> Grid:
    """Read a table, and return its header and data without titles, comments or footnotes.

    Args:
        sheet: The sheet of a workbook, or the member of a zip file.
        may_be_one_column: Whether 2,5 may be one number with a decimal comma, and not two cells.
        labelled: Whether rows start with labels. A lone cell next to the data is then kept, since
            it may be a group without a value.
    """
    if isinstance(path, Frame):
        if sheet is not None:
            raise path.error("a table in memory has no sheets", 'Remove "sheet".')
        return read_frame(path, labelled)
    content, file, sheet = unpack(
        read_bytes(path, MAX_TABLE_BYTES), str(path), sheet, MAX_TABLE_BYTES
    )
    if content.startswith(_OLD_OFFICE):
        raise InputError("this is an old .xls or a locked workbook", SAVE_AS, Location(file))
    if content.startswith(ZIP):
        grid = read_workbook(content, file, sheet)
    elif sheet is not None:
        cause = f'this is not a workbook, so it has no sheet "{shorten(sheet)}"'
        raise InputError(cause, 'Remove "sheet".', Location(file))
    elif content.startswith(PARQUET) and b"\0" in content:
        return read_parquet(content, file, MAX_TABLE_BYTES)
    else:
        grid = _read_text(decode(content, file), file, may_be_one_column)
    grid = _without_comments(grid)
    _check_titles(grid)
    grid = grid.rows(slice(_first_row(grid, labelled), None))
    return grid.rows(slice(_end_row(grid, labelled)))


def _read_text(text: str, file: str, may_be_one_column: bool) -> Grid:
    if not is_stan(text):
        return read_delimited(text, file, may_be_one_column)
    check_size(file, text.count("\n"), 0, 0)
    text, warm_up = only_draws(text)
    note = f"{file}: {warm_up:,} rows were left out, which are warm-up or a mean, and not draws."
    return replace(read_delimited(text, file, False), notes=(note,) if warm_up else ())


def _check_titles(grid: Grid) -> None:
    """Refuse a table that only begins below the rows in which its header is looked for."""
    counts = (grid.cells[: 20 * MAX_TITLE_ROWS] != "").sum(axis=1)
    header = int(np.argmax(2 * counts > counts.max()))
    titles = (_filled_cells(grid, row) for row in range(header))
    if header >= MAX_TITLE_ROWS and 2 * sum(map(_is_data, titles)) < header:
        cause = (
            f"the table has {header} title rows, past the limit: "
            f"its header must be within the first {MAX_TITLE_ROWS} rows"
        )
        raise InputError(cause, 'Remove them, or begin each with "# ".', grid.where(header))


def used_columns(grid: Grid) -> list[int]:
    return np.flatnonzero((grid.cells != "").any(axis=0)).tolist()


def with_corner(grid: Grid) -> Grid:
    """Shift the header one cell to the right, since R writes no heading above its row names."""
    cells, widths = grid.cells.copy(), grid.widths.copy()
    cells[0] = ["", *grid.cells[0, :-1].tolist()]
    widths[0] += 1
    return replace(grid, cells=cells, widths=widths)


def lacks_corner(grid: Grid) -> bool:
    """Return whether the header is one cell shorter than every row, as R writes it."""
    short = len(grid) > 1 and (grid.widths[1:] == grid.widths[0] + 1).all()
    return bool(short and (grid.cells[1:, grid.widths[0]] != "").all())


def _filled_cells(grid: Grid, row: int) -> list[str]:
    return [cell for cell in grid.cells[row].tolist() if cell]


def _without_comments(grid: Grid) -> Grid:
    comments = np.strings.startswith(grid.cells[:, 0], "# ")
    if comments.all() or not comments.any():
        return grid
    first = int(np.argmin(comments))
    below = _filled_cells(grid, first)
    if first and all(map(is_value, below)) and len(_filled_cells(grid, first - 1)) == len(below):
        # NumPy writes its header as a comment.
        grid.cells[first - 1, 0] = grid.cells[first - 1, 0][2:].strip()
        comments[first - 1] = False
    return grid.rows(~comments)


def _first_row(grid: Grid, labelled: bool) -> int:
    rows = [_filled_cells(grid, row) for row in range(min(len(grid), MAX_TITLE_ROWS + 1))]
    with_values = [row for row in rows if any(map(is_value, row)) and not _is_note(row, 0)]
    width = max(map(len, with_values or rows))
    if width == 1:
        header = next((i for i, row in enumerate(rows) if _is_data(row)), 0) - 1
        while header > 0 and _FAULTY_NUMBER.search(rows[header][0]):
            header -= 1
        return max(0, header)

    def is_title(index: int) -> bool:
        row = rows[index]
        if _is_note(row, width):
            return True
        touches_data = _is_data(rows[index + 1]) and not _follows_gap(grid, index + 1)
        if labelled and touches_data and grid.widths[index] > 1:
            return False
        if len(row) == 1 and width == 2:  # A header over an unnamed index has one cell too.
            over_index = grid.cells[index, 0] == "" and _is_data(rows[index + 1])
            return not over_index and not is_value(row[0])
        return 2 * len(row) < width and not is_value(row[0])

    first = next((i for i in range(len(rows) - 1) if not is_title(i)), len(rows) - 1)
    for index in range(first + 1, len(rows) - 1):
        row, above = rows[index], rows[first:index]
        if _is_data(row):
            continue
        below = rows[index + 1]
        wider = min(len(row), len(below)) > max(map(len, above)) and _is_data(below)
        apart = len(row) >= width and _follows_gap(grid, index)
        if wider or (apart and not any(is_number(cell) for cells in above for cell in cells)):
            return index
    return first


def _is_note(row: list[str], width: int) -> bool:
    """Return whether the row is a title or a footnote.

    A row as wide as the table needs a clear marker, since "risk: high" may be a label.
    """
    marked = row[0].endswith(":") or row[0].lower().startswith(("source:", "note:", "notes:"))
    return marked or (bool(_NOTE.match(row[0])) and (len(row) < width or width == 1))


def _is_data(row: list[str]) -> bool:
    return any(is_value(cell) or cell.lower() in MISSING for cell in row)


def _follows_gap(grid: Grid, row: int) -> bool:
    return bool(grid.lines[row] > grid.lines[row - 1] + 1)


def _end_row(grid: Grid, labelled: bool) -> int:
    """Return the row where footnotes start. A row that may be data with an empty cell is kept."""
    end, width = len(grid), len(_filled_cells(grid, 0))
    for index in range(len(grid) - 1, max(0, len(grid) - MAX_TITLE_ROWS), -1):
        row = _filled_cells(grid, index)
        is_note = _is_note(row, width)
        if _is_data(row) and not is_note:
            break
        is_sentence = len(row[0].split()) >= 4 and (len(row) < width or width == 1)
        is_apart = _follows_gap(grid, index) and " " in row[0]
        if is_note or is_apart or (is_sentence and not labelled):
            end = index
    return end
