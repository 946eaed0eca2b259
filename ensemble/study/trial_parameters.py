"""Single sets of a study's parameters, at which checks measure its model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.control import Control
from ensemble.dynamics.rates import Rates
from ensemble.study.binding import Binding
from ensemble.study.series.alignment import trial_alignments
from ensemble.study.study import Study

Parameters = dict[str, Value]


def quantile_values(study: Study, level: float) -> dict[str, np.ndarray]:
    """Every unknown at one quantile, and every decision that far along its range."""
    values = {
        u.name: u.distribution.quantile(level)
        if u.distribution
        else np.quantile(study.given[u.name], level)
        for u in study.unknowns
    }
    return values | {decision.name: decision.at(level) for decision in study.decisions}


def on_day_zero(
    study: Study, scenario: int = 0, values: Mapping[str, np.ndarray] | None = None
) -> tuple[Parameters, Control]:
    """Return one draw's parameters before any intervention, and what changes them later.

    `values` has the unknowns and decisions of that draw, by default their medians.
    """
    binding, values = Binding(next(trial_alignments(study))), values or quantile_values(study, 0.5)
    parameters, control = binding.bind(binding.matrix(scenario, values, 1)[:, 0])
    start = np.float64(0)
    return parameters | control.before_interventions(parameters, start, None, start), control


def trial_rates(study: Study) -> list[Rates]:
    """The baseline at its medians. Then the same with each 0 at the most that the study gives it.

    So a flow that only a scenario, an intervention or a series sets going is seen too.
    """
    each = [on_day_zero(study, i) for i in range(len(study.scenarios))]
    first, most = each[0][0], dict(each[0][0])
    for scenario, (parameters, control) in zip(study.scenarios, each, strict=True):
        times = [t for _, t in control.interventions.turning_points(scenario.intervention_places)]
        times += list(np.linspace(0, study.days, 24)) if control.series else []
        held_on = dict.fromkeys(control.start(), -np.inf)
        changed = [control.apply(held_on, parameters, np.clip(t, 0, study.days)) for t in times]
        for values in (parameters, *changed):
            most |= {name: np.fmax(most[name], value) for name, value in values.items()}
    lively = {name: np.where(value == 0, most[name], value) for name, value in first.items()}
    differs = any(np.any(lively[name] != first[name]) for name in first)
    return [Rates(study.layout, values) for values in [first, lively][: 1 + differs]]


def generic(rates: Rates) -> Rates:
    """With every parameter moved off 0 and 1, where it could hide a part of the model."""
    moved = {name: np.where(x == 0, 0.3, 0.9 * x) for name, x in rates.parameters.items()}
    return Rates(rates.layout, moved)


def deterministic(study: Study) -> Study:
    """The study without chance, in the same steps."""
    return replace(study, layout=replace(study.layout, stochastic=False))
