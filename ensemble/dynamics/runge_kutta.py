"""The classical fourth-order Runge-Kutta step (Kutta, 1901) for the ODEs x' = f(t, x):

    k1 = f(t, x)                     k3 = f(t + h/2, x + h k2 / 2)
    k2 = f(t + h/2, x + h k1 / 2)    k4 = f(t + h, x + h k3)
    x(t + h) = x + h (k1 + 2 k2 + 2 k3 + k4) / 6

Fourth order needs a smooth f. So a step is cut into pieces at each discontinuity in time (a
switch), and throughout a piece every switch keeps the value that it has at the piece's midpoint.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics import delays, exits, flows, queues, routes, switches
from ensemble.dynamics.arithmetic import Value, add, at_least_zero, divide, is_constant, where
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.compartments import Compartments, State, Values
from ensemble.dynamics.control import Step
from ensemble.dynamics.scope import Layout, Scope

Tallies = dict[str, queues.Tally]


class _Slope(NamedTuple):
    """One evaluation of f, multiplied by the length of a whole step."""

    changes: flows.Changes
    tallies: Tallies


class RungeKutta(Compartments):
    def __init__(
        self, layout: Layout, parameters: Values, varying: frozenset[str], days: int
    ) -> None:
        super().__init__(layout, parameters, varying, None)
        steady = {name: value for name, value in parameters.items() if name not in varying}
        self._splits = switches.splits_needed(layout, steady, days)
        self._queued = [name for name, d in self._model.dwells.items() if d.kind != "erlang"]
        self._shifts = {name: self._shift(name) for name in self._queued}

    def _shift(self, name: str) -> queues.Shift | None:
        if (days := self._setup.dwell_arguments(name).get("fixed")) is None:
            return None
        stage = self._setup.stage_numbers(name)
        below, part = delays.fixed_steps(days, len(stage), self._model.steps_per_day)
        if is_constant(part) and not np.any(part % 1):
            return None
        return queues.Shift(part, *(where(stage == below + n, 1.0, 0.0) for n in (0, 1)))

    def start(self) -> State:
        state = super().start()
        contents, cohorts = dict(state.contents), {}
        for name in self._queued:
            nobody = jnp.zeros_like(people := contents.pop(name))
            cohorts[name] = queues.Cohorts(nobody, nobody, people)
        return state._replace(contents=contents, queues=cohorts)

    def step(self, state: State, step: Step) -> State:
        tallies = {
            name: queues.start_tally(cohorts, len(exits.exits_of(self._model, name)))
            for name, cohorts in state.queues.items()
        }
        if self._splits:
            state, tallies = self._in_pieces(state, tallies, step)
        else:
            state, tallies = self._piece(state, tallies, step, 0.0, 1.0, 0.5)
        return self._move_queues_up(state, tallies, step) if tallies else state

    def _in_pieces(self, state: State, tallies: Tallies, step: Step) -> tuple[State, Tallies]:
        per_day = self._model.steps_per_day
        slack = switches.margin(step.t, per_day)
        planned = [(time - step.t) * per_day for time in step.control.switch_times(step.memory)]

        def piece(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
            state, tallies, start, left = carry
            low, high = jax.lax.stop_gradient((start + slack, 1 + slack))
            before = self._scope({}, self._given(step, low, low))
            after = self._scope({}, self._given(step, high, low), before)
            times = [*planned, *switches.crossings(before, after, low, high)]
            end = jnp.where(left > 0, switches.first_stop(times, low, slack), 1.0)
            middle = jax.lax.stop_gradient(jnp.maximum((start + end) / 2, low))
            return (*self._piece(state, tallies, step, start, end, middle), end, left - 1), None

        first = state, tallies, jnp.zeros(()), jnp.asarray(self._splits, float)
        return jax.lax.scan(piece, first, length=self._splits + 1)[0][:2]

    def _given(self, step: Step, x: Value, switches_at: Value) -> dict[str, Value]:
        """Return the time and the varying parameters at the fraction x of the step."""
        t, moment = (step.t + part / self._model.steps_per_day for part in (x, switches_at))
        return {**step.changed(t, moment), "t": t}

    def _switch_scope(self, step: Step, x: Value) -> Scope | None:
        """Return the scope that fixes any switches at the fraction x of the step."""
        return self._scope({}, self._given(step, x, x)) if self._layout.switches else None

    def _piece(
        self, state: State, tallies: Tallies, step: Step, start: Value, end: Value, middle: Value
    ) -> tuple[State, Tallies]:
        """Take one RK4 step from `start` to `end`, which are fractions of the whole step."""
        length, standing = end - start, self._switch_scope(step, middle)
        given = {x: self._given(step, start + x * length, middle) for x in (0.0, 0.5, 1.0)}
        slopes: list[_Slope] = []
        opening = None
        for ahead in (0.0, 0.5, 0.5, 1.0):
            trial = state, tallies
            if slopes:
                # Half of the first slope cannot overdraw. Later floors keep every flow positive,
                # and then no compartment can be overdrawn by the whole step.
                trial = self._moved(*trial, slopes[-1], ahead * length, floor=len(slopes) > 1)
            x = start + ahead * length
            slope, opening, peak_outflow = self._slope(*trial, given[ahead], x, standing, opening)
            slopes.append(slope)
        mean = jax.tree.map(lambda a, b, c, d: (a + d + 2 * (b + c)) / 6, *slopes)
        state, tallies = self._moved(state, tallies, mean, length, floor=True)
        moved = {name: length * people for name, people in mean.changes.flows.items()}
        return state.after(moved, peak_outflow), tallies

    def _slope(
        self,
        state: State,
        tallies: Tallies,
        given: Values,
        x: Value,
        switches_at: Scope | None,
        opening: Scope | None,
    ) -> tuple[_Slope, Scope, Value]:
        leavers = {name: queues.leavers(tally, x) for name, tally in tallies.items()}
        queued = {name: queues.present(tally, leavers[name]) for name, tally in tallies.items()}
        stocks = {name: content.sum(0) for name, content in state.contents.items()} | queued
        scope = self._scope(stocks, {**given, **state.counters}, switches_at)
        scope.opening = opening or scope
        contents = state.contents | {name: people[None] for name, people in queued.items()}
        one_stage = np.ones((1,) * (1 + len(self._model.shape)))
        entries = self._entries | dict.fromkeys(queued, one_stage)
        changes, amounts, peak = flows.changes(scope, contents, entries, Deterministic(), leavers)
        of_queues = {n: self._of_queue(n, t, queued[n], amounts, x) for n, t in tallies.items()}
        return _Slope(changes, of_queues), scope.opening, peak

    def _of_queue(
        self, name: str, tally: queues.Tally, people: Value, amounts: exits.Amounts, x: Value
    ) -> queues.Tally:
        model, leaving = self._model, [pair for pair in amounts if pair[0].source == name]
        shares = [(flow, divide(n, people)) for flow, n in leaving if not flow.ends_dwell]

        def by_other_ways(part: Value) -> Value:
            moving = [(flow, part * share) for flow, share in shares]
            back = [
                routes.carried(model, f, n, Deterministic()) for f, n in moving if f.keeps_place
            ]
            return jnp.broadcast_to(add(back) - add(n for _, n in moving), part.shape)

        newcomers = flows.entering(model, amounts, name, Deterministic())
        by_exit = [n for flow, n in leaving if flow.ends_dwell]
        return queues.slope(tally, people, by_other_ways, newcomers, by_exit, x)

    def _moved(
        self, state: State, tallies: Tallies, slope: _Slope, part: Value, floor: bool
    ) -> tuple[State, Tallies]:
        changes, contents = slope.changes, {}
        for name, content in state.contents.items():
            after = content + part * (changes.gained[name] - changes.lost[name])
            contents[name] = self._floored(name, after) if floor else after
        counters = {name: n + part * changes.counted[name] for name, n in state.counters.items()}
        tallies = jax.tree.map(lambda now, change: now + part * change, tallies, slope.tallies)
        return state._replace(contents=contents, counters=counters), tallies

    def _move_queues_up(self, state: State, tallies: Tallies, step: Step) -> State:
        """Advance each queue by one stage, and send on those who leave at the end of the step."""
        given = {**self._given(step, 1.0, 0.5), **state.counters}
        stocks = state.stocks | {n: at_least_zero(tally.people) for n, tally in tallies.items()}
        scope, cohorts = self._scope(stocks, given, self._switch_scope(step, 0.5)), {}
        amounts: exits.Amounts = []
        for name, tally in tallies.items():
            cohorts[name], leaving = queues.move_up(tally, self._entries[name], self._shifts[name])
            onward = exits.divide_exits(scope, name, at_least_zero(leaving), Deterministic())
            # What was taken in excess goes back the ways that it came.
            excess = divide(where(leaving < 0, leaving, 0.0), add(tally.by_exit))
            amounts += [
                (f, n + excess * x) for (f, n), x in zip(onward, tally.by_exit, strict=True)
            ]
        return self._received(state._replace(queues=cohorts), amounts, scope, Deterministic())
