"""Who moves in one step of length h, given the state at one moment.

From a stage that holds x people:

    by a rate r                      x r h
    on through a chain of n stages   x n h / mean
    by people_per_day a              x g(a h / X), with X all that the others leave
    on through a queue               all who are left

The first two are scaled down together where they would pass x. g(u) = min(u, 1), or the fuzzy
minimum: u - (u - 1/2)^2 / 2 between 1/2 and 3/2. Those who leave the last stage divide by the
exits' shares, averaged over the kinds of care that the compartment's people have.
"""

from collections.abc import Mapping, Sequence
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
    divide,
    where,
    within_one,
)
from ensemble.dynamics.chance import Proportions
from ensemble.dynamics.scope import Scope
from ensemble.language.model import Flow, Model, care_name
from ensemble.language.structure import grows_with_people

Amounts = list[tuple[Flow, Value]]


class Changes(NamedTuple):
    """People over one step: out of and into each stage, by named flow, and added to counters."""

    lost: dict[str, Value]
    gained: dict[str, Value]
    flows: dict[str, Value]
    counted: dict[str, Value]


class _Departures(NamedTuple):
    """`by_flow` has a first axis of stages, but for the exits."""

    lost: Value
    advanced: Value
    by_flow: Amounts
    exits: Amounts
    peak_outflow: Value


