"""Reads a population table as statistics offices publish it, giving a row for each stratum."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.frames import TableSource
from ensemble.inputs.tables.cell_numbers import is_number
from ensemble.inputs.tables.detection import read_grid
from ensemble.inputs.tables.grid import Grid
from ensemble.inputs.tables.matrices import labelled_table
from ensemble.inputs.tables.table import Table, normalise_name, with_header
from ensemble.study.population.brackets import age_spans
from ensemble.study.population.totals import Totals
from ensemble.study.schema import StrataEntry

_PEOPLE = re.compile(r"pop.*|people|persons|residents|n0?|size")
_BEFORE_AGE = re.compile(r"^(?:pop(?:ulation)?|total|persons)[ _:!]*(?=.)|^X(?=[0-9])", re.I)
_YEAR = re.compile(r"year|time|date|period", re.IGNORECASE)
_MOST_NAMED = 8


def read_strata_table(path: TableSource, entry: StrataEntry, wanted: list[str]) -> Table:
    """Return a table with labels in its first column, transposed if ages ran across the header."""
    grid = read_grid(path, entry.sheet, labelled=True)
    header = grid.cells[0].tolist()
    names = [_BEFORE_AGE.sub("", name) for name in header]
    spans = age_spans(names)
    ranges = sum(not is_number(names[column]) for column in spans)
    counts_years = [start for start, _ in spans.values()][:3] == [0, 1, 2]
    asked = {normalise_name(name) for name in (entry.columns or {}).values()}
    as_it_stands = entry.columns is not None and asked <= set(map(normalise_name, header))
    if as_it_stands or len(grid) < 2 or not (ranges > 1 or counts_years):
        return labelled_table(grid)
    with_header(grid, keep_index=True)  # Refuses rows that are longer than the header.
    rows = _row_names(grid, [column for column in range(len(header)) if column not in spans])
    if entry.columns is None and not set(map(normalise_name, rows)) <= set(
        map(normalise_name, wanted)
    ):
        if len(rows) > 1:
            raise InputError(
                f"the ages run across the header, over {len(rows):,} rows: "
                + shorten(", ".join(rows)),
                f'Say which row to use, such as columns: {{population: "{shorten(rows[0])}"}}.',
                grid.where(0),
            )
        rows = ["population"]
    return _turned(grid, {column: names[column] for column in spans}, rows)


def _row_names(grid: Grid, others: list[int]) -> list[str]:
    """Name each row by as few of its other cells as tell it apart, such as country and year."""
    cells = {column: grid.cells[1:, column].tolist() for column in others}
    words = [c for c in others if any(cell and not is_number(cell) for cell in cells[c])]
    words.sort(key=lambda column: -len(set(cells[column])))
    years = [column for column in others if _YEAR.search(grid.cells[0, column])]
    names = [""] * (len(grid) - 1)
    for column in [*words[:1], *years, *words[1:], *others]:
        longer = [f"{name} {cell}".strip() for name, cell in zip(names, cells[column], strict=True)]
        if not any(names) or len(set(longer)) > len(set(names)):
            names = longer
    return [name or f"row {row + 1}" for row, name in enumerate(names)]


def _turned(grid: Grid, ages: dict[int, str], rows: list[str]) -> Table:
    columns, labels = list(ages), list(ages.values())
    cells = grid.cells[:, columns].T.copy()
    cells[:, 0] = labels
    others = [name for i, name in enumerate(grid.cells[0].tolist()) if name and i not in ages]
    note = f"{grid.file}: the ages {labels[0]} to {labels[-1]} were read across the header."
    if others:
        note += f" These columns are not counted: {shorten(', '.join(others))}."
    body = replace(
        grid,
        cells=cells,
        stored=None if grid.stored is None else grid.stored[:, columns].T,
        lines=np.full(len(cells), grid.lines[1] if len(rows) == 1 else 0),
        widths=np.full(len(cells), len(grid)),
        notes=(*grid.notes, f"{note} The numbers are taken as people, not thousands."),
    )
    return Table(["age", *rows], grid.where(0), body, list(range(len(grid))))


def without_totals(
    table: Table, entry: StrataEntry, columns: dict[str, str], amounts: Collection[str]
) -> tuple[Table, list[str]]:
    """Drop the rows that are totals, with notes. The study's `labels` override the guess."""
    labels = table.texts(table.columns[0])
    row_of = {label: row for row, label in enumerate(labels)}
    if entry.labels and all(label in row_of for label in entry.labels):
        return table.take([row_of[label] for label in entry.labels]), []
    if len(entry.labels or []) == len(table):
        return table, []
    totals = Totals(labels, _people(table, columns, amounts))
    doubts = {row: why for row, why in totals.doubts.items() if row not in totals.left_out}
    notes = [
        f"{table.header_location.file}: {_listed(labels, reasons)}. {mend}"
        for reasons, mend in (
            (totals.left_out, "Left out, so that nobody is counted twice. To keep a row"),
            (doubts, "Kept as a stratum. To leave out a total"),
        )
        if reasons
    ]
    mend = ', list the rows that you want under "labels", beside "table".'
    return table.take(totals.kept), [note + mend for note in notes]


def _listed(labels: list[str], reasons: dict[int, str]) -> str:
    rows = sorted(reasons)
    named = [f'"{shorten(labels[row])}" ({reasons[row]})' for row in rows[:_MOST_NAMED]]
    more = f" and {len(rows) - len(named):,} more" if len(rows) > len(named) else ""
    return f"the row{'s' * (len(rows) > 1)} {', '.join(named)}{more}"


def _people(table: Table, columns: dict[str, str], amounts: Collection[str]) -> np.ndarray:
    """Return the column that counts people, or NaN: rates that happen to add up say nothing."""
    named = [name for name in columns if _PEOPLE.fullmatch(normalise_name(name))]
    for name in [*named, *columns]:
        values = table.numbers(columns[name], allow_missing=True)
        if name in named or name in amounts or (values >= 1000).any():
            return values
    return np.full(len(table), np.nan)
