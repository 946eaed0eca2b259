"""Arrivals that are worked out from other flows, such as births that replace deaths.

With chance, the people of those flows have been drawn already, and must not be drawn again. If n
people left, and the arrivals k expect e_k, they are dealt the n places:

    (x_1, ..., x_m) ~ Multinomial(n, e_1 / n, ..., e_m / n)

So arrivals whose shares add up to 1 replace the leavers exactly.
"""

import functools
from collections.abc import Collection, Mapping

import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value, add, at_least_zero, divide, sum_over
from ensemble.dynamics.chance import Deterministic, Stochastic
from ensemble.dynamics.scope import Layout
from ensemble.language.expressions import Call, Tree
from ensemble.language.model import Flow

# A share that is 1 but for rounding gives everyone a place.
_SLACK = 1e-9


def flows_read(layout: Layout, arrival: Flow) -> frozenset[str]:
    assert arrival.asked
    return layout.names.roots(arrival.asked.names).intersection(layout.model.flow_names)


def replacements(
    layout: Layout,
    expected: Mapping[Flow, Value],
    named: Mapping[str, Value],
    chance: Deterministic,
) -> dict[Flow, Value]:
    """The people of each of these arrivals. `named` has those of the flows that they read."""
    if not isinstance(chance, Stochastic):
        return dict(expected)
    groups: dict[frozenset[str], list[Flow]] = {}
    for flow in expected:
        read, members = flows_read(layout, flow), [flow]
        for other in [names for names in groups if names & read]:
            read, members = read | other, groups.pop(other) + members
        groups[read] = members
    found: dict[Flow, Value] = {}
    for read, members in groups.items():
        local = frozenset().union(*(_read_by_stratum(layout, flow, read) for flow in members))
        pooled = [layout.model.axis_of(key) for key in layout.model.strata if key not in local]
        ones = jnp.ones(layout.model.shape)
        places = sum_over(add(abs(named[n]) for n in sorted(read)) * ones, ones.shape, pooled)
        wanted = jnp.stack([expected[flow] * ones for flow in members])
        found |= zip(members, _dealt(places, wanted, pooled, chance), strict=True)
    return found


def _dealt(places: Value, wanted: Value, pooled: list[int], chance: Stochastic) -> Value:
    """`wanted` has an axis of arrivals, then the strata. The `pooled` strata share `places`."""
    sure = places * jnp.floor(divide(wanted, jnp.maximum(places, 1.0)) + _SLACK)
    ways = jnp.moveaxis(at_least_zero(wanted - sure), pooled, range(1, 1 + len(pooled)))
    flat = ways.reshape(-1, *ways.shape[1 + len(pooled) :])
    total = flat.sum(0)
    room = jnp.maximum(places.reshape(total.shape), total)
    shares = divide(jnp.concatenate([flat, (room - total)[None]]), room)
    dealt = chance.multinomial(chance.whole(room), shares)[:-1].reshape(ways.shape)
    return sure + jnp.moveaxis(dealt, range(1, 1 + len(pooled)), pooled)


def _read_by_stratum(layout: Layout, arrival: Flow, flows: Collection[str]) -> frozenset[str]:
    """The stratifications in which an arrival reads its own stratum's flows, not their total."""
    model = layout.model

    @functools.cache
    def keys(tree: Tree) -> frozenset[str]:
        if not isinstance(tree, Call):
            if tree in model.derived:
                return keys(model.derived[str(tree)].tree)
            return frozenset(model.strata if tree in flows else ())
        return layout.names.strata_of(tree) & frozenset().union(*map(keys, tree.arguments))

    assert arrival.asked
    return keys(arrival.asked.tree)
