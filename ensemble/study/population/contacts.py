"""The contacts between a study's strata."""

from pathlib import Path

import numpy as np

from ensemble.inputs.place import Place
from ensemble.inputs.tables.matrices import read_matrix
from ensemble.inputs.text import beside
from ensemble.inputs.yaml.schema import validate
from ensemble.language.checks import check_known
from ensemble.language.model import Contacts, Model, Strata
from ensemble.language.values import number_at
from ensemble.study.population import brackets
from ensemble.study.population.strata import read_groups
from ensemble.study.schema import ContactsEntry

# Plain numbers from 0 are taken for years of age only if they reach this far.
_YEARS_OF_A_LIFE = 60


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
    warnings = []
    if entry.bands is not None:
        bands = read_groups(entry.bands, ["population"], folder, place / "bands")
        if min(bands.values.get("population", [-1])) < 0:
            raise (place / "bands").error("each band needs a population of 0 or more")
        labels, population = bands.labels, np.array(bands.values["population"])
        warnings += bands.notes

    matrix, notes = _matrix(entry, labels, folder, place)
    warnings += notes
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
    return Contacts(over, (matrix,)), warnings


def _matrix(
    entry: ContactsEntry, labels: tuple[str, ...], folder: Path, place: Place
) -> tuple[np.ndarray, list[str]]:
    raw, here, named, notes = entry.matrix, place / "matrix", None, []
    if isinstance(raw, str):
        matrix, named, pair_columns = read_matrix(beside(folder, raw), entry.sheet)
        if pair_columns:
            person, met = pair_columns[::-1] if entry.transpose else pair_columns
            notes.append(
                f'{raw}: "{person}" was taken as the one person, and "{met}" as whom they meet. '
                '"transpose" under "contacts" swaps them.'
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
    return matrix.T if entry.transpose else matrix, notes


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
