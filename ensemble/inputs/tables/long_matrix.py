"""A contact matrix written as a row for each pair of groups: from, to, contacts."""

import re
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.tables.cell_numbers import is_number
from ensemble.inputs.tables.detection import lacks_corner, used_columns, with_corner
from ensemble.inputs.tables.grid import Grid
from ensemble.inputs.tables.table import Table, with_header

_MAX_COLUMNS = 20
_PERSON = re.compile(r"contact[oe]r|part|respond|individual|\b(?:from|ego|source|row|i)\b")
_MET = re.compile(r"con?tact(?![oe]r)|\b(?:to|cnt|alter|target|met|col|column|j)\b")
_CONTACTS = re.compile(r"contacts|mean|value|rate", re.IGNORECASE)


class LongMatrix(NamedTuple):
    """A contact matrix in long form, with the names of its three columns.

    `person` holds the participant's group, `met` the contact's group, and `contacts` the rate.
    """

    table: Table
    person: str
    met: str
    contacts: str

    def matrix(self, people: list[str], met: list[str]) -> tuple[np.ndarray, list[str]]:
        """Pivot to a square matrix and its labels, given the two cleaned labels of each row."""
        labels = list(dict.fromkeys(people + met))
        if all(re.search("[0-9]", label) for label in labels):
            labels.sort(key=_youngest_first)
        table, rates = self.table, {}
        values = table.numbers(self.contacts).tolist()
        for row, pair in enumerate(zip(people, met, strict=True)):
            if pair in rates:
                raise InputError(
                    f"the contacts of {shorten(' with '.join(pair))} are given twice",
                    "Keep one row for each pair: those of one place and one setting.",
                    table.where(row),
                )
            if not 0 <= values[row] < np.inf:
                cause = f"contacts must be finite and 0 or more, not {values[row]:g}"
                raise InputError(cause, "", table.where(row))
            rates[pair] = values[row]
        for pair in product(labels, labels):
            if pair not in rates:
                raise InputError(
                    f"no row gives the contacts of {shorten(' with '.join(pair))}",
                    "Give a row for each pair, with 0 where they do not meet.",
                    table.header_location,
                )
        return np.array([[rates[one, other] for other in labels] for one in labels]), labels


def find_long_matrix(grid: Grid) -> LongMatrix | None:
    """Recognise a long matrix: two columns with the same set of labels, and one of numbers."""
    used = used_columns(grid)
    if not 3 <= len(used) <= _MAX_COLUMNS or len(grid) < 4:
        return None
    if not is_number(grid.cells[0, used[-1]]):
        table = with_header(with_corner(grid) if lacks_corner(grid) else grid, keep_index=False)
    elif len(used) == 3:
        table = Table(["column 1", "column 2", "column 3"], grid.where(0), grid, used)
    else:
        return None
    if len(set(table.columns)) < len(table.columns):
        return None
    cells = {name: set(table.texts(name)) for name in table.columns}
    for first, second in combinations(table.columns, 2):
        groups = cells[first]
        if groups != cells[second] or not 1 < len(groups) <= (len(table) + 1) / 2:
            continue
        others = [name for name in table.columns if name not in (first, second)]
        numeric = [name for name in others if not table.holds_remarks(name)]
        candidates = [name for name in numeric if _CONTACTS.search(name)] or numeric
        if len(candidates) > 1:
            cause = f"several columns could hold the contacts: {shorten(', '.join(candidates))}"
            raise InputError(cause, "Keep one of them.", table.header_location)
        if candidates:
            person, met = sorted([first, second], key=_contact_score)
            return LongMatrix(table, person, met, candidates[0])
    return None


def _contact_score(name: str) -> int:
    """Score a heading: 1 if it suggests the contact's group, -1 the participant's, and else 0."""
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return bool(_MET.search(words)) - bool(_PERSON.search(words))


def _youngest_first(label: str) -> tuple[float, bool]:
    below = label.lower().startswith(("<", "under", "below", "less"))
    return float(re.findall(r"[0-9]+(?:\.[0-9]+)?", label)[0]), not below
