"""A study's own strata, with the values that come with them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError, suggest
from ensemble.inputs.place import Place
from ensemble.inputs.tables.matrices import distinct_labels
from ensemble.inputs.text import beside
from ensemble.inputs.yaml.schema import validate
from ensemble.language.checks import check_known, check_strata
from ensemble.language.model import Model
from ensemble.study.population.table_rows import read_strata_table, without_totals
from ensemble.study.schema import StrataEntry
from ensemble.study.settings import known_parameter, read_value
from ensemble.study.study import Entry


class Groups(NamedTuple):
    """Labels, and for some names a value for each label with where it was written."""

    labels: tuple[str, ...]
    values: dict[str, list[float]]
    places: dict[str, list[Place]]
    notes: list[str]
    source: str

    def as_data(self) -> dict[str, Any]:
        credit = {"source": self.source} if self.source else {}
        return {"labels": list(self.labels), "values": self.values, **credit}


def read_groups(
    raw: Any, wanted: list[str], folder: Path, place: Place, amounts: Collection[str] = ()
) -> Groups:
    short = {"labels": raw} if isinstance(raw, list) else {"table": raw}
    entry = validate(StrataEntry, raw if isinstance(raw, dict) else short, place)
    notes: list[str] = []
    if entry.table is None:
        if entry.labels is None or entry.columns or entry.sheet:
            raise place.error("strata need a list of labels, or a table")
        labels, values = entry.labels, dict(entry.values)
        places = {name: [place / "values" / name] * len(labels) for name in values}
    else:
        table = read_strata_table(beside(folder, entry.table), entry, wanted)
        columns = entry.columns
        if columns is None:
            columns = {name: found for name in wanted if (found := table.find(name))}
            for column in table.columns[1:]:
                if column not in columns.values() and not table.holds_remarks(column):
                    raise InputError(
                        f'the column "{column}" is not named after a parameter',
                        f"{suggest(column, wanted)} Or say which columns to use, such as "
                        f"columns: {{population: {column}}}.",
                        table.header_location,
                    )
        table, on_totals = without_totals(table, entry, columns, amounts)
        notes = table.notes + on_totals
        labels = entry.labels or distinct_labels(table.texts(table.columns[0]), table.where)
        values = {name: table.numbers(column).tolist() for name, column in columns.items()}
        values |= entry.values
        rows = [Place.at(table.where(row)) for row in range(len(table))]
        places = dict.fromkeys(values, rows)
    for name, column_values in values.items():
        check_known(name, wanted, "parameter", place)
        if len(column_values) != len(labels):
            cause = f"{name} has {len(column_values)} values for {len(labels)} labels"
            raise place.error(cause, " ".join(notes))
    return Groups(tuple(labels), values, places, notes, entry.source)


def with_strata(
    model: Model, section: Mapping[str, Any], folder: Path, place: Place
) -> tuple[Model, list[Entry], dict[str, Any], list[str]]:
    """The model with the study's strata, the values that came with them, both as data, notes."""
    wanted = list(model.parameters)
    groups = {
        key: read_groups(section[key], wanted, folder, place / key, model.amounts)
        for key in sorted(section)
    }
    strata = {**model.strata, **{key: group.labels for key, group in groups.items()}}
    check_strata(strata, place)
    changed = {key for key in model.strata if strata[key] != model.strata[key]}
    parameters = dict(model.parameters)
    for name, parameter in parameters.items():
        if parameter.by & changed:
            # The model's values belong to other strata, so the study must give its own.
            parameters[name] = replace(parameter, by=frozenset(), default=np.array(np.nan))
        elif parameter.by:
            added = (1,) * (len(strata) - len(model.strata))
            default = parameter.default.reshape(parameter.default.shape + added)
            parameters[name] = replace(parameter, default=default)
    entries = [
        Entry(name, {key: i}, read_value(name, known_parameter(model, name, at), value, at), at)
        for key, group in groups.items()
        for name, values in group.values.items()
        for i, (value, at) in enumerate(zip(values, group.places[name], strict=True))
    ]
    data = {key: group.as_data() for key, group in groups.items()}
    notes = [note for group in groups.values() for note in group.notes]
    return replace(model, strata=strata, parameters=parameters), entries, data, notes
