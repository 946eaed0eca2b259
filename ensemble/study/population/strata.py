"""A study's own strata, with the values that come with them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ensemble.errors import shorten
from ensemble.inputs.place import Place
from ensemble.language.checks import check_strata
from ensemble.language.model import Flow, Model, Strata
from ensemble.language.values import warning_at
from ensemble.study.population.brackets import age_spans
from ensemble.study.population.groups import read_strata
from ensemble.study.settings import known_parameter, read_value
from ensemble.study.study import Entry

# A label's first number, and the first letter of the unit that follows it or its range.
_FIRST_AGE = re.compile(r"(\d+)(?:[-_ ]+\d+)?[ _]?([a-z]?)")
_IN_A_YEAR = {"d": 365, "w": 52, "m": 12}


def with_strata(
    model: Model, section: Mapping[str, Any], folder: Path, place: Place
) -> tuple[Model, list[Entry], dict[str, Any], list[str]]:
    """Return the model with the study's strata, their values, both as plain data, and notes."""
    places = {key: place / key for key in section}
    groups = read_strata(
        section, list(model.parameters), folder, places, model.amounts, model.strata
    )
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
        Entry(name, cell, read_value(name, known_parameter(model, name, at), value, at), at)
        for key, group in groups.items()
        for name, values in group.values.items()
        for cell, value, at in zip(
            _cells((key, *group.by), strata), values, group.places[name], strict=True
        )
    ]
    data = {key: group.as_data() for key, group in groups.items()}
    notes = [note for group in groups.values() for note in group.notes]
    notes += dict.fromkeys(_notes_on_order(model, strata, place))
    flows, events = (
        tuple(_with_matrix_by_label(flow, model.strata, strata, place) for flow in own)
        for own in (model.flows, model.events)
    )
    model = replace(model, strata=strata, parameters=parameters, flows=flows, events=events)
    return model, entries, data, notes


def _cells(keys: tuple[str, ...], strata: Strata) -> Iterator[dict[str, int]]:
    for indices in np.ndindex(*(len(strata[key]) for key in keys)):
        yield dict(zip(keys, indices, strict=True))


def _with_matrix_by_label(flow: Flow, own: Strata, strata: Strata, place: Place) -> Flow:
    """Reorder a move's matrix to follow the model's labels into the study's order."""
    if not flow.move or flow.move.matrix is None:
        return flow
    old, new = (_folded(x[flow.move.over]) for x in (own, strata))
    if set(new) == set(old):
        order = [old.index(label) for label in new]
        return replace(flow, move=replace(flow.move, matrix=flow.move.matrix[np.ix_(order, order)]))
    if len(new) == len(old) and any(label in old[:i] + old[i + 1 :] for i, label in enumerate(new)):
        raise (place / flow.move.over).error(
            f"the model's matrix of moves is for {shorten(', '.join(old))}, and these strata have "
            "some of those labels in other positions",
            "Use the model's labels, or change its matrix.",
        )
    return flow


def _folded(labels: tuple[str, ...]) -> tuple[str, ...]:
    """The labels in lower case, unless that makes two the same."""
    folded = tuple(label.casefold() for label in labels)
    return folded if len(set(folded)) == len(labels) else labels


def _notes_on_order(model: Model, strata: Strata, place: Place) -> Iterator[str]:
    """Yield a warning where the order of labels matters and is probably not the one meant."""
    moves = [flow.move for flow in model.movements if flow.move]
    for move in moves:
        yield from filter(None, [move.warning])
        old, new = model.strata[move.over], strata[move.over]
        if move.matrix is not None and len(old) == len(new) and {*_folded(new)} - {*_folded(old)}:
            yield warning_at(
                place / move.over,
                f"The model's matrix of moves is for {shorten(', '.join(old))}, and is applied to "
                f"{shorten(', '.join(new))} by position. If that is right, give the model these "
                "labels too.",
            )
    orders = [model.capacity.order, *(flow.supply.order for flow in model.flows if flow.supply)]
    used = {move.over: "move to the next" for move in moves if move.to == "next"}
    used |= {x.ranked: "are served by" for x in orders if x.ranked and isinstance(x.ranking, str)}
    for key, use in used.items():
        old, new = model.strata[key], strata[key]
        # The model's own order, unless the labels are ages that it does not list one way.
        meant = old if set(old) == set(new) else new
        if (by_age := _by_age(new)) and meant not in (by_age, by_age[::-1] if meant is old else ()):
            meant = by_age[::-1] if len(old) > 1 and old[::-1] == _by_age(old) else by_age
        if meant != new:
            yield warning_at(
                (model.place / "strata" if old == new else place) / key,
                f"People {use} {key} in the order {shorten(', '.join(new))}. List the strata as "
                f'[{", ".join(meant)}]; beside a "table", "labels" takes that list.',
            )


def _by_age(labels: tuple[str, ...]) -> tuple[str, ...]:
    """Return the labels from youngest to oldest, or () unless all of them are ages.

    Other labels with numbers, such as a5_9 or 6-11m, count only if they are sorted as text.
    """
    if len(spans := age_spans(labels)) == len(labels):
        return tuple(labels[i] for i in sorted(spans, key=spans.__getitem__))
    found = [_FIRST_AGE.search(label.lower()) for label in labels]
    years = [float(x[1]) / _IN_A_YEAR.get(x[2], 1) for x in found if x]
    if len(years) < len(labels) or list(labels) != sorted(labels):
        return ()
    return tuple(labels[i] for i in np.argsort(years, kind="stable"))
