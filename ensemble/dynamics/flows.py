"""Who moves in one step of length h, given the state at one moment.

From a stage that holds x people:

    by a rate r                      x r h
    on through a chain of n stages   x n h / mean
    by people_per_day a              x g(a h / X), with X all that the others leave
    on through a queue               all who are left

The first two are scaled down together where they would pass x. g(u) = min(u, 1), or the fuzzy
minimum: u - (u - 1/2)^2 / 2 between 1/2 and 3/2.

With exponential transition probabilities the first two are competing hazards, as in the
Euler-multinomial step of Breto, He, Ionides and King (2009). So is a people_per_day that grows with
the compartments, at the rate a / x. With chance, noise multiplies r by a gamma variate with mean 1
and variance noise^2 / h. All the sources and strata of one entry share that variate.

A move holds up no stay. Whoever both moves and goes on in one step moves first, and so goes on in
the new stratum. In a queue every mover does. In a chain, a move of so many people a day takes
those who go on only if the others are too few.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics import delays, routes, supplies
from ensemble.dynamics.arithmetic import (
    Value,
    add,
    at_least_zero,
    at_most,
    call,
    competing_risks,
    divide,
    library,
    reciprocal_or_zero,
    where,
    within_one,
)
from ensemble.dynamics.chance import Deterministic, Stochastic
from ensemble.dynamics.exits import Amounts, care_of_leavers, divide_exits
from ensemble.dynamics.replacement import flows_read, replacements
from ensemble.dynamics.scope import Layout, Scope
from ensemble.language.model import Flow, Model
from ensemble.language.structure import grows_with_people


class Changes(NamedTuple):
    """The people that one step takes from and adds to each stage, named flow and counter."""

    lost: dict[str, Value]
    gained: dict[str, Value]
    flows: dict[str, Value]
    counted: dict[str, Value]


class _Departures(NamedTuple):
    """The people who leave a compartment's stages in one step.

    `advanced` go on to the next stage, and are counted in the strata where they end the step.
    `in_stage` change stratum without advancing. `exits` end their stay. Every array of people but
    `exits` has the stages on its first axis.
    """

    lost: Value
    advanced: Value
    by_flow: Amounts
    in_stage: Amounts
    exits: Amounts
    peak_outflow: Value


def changes(
    scope: Scope,
    contents: Mapping[str, Value],
    entries: Mapping[str, Value],
    chance: Deterministic,
    leavers: Mapping[str, Value],
) -> tuple[Changes, Amounts, Value]:
    """Compute one step's flows from the state at one moment.

    Returns the changes, the people moved by each flow, and the peak outflow.

    Args:
        contents: The people in each compartment, by stage. Under RK4 a queue is one stage.
        entries: For each compartment, the share of newcomers who enter at each stage.
        leavers: For each queue under RK4, the people whose stay ends.
    """
    model, rations = scope.model, supplies.rations(scope, chance)
    departures = {
        name: _depart(scope, name, contents[name], chance, leavers.get(name), rations)
        for name in model.compartments
    }
    amounts = [
        pair
        for departure in departures.values()
        for pair in (*((flow, x.sum(0)) for flow, x in departure.by_flow), *departure.exits)
    ]
    amounts, flows, counted = with_arrivals(scope, amounts, chance)

    gained, peak_outflow = {}, 0.0
    for name, departure in departures.items():
        gained[name] = admitted(
            model, name, entering(model, amounts, name, chance), entries, chance
        )
        if len(departure.advanced) > 1:
            gained[name] += delays.moved_up(departure.advanced)
        for flow, people in departure.in_stage:
            gained[name] += routes.carried(model, flow, people, chance)
        if (asked := departure.peak_outflow) is not None:
            peak_outflow = where(peak_outflow < asked, asked, peak_outflow)
    lost = {name: departure.lost for name, departure in departures.items()}
    return Changes(lost, gained, flows, counted), amounts, peak_outflow


def with_arrivals(
    scope: Scope, departures: Amounts, chance: Deterministic
) -> tuple[Amounts, dict[str, Value], dict[str, Value]]:
    """Add the arrivals from outside to the departures, and record the named flows in the scope.

    Returns the people moved by each flow, their sums by name, and the change in each counter.
    """
    model, amounts = scope.model, list(departures)
    step = 1 / model.steps_per_day

    def named() -> dict[str, Value]:
        flows = by_name(model, amounts)
        scope.known |= {name: people * model.steps_per_day for name, people in flows.items()}
        return flows

    flows = named()
    arrivals = [flow for flow in model.flows if flow.source is None]
    expected = {flow: _asked(scope, flow) * np.ones(model.shape) for flow in arrivals}
    replacing = {flow: expected[flow] for flow in arrivals if flows_read(scope.layout, flow)}
    drawn = {flow: chance.arrivals(expected[flow]) for flow in arrivals if flow not in replacing}
    drawn |= replacements(scope.layout, replacing, flows, chance)
    amounts += [(flow, drawn[flow]) for flow in arrivals]
    flows = named() if len(amounts) > len(departures) else flows
    counted = {name: scope.value(counter.change) * step for name, counter in model.counters.items()}
    return amounts, flows, counted


def by_name(model: Model, amounts: Amounts) -> dict[str, Value]:
    """The net people of each named flow."""
    return {
        name: add(-people if f.backward else people for f, people in amounts if f.name == name)
        for name in model.flow_names
    }


def entering(model: Model, amounts: Amounts, name: str, chance: Deterministic) -> Value:
    """Return the number of people who begin a stay in this compartment, in each stratum."""
    arriving = (
        routes.carried(model, flow, people, chance)
        for flow, people in amounts
        if flow.target == name and not flow.keeps_place
    )
    return jnp.broadcast_to(add(arriving), model.shape)


def admitted(
    model: Model, name: str, newcomers: Value, entries: Mapping[str, Value], chance: Deterministic
) -> Value:
    """Distribute a compartment's newcomers over the stages at which they enter."""
    shares, per_day = entries[name], model.steps_per_day
    if not (_is_queue(model, name) and isinstance(chance, Stochastic)):
        return newcomers * shares
    if per_day == 1:
        return chance.multinomial(newcomers, shares)
    # Nobody can enter most stages, so random numbers are drawn only for the others.
    stage = delays.stage_numbers(len(shares), np.ndim(shares) - 1)
    if model.dwells[name].kind == "fixed":
        is_odd = stage % 2 == 1
        (odd,) = chance.some(newcomers, [(shares * is_odd).sum(0)])
        return where(shares > 0, where(is_odd, odd, newcomers - odd), 0.0)
    by_day = chance.multinomial(newcomers, shares[per_day - 1 :: per_day])
    return library(by_day).repeat(by_day, per_day, 0) * (stage % per_day == 0)


