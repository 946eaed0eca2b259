"""Who meets whom, by a contact matrix C over strata of sizes N:

    mix(x)_i = sum_j C_ij x_j / N_j        dominant(w) = the largest eigenvalue of C diag(w)

With w the infections that a case causes for each daily contact, C diag(w) has the eigenvalues of
the next-generation matrix (Diekmann, Heesterbeek and Metz, 1990). Without a matrix, mixing is
homogeneous: C_ij = N_j / N. With settings, C = sum_s weight_s C_s.
With several stratifications C is the Kronecker product of their matrices, which is never formed.
"""

import functools
import itertools
import operator
from collections.abc import Sequence

import numpy as np

from ensemble.dynamics import eigenvalues
from ensemble.dynamics.arithmetic import (
    Value,
    add,
    is_constant,
    reciprocal_or_zero,
    sum_over,
    times_along,
    varies_over,
    where,
)
from ensemble.dynamics.eigenvalues import Vectors, Weights
from ensemble.language.model import Contacts, Model


def mix(model: Model, people: Value, sizes: Value, weights: Sequence[Value]) -> Value:
    """How many of `people` one member of each stratum meets.

    Without a matrix everyone has one contact, so this is total(people) / N.
    """
    named = dict(zip(model.contact_weights, weights, strict=False))
    return _meet(model, model.contacts, named, _per_head(model, people, sizes), False)


def dominant(
    model: Model,
    w: Value,
    sizes: Value,
    first_sizes: Value,
    weights: Sequence[Value],
    guess: Vectors | None = None,
) -> tuple[Value, Vectors | None]:
    """Return the dominant eigenvalue of C diag(w), and its eigenvectors if they were needed.

    Args:
        sizes: The strata's sizes, which weight the mean of w over strata that mix freely.
        first_sizes: The strata's sizes on day 0.
        weights: The weight of each contact setting. If it is empty, every weight is 1.
        guess: Earlier eigenvectors, in the shape of `first_guess`.
    """
    every_axis = range(-len(model.shape), 0)
    w, scale = (w, 1.0) if any(varies_over(w, axis) for axis in every_axis) else (1.0, w)
    each, w = w, _averaged(model, w, sizes)
    if not model.contacts:
        return scale * w, None
    # An empty stratum passes nothing on, whatever the matrix says of it.
    peopled = _per_head(model, first_sizes, first_sizes) > 0
    if not (is_constant(peopled) and peopled.all()):
        w = w * where(_per_head(model, sizes, sizes) > 0, 1.0, 0.0)
    named = {
        name: _pooled_weight(model, weight, each, sizes)
        for name, weight in zip(model.contact_weights, weights, strict=False)
    }
    # A matrix along which nothing varies is a factor of the eigenvalue.
    joint = []
    for contacts in model.contacts:
        varied = any(varies_over(x, model.axis_of(contacts.over)) for x in (w, *named.values()))
        if varied or named.keys() & set(contacts.weights):
            joint.append(contacts)
        else:
            scale = scale * eigenvalues.largest(contacts.matrix)
    if not joint:
        return scale * w, None
    shape = [n if any(c.over == key for c in joint) else 1 for key, n in _sizes_of(model)]
    if guess:
        cut = tuple(map(slice, shape))
        guess = guess[0][cut], guess[1][cut]
    value, vectors = eigenvalues.of_operator(
        functools.partial(_meet, model, joint),
        named,
        w * np.ones(shape),
        [model.axis_of(contacts.over) for contacts in joint],
        guess,
    )
    return scale * value, vectors


def first_guess(model: Model) -> Vectors:
    """Return vectors to start from, with an element for each stratum of the contact matrices."""
    pooled = _pooled_axes(model)
    shape = [1 if model.axis_of(key) in pooled else n for key, n in _sizes_of(model)]
    return np.ones(shape), np.ones(shape)


def _sizes_of(model: Model) -> list[tuple[str, int]]:
    return [(key, len(labels)) for key, labels in model.strata.items()]


def _pooled_axes(model: Model) -> list[int]:
    """Return the axes of the stratifications that have no contact matrix, and so mix freely."""
    kept = {contacts.over for contacts in model.contacts}
    return [model.axis_of(key) for key in model.strata if key not in kept]


def _per_head(model: Model, people: Value, sizes: Value) -> Value:
    axes = _pooled_axes(model)
    heads = sum_over(sizes, model.shape, axes)
    return sum_over(people, model.shape, axes) * reciprocal_or_zero(heads)


def _averaged(model: Model, value: Value, sizes: Value) -> Value:
    pooled = any(varies_over(value, axis) for axis in _pooled_axes(model))
    return _per_head(model, value * sizes, sizes) if pooled else value


def _pooled_weight(model: Model, weight: Value, w: Value, sizes: Value) -> Value:
    """Average a setting's weight over the strata that mix freely, in proportion to w * sizes."""
    if not any(varies_over(weight, axis) for axis in _pooled_axes(model)):
        return weight
    return _per_head(model, weight * w * sizes, w * sizes)


def _meet(
    model: Model, factors: Sequence[Contacts], weights: Weights, x: Value, transposed: bool
) -> Value:
    """Return C x, or x C if transposed.

    A setting's weight belongs to the person who makes the contact, so it scales the rows of C.
    """

    def through(x: Value, contacts: Contacts, matrix: np.ndarray) -> Value:
        return times_along(x, matrix if transposed else matrix.T, model.axis_of(contacts.over))

    def plainly(x: Value) -> Value:
        for contacts in factors:
            x = x if contacts.weights else through(x, contacts, contacts.matrix)
        return x

    if not (weighted := [contacts for contacts in factors if contacts.weights]):
        return plainly(x)
    start, parts = x if transposed else plainly(x), []
    for terms in itertools.product(*(_terms(contacts, weights) for contacts in weighted)):
        weight = functools.reduce(operator.mul, (weight for weight, _ in terms))
        part = weight * start if transposed else start
        for contacts, (_, matrix) in zip(weighted, terms, strict=True):
            part = through(part, contacts, matrix)
        parts.append(part if transposed else weight * part)
    return plainly(add(parts)) if transposed else add(parts)


def _terms(contacts: Contacts, weights: Weights) -> list[tuple[Value, np.ndarray]]:
    """Return (weight, matrix) for each setting, merging those whose weight is a constant scalar."""
    each = [weights.get(name, 1.0) for name in contacts.weights]
    pairs = list(zip(each, contacts.matrices, strict=True))
    plain = [is_constant(weight) and np.size(weight) == 1 for weight in each]
    merged = [np.ravel(w)[0] * m for (w, m), fixed in zip(pairs, plain, strict=True) if fixed]
    others = [pair for pair, fixed in zip(pairs, plain, strict=True) if not fixed]
    return [(1.0, add(merged)), *others] if merged else others
