"""Works out the strata in which a flow acts, and those into which it carries people.

A move by the matrix M takes people out of stratum i at rate x sum_j M_ij, and of those the share
M_ij / sum_j M_ij go to j.
"""

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, call, library, times_along, where
from ensemble.dynamics.chance import Deterministic, Stochastic
from ensemble.language.labels import along, among, same_label
from ensemble.language.model import Flow, Model, Move


def confined(model: Model, flow: Flow, size: Value) -> Value:
    """Return a flow's rate, share or number, set to 0 in the strata where it does not act."""
    if not flow.only and not flow.move:
        return size
    acts = among(flow.only, model.strata, flow.place)
    if (move := flow.move) and not flow.ends_dwell:
        if move.matrix is not None:
            rates = along(move.matrix.sum(1), move.over, model.strata)
            acts, size = acts & (rates > 0), call("multiply", size, rates) if flow.rate else size
        elif flow.keeps_place or _is_next(model, move):
            acts = acts & ~_arrived(model, move)
    return where(acts, size, 0.0)


def carried(model: Model, flow: Flow, people: Value, chance: Deterministic) -> Value:
    """Return the people of a flow by the stratum in which they arrive, given where they left."""
    if not (move := flow.move):
        return people
    axis, xp = model.axis_of(move.over), library(people)
    people = xp.broadcast_to(people, np.broadcast_shapes(np.shape(people), model.shape))
    if move.matrix is not None:
        out = move.matrix.sum(1, keepdims=True)
        shares = np.where(out > 0, move.matrix / np.where(out > 0, out, 1), np.eye(len(out)))
        if not isinstance(chance, Stochastic):
            return times_along(people, shares, axis)
        ways = shares.T.reshape(len(out), *[1] * (people.ndim + axis), -1, *[1] * (-1 - axis))
        return jnp.moveaxis(chance.multinomial(people, ways).sum(axis), 0, axis)
    arrived = _arrived(model, move)
    if _is_next(model, move):
        earlier, last = xp.split(people, [people.shape[axis] - 1], axis)
        return xp.concatenate([xp.zeros_like(last), earlier], axis) + where(arrived, people, 0.0)
    return where(arrived, people.sum(axis, keepdims=True), 0.0)


def _is_next(model: Model, move: Move) -> bool:
    return move.to == "next" and "next" not in model.strata[move.over]


def _arrived(model: Model, move: Move) -> np.ndarray:
    """Return a mask of the strata that are already at this move's destination."""
    labels = model.strata[move.over]
    if _is_next(model, move) or move.to in labels:
        last = labels[-1] if _is_next(model, move) else move.to
        return among({move.over: [last]}, model.strata, model.place)
    return same_label(move.over, move.to, model.strata, model.place)
