"""Combines a study's entries into one array of settings for each parameter."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.inputs.place import Place
from ensemble.language.model import Model
from ensemble.language.names import Names
from ensemble.language.values import index_of, shape_of
from ensemble.study.cell_names import all_cells, cell_name, path_safe
from ensemble.study.distributions.distribution import (
    Distribution,
)
from ensemble.study.study import Decision, Entry, Setting, Unknown

_MOST_LISTED = 20


def in_force(entries: Sequence[Entry]) -> list[Entry]:
    """Return the entries, less those that a later value for the whole parameter replaces."""
    last_whole = {entry.parameter: i for i, entry in enumerate(entries) if not entry.cell}
    return [entry for i, entry in enumerate(entries) if i >= last_whole.get(entry.parameter, 0)]


def stratify(
    model: Model, shared: Sequence[Entry], others: Iterable[tuple[str, Iterable[str], Place]]
) -> Model:
    """Give each parameter the strata that the study tells it apart by.

    A total that is split over strata is either one number or given for all of them.
    """
    parameters = dict(model.parameters)
    # One value for a parameter that the model file gives by stratum is a value for each.
    totals = Names(model).spread_roots | {n for n in model.amounts if not parameters[n].by}

    def widen(name: str, by: frozenset[str], default: Any) -> None:
        default = np.broadcast_to(default, shape_of(by, model.strata))
        parameters[name] = replace(parameters[name], by=by, default=default)

    for entry in shared:
        old = parameters[entry.parameter]
        if entry.parameter in totals and not (entry.cell and entry.cell.keys() <= old.by):
            widen(entry.parameter, frozenset(entry.cell), np.nan)
        else:
            widen(entry.parameter, old.by | set(entry.cell), old.default)
    for name, by, place in others:
        old = parameters[name]
        if name in totals and not set(by) <= old.by:
            raise place.error(
                f"{name} is a total for all strata, so it cannot be changed for some of them",
                'Give it a value for each stratum under the study\'s "parameters" first.',
            )
        widen(name, old.by | set(by), old.default)
    return replace(model, parameters=parameters)


class Unknowns:
    """Creates a study's unknowns. Equal distributions of one factor share one across scenarios."""

    def __init__(self) -> None:
        self._made: dict[tuple[str, Distribution], Unknown] = {}
        self._decided: dict[tuple[str, Decision], Decision] = {}

    def setting(self, factor: str, value: float | Distribution | Unknown, scenario: str) -> Setting:
        if isinstance(value, Decision):
            return self._decision(factor, value, scenario)
        if not isinstance(value, Distribution):
            return value
        if (factor, value) not in self._made:
            taken = any(other == factor for other, _ in self._made)
            name = path_safe(f"{factor}@{scenario}") if taken else factor
            self._made[factor, value] = Unknown(name, factor, value)
        return self._made[factor, value]

    def _decision(self, stem: str, stated: Decision, scenario: str) -> Decision:
        """Equal ranges of one stem are one decision. No unknown's name depends on them."""
        if (stem, stated) not in self._decided:
            taken = any(other == stem for other, _ in self._decided)
            name = path_safe(f"{stem}@{scenario}") if taken else stem
            self._decided[stem, stated] = replace(stated, name=name, factor=stem)
        return self._decided[stem, stated]

    def reserve(self, unknown: Unknown) -> None:
        """Mark this unknown's factor as taken, so that another unknown gets a different name."""
        self._made[unknown.factor, None] = unknown  # type: ignore[index]


def apply_entries(
    model: Model,
    before: Mapping[str, np.ndarray],
    entries: Iterable[Entry],
    unknowns: Unknowns,
    scenario: str,
) -> dict[str, np.ndarray]:
    """Return a copy of each parameter's array of settings, with the entries written in order."""
    after = {name: values.astype(object) for name, values in before.items()}
    for name, cell, value, _ in entries:
        if isinstance(value, Unknown) and not isinstance(value, Decision):
            unknowns.reserve(value)
        factor = cell_name(name, cell, model.strata)
        after[name][index_of(cell, model.strata)] = unknowns.setting(factor, value, scenario)
    return after


def refuse_gaps(
    model: Model, values: Mapping[str, np.ndarray], entries: Sequence[Entry], place: Place
) -> None:
    """Raise an error if a parameter lacks a value for some stratum.

    No default is safe: a gap may mean 0, as for first cases, or be an oversight, as for people.
    """
    lacking = [name for name, settings in values.items() if any(map(_is_gap, settings.flat))]
    for entry in in_force(entries):
        if (name := entry.parameter) in lacking:
            missing = [
                "/".join(model.strata[key][i] for key, i in cell.items())
                for cell in all_cells(model.parameters[name].by, model.strata)
                if any(map(_is_gap, np.ravel(values[name][index_of(cell, model.strata)])))
            ]
            more = len(missing) - _MOST_LISTED
            raise entry.place.error(
                f"{name} is given for some strata, and the model has no value for the others: "
                + ", ".join(missing[:_MOST_LISTED])
                + (f" and {more:,} more" if more > 0 else ""),
                "Give every stratum a value, by its label or as a list in the strata's order. "
                "Write 0 where you mean none.",
            )
    if lacking:
        raise place.error(
            f"these parameters lack a value for some of the strata: {', '.join(lacking)}",
            'Give each a column in the table of strata, or a value under "parameters".',
        )


def _is_gap(setting: Setting) -> bool:
    return isinstance(setting, float) and math.isnan(setting)
