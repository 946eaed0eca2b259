"""Reads a table with several columns of labels, such as people by province, age and sex.

Rows are chosen with `where`, added up with `add_rows`, or kept apart as further stratifications.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.series.labels import label_key, matching_rows
from ensemble.inputs.series.weeks import year_and_week
from ensemble.inputs.tables.matrices import clean_labels
from ensemble.inputs.tables.table import Table
from ensemble.language.model import Strata
from ensemble.study.population.brackets import age_spans
from ensemble.study.population.table_rows import counts_people, parameter_columns, rows_to_keep
from ensemble.study.schema import StrataEntry


class CrossTable(NamedTuple):
    """The labels of each stratification, and their cells' values, the last varying fastest."""

    labels: dict[str, tuple[str, ...]]
    values: dict[str, list[float]]
    locations: list[Location]
    notes: list[str]


def read_cross_table(
    table: Table,
    entries: Mapping[str, StrataEntry],
    wanted: list[str],
    amounts: Collection[str],
    own: Strata,
) -> CrossTable:
    """Read the stratifications `entries` from one table. The first entry says how.

    Labels that are the model's `own` keep its order.
    """
    if not len(table):
        raise InputError("the table has a header and no rows", "", table.header_location)
    entry, notes = next(iter(entries.values())), table.notes
    chosen = {table.column(name): value or "" for name, value in entry.where.items()}
    named = {
        key: table.column(own.label_column) if own.label_column else table.find(key)
        for key, own in entries.items()
    }
    given = [table.find(name) for name in (entry.columns or {}).values() or wanted]
    free = [name for name in table.columns if name not in (*given, *chosen, *named.values())]
    label_columns = {
        key: name or _label_column(table, key, free, notes) for key, name in named.items()
    }
    free = [name for name in free if name not in label_columns.values()]
    columns = parameter_columns(table, entry, wanted, [*chosen, *label_columns.values()])
    table = _filled_down(table, [name for name in table.columns if name not in columns.values()])
    table = table.take(matching_rows(table, chosen))

    added = _telling_apart(table, list(label_columns.values()), free) if entry.add_rows else []
    labels = {}
    for key, name in [*label_columns.items(), *(("", name) for name in added)]:
        texts = _labels_of(table, name)
        found, code = list(dict.fromkeys(texts)), _codes(texts)
        people = counts_people(table, columns, amounts)
        listed = entries[key].labels if key else None
        kept, more = rows_to_keep(found, np.bincount(code, people), listed, table, bool(key))
        table, notes = table.take(np.isin(code, kept)), notes + more
        labels[name] = [found[i] for i in kept]
        if not listed and set(own.get(key, ())) == set(labels[name]):
            labels[name] = list(own[key])
        if not key and len(kept) > 1 and all(year_and_week(f"{x} 1") for x in labels[name]):
            notes.append(
                f"{table.header_location.file}: the years {shorten(', '.join(labels[name]))} are "
                f'added up. To choose one, set where: {{"{name}": {labels[name][-1]}}}.'
            )

    rows_of: dict[tuple[str, ...], list[int]] = {}
    keys = [map(label_key, _labels_of(table, name)) for name in label_columns.values()]
    for row, cell in enumerate(zip(*keys, strict=True)):
        if "" in cell:
            raise InputError("a label is missing", "Fill it in.", table.where(row))
        rows_of.setdefault(cell, []).append(row)
    cells = []
    for cell in product(*(labels[name] for name in label_columns.values())):
        rows = rows_of.get(tuple(map(label_key, cell)), [])
        if not rows:
            mend = "Give a row for each combination, with 0 where there is nobody."
            raise InputError(
                f"no row is for {shorten(', '.join(cell))}", mend, table.header_location
            )
        if len(rows) > 1 and not entry.add_rows:
            raise repeated_label(table, rows, ", ".join(cell), list(columns.values()))
        cells.append(rows)
    if entry.add_rows and len({len(rows) for rows in cells}) > 1:
        notes += _on_absent_rows(table, cells, added, labels)
    if added:
        notes += _on_repeated_rows(table, [*labels, *columns.values()])
    values = {
        name: _combined(table, name, column, cells, amounts) for name, column in columns.items()
    }
    return CrossTable(
        {key: tuple(labels[name]) for key, name in label_columns.items()},
        values,
        [table.where(rows[0]) for rows in cells],
        notes,
    )


def repeated_label(
    table: Table, rows: Sequence[int], label: str, values: Sequence[str]
) -> InputError:
    """Refuse rows with one label, naming a column that tells them apart and is not of `values`."""
    clashing = table.take(rows)
    others = [
        name for name in table.columns if name not in values and table.columns.count(name) == 1
    ]
    name = next((name for name in others if label and len(set(clashing.texts(name))) > 1), None)
    mend = "Give each group a label of its own, or set add_rows to add the rows up."
    if name or not label:
        name = name or table.columns[0]
        example = shorten(next(filter(None, table.texts(name)), ""))
        mend = f'The column "{name}" tells them apart.' if label else "Fill it in."
        mend += (
            f' For several columns of labels, set beside "table" where: {{"{name}": "{example}"}} '
            f'to choose rows, "add_rows: true" to add them up, or "by: {name}" to keep both as '
            'strata. "label_column" names the column of these labels.'
        )
    cause = f'the label "{shorten(label)}" is used twice' if label else "a label is missing"
    return InputError(cause, mend, clashing.where(min(1, len(rows) - 1) if label else 0))


