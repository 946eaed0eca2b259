"""Time-varying parameters: data series, a fit's random walks and interventions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, call, is_constant, where
from ensemble.dynamics.chance import RandomKey
from ensemble.dynamics.interventions import Interventions, Memory
from ensemble.dynamics.series import DailyTable


class FollowedSeries(NamedTuple):
    """A parameter takes a table's values in the cells where `follows` is 1."""

    parameter: str
    table: DailyTable
    follows: Value


@dataclass(frozen=True, eq=False)
class Control:
    """Computes the parameters that change during a run.

    A series sets a parameter, a fit's random walk then multiplies it, and interventions act last. A
    walk has a factor for each step. The `memory` that the methods pass on is the state of the
    interventions' triggers.
    """

    interventions: Interventions
    series: Sequence[FollowedSeries] = ()
    walks: Mapping[str, Value] = field(default_factory=dict)
    steps_per_day: int = 1

    @property
    def varying(self) -> frozenset[str]:
        return self.interventions.varying | {one.parameter for one in self.series} | {*self.walks}

    def start(self) -> Memory:
        return self.interventions.start()

    def react(self, memory: Memory, total: Callable[..., Value], day: Value) -> Memory:
        """Return the memory after the triggers have seen one day's outputs through `total`."""
        return self.interventions.react(memory, total, day)

    def switch_times(self, memory: Memory) -> list[Value]:
        """Return the times at which a parameter can jump or change slope within a step.

        Only interventions have any: series and walks change between steps.
        """
        return self.interventions.switch_times(memory)

    def apply(
        self,
        memory: Memory,
        parameters: Mapping[str, Value],
        t: Value,
        switches_at: Value | None = None,
        day: Value | None = None,
    ) -> dict[str, Value]:
        """Return the values of the varying parameters at time t.

        Args:
            switches_at: The time that decides which side of each discontinuity to take, if not t.
            day: The day of `switches_at`. A step knows it exactly, and it is alike for all draws.
        """
        changed = self.before_interventions(parameters, t, switches_at, day)
        return changed | self.interventions.apply(memory, {**parameters, **changed}, t, switches_at)

    def before_interventions(
        self,
        parameters: Mapping[str, Value],
        t: Value,
        switches_at: Value | None,
        day: Value | None,
    ) -> dict[str, Value]:
        changed: dict[str, Value] = {}
        if self.series and day is None:
            day = call("floor", t if switches_at is None else switches_at)
        for name, table, follows in self.series:
            value = table.at(day, t)
            if not (is_constant(follows) and np.all(follows)):
                value = where(follows > 0, value, changed.get(name, parameters[name]))
            changed[name] = value
        for name, path in self.walks.items():
            changed[name] = changed.get(name, parameters[name]) * self._factor(path, t, switches_at)
        return changed

    def _factor(self, path: Value, t: Value, switches_at: Value | None) -> Value:
        """Return a walk's factor at time t, interpolated linearly if `switches_at` is given."""
        steps = t * self.steps_per_day
        if switches_at is None:
            return path[jnp.round(steps).astype(int)]
        step = jnp.floor(switches_at * self.steps_per_day).astype(int)
        return path[step] + (steps - step) * jnp.diff(path)[step]


@dataclass(frozen=True)
class Step:
    """The inputs of one integration step, besides the state.

    Args:
        number: The step's index within its day, from 0.
        t: The time at which the step starts, in days.
        key: The source of random numbers, or None for a deterministic run.
    """

    day: Value
    number: Value
    t: Value
    key: RandomKey | None
    control: Control
    memory: Memory
    parameters: Mapping[str, Value]

    def changed(self, t: Value, switches_at: Value | None = None) -> dict[str, Value]:
        """Return the values of the varying parameters at time t."""
        return self.control.apply(self.memory, self.parameters, t, switches_at, self.day)
