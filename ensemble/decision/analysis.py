"""The decision analysis from start to end.

Each candidate scenario's decisions are optimised on one fixed set of draws, which is sample average
approximation. The best plans are then evaluated out of sample, and the result is written.
"""

import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.decision.findings import Findings, OptimisedOption
from ensemble.decision.goal import Goal
from ensemble.decision.in_sample import PlanEvaluator, PlanKernel
from ensemble.decision.information import ALL, Information, Options, value_of_information
from ensemble.decision.informed_plans import informed_options
from ensemble.decision.least_change import DoingNothing, doing_nothing
from ensemble.decision.optimiser import PlanOptimiser, is_flat, tie_tolerance
from ensemble.decision.out_of_sample import Option, OutOfSampleEvaluation
from ensemble.decision.search_space import is_smooth, search_space_of
from ensemble.decision.statistics import FAILED_SHARE_LIMIT
from ensemble.decision.writing import write_result
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import ComputeSettings, EnginesUsed
from ensemble.results.measurement import OF_OUTPUT, Variable, measures_of
from ensemble.self_check.check import CheckedStudy, check
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import FIT_DRAW, Decision, Scenario, Study, Unknown

if TYPE_CHECKING:
    import xarray as xr


def prepare(study: Study, goal: Goal, compute: ComputeSettings, may_widen: bool) -> CheckedStudy:
    """Run the numerical self-check on the outputs that the report, thresholds and goal read."""
    check_series_last_for_run(study)
    series = {v.name: v for v in measures_of(study).series if not v.dims}
    watched = [threshold.output for threshold in study.thresholds.values()]
    watched += [metric.source for metric in goal.metrics if metric.statistic in OF_OUTPUT]
    series |= {name: Variable(name, name) for name in watched if name not in series}
    return check(study, compute, list(series.values()), may_widen)


def _clamp_triggers(scenario: Scenario, plan: dict[str, float]) -> dict[str, float]:
    """Lower each trigger's `off_below` in `plan` to at most its `above`.

    A higher value behaves the same as an equal one, but `ensemble run` would refuse it.
    """
    for numbers in scenario.interventions:
        above, off_below = numbers["above"], numbers["off_below"]
        above = plan[above.name] if isinstance(above, Decision) else above
        if isinstance(off_below, Decision) and not isinstance(above, Unknown):
            plan[off_below.name] = min(plan[off_below.name], above)
    return plan


def _winner(
    choices: Sequence[OptimisedOption], nothing: DoingNothing, tolerance: float
) -> OptimisedOption:
    """Return the best of the scenarios' plans, and among equals the one that changes least."""
    violation, loss = min(one.found[:2] for one in choices)
    tied = [one for one in choices if one.found[:2] <= (violation, loss + tolerance)]
    scenarios = nothing.study.scenarios
    return min(
        tied, key=lambda one: nothing.size_of_change(scenarios[one.option[0]], one.option.plan)
    )


def _information(findings: Findings, kernel: PlanKernel, runner: Runner) -> Information | None:
    """Work out the value of information, if anything is uncertain and could change the choice."""
    study, goal = findings.study, findings.goal
    # A step of a fit's random walk is nothing that one could go and measure.
    learnable = [
        name for name in findings.unknowns if ".walk[" not in name and name != FIT_DRAW.name
    ]
    if kernel.sample.is_certain or (study.decisions and not learnable):
        return None
    if not findings.is_feasible:
        why = dict.fromkeys([ALL, *learnable], "no plan meets the constraints to compare with")
        return Information(dict.fromkeys(why, np.nan), why)
    best = sorted((one.option for one in findings.candidates), key=lambda x: x != findings.chosen)
    is_alone = len(findings.unknowns) == 1 and not study.layout.stochastic
    if study.decisions:
        options = informed_options(study, goal, kernel, best, learnable, runner)
    else:
        options = Options(
            np.array([findings.evaluated[option.scenario].outcomes for option in best]),
            {name: findings.unknowns[name] for name in learnable},
            by_chance=study.layout.stochastic,
        )
    return value_of_information(goal.statistics, goal.limits[0], options, is_alone)


def decide(checked: CheckedStudy, goal: Goal, runner: Runner, folder: Path) -> "xr.DataTree":
    """Find and evaluate the best plan, write the result in `folder`, and return it."""
    study, compute = checked.study, checked.compute
    trials, signs = PlanEvaluator(study, goal, compute, runner), [s.sign for s in goal.statistics]
    optimisers = {}
    for i in goal.candidates:
        scenario = study.scenarios[i]
        box, smooth = search_space_of(study, scenario), is_smooth(study, scenario, goal)
        optimisers[i] = PlanOptimiser(functools.partial(trials, i), box, signs, smooth, study.seed)
        for limits in goal.limits:
            optimisers[i].improve(limits)

    nothing = doing_nothing(study)

    def best_option(i: int, limits: tuple[float, ...]) -> OptimisedOption:
        neutral = nothing.neutral(study.scenarios[i])
        best = optimisers[i].least_change(limits, np.array([*neutral.values()]))
        plan = {decision.name: x for decision, x in zip(neutral, best.plan, strict=True)}
        return OptimisedOption(Option(i, _clamp_triggers(study.scenarios[i], plan)), best)

    by_level = [[best_option(i, limits) for i in optimisers] for limits in goal.limits]
    losses = [loss for optimiser in optimisers.values() for loss in optimiser.losses] or [0.0]
    winners = [_winner(choices, nothing, tie_tolerance(losses)) for choices in by_level]
    if np.isnan(winners[0].found.figures).any():
        raise (study.place / "goal").error(
            "no plan gives the goal and its constraints a value in "
            f"{1 - FAILED_SHARE_LIMIT:.0%} of draws",
            "Check their expressions, and the model's.",
        )
    shown, (chosen, plan) = nothing.study, winners[0].option
    idle = optimisers[chosen].idle([*plan.values()])
    best_options = {one.option.scenario: one.option for one in by_level[0]}
    undecided = {nothing.position: nothing.readable_values()}
    options = [
        best_options.get(i, Option(i, undecided.get(i, {}))) for i in range(len(shown.scenarios))
    ]
    evaluation = OutOfSampleEvaluation(
        shown, goal, compute, [*options, *(one.option for one in winners[1:])]
    )
    evaluated, engines = evaluation.run(runner), EnginesUsed(compute)
    engines.add(*(one.engine for one in evaluated))
    findings = Findings(
        study,
        nothing,
        goal,
        evaluation,
        evaluated,
        by_level[0],
        winners,
        is_flat(losses),
        list(itertools.compress(plan, idle)),
    )
    information = _information(findings, trials.kernel, runner)
    notes = [*study.warnings, *checked.warnings, *engines.notes]
    if not all(optimiser.converged for optimiser in optimisers.values()):
        notes.append(
            "The search was still improving when it stopped, so a better plan may exist. Narrow "
            "the ranges, or fix some decisions."
        )
    facts = {
        "baseline": nothing.scenario.name,
        "search_draws": trials.draws,
        "plans_tried": trials.count,
        "method": " and ".join(sorted({x for one in optimisers.values() for x in one.methods})),
    }
    return write_result(
        findings, information, folder, notes, **facts, **engines.facts, **checked.facts
    )
