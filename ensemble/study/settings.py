"""What a study says of each parameter: a number or a distribution, for all or by stratum."""

from collections.abc import Callable, Mapping
from typing import Any

from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.language.model import Model, Parameter
from ensemble.language.values import cells, checked_value, fault_in
from ensemble.study.decisions import read_decision
from ensemble.study.distributions.distribution import (
    KINDS,
    Distribution,
    is_distribution,
    parse_distribution,
)
from ensemble.study.series.daily import StatedSeries
from ensemble.study.study import Decision, Entry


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
            mend = f'Narrow it, or cut it with "{side}: {limit:g}" or a tighter limit.'
            if not place.lines:
                mend += f' One of SciPy is cut as {{"scipy": frozen, "{side}": {limit:g}}}.'
            raise place.error(
                f"this distribution can give {name} values "
                + (
                    f"below {parameter.low:g}"
                    if end < parameter.low
                    else f"above {parameter.high:g}"
                ),
                percent or mend,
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


def _is_one_value(model: Model) -> Callable[[object], bool]:
    """Return a test of whether a mapping is one value, and not values by stratum."""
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
