"""Allocates beds or doses in order of priority, anew at each step.

For each rank, and within it each claim: given = min(free, sum_i need_i), of which stratum i gets
need_i / sum_i need_i. Both `free` and `need` then fall by what was given.
"""

from collections.abc import Mapping

import numpy as np

from ensemble.dynamics.arithmetic import Value, add, at_most, divide, library
from ensemble.language.model import NO_CARE, Capacity, Model, Order, care_name, occupancy_name


def allocate(
    model: Model, capacity: Capacity, beds: Mapping[str, Value], patients: Mapping[str, Value]
) -> dict[str, Value]:
    """The people in each kind of care, and each pool's occupancy, under their output names.

    Strata of equal priority share what is free in proportion to their need.
    """
    order, xp = capacity.order, library(*beds.values(), *patients.values())
    axis = model.axis_of(order.ranked) if order.ranked else 0
    strata = tuple(range(-len(model.shape), 0))
    # The self-check's trial states have further axes before the strata.
    batched = any(np.ndim(x) > len(strata) for x in (*beds.values(), *patients.values()))

    if batched:
        shape = np.broadcast_shapes(*map(np.shape, (*beds.values(), *patients.values())))
        patients = {who: np.broadcast_to(people, shape) for who, people in patients.items()}

    def total(people: Value) -> Value:
        return xp.sum(people, strata, keepdims=True) if batched else xp.sum(people)

    free = {pool: size if batched else xp.reshape(size, ()) for pool, size in beds.items()}
    parts: dict[str, dict[int, Value]] = {name: {} for name in capacity.care_names}
    for rank in _ranks(model, order):
        part = (..., slice(rank, rank + 1), *[slice(None)] * (-1 - axis)) if order.ranked else ()
        waiting = {who: people[part] for who, people in patients.items()}
        for who, pool in capacity.claims:
            need = total(waiting[who])
            given = at_most(need, free[pool])
            free[pool] = free[pool] - given
            if np.size(waiting[who]) == 1 and not batched:
                admitted = xp.reshape(given, np.shape(waiting[who]))
            else:
                admitted = waiting[who] * divide(given, need)
            parts[care_name(who, pool)][rank] = admitted
            waiting[who] = waiting[who] - admitted
        for who, people in waiting.items():
            parts[care_name(who, NO_CARE)][rank] = people

    care = {
        name: xp.concatenate([part[i] for i in sorted(part)], axis) if order.ranked else part[0]
        for name, part in parts.items()
    }
    for pool, size in beds.items():
        used = add(total(care[care_name(who, p)]) for who, p in capacity.claims if p == pool)
        care[occupancy_name(pool)] = at_most(used, size)  # Rounding must not show a pool overfull.
    return care


def _ranks(model: Model, order: Order) -> list[int]:
    if not order.ranked:
        return [0]
    labels = model.strata[order.ranked]
    if isinstance(order.ranking, str):
        return list(range(len(labels)))[:: -1 if order.ranking == "last_to_first" else 1]
    return [labels.index(label) for label in order.ranking]
