"""A name's value on one day, gathered over the strata that a study does not keep."""

from collections.abc import Collection
from typing import Any

import jax.numpy as jnp

from ensemble.dynamics.arithmetic import Value, divide
from ensemble.dynamics.scope import Layout
from ensemble.language.expressions import Expression
from ensemble.language.values import shape_of


def read_output(
    layout: Layout,
    view: Any,
    name: str | Expression,
    by: Collection[str] = (),
    cell: tuple[tuple[str, int], ...] = (),
) -> Value:
    """Return a name's value, summed over the stratifications that are not in `by`.

    For an intensity, such as prevalence, the population-weighted mean replaces the sum. `cell`
    picks one stratum in place of `by`, as pairs of a stratification and a label's index.
    """
    if cell:
        keys, indices = zip(*cell, strict=True)
        return read_output(layout, view, name, keys)[indices]
    if isinstance(name, Expression):
        return jnp.sum(jnp.asarray(view.value(name), float))
    strata, own = layout.model.strata, layout.names.strata_of(name)
    value = jnp.asarray(view[name], float)
    if not own:
        return value.reshape(())
    summed = tuple(i for i, key in enumerate(strata) if key not in own or key not in by)
    if layout.model.kinds.get(name) == "intensity" and not own <= set(by):
        sizes = jnp.broadcast_to(view["stratum_size"], layout.model.shape)
        return divide((value * sizes).sum(summed), sizes.sum(summed))
    return jnp.broadcast_to(value, shape_of(own, strata)).sum(summed)
