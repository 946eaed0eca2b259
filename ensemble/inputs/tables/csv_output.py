"""CSV files that read back exactly and are safe to open in a spreadsheet."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r\n]")
_NEEDS_QUOTES = re.compile('[,"\n]')
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")


def write_csv(path: Path, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Write numbers in their shortest exact form, and NaN and None as empty cells."""
    with path.open("w", encoding="utf-8", newline="") as file:
        for row in itertools.chain([header], rows):
            file.write((csv_fields(row) or '""') + "\n")  # A blank line would be no row.


def csv_fields(values: Iterable[object]) -> str:
    """Return adjacent cells of a row, quoted as RFC 4180 says."""
    return ",".join(
        '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
        for text in map(csv_cell, values)
    )


def csv_number(value: float | np.floating) -> str:
    return "" if value != value else str(value).removesuffix(".0")


def csv_cell(value: object) -> str:
    if isinstance(value, np.ndarray):
        value = value[()]
    if isinstance(value, float | np.floating):
        return csv_number(value)
    text = "" if value is None else str(value)
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    # A lone carriage return would be left unquoted, and so end the row.
    return text.replace("\r\n", "\n").replace("\r", "\n")
