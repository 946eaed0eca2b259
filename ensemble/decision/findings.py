"""The out-of-sample results of the chosen plans, as datasets and as sentences."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.decision import information
from ensemble.decision.goal import Goal
from ensemble.decision.optimiser import BestPlan
from ensemble.decision.out_of_sample import Option, OptionDraws, OutOfSampleEvaluation
from ensemble.decision.statistics import Statistic, verdict
from ensemble.results.cautions import Cautions
from ensemble.results.wording import plain_number
from ensemble.study.study import Study


class OptimisedOption(NamedTuple):
    """A scenario with its best plan, and the optimiser's in-sample result for that plan."""

    option: Option
    found: BestPlan


def _in_words(statistic: Statistic, value: float, digits: int = 4) -> str:
    return (
        f"{100 * value:.{digits}g}%" if statistic.kind == "chance" else plain_number(value, digits)
    )


@dataclass(frozen=True)
class Findings:
    """Everything that a decision analysis found. A level is one point of the trade-off.

    Attributes:
        shown: The study, with a baseline scenario added if its own baseline has decisions.
        evaluated: The out-of-sample draws of each scenario of `shown`, then of `winners[1:]`.
        candidates: Each candidate scenario's best plan at the first level.
        winners: The best scenario and plan at each level.
    """

    study: Study
    shown: Study
    goal: Goal
    evaluation: OutOfSampleEvaluation
    evaluated: Sequence[OptionDraws]
    candidates: Sequence[OptimisedOption]
    winners: Sequence[OptimisedOption]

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

    def _estimates(self, index: int) -> np.ndarray:
        """Return an evaluated option's estimates and standard errors, as (statistic, 2)."""
        pairs = zip(self.goal.statistics, self.evaluated[index].outcomes, strict=True)
        figures = np.array([statistic.estimate(values) for statistic, values in pairs])
        return figures * [1, not self.evaluation.sample.is_certain]

    def _failed_draw_count(self, index: int) -> int:
        return int((~np.isfinite(self.evaluated[index].outcomes)).any(0).sum())

    @property
    def _later_levels(self) -> range:
        return range(len(self.shown.scenarios), len(self.evaluated))

    def _verdicts(self, index: int, level: int = 0) -> list[str]:
        rows = zip(
            self.goal.statistics[1:],
            self._estimates(index)[1:],
            self.goal.limits[level],
            strict=True,
        )
        return [
            verdict(statistic, value, error, limit) for statistic, (value, error), limit in rows
        ]

    def _worst_verdict(self, index: int, level: int = 0) -> str:
        """Return the worst of an evaluated option's verdicts on the constraints."""
        verdicts = self._verdicts(index, level)
        return next((word for word in ("missed", "borderline") if word in verdicts), "met")

    def goal_figures(self) -> xr.Dataset:
        """Tabulate the objective and then each constraint, for the chosen plan."""
        goal, index = self.goal, self.chosen.scenario
        estimate, error = self._estimates(index).T
        sides = [("minimise", "maximise"), *[("at most", "at least")] * len(goal.limits[0])]
        columns = {
            "statistic": [statistic.describe() for statistic in goal.statistics],
            "aim": [side[s.sign < 0] for side, s in zip(sides, goal.statistics, strict=True)],
            "limit": [np.nan, *goal.limits[0]],
            "search": list(self.winners[0].found.figures),
            "estimate": estimate,
            "mcse": error,
            "failed_draws": (~np.isfinite(self.evaluated[index].outcomes)).sum(1),
            "verdict": ["", *self._verdicts(index)],
        }
        terms = ["goal", *(f"constraint {i}" for i in range(1, len(sides)))]
        return xr.Dataset({k: ("term", v) for k, v in columns.items()}, {"term": terms})

    def trade_off(self) -> xr.Dataset | None:
        """Tabulate the Pareto front: the best plan at each limit of the constraint that varies.

        This is the epsilon-constraint method. The result is None if no limit varies.
        """
        if (traded := self.goal.traded) is None:
            return None
        indices = [self.chosen.scenario, *self._later_levels]
        figures = np.array([self._estimates(i) for i in indices])
        names = [decision.name for decision in self.study.decisions]
        plans = [[one.option.plan.get(name, np.nan) for name in names] for one in self.winners]
        columns = {
            "scenario": [self.name_of(one.option.scenario) for one in self.winners],
            "goal": figures[:, 0, 0],
            "goal_mcse": figures[:, 0, 1],
            "constraint": figures[:, 1 + traded, 0],
            "constraint_mcse": figures[:, 1 + traded, 1],
            "failed_draws": [self._failed_draw_count(i) for i in indices],
            "feasible": [int(one.found.violation == 0) for one in self.winners],
            "verdict": [self._worst_verdict(i, level) for level, i in enumerate(indices)],
        }
        table = xr.Dataset(
            {key: ("level", column) for key, column in columns.items()},
            {"level": [limits[traded] for limits in self.goal.limits]},
            {"constraint": self.goal.statistics[1 + traded].describe()},
        )
        if names:
            table = table.assign(value=(("level", "decision"), plans)).assign_coords(decision=names)
        return table

    @cached_property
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
        rivals, losses, finite = self._competing_losses
        indices = list(self.goal.candidates)
        figures = np.array([self._estimates(i)[0] for i in indices])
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
            "verdict": [self._worst_verdict(i) for i in indices],
        }
        names = [self.name_of(i) for i in indices]
        return xr.Dataset({k: ("scenario", v) for k, v in columns.items()}, {"scenario": names})

    def information(self) -> xr.Dataset | None:
        """Tabulate the EVPI and each unknown's EVPPI, for the choice among the scenarios."""
        _, losses, finite = self._competing_losses
        if len(self.candidates) < 2 or not finite.any():
            return None
        unknowns = {name: values[finite] for name, values in self.unknowns.items()}
        names, values = zip(*information.evpi_and_evppi(losses, unknowns), strict=True)
        return xr.Dataset({"value": ("unknown", list(values))}, {"unknown": list(names)})

    def sentences(self) -> list[str]:
        """State the chosen plan, then its objective and each constraint."""
        goal, (scenario, plan) = self.goal, self.chosen
        parts = [f'the scenario "{self.name_of(scenario)}"'] * (len(self.candidates) > 1)
        parts += [f"{name} = {plain_number(value, 5)}" for name, value in plan.items()]
        lead = {
            "met": "The best plan is {}.",
            "borderline": "The best plan is {}. It lies on a limit, within sampling error.",
            "missed": "The search chose {}, but on fresh draws it misses a limit.",
        }[self._worst_verdict(scenario)]
        if not self.is_feasible:
            lead = "No plan meets the constraints. The nearest is {}."
        sentences = [" ".join([lead.format(", ".join(parts)), *self._better_scenario_notes()])]
        endings = {
            "met": "which meets the limit of {}",
            "borderline": "which sampling error cannot tell from the limit of {}",
            "missed": "which misses the limit of {}",
        }
        verdicts = self._verdicts(scenario)
        for i, (value, error) in enumerate(self._estimates(scenario)):
            statistic = goal.statistics[i]
            text = f"With it, {statistic.describe()} is {_in_words(statistic, value)}"
            text += f" \u00b1 {_in_words(statistic, error, 2)}" * bool(error)
            if i:
                text += ", " + endings[verdicts[i - 1]].format(
                    _in_words(statistic, goal.limits[0][i - 1])
                )
            sentences.append(f"{text}.")
        return sentences

    def _better_scenario_notes(self) -> list[str]:
        """Name the scenarios without decisions that meet the constraints and beat the plan."""
        objective, best = self.goal.statistics[0], self._estimates(self.chosen.scenario)[0, 0]
        messages = []
        for i in sorted(set(range(len(self.study.scenarios))).difference(self.goal.candidates)):
            value = self._estimates(i)[0, 0]
            better = objective.sign * value < objective.sign * best or not self.is_feasible
            if better and self._worst_verdict(i) == "met":
                messages.append(
                    f'"{self.name_of(i)}" has nothing to decide, yet meets the constraints and '
                    f"does better than this plan: {objective.describe()} is "
                    f"{_in_words(objective, value)}."
                )
        return messages

    def warnings(self) -> list[str]:
        messages, goal, count = [], self.goal, self.evaluation.sample.count
        if not self.is_feasible:
            messages.append(f"{self.sentences()[0]} Widen the choices, or ease a limit.")
        elif self._worst_verdict(self.chosen.scenario) == "missed":
            messages.append(f"{self.sentences()[0]} Use more draws, or ask for a stricter limit.")
        for i in goal.candidates:
            if failed := self._failed_draw_count(i):
                messages.append(
                    f'In "{self.name_of(i)}", {failed:,} of {count:,} draws failed, or gave the '
                    "goal or a constraint no finite value. Each counts as the worst of the others, "
                    "or against a chance, and is left out of regrets and values of information."
                )
        if failed := max(map(self._failed_draw_count, self._later_levels), default=0):
            messages.append(
                f"At other levels of the trade-off, up to {failed:,} of {count:,} draws failed. "
                "They count against the plan."
            )
        messages += self._better_scenario_notes()
        if len(self.candidates) > 1 and self.study.layout.stochastic:
            messages.append(
                'Regrets and the value of information for "all" include foreseeing chance, so '
                "they are upper bounds on what knowing the unknowns is worth."
            )
        if len(self.candidates) > 1 and goal.statistics[0].kind in ("quantile", "worst"):
            messages.append("Regrets and values of information are those of the goal's mean.")
        scalars = self.evaluated[self.chosen.scenario].scalars[None]
        alone = replace(
            self.study, scenarios=(self.study.scenarios[self.chosen.scenario],), draws=count
        )
        cautions = Cautions.of(alone, self.evaluation.metrics, range(count), self.unknowns, scalars)
        return messages + cautions.messages(alone, {})
