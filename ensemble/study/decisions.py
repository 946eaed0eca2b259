"""Numbers that are to be chosen: how a study writes them, and the study once they are."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ensemble.dynamics.interventions import OFF
from ensemble.inputs.place import Place
from ensemble.language.model import Parameter
from ensemble.language.values import checked_value
from ensemble.study.study import Decision, Scenario, Setting, Study


def read_decision(
    name: str, parameter: Parameter, raw: Mapping[str, Any], place: Place
) -> Decision:
    """Read `{decide: [low, high]}`. The decision gets its name later, from `Unknowns`."""
    ends, mend = raw["decide"], "Write {decide: [low, high]}."
    if len(raw) > 1 or not isinstance(ends, list) or len(ends) != 2:
        raise place.error("a decision takes the two ends of its range, and nothing else", mend)
    low, high = (checked_value(name, parameter, end, place / "decide") for end in ends)
    if not (low < high and math.isfinite(high - low)):
        raise place.error("a decision needs a finite range, with the lower end first", mend)
    return Decision("", "", None, low, high, parameter.whole, place)


def refuse_decisions(study: Study, command: str) -> None:
    if decisions := study.decisions:
        raise decisions[0].place.error(
            f'"{command}" needs a value for {", ".join(d.name for d in decisions)}, '
            "which this study leaves to be decided",
            'Use "ensemble decide" to find the best, or write a number in place of {decide: ...}.',
        )


def with_plan(study: Study, plan: Mapping[str, float]) -> Study:
    """Return the study with the plan's numbers in place of its decisions."""

    def chosen(setting: Setting) -> Setting:
        return plan[setting.name] if isinstance(setting, Decision) else setting

    scenarios = [
        replace(
            scenario,
            parameters={name: _each(chosen, x) for name, x in scenario.parameters.items()},
            interventions=tuple(
                {key: chosen(x) for key, x in numbers.items()} for numbers in scenario.interventions
            ),
        )
        for scenario in study.scenarios
    ]
    return replace(study, scenarios=tuple(scenarios))


def without_plan(study: Study, scenario: Scenario, name: str) -> Scenario:
    """Return the scenario in which nothing is done, to compare plans with.

    Interventions that have a decision are off, and each decided parameter is as near to its default
    as its range allows.
    """

    def default(setting: Setting, value: float) -> Setting:
        if not isinstance(setting, Decision):
            return setting
        return float(np.clip(np.nan_to_num(value), setting.low, setting.high))

    parameters = {
        key: _each(default, settings, study.model.parameters[key].default)
        for key, settings in scenario.parameters.items()
    }
    interventions = tuple(
        OFF if any(isinstance(x, Decision) for x in numbers.values()) else numbers
        for numbers in scenario.interventions
    )
    return replace(scenario, name=name, parameters=parameters, interventions=interventions)


def _each(change: Callable[..., Setting], *arrays: np.ndarray) -> np.ndarray:
    changed = np.empty(arrays[0].shape, object)
    for cell in np.ndindex(changed.shape):
        changed[cell] = change(*(array[cell] for array in arrays))
    return changed
