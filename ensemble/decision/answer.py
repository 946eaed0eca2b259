"""A decision's answer and its warnings, in sentences that need no knowledge of the study file."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ensemble.decision.findings import Findings
from ensemble.decision.information import ALL, Information
from ensemble.decision.plan_wording import PlanWording
from ensemble.decision.statistics import ROUNDING, Statistic
from ensemble.results.cautions import Cautions
from ensemble.results.decision_tables import figure_in_words, statistic_in_words
from ensemble.results.measurement import FIRST_METRIC
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import (
    listed,
    plain_estimate,
    plain_number,
    plain_probability,
    plain_range,
    sentence,
)
from ensemble.study.given.fairness import unfair_rows_warning

_SMALL_GAIN, _MOST_NAMED = 1e-3, 5


class Answer:
    """The findings in words. "Nothing" is the scenario that the plan is set beside."""

    def __init__(self, findings: Findings) -> None:
        self._found, self._goal = findings, findings.goal
        self._words = Vocabulary.of_study(findings.shown)
        self._chosen, self._nothing = findings.chosen.scenario, findings.nothing.position
        self._idling = "doing nothing"
        if not findings.nothing.is_idle:
            self._idling = f'the scenario "{findings.name_of(self._nothing)}"'
        self._metrics = {v.name: v for v in findings.evaluation.metrics}

    def sentences(self) -> list[str]:
        """State what to do, what follows with and without it, and how sure that is."""
        sentences = [" ".join([self._lead(), *self._idle_notes(), *self._better_scenarios()])]
        sentences[0] += self._close_rivals()
        if self._changes_nothing:
            sentences.append(f"With the plan or without it, {self._outcomes(self._chosen)}.")
        else:
            sentences.append(f"With this plan, {self._outcomes(self._chosen)}.")
            if self._chosen != self._nothing:
                sentences += [self._beside_nothing(), *self._key_outcome()]
        wording = PlanWording(self._found.nothing, self._found.chosen, self._words)
        if moved := list(wording.unreachable_defaults())[:_MOST_NAMED]:
            sentences.append(f"Doing nothing keeps to the ranges given, so {'; '.join(moved)}.")
        read = {name for one in self._goal.statistics for name in one.expression.names}
        if any(v.statistic == "strength" for name, v in self._metrics.items() if name in read):
            sentences.append(
                "Summed strength adds up a measure's size over its days: ten days with a "
                "multiplier of 0.7, a cut of 30%, make 3."
            )
        return [*sentences, *filter(None, [" ".join(self._certainty())])]

    @cached_property
    def _gain(self) -> tuple[float, float]:
        return self._gain_over(self._nothing)

    def _gain_over(self, other: int) -> tuple[float, float]:
        """How much better the plan does than a scenario, and that figure's standard error."""
        objective, pair = self._goal.statistics[0], (other, self._chosen)
        (before, after), errors = np.array([self._found.estimates(i)[0] for i in pair]).T
        error = float(np.hypot(*errors))
        if objective.kind in ("mean", "chance") and error > 0:
            paired = np.subtract(*(self._found.evaluated[i].outcomes[0] for i in pair))
            error = replace(objective, kind="mean").estimate(paired)[1]
        gain = objective.sign * (before - after)
        is_rounding = self._found.is_flat and abs(gain) <= ROUNDING * abs(after)
        return 0.0 if is_rounding else float(gain), error

    @cached_property
    def _nothing_is_as_good(self) -> bool:
        """Whether doing nothing serves the goal as well, and is no further past any limit."""
        signs = np.array([statistic.sign for statistic in self._goal.statistics[1:]])
        idle, planned = (
            signs * self._found.estimates(i)[1:, 0] for i in (self._nothing, self._chosen)
        )
        within = idle <= np.maximum(planned, signs * self._goal.limits[0])
        return self._gain[0] <= 0 and bool(within.all())

    @property
    def _nothing_is_better(self) -> bool:
        return self._nothing_is_as_good and self._gain[0] < -2 * self._gain[1]

    @property
    def _changes_nothing(self) -> bool:
        found = self._found
        return (
            found.is_flat and found.is_feasible and self._nothing_is_as_good and not self._gain[0]
        )

    def _lead(self) -> str:
        found = self._found
        parts = list(PlanWording(found.nothing, found.chosen, self._words).sentences())
        if len(found.candidates) > 1:
            which = "best" if found.is_feasible else "nearest"
            parts.insert(0, f'The {which} plan is the scenario "{found.name_of(self._chosen)}".')
        plan = " ".join(parts)
        if not found.is_feasible:
            nearest = " This comes nearest." * (len(found.candidates) == 1)
            return f"No plan meets the constraints.{nearest} {plan}"
        if found.worst_verdict(self._chosen) == "missed":
            return f"{plan} But on fresh draws this plan misses a limit."
        if self._changes_nothing:
            return f"The decision changes nothing: the goal is flat, and {self._idling} is as good."
        if found.is_flat and not self._nothing_is_as_good:
            least = "the least change" + " that meets the limits" * bool(self._goal.limits[0])
            return f"{plan} The goal is flat: all choices serve it alike, so this is {least}."
        if self._nothing_is_as_good and self._chosen != self._nothing:
            verdict = "does better than" if self._nothing_is_better else "is as good as"
            which = ", which is this" * (len(found.candidates) == 1)
            return f"{sentence(self._idling)} {verdict} the best plan{which}. {plan}"
        if self._chosen == self._nothing and found.nothing.is_idle:
            return f"{plan} That is to do nothing."
        return plan

    def _close_rivals(self) -> str:
        """Name the other ways to act that meet the constraints and may be as good."""
        found, tied, close = self._found, list[str](), list[str]()
        for option, best in found.candidates:
            if option.scenario in (self._chosen, self._nothing) or best.violation or found.is_flat:
                continue
            gain, error = self._gain_over(option.scenario)
            if gain <= 2 * error:
                (close if gain or error else tied).append(f'"{found.name_of(option.scenario)}"')
        return "".join(
            f" {start} {listed(names)}."
            for start, names in (
                ("It ties with", tied),
                ("The draws show no sure lead over", close),
            )
            if names
        )

    def _idle_notes(self) -> Iterator[str]:
        if (idle := self._found.idle_decisions) and not self._found.is_flat:
            names = listed([self._words.the(name) for name in idle])
            yield f"With the rest as it is, the goal does not depend on {names}."

    def _clause(self, statistic: Statistic, value: float, error: float) -> str:
        metric = self._metrics.get(str(statistic.expression.tree))
        is_certain = self._found.evaluation.sample.is_certain
        if statistic.kind == "chance":
            event = statistic_in_words(statistic.describe(), self._words).removeprefix(
                "the chance that "
            )
            if is_certain:
                return event if value else f"it does not happen that {event}"
            return f"{event} in {plain_probability(value)} of draws"
        figure = "about " * bool(error) + plain_estimate(value, error)
        if statistic.kind == "mean" and metric and metric.statistic == "days_on":
            spell = f"in force for {figure} days" if value else "never used"
            return f"{self._words.the_measure(metric.source)} is {spell}"
        subject = statistic_in_words(statistic.describe(), self._words)
        if statistic.kind == "mean" and not error:
            subject = subject.replace("the mean of", "the figure for", 1)
        return f"{subject} is {figure}"

    def _outcomes(self, index: int) -> str:
        rows = zip(self._goal.statistics, self._found.estimates(index), strict=True)
        clauses = [self._clause(s, *figures) for s, figures in rows if np.isfinite(figures[0])]
        return ", and ".join(clauses) or "the goal has no value"

    def _beside_nothing(self) -> str:
        name = self._found.name_of(self._nothing)
        named = f' (the scenario "{name}")' * (self._nothing < len(self._found.study.scenarios))
        case = f"If nothing is done{named}" if self._found.nothing.is_idle else f"In {self._idling}"
        text = f"{case}, {self._outcomes(self._nothing)}."
        if "missed" in self._found.verdicts(self._nothing):
            return f"{text} That misses {'the' if len(self._goal.limits[0]) == 1 else 'a'} limit."
        gain, error = self._gain
        if 0 < gain <= 2 * error:
            return f"{text} Sampling error cannot tell the plan's gain from none."
        if 0 < gain < _SMALL_GAIN * abs(self._found.estimates(self._nothing)[0, 0]):
            return f"{text} The plan gains less than {_SMALL_GAIN:.1%} on that."
        return text

    def _key_outcome(self) -> Iterator[str]:
        """Give the median and range of the running total that matters most."""
        finals = [f"{x}{s}_final" for x in self._words.totals[:1] for s in ("", "_total")]
        for name in [name for name in finals if name in self._metrics][:1]:
            row, figures = FIRST_METRIC + list(self._metrics).index(name), []
            for i in (self._chosen, self._nothing):
                values = self._found.evaluated[i].scalars[row]
                if not np.isfinite(values).any():
                    return
                low, median, high = np.nanquantile(values, [0.025, 0.5, 0.975]).tolist()
                spread = f" (95% range {plain_range(low, high)})" * (low < high)
                figures.append(plain_number(median) + spread)
            case = "if nothing is done" if self._found.nothing.is_idle else f"in {self._idling}"
            what, (planned, idle) = sentence(self._words(name)), figures
            yield f"{what}: {planned} with the plan, and {idle} {case}."

    def _certainty(self) -> Iterator[str]:
        endings = {
            "met": "The plan meets the limit of {}",
            "borderline": "The plan lies on the limit of {}, within sampling error",
            "missed": "The plan misses the limit of {}",
        }
        rows = zip(
            self._goal.statistics[1:],
            self._goal.limits[0],
            self._found.verdicts(self._chosen),
            self._found.estimates(self._chosen)[1:],
            strict=True,
        )
        for statistic, limit, verdict, (value, error) in rows:
            text = statistic.describe()
            about = f" for {statistic_in_words(text, self._words)}" * (
                len(self._goal.limits[0]) > 1
            )
            ending = endings[verdict or "missed"].format(figure_in_words(text, limit) + about)
            low, high = (0, 1) if statistic.kind == "chance" else (-np.inf, np.inf)
            ends = np.clip([value - 2 * error, value + 2 * error], low, high)
            span = " to ".join(figure_in_words(text, end, error, False) for end in ends.tolist())
            yield ending + f": the true figure is likely to be {span}" * bool(error > 0) + "."

    def _better_scenarios(self) -> Iterator[str]:
        """Name the scenarios without decisions that meet the constraints and beat the plan."""
        found, objective = self._found, self._goal.statistics[0]
        best = found.estimates(self._chosen)[0, 0]
        for i in sorted(set(range(len(found.shown.scenarios))).difference(self._goal.candidates)):
            value, error = found.estimates(i)[0]
            better = objective.sign * (best - value) > ROUNDING * abs(best) or not found.is_feasible
            is_said = i == self._nothing and found.is_feasible
            if better and not is_said and np.isfinite(value) and found.worst_verdict(i) == "met":
                yield (
                    f'"{found.name_of(i)}" has nothing to decide, yet meets the constraints and '
                    f"does better than this plan: {self._clause(objective, value, error)}."
                )

    def information_notes(self, information: Information) -> list[str]:
        """Say what the values of information assume, and why any cannot be worked out."""
        notes, study = [], self._found.study
        for reason in dict.fromkeys(information.why_not.values()):
            names = [name for name, why in information.why_not.items() if why == reason]
            named = ["all the unknowns" if x == ALL else self._words.the(x) for x in names]
            if len(named) > _MOST_NAMED:
                named[_MOST_NAMED - 1 :] = [f"{len(named) - _MOST_NAMED + 1:,} others"]
            notes.append(f"It cannot be worked out for {listed(named)}: {reason}.")
        if np.isnan([*information.values.values()]).all():
            return notes
        if self._goal.limits[0]:
            notes.append("The limits must then hold given what was learned.")
        if information.hopeless:
            notes.append(
                f"In {plain_probability(information.hopeless)} of draws no choice meets them, and "
                "the plan stays as it is."
            )
        if any(len(study.scenarios[i].decisions) > 1 for i in self._goal.candidates):
            notes.append("With several numbers to decide, the true values may be higher.")
        if study.layout.stochastic and not study.decisions:
            notes.append(
                "Regrets and the value of knowing all include foreseeing chance, so they are upper "
                "bounds on what knowing the unknowns is worth."
            )
        if self._goal.statistics[0].kind in ("quantile", "worst"):
            notes.append("Regrets and values of information are those of the goal's mean.")
        return notes

    def warnings(self) -> list[str]:
        found, messages = self._found, []
        count, study = found.evaluation.sample.count, found.study
        if not found.is_feasible:
            messages.append("No plan meets the constraints. Widen the choices, or ease a limit.")
        elif found.worst_verdict(self._chosen) == "missed":
            messages.append(
                "On fresh draws the plan misses a limit. Use more draws, or a stricter limit."
            )
        elif self._nothing_is_as_good and found.is_flat:
            messages.append(
                "The goal is flat: no choice changes it. If one should, check when its measures "
                "act, and what the goal reads."
            )
        elif self._nothing_is_better:
            messages.append(f"{sentence(self._idling)} does better than any plan that was tried.")
        for i in self._goal.candidates:
            if failed := found.failed_draw_count(i):
                messages.append(
                    f'In "{found.name_of(i)}", {failed:,} of {count:,} draws failed, or gave the '
                    "goal or a constraint no finite value. Each counts as the worst of the others, "
                    "or against a chance, and is left out of regrets."
                )
        if failed := max(map(found.failed_draw_count, found.later_levels), default=0):
            messages.append(
                f"At other levels of the trade-off, up to {failed:,} of {count:,} draws failed. "
                "They count against the plan."
            )
        messages += self._better_scenarios()
        if not study.decisions:  # With decisions, given draws are dealt at random.
            messages += unfair_rows_warning(study, found.evaluation.kept, "The bands show")
        scalars = found.evaluated[self._chosen].scalars[None]
        alone = replace(study, scenarios=(study.scenarios[self._chosen],), draws=count)
        cautions = Cautions.of(
            alone, found.evaluation.metrics, range(count), found.unknowns, scalars
        )
        return messages + cautions.messages(alone, {})
