"""What changes parameters during a run, and what a step is told of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from ensemble.dynamics.arithmetic import Value


class Control(Protocol):
    """Its memory is any tree of floats."""

    @property
    def varying(self) -> frozenset[str]: ...

    def start(self) -> Any: ...

    def react(self, memory: Any, total: Callable[[str], Value], day: Value) -> Any:
        """The memory after seeing one day's outputs."""

    def switch_times(self, memory: Any) -> list[Value]:
        """When a parameter jumps or turns a corner."""

    def apply(
        self, memory: Any, parameters: Mapping[str, Value], t: Value, as_at: Value | None = None
    ) -> dict[str, Value]:
        """The varying parameters at t, on the side of each switch that `as_at` is on."""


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

    def changed(self, t: Value, as_at: Value | None = None) -> dict[str, Value]:
        return self.control.apply(self.memory, self.parameters, t, as_at)
