"""What the fresh draws say of the chosen plans, as datasets and in words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.decision import information
from ensemble.decision.goal import Goal
from ensemble.decision.judging import Judge, Judged, Option
from ensemble.decision.search import Found
from ensemble.decision.statistics import Statistic, verdict
from ensemble.results.cautions import Cautions
from ensemble.results.wording import plain_number
from ensemble.study.study import Study


class Choice(NamedTuple):
    option: Option
    found: Found


def _in_words(statistic: Statistic, value: float, digits: int = 4) -> str:
    return (
        f"{100 * value:.{digits}g}%" if statistic.kind == "chance" else plain_number(value, digits)
    )


@dataclass(frozen=True)
class Findings:
    """`shown` is the study with any scenario added to compare with.

    `judged` has its scenarios, then the later `winners`, of which each level has one.
    `candidates` has each candidate scenario's best plan at the first level.
    """

    study: Study
    shown: Study
    goal: Goal
    judge: Judge
    judged: Sequence[Judged]
    candidates: Sequence[Choice]
    winners: Sequence[Choice]

    @property
    def chosen(self) -> Option:
        return self.winners[0].option

    @property
    def is_feasible(self) -> bool:
        return self.winners[0].found.shortfall == 0

    @cached_property
    def unknowns(self) -> dict[str, np.ndarray]:
        return self.judge.sample(range(self.judge.sample.count))[0]

    def name_of(self, scenario: int) -> str:
        return self.shown.scenarios[scenario].name

    def _figures(self, index: int) -> np.ndarray:
        """(statistic, estimate or error)."""
        pairs = zip(self.goal.statistics, self.judged[index].outcomes, strict=True)
        figures = np.array([statistic.of(values) for statistic, values in pairs])
        return figures * [1, not self.judge.sample.is_certain]

    def _failed(self, index: int) -> int:
        return int((~np.isfinite(self.judged[index].outcomes)).any(0).sum())

    @property
    def _later_levels(self) -> range:
        return range(len(self.shown.scenarios), len(self.judged))

    def _verdicts(self, index: int, level: int = 0) -> list[str]:
        rows = zip(
            self.goal.statistics[1:], self._figures(index)[1:], self.goal.limits[level], strict=True
        )
        return [
            verdict(statistic, value, error, limit) for statistic, (value, error), limit in rows
        ]

    def _overall(self, index: int, level: int = 0) -> str:
        verdicts = self._verdicts(index, level)
        return next((word for word in ("missed", "borderline") if word in verdicts), "met")

    def goal_figures(self) -> xr.Dataset:
        """The objective, then each constraint."""
        goal, index = self.goal, self.chosen.scenario
        estimate, error = self._figures(index).T
        sides = [("minimise", "maximise"), *[("at most", "at least")] * len(goal.limits[0])]
        columns = {
            "statistic": [statistic.describe() for statistic in goal.statistics],
            "aim": [side[s.sign < 0] for side, s in zip(sides, goal.statistics, strict=True)],
            "limit": [np.nan, *goal.limits[0]],
            "search": list(self.winners[0].found.figures),
            "estimate": estimate,
            "mcse": error,
            "failed_draws": (~np.isfinite(self.judged[index].outcomes)).sum(1),
            "verdict": ["", *self._verdicts(index)],
        }
        terms = ["goal", *(f"constraint {i}" for i in range(1, len(sides)))]
        return xr.Dataset({k: ("term", v) for k, v in columns.items()}, {"term": terms})

    def trade_off(self) -> xr.Dataset | None:
        if (traded := self.goal.traded) is None:
            return None
        indices = [self.chosen.scenario, *self._later_levels]
        figures = np.array([self._figures(i) for i in indices])
        names = [decision.name for decision in self.study.decisions]
        plans = [[one.option.plan.get(name, np.nan) for name in names] for one in self.winners]
        columns = {
            "scenario": [self.name_of(one.option.scenario) for one in self.winners],
            "goal": figures[:, 0, 0],
            "goal_mcse": figures[:, 0, 1],
            "constraint": figures[:, 1 + traded, 0],
            "constraint_mcse": figures[:, 1 + traded, 1],
            "failed_draws": [self._failed(i) for i in indices],
            "feasible": [int(one.found.shortfall == 0) for one in self.winners],
            "verdict": [self._overall(i, level) for level, i in enumerate(indices)],
        }
        found = xr.Dataset(
            {key: ("level", column) for key, column in columns.items()},
            {"level": [limits[traded] for limits in self.goal.limits]},
            {"constraint": self.goal.statistics[1 + traded].describe()},
        )
        if names:
            found = found.assign(value=(("level", "decision"), plans)).assign_coords(decision=names)
        return found

    @cached_property
    def _contest(self) -> tuple[list[int], np.ndarray, np.ndarray]:
        """The scenarios within the limits, or else all; their losses; and the draws that count."""
        within = [one for one in self.candidates if one.found.shortfall == 0] or self.candidates
        rivals = [one.option.scenario for one in within if np.isfinite(one.found.figures[0])]
        losses = self.goal.statistics[0].sign * np.array(
            [self.judged[i].outcomes[0] for i in rivals]
        )
        sound = np.isfinite(losses).all(0)
        return rivals, losses[:, sound], sound

    def ranking(self) -> xr.Dataset | None:
        if len(self.candidates) < 2:
            return None
        rivals, losses, sound = self._contest
        indices = list(self.goal.candidates)
        figures = np.array([self._figures(i)[0] for i in indices])
        contest = np.full((3, len(indices)), np.nan)
        if sound.any():
            regret = information.regrets(losses)
            contest[:, [indices.index(i) for i in rivals]] = (
                information.chances_of_being_best(losses),
                regret.mean(1),
                regret.std(1) / np.sqrt(sound.sum()),
            )
        columns = {
            "goal": figures[:, 0],
            "goal_mcse": figures[:, 1],
            **dict(zip(("chance_best", "regret", "regret_mcse"), contest, strict=True)),
            "verdict": [self._overall(i) for i in indices],
        }
        names = [self.name_of(i) for i in indices]
        return xr.Dataset({k: ("scenario", v) for k, v in columns.items()}, {"scenario": names})

    def information(self) -> xr.Dataset | None:
        _, losses, sound = self._contest
        if len(self.candidates) < 2 or not sound.any():
            return None
        unknowns = {name: values[sound] for name, values in self.unknowns.items()}
        names, values = zip(*information.values_of_information(losses, unknowns), strict=True)
        return xr.Dataset({"value": ("unknown", list(values))}, {"unknown": list(names)})

    def sentences(self) -> list[str]:
        """The plan first, then its figures."""
        goal, (scenario, plan) = self.goal, self.chosen
        parts = [f'the scenario "{self.name_of(scenario)}"'] * (len(self.candidates) > 1)
        parts += [f"{name} = {plain_number(value, 5)}" for name, value in plan.items()]
        lead = {
            "met": "The best plan is {}.",
            "borderline": "The best plan is {}. It lies on a limit, within sampling error.",
            "missed": "The search chose {}, but on fresh draws it misses a limit.",
        }[self._overall(scenario)]
        if not self.is_feasible:
            lead = "No plan meets the constraints. The nearest is {}."
        said = [" ".join([lead.format(", ".join(parts)), *self._better_without_deciding()])]
        endings = {
            "met": "which meets the limit of {}",
            "borderline": "which sampling error cannot tell from the limit of {}",
            "missed": "which misses the limit of {}",
        }
        verdicts = self._verdicts(scenario)
        for i, (value, error) in enumerate(self._figures(scenario)):
            statistic = goal.statistics[i]
            text = f"With it, {statistic.describe()} is {_in_words(statistic, value)}"
            text += f" \u00b1 {_in_words(statistic, error, 2)}" * bool(error)
            if i:
                text += ", " + endings[verdicts[i - 1]].format(
                    _in_words(statistic, goal.limits[0][i - 1])
                )
            said.append(f"{text}.")
        return said

    def _better_without_deciding(self) -> list[str]:
        objective, best = self.goal.statistics[0], self._figures(self.chosen.scenario)[0, 0]
        found = []
        for i in sorted(set(range(len(self.study.scenarios))).difference(self.goal.candidates)):
            value = self._figures(i)[0, 0]
            better = objective.sign * value < objective.sign * best or not self.is_feasible
            if better and self._overall(i) == "met":
                found.append(
                    f'"{self.name_of(i)}" has nothing to decide, yet meets the constraints and '
                    f"does better than this plan: {objective.describe()} is "
                    f"{_in_words(objective, value)}."
                )
        return found

    def warnings(self) -> list[str]:
        found, goal, count = [], self.goal, self.judge.sample.count
        if not self.is_feasible:
            found.append(f"{self.sentences()[0]} Widen the choices, or ease a limit.")
        elif self._overall(self.chosen.scenario) == "missed":
            found.append(f"{self.sentences()[0]} Use more draws, or ask for a stricter limit.")
        for i in goal.candidates:
            if failed := self._failed(i):
                found.append(
                    f'In "{self.name_of(i)}", {failed:,} of {count:,} draws failed, or gave the '
                    "goal or a constraint no finite value. Each counts as the worst of the others, "
                    "or against a chance, and is left out of regrets and values of information."
                )
        if failed := max(map(self._failed, self._later_levels), default=0):
            found.append(
                f"At other levels of the trade-off, up to {failed:,} of {count:,} draws failed. "
                "They count against the plan."
            )
        found += self._better_without_deciding()
        if len(self.candidates) > 1 and self.study.layout.stochastic:
            found.append(
                'Regrets and the value of information for "all" include foreseeing chance, so '
                "they are upper bounds on what knowing the unknowns is worth."
            )
        if len(self.candidates) > 1 and goal.statistics[0].kind in ("quantile", "worst"):
            found.append("Regrets and values of information are those of the goal's mean.")
        scalars = self.judged[self.chosen.scenario].scalars[None]
        alone = replace(
            self.study, scenarios=(self.study.scenarios[self.chosen.scenario],), draws=count
        )
        cautions = Cautions.of(alone, self.judge.metrics, range(count), self.unknowns, scalars)
        return found + cautions.messages(alone, {})
