"""Reads counts from a table's cells, recognising those that an agency has suppressed."""

import re
from collections.abc import Sequence

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.tables.table import Table

_SUPPRESSED = re.compile(
    r"(?:<=?|\u2264|less than|fewer than|under) ?\d+(?:[.,]\d+)?\*?|[01] ?(?:-|\u2013|to) ?\d\d?"
    r"|[*\u2020\u2021^~:]+|[\[(]?(?:x+|[cs]|ds|np|supp?|low)[\])]?"
    r"|[\[(]?(?:data )?(?:suppressed|masked|redacted|withheld|censored|confidential)[\])*]?",
    re.IGNORECASE,
)


def read_counts(table: Table, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the values, with NaN for gaps, and a mask of suppressed cells such as "<5".

    Both are (row, column), for the columns in `names`.
    """
    hidden = np.zeros((len(table), len(names)), bool)
    for index, name in enumerate(names):
        texts = table.texts(name)
        if marks := set(filter(_SUPPRESSED.fullmatch, set(texts))):
            hidden[:, index] = one_of(texts, marks)
    if hidden.any():
        table = table.emptied(names, hidden)
    return np.column_stack([finite_numbers(table, name) for name in names]), hidden


def finite_numbers(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name, allow_missing=True)
    if np.isinf(values).any():
        raise InputError(
            f'in the column "{shorten(name)}": a count cannot be infinite',
            "Leave the cell empty if it is unknown.",
            table.where(int(np.isinf(values).argmax())),
        )
    return values


def one_of(texts: list[str], wanted: set[str]) -> np.ndarray:
    return np.fromiter((text in wanted for text in texts), bool, len(texts))
