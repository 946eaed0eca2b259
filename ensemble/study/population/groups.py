"""Reads the entries under `strata`: labels, and the values of parameters that come with them."""

import math
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.inputs.frames import Frame, locate_table
from ensemble.inputs.place import Place
from ensemble.inputs.tables.matrices import distinct_labels
from ensemble.inputs.tables.table import Table
from ensemble.inputs.yaml.schema import validate
from ensemble.language.checks import check_known
from ensemble.language.labelled_values import in_order
from ensemble.language.model import Strata
from ensemble.study.population.cross_tables import CrossTable, read_cross_table, repeated_label
from ensemble.study.population.table_rows import (
    counts_people,
    parameter_columns,
    read_strata_table,
    rows_to_keep,
)
from ensemble.study.schema import StrataEntry

_TABLE_ONLY_KEYS = ("columns", "sheet", "label_column", "where", "add_rows")


class Groups(NamedTuple):
    """One stratification's labels, with parameters' values and where each was written.

    There is a value for each label, or with `by` for each cell, the last of `by` varying fastest.
    """

    labels: tuple[str, ...]
    by: list[str]
    values: dict[str, list[float]]
    places: dict[str, list[Place]]
    notes: list[str]
    source: str

    def as_data(self) -> dict[str, Any]:
        optional = {
            key: value for key, value in (("by", self.by), ("source", self.source)) if value
        }
        return {"labels": list(self.labels), "values": self.values, **optional}


def read_strata(
    section: Mapping[str, Any],
    wanted: list[str],
    folder: Path,
    places: Mapping[str, Place],
    amounts: Collection[str] = (),
    own: Strata | None = None,
) -> dict[str, Groups]:
    """Read each stratification of `section`, sorted by name. `own` are the model's.

    Entries that take their labels from different columns of one table are read together, and so
    are those that an entry names under `by`.
    """
    entries = {key: _entry(section[key], places[key]) for key in sorted(section)}
    groups = {
        key: Groups(
            tuple(entry.labels or ()),
            list(entry.by),
            dict(entry.values),
            {name: [places[key] / "values" / name] for name in entry.values},
            [],
            entry.source,
        )
        for key, entry in entries.items()
        if entry.table is None
    }
    for key in sorted(entries, key=lambda key: not entries[key].by):
        if key not in groups:
            groups |= _from_table(key, entries, wanted, folder, places[key], amounts, own or {})
    strata = {**(own or {}), **{key: group.labels for key, group in groups.items()}}
    for key in entries:
        group = groups[key]
        for other in group.by:
            check_known(other, strata.keys() - {key}, "stratification", places[key] / "by")
        count = math.prod(len(strata[name]) for name in (key, *group.by))
        for name, values in group.values.items():
            check_known(name, wanted, "parameter", places[key])
            if isinstance(values, Frame):
                if group.by:
                    raise places[key].error('with "by", give labelled values as the "table"')
                group.values[name] = values = in_order(values, group.labels)
            if len(values) != count:
                unit = "cells" if group.by else "labels"
                cause = f"{name} has {len(values)} values for {count} {unit}"
                raise places[key].error(cause, " ".join(group.notes))
            if entries[key].table is None:
                group.places[name] *= count
    return dict(sorted(groups.items()))


def stratifications(section: Mapping[str, Any], place: Place) -> set[str]:
    """Name the stratifications that a study's `strata` give, without reading a table."""
    return {name for key, raw in section.items() for name in (key, *_entry(raw, place / key).by)}


def _entry(raw: Any, place: Place) -> StrataEntry:
    short = {"labels": raw} if isinstance(raw, list) else {"table": raw}
    entry = validate(StrataEntry, raw if isinstance(raw, dict) else short, place)
    if entry.table is None and (
        entry.labels is None or any(getattr(entry, key) for key in _TABLE_ONLY_KEYS)
    ):
        raise place.error("strata need a list of labels, or a table")
    if len(set(entry.by)) < len(entry.by):
        raise (place / "by").error("a stratification is listed twice", "Keep one.")
    return entry


