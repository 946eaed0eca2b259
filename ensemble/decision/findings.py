"""The out-of-sample results of the chosen plans, as datasets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.decision import information
from ensemble.decision.goal import Goal
from ensemble.decision.least_change import DoingNothing
from ensemble.decision.optimiser import BestPlan
from ensemble.decision.out_of_sample import Option, OptionDraws, OutOfSampleEvaluation
from ensemble.decision.statistics import verdict
from ensemble.study.study import Study


class OptimisedOption(NamedTuple):
    """A scenario with its best plan, and the optimiser's in-sample result for that plan."""

    option: Option
    found: BestPlan


@dataclass(frozen=True)
class Findings:
    """Everything that a decision analysis found. A level is one point of the trade-off.

    Attributes:
        evaluated: The out-of-sample draws of each scenario of `shown`, then of `winners[1:]`.
        candidates: Each candidate scenario's best plan at the first level.
        winners: The best scenario and plan at each level.
        is_flat: Whether every plan that was tried gave the objective the same value.
        idle_decisions: The chosen plan's decisions on which no figure depends.
    """

    study: Study
    nothing: DoingNothing
    goal: Goal
    evaluation: OutOfSampleEvaluation
    evaluated: Sequence[OptionDraws]
    candidates: Sequence[OptimisedOption]
    winners: Sequence[OptimisedOption]
    is_flat: bool
    idle_decisions: Sequence[str]

    @property
    def shown(self) -> Study:
        """The study, with a scenario for doing nothing added if it has none."""
        return self.nothing.study

    @property
    def chosen(self) -> Option:
        return self.winners[0].option

    @property
    def is_feasible(self) -> bool:
        return self.winners[0].found.violation == 0

    @cached_property
    def unknowns(self) -> dict[str, np.ndarray]:
        return self.evaluation.sample(range(self.evaluation.sample.count))[0]

    def name_of(self, scenario: int) -> str:
        return self.shown.scenarios[scenario].name

    def estimates(self, index: int) -> np.ndarray:
        """Return an evaluated option's estimates and standard errors, as (statistic, 2)."""
        pairs = zip(self.goal.statistics, self.evaluated[index].outcomes, strict=True)
        figures = np.array([statistic.estimate(values) for statistic, values in pairs])
        return figures * [1, not self.evaluation.sample.is_certain]

    def failed_draw_count(self, index: int) -> int:
        return int((~np.isfinite(self.evaluated[index].outcomes)).any(0).sum())

    @property
    def later_levels(self) -> range:
        return range(len(self.shown.scenarios), len(self.evaluated))

    def verdicts(self, index: int, level: int = 0) -> list[str]:
        rows = zip(
            self.goal.statistics[1:],
            self.estimates(index)[1:],
            self.goal.limits[level],
            strict=True,
        )
        return [
            verdict(statistic, value, error, limit) for statistic, (value, error), limit in rows
        ]

    def worst_verdict(self, index: int, level: int = 0) -> str:
        """Return the worst of an evaluated option's verdicts on the constraints."""
        verdicts = [word or "missed" for word in self.verdicts(index, level)]
        return next((word for word in ("missed", "borderline") if word in verdicts), "met")

    def goal_figures(self) -> xr.Dataset:
        """Tabulate the objective and then each constraint, for the plan and for doing nothing."""
        goal, index = self.goal, self.chosen.scenario
        estimate, error = self.estimates(index).T
        sides = [("minimise", "maximise"), *[("at most", "at least")] * len(goal.limits[0])]
        columns = {
            "statistic": [statistic.describe() for statistic in goal.statistics],
            "aim": [side[s.sign < 0] for side, s in zip(sides, goal.statistics, strict=True)],
            "limit": [np.nan, *goal.limits[0]],
            "search": list(self.winners[0].found.figures),
            "estimate": estimate,
            "mcse": error,
            "failed_draws": (~np.isfinite(self.evaluated[index].outcomes)).sum(1),
            "verdict": ["", *(word or "missed" for word in self.verdicts(index))],
            "baseline": self.estimates(self.nothing.position)[:, 0],
            "baseline_mcse": self.estimates(self.nothing.position)[:, 1],
        }
        terms = ["goal", *(f"constraint {i}" for i in range(1, len(sides)))]
        beside = "doing nothing" if self.nothing.is_idle else f'in "{self.nothing.scenario.name}"'
        table = {key: ("term", column) for key, column in columns.items()}
        return xr.Dataset(table, {"term": terms}, {"beside": beside})

    def trade_off(self) -> xr.Dataset | None:
        """Tabulate the Pareto front: the best plan at each limit of the constraint that varies.

        This is the epsilon-constraint method. The result is None if no limit varies.
        """
        if (traded := self.goal.traded) is None:
            return None
        indices = [self.chosen.scenario, *self.later_levels]
        figures = np.array([self.estimates(i) for i in indices])
        names = [decision.name for decision in self.study.decisions]
        plans = [[one.option.plan.get(name, np.nan) for name in names] for one in self.winners]
        columns = {
            "scenario": [self.name_of(one.option.scenario) for one in self.winners],
            "goal": figures[:, 0, 0],
            "goal_mcse": figures[:, 0, 1],
            "constraint": figures[:, 1 + traded, 0],
            "constraint_mcse": figures[:, 1 + traded, 1],
            "failed_draws": [self.failed_draw_count(i) for i in indices],
            "feasible": [int(one.found.violation == 0) for one in self.winners],
            "verdict": [self.worst_verdict(i, level) for level, i in enumerate(indices)],
        }
        table = xr.Dataset(
            {key: ("level", column) for key, column in columns.items()},
            {"level": [limits[traded] for limits in self.goal.limits]},
            {"constraint": self.goal.statistics[1 + traded].describe()},
        )
        if names:
            table = table.assign(value=(("level", "decision"), plans)).assign_coords(decision=names)
        return table

    def _competing_losses(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The scenarios that compete, their losses as (scenario, draw), and a mask of draws.

        The feasible scenarios compete, or all if none is feasible. The losses are those of the
        masked draws, in which every competitor's is finite.
        """
        within = [one for one in self.candidates if one.found.violation == 0] or self.candidates
        rivals = [one.option.scenario for one in within if np.isfinite(one.found.figures[0])]
        losses = self.goal.statistics[0].sign * np.array(
            [self.evaluated[i].outcomes[0] for i in rivals]
        )
        finite = np.isfinite(losses).all(0)
        return rivals, losses[:, finite], finite

    def ranking(self) -> xr.Dataset | None:
        """Tabulate each candidate's objective, probability of being best and expected regret."""
        if len(self.candidates) < 2:
            return None
        rivals, losses, finite = self._competing_losses()
        indices = list(self.goal.candidates)
        figures = np.array([self.estimates(i)[0] for i in indices])
        contest = np.full((3, len(indices)), np.nan)
        if finite.any():
            regret = information.regrets(losses)
            contest[:, [indices.index(i) for i in rivals]] = (
                information.probabilities_of_being_best(losses),
                regret.mean(1),
                regret.std(1) / np.sqrt(finite.sum()),
            )
        columns = {
            "goal": figures[:, 0],
            "goal_mcse": figures[:, 1],
            **dict(zip(("chance_best", "regret", "regret_mcse"), contest, strict=True)),
            "verdict": [self.worst_verdict(i) for i in indices],
        }
        names = [self.name_of(i) for i in indices]
        return xr.Dataset({k: ("scenario", v) for k, v in columns.items()}, {"scenario": names})
