"""The state of a model file, and its Euler step: x(t + h) = x(t) + gained - lost."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics import delays, events, exits, flows, queues, routes
from ensemble.dynamics.arithmetic import Value, at_least_zero, where
from ensemble.dynamics.chance import Deterministic, RandomKey, Stochastic, whole_people
from ensemble.dynamics.control import Step
from ensemble.dynamics.queues import Cohorts
from ensemble.dynamics.replacement import flows_read, replacements
from ensemble.dynamics.scope import Layout, Scope
from ensemble.language.model import Flow
from ensemble.language.names import FIRST_SIZES, POPULATION
from ensemble.language.values import shape_of

Values = Mapping[str, Value]


class State(NamedTuple):
    """The state of one draw at one time.

    Args:
        contents: The people in each compartment, with the stages on the first axis.
        flows_today: The people that each named flow has moved so far today.
        peak_outflow: The largest share of a compartment that any step has asked for.
        queues: Under RK4, the compartments that are queues. These are not in `contents`.
    """

    contents: dict[str, Value]
    counters: dict[str, Value]
    flows_today: dict[str, Value]
    peak_outflow: Value
    queues: dict[str, Cohorts]

    @property
    def stocks(self) -> dict[str, Value]:
        stocks = {name: content.sum(0) for name, content in self.contents.items()}
        return stocks | {name: cohorts.people for name, cohorts in self.queues.items()}

    def after(self, named_flows: Values, peak_outflow: Value = None) -> "State":
        """Return the state with these flows added to today's, and the peak outflow updated."""
        today = {name: sum_ + named_flows[name] for name, sum_ in self.flows_today.items()}
        worst = (
            self.peak_outflow
            if peak_outflow is None
            else where(self.peak_outflow < peak_outflow, peak_outflow, self.peak_outflow)
        )
        return self._replace(flows_today=today, peak_outflow=worst)


