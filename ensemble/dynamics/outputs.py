"""A name's value on one day, gathered over the strata that a study does not keep."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.scope import Layout
from ensemble.language.values import shape_of


def read_output(layout: Layout, view: Any, name: str, by: Collection[str] = ()) -> Value:
    strata, own = layout.model.strata, layout.names.strata_of(name)
    value = jnp.asarray(view[name], float)
    if not own:
        return value.reshape(())
    summed = tuple(i for i, key in enumerate(strata) if key not in own or key not in by)
    return jnp.broadcast_to(value, shape_of(own, strata)).sum(summed)