def rate_of(scope: Scope, flow: Flow) -> Value:
    assert flow.rate
    return routes.confined(scope.model, flow, scope.value(flow.rate))


def is_hazard(layout: Layout, flow: Flow) -> bool:
    """Whether the step treats a flow as a risk that each person in its source runs."""
    if flow.asked and flow.source and layout.model.exponential and not (flow.supply or flow.fuzzy):
        return grows_with_people(flow.asked, layout.model, layout.names)
    return flow.rate is not None


def _hazard(scope: Scope, flow: Flow, content: Value, chance: Deterministic) -> Value:
    """Return a flow's rate times the length of the step."""
    model = scope.model
    if flow.asked:
        return _asked(scope, flow) * reciprocal_or_zero(content.sum(0))
    rate = at_least_zero(rate_of(scope, flow))
    if flow.noise:
        entry = [other.place for other in model.flows].index(flow.place)
        variance = at_least_zero(scope.value(flow.noise)) ** 2 * model.steps_per_day
        rate = chance.noisy(rate, variance, entry)
    return rate * (1 / model.steps_per_day)


def _is_queue(model: Model, name: str) -> bool:
    return name in model.dwells and model.dwells[name].kind != "erlang"


def _depart(
    scope: Scope,
    name: str,
    content: Value,
    chance: Deterministic,
    leavers: Value | None,
    rations: Mapping[Flow, Value],
) -> _Departures:
    model = scope.model
    dwell, step = model.compartments[name].dwell, 1 / model.steps_per_day
    leaving = [flow for flow in model.flows if flow.source == name]
    rated = [flow for flow in leaving if is_hazard(scope.layout, flow)]
    shares = [_hazard(scope, flow, content, chance) for flow in rated]
    chain = dwell is not None and dwell.kind == "erlang"
    if chain:
        arguments = scope.dwell_arguments(name)
        shares.append(at_least_zero(divide(arguments["order"] * step, arguments["mean"])))
    peak_outflow = jnp.max(add(shares)) if rated and not model.exponential else None
    if shares:
        shares = competing_risks(shares) if model.exponential else within_one(shares)
    moved = chance.some(content, shares)
    by_flow, lost = list(zip(rated, moved, strict=False)), add(moved)

    in_stage = [(flow, people) for flow, people in by_flow if flow.keeps_place]
    advanced = moved[-1] if chain else content[:0]
    advancing_movers: Amounts = []

    for flow in (flow for flow in leaving if flow.asked and flow not in rated):
        asked = rations[flow] if flow.supply else _asked(scope, flow)
        left = at_least_zero(content - lost)
        if chain and flow.keeps_place and model.integrator == "euler":
            if flow.fuzzy:
                limit = (left + advanced).sum(0)
                asked = limit * _share_granted(asked, limit, fuzzy=True)
            taken = _take(scope, flow, asked, left, chance)
            more = _take(scope, flow, at_least_zero(asked - left.sum(0)), advanced, chance)
            advanced = advanced - more
            advancing_movers.append((flow, more))
            by_flow.append((flow, taken + more))
        else:
            taken = _take(scope, flow, asked, left, chance, flow.fuzzy)
            by_flow.append((flow, taken))
        if flow.keeps_place:
            in_stage.append((flow, taken))
        lost = lost + taken
    if dwell is None or leavers is not None:
        ending = [] if leavers is None else divide_exits(scope, name, leavers, chance)
        return _Departures(lost, advanced, by_flow, in_stage, ending, peak_outflow)

    if not chain:
        advanced, lost = at_least_zero(content - lost), content
        advancing_movers, in_stage = in_stage, []
    if advancing_movers:
        cared = care_of_leavers(scope, name, advanced, advancing_movers)
        advanced = advanced + add(routes.carried(model, *pair, chance) for pair in advancing_movers)
        ending = divide_exits(scope, name, advanced[0], chance, cared=cared)
    else:
        # With one stage, the same share of each kind of care leaves, and no division is needed.
        one_stage = chain and len(content) == 1 and not scope.layout.stochastic
        ending = divide_exits(scope, name, advanced[0], chance, shares[-1] if one_stage else None)
    return _Departures(lost, advanced, by_flow, in_stage, ending, peak_outflow)


