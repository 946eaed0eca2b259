"""The classical Runge-Kutta step, for a model of equations x' = f(t, x):

    k1 = f(t, x)                     k3 = f(t + h/2, x + h k2 / 2)
    k2 = f(t + h/2, x + h k1 / 2)    k4 = f(t + h, x + h k3)
    x(t + h) = x + h (k1 + 2 k2 + 2 k3 + k4) / 6

Its order needs a smooth f. So a step is cut into pieces at each switch in time, and within a piece
every switch stands as it does in the middle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics import flows, queues, switches
from ensemble.dynamics.arithmetic import Value, add, at_least_zero, divide, where
from ensemble.dynamics.chance import Proportions
from ensemble.dynamics.compartments import Compartments, State, Values
from ensemble.dynamics.control import Step
from ensemble.dynamics.scope import Layout, Scope
from ensemble.language.model import Flow

Tallies = dict[str, queues.Tally]


class _Slope(NamedTuple):
    """The change over a whole step."""

    moves: flows.Moves
    tallies: Tallies


class RungeKutta(Compartments):
    def __init__(
        self, layout: Layout, parameters: Values, varying: frozenset[str], days: int
    ) -> None:
        super().__init__(layout, parameters, varying, None)
        steady = {name: value for name, value in parameters.items() if name not in varying}
        self._splits = switches.splits_needed(layout, steady, days)
        self._queued = [name for name, d in self._model.dwells.items() if d.kind != "erlang"]

    def start(self) -> State:
        state = super().start()
        contents, cohorts = dict(state.contents), {}
        for name in self._queued:
            nobody = jnp.zeros_like(people := contents.pop(name))
            cohorts[name] = queues.Cohorts(nobody, nobody, people)
        return state._replace(contents=contents, queues=cohorts)

    def step(self, state: State, step: Step) -> State:
        tallies = {
            name: queues.start_tally(cohorts, len(flows.exits_of(self._model, name)))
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

    def _given(self, step: Step, x: Value, as_at: Value) -> dict[str, Value]:
        """The time, and the changed parameters, at this part of the step."""
        t, moment = (step.t + part / self._model.steps_per_day for part in (x, as_at))
        return {**step.changed(t, moment), "t": t}

    def _standing(self, step: Step, x: Value) -> Scope | None:
        return self._scope({}, self._given(step, x, x)) if self._layout.switches else None

    def _piece(
        self, state: State, tallies: Tallies, step: Step, start: Value, end: Value, middle: Value
    ) -> tuple[State, Tallies]:
        length, standing = end - start, self._standing(step, middle)
        given = {x: self._given(step, start + x * length, middle) for x in (0.0, 0.5, 1.0)}
        slopes: list[_Slope] = []
        for ahead in (0.0, 0.5, 0.5, 1.0):
            trial = state, tallies
            if slopes:
                # Half of the first slope cannot overdraw. Later floors keep every flow positive,
                # and then no compartment can be overdrawn by the whole step.
                trial = self._moved(*trial, slopes[-1], ahead * length, floor=len(slopes) > 1)
            slope, peak_outflow = self._slope(
                *trial, given[ahead], standing, start + ahead * length
            )
            slopes.append(slope)
        mean = jax.tree.map(lambda a, b, c, d: (a + d + 2 * (b + c)) / 6, *slopes)
        state, tallies = self._moved(state, tallies, mean, length, floor=True)
        moved = {name: length * people for name, people in mean.moves.flows.items()}
        return state.after(moved, peak_outflow), tallies

    def _slope(
        self, state: State, tallies: Tallies, given: Values, standing: Scope | None, x: Value
    ) -> tuple[_Slope, Value]:
        leavers = {n: queues.leavers(state.queues[n], tally, x) for n, tally in tallies.items()}
        queued = {n: queues.present(tally, leavers[n]) for n, tally in tallies.items()}
        stocks = {name: content.sum(0) for name, content in state.contents.items()} | queued
        scope = self._scope(stocks, {**given, **state.counters}, standing)
        contents = state.contents | {name: people[None] for name, people in queued.items()}
        entries = self._entries | dict.fromkeys(
            queued, np.ones((1,) * (1 + len(self._model.shape)))
        )
        moves, peak_outflow = flows.moves(scope, contents, entries, Proportions(), leavers)
        changes = {
            n: queues.slope(t, queued[n], moves.gained[n][0], moves.lost[n][0], moves.by_exit[n], x)
            for n, t in tallies.items()
        }
        return _Slope(moves, changes), peak_outflow

    def _moved(
        self, state: State, tallies: Tallies, slope: _Slope, part: Value, floor: bool
    ) -> tuple[State, Tallies]:
        moves, contents = slope.moves, {}
        for name, content in state.contents.items():
            after = content + part * (moves.gained[name] - moves.lost[name])
            contents[name] = self._floored(name, after) if floor else after
        counters = {name: n + part * moves.counted[name] for name, n in state.counters.items()}
        tallies = jax.tree.map(lambda now, change: now + part * change, tallies, slope.tallies)
        return state._replace(contents=contents, counters=counters), tallies

    def _move_queues_up(self, state: State, tallies: Tallies, step: Step) -> State:
        given = {**self._given(step, 1.0, 0.5), **state.counters}
        stocks = state.stocks | {n: at_least_zero(tally.people) for n, tally in tallies.items()}
        standing = self._standing(step, 0.5)
        scope, cohorts = self._scope(stocks, given, standing), {}
        amounts: list[tuple[Flow, Value]] = []
        for name, tally in tallies.items():
            cohorts[name], leaving = queues.move_up(state.queues[name], tally, self._entries[name])
            onward = flows.divide_exits(scope, name, at_least_zero(leaving), Proportions())
            # What was taken in excess goes back the ways that it came.
            excess = divide(where(leaving < 0, leaving, 0.0), add(tally.by_exit))
            each = [x + excess * taken for x, taken in zip(onward, tally.by_exit, strict=True)]
            amounts += zip(flows.exits_of(self._model, name), each, strict=True)

        # All that follows from these moves alone: the step has counted what goes on without them.
        (moved, named, counted), (idle, idle_named, idle_counted) = (
            flows.with_arrivals(self._scope(stocks, given, standing), departures, Proportions())
            for departures in (amounts, [])
        )

        def newcomers(name: str) -> Value:
            return flows.entering(moved, name) - flows.entering(idle, name)

        return state._replace(
            contents={
                name: at_least_zero(content + newcomers(name) * self._entries[name])
                for name, content in state.contents.items()
            },
            queues={n: queues.join(c, newcomers(n), self._entries[n]) for n, c in cohorts.items()},
            counters={n: x + (counted[n] - idle_counted[n]) for n, x in state.counters.items()},
        ).after({name: people - idle_named[name] for name, people in named.items()})
