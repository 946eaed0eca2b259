"""A plan as instructions, in the model's labels."""

import datetime
import math
from collections.abc import Iterator

import numpy as np

from ensemble.decision.least_change import DoingNothing
from ensemble.decision.out_of_sample import Option
from ensemble.dynamics.interventions import OFF
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import listed, plain_number
from ensemble.study.captions import is_countable, number_in_words
from ensemble.study.cell_names import cell_names
from ensemble.study.series.daily import series_of
from ensemble.study.study import Decision, Setting, Unknown

_MOST_FIXED = 4


class PlanWording:
    """Says what a scenario and its plan do that doing nothing does not."""

    def __init__(self, nothing: DoingNothing, option: Option, words: Vocabulary) -> None:
        self._nothing, self._study, self._words = nothing, nothing.study, words
        self._scenario, self._plan = nothing.study.scenarios[option.scenario], option.plan

    def sentences(self) -> Iterator[str]:
        """Yield all that was decided, and the first few of the scenario's fixed changes."""
        if changes := list(self._parameters()):
            yield f"Set {listed(changes)}."
        for count, i in enumerate(self._nothing.own_measures(self._scenario)):
            numbers = self._scenario.interventions[i].values()
            if count < _MOST_FIXED or any(isinstance(x, Decision) for x in numbers):
                yield self._measure(i)

    def unreachable_defaults(self) -> Iterator[str]:
        """Yield each value that doing nothing has only because a range leaves out the default."""
        model = self._study.model
        for name, settings in self._study.scenarios[0].parameters.items():
            declared, idle = model.parameters[name], self._nothing.scenario.parameters[name]
            cells = cell_names(name, declared.by, model.strata)
            rows = zip(cells, settings.flat, idle.flat, declared.default.flat, strict=False)
            for cell, x, taken, usual in rows:
                if isinstance(x, Decision) and (usual < x.low or usual > x.high):
                    yield (
                        f"{self._words.the(cell)} is {self._number(taken)}, not the model's "
                        f"{number_in_words(usual)}"
                    )

    def _parameters(self) -> Iterator[str]:
        model, fixed = self._study.model, 0
        for name, settings in self._scenario.parameters.items():
            usual = self._nothing.scenario.parameters[name]
            cells = cell_names(name, model.parameters[name].by, model.strata)
            if len(set(settings.flat)) == 1:
                cells = [name]
            for cell, x, before in zip(cells, settings.flat, usual.flat, strict=False):
                is_fixed = not isinstance(x, Unknown) and x != before and not series_of(x)
                fixed += is_fixed
                if isinstance(x, Decision) or (is_fixed and fixed <= _MOST_FIXED):
                    yield f"{self._words.the(cell)} to {self._number(x)}"

    def _measure(self, i: int) -> str:
        template, numbers = self._study.templates[i], self._scenario.interventions[i]
        name = self._words.the_measure(self._scenario.intervention_labels[i])
        given = {key for key, x in numbers.items() if x != OFF[key]}
        size = self._value(numbers["size"])
        is_idle = template.action == "scale" and size == 1 and not _about(numbers["size"])
        if is_idle or self._value(numbers["for_days"]) == 0:
            return f"Do not use {name}."
        start = f"on {self._day(numbers['from_day'])}"
        is_delayed = self._value(numbers["from_day"]) != 0
        if trigger := template.trigger:
            start = f"when {self._condition(trigger, self._number(numbers['above']))}"
            if template.local:
                start += f", in each {' and '.join(template.local)} by its own figure"
            start += f" (but not before {self._day(numbers['from_day'])})" * is_delayed
        elif not is_delayed:
            start = "at once"
        steps = {
            "ramp_days": f"phase it in over {self._number(numbers['ramp_days'])} days",
            "for_days": f"keep it for {self._number(numbers['for_days'])} days",
            "off_below": f"lift it below {self._number(numbers['off_below'])}",
            "until_day": f"end it {'by' if trigger else 'on'} {self._day(numbers['until_day'])}",
        }
        first, *later = [f"Start {name} {start}", *(x for key, x in steps.items() if key in given)]
        text = ", ".join([first, *later[:-1], *(f"and {last}" for last in later[-1:])])
        verb = "should" if isinstance(numbers["size"], Decision) else "is assumed to"
        return f"{text}. It {verb} {self._effect(i)}."

    def _condition(self, output: str, level: str) -> str:
        if is_countable(self._study, output):
            return f"there are more than {level} {self._words(output)}"
        return f"{self._words.the(output)} is above {level}"

    def _effect(self, i: int) -> str:
        template, size = self._study.templates[i], self._scenario.interventions[i]["size"]
        what, value = self._words.the(template.parameter), self._value(size)
        for key, chosen in template.strata:
            what += f" for {key} {listed([self._study.model.strata[key][j] for j in chosen])}"
        if template.action == "set":
            return f"set {what} to {self._number(size)}"
        if value >= 2:
            return f"multiply {what} by {self._number(size)}"
        share = _about(size) + plain_number(100 * abs(1 - value))
        return f"{'cut' if value < 1 else 'raise'} {what} by {share}%"

    def _value(self, setting: Setting) -> float:
        return self._nothing.typical(setting, self._plan)

    def _number(self, setting: Setting) -> str:
        """Round to three digits, or to more if those are coarser than 1% of a decision's range."""
        value, digits = self._value(setting), 3 if isinstance(setting, Unknown) else 6
        if isinstance(setting, Decision) and value:
            needed = math.log10(abs(value)) // 1 - math.log10(setting.high - setting.low) // 1 + 2
            digits = int(np.clip(needed, 4 if setting.whole else 3, 9))
        return _about(setting) + plain_number(value, digits)

    def _day(self, setting: Setting) -> str:
        day, zero = self._value(setting), self._study.start_date
        text = f"day {plain_number(round(day, 1), 6)}"
        if zero and abs(day) <= self._study.days:
            date = zero + datetime.timedelta(round(day))
            text = f"{date.day} {date:%B %Y} ({text})"
        return _about(setting) + text


def _about(setting: Setting) -> str:
    """Mark a drawn number, for which its median stands."""
    return "about " * (isinstance(setting, Unknown) and not isinstance(setting, Decision))
