"""Reads a study's `goal`: the objective to minimise or maximise, and its constraints."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

from pydantic import Field

from ensemble.decision.statistics import Statistic
from ensemble.dynamics.arithmetic import Value
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.schema import Number, Strict, validate
from ensemble.language.expressions import Call, Tree
from ensemble.language.values import number_at
from ensemble.results.measurement import Variable
from ensemble.results.metric_expressions import EVENTS, ExpressionReader, baseline_names, evaluate
from ensemble.study.decisions import without_plan
from ensemble.study.study import Study

MAX_DECISIONS = MAX_CONSTRAINTS = MAX_LEVELS = 20
MAX_RUNS = 2**22
_DIRECTIONS = {"minimise": 1, "minimize": 1, "maximise": -1, "maximize": -1}
WITHOUT = "without the plan"


class StatisticEntry(Strict):
    mean_of: Any = None
    chance_of: Any = None
    quantile: Annotated[Number, Field(gt=0, lt=1)] | None = None
    worst: Annotated[Number, Field(gt=0, lt=1)] | None = None
    of: Any = None


class ConstraintEntry(StatisticEntry):
    at_most: Any = None
    at_least: Any = None


class GoalSection(Strict):
    minimise: Any = None
    maximise: Any = None
    minimize: Any = None
    maximize: Any = None
    subject_to: list[ConstraintEntry] = Field([], max_length=MAX_CONSTRAINTS)


@dataclass(frozen=True)
class Goal:
    """An optimisation problem, checked against its study.

    Attributes:
        statistics: The objective, then each constraint.
        limits: The constraints' limits at each point of the trade-off. The first point gives the
            plan that is reported.
        traded: The index of the constraint whose limit varies, if any does.
        candidates: The indices of the scenarios to choose from.
        metrics: The metrics that must be measured in each draw.
        guides: Metrics of the excess over a threshold. They rank plans that exceed it in every
            draw, where the probability is 1 and gives the optimiser no direction.
        baseline: The index of the scenario that `change` subtracts, if the goal has a `change`. It
            counts in the study that `with_baseline` returns.
    """

    statistics: tuple[Statistic, ...]
    limits: tuple[tuple[float, ...], ...]
    traded: int | None
    candidates: tuple[int, ...]
    metrics: tuple[Variable, ...]
    guides: tuple[str, ...]
    baseline: int | None

    @property
    def names(self) -> set[str]:
        return {name for statistic in self.statistics for name in statistic.expression.names}

    def values(self, named: Mapping[str, Value]) -> list[Value]:
        """Evaluate each statistic's expression in each draw. A NaN in any input gives NaN."""
        return [evaluate(statistic.expression, named) for statistic in self.statistics]


def with_baseline(study: Study) -> tuple[Study, int]:
    """Return the study with a scenario to compare plans with, and that scenario's index.

    It is the first scenario. If that has decisions, a copy without the plan is added at the end.
    """
    if not study.scenarios[0].decisions:
        return study, 0
    name = WITHOUT
    while any(one.name == name for one in study.scenarios):
        name += "'"
    added = without_plan(study, study.scenarios[0], name)
    return replace(study, scenarios=(*study.scenarios, added)), len(study.scenarios)


def read_goal(study: Study) -> Goal:
    place = study.place / "goal"
    if not study.data.get("goal"):
        raise place.error(
            "a decision needs a goal", 'Add one, such as "goal: {minimise: dead_final}".'
        )
    section = validate(GoalSection, study.data["goal"], place)
    candidates = _candidates(study)
    compared, baseline = with_baseline(study)
    scenarios = [study.scenarios[i] for i in candidates]
    reader = ExpressionReader(study, scenarios, compared.scenarios[baseline])
    metrics, parser = reader.variables, _StatisticParser(reader)
    if len(keys := [key for key in _DIRECTIONS if getattr(section, key) is not None]) != 1:
        raise place.error('a goal needs either "minimise" or "maximise"', "Give exactly one.")
    raw, here = getattr(section, keys[0]), place / keys[0]
    entry = validate(StatisticEntry, raw if isinstance(raw, dict) else {"mean_of": raw}, here)
    statistics, levels = [parser.statistic(entry, _DIRECTIONS[keys[0]], here)], []
    for i, constraint in enumerate(section.subject_to):
        here = place / "subject_to" / i
        if (constraint.at_most is None) == (constraint.at_least is None):
            raise here.error('a constraint needs either "at_most" or "at_least"', "Give one.")
        key, sign = ("at_most", 1) if constraint.at_least is None else ("at_least", -1)
        statistics.append(parser.statistic(constraint, sign, here))
        levels.append(_levels(getattr(constraint, key), statistics[-1], here / key))
    traded = [i for i, limits in enumerate(levels) if len(limits) > 1]
    if len(traded) > 1:
        raise (place / "subject_to" / traded[1]).error(
            "only one constraint can have a list of levels", "Give this one a single level."
        )
    points = range(max(map(len, levels), default=1))
    names_read = {name for statistic in statistics for name in statistic.expression.names}
    guides = [
        f"{metric.source}_excess"
        for statistic in statistics[1:]
        if (metric := metrics.get(str(statistic.expression.tree)))
        and (metric.statistic, statistic.sign) == ("exceeded", 1)
    ]
    return Goal(
        tuple(statistics),
        tuple(tuple(limits[i % len(limits)] for limits in levels) for i in points),
        traded[0] if traded else None,
        candidates,
        tuple(metrics[name] for name in sorted(names_read.union(guides) & metrics.keys())),
        tuple(guides),
        baseline if any(baseline_names(one.expression) for one in statistics) else None,
    )


