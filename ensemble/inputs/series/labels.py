"""Compares the labels in a table's cells, and chooses rows by them."""

from collections.abc import Mapping

import numpy as np

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.series.cells import one_of
from ensemble.inputs.tables.table import Table, normalise_name

_TOTALS = ("total", "totals", "grandtotal", "sum", "all", "allages", "totale", "gesamt", "summe")


def label_key(text: str) -> str:
    """Normalise a label, so that case, spaces, underscores and a final "." or ":" are ignored."""
    return normalise_name(text).rstrip(".:") or text


def is_total(text: str) -> bool:
    return label_key(text) in _TOTALS


def label_mask(texts: list[str], wanted: str) -> np.ndarray:
    """Mark the cells that have this label. If none has, ignore leading zeros."""
    keys, key = {text: label_key(text) for text in set(texts)}, label_key(wanted)
    alike = {text for text in keys if keys[text] == key}
    if not alike and key.isdigit():  # Spreadsheets turn the code 01 into 1.
        alike = {text for text in keys if text and keys[text].lstrip("0") == key.lstrip("0")}
    return one_of(texts, alike)


def matching_rows(table: Table, where: Mapping[str, str]) -> np.ndarray:
    selected = np.ones(len(table), bool)
    for name, value in where.items():
        texts, value = table.texts(name), str(value).strip()
        narrowed = selected & label_mask(texts, value)
        if not narrowed.any():
            left = dict.fromkeys(text for text, kept in zip(texts, selected, strict=True) if kept)
            scope = "no row" if selected.all() else "none of the rows chosen so far"
            cause = f'{scope} has "{shorten(value)}" in the column "{table.column(name)}"'
            raise InputError(cause, suggest(value, left), Location(table.header_location.file))
        selected = narrowed
    return selected
