"""Divides the people whose stay ends among a compartment's exit flows.

Each exit takes its share, averaged over the kinds of care that the leavers have.
"""

from collections.abc import Sequence

from ensemble.dynamics import routes
from ensemble.dynamics.arithmetic import Value, add, at_least_zero, divide, within_one
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.scope import Scope
from ensemble.language.model import Flow, Model, care_name

Amounts = list[tuple[Flow, Value]]


def exits_of(model: Model, name: str) -> list[Flow]:
    return [flow for flow in model.flows if flow.source == name and flow.ends_dwell]


def care_of_leavers(scope: Scope, name: str, others: Value, movers: Amounts) -> list[Value]:
    """Return the number who end their stay, for each kind of care.

    People who also change stratum in this step count with the care of the stratum that they left.
    """
    model, cared = scope.model, []
    for care in model.capacity.cares(name):
        part = divide(scope[care_name(name, care)], scope[name])
        brought = (routes.carried(model, f, n[0] * part, Deterministic()) for f, n in movers)
        cared.append(others[0] * part + add(brought))
    return cared


def divide_exits(
    scope: Scope,
    name: str,
    leavers: Value,
    chance: Deterministic,
    share_leaving: Value | None = None,
    cared: Sequence[Value] = (),
) -> Amounts:
    """Divide the people whose stay in compartment `name` ends among its exit flows.

    Args:
        share_leaving: The share of the compartment that leaves, if it is the same for every kind of
            care. Giving it saves a division.
        cared: The leavers by kind of care, if not in the compartment's own proportions.
    """
    exits = exits_of(scope.model, name)
    if all(None in flow.shares or not flow.shares for flow in exits):
        return list(zip(exits, chance.all(leavers, exit_shares(scope, exits, None)), strict=True))
    cares = scope.model.capacity.cares(name)
    people = cared or [scope[care_name(name, care)] for care in cares]
    by_exit = list(zip(*(exit_shares(scope, exits, care) for care in cares), strict=True))

    def weighted(shares: Sequence[Value], scale: Value) -> Value:
        return add(n * (share * scale) for n, share in zip(people, shares, strict=True))

    if share_leaving is not None:
        going = [weighted(shares, share_leaving) for shares in by_exit]
    else:
        everyone = add(cared) if cared else scope[name]
        going = chance.all(leavers, [divide(weighted(shares, 1.0), everyone) for shares in by_exit])
    return list(zip(exits, going, strict=True))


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