def _candidates(study: Study) -> tuple[int, ...]:
    """Check the problem's size, and return the scenarios with decisions, or all if none has any."""
    decisions, scenarios = study.decisions, study.scenarios
    if len(decisions) > MAX_DECISIONS:
        raise decisions[-1].place.error(
            f"there are {len(decisions)} decisions, above the limit of {MAX_DECISIONS}", "Fix some."
        )
    if not decisions and len(scenarios) < 2:
        raise (study.place / "goal").error(
            "there is nothing to choose",
            "Write a number as {decide: [low, high]}, or give two or more scenarios.",
        )
    if study.draws * len(scenarios) > MAX_RUNS:
        raise (study.place / "draws").error(
            f"draws x scenarios is above the limit of {MAX_RUNS:,} for a decision",
            f"Ask for at most {MAX_RUNS // len(scenarios):,} draws.",
        )
    fewest = 4 if study.given else 2
    if (study.unknowns or study.layout.stochastic) and study.draws < fewest:
        raise (study.place / "draws").error(
            f"a decision under uncertainty needs at least {fewest} draws", "Use a few thousand."
        )
    return tuple(i for i, one in enumerate(scenarios) if one.decisions or not decisions)


def _levels(raw: Any, statistic: Statistic, place: Place) -> list[float]:
    listed = raw if isinstance(raw, list) else [raw]
    if not 1 <= len(listed) <= MAX_LEVELS:
        raise place.error(f"a trade-off takes 1 to {MAX_LEVELS} levels")
    levels = list(dict.fromkeys(number_at(level, place) for level in listed))
    if not all(map(math.isfinite, levels)):
        raise place.error("a limit must be finite", "Remove the constraint if there is none.")
    if statistic.kind == "chance" and not all(0 <= level <= 1 for level in levels):
        raise place.error("a chance lies between 0 and 1", "Write 5% or 0.05.")
    return levels


class _StatisticParser:
    """Parses the goal's statistics, whose names must have a value in every candidate scenario."""

    def __init__(self, reader: ExpressionReader) -> None:
        self._reader = reader

    def statistic(self, entry: StatisticEntry, sign: int, place: Place) -> Statistic:
        keys = {key for key in StatisticEntry.model_fields if getattr(entry, key) is not None}
        if keys not in ({"mean_of"}, {"chance_of"}, {"quantile", "of"}, {"worst", "of"}):
            raise place.error(
                "this does not say which figure of the draws is meant",
                'Write "mean_of: X", "chance_of: X", "quantile: 95%, of: X" or "worst: 5%, of: X".',
            )
        (key,) = keys - {"quantile", "worst"}
        kind: Any = min(keys - {"of"}).removesuffix("_of")
        expression = self._reader.read(getattr(entry, key), place / key)
        if kind == "chance" and not self._is_event(expression.tree):
            raise (place / key).error(
                f'"{expression.text}" is a number, not something that happens or not',
                "Compare it with a level, as in dead_final > 1000, or use a threshold's _exceeded.",
            )
        return Statistic(kind, expression, sign, entry.quantile or entry.worst or 0.0)

    def _is_event(self, tree: Tree) -> bool:
        if isinstance(tree, Call):
            return tree.function in EVENTS
        metric = self._reader.variables.get(str(tree))
        return metric is not None and (
            metric.statistic == "exceeded" or metric.name.startswith("outbreak_")
        )