class Compartments:
    """Steps one draw of a model file by Euler's method, deterministically or at random.

    Args:
        varying: The parameters that will change during the run.
        key: The source of random numbers, or None for a deterministic run.
    """

    def __init__(
        self, layout: Layout, parameters: Values, varying: frozenset[str], key: RandomKey | None
    ) -> None:
        self._layout, self._model = layout, layout.model
        model, names = layout.model, layout.names
        self._setup = setup = Scope(layout, parameters)
        self._people = {
            name: at_least_zero(setup.value(compartment.initial)) * np.ones(model.shape)
            for name, compartment in model.compartments.items()
        }
        self._chance = Deterministic() if key is None else Stochastic(key)
        if isinstance(self._chance, Stochastic):
            for population in dict.fromkeys(map(model.population_of, self._people)):
                own = {
                    n: x for n, x in self._people.items() if model.population_of(n) == population
                }
                self._people |= whole_people(own, self._chance)
        self._entries = {name: flows.entry_shares(setup, name) for name in model.compartments}
        setup.set_population(self._people)
        steady = (set(parameters) - varying) | (POPULATION if model.closed else set())
        settled = [name for name in names.needs if names.roots([name]) <= steady]
        self._steady = {name: setup[name] for name in [*sorted(steady), *settled]}
        self._steady[FIRST_SIZES] = setup.known[FIRST_SIZES]

    def start(self) -> State:
        model, setup, chance = self._model, self._setup, self._chance
        contents = {}
        for name, people in self._people.items():
            shares = stage = setup.stage_numbers(name)
            if dwell := model.dwells.get(name):
                arguments = setup.dwell_arguments(name)
                shares = delays.starting_shares(dwell, arguments, stage, model.steps_per_day)
            contents[name] = jnp.asarray(chance.multinomial(people, shares), float)
        counters = {n: self._counted(n, setup.value(c.initial)) for n, c in model.counters.items()}
        return self.new_day(State(contents, counters, {}, jnp.zeros(()), {}))

    def new_day(self, state: State) -> State:
        nobody = jnp.zeros(self._model.shape)
        return state._replace(flows_today=dict.fromkeys(self._model.flow_names, nobody))

    def view(self, state: State, changed: Values, t: Value) -> Scope:
        """Return every name's value. A flow's is the number that it moved on the day just ended."""
        scope = self._scope(state.stocks, {**changed, **state.counters, "t": t})
        scope.known |= state.flows_today
        return scope

    def step(self, state: State, step: Step) -> State:
        chance = Deterministic()
        if step.key is not None:
            chance = Stochastic(step.key, step.day, step.number, self._model.steps_per_day)
        scope = self._scope(state.stocks, {**step.changed(step.t), **state.counters, "t": step.t})
        changes, _, peak_outflow = flows.changes(scope, state.contents, self._entries, chance, {})
        contents = {
            name: self._floored(name, content - changes.lost[name] + changes.gained[name])
            for name, content in state.contents.items()
        }
        counters = {name: n + changes.counted[name] for name, n in state.counters.items()}
        return state._replace(contents=contents, counters=counters).after(
            changes.flows, peak_outflow
        )

    def after_events(
        self, state: State, changed: Values, day: Value, key: RandomKey | None
    ) -> State:
        """The state on a day, once that day's events have happened in the order of the file."""
        if not self._model.events:
            return state
        steps = self._model.steps_per_day
        chance = Deterministic() if key is None else Stochastic(key, day - 1, steps, steps)
        for _, group in itertools.groupby(self._model.events, lambda event: event.place):
            scope = self._scope(state.stocks, {**changed, **state.counters, "t": day})
            amounts = []
            for event in group:
                share = events.share_moving(scope, event, day)
                state, people = self._taken(state, event, share, chance)
                amounts.append((event, people))
            state = self._received(state, amounts, scope, chance)
        return state

    def _taken(
        self, state: State, event: Flow, share: Value, chance: Deterministic
    ) -> tuple[State, Value]:
        """Remove this share of the event's source. Return the new state and the number removed."""
        name = str(event.source)

        def rest(stages: Value, moving: Value) -> Value:
            back = routes.carried(self._model, event, moving, chance) if event.keeps_place else 0.0
            return stages - moving + back

        if (cohorts := state.queues.get(name)) is not None:
            after = jax.tree.map(lambda stages: rest(stages, stages * share), cohorts)
            return state._replace(queues=state.queues | {name: after}), cohorts.people * share
        (moving,) = chance.some(state.contents[name], [share])
        contents = state.contents | {name: rest(state.contents[name], moving)}
        return state._replace(contents=contents), moving.sum(0)

    def _received(
        self, state: State, amounts: exits.Amounts, scope: Scope, chance: Deterministic
    ) -> State:
        """Add people who left at one instant to their destinations.

        The counters and arrivals that read their flows are updated too.
        """
        model = self._model
        # Steps have counted what goes on without them, so only the difference is added.
        (moved, _, counted), (idle, _, idle_counted) = (
            flows.with_arrivals(scope.afresh(), departures, Deterministic())
            for departures in (amounts, [])
        )
        read = {flow.name for flow, _ in amounts}
        expected = {
            flow: people - anyway
            for (flow, people), (_, anyway) in zip(moved[len(amounts) :], idle, strict=True)
            if flows_read(self._layout, flow) & read
        }
        departed = flows.by_name(model, amounts)
        amounts = [*amounts, *replacements(self._layout, expected, departed, chance).items()]
        contents, cohorts, counters = dict(state.contents), dict(state.queues), dict(state.counters)
        for name in {flow.target: 0 for flow, _ in amounts if not flow.keeps_place}:
            newcomers = name and flows.entering(model, amounts, name, chance)
            if name in cohorts:
                cohorts[name] = queues.join(cohorts[name], newcomers, self._entries[name])
            elif name:
                entered = flows.admitted(model, name, newcomers, self._entries, chance)
                contents[name] = at_least_zero(contents[name] + entered)
        for name, counter in model.counters.items():
            if self._layout.names.roots(counter.change.names) & {f.name for f, _ in amounts}:
                counters[name] = counters[name] + (counted[name] - idle_counted[name])
        named = flows.by_name(model, amounts)
        return state._replace(contents=contents, queues=cohorts, counters=counters).after(named)

    def _floored(self, name: str, content: Value) -> Value:
        """Clip the content at 0 if it could be overdrawn. In a whole step that is only rounding."""
        model = self._model
        beside_dwell = sum(f.source == name and not f.ends_dwell for f in model.flows)
        ways_out = beside_dwell + (name in model.dwells)
        refilled = name in model.dwells or any(flow.target == name for flow in model.flows)
        may_overdraw = ways_out > 1 or (ways_out == 1 and refilled and model.integrator == "rk4")
        return at_least_zero(content) if may_overdraw else content

    def _scope(self, stocks: Values, others: Values, switches_at: Scope | None = None) -> Scope:
        scope = Scope(self._layout, {**self._steady, **others, **stocks}, switches_at=switches_at)
        if stocks and not self._model.closed:
            scope.set_population(stocks)
        return scope

    def _counted(self, counter: str, value: Value) -> Value:
        shape = shape_of(self._layout.names.strata_of(counter), self._model.strata)
        return jnp.broadcast_to(jnp.asarray(value, float), shape or (1,) * len(self._model.shape))
