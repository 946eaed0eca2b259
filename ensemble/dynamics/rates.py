"""A model's flows as people a day at any state, in NumPy, with nothing compiled.

Checks use it to measure what a model does, however its formulas are spelt. A state may have axes
of trials before those of the strata. It may also be complex: the imaginary part of f(x + i e) is
e f'(x), exact to rounding for a tiny e (Squire and Trapp 1998).
"""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ensemble.dynamics import flows, routes
from ensemble.dynamics.arithmetic import (
    Value,
    add,
    at_least_zero,
    divide,
    mean_survival,
    reciprocal_or_zero,
    sum_over,
)
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.exits import divide_exits
from ensemble.dynamics.scope import Layout, Scope
from ensemble.language.expressions import mean_days_name
from ensemble.language.model import Flow
from ensemble.language.names import FIRST_SIZES
from ensemble.language.values import shape_of

#: The imaginary step.
NUDGE = 1e-40

Values = Mapping[str, Value]


def slope(value: Value) -> np.ndarray:
    """The derivative that a nudged value carries."""
    return np.nan_to_num(np.imag(value)) / NUDGE


class Rates:
    """A model with one value for each parameter. `start` has its stocks and counters on day 0."""

    def __init__(self, layout: Layout, parameters: Values) -> None:
        self.layout, self.model = replace(layout, stochastic=False), layout.model
        self.parameters, model = parameters, layout.model
        setup = Scope(self.layout, parameters)
        self.start = {
            name: at_least_zero(setup.value(c.initial)) * np.ones(model.shape)
            for name, c in model.compartments.items()
        }
        #: The people and other beings in each stratum on day 0.
        self.everyone = add(self.start.values())
        for name, counter in model.counters.items():
            self.start[name] = setup.value(counter.initial) * np.ones(self.shape_of(name))
        setup.set_population(self.start)
        self.sizes = setup[FIRST_SIZES]

    def shape_of(self, name: str) -> tuple[int, ...]:
        strata = self.model.strata
        return shape_of(self.layout.names.strata_of(name), strata) or (1,) * len(strata)

    def at(
        self,
        state: Values,
        leavers: Values | None = None,
        sized_as: Values | None = None,
        at_risk: Values | None = None,
    ) -> "Moment":
        """`state` has the stocks, and may also replace `t`, parameters, derived values and flows.

        `leavers` are those whose dwell time ends, by default the stock over its mean stay.
        The population is that of `sized_as`, by default the state's own. `at_risk` scales the
        hazards of each compartment, and is as `Moment.at_risk` gives it.
        """
        scope = Scope(self.layout, {**self.parameters, FIRST_SIZES: self.sizes, "t": 0.0, **state})
        scope.set_population(sized_as or state)
        named = {n: state[n] for n in self.model.flow_names if n in state}
        return Moment(scope, leavers or {}, named, at_risk or {})

    def trial_states(self, count: int, days: float, skewed: bool = False) -> dict[str, Value]:
        """Seeded states with every stock in use, at sizes from a trace to the whole population.

        The strata are alike unless `skewed`. `t` runs from 0 to `days`.
        """
        random, rank = np.random.default_rng(0), len(self.model.shape)
        scale = float(np.nan_to_num(np.mean(self.everyone), posinf=0)) or 1.0
        state = {"t": np.linspace(0, days, count).reshape(count, *[1] * rank)}
        for name in self.start:
            decades = random.uniform(-6, 0, state["t"].shape) * random.random(state["t"].shape)
            skew = random.uniform(0.2, 1, (count, *self.shape_of(name)))
            state[name] = scale * 10**decades * (skew if skewed else np.ones_like(skew))
        return state


class Moment:
    """The model at one state. No flow is capped at what its source holds."""

    def __init__(self, scope: Scope, leavers: Values, named: Values, at_risk: Values) -> None:
        self._scope, self._model, self._leavers, self._named = scope, scope.model, leavers, named
        self._at_risk = at_risk

    @property
    def scope(self) -> Scope:
        """Every name's value, the named flows included."""
        _ = self.people
        return self._scope

    def size(self, flow: Flow) -> Value:
        """A flow's rate or people a day, and 0 in the strata where it does not act."""
        assert flow.size
        scope = self._scope if flow.source else self.scope
        return routes.confined(self._model, flow, at_least_zero(scope.value(flow.size)))

    @functools.cached_property
    def people(self) -> dict[Flow, Value]:
        """Each flow's people a day, or an event's people, by the stratum that they leave."""
        model, scope = self._model, self._scope
        found = {flow: self._departing(flow) for flow in model.flows if flow.size and flow.source}
        for flow in found:
            if flow.source in self._at_risk and flows.is_hazard(scope.layout, flow):
                found[flow] = found[flow] * self._at_risk[str(flow.source)]
        for name in model.dwells:
            leavers = self._leavers.get(name)
            if leavers is None:
                leavers = divide(scope[name], scope[mean_days_name(name)])
            found |= divide_exits(scope, name, leavers, Deterministic())
        scope.known |= {**flows.by_name(model, list(found.items())), **self._named}
        for flow in model.flows:
            if flow.asked and not flow.source:
                asked = routes.confined(model, flow, at_least_zero(scope.value(flow.asked)))
                found[flow] = asked * np.ones(model.shape)
        scope.known |= {**flows.by_name(model, list(found.items())), **self._named}
        return found | {event: self._departing(event) for event in model.events}

    def at_risk(self) -> dict[str, Value]:
        """The factor by which exponential probabilities slow each compartment's hazards."""
        model, scope, found = self._model, self._scope, {}
        for name in model.compartments if model.exponential else ():
            own = (f for f in model.flows if f.source == name and flows.is_hazard(scope.layout, f))
            rate = add(self.people[flow] for flow in own) * reciprocal_or_zero(scope[name])
            if name in model.dwells and model.dwells[name].kind == "erlang":
                rate = rate + scope.dwell_arguments(name)["order"] / scope[mean_days_name(name)]
            found[name] = mean_survival(rate / model.steps_per_day)
        return found

    def _departing(self, flow: Flow) -> Value:
        model, source = self._model, self._scope[str(flow.source)]
        if flow.rate:
            return self.size(flow) * source
        if not flow.supply:
            return self.size(flow) * np.ones(model.shape)
        served = (other for other in model.flows if other.place == flow.place)
        eligible = add(routes.confined(model, f, self._scope[str(f.source)]) for f in served)
        everywhere = sum_over(eligible, model.shape, range(-len(model.shape), 0))
        return self.size(flow) * divide(source, everywhere)
