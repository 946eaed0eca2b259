"""Parameters that change during a run: by the calendar, or when an output passes a level."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ensemble.dynamics.arithmetic import Value, call, divide, where
from ensemble.language.model import Model

# The numbers of an intervention, with values that leave it off.
OFF = {
    "size": 1.0,
    "from_day": np.inf,
    "until_day": np.inf,
    "ramp_days": 0.0,
    "above": np.inf,
    "off_below": -np.inf,
}


@dataclass(frozen=True)
class Form:
    """The shape of an intervention. Those of one form differ in numbers alone, and share code."""

    parameter: str
    action: Literal["set", "scale"]
    strata: tuple[tuple[str, tuple[int, ...]], ...] = ()
    ramped: bool = False
    trigger: str | None = None


class Interventions:
    """Applied in order. The memory holds the day on which each trigger last came on."""

    def __init__(self, model: Model, entries: Sequence[tuple[Form, Mapping[str, Value]]]) -> None:
        self._model, self._entries = model, entries
        self.varying = frozenset(form.parameter for form, _ in entries)

    def start(self) -> dict[int, Value]:
        return {i: np.inf for i, (form, _) in enumerate(self._entries) if form.trigger}

    def react(
        self, memory: Mapping[int, Value], total: Callable[[str], Value], day: Value
    ) -> dict[int, Value]:
        after = {}
        for i, since in memory.items():
            form, numbers = self._entries[i]
            level = total(str(form.trigger))
            kept = where(level < numbers["off_below"], np.inf, since)
            after[i] = where(level > numbers["above"], where(day < since, day, since), kept)
        return after

    def switch_times(self, memory: Mapping[int, Value]) -> list[Value]:
        """When a parameter jumps, or its ramp ends. An integrator does not step over these."""
        times = []
        for i, (form, numbers) in enumerate(self._entries):
            start, end = self._period(memory, i)
            times += [start, end, *([start + numbers["ramp_days"]] if form.ramped else [])]
        return times

    def _period(self, memory: Mapping[int, Value], i: int) -> tuple[Value, Value]:
        form, numbers = self._entries[i]
        start = numbers["from_day"]
        if form.trigger:
            start = where(start < memory[i], memory[i], start)
        return start, numbers["until_day"]

    def apply(
        self,
        memory: Mapping[int, Value],
        parameters: Mapping[str, Value],
        t: Value,
        as_at: Value | None = None,
    ) -> dict[str, Value]:
        """The changed parameters at t, with each intervention on or off as it is `as_at`."""
        changed = {name: parameters[name] for name in self.varying}
        moment = t if as_at is None else as_at
        for i, (form, numbers) in enumerate(self._entries):
            start, end = self._period(memory, i)
            active = (start <= moment) & (moment < end) & self._chosen(form)
            done = None
            if form.ramped:
                elapsed, ramp = t - where(active, start, t), numbers["ramp_days"]
                done = where(elapsed < ramp, divide(elapsed, where(ramp > 0, ramp, 1.0)), 1.0)
            current = changed[form.parameter]
            act = self._set if form.action == "set" else self._scale
            changed[form.parameter] = where(
                active, act(form, current, numbers["size"], done), current
            )
        return changed

    def turning_points(self, slots: Iterable[int]) -> Iterator[tuple[int, Value]]:
        """For each of these interventions, when it is at full strength and when it has ended."""
        for slot in slots:
            numbers = self._entries[slot][1]
            full, end = numbers["from_day"] + numbers["ramp_days"], numbers["until_day"]
            yield slot, np.minimum(full, np.nextafter(end, -np.inf))
            yield slot, np.where(np.isfinite(end), end, full)

    def _set(self, form: Form, current: Value, target: Value, done: Value | None) -> Value:
        if done is None:
            return target
        # A ramp to or from infinity is infinite on the way.
        endless = (current == np.inf) | (target == np.inf)
        low, high = where(endless, 0.0, current), where(endless, 0.0, target)
        between = where(endless, np.inf, low + done * (high - low))
        return where(done >= 1, target, where(done > 0, between, current))

    def _scale(self, form: Form, current: Value, size: Value, done: Value | None) -> Value:
        factor = size if done is None else 1 + done * (size - 1)
        if not self._model.parameters[form.parameter].may_be_infinite:
            return current * factor
        endless = current == np.inf
        return where(endless & (factor > 0), np.inf, call("where", endless, 0.0, current) * factor)

    def _chosen(self, form: Form) -> Value:
        chosen: Value = np.True_
        for name, indices in form.strata:
            along = [-1 if other == name else 1 for other in self._model.strata]
            labels = np.arange(len(self._model.strata[name]))
            chosen = chosen & np.isin(labels, indices).reshape(along)
        return chosen