def _label_column(table: Table, key: str, free: list[str], notes: list[str]) -> str:
    """Take the column of a stratification's labels out of `free`, when none has its name."""
    texts = {name: list(set(table.texts(name))) for name in free}
    ages = [name for name in free if 2 * len(age_spans(texts[name])) > len(texts[name])]
    ranges = [name for name in ages if not all(map(str.isdigit, texts[name]))]
    varied = [name for name in free if len(texts[name]) > 1] or free
    candidates = (
        (ranges or ages or varied) if key == "age" else [c for c in varied if c not in ranges]
    )
    if not (candidates := candidates or varied):
        mend = f'Name it with "label_column". The columns are: {shorten(", ".join(table.columns))}.'
        raise InputError(f'no column holds the labels of "{key}"', mend, table.header_location)
    if len(candidates) > 1:
        notes.append(
            f'{table.header_location.file}: the labels of "{key}" are taken from the column '
            f'"{candidates[0]}". To use another, set "label_column".'
        )
    free.remove(candidates[0])
    return candidates[0]


def _filled_down(table: Table, names: list[str]) -> Table:
    """Repeat a label that is written only in the first row of each block, as in merged cells."""
    names = [name for name in names if table.columns.count(name) == 1]
    filled = {}
    for name in names:
        texts = table.texts(name)
        heads = [row for row, text in enumerate(texts) if text]
        if heads[:1] == [0] and 2 * len(heads) <= len(texts) + 1:
            filled[name] = [
                texts[heads[i - 1]] for i in np.searchsorted(heads, range(len(texts)), "right")
            ]
    # An empty label may stand for a total instead, and then its row repeats the block's labels.
    rows = set(zip(*(filled.get(name) or table.texts(name) for name in names), strict=True))
    for name, texts in filled.items() if len(rows) == len(table) else ():
        table = table.with_texts(name, texts)
    return table


def _labels_of(table: Table, name: str) -> list[str]:
    """Return each row's label, in the first of its spellings."""
    spelling: dict[str, str] = {}
    texts = clean_labels(table.texts(name), table.where)
    return [spelling.setdefault(label_key(text), text) for text in texts]


def _codes(texts: Sequence[object]) -> np.ndarray:
    code_of: dict[object, int] = {}
    return np.array([code_of.setdefault(text, len(code_of)) for text in texts])


def _telling_apart(table: Table, kept: list[str], others: list[str]) -> list[str]:
    """List the columns that tell apart the rows of one cell: words first, then numbers."""
    found: list[str] = []
    cells = list(zip(*map(table.texts, kept), strict=True))
    others = [name for name in others if table.columns.count(name) == 1]
    for name in sorted(
        others, key=lambda c: (not table.holds_remarks(c), len(set(table.texts(c))))
    ):
        finer = [(*cell, text) for cell, text in zip(cells, table.texts(name), strict=True)]
        if len(set(finer)) > len(set(cells)):
            found, cells = [*found, name], finer
    return found


def _on_absent_rows(
    table: Table, cells: list[list[int]], added: list[str], labels: Mapping[str, list[str]]
) -> list[str]:
    """Note a sum that lacks a row which most others have. Nested labels have no such row."""
    most = max(map(len, cells))
    if math.prod(len(labels[name]) for name in added) != most:
        return []
    short = next(rows for rows in cells if len(rows) < most)
    return [
        f"{table.header_location.file}: the sum that includes line {table.where(short[0]).line} "
        f"has {len(short):,} of the {most:,} rows that others have. The absent ones are taken as 0."
    ]


def _on_repeated_rows(table: Table, names: list[str]) -> list[str]:
    """Note rows that are there twice. If most are, each stands for a person or a household."""
    first: dict[tuple[str, ...], int] = {}
    rows = enumerate(zip(*map(table.texts, names), strict=True))
    repeats = [(row, at) for row, cells in rows if (at := first.setdefault(cells, row)) != row]
    if not 0 < len(repeats) <= len(first):
        return []
    again, earlier = (table.where(row).line for row in repeats[0])
    return [
        f"{table.header_location.file}: line {again} repeats line {earlier}, and both are added "
        f"up. Remove the rows that are there twice by mistake: {len(repeats):,} may be."
    ]


def _combined(
    table: Table, name: str, column: str, cells: list[list[int]], amounts: Collection[str]
) -> list[float]:
    """Add up an amount over each cell's rows. Any other value must be the same in all of them."""
    values = table.numbers(column)
    if name in amounts or name == "population":
        return [float(values[rows].sum()) for rows in cells]
    for rows in cells:
        if (differs := values[rows] != values[rows[0]]).any():
            raise InputError(
                f"{name} is no amount, so it cannot be added up, and its rows differ",
                f'Choose rows with "where". If it is a number of people, add "kinds: {{{name}: '
                'amount}" to the model.',
                table.where(rows[int(differs.argmax())]),
            )
    return [float(values[rows[0]]) for rows in cells]
