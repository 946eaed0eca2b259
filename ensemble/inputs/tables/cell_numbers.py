"""Parses the numbers in a table's cells, with either a point or a comma as the decimal mark."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.numbers import MAX_NUMBER_LENGTH, MINUS_SIGNS, parse_number

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", ".", ".."})
# Stands in the cell of a formula whose result the workbook does not hold.
UNCALCULATED = "#UNCALCULATED!"
MONTH = (
    "(?:jan|ene|gen|feb|f[eé]v|m[aä]r|apr|avr|abr|ma[yig]|jun|jui|giu|jul|lug|aug|ago|aoû"
    r"|sep|set|o[ckut]t|nov|d[eéi][cz])[^\W\d]*\.?"
)

_OTHER = {".": ",", ",": "."}
_BLANKS = " '\u2019\u00a0\u2009\u202f"
_NO_BLANKS = str.maketrans("", "", _BLANKS)
_DATE = re.compile(
    rf"[0-9]{{1,4}}(?:([-/.])[0-9]{{1,2}}\1|[-/. ]+{MONTH}[-/. ])[0-9]{{1,4}}(?:[T ][0-9]+:.*)?",
    re.IGNORECASE,
)


def _number_pattern(mark: str) -> re.Pattern[str]:
    other = _OTHER[mark]
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other}{_BLANKS}][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:[{other}][0-9]{{2}})+[{other}][0-9]{{3}}" if mark == "." else grouped
    digits = rf"(?:{grouped}|{lakhs}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[+\u2212\u2013-]?(?:{digits})(?:[eE][+\u2212-]?[0-9]+)?\s?%?")


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}


def marks_of(cell: str) -> list[str]:
    """Return the decimal marks under which this cell is a valid number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def is_number(cell: str) -> bool:
    return bool(marks_of(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell)) and not is_number(cell)


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def shown_marks(cells: Iterable[str]) -> Iterable[str]:
    """Yield the decimal mark of each unambiguous cell. Both 0.5 and 1,234,567 imply "."."""
    return (marks[0] for marks in map(marks_of, cells) if len(marks) == 1)


def with_mark(cells: np.ndarray) -> np.ndarray:
    return (np.strings.find(cells, ".") >= 0) | (np.strings.find(cells, ",") >= 0)


def decimal_mark(cells: np.ndarray, file_mark: str | None, separator: str) -> str | None:
    """Infer a column's decimal mark, or return None if cells such as 1,234 leave it ambiguous.

    `file_mark` is the mark that the rest of the file uses, and `separator` is the file's delimiter.
    """
    marked = cells[with_mark(cells)]
    if mark := next(iter(shown_marks(marked)), file_mark):
        return mark
    doubtful = next((cell for cell in marked if is_number(cell)), None)
    if doubtful is None:
        return "."
    if "." in doubtful:
        # Only spreadsheets put points between thousands, and their delimiter is then ";" or tab.
        return None if separator in (";", "\t") else "."
    hundreds = np.strings.isdigit(cells) & (np.strings.str_len(cells) == 3)
    return "." if separator == "," and hundreds.any() else None  # 987 beside "1,234"


def to_numbers(
    cells: np.ndarray,
    mark: str | None,
    allow_missing: bool,
    what: str,
    where: Callable[[int], Location],
) -> np.ndarray:
    """Parse the cells as floats. For errors, `what` names them and `where` locates one by index."""
    values = np.full(len(cells), np.nan)
    if mark == "." or (mark == "," and (np.strings.find(cells, ".") < 0).all()):
        with suppress(ValueError), np.errstate(all="ignore"):
            # The commonest gaps must not send the whole column down the slow path.
            given = (cells != "") & (cells != "NA")
            values[given] = (cells if mark == "." else _with_point(cells))[given].astype(np.float64)
    for index in np.flatnonzero(~np.isfinite(values)).tolist():
        cell = cells[index]
        try:
            if cell.lower().translate(MINUS_SIGNS) not in MISSING:
                values[index] = _read(cell, mark)
            elif not allow_missing:
                raise InputError("a number is missing", "Fill it in, or remove the row.")
        except InputError as error:
            raise InputError(f"{what}: {error.cause}", error.mend, where(index)) from None
        except ValueError as error:
            raise InputError(f"{what}: {error}", "", where(index)) from None
    return values


def _with_point(cells: np.ndarray) -> np.ndarray:
    return np.strings.replace(cells, ",", ".")


def _read(cell: str, mark: str | None) -> float:
    if len(cell) > MAX_NUMBER_LENGTH:
        return parse_number(cell)
    if mark and _NUMBER[mark].fullmatch(cell):
        return _parse(cell, mark)
    marks = marks_of(cell)
    if not marks:
        return parse_number(cell)
    if mark:
        raise InputError(
            f'"{shorten(cell)}" does not fit the other numbers, which mark decimals with "{mark}"',
            "Write all the numbers in one way.",
        )
    with_point, with_comma = _parse(cell, "."), _parse(cell, ",")
    if with_point != with_comma:
        small, large = sorted([with_point, with_comma], key=abs)
        raise InputError(
            f'"{cell}" is ambiguous: it could be {small:g} with a decimal mark, '
            f"or {large:g} with a thousands separator",
            "Save the file without thousands separators, or show one more decimal place.",
        )
    return with_point


def _parse(cell: str, mark: str) -> float:
    return parse_number(cell.translate(_NO_BLANKS).replace(_OTHER[mark], "").replace(mark, "."))
