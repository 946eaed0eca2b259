"""The search space: each decision's bounds and grid, and whether the problem is smooth."""

from typing import NamedTuple

import numpy as np

from ensemble.decision.goal import Goal
from ensemble.language.expressions import Call
from ensemble.language.structure import roots_of_tree
from ensemble.results.cautions import discontinuity_warnings
from ensemble.study.study import Scenario, Study

_DISCONTINUOUS = {"<", "<=", ">", ">=", "==", "floor", "mod", "if", "and", "or", "not"}
_CONTINUOUS = ("final", "peak", "excess", "days_on", "strength")


class SearchSpace(NamedTuple):
    """The bounds of the decisions, with one element for each in every array.

    `per_unit` is the number of grid points per unit of a discrete decision, and 0 for a continuous
    one.
    """

    low: np.ndarray
    high: np.ndarray
    per_unit: np.ndarray

    def plans(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to plans. Each grid point gets an equal share of its axis."""
        per = np.maximum(self.per_unit, 1)
        first, last = np.ceil(self.low * per), np.floor(self.high * per)
        discrete = np.clip(np.floor(first + unit * (last - first + 1)), first, last) / per
        continuous = np.clip((1 - unit) * self.low + unit * self.high, self.low, self.high)
        return np.where((self.per_unit > 0) & (first <= last), discrete, continuous)

    def nearest(self, plans: np.ndarray) -> np.ndarray:
        """Move plans into the bounds, and onto the grid."""
        per = np.maximum(self.per_unit, 1)
        first, last = np.ceil(self.low * per), np.floor(self.high * per)
        discrete = np.clip(np.round(plans * per), first, last) / per
        within = np.clip(plans, self.low, self.high)
        return np.where((self.per_unit > 0) & (first <= last), discrete, within)


def search_space_of(study: Study, scenario: Scenario) -> SearchSpace:
    """Return a scenario's bounds. Days lie on the grid of time steps, except under RK4."""
    model, decisions = study.model, scenario.decisions
    days = {x[key] for x in scenario.interventions for key in ("from_day", "until_day", "for_days")}
    points_per_day = 0 if model.integrator == "rk4" else model.steps_per_day
    rows = [(d.low, d.high, 1 if d.whole else points_per_day * (d in days)) for d in decisions]
    return SearchSpace(*np.array(rows, float).reshape(-1, 3).T)


def is_smooth(study: Study, scenario: Scenario, goal: Goal) -> bool:
    """Return whether the objective and constraints are means of values continuous in the plan.

    Only then can a gradient method be trusted.
    """
    model, names = study.model, study.layout.names
    if (
        study.layout.stochastic
        or model.functions
        or search_space_of(study, scenario).per_unit.any()
    ):
        return False
    state_switches = (
        roots_of_tree(part, model, names) - {*model.parameters, "t"}
        for expression in model.expressions()
        for part in expression.parts()
        if isinstance(part, Call) and part.function in _DISCONTINUOUS - {"if"}
    )
    return not (
        any(statistic.kind != "mean" for statistic in goal.statistics)
        or any(metric.statistic not in _CONTINUOUS for metric in goal.metrics)
        or any(
            isinstance(part, Call) and part.function in _DISCONTINUOUS
            for statistic in goal.statistics
            for part in statistic.expression.parts()
        )
        or any(study.templates[i].trigger for i in scenario.intervention_places)
        or discontinuity_warnings(
            study, scenario, "", [decision.name for decision in scenario.decisions]
        )
        or any(state_switches)
    )
