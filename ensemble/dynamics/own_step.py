"""A user's own JAX step, behind the same methods as a model file's."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.chance import RandomKey
from ensemble.dynamics.control import Step
from ensemble.dynamics.scope import Layout
from ensemble.errors import InputError, suggest


class OwnStepState(NamedTuple):
    values: dict[str, jax.Array]
    peak_outflow: Value = 0.0


class OwnStep:
    def __init__(self, layout: Layout, parameters: Mapping[str, Value]) -> None:
        assert layout.model.functions
        self._functions, self._outputs = layout.model.functions, layout.model.outputs
        self._parameters = {name: jnp.asarray(value, float) for name, value in parameters.items()}

    def start(self) -> OwnStepState:
        values = _floats(self._functions.initial(dict(self._parameters)), "initial")
        for name in self._outputs:
            if name not in values:
                raise InputError(f'the state has no entry "{name}"', suggest(name, values))
        return OwnStepState(values)

    def new_day(self, state: OwnStepState) -> OwnStepState:
        return state

    def after_events(
        self, state: OwnStepState, changed: Mapping[str, Value], day: Value, key: RandomKey | None
    ) -> OwnStepState:
        return state

    def view(self, state: OwnStepState, changed: Mapping[str, Value], t: Value) -> dict[str, Value]:
        totals = {name: jnp.sum(state.values[name]) for name in self._outputs}
        return {**self._parameters, **changed, **totals}

    def step(self, state: OwnStepState, step: Step) -> OwnStepState:
        arguments = [dict(state.values), {**self._parameters, **step.changed(step.t)}, step.t]
        if step.key is not None:
            key = jax.random.key(step.key.seed, impl="threefry2x32")
            for number in (step.key.draw, step.day + 1):
                key = jax.random.fold_in(key, jnp.asarray(number, jnp.uint32))
            arguments.append(key)
        after = _floats(self._functions.step(*arguments), "step")
        before, now = (jax.tree.map(jnp.shape, values) for values in (state.values, after))
        if before != now:
            raise InputError(
                f"the step changes the state's entries or shapes from {before} to {now}",
                "Return a state like the one it was given.",
            )
        return OwnStepState(after)


def _floats(state: object, function: str) -> dict[str, jax.Array]:
    if not isinstance(state, Mapping):
        raise InputError(f'"{function}" must return a dict of arrays, not {type(state).__name__}')
    return jax.tree.map(lambda value: jnp.asarray(value, float), dict(state))
