"""What a study says of each parameter: a number or a distribution, for all or by stratum."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.language.model import Model, Parameter, Strata
from ensemble.language.names import Names
from ensemble.language.values import Cell, cells, checked_value, fault_in, index_of, shape_of
from ensemble.study.decisions import read_decision
from ensemble.study.distributions.distribution import (
    KINDS,
    Distribution,
    is_distribution,
    parse_distribution,
)
from ensemble.study.series import StatedSeries
from ensemble.study.study import Decision, Entry, Setting, Unknown

_UNSAFE_IN_PATHS = re.compile(r'[\x00-\x1f/\\:*?"<>|%]')
_MOST_LISTED = 20


def path_safe(name: str) -> str:
    """The store makes a folder of each name, and labels are users' text."""
    return _UNSAFE_IN_PATHS.sub(lambda match: f"%{ord(match[0]):02X}", name)


def cell_name(parameter: str, cell: Cell, strata: Strata) -> str:
    labels = [strata[key][cell[key]] for key in strata if key in cell]
    return path_safe(f"{parameter}[{','.join(labels)}]") if cell else parameter


def all_cells(by: Iterable[str], strata: Strata) -> list[Cell]:
    keys = [key for key in strata if key in by]
    indices = itertools.product(*(range(len(strata[key])) for key in keys))
    return [dict(zip(keys, index, strict=True)) for index in indices]


def cell_names(parameter: str, by: Iterable[str], strata: Strata) -> list[str]:
    return [cell_name(parameter, cell, strata) for cell in all_cells(by, strata)]


def known_parameter(model: Model, name: str, place: Place) -> Parameter:
    if name not in model.parameters:
        lister = "" if model.functions else f' "ensemble models {model.name}" lists them all.'
        raise place.error(
            f'unknown parameter "{name}" for the model {model.name}',
            suggest(name, model.parameters) + lister,
        )
    return model.parameters[name]


def read_setting(
    name: str, parameter: Parameter, raw: Any, place: Place
) -> float | Distribution | Decision:
    if isinstance(raw, dict) and "decide" in raw:
        return read_decision(name, parameter, raw, place)
    return read_value(name, parameter, raw, place)


def read_value(name: str, parameter: Parameter, raw: Any, place: Place) -> float | Distribution:
    if isinstance(raw, list):
        raise place.error(f"{name} takes one value", "A range is written {uniform: [low, high]}.")
    if isinstance(raw, dict) and "series" in raw:
        raise place.error(f"{name} cannot follow a series here", 'Give it under "parameters".')
    if not isinstance(raw, dict):
        return checked_value(name, parameter, raw, place)
    distribution = parse_distribution(raw, place)
    if parameter.whole and not distribution.whole:
        raise place.error(f"{name} must be a whole number", "Draw it with integers or choice.")
    for side, end, limit in (
        ("min", distribution.low, parameter.low),
        ("max", distribution.high, parameter.high),
    ):
        if not parameter.low <= end <= parameter.high:
            fault = fault_in(name, parameter, end)
            percent = fault[1] if fault and "percent" in fault[1] else ""
            raise place.error(
                f"this distribution can give {name} values "
                + (
                    f"below {parameter.low:g}"
                    if end < parameter.low
                    else f"above {parameter.high:g}"
                ),
                percent or f'Narrow it, or cut it with "{side}: {limit:g}" or a tighter limit.',
            )
    return distribution


def read_entries(model: Model, section: Mapping[str, Any], place: Place) -> list[Entry]:
    entries = []
    for name, raw in section.items():
        parameter = known_parameter(model, name, place / name)
        by = nesting_of(model, name, raw)
        for cell, value, where in cells(raw, by, model.strata, place / name, _is_one_value(model)):
            if not isinstance(value, StatedSeries):
                entries.append(
                    Entry(name, cell, read_setting(name, parameter, value, where), where)
                )
            elif cell.keys() & value.cells[0][0].keys():
                raise where.error("this series is for one stratum, but has values for several")
            else:
                entries += [Entry(name, cell | own, setting, where) for own, setting in value.cells]
    return entries


def nesting_of(model: Model, name: str, raw: Any) -> list[str]:
    """The stratifications that a parameter's lists or mappings go by, from the outermost."""
    by = [key for key in model.strata if key in model.parameters[name].by]
    return by or _implied_by(model, raw)


def _is_one_value(model: Model) -> Any:
    labels = {label for stratification in model.strata.values() for label in stratification}

    def check(raw: Any) -> bool:
        """A mapping with no label in it is most likely a misspelt distribution."""
        if not isinstance(raw, dict):
            return False
        if "decide" in raw.keys() - labels:
            return True
        near_a_kind = any(suggest(key, KINDS).startswith("Did") for key in raw.keys() - labels)
        return is_distribution(raw) or not labels or (near_a_kind and not labels & raw.keys())

    return check


def _implied_by(model: Model, raw: Any) -> list[str]:
    """The stratification that values for a parameter without one are meant for."""
    if isinstance(raw, dict):
        for key, labels in model.strata.items():
            if raw.keys() & set(labels):
                return [key]
    return list(model.strata)[:1]


def in_force(entries: Sequence[Entry]) -> list[Entry]:
    """Without those that a later value for the whole parameter replaces."""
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
    """Gives equal distributions of one factor the same unknown, in whichever scenario."""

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
        self._made[unknown.factor, None] = unknown  # type: ignore[index]


def apply_entries(
    model: Model,
    before: Mapping[str, np.ndarray],
    entries: Iterable[Entry],
    unknowns: Unknowns,
    scenario: str,
) -> dict[str, np.ndarray]:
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
    """A stratum that is left out may mean 0, as for first cases, or an oversight, as for people."""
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
