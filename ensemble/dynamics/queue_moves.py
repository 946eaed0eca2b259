"""Refuses a move that should change a stay which a queue has already fixed."""

import numpy as np

from ensemble.dynamics import delays, flows, routes
from ensemble.dynamics.arithmetic import Value, call, varies_over
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.rates import Rates
from ensemble.dynamics.scope import Scope
from ensemble.language.expressions import mean_days_name
from ensemble.language.model import Flow, Model

# Of the mean stay. People who grow older during an illness stay far below it.
_TOLERANCE = 0.02


def moves_in_queues(model: Model) -> list[Flow]:
    queues = [name for name, dwell in model.dwells.items() if dwell.kind != "erlang"]
    return [flow for flow in model.movements if flow.keeps_place and flow.source in queues]


@np.errstate(all="ignore")
def refuse_changed_stays(rates: Rates, days: int) -> None:
    """Raise an InputError if moves in a queue should change its mean stay by over 2%."""
    model, state = rates.model, rates.trial_states(12, days)
    # A supply or a set number moves the share that it would of a whole stratum.
    state |= dict.fromkeys(model.compartments, np.max(rates.everyone) * np.ones(model.shape))
    moment = rates.at(state)
    for flow in moves_in_queues(model):
        name, stay = str(flow.source), moment.scope[mean_days_name(str(flow.source))]
        assert flow.move
        if not varies_over(stay, model.axis_of(flow.move.over)):
            continue
        share = np.nan_to_num(moment.people[flow] / state[name])
        if flow.schedule is None:
            share = share * stay
        elif flow.schedule.every:
            share = share * stay / moment.scope.value(flow.schedule.every)
        share = call("minimum", share, 1.0)
        movers, their_stays = (_arriving(model, flow, x) for x in (share, share * stay))
        before = their_stays / movers
        if (np.minimum(movers, 1) * np.abs(stay - before) > _TOLERANCE * before).any():
            raise flow.place.error(
                f'people in "{name}" move to a stratum of {flow.move.over} with another stay, but '
                "the length of a stay in a queue is settled when it begins",
                f'Give "{name}" a chain of stages, which follows the new stratum: '
                f'"dwell: {_as_chain(moment.scope, name)}". Or let the move lead to another '
                "compartment, where a new stay begins.",
            )


def _as_chain(scope: Scope, name: str) -> str:
    """The Erlang stay with this queue's mean and nearly its sd, as a model file writes it."""
    stated = scope.model.dwells[name].arguments
    mean, sd = flows.mean_and_sd_of_stay(scope, name)
    text = next((stated[key].text for key in ("mean", "fixed") if key in stated), "DAYS")
    if "sd" in stated:
        mean, sd = scope.value(stated["mean"]), scope.value(stated["sd"])
    return f"{{mean: {text}, order: {delays.nearest_order(mean, sd)}, start: fresh}}"


def _arriving(model: Model, flow: Flow, people: Value) -> Value:
    return routes.carried(model, flow, people, Deterministic())
