"""Warns where unlabelled values meet ages that a table has out of order, as text sorts them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ensemble.errors import shorten
from ensemble.inputs.place import Place
from ensemble.language.model import Strata
from ensemble.language.values import warning_at
from ensemble.study.population.brackets import youngest_first
from ensemble.study.schema import StudyFile


def lists_labels(entry: Any) -> bool:
    """Whether an entry under `strata` states the order of its labels, or leaves it to a table."""
    return isinstance(entry, list) or (isinstance(entry, Mapping) and bool(entry.get("labels")))


def on_order_of_ages(labels: Sequence[str], place: Place) -> list[str]:
    """Warn about the values at `place`, which are taken in the order of a table's labels."""
    by_age = [labels[i] for i in youngest_first(labels)]
    if by_age == list(labels):
        return []
    text = (
        f"These values have no labels, so they follow the table's order of ages: "
        f'{shorten(", ".join(labels))}. Beside "table", list the order that they have, as in '
        f"labels: [{', '.join(by_age)}]."
    )
    return [warning_at(place, text)]


def on_lists_by_age(file: StudyFile, tabled: Strata, place: Place) -> Iterator[str]:
    """Check the parameters that are lists against the strata whose order is `tabled`."""
    sections = [(file.parameters, place / "parameters")] + [
        (one.parameters, place / "scenarios" / name / "parameters")
        for name, one in file.scenarios.items()
        if one
    ]
    for parameters, here in sections:
        for name, value in parameters.items():
            for labels in tabled.values():
                if isinstance(value, list) and len(value) == len(labels):
                    yield from on_order_of_ages(labels, here / name)
