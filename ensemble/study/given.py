"""Draws that the user brings: a column a parameter, a row a draw."""

import datetime
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import InputError, suggest
from ensemble.inputs.place import Place
from ensemble.inputs.tables.table import read_table
from ensemble.language.model import Model
from ensemble.language.values import Cell, fault_in
from ensemble.study.scenarios.fitted import Fitted
from ensemble.study.scenarios.intervention import Intervention
from ensemble.study.settings import Entry, all_cells, cell_name
from ensemble.study.study import Unknown

_ROW_NUMBERS = ("chain", "draw")


@dataclass
class Given:
    """`entries` set parameters to the drawn `values`. The other fields come from a fit alone."""

    values: dict[str, np.ndarray] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    fixed: list[Entry] = field(default_factory=list)
    walks: list[Intervention] = field(default_factory=list)
    interventions: list[Fitted] = field(default_factory=list)
    fitted_study: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    start_date: datetime.date | None = None


def read_given(path: Path, sheet: str | None, model: Model) -> Given:
    table = read_table(path, sheet)
    if not len(table):
        raise InputError("the table has no draws", "Add a row a draw.", table.header_location)
    targets = column_targets(model)
    names = {column: name for name in targets if (column := table.find(name))}
    names |= {column: column for column in table.columns if column in targets}
    row_numbers = {table.find(name) for name in _ROW_NUMBERS}
    given, entries = {}, []
    for column in table.columns:
        if column in row_numbers or (column not in names and table.holds_remarks(column)):
            continue
        if column not in names:
            raise InputError(
                f'the column "{column}" is not a parameter of the model {model.name}',
                f"{suggest(column, targets)} Remove columns that are not parameters.",
                table.header_location,
            )
        name = names[column]
        parameter, cell = targets[name]
        values = given[name] = table.numbers(column)
        for row in (values.argmin(), values.argmax(), np.argmax(values != np.round(values))):
            if fault := fault_in(parameter, model.parameters[parameter], values[row]):
                raise InputError(*fault, table.where(int(row)))
        place = Place.at(table.header_location)
        entries.append(Entry(parameter, cell, Unknown(name, name, None), place))
    if not given:
        raise InputError("no column is a parameter", suggest("", targets), table.header_location)
    return Given(given, sorted(entries, key=lambda entry: len(entry.cell)))


def column_targets(model: Model) -> dict[str, tuple[str, Cell]]:
    """The parameter and cell for each name that a column may have."""
    targets: dict[str, tuple[str, Cell]] = {}
    for name, parameter in model.parameters.items():
        # A label that two stratifications share means the first, as it does in a study file.
        singly = [[key] for key in model.strata if key in parameter.by or not parameter.by]
        for by in [[], list(parameter.by), *singly]:
            for cell in all_cells(by, model.strata):
                targets.setdefault(cell_name(name, cell, model.strata), (name, cell))
    return targets
