"""CSV and its relatives: find the separator, and split the lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ensemble.errors import InputError, Location
from ensemble.inputs.tables.cell_numbers import is_value
from ensemble.inputs.tables.grid import MAX_COLUMNS, Grid, Record, check_size

MAX_LINE_LENGTH = 50 * MAX_COLUMNS

# In a tie the earlier wins: a comma beside another separator is likely to be a decimal mark.
_SEPARATORS = "\t;|,"
_NO_SEPARATOR = "\x1f"
_END = "\x1e"
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_WORD = re.compile(r"[^\t;|,]+")
_SAMPLE_LINES = 100
_SAMPLE_LENGTH = 100_000


def read_delimited(text: str, file: str, may_be_one_column: bool) -> Grid:
    check_size(file, text.count("\n"), 0, 0)
    text = text.replace("\u200b", "").replace("\ufeff", "")
    declared = _DECLARED.match(text)
    if declared and declared[1] != '"':
        separator, text = declared[1], text[declared.end() - 1 :]
    else:
        separator = _separator(text, may_be_one_column)
    check_size(file, 0, 0, text.count(separator) if separator.strip(" ") else 0)
    return Grid.of(file, _records(text, separator, file), separator)


def _reader(lines: Iterable[str], separator: str) -> "Iterator[list[str]]":
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator or _NO_SEPARATOR, skipinitialspace=True)


def _records(text: str, separator: str, file: str) -> Iterator[Record]:
    read = 0

    def lines() -> Iterator[str]:
        nonlocal read
        # The extra line arrives as a record of its own unless a quote is left open.
        for line in chain((match[0] for match in re.finditer(r".*\n|.+", text)), [_END]):
            read += 1
            if len(line) > MAX_LINE_LENGTH:
                cause = f"the line is longer than {MAX_LINE_LENGTH:,} characters"
                raise InputError(cause, "Check that this is a table.", Location(file, read))
            yield line

    start, held = 1, None
    try:
        for row in _reader(lines(), separator):
            if held:
                yield held
            held, start = (start, row), read + 1
    except csv.Error:
        held = (start, [])
    if held and held[1] not in ([_END], [""]):
        raise InputError(
            "a quote opens in this row and is never closed, or a cell is far too long",
            'Close the quote, or write "" for a quote inside a quoted cell.',
            Location(file, held[0]),
        )


def _separator(text: str, may_be_one_column: bool) -> str:
    """Pick the delimiter under which most text parses as numbers or dates, or "" for one column."""
    head = text.lstrip()[:_SAMPLE_LENGTH].split("\n")
    lines = list(islice((line for line in head if line.strip()), _SAMPLE_LINES))
    if len(lines) == _SAMPLE_LINES and not any(map(is_value, _WORD.findall(lines[-1]))):
        lines = [line for line in head if line.strip()][: 10 * _SAMPLE_LINES]  # Still titles.
    scores = {separator: _score(lines, separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    values, alike = scores[best]
    if may_be_one_column and _one_column_score(lines) > values:
        return ""
    spaced, spaced_alike = _score(lines, " ")
    if 2 * alike < len(lines) and spaced > values and spaced_alike > alike:
        return " "
    return best if values or 2 * alike >= len(lines) else ""


def _score(lines: list[str], separator: str) -> tuple[int, int]:
    """Count the characters in numbers or dates, and the rows that have the usual width."""
    rows = [row for line in lines for row in _reader([line], separator) if len(row) > 1]
    cells = (cell.strip() for row in rows for cell in row)
    widths = Counter(map(len, rows))
    return sum(len(cell) for cell in cells if is_value(cell)), max(widths.values(), default=0)


def _one_column_score(lines: list[str]) -> int:
    """Score the lines as a single column: under "R0", 2,5 is one number, but under "a,b" two."""
    cells = [line.strip(' "') for line in lines]
    first = next((index for index, cell in enumerate(cells) if is_value(cell)), 0)
    if first == 0 or any(separator in cells[first - 1] for separator in _SEPARATORS):
        return 0
    return sum(len(cell) for cell in cells if is_value(cell))