def _from_table(
    key: str,
    entries: Mapping[str, StrataEntry],
    wanted: list[str],
    folder: Path,
    place: Place,
    amounts: Collection[str],
    own: Strata,
) -> dict[str, Groups]:
    entry = entries[key]
    path = locate_table(folder, entry.table or "")
    if isinstance(path, Frame):
        path = path.stacked([*entries, *entry.by, *entry.where, entry.label_column or key])
    alike = {
        other: its
        for other, its in entries.items()
        if other != key
        and (repr(its.table), its.sheet, its.where) == (repr(entry.table), entry.sheet, entry.where)
    }
    is_cross = bool(entry.where or entry.add_rows or entry.by or entry.label_column)
    table = read_strata_table(path, entry, wanted, is_cross)
    together = {key: entry} | {
        other: its for other, its in alike.items() if its.label_column or table.find(other)
    }
    for other in entry.by:
        if (
            other in entries
            and other not in alike
            and entries[other].model_fields_set != {"labels"}
        ):
            mend = "Give it the same table, a list of labels, or no entry."
            raise (place / "by").error(f'"{other}" takes its values from elsewhere', mend)
        together[other] = entries.get(other, StrataEntry())
    if len(together) > 1 and (is_cross or table.find(key)):
        given = [its.columns for its in together.values() if its.columns is not None]
        columns = {name: column for each in given for name, column in each.items()}
        if any(each.items() - columns.items() for each in given):
            raise place.error("the entries of this table give one parameter different columns")
        adds = any(its.add_rows for its in together.values())
        together[key] = entry.model_copy(update={"columns": columns or None, "add_rows": adds})
        table = table if is_cross else read_strata_table(path, entry, wanted, True)
        found = read_cross_table(table, together, wanted, amounts, own)
    elif is_cross:
        found = read_cross_table(table, {key: entry}, wanted, amounts, own)
    else:
        found = _one_row_each(key, table, entry, wanted, amounts)

    groups = {}
    for name, labels in found.labels.items():
        its = together[name]
        if its.labels and len(its.labels) != len(labels) and len(found.labels) > 1:
            cause = (
                f'the table has {len(labels)} labels of "{name}", and the study {len(its.labels)}'
            )
            raise place.error(cause, " ".join(found.notes))
        if its.values and len(found.labels) > 1:
            raise place.error('a table of several strata takes no "values"', 'Use "parameters".')
        groups[name] = Groups(tuple(its.labels or labels), [], {}, {}, [], its.source)
    values, rows = found.values | entry.values, list(map(Place.at, found.locations))
    groups[key] = groups[key]._replace(
        by=list(found.labels)[1:],
        values=values,
        places=dict.fromkeys(values, rows),
        notes=found.notes,
    )
    return groups


def _one_row_each(
    key: str, table: Table, entry: StrataEntry, wanted: list[str], amounts: Collection[str]
) -> CrossTable:
    """Read a table whose first column has the labels, among which there may be totals."""
    first = table.columns[0]
    columns = parameter_columns(table, entry, wanted, [first])
    people = counts_people(table, columns, amounts)
    texts = table.texts(first)
    _refuse_repeats(table.take(np.isin(texts, entry.labels or [])), columns)
    kept, notes = rows_to_keep(texts, people, entry.labels, table)
    table = table.take(kept)
    if not entry.labels:
        _refuse_repeats(table, columns)
    labels = entry.labels or distinct_labels(table.texts(first), table.where)
    values = {name: table.numbers(column).tolist() for name, column in columns.items()}
    locations = [table.where(row) for row in range(len(table))]
    return CrossTable({key: tuple(labels)}, values, locations, table.notes + notes)


def _refuse_repeats(table: Table, columns: Mapping[str, str]) -> None:
    rows_of: dict[str, list[int]] = {}
    for row, label in enumerate(table.texts(table.columns[0])):
        rows_of.setdefault(label, []).append(row)
    for label, rows in rows_of.items():
        if len(rows) > 1:
            raise repeated_label(table, rows, label, list(columns.values()))
