"""Parameters that change during a run: by the calendar, or when an output passes a level.

While one is on, with u = min(1, (t - start) / ramp_days), or 1 without a ramp:

    scale: p (1 + u (size - 1))        set: p + u (size - p)
"""

import itertools
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.dynamics.arithmetic import Value, at_least_zero, at_most, call, divide, library, where
from ensemble.language.model import Model
from ensemble.language.values import shape_of

# The numbers of an intervention, with values that leave it off.
OFF = {
    "size": 1.0,
    "from_day": np.inf,
    "until_day": np.inf,
    "for_days": np.inf,
    "ramp_days": 0.0,
    "above": np.inf,
    "off_below": -np.inf,
}
# A tolerance, as a share of a step, because a time such as 0.1 is not exact in floating point.
_ROUNDING = 1e-3

#: The state of the triggers, as `Interventions` describes it.
Memory = Mapping[int, Value]


@dataclass(frozen=True)
class InterventionTemplate:
    """An intervention without its numbers. Those with equal templates share compiled code."""

    parameter: str
    action: Literal["set", "scale"]
    strata: tuple[tuple[str, tuple[int, ...]], ...] = ()
    ramped: bool = False
    trigger: str | None = None
    timed: bool = False  # It has `for_days`.
    #: The stratifications whose strata each have a trigger of their own.
    local: tuple[str, ...] = ()
    #: The days between the knots of a fit's random walk, if it is one. Each of its further numbers
    #: is the ratio of a knot to the one before, and the knots take the place of `size`.
    knot_days: int = 0


