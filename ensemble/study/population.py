"""A study's own strata, and the contacts between them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError, suggest
from ensemble.inputs.matrices import read_labelled, read_matrix
from ensemble.inputs.place import Place
from ensemble.inputs.schema import validate
from ensemble.language.checks import check_known, check_strata
from ensemble.language.model import Contacts, Model, Strata
from ensemble.language.values import number_at
from ensemble.study import brackets
from ensemble.study.schema import ContactsEntry, StrataEntry
from ensemble.study.settings import Entry, known_parameter, read_value

# Plain numbers from 0 are taken for years of age only if they reach this far.
_YEARS_OF_A_LIFE = 60


class Groups(NamedTuple):
    """Labels, and for some names a value for each label with where it was written."""

    labels: tuple[str, ...]
    values: dict[str, list[float]]
    places: dict[str, list[Place]]

    def as_data(self) -> dict[str, Any]:
        return {"labels": list(self.labels), "values": self.values}


def beside(folder: Path, reference: str) -> Path:
    return folder / Path(reference.replace("\\", "/")).expanduser()


def read_groups(raw: Any, wanted: list[str], folder: Path, place: Place) -> Groups:
    short = {"labels": raw} if isinstance(raw, list) else {"table": raw}
    entry = validate(StrataEntry, raw if isinstance(raw, dict) else short, place)
    if entry.table is None:
        if entry.labels is None or entry.columns or entry.sheet:
            raise place.error("strata need a list of labels, or a table")
        labels, values = entry.labels, dict(entry.values)
        places = {name: [place / "values" / name] * len(labels) for name in values}
    else:
        table = read_labelled(beside(folder, entry.table), entry.sheet)
        labels, columns = entry.labels or table.texts(table.columns[0]), entry.columns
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
        values = {name: table.numbers(column).tolist() for name, column in columns.items()}
        values |= entry.values
        rows = [Place.at(table.where(row)) for row in range(len(table))]
        places = dict.fromkeys(values, rows)
    for name, column_values in values.items():
        check_known(name, wanted, "parameter", place)
        if len(column_values) != len(labels):
            raise place.error(f"{name} has {len(column_values)} values for {len(labels)} labels")
    return Groups(tuple(labels), values, places)


def with_strata(
    model: Model, section: Mapping[str, Any], folder: Path, place: Place
) -> tuple[Model, list[Entry], dict[str, Any]]:
    """The model with the study's strata, the values that came with them, and both as data."""
    wanted = list(model.parameters)
    groups = {
        key: read_groups(section[key], wanted, folder, place / key) for key in sorted(section)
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
    return replace(model, strata=strata, parameters=parameters), entries, data


def own_contacts(
    model: Model, own_strata: Strata, sizes: np.ndarray, folder: Path
) -> tuple[Contacts, list[str]]:
    """Those of the model file, whose strata were `own_strata`. `folder` is the study's."""
    raw, place = model.data["contacts"], model.place / "contacts"
    entry = validate(ContactsEntry, raw if isinstance(raw, dict) else {"matrix": raw}, place)
    if entry.over is None and len(own_strata) == 1:
        entry = entry.model_copy(update={"over": next(iter(own_strata))})
    over = str(entry.over)
    if over in own_strata and own_strata[over] != model.strata[over] and entry.bands is None:
        raise place.error(
            f'these contacts are for the model\'s own strata of "{over}", which the study replaces',
            'Give the study "contacts" too.',
        )
    return read_contacts(
        entry, model, sizes, Path(place.file).parent if place.lines else folder, place
    )


def read_contacts(
    entry: ContactsEntry, model: Model, sizes: np.ndarray, folder: Path, place: Place
) -> tuple[Contacts, list[str]]:
    """The matrix for the model's own strata, and any warning. `sizes` has the model's shape."""
    if entry.over is None and len(model.strata) != 1:
        mend = 'Add "over", with its name.' if model.strata else 'Add "strata" to the study.'
        raise place.error("a contact matrix needs one stratification to apply to", mend)
    over = entry.over or next(iter(model.strata))
    check_known(over, model.strata, "stratification", place / "over")
    own_sizes = sizes.sum(tuple(i for i, key in enumerate(model.strata) if key != over))
    labels, population = model.strata[over], own_sizes
    if entry.bands is not None:
        bands = read_groups(entry.bands, ["population"], folder, place / "bands")
        if min(bands.values.get("population", [-1])) < 0:
            raise (place / "bands").error("each band needs a population of 0 or more")
        labels, population = bands.labels, np.array(bands.values["population"])

    matrix = _matrix(entry, labels, folder, place)
    warnings = []
    if brackets.looks_transposed(matrix, population):
        warnings.append(
            "The contact matrix looks transposed for its population. A row should be one person "
            'and a column whom they meet; "transpose" under "contacts" turns it round.'
        )
    if labels != model.strata[over]:
        edges = _edges(labels, entry.band_years, place / "bands")
        own_edges = _edges(model.strata[over], None, place)
        try:
            matrix = brackets.merge_contacts(matrix, edges, population, own_edges, own_sizes)
        except ValueError as error:
            raise place.error(str(error)) from None
    if entry.reciprocal:
        matrix = brackets.make_reciprocal(matrix, own_sizes)
    if not np.isfinite(matrix).all():
        raise place.error("these contacts or populations are too large", "Check their values.")
    if not np.abs(np.linalg.eigvals(matrix)).max() > 0:
        raise place.error("nothing can keep spreading by this contact matrix", "Check its values.")
    return Contacts(over, matrix), warnings


def _matrix(
    entry: ContactsEntry, labels: tuple[str, ...], folder: Path, place: Place
) -> np.ndarray:
    raw, here, named = entry.matrix, place / "matrix", None
    if isinstance(raw, str):
        matrix, named = read_matrix(beside(folder, raw), entry.sheet)
    elif isinstance(raw, list) and all(isinstance(r, list) and len(r) == len(raw) for r in raw):
        matrix = np.array([[number_at(x, here / i) for x in row] for i, row in enumerate(raw)])
        if not (np.isfinite(matrix) & (matrix >= 0)).all():
            raise here.error("contacts must be finite, and 0 or more")
    else:
        raise here.error("the matrix must be a file's path, or a square list of rows")
    if len(matrix) != len(labels):
        raise here.error(
            f"the matrix has {len(matrix)} bands, but there are {len(labels)} strata",
            'Give "bands": a table of the matrix\'s own age bands with their populations.',
        )
    if named:
        folded, wanted = [n.casefold() for n in named], [n.casefold() for n in labels]
        if sorted(folded) == sorted(wanted):
            order = [folded.index(label) for label in wanted]
            matrix = matrix[np.ix_(order, order)]
        elif (brackets.age_edges(named) or named) != (brackets.age_edges(labels) or labels):
            raise here.error(
                f"the matrix is labelled {', '.join(named)}, but the strata are "
                f"{', '.join(labels)}",
                'Use the same labels, or give "bands" with the matrix\'s own.',
            )
    return matrix.T if entry.transpose else matrix


def _edges(labels: tuple[str, ...], band_years: float | None, place: Place) -> list[float]:
    if band_years:
        return [i * band_years for i in range(len(labels))]
    edges = brackets.age_edges(labels)
    if edges is None:
        raise place.error(
            f"cannot merge bands by age: {', '.join(labels[:3])}... are not age ranges in order",
            "Label them like 0-4, 5-9, 10+.",
        )
    if 1 < len(edges) < _YEARS_OF_A_LIFE and edges == [edges[0] + i for i in range(len(edges))]:
        raise place.error(
            f"the labels {labels[0]} to {labels[-1]} could be ages, or the numbers of wider bands",
            'Label them like 0-4, 5-9, 10+, or give "band_years" for the matrix\'s bands.',
        )
    return edges
