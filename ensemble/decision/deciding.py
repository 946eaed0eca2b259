"""The whole analysis: search each scenario, choose, judge on fresh draws, and write the result."""

import functools
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.decision.findings import Choice, Findings
from ensemble.decision.goal import Goal
from ensemble.decision.judging import Judge, Option
from ensemble.decision.landscape import box_of, is_smooth
from ensemble.decision.search import Search
from ensemble.decision.statistics import MOST_FAILED
from ensemble.decision.trials import Trials
from ensemble.decision.writing import write_result
from ensemble.execution.runner import Runner
from ensemble.execution.self_check import Checked, check
from ensemble.execution.simulator import Compute, EnginesUsed
from ensemble.results.measurement import OF_OUTPUT, Variable, measures_of
from ensemble.study.decisions import without_plan
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import Decision, Scenario, Study, Unknown

if TYPE_CHECKING:
    import xarray as xr

WITHOUT = "without the plan"


def prepare(study: Study, goal: Goal, compute: Compute, may_widen: bool) -> Checked:
    check_series_last_for_run(study)
    series = {v.name: v for v in measures_of(study).series if not v.dims}
    watched = [threshold.output for threshold in study.thresholds.values()]
    watched += [metric.source for metric in goal.metrics if metric.statistic in OF_OUTPUT]
    series |= {name: Variable(name, name) for name in watched if name not in series}
    return check(study, compute, list(series.values()), may_widen)


def _as_it_acts(scenario: Scenario, plan: dict[str, float]) -> dict[str, float]:
    """An `off_below` above its `above` acts as equal to it, and `run` takes it only so."""
    for numbers in scenario.interventions:
        above, off_below = numbers["above"], numbers["off_below"]
        above = plan[above.name] if isinstance(above, Decision) else above
        if isinstance(off_below, Decision) and not isinstance(above, Unknown):
            plan[off_below.name] = min(plan[off_below.name], above)
    return plan


def decide(checked: Checked, goal: Goal, runner: Runner, folder: Path) -> "xr.DataTree":
    study, compute = checked.study, checked.compute
    trials, signs = Trials(study, goal, compute, runner), [s.sign for s in goal.statistics]
    searches = {}
    for i in goal.candidates:
        scenario = study.scenarios[i]
        box, smooth = box_of(study, scenario), is_smooth(study, scenario, goal)
        searches[i] = Search(functools.partial(trials, i), box, signs, smooth, study.seed)
        for limits in goal.limits:
            searches[i].improve(limits)

    def choice(i: int, limits: tuple[float, ...]) -> Choice:
        found, names = searches[i].best(limits), [d.name for d in study.scenarios[i].decisions]
        plan = dict(zip(names, found.plan, strict=True))
        return Choice(Option(i, _as_it_acts(study.scenarios[i], plan)), found)

    by_level = [[choice(i, limits) for i in searches] for limits in goal.limits]
    winners = [min(choices, key=lambda one: one.found[:2]) for choices in by_level]
    if np.isnan(winners[0].found.figures).any():
        raise (study.place / "goal").error(
            f"no plan gives the goal and its constraints a value in {1 - MOST_FAILED:.0%} of draws",
            "Check their expressions, and the model's.",
        )
    shown, baseline = study, 0
    if study.scenarios[0].decisions:
        name, baseline = WITHOUT, len(study.scenarios)
        while any(one.name == name for one in study.scenarios):
            name += "'"
        shown = replace(
            study, scenarios=(*study.scenarios, without_plan(study, study.scenarios[0], name))
        )
    own = {one.option.scenario: one.option for one in by_level[0]}
    options = [own.get(i, Option(i, {})) for i in range(len(shown.scenarios))]
    judge = Judge(shown, goal, compute, [*options, *(one.option for one in winners[1:])])
    judged, engines = judge.run(runner), EnginesUsed(compute)
    engines.add(*(one.engine for one in judged))
    findings = Findings(study, shown, goal, judge, judged, by_level[0], winners)
    notes = [*study.warnings, *checked.warnings, *engines.notes]
    if not all(search.settled for search in searches.values()):
        notes.append(
            "The search was still improving when it stopped, so a better plan may exist. Narrow "
            "the ranges, or fix some decisions."
        )
    facts = {
        "baseline": shown.scenarios[baseline].name,
        "search_draws": trials.draws,
        "plans_tried": trials.count,
        "method": " and ".join(sorted({x for search in searches.values() for x in search.methods})),
    }
    return write_result(findings, folder, notes, **facts, **engines.facts, **checked.facts)