def changes(
    scope: Scope,
    contents: Mapping[str, Value],
    entries: Mapping[str, Value],
    chance: Proportions,
    leavers: Mapping[str, Value],
) -> tuple[Changes, Amounts, Value]:
    """The changes, each flow's people, and the largest share of a compartment that was asked for.

    A continuous queue comes as one stage, with the people whose stay ends in `leavers`.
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
        for flow, people in departure.by_flow:
            if flow.keeps_place:
                arrived = routes.carried(model, flow, people, chance)
                queued = _is_queue(model, name) and name not in leavers
                gained[name] += delays.moved_up(arrived) if queued else arrived
        if (asked := departure.peak_outflow) is not None:
            peak_outflow = where(peak_outflow < asked, asked, peak_outflow)
    lost = {name: departure.lost for name, departure in departures.items()}
    return Changes(lost, gained, flows, counted), amounts, peak_outflow


def with_arrivals(
    scope: Scope, departures: Amounts, chance: Proportions
) -> tuple[Amounts, dict[str, Value], dict[str, Value]]:
    """Each flow's people, with those from outside. Also their sums by name, and the counters'."""
    model, amounts = scope.model, list(departures)
    step = 1 / model.steps_per_day

    def named() -> dict[str, Value]:
        flows = {n: add(people for f, people in amounts if f.name == n) for n in model.flow_names}
        scope.known |= {name: people * model.steps_per_day for name, people in flows.items()}
        return flows

    flows = named()
    for flow in model.flows:
        if flow.source is None and flow.asked:
            expected = _asked(scope, flow) * np.ones(model.shape)
            # Those who replace others have had their chance already.
            replace = scope.layout.names.roots(flow.asked.names) & flows.keys()
            amounts.append((flow, (chance.whole if replace else chance.arrivals)(expected)))
    flows = named() if len(amounts) > len(departures) else flows
    counted = {name: scope.value(counter.change) * step for name, counter in model.counters.items()}
    return amounts, flows, counted


def entering(model: Model, amounts: Amounts, name: str, chance: Proportions) -> Value:
    """Those who begin a stay in this compartment."""
    arriving = (
        routes.carried(model, flow, people, chance)
        for flow, people in amounts
        if flow.target == name and not flow.keeps_place
    )
    return jnp.broadcast_to(add(arriving), model.shape)


def admitted(
    model: Model, name: str, newcomers: Value, entries: Mapping[str, Value], chance: Proportions
) -> Value:
    """Newcomers, by the stage at which they enter."""
    if _is_queue(model, name):
        return chance.deal(newcomers, entries[name])
    return newcomers * entries[name]


def exits_of(model: Model, name: str) -> list[Flow]:
    return [flow for flow in model.flows if flow.source == name and flow.ends_dwell]


def rate_of(scope: Scope, flow: Flow) -> Value:
    assert flow.rate
    return routes.confined(scope.model, flow, scope.value(flow.rate))


def _is_queue(model: Model, name: str) -> bool:
    return name in model.dwells and model.dwells[name].kind != "erlang"


def _depart(
    scope: Scope,
    name: str,
    content: Value,
    chance: Proportions,
    leavers: Value | None,
    rations: Mapping[Flow, Value],
) -> _Departures:
    model = scope.model
    dwell, step = model.compartments[name].dwell, 1 / model.steps_per_day
    leaving = [flow for flow in model.flows if flow.source == name]

    def able(flow: Flow, value: Value) -> Value:
        """Those at the head of a queue leave it in this step, and so have no place to keep."""
        if flow.keeps_place and _is_queue(model, name) and leavers is None:
            return where(scope.stage_numbers(name) > 1, value, 0.0)
        return value

    rated = [flow for flow in leaving if flow.rate]
    shares = [able(flow, at_least_zero(rate_of(scope, flow)) * step) for flow in rated]
    chain = dwell is not None and dwell.kind == "erlang"
    if chain:
        arguments = scope.dwell_arguments(name)
        shares.append(at_least_zero(divide(arguments["order"] * step, arguments["mean"])))
    peak_outflow = jnp.max(add(shares)) if rated else None
    shares = within_one(shares) if shares else []
    moved = chance.some(content, shares)
    by_flow, lost = list(zip(rated, moved, strict=False)), add(moved)

    for flow in leaving:
        if flow.asked:
            left = able(flow, at_least_zero(content - lost))
            asked = rations[flow] if flow.supply else _asked(scope, flow)
            share = _share_granted(asked, left.sum(0), flow.fuzzy)
            one_by_one = scope.layout.stochastic and not flow.supply
            if one_by_one and grows_with_people(flow.asked, model, scope.layout.names):
                (taken,) = chance.some(left, [share])
            else:
                taken = chance.ration(left, share)
            by_flow.append((flow, taken))
            lost = lost + taken
    if dwell is None or leavers is not None:
        ending = [] if leavers is None else divide_exits(scope, name, leavers, chance)
        return _Departures(lost, content[:0], by_flow, ending, peak_outflow)

    advanced = moved[-1] if chain else at_least_zero(content - lost)
    # With one stage, the same share of each kind of care leaves, and no division is needed.
    one_stage = chain and len(content) == 1 and not scope.layout.stochastic
    ending = divide_exits(scope, name, advanced[0], chance, shares[-1] if one_stage else None)
    return _Departures(lost if chain else content, advanced, by_flow, ending, peak_outflow)


def _asked(scope: Scope, flow: Flow) -> Value:
    """People in a step."""
    assert flow.asked
    asked = routes.confined(scope.model, flow, at_least_zero(scope.value(flow.asked)))
    return asked * (1 / scope.model.steps_per_day)


def _share_granted(asked: Value, limit: Value, fuzzy: bool) -> Value:
    load = call("divide", at_most(asked, 2 * limit), where(limit > 0, limit, 1.0))
    if not fuzzy:
        return at_most(load, 1.0)
    load = at_most(load, 1.5)
    return load - at_least_zero(load - 0.5) ** 2 / 2


def divide_exits(
    scope: Scope, name: str, leavers: Value, chance: Proportions, share_leaving: Value | None = None
) -> Amounts:
    exits = exits_of(scope.model, name)
    return list(
        zip(exits, _by_exit(scope, name, exits, leavers, chance, share_leaving), strict=True)
    )


def _by_exit(
    scope: Scope,
    name: str,
    exits: Sequence[Flow],
    leavers: Value,
    chance: Proportions,
    share_leaving: Value | None,
) -> list[Value]:
    if all(None in flow.shares or not flow.shares for flow in exits):
        return chance.all(leavers, exit_shares(scope, exits, None))
    cares = scope.model.capacity.cares(name)
    people = [scope[care_name(name, care)] for care in cares]
    by_exit = list(zip(*(exit_shares(scope, exits, care) for care in cares), strict=True))

    def weighted(shares: Sequence[Value], scale: Value) -> Value:
        return add(cared * (share * scale) for cared, share in zip(people, shares, strict=True))

    if share_leaving is not None:
        return [weighted(shares, share_leaving) for shares in by_exit]
    return chance.all(leavers, [divide(weighted(shares, 1.0), scope[name]) for shares in by_exit])


def stated_shares(scope: Scope, exits: Sequence[Flow], care: str | None) -> list[Value]:
    """The shares as the model gives them, without the flow that takes the rest."""
    return [
        routes.confined(scope.model, f, scope.value(f.shares[None if None in f.shares else care]))
        for f in exits
        if f.shares
    ]


def exit_shares(scope: Scope, exits: Sequence[Flow], care: str | None) -> list[Value]:
    """A share for each exit. They are never negative, and add up to 1."""
    stated = [at_least_zero(share) for share in stated_shares(scope, exits, care)]
    if len(stated) == len(exits):
        return [divide(share, add(stated)) for share in stated]
    stated = within_one(stated) if stated else []
    rest, others = at_least_zero(1 - add(stated)), iter(stated)
    return [next(others) if flow.shares else rest for flow in exits]


def entry_shares(scope: Scope, name: str) -> Value:
    model, stage = scope.model, scope.stage_numbers(name)
    if name not in model.dwells:
        return stage
    arguments = scope.dwell_arguments(name)
    return delays.entry_shares(model.dwells[name], arguments, stage, model.steps_per_day)
