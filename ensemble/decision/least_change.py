"""What doing nothing means in a study, and how far a plan departs from it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.decision.goal import WITHOUT, with_baseline
from ensemble.dynamics.interventions import OFF
from ensemble.study.scenarios.reading import BASELINE
from ensemble.study.study import Decision, Scenario, Setting, Study, Unknown

# An intervention does least if it starts late, slowly or at a high level, and ends soon.
_LEAST = {
    "from_day": np.inf,
    "until_day": -np.inf,
    "for_days": 0.0,
    "ramp_days": np.inf,
    "above": np.inf,
    "off_below": np.inf,
}


class DoingNothing(NamedTuple):
    """The scenario that plans are set beside.

    Attributes:
        study: The study, with that scenario added at the end if it had none.
        position: That scenario's index in `study`.
        is_idle: False if every scenario sets parameters of its own, so that this is just the first.
    """

    study: Study
    position: int
    is_idle: bool = True

    @property
    def scenario(self) -> Scenario:
        return self.study.scenarios[self.position]

    def neutral(self, scenario: Scenario) -> dict[Decision, float]:
        """Return the value at which each decision changes least, which may be out of its range."""
        values = {}
        for name, settings in scenario.parameters.items():
            for x, usual in zip(settings.flat, self._usual(name).flat, strict=True):
                if isinstance(x, Decision):
                    values[x] = float(usual)
        for i, numbers in enumerate(scenario.interventions):
            running = self.scenario.interventions[i]
            for key, x in numbers.items():
                if isinstance(x, Decision):
                    least = self._idle_size(i) if key == "size" else _LEAST[key]
                    values[x] = least if running == OFF else self.typical(running[key])
        return {decision: values[decision] for decision in scenario.decisions}

    def readable_values(self) -> dict[str, float]:
        """Return what a goal reads for the decisions when nothing is done, such as a scale of 1."""
        drawn = {unknown.name for unknown in self.study.unknowns}
        return {
            name: value
            for scenario in self.study.scenarios
            for decision, value in self.neutral(scenario).items()
            for name in (decision.name, decision.factor)
            if np.isfinite(value) and name not in drawn
        }

    def size_of_change(self, scenario: Scenario, plan: Mapping[str, float]) -> float:
        """Add up the relative changes of parameters, each times the share of days it may act."""
        total, days = 0.0, self.study.days
        for name, settings in scenario.parameters.items():
            values = np.array([self.typical(x, plan) for x in settings.flat])
            total += _relative_change(values, self._usual(name).ravel())
        for i in self.own_measures(scenario):
            x = {key: self.typical(x, plan) for key, x in scenario.interventions[i].items()}
            span = min(min(x["until_day"], days) - max(x["from_day"], 0), x["for_days"])
            total += _relative_change(x["size"], self._idle_size(i)) * max(span, 0) / days
        return total

    def own_measures(self, scenario: Scenario) -> Iterator[int]:
        """Yield the index of each intervention that a scenario adds or alters."""
        running = self.scenario.interventions
        return (i for i in scenario.intervention_labels if scenario.interventions[i] != running[i])

    def _idle_size(self, i: int) -> float:
        template = self.study.templates[i]
        return 1.0 if template.action == "scale" else float(self._usual(template.parameter).mean())

    def _usual(self, parameter: str) -> np.ndarray:
        settings = self.scenario.parameters[parameter]
        return np.reshape([self.typical(x) for x in settings.flat], settings.shape)

    def typical(self, setting: Setting, plan: Mapping[str, float] | None = None) -> float:
        """Return a fixed number, a decision's value in the plan, or an unknown's median."""
        if not isinstance(setting, Unknown):
            return float(setting)
        if setting.distribution:
            return float(setting.distribution.quantile(0.5))
        if isinstance(setting, Decision):
            return (plan or {})[setting.name]
        return float(np.median(self.study.given[setting.name]))


def _relative_change(value: np.ndarray | float, usual: np.ndarray | float) -> float:
    """Return the mean of |value - usual| / (|value| + |usual|), which is 1 for an unlimited one."""
    with np.errstate(all="ignore"):
        change = np.abs(np.subtract(value, usual)) / (np.abs(value) + np.abs(usual))
    return float(np.where(value == usual, 0, np.nan_to_num(change, nan=1)).mean())


def doing_nothing(study: Study) -> DoingNothing:
    """Return the baseline, unless that is only the first of several ways to act.

    Then it is a scenario that takes no measure of its own, which is added if the study has none.
    """
    compared, index = with_baseline(study)
    first, scenarios = study.scenarios[0], study.scenarios

    def own(scenario: Scenario) -> list[int]:
        return [
            i
            for i in scenario.intervention_labels
            if any(other.interventions[i] != scenario.interventions[i] for other in scenarios)
        ]

    def sets_parameters(scenario: Scenario) -> bool:
        return not all({*map(id, scenario.entries)} <= {*map(id, x.entries)} for x in scenarios)

    if index or first.name == BASELINE:
        return DoingNothing(compared, index)
    for i, scenario in enumerate(scenarios):
        if not (own(scenario) or sets_parameters(scenario) or scenario.decisions):
            return DoingNothing(study, i)
    if not own(first):
        return DoingNothing(study, 0, is_idle=False)
    name, dropped = WITHOUT, own(first)
    while any(one.name == name for one in scenarios):
        name += "'"
    kept = tuple(OFF if i in dropped else x for i, x in enumerate(first.interventions))
    added = replace(first, name=name, interventions=kept)
    return DoingNothing(replace(study, scenarios=(*scenarios, added)), len(scenarios))
