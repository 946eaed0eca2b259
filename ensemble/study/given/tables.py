"""Reads the user's table of draws, with a column for each parameter and a row for each draw."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ensemble.dynamics.courses import Courses
from ensemble.errors import InputError, Location, suggest
from ensemble.inputs.frames import Frame, TableSource
from ensemble.inputs.place import Place
from ensemble.inputs.tables.netcdf import is_netcdf, read_posterior
from ensemble.inputs.tables.table import Table, read_table
from ensemble.language.model import Model
from ensemble.language.values import Cell, fault_in
from ensemble.study.cell_names import all_cells, cell_name
from ensemble.study.given.sampler_output import (
    as_columns,
    is_sampler_table,
    parameter_for,
    table_variables,
)
from ensemble.study.given.walks import FittedWalk
from ensemble.study.scenarios.fitted import Fitted
from ensemble.study.study import Entry, Unknown

_ROW_NUMBERS = ("chain", "draw")


@dataclass
class GivenDraws:
    """Draws from a table or a fit. `entries` set parameters to the drawn `values`.

    The other fields, except `warnings`, are filled only from a fit.
    """

    values: dict[str, np.ndarray] = field(default_factory=dict)
    entries: list[Entry] = field(default_factory=list)
    fixed: list[Entry] = field(default_factory=list)
    walks: list[FittedWalk] = field(default_factory=list)
    interventions: list[Fitted] = field(default_factory=list)
    fitted_study: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    start_date: datetime.date | None = None
    #: The number that the fit's day 0 has in its data, if they have numbers and no dates.
    first_day: int = 0
    #: The hidden courses of a stochastic fit, with the steps a day and the stages that they had.
    courses: Courses | None = None
    steps_per_day: int = 0
    stages: dict[str, int] = field(default_factory=dict)


def read_given(path: TableSource, sheet: str | None, model: Model) -> GivenDraws:
    if is_netcdf(path):
        where = Location(str(path))
        if sheet is not None:
            raise InputError("a NetCDF file has no sheets", 'Remove "sheet".', where)
        posterior = read_posterior(path, lambda name: bool(parameter_for(name, model)))
        return _validate_draws(*as_columns(*posterior, model, where), model, where, lambda _: where)
    table = read_table(path, sheet)
    where = table.header_location
    if not len(table):
        raise InputError("the table has no draws", "Add a row a draw.", where)
    if is_sampler_table(table):
        columns, notes = as_columns(*table_variables(table, model), model, where)
    else:
        columns, notes = _plain_columns(table, model), []
    if isinstance(path, Frame) and (empty := len(path.as_pandas()) - len(table)) > 0:
        notes.append(f"Of the given draws, {empty:,} had no value and are left out.")
    return _validate_draws(columns, table.notes + notes, model, where, table.where)


def _plain_columns(table: Table, model: Model) -> dict[str, np.ndarray]:
    targets = column_targets(model)
    names = {column: name for name in targets if (column := table.find(name))}
    names |= {column: column for column in table.columns if column in targets}
    row_numbers = {table.find(name) for name in _ROW_NUMBERS}
    columns = {}
    for column in table.columns:
        if column in row_numbers or (column not in names and table.holds_remarks(column)):
            continue
        if column not in names:
            raise InputError(
                f'the column "{column}" is not a parameter of the model {model.name}',
                f"{suggest(column, targets)} Remove columns that are not parameters.",
                table.header_location,
            )
        columns[names[column]] = table.numbers(column)
    return columns


def _validate_draws(
    columns: dict[str, np.ndarray],
    notes: list[str],
    model: Model,
    header: Location,
    where: Callable[[int], Location],
) -> GivenDraws:
    targets, entries = column_targets(model), []
    if not columns:
        raise InputError(
            "no column is a parameter", " ".join(notes) or suggest("", targets), header
        )
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError("the variables differ in their number of draws", "", header)
    for name, values in columns.items():
        if name not in targets:
            raise InputError(f"{name} cannot be given by draws", suggest(name, targets), header)
        parameter, cell = targets[name]
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(f"draw {row + 1} of {name} is missing", "Leave it out.", where(row))
        for row in (values.argmin(), values.argmax(), np.argmax(values != np.round(values))):
            if fault := fault_in(parameter, model.parameters[parameter], values[row]):
                raise InputError(*fault, where(int(row)))
        entries.append(Entry(parameter, cell, Unknown(name, name, None), Place.at(header)))
    return GivenDraws(columns, sorted(entries, key=lambda entry: len(entry.cell)), warnings=notes)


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
