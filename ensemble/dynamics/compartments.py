"""The step of a model file: Euler, RK4 or random, over the moves of `flows`."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics import delays, flows
from ensemble.dynamics.arithmetic import Value, add, at_least_zero, library, where
from ensemble.dynamics.chance import Chance, Proportions
from ensemble.dynamics.scope import Layout, Scope
from ensemble.language.names import POPULATION
from ensemble.language.values import shape_of

Values = Mapping[str, Value]


class State(NamedTuple):
    contents: dict[str, Value]
    counters: dict[str, Value]
    flows_today: dict[str, Value]
    strain: Value


class Compartments:
    """One draw of a model. `varying` are the parameters that will change during the run."""

    def __init__(self, layout: Layout, parameters: Values, varying: frozenset[str]) -> None:
        self._layout, self._model = layout, layout.model
        model, names = layout.model, layout.names
        self._setup = setup = Scope(layout, parameters)
        self._people = {name: self._initial(name) for name in model.compartments}
        self._entries = {name: flows.entry_shares(setup, name) for name in model.compartments}
        setup.set_population(add(self._people.values()))
        steady = (set(parameters) - varying) | (POPULATION if model.closed else set())
        settled = [name for name in names.needs if names.roots([name]) <= steady]
        self._steady = {name: setup[name] for name in [*sorted(steady), *settled]}

    def start(self, key: jax.Array | None) -> State:
        model, setup, chance = self._model, self._setup, _chance(key)
        contents = {}
        for name, people in self._people.items():
            shares = stage = setup.stage_numbers(name)
            if dwell := model.dwells.get(name):
                arguments = setup.dwell_arguments(name)
                shares = delays.starting_shares(dwell, arguments, stage, model.steps_per_day)
            contents[name] = jnp.asarray(chance.deal(people, shares), float)
        counters = {n: self._counted(n, setup.value(c.initial)) for n, c in model.counters.items()}
        return self.new_day(State(contents, counters, {}, jnp.zeros(())))

    def new_day(self, state: State) -> State:
        return state._replace(flows_today=dict.fromkeys(self._model.flow_names, self._full(0.0)))

    def view(self, state: State, changed: Values, t: Value) -> Scope:
        """Every name's value, where a flow means the people it moved on the day just ended."""
        scope = self._scope(state, changed, t)
        scope.known |= state.flows_today
        return scope

    def step(self, state: State, changed: Values, t: Value, key: jax.Array | None) -> State:
        if key is None and self._model.integrator == "rk4":
            moves, strain = self._rk4_moves(state, changed, t)
        else:
            scope = self._scope(state, changed, t)
            moves, strain = flows.moves(scope, state.contents, self._entries, _chance(key))
        return self._moved(state, moves, 1.0)._replace(
            flows_today={
                name: sum_ + moves.flows[name] for name, sum_ in state.flows_today.items()
            },
            strain=where(state.strain < strain, strain, state.strain),
        )

    def _rk4_moves(self, state: State, changed: Values, t: Value) -> tuple[flows.Moves, Value]:
        # A queue moves up once a step, so its departures are those of the step's start.
        dwells = self._model.dwells
        queues = {name: state.contents[name] for name in dwells if dwells[name].kind != "erlang"}
        slopes: list[flows.Moves] = []
        for ahead in (0.0, 0.5, 0.5, 1.0):
            trial = (
                self._moved(state, slopes[-1], ahead, safe=len(slopes) == 1) if slopes else state
            )
            scope = self._scope(trial, changed, t + ahead / self._model.steps_per_day)
            slope, strain = flows.moves(
                scope, trial.contents | queues, self._entries, Proportions()
            )
            slopes.append(slope)
        mean = jax.tree.map(lambda a, b, c, d: (a + d + 2 * (b + c)) / 6, *slopes)
        return mean._replace(lost=mean.lost | queues), strain

    def _moved(self, state: State, moves: flows.Moves, part: float, safe: bool = False) -> State:
        """The state after this part of the moves. `safe` says that they cannot overdraw it."""
        contents = {}
        for name, content in state.contents.items():
            lost, gained = moves.lost[name], moves.gained[name]
            euler = self._model.integrator == "euler"
            after = content - lost + gained if euler else content + part * (gained - lost)
            # For a whole step the floor removes rounding alone. In RK4's trial states it keeps
            # every flow positive, and then no compartment can be overdrawn.
            contents[name] = after if safe or not self._may_overdraw(name) else at_least_zero(after)
        counters = {name: n + part * moves.counted[name] for name, n in state.counters.items()}
        return state._replace(contents=contents, counters=counters)

    def _may_overdraw(self, name: str) -> bool:
        model = self._model
        beside_dwell = sum(f.source == name and not f.ends_dwell for f in model.flows)
        ways_out = beside_dwell + (name in model.dwells)
        refilled = name in model.dwells or any(flow.target == name for flow in model.flows)
        return ways_out > 1 or (ways_out == 1 and refilled and model.integrator == "rk4")

    def _scope(self, state: State, changed: Values, t: Value) -> Scope:
        stocks = {name: content.sum(0) for name, content in state.contents.items()}
        scope = Scope(self._layout, {**self._steady, **changed, **stocks, **state.counters, "t": t})
        if not self._model.closed:
            scope.set_population(add(stocks.values()))
        return scope

    def _full(self, value: Value) -> Value:
        return jnp.broadcast_to(jnp.asarray(value, float), self._model.shape)

    def _counted(self, counter: str, value: Value) -> Value:
        shape = shape_of(self._layout.names.strata_of(counter), self._model.strata)
        return jnp.broadcast_to(jnp.asarray(value, float), shape or (1,) * len(self._model.shape))

    def _initial(self, name: str) -> Value:
        people = at_least_zero(self._setup.value(self._model.compartments[name].initial))
        people = people * np.ones(self._model.shape)
        if not self._layout.stochastic:
            return people
        # Rounding the running sum keeps the total when a few people are spread over many strata.
        xp = library(people)
        running = xp.floor(xp.cumsum(people) + 0.5)
        return xp.diff(running, prepend=0.0).reshape(self._model.shape)


def _chance(key: jax.Array | None) -> Proportions:
    return Proportions() if key is None else Chance(key)