class Interventions:
    """Applies a list of interventions to the parameters, in order.

    The triggers' state is a `Memory`. memory[i] is the day on which the trigger of intervention i
    came on, or infinity while it is off. A spell of `for_days` can outlast its trigger, so
    memory[~i] is the day on which the latest spell began. Minus infinity holds an intervention on
    for as long as its dates allow.
    """

    def __init__(
        self, model: Model, entries: Sequence[tuple[InterventionTemplate, Mapping[str, Value]]]
    ) -> None:
        self._model, self._entries = model, entries
        self.varying = frozenset(template.parameter for template, _ in entries)
        self._knots = {i: _knots(x) for i, (one, x) in enumerate(entries) if one.knot_days}

    def start(self) -> dict[int, Value]:
        triggered = [i for i, (template, _) in enumerate(self._entries) if template.trigger]
        spells = [~i for i in triggered if self._entries[i][0].timed]
        return {i: np.full(self._shape(max(i, ~i)), np.inf) for i in triggered + spells}

    def _shape(self, i: int) -> tuple[int, ...]:
        return shape_of(frozenset(self._entries[i][0].local), self._model.strata)

    def react(self, memory: Memory, total: Callable[..., Value], day: Value) -> dict[int, Value]:
        """Return the memory after each trigger has compared this day's output with its levels."""
        after = {}
        for i, (template, numbers) in enumerate(self._entries):
            if not template.trigger:
                continue
            level = total(template.trigger, template.local).reshape(self._shape(i))
            since = memory[i]
            kept = where(level < numbers["off_below"], np.inf, since)
            after[i] = where(level > numbers["above"], where(day < since, day, since), kept)
            if template.timed:
                began, (_, end) = memory[~i], self._period(memory, i)
                ready = (began == np.inf) | ((began < after[i]) & (end <= day))
                due = (after[i] <= day) & (numbers["from_day"] < day + 1)
                after[~i] = where(ready & due, day, began)
        return after

    def switch_times(self, memory: Memory) -> list[Value]:
        """When a parameter jumps, or its ramp ends. An integrator does not step over these."""
        times = []
        for i, (template, numbers) in enumerate(self._entries):
            start, end = self._period(memory, i)
            times += [start, end, *([start + numbers["ramp_days"]] if template.ramped else [])]
        return times

    def _period(self, memory: Memory, i: int) -> tuple[Value, Value]:
        """Return the times at which intervention i starts and ends."""
        template, numbers = self._entries[i]
        start, end = numbers["from_day"], numbers["until_day"]
        if not template.trigger:
            return start, start + numbers["for_days"] if template.timed else end
        began = memory[~i if template.timed else i]
        start = where(start < began, began, start)
        if template.timed:
            over = start + numbers["for_days"]
            end = where((over < end) & (began > -np.inf), over, end)
        return start, end

    def apply(
        self,
        memory: Memory,
        parameters: Mapping[str, Value],
        t: Value,
        switches_at: Value | None = None,
    ) -> dict[str, Value]:
        """Return the varying parameters at time t.

        If `switches_at` is given, that time decides whether each intervention is on.
        """
        changed = {name: parameters[name] for name in self.varying}
        moment = t if switches_at is None else switches_at
        for i, (template, numbers) in enumerate(self._entries):
            start, end = self._period(memory, i)
            active = (start <= moment) & (moment < end) & self._chosen(template)
            done = None
            if template.ramped:
                elapsed, ramp = t - where(active, start, t), numbers["ramp_days"]
                done = where(elapsed < ramp, divide(elapsed, where(ramp > 0, ramp, 1.0)), 1.0)
            current = changed[template.parameter]
            act = self._set if template.action == "set" else self._scale
            size = numbers["size"]
            if template.knot_days:
                size = _between_knots(self._knots[i], (t - start) / template.knot_days)
            changed[template.parameter] = where(active, act(template, current, size, done), current)
        return changed

    def use(
        self, memory: Memory, parameters: Mapping[str, Value], i: int, day: Value
    ) -> tuple[Value, Value]:
        """Return the share of this day for which intervention i is on, and its integrated strength.

        Strength is u |size - 1| for `scale`, and u |size - p| averaged over its strata for `set`.
        """
        template, numbers = self._entries[i]
        start, end = self._period(memory, i)
        first, last = (at_most(at_least_zero(time - day), 1.0) for time in (start, end))
        lag, steps = 0.0, self._model.steps_per_day
        if self._model.integrator != "rk4":  # A step acts throughout as at its start.
            lag, slack = 0.5 / steps, _ROUNDING * (steps > 1)
            first, last = (-call("floor", slack - x * steps) / steps for x in (first, last))
        on = at_least_zero(last - first)
        full = on
        if template.ramped:
            elapsed = where(on > 0, day + (first + last) / 2 - lag - start, 0.0)
            ramp = numbers["ramp_days"]
            full = on * where(elapsed < ramp, divide(elapsed, where(ramp > 0, ramp, 1.0)), 1.0)
        before = 1.0 if template.action == "scale" else parameters[template.parameter]
        change = where(numbers["size"] == before, 0.0, call("abs", numbers["size"] - before))
        change = change if template.local else self._mean(template, change)
        return self._mean(template, on), self._mean(template, full * where(full > 0, change, 0.0))

    def _mean(self, template: InterventionTemplate, value: Value) -> Value:
        """The mean over the strata that an intervention acts on."""
        if not np.ndim(value):
            return value
        shape = np.broadcast_shapes(np.shape(value), np.shape(self._chosen(template)))
        chosen = np.broadcast_to(self._chosen(template), shape)
        return library(value).sum(where(chosen, value, 0.0)) / float(chosen.sum())

    def turning_points(self, template_indices: Iterable[int]) -> Iterator[tuple[int, Value]]:
        """Yield (index, time) for when each intervention is at full strength, and when it ends."""
        held_on = dict.fromkeys(self.start(), -np.inf)
        for template_index in template_indices:
            template, numbers = self._entries[template_index]
            if template.knot_days:
                for knot in range(1, len(self._knots[template_index])):
                    yield template_index, numbers["from_day"] + knot * template.knot_days
                continue
            start, end = self._period(held_on, template_index)
            full = start + np.minimum(numbers["ramp_days"], numbers["for_days"])
            yield template_index, np.minimum(full, np.nextafter(end, -np.inf))
            yield template_index, np.where(np.isfinite(end), end, full)

    def _set(
        self, template: InterventionTemplate, current: Value, target: Value, done: Value | None
    ) -> Value:
        if done is None:
            return target
        # A ramp to or from infinity is infinite on the way.
        endless = (current == np.inf) | (target == np.inf)
        low, high = where(endless, 0.0, current), where(endless, 0.0, target)
        between = where(endless, np.inf, low + done * (high - low))
        return where(done >= 1, target, where(done > 0, between, current))

    def _scale(
        self, template: InterventionTemplate, current: Value, size: Value, done: Value | None
    ) -> Value:
        factor = size if done is None else 1 + done * (size - 1)
        if not self._model.parameters[template.parameter].may_be_infinite:
            return current * factor
        endless = current == np.inf
        return where(endless & (factor > 0), np.inf, call("where", endless, 0.0, current) * factor)

    def _chosen(self, template: InterventionTemplate) -> Value:
        """Return a mask of the strata that the intervention acts on."""
        chosen: Value = np.True_
        for name, indices in template.strata:
            along = [-1 if other == name else 1 for other in self._model.strata]
            labels = np.arange(len(self._model.strata[name]))
            chosen = chosen & np.isin(labels, indices).reshape(along)
        return chosen


def _knots(numbers: Mapping[str, Value]) -> Value:
    """Return a walk's factor at each knot, from 1 at its start, along a new first axis."""
    steps = [x for key, x in numbers.items() if key not in OFF]
    xp = library(*steps)
    return xp.stack([xp.ones_like(steps[0]), *itertools.accumulate(steps, operator.mul)])


def _between_knots(knots: Value, position: Value) -> Value:
    """Interpolate linearly at a position that counts knots, and hold the last."""
    xp, last = library(knots, position), len(knots) - 1
    position = at_most(at_least_zero(position), float(last))
    below = at_most(xp.floor(position), last - 1.0)
    index = xp.asarray(below).astype(int)
    if knots.ndim == 1:
        left, right = (xp.asarray(knots)[index + i] for i in (0, 1))
    else:  # A batch of draws, each of which may have its own time.
        index = index + np.zeros((1, *knots.shape[1:]), int)
        left, right = (np.take_along_axis(knots, index + i, 0)[0] for i in (0, 1))
    return left + (position - below) * (right - left)
