"""Who meets whom, by a contact matrix C over strata of sizes N:

    mix(x)_i = sum_j C_ij x_j / N_j        dominant(w) = the largest eigenvalue of C diag(w)

With w the infections that a case causes for each daily contact, C diag(w) has the eigenvalues of
the next-generation matrix. Without a matrix, C_ij = N_j / N.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import (
    Value,
    is_constant,
    library,
    reciprocal_or_zero,
    sum_over,
    varies_over,
    where,
)
from ensemble.language.model import Model

_POWER_STEPS = (64, 256, 1024, 4096, 16384)
_POWER_TOLERANCE = 2e-4
# Keeps the iteration from circling when strata meet only each other.
_POWER_SHIFT = 0.1


def mix(model: Model, people: Value, sizes: Value) -> Value:
    """How many of `people` one member of each stratum meets.

    Without a matrix everyone has one contact, so this is total(people) / N.
    """
    share = _per_head(model, people, sizes)
    if not model.contacts:
        return share
    axis, xp = _contact_axis(model), library(share)
    return xp.moveaxis(_times(xp.moveaxis(share, axis, -1), model.contacts.matrix.T), -1, axis)


def dominant(model: Model, weights: Value, sizes: Value) -> Value:
    """The largest eigenvalue of the next-generation matrix, contacts x diag(weights)."""
    if any(varies_over(weights, axis) for axis in range(-len(model.shape), 0)):
        weights, scale = _per_head(model, weights * sizes, sizes), 1.0
    else:
        weights, scale = 1.0, weights
    if not model.contacts:
        return scale * weights
    # An empty stratum passes nothing on, whatever the matrix says of it.
    weights = weights * where(_per_head(model, sizes, sizes) > 0, 1.0, 0.0)
    matrix, axis = model.contacts.matrix, _contact_axis(model)
    rows = library(weights).moveaxis(weights, axis, -1)
    return scale * (_largest_eigenvalue if is_constant(rows) else _spectral_radius)(matrix, rows)


def _contact_axis(model: Model) -> int:
    assert model.contacts
    return list(model.strata).index(model.contacts.over) - len(model.strata)


def _per_head(model: Model, people: Value, sizes: Value) -> Value:
    kept = _contact_axis(model) if model.contacts else None
    axes = [axis for axis in range(-len(model.shape), 0) if axis != kept]
    heads = sum_over(sizes, model.shape, axes)
    return sum_over(people, model.shape, axes) * reciprocal_or_zero(heads)


def _times(rows: Value, matrix: np.ndarray) -> Value:
    if is_constant(rows):
        return rows @ matrix
    # A GPU would otherwise round float32 to 10 bits here.
    return jnp.matmul(rows, matrix, precision=jax.lax.Precision.HIGHEST)


def _spectral_radius(matrix: np.ndarray, weights: Value) -> Value:
    return _power_iteration(
        matrix, weights, *_iteration_plan(matrix.astype(float).tobytes(), len(matrix))
    )


@functools.lru_cache(maxsize=16)
def _iteration_plan(matrix_bytes: bytes, size: int) -> tuple[int, bool]:
    """The cheapest iteration that is right on trial weights. Strata that hardly meet need more."""
    matrix = np.frombuffer(matrix_bytes).reshape(size, size)
    spreads = np.array([0.003, 0.02, 0.1, 0.9])[:, None]
    noise = 1 - spreads * np.random.default_rng(0).random((len(spreads), size))
    # Weights that bring the strata level are the hardest.
    trials = np.vstack([noise, noise * reciprocal_or_zero(matrix.sum(0))])
    exact = _largest_eigenvalue(matrix, trials)
    for plan in itertools.product(_POWER_STEPS, (False, True)):
        if np.allclose(_power_iteration(matrix, trials, *plan), exact, _POWER_TOLERANCE, 0):
            return plan
    return _POWER_STEPS[-1], False


def _largest_eigenvalue(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    finite = np.nan_to_num(weights)[..., None, :]
    return np.abs(np.linalg.eigvals(matrix * finite)).max(-1, keepdims=True)


def _power_iteration(matrix: np.ndarray, weights: Value, steps: int, from_diagonal: bool) -> Value:
    """For K = matrix x diag(weights), iterate u <- u K and v <- K v, and give u K v / u v.

    That has the square of the vectors' error, and the exact gradient without the loop's.
    """
    xp = library(weights)
    fixed = weights if xp is np else jax.lax.stop_gradient(weights)

    def improved(guess: Value, image: Value) -> Value:
        blend = image * reciprocal_or_zero(image.sum(-1, keepdims=True)) + _POWER_SHIFT * guess
        return blend / (1 + _POWER_SHIFT)

    def iterate(vectors: tuple[Value, Value], _: None) -> tuple[tuple[Value, Value], None]:
        left, right = vectors
        left = improved(left, _times(left, matrix) * fixed)
        return (left, improved(right, _times(right * fixed, matrix.T))), None

    start = xp.full(fixed.shape, 1 / len(matrix))
    if from_diagonal:  # Where the iteration would lead if strata met only themselves.
        own = fixed * matrix.diagonal()
        start = (own * reciprocal_or_zero(own.max(-1, keepdims=True))) ** 1024 + 1e-12
        start = start / start.sum(-1, keepdims=True)
    left = right = start
    if xp is np:
        for _ in range(steps):
            (left, right), _ = iterate((left, right), None)
    else:
        (left, right), _ = jax.lax.scan(iterate, (left, right), length=steps)
    top = (_times(left, matrix) * weights * right).sum(-1, keepdims=True)
    return top * reciprocal_or_zero((left * right).sum(-1, keepdims=True))
