"""Which of a sampler's variables are parameters, and which strata their elements stand for."""

import re
from collections.abc import Iterable
from itertools import permutations

import numpy as np

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.tables.netcdf import PosteriorVariable
from ensemble.inputs.tables.table import Table, normalise_name
from ensemble.language.model import Model
from ensemble.study.cell_names import cell_name

_POSTERIOR_COLUMNS = (".chain", ".iteration", ".draw")
# x[1,2] as R writes it, or x.1.2 as Stan does.
_ELEMENT = re.compile(r"(.+?)(?:\[(.+)\]|\.([0-9]+(?:\.[0-9]+)*)\.?)")


def is_sampler_table(table: Table) -> bool:
    return any(column in ("lp__", *_POSTERIOR_COLUMNS) for column in table.columns)


def parameter_for(name: str, model: Model) -> str | None:
    """Return the parameter with this name, or the only one that matches it loosely, or None."""
    alike = [name] if name in model.parameters else []
    alike = alike or [
        known for known in model.parameters if normalise_name(known) == normalise_name(name)
    ]
    return alike[0] if len(alike) == 1 else None


def table_variables(table: Table, model: Model) -> tuple[dict[str, PosteriorVariable], list[str]]:
    """The variables that are parameters, and the names of the others."""
    if ".log_weight" in table.columns:
        mend = "Resample them first, with posterior::resample_draws."
        raise InputError("these draws are weighted", mend, table.header_location)
    variables: dict[str, PosteriorVariable] = {}
    others: dict[str, None] = {}
    for column in table.columns:
        if column.endswith("__") or column in (*_POSTERIOR_COLUMNS, "chain", "draw"):
            continue
        name, key = column, list[str]()
        if match := _ELEMENT.fullmatch(column):
            name, key = match[1], match[2].split(",") if match[2] else match[3].split(".")
        if parameter_for(name, model):
            variable = variables.setdefault(name, PosteriorVariable(("",) * len(key), {}))
            variable.elements[tuple(map(str.strip, key))] = table.numbers(column)
        else:
            others[name] = None
    return variables, list(others)


def as_columns(
    variables: dict[str, PosteriorVariable], others: list[str], model: Model, where: Location
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return the draws under the column names of a plain table, and notes for the user."""
    columns, notes, left_out = {}, [], list(others)
    for name, variable in variables.items():
        parameter = str(parameter_for(name, model))
        if name != parameter and parameter in variables:
            left_out.append(name)
            continue
        axes = _axes(name, variable, parameter, model, where)
        for key, values in variable.elements.items():
            cell = {over: index[key[axis]] for axis, (over, index) in enumerate(axes)}
            columns[cell_name(parameter, cell, model.strata)] = values
        notes += [
            f'{where.file}: the elements of "{name}" were taken in the order of the strata '
            f'of "{over}": {shorten(", ".join(model.strata[over]))}.'
            for over, index in axes
            if any(model.strata[over][i] != label for label, i in index.items())
        ]
    if left_out:
        listing = shorten(", ".join(left_out))
        notes.append(
            f"{where.file}: left out, as they are not parameters of the model {model.name}: "
            f"{listing}.{_near_misses(left_out, set(model.parameters).difference(variables))}"
        )
    return columns, notes


def _near_misses(names: list[str], unset: Iterable[str]) -> str:
    mends = ((name, suggest(name, sorted(unset))) for name in names[:100])
    return "".join(f' For "{name}": {mend}' for name, mend in mends if mend.startswith("Did you"))


def _axes(
    name: str, variable: PosteriorVariable, parameter: str, model: Model, where: Location
) -> list[tuple[str, dict[str, int]]]:
    """For each dimension, its stratification and the stratum of each coordinate."""
    keys, rank = list(variable.elements), len(variable.dimensions)
    if any(len(key) != rank for key in keys):
        raise InputError(f'the columns of "{name}" differ in their indices', "Keep one set.", where)
    along = [list(dict.fromkeys(coordinates)) for coordinates in zip(*keys, strict=True)]
    by, fitting = model.parameters[parameter].by, []
    for overs in permutations([key for key in model.strata if key in by or not by], rank):
        axes = [(over, _strata(along[i], model.strata[over])) for i, over in enumerate(overs)]
        pairs = zip(variable.dimensions, overs, strict=True)
        if all(index for _, index in axes) and all(d == o for d, o in pairs if d in model.strata):
            fitting.append(axes)
    if len(fitting) == 1:
        return fitting[0]
    if len(keys) == 1 and set(keys[0]) <= {"0", "1"}:
        return []  # A vector of one.
    sizes = ", ".join(f"{key} has {len(labels)}" for key, labels in model.strata.items())
    raise InputError(
        f'the {len(keys)} elements of "{name}" ({shorten(", ".join(map(",".join, keys)))}) fit '
        f"{'several stratifications' if fitting else 'no strata'} of {parameter}: "
        f"{sizes or 'the model has none'}",
        f"Give one for each stratum, or name them by their labels, as {parameter}[label].",
        where,
    )


def _strata(coordinates: list[str], labels: tuple[str, ...]) -> dict[str, int]:
    """Map coordinates to strata by label, or by counting from 0 or 1. Return {} if neither fits."""
    distinct, by_label = set(coordinates), {label: i for i, label in enumerate(labels)}
    if distinct == set(labels) or (distinct <= set(labels) and not all(map(str.isdigit, distinct))):
        return {label: by_label[label] for label in coordinates}
    counted = ({str(i + first): i for i in range(len(labels))} for first in (0, 1))
    return next((index for index in counted if distinct == set(index)), {})
