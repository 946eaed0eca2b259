"""Allocates a supply, such as doses: rank by rank, and within a rank in proportion to need.

    need = eligible x min(1, room / eligible in the group),    room = coverage x size - covered

Need is taken at the start of a step, so that a step fills a group exactly and no further.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics import routes, triage
from ensemble.dynamics.arithmetic import Value, add, at_least_zero, at_most, divide, sum_over
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.scope import Scope
from ensemble.inputs.place import Place
from ensemble.language.model import Capacity, Flow, care_name


def rations(scope: Scope, chance: Deterministic) -> dict[Flow, Value]:
    """The people that each supplied flow asks for in a step, in each stratum."""
    groups: dict[Place, list[Flow]] = {}
    for flow in scope.model.flows:
        if flow.supply:
            groups.setdefault(flow.place, []).append(flow)
    return {
        flow: people
        for flows in groups.values()
        for flow, people in zip(flows, chance.whole(_share_out(scope, flows)), strict=True)
    }


def _share_out(scope: Scope, flows: Sequence[Flow]) -> Value:
    """Divide one step's supply among the strata and `flows`, which make the first axis."""
    model, opening, first = scope.model, scope.opening, flows[0]
    assert first.supply and first.asked
    each = [routes.confined(model, flow, opening[str(flow.source)]) for flow in flows]
    need = eligible = add(each) * np.ones(model.shape)
    if first.supply.coverage and (covered := first.supply.covered):
        counted_by = scope.layout.names.strata_of(covered.tree)
        moved = {first.move.over} if first.move else set()
        pooled = [model.axis_of(key) for key in model.strata if key not in counted_by - moved]
        reached = sum_over(
            opening.value(covered), model.shape, [*map(model.axis_of, counted_by & moved)]
        )
        size = sum_over(opening["stratum_size"], model.shape, pooled)
        room = at_least_zero(opening.value(first.supply.coverage) * size - reached)
        waiting = sum_over(eligible, model.shape, pooled)
        need = eligible * divide(at_most(room, waiting), waiting)
    pool = {"supply": at_least_zero(scope.value(first.asked)) / model.steps_per_day}
    claim = Capacity(claims=(("need", "supply"),), order=first.supply.order)
    given = triage.allocate(model, claim, pool, {"need": need})[care_name("need", "supply")]
    share = divide(given, eligible)
    return jnp.stack([people * share for people in each])
