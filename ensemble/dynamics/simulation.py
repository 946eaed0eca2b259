"""One draw from day 0 to the horizon, as a pure JAX function."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.chance import RandomKey
from ensemble.dynamics.compartments import Compartments
from ensemble.dynamics.control import Control, Step
from ensemble.dynamics.eigenvalues import Vectors
from ensemble.dynamics.interventions import Interventions, Memory
from ensemble.dynamics.outputs import read_output
from ensemble.dynamics.own_step import OwnStep
from ensemble.dynamics.runge_kutta import RungeKutta
from ensemble.dynamics.scope import Layout, Scope

# read(name, by=()) returns a name's value on one day, summed over the strata that are not in `by`.
Read = Callable[..., Value]


_State = TypeVar("_State")


class System(Protocol[_State]):
    """A model and its integrator: `Compartments`, `RungeKutta` or a user's `OwnStep`."""

    def start(self) -> _State: ...

    def new_day(self, state: _State) -> _State: ...

    def step(self, state: _State, step: Step) -> _State: ...

    def after_events(
        self, state: _State, changed: Mapping[str, Value], day: Value, key: RandomKey | None
    ) -> _State: ...

    def view(
        self, state: _State, changed: Mapping[str, Value], t: Value
    ) -> Scope | Mapping[str, Value]: ...


class Carry(NamedTuple):
    """All that one day hands to the next, and so all that a run needs to go on."""

    state: Any
    memory: Memory
    notes: Any
    day: Value
    eigenvectors: list[Vectors]


class Run(NamedTuple):
    """The result of `simulate`.

    Args:
        notes: What `watch` has accumulated, the last day included.
        rows: The rows that `watch` returned, stacked on a first axis of days.
        read_first, read_last: Read any output on day 0, and on the last day.
        peak_outflow: The largest share of a compartment that any step asked for.
        end: Where the run stands on its last day, before `watch` saw that.
    """

    notes: Any
    rows: Any
    read_first: Read
    read_last: Read
    peak_outflow: Value
    end: Carry


def simulate(
    layout: Layout,
    parameters: Mapping[str, Value],
    days: int,
    watch: Callable[[Any, Read, Value], tuple[Any, Any]],
    notes: Any = None,
    control: Control | None = None,
    key: RandomKey | None = None,
    every: int = 1,
    account: Callable[[Any, Memory, Value], Any] | None = None,
    glance: Callable[[Any, Read, Value], Any] | None = None,
    until: Value | None = None,
    resume: Carry | None = None,
) -> Run:
    """Run one draw from day 0 to `days`, reducing its outputs inside the loop.

    Args:
        parameters: A value for every parameter.
        watch: Called each day as `watch(notes, read, day)`. It returns the new notes and a row to
            keep, each a pytree of arrays.
        notes: The initial value of what the callbacks accumulate, such as a running maximum.
        control: The series, random walks and interventions that change parameters.
        key: The source of random numbers, which a stochastic layout needs.
        every: The number of days between kept rows. It must divide `days`.
        account: Called as `account(notes, memory, day)` on each day but the last, after the
            triggers have reacted. It returns the new notes.
        glance: Called as `glance(notes, read, t)` before each step, if a day has several. It
            returns the new notes.
        until: The day from which the state stands still, so that one compiled run serves shorter
            ones too.
        resume: The `end` of an earlier run, to go on from for a further `days`.
    """
    model, per_day = layout.model, layout.model.steps_per_day
    steering = control or Control(Interventions(model, []))
    system: System[Any]
    if model.functions:
        system = OwnStep(layout, parameters)
    elif model.integrator == "rk4":
        system = RungeKutta(layout, parameters, steering.varying, days)
    else:
        system = Compartments(layout, parameters, steering.varying, key)

    def look(
        state: Any, memory: Memory, day: Value, guesses: list[Vectors]
    ) -> tuple[Read, Iterable[Vectors]]:
        """Return a day's reader, and the eigenvectors, which reading brings up to date."""
        view = system.view(state, steering.apply(memory, parameters, day), day)
        vectors = dict(zip(layout.first_eigenvectors, guesses, strict=True))
        if isinstance(view, Scope):
            view.eigenvectors = vectors
        return functools.partial(read_output, layout, view), vectors.values()

    def after_events(state: Any, memory: Memory, day: Value) -> Any:
        changed = steering.apply(memory, parameters, day) if model.events else {}
        return system.after_events(state, changed, day, key)

    def one_day(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        state, memory, notes, day, guesses = carry
        read, vectors = look(state, memory, day, guesses)
        notes, row = watch(notes, read, day)
        memory = steering.react(memory, read, day)
        if account:
            notes = account(notes, memory, day)

        def one_step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            state, done, seen = carry
            step = Step(day, done, day + done / per_day, key, steering, memory, parameters)
            if glance and per_day > 1:
                view = system.view(state, step.changed(step.t), step.t)
                seen = _floats(glance(seen, functools.partial(read_output, layout, view), step.t))
            return (system.step(state, step), done + 1, seen), None

        morning = system.new_day(state), 0.0, notes if glance else None
        if per_day == 1:
            (state, _, seen), _ = one_step(morning, None)
        else:
            (state, _, seen), _ = jax.lax.scan(one_step, _floats(morning), length=per_day)
        notes = seen if glance else notes
        state = after_events(state, memory, day + 1)
        if until is not None:
            state = jax.tree.map(functools.partial(jnp.where, day < until), state, carry[0])
        return _floats((state, memory, notes, day + 1, list(vectors))), _floats(row)

    def one_period(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], Any]:
        state, memory, notes, day, guesses = carry
        row = _floats(watch(notes, look(state, memory, day, guesses)[0], day)[1])
        return jax.lax.scan(lambda c, _: (one_day(c, _)[0], None), carry, length=every)[0], row

    if resume is None:
        memory = steering.start()
        state = after_events(system.start(), memory, jnp.zeros(()))
        resume = Carry(state, memory, notes, 0.0, list(layout.first_eigenvectors.values()))
    first = _floats(resume)
    carry, rows = tuple(first), None
    if days:
        body = one_day if every == 1 else one_period
        carry, rows = jax.lax.scan(body, carry, length=days // every)
    end = Carry(*carry)
    read, _ = look(end.state, end.memory, end.day, end.eigenvectors)
    final_notes, last = watch(end.notes, read, end.day)
    last = jax.tree.map(lambda row: row[None], _floats(last))
    rows = jax.tree.map(lambda *parts: jnp.concatenate(parts), rows, last) if days else last

    def read_first(*curve: Any) -> Value:
        return look(first.state, first.memory, first.day, first.eigenvectors)[0](*curve)

    return Run(final_notes, rows, read_first, read, end.state.peak_outflow, end)


def record(
    layout: Layout,
    parameters: Mapping[str, Value],
    days: int,
    outputs: Sequence[str],
    by: Collection[str] = (),
    control: Control | None = None,
    key: RandomKey | None = None,
    until: Value | None = None,
) -> Run:
    """Run one draw, and keep each output on days 0 to `days`, by the stratifications in `by`."""

    def watch(notes: None, read: Read, day: Value) -> tuple[None, dict[str, Value]]:
        return notes, {name: read(name, by) for name in outputs}

    return simulate(layout, parameters, days, watch, None, control, key, until=until)


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.result_type(float)), tree)
