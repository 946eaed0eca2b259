"""The contacts between a study's strata."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.inputs.frames import Frame, locate_table
from ensemble.inputs.place import Place
from ensemble.inputs.tables.matrices import read_matrix, reordered
from ensemble.inputs.yaml.schema import validate
from ensemble.language.contact_settings import weight_name
from ensemble.language.model import Contacts, Model
from ensemble.language.values import number_at
from ensemble.study.population import brackets
from ensemble.study.population.contact_choice import ContactsChoice
from ensemble.study.population.groups import read_strata
from ensemble.study.population.positions import lists_labels, on_order_of_ages
from ensemble.study.schema import ContactsEntry, SettingEntry

# Plain numbers from 0 are taken for years of age only if they reach this far.
_YEARS_OF_A_LIFE = 60


def read_contacts(
    chosen: Mapping[str, ContactsChoice], model: Model, sizes: np.ndarray, tabled: Collection[str]
) -> tuple[tuple[Contacts, ...], Any, list[str]]:
    """Return the contact matrices for the model's strata, the same as plain data, and warnings.

    `sizes` is the population of each stratum, in the model's shape. The order of the
    stratifications `tabled` is that of a table's rows.
    """
    found, data, warnings = [], [], []
    for over, one in chosen.items():
        contacts, notes = _read_one(over, one, model, sizes, over in tabled)
        rows = [matrix.tolist() for matrix in contacts.matrices]
        stored: dict[str, Any] = {"matrix": rows[0]}
        if one.entry.settings:
            stored = {"settings": dict(zip(sorted(one.entry.settings), rows, strict=True))}
        credit = {"source": one.entry.source} if one.entry.source else {}
        found.append(contacts)
        data.append(stored | {"over": over} | credit)
        warnings += notes
    return tuple(found), data[0] if len(data) == 1 else data, list(dict.fromkeys(warnings))


def _read_one(
    over: str, chosen: ContactsChoice, model: Model, sizes: np.ndarray, is_tabled: bool
) -> tuple[Contacts, list[str]]:
    entry, folder, place = chosen.entry, chosen.folder, chosen.place
    if chosen.labels not in (None, model.strata[over]) and entry.bands is None:
        raise place.error(
            f'these contacts are for the model\'s own strata of "{over}", which the study replaces',
            'Give the study "contacts" too.',
        )
    own_sizes = sizes.sum(tuple(i for i, key in enumerate(model.strata) if key != over))
    labels, population = model.strata[over], own_sizes
    warnings = []
    if entry.bands is not None:
        bands = read_strata({over: entry.bands}, ["population"], folder, {over: place / "bands"})[
            over
        ]
        if bands.by or min(bands.values.get("population", [-1])) < 0:
            raise (place / "bands").error("each band needs a population of 0 or more")
        labels, population = bands.labels, np.array(bands.values["population"])
        warnings += bands.notes
        is_tabled = not lists_labels(entry.bands)

    parts = [] if entry.settings else [(entry.matrix, entry.sheet, place / "matrix")]
    for setting, raw in sorted(entry.settings.items()):
        here = place / "settings" / setting
        own = validate(SettingEntry, raw if isinstance(raw, dict) else {"matrix": raw}, here)
        parts.append((own.matrix, own.sheet or entry.sheet, here))
    matrices, doubts = [], []
    for raw, sheet, here in parts:
        matrix, has_labels, notes = _matrix(entry, raw, sheet, labels, folder, here)
        if is_tabled and not has_labels:
            warnings += on_order_of_ages(labels, here)
        matrices.append(matrix)
        doubts += notes
    _refuse_overflow(matrices, place)
    whole = np.sum(matrices, axis=0)
    if doubts and not brackets.looks_transposed(whole.T, population) and (whole != whole.T).any():
        warnings += doubts  # Reciprocity does not settle it either.
    if not (chosen.orientation_known or holds_shares(whole)) and brackets.looks_transposed(
        whole, population
    ):
        warnings.append(
            "The contact matrix looks transposed for its population. A row should be one person "
            'and a column whom they meet; "transpose" under "contacts" turns it round.'
        )
    if labels != model.strata[over]:
        order, strata = brackets.youngest_first(labels), brackets.youngest_first(model.strata[over])
        edges = age_edges_at(tuple(labels[i] for i in order), entry.band_years, place / "bands")
        own_edges = age_edges_at(tuple(model.strata[over][i] for i in strata), None, place)
        back = np.ix_(np.argsort(strata), np.argsort(strata))
        try:
            matrices = [
                brackets.merge_contacts(
                    matrix[np.ix_(order, order)],
                    edges,
                    population[order],
                    own_edges,
                    own_sizes[strata],
                )[back]
                for matrix in matrices
            ]
        except ValueError as error:
            raise place.error(str(error)) from None
    if entry.reciprocal:
        matrices = [brackets.make_reciprocal(matrix, own_sizes) for matrix in matrices]
    _refuse_overflow(matrices, place)
    contacts = Contacts(over, tuple(matrices), tuple(map(weight_name, sorted(entry.settings))))
    if not np.abs(np.linalg.eigvals(contacts.matrix)).max() > 0:
        raise place.error("nothing can keep spreading by this contact matrix", "Check its values.")
    return contacts, warnings


def holds_shares(matrix: np.ndarray) -> bool:
    """Whether each row adds up to 1, and so only says where a person's contacts are."""
    return bool(np.allclose(matrix.sum(axis=1), 1, atol=0.005))


def _refuse_overflow(matrices: list[np.ndarray], place: Place) -> None:
    if not np.isfinite(np.sum(matrices, axis=0)).all():
        raise place.error("these contacts or populations are too large", "Check their values.")


def _matrix(
    entry: ContactsEntry,
    raw: Any,
    sheet: str | None,
    labels: tuple[str, ...],
    folder: Path,
    here: Place,
) -> tuple[np.ndarray, bool, list[str]]:
    """Return the matrix in the order of `labels`, whether it had labels, and any doubt."""
    named, notes = None, []
    if isinstance(raw, str | Frame):
        path, may_turn = locate_table(folder, raw), "transpose" not in entry.model_fields_set
        matrix, named, doubt = read_matrix(path, sheet, entry.column, may_turn=may_turn)
        if doubt and may_turn:
            notes.append(
                f"{raw}: {doubt[0]} was taken as the one person, and {doubt[1]} as whom they meet. "
                'Under "contacts", "transpose: true" swaps them, and "transpose: false" confirms '
                "it."
            )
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
        if (order := _matching_order(named, labels)) is None:
            raise here.error(
                f"the matrix is labelled {', '.join(named)}, but the strata are "
                f"{', '.join(labels)}",
                'Use the same labels, or give "bands" with the matrix\'s own.',
            )
        matrix = reordered(matrix, order, raw)
    return matrix.T if entry.transpose else matrix, bool(named), notes


def _matching_order(named: Sequence[str], labels: Sequence[str]) -> list[int] | None:
    """Find each of the `labels` among those `named`: by its spelling, or else by its ages."""
    folded, wanted = [n.casefold() for n in named], [n.casefold() for n in labels]
    if sorted(folded) == sorted(wanted):
        return [folded.index(label) for label in wanted]
    theirs, ours = brackets.youngest_first(named), brackets.youngest_first(labels)
    edges = brackets.age_edges(named[i] for i in theirs)
    if edges and edges == brackets.age_edges(labels[i] for i in ours):
        return [theirs[rank] for rank in np.argsort(ours)]
    return None


def age_edges_at(labels: tuple[str, ...], band_years: float | None, place: Place) -> list[float]:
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
