"""Reads a population table as statistics offices publish it, giving a row for each stratum."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError, shorten, suggest
from ensemble.inputs.frames import TableSource
from ensemble.inputs.series.labels import is_total
from ensemble.inputs.tables.cell_numbers import is_number
from ensemble.inputs.tables.detection import read_grid, used_columns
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


def read_strata_table(
    path: TableSource, entry: StrataEntry, wanted: list[str], is_cross: bool
) -> Table:
    """Return a table with labels in its first column, transposed if ages ran across the header.

    With `is_cross` it may have several columns of labels, in any order.
    """
    grid = read_grid(path, entry.sheet, labelled=True)
    header = grid.cells[0].tolist()
    names = [_BEFORE_AGE.sub("", name) for name in header]
    spans = age_spans(names)
    ranges = sum(not is_number(names[column]) for column in spans)
    counts_years = [start for start, _ in spans.values()][:3] == [0, 1, 2]
    asked = {normalise_name(name) for name in (entry.columns or {}).values()}
    as_it_stands = entry.columns is not None and asked <= set(map(normalise_name, header))
    if as_it_stands or len(grid) < 2 or not (ranges > 1 or counts_years):
        return with_header(grid, keep_index=False) if is_cross else labelled_table(grid)
    with_header(grid, keep_index=True)  # Refuses rows that are longer than the header.
    if is_cross:
        return _stacked(grid, {column: names[column] for column in spans})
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


def _with_total(grid: Grid, ages: dict[int, str]) -> dict[int, str]:
    """Add any column of totals to the ages, so that their sum is checked against it."""
    header = grid.cells[0].tolist()
    totals = [i for i, name in enumerate(header) if is_total(name) and is_number(grid.cells[1, i])]
    return ages | dict.fromkeys(totals[:1], "Total")


def _stacked(grid: Grid, ages: dict[int, str]) -> Table:
    """Give each age across the header rows of its own, under the headings age and population."""
    ages, body = _with_total(grid, ages), grid.rows(slice(1, None))
    others = [i for i in used_columns(grid) if i not in ages]
    long = body.rows(np.arange(len(body)).repeat(len(ages)))
    labels = np.tile(np.array(list(ages.values()), grid.cells.dtype), len(body))
    cells = np.column_stack([long.cells[:, others], labels, body.cells[:, list(ages)].ravel()])
    stored = None
    if body.stored is not None:
        stored = np.full(cells.shape, np.nan)
        stored[:, -1] = body.stored[:, list(ages)].ravel()
    long = replace(long, cells=cells, stored=stored, widths=np.full(len(cells), cells.shape[1]))
    names = [*(str(grid.cells[0, i]) or f"column {i + 1}" for i in others), "age", "population"]
    return Table(names, grid.where(0), long, list(range(len(names))))


def _turned(grid: Grid, ages: dict[int, str], rows: list[str]) -> Table:
    columns, labels = map(list, zip(*_with_total(grid, ages).items(), strict=True))
    cells = grid.cells[:, columns].T.copy()
    cells[:, 0] = labels
    others = [name for i, name in enumerate(grid.cells[0].tolist()) if name and i not in ages]
    note = (
        f"{grid.file}: the ages {labels[0]} to {labels[len(ages) - 1]} were read across the header."
    )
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


def parameter_columns(
    table: Table, entry: StrataEntry, wanted: list[str], label_columns: Sequence[str]
) -> dict[str, str]:
    """Map parameters to columns. Without `columns`, each column of numbers must be named so."""
    if entry.columns is not None:
        return {name: table.column(column) for name, column in entry.columns.items()}
    columns = {name: found for name in wanted if (found := table.find(name))}
    for column in table.columns:
        if column not in (*label_columns, *columns.values()) and not table.holds_remarks(column):
            raise InputError(
                f'the column "{column}" is not named after a parameter',
                f"{suggest(column, wanted)} Or say which columns to use, such as "
                f"columns: {{population: {column}}}.",
                table.header_location,
            )
    return columns


def rows_to_keep(
    labels: list[str],
    people: np.ndarray,
    listed: Sequence[str] | None,
    table: Table,
    are_strata: bool = True,
) -> tuple[list[int], list[str]]:
    """Return the rows that are no totals, with notes. The study's `listed` labels override that."""
    row_of = {label: row for row, label in enumerate(labels)}
    if listed and all(label in row_of for label in listed):
        return [row_of[label] for label in listed], []
    if len(listed or []) == len(labels):
        return list(range(len(labels))), []
    totals, file = Totals(labels, people), table.header_location.file
    doubts = {row: why for row, why in totals.doubts.items() if row not in totals.left_out}
    mend = 'list the rows that you want under "labels"' if are_strata else 'choose with "where"'
    notes = [
        f'{file}: {_listed(labels, reasons)}. {verdict}, {mend}, beside "table".'
        for reasons, verdict in (
            (totals.left_out, "Left out, so that nobody is counted twice. To keep a row"),
            (doubts, f"{'Kept as a stratum' if are_strata else 'Added'}. To leave out a total"),
        )
        if reasons
    ]
    if (row := totals.unmatched()) is not None:
        notes.append(
            f"{file}: the rows add up to {people[totals.kept].sum():,.10g}, but "
            f'"{shorten(labels[row])}" is {people[row]:,.10g}. Check that no row is missing, and '
            "that none is counted twice."
        )
    return totals.kept, notes


def _listed(labels: list[str], reasons: dict[int, str]) -> str:
    rows = sorted(reasons)
    named = [f'"{shorten(labels[row])}" ({reasons[row]})' for row in rows[:_MOST_NAMED]]
    more = f" and {len(rows) - len(named):,} more" if len(rows) > len(named) else ""
    return f"the row{'s' * (len(rows) > 1)} {', '.join(named)}{more}"


def counts_people(table: Table, columns: dict[str, str], amounts: Collection[str]) -> np.ndarray:
    """Return the column that counts people, or NaN: rates that happen to add up say nothing."""
    named = [name for name in columns if _PEOPLE.fullmatch(normalise_name(name))]
    for name in [*named, *columns]:
        values = table.numbers(columns[name], allow_missing=True)
        if name in named or name in amounts or (values >= 1000).any():
            return values
    return np.full(len(table), np.nan)