def _take(
    scope: Scope,
    flow: Flow,
    asked: Value,
    people: Value,
    chance: Deterministic,
    fuzzy: bool = False,
) -> Value:
    """Take up to `asked` of these people, from each stage in proportion to its content."""
    assert flow.asked
    share = _share_granted(asked, people.sum(0), fuzzy)
    one_by_one = scope.layout.stochastic and not flow.supply
    if one_by_one and grows_with_people(flow.asked, scope.model, scope.layout.names):
        return chance.some(people, [share])[0]
    return chance.quota(people, share)


def _asked(scope: Scope, flow: Flow) -> Value:
    """Return the number of people that a `people_per_day` flow asks for in one step."""
    assert flow.asked
    asked = routes.confined(scope.model, flow, at_least_zero(scope.value(flow.asked)))
    return asked * (1 / scope.model.steps_per_day)


def _share_granted(asked: Value, limit: Value, fuzzy: bool) -> Value:
    """Return g(asked / limit), with g as in the module's docstring."""
    load = call("divide", at_most(asked, 2 * limit), where(limit > 0, limit, 1.0))
    if not fuzzy:
        return at_most(load, 1.0)
    load = at_most(load, 1.5)
    return load - at_least_zero(load - 0.5) ** 2 / 2


def entry_shares(scope: Scope, name: str) -> Value:
    model, stage = scope.model, scope.stage_numbers(name)
    if name not in model.dwells:
        return stage
    arguments = scope.dwell_arguments(name)
    return delays.entry_shares(model.dwells[name], arguments, stage, model.steps_per_day)


def mean_and_sd_of_stay(scope: Scope, name: str) -> tuple[Value, Value]:
    """Return the mean and standard deviation, in days, of a queue's discretised dwell time."""
    shares, days = entry_shares(scope, name), scope.stage_numbers(name) / scope.model.steps_per_day
    mean = (shares * days).sum(0)
    return mean, call("sqrt", (shares * (days - mean) ** 2).sum(0))
