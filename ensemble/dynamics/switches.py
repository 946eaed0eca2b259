"""Locates discontinuities in time (switches), so that RK4 can stop at them and keep its order.

Times here are fractions of the step, from 0 to 1. A switch is at the root of its test g, found by
one secant step: g(0) / (g(0) - g(1)). If g is linear in t, the root and its gradient are exact.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import FUNCTIONS, Value, call, divide, is_constant, where
from ensemble.dynamics.scope import Layout, Scope
from ensemble.language.expressions import Call
from ensemble.language.structure import roots_of_tree

# Further switches within one step are moved to its end, which the measured error shows.
MOST_SPLITS = 3
_MOST_CHECKED = 2**22
_ON_THE_GRID = 1e-6


def margin(t: Value, steps_per_day: int) -> Value:
    """Return a fraction of a step that is small, yet above the rounding error of the time t."""
    rounding = float(jnp.finfo(t.dtype).eps)
    return call("minimum", 0.25, rounding * (64 + 4 * steps_per_day * t))


def between_steps(times: Iterable[Value], steps_per_day: int) -> set[int]:
    """Return the indices of the times that can fall inside a step. Each may be an array."""
    steps = [np.where(np.isfinite(time), time, 0) * steps_per_day for time in times]
    return {i for i, at in enumerate(steps) if np.any(np.abs(at - np.round(at)) > _ON_THE_GRID)}


def splits_needed(layout: Layout, steady: Mapping[str, Value], days: int) -> int:
    """Return the number of switches that one step must be able to stop at.

    Args:
        steady: The parameters that do not change during the run.
    """
    model, count = layout.model, layout.switches_between_steps
    steps = days * model.steps_per_day
    fixed = {name: value for name, value in steady.items() if is_constant(value)}
    for switch in layout.switches:
        known = roots_of_tree(switch, model, layout.names) - {"t"} <= fixed.keys()
        cells = np.prod([len(model.strata[key]) for key in layout.names.strata_of(switch)])
        if known and steps * cells <= _MOST_CHECKED:
            start = np.arange(steps).reshape(-1, *[1] * len(model.shape))
            early, late = ((start + x) / model.steps_per_day for x in (1e-6, 1 - 1e-6))
            before = Scope(layout, {**fixed, "t": early}, batched=True)
            after = Scope(layout, {**fixed, "t": late}, batched=True, switches_at=before)
            count += int(np.isfinite(_crossing(switch, before, after)).sum(0).clip(max=1).sum())
        else:
            count += int(cells)
    return min(count, MOST_SPLITS)


def crossings(before: Scope, after: Scope, low: Value, high: Value) -> Iterator[Value]:
    """Yield the time between `low` and `high` at which each switch flips, or else infinity."""
    for switch in before.layout.switches:
        share = _crossing(switch, before, after)
        flips = share < np.inf
        yield where(flips, low + (high - low) * where(flips, share, 0.0), np.inf)


def first_stop(times: Iterable[Value], after: Value, slack: Value) -> Value:
    """The first of these times that is past `after` and within the step, or else its end."""
    ahead = [jnp.where((after < t) & (t <= 1 + slack), t, np.inf) for t in times]
    cells = [cell for time in ahead for cell in jnp.unstack(time.ravel())]
    first = functools.reduce(lambda a, b: jnp.where(b < a, b, a), cells, jnp.asarray(np.inf))
    first = jnp.where(first < np.inf, first, 1.0)
    # A switch at the very end takes no time, but still has its gradient.
    return jnp.where(first < 1 - slack, first, 1 + (first - jax.lax.stop_gradient(first)))


def _crossing(switch: Call, before: Scope, after: Scope) -> Value:
    """Return the fraction of the way from `before` to `after` at which a switch flips, or inf."""
    early, late = before.arguments(switch), after.arguments(switch)
    if switch.function == "mod":
        early, late = [divide(*early)], [divide(*late)]
    if switch.function in ("floor", "mod"):
        whole = FUNCTIONS["floor"](early[0])
        level = where(late[0] < early[0], whole, whole + 1)
        first, last = early[0] - level, late[0] - level
    else:
        first, last = (call("subtract", *sides) for sides in (early, late))
    flips = ((first < 0) & (last >= 0)) | ((first > 0) & (last <= 0))
    return where(
        flips, call("divide", first, where(flips, call("subtract", first, last), 1.0)), np.inf
    )
