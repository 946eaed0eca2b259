"""What changes parameters during a run, and what a step is told of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, call, is_constant, where
from ensemble.dynamics.interventions import Interventions
from ensemble.dynamics.series import DailyTable


class FollowedSeries(NamedTuple):
    """A parameter takes a table's values in the cells where `follows` is 1."""

    parameter: str
    table: DailyTable
    follows: Value


@dataclass(frozen=True, eq=False)
class Control:
    """Series set a parameter, then a fit's walks multiply it, then interventions act on it.

    A walk has a factor for each step. The memory is that of the interventions.
    """

    interventions: Interventions
    series: Sequence[FollowedSeries] = ()
    walks: Mapping[str, Value] = field(default_factory=dict)
    steps_per_day: int = 1

    @property
    def varying(self) -> frozenset[str]:
        return self.interventions.varying | {one.parameter for one in self.series} | {*self.walks}

    def start(self) -> Any:
        return self.interventions.start()

    def react(self, memory: Any, total: Callable[..., Value], day: Value) -> Any:
        """The memory after seeing one day's outputs."""
        return self.interventions.react(memory, total, day)

    def switch_times(self, memory: Any) -> list[Value]:
        """When a parameter can jump or turn within a step. Series and walks do so between steps."""
        return self.interventions.switch_times(memory)

    def apply(
        self,
        memory: Any,
        parameters: Mapping[str, Value],
        t: Value,
        switches_at: Value | None = None,
        day: Value | None = None,
    ) -> dict[str, Value]:
        """The varying parameters at t, on the side of each switch that `switches_at` is on.

        `day` is that of `switches_at`. A step knows it exactly, and alike for all draws.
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
        steps = t * self.steps_per_day
        if switches_at is None:
            return path[jnp.round(steps).astype(int)]
        step = jnp.floor(switches_at * self.steps_per_day).astype(int)
        return path[step] + (steps - step) * jnp.diff(path)[step]


@dataclass(frozen=True)
class Step:
    """The step of this `number` within its `day`, which starts at `t`. `key` is for chance."""

    day: Value
    number: Value
    t: Value
    key: Any
    control: Control
    memory: Any
    parameters: Mapping[str, Value]

    def changed(self, t: Value, switches_at: Value | None = None) -> dict[str, Value]:
        return self.control.apply(self.memory, self.parameters, t, switches_at, self.day)
