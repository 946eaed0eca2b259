"""CSV files that read back exactly and are safe to open in a spreadsheet."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

_FORMULA = re.compile(r"\s*[=+@-]|[\t\r\n]")
_SIGNED_NUMBER = re.compile(r"[+-][0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")


def write_csv(path: Path, header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    """Write numbers in their shortest exact form, and NaN and None as empty cells."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(csv_cell, header))
        writer.writerows(map(csv_cell, row) for row in rows)


def csv_cell(value: object) -> str:
    if isinstance(value, np.ndarray):
        value = value[()]
    if isinstance(value, float | np.floating):
        return "" if value != value else str(value).removesuffix(".0")
    text = "" if value is None else str(value)
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = "'" + text
    # Before Python 3.13 the writer would leave a lone carriage return unquoted, ending the row.
    return text.replace("\r\n", "\n").replace("\r", "\n")
