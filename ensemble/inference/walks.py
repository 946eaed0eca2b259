"""Parameters that follow a fit's random walks."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.interventions import Interventions


class Walking:
    """The baseline's interventions, on parameters that follow a path with a value for each step."""

    def __init__(
        self, inner: Interventions, paths: Mapping[str, Value], steps_per_day: int
    ) -> None:
        self._inner, self._paths, self._steps_per_day = inner, paths, steps_per_day
        self.varying = inner.varying | set(paths)

    def start(self) -> Any:
        return self._inner.start()

    def react(self, memory: Any, total: Callable[[str], Value], day: Value) -> Any:
        return self._inner.react(memory, total, day)

    def switch_times(self, memory: Any) -> list[Value]:
        return self._inner.switch_times(memory)

    def apply(
        self, memory: Any, parameters: Mapping[str, Value], t: Value, as_at: Value | None = None
    ) -> dict[str, Value]:
        steps = t * self._steps_per_day
        if as_at is None:
            factors = {n: path[jnp.round(steps).astype(int)] for n, path in self._paths.items()}
        else:
            step = jnp.floor(as_at * self._steps_per_day).astype(int)
            factors = {
                name: path[step] + (steps - step) * jnp.diff(path)[step]
                for name, path in self._paths.items()
            }
        walked = {name: parameters[name] * factor for name, factor in factors.items()}
        return walked | self._inner.apply(memory, {**parameters, **walked}, t, as_at)
