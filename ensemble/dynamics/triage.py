"""Giving out beds in order of priority, anew at each step.

For each rank, and within it each claim: given = min(free, sum_i need_i), of which stratum i gets
need_i / sum_i need_i. Both `free` and `need` then fall by what was given.
"""

from collections.abc import Mapping

import numpy as np

from ensemble.dynamics.arithmetic import Value, add, at_most, divide, library
from ensemble.language.model import NO_CARE, Model, care_name, occupancy_name


def allocate(
    model: Model, beds: Mapping[str, Value], patients: Mapping[str, Value]
) -> dict[str, Value]:
    """The people in each kind of care, and each pool's occupancy, under their output names.

    Strata of equal priority share what is free in proportion to their need.
    """
    capacity, xp = model.capacity, library(*beds.values(), *patients.values())
    axis = list(model.strata).index(capacity.ranked) if capacity.ranked else 0
    free = {pool: xp.reshape(size, ()) for pool, size in beds.items()}
    parts: dict[str, dict[int, Value]] = {name: {} for name in capacity.care_names}
    for rank in _ranks(model):
        part = (*[slice(None)] * axis, slice(rank, rank + 1)) if capacity.ranked else ()
        waiting = {who: people[part] for who, people in patients.items()}
        for who, pool in capacity.claims:
            need = xp.sum(waiting[who])
            given = at_most(need, free[pool])
            free[pool] = free[pool] - given
            if np.size(waiting[who]) == 1:
                admitted = xp.reshape(given, np.shape(waiting[who]))
            else:
                admitted = waiting[who] * divide(given, need)
            parts[care_name(who, pool)][rank] = admitted
            waiting[who] = waiting[who] - admitted
        for who, people in waiting.items():
            parts[care_name(who, NO_CARE)][rank] = people

    care = {
        name: xp.concatenate([part[i] for i in sorted(part)], axis) if capacity.ranked else part[0]
        for name, part in parts.items()
    }
    for pool, size in beds.items():
        used = add(xp.sum(care[care_name(who, p)]) for who, p in capacity.claims if p == pool)
        care[occupancy_name(pool)] = at_most(used, size)  # Rounding must not show a pool overfull.
    return care


def _ranks(model: Model) -> list[int]:
    capacity = model.capacity
    if not capacity.ranked:
        return [0]
    labels = model.strata[capacity.ranked]
    if isinstance(capacity.ranking, str):
        return list(range(len(labels)))[:: -1 if capacity.ranking == "last_to_first" else 1]
    return [labels.index(label) for label in capacity.ranking]
