"""The dominant eigenvalue of K = C diag(w), where C is known only by its products with vectors.

Power iteration finds the left and right eigenvectors, u <- u K and v <- K v. The eigenvalue is the
two-sided Rayleigh quotient q = u K v / u v (Golub and Van Loan, 2013, Matrix Computations, chapter
7). Its error is of second order in the vectors', and it gives the gradient without differentiating
the loop.

For any positive v, the eigenvalue is at most max (K v)_i / v_i, and likewise for u (the
Collatz-Wielandt bound). Each draw iterates until both bounds are close to q. So the answer holds
wherever the iteration began, and yesterday's vectors can be used to shorten it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, is_constant, library, reciprocal_or_zero

#: Up to this many strata, a constant matrix is written out and solved directly.
MOST_EXACT = 200
# How far the bounds may lie above the quotient. Later rounds allow up to 16 times this, which
# only a defective matrix needs, such as a long one-way chain of equal strata.
_TOLERANCE = 2e-4
# The square of the residuals, which estimates the quotient's error, in what is only reported.
_REPORTED_ERROR = 1e-7
# Rounding may keep that from being reached, so it is waited for only so many iterations.
_POLISHING = 128
# After the first few iterations, momentum is used in the first quarter of each round. The rest of
# a round is for matrices with complex eigenvalues, on which momentum fails.
_EASY, _ROUND, _MOST_ITERATIONS = 6, 4096, 2**14
# The share of each step that is taken, in the first few and later. Whole steps would circle when
# strata meet only each other.
_DAMPING = 0.9, 0.6
# No element falls to 0, from where it could not rise when its stratum takes the lead.
_FLOOR = 1e-30
# An eigenvalue below this is 0, as where no chain of infections leads back to its start.
_NOTHING = 1e-12

Weights = Mapping[str, Value]
#: meet(weights, x, False) is C x, and meet(weights, x, True) is x C.
Meet = Callable[[Weights, Value, bool], Value]
#: The left and the right eigenvector.
Vectors = tuple[Value, Value]


class _Search(NamedTuple):
    vectors: Vectors
    #: The factor by which each element last grew, or 1 if it has no momentum.
    growth: Vectors
    iterations: Value
    is_open: Value


def largest(matrix: np.ndarray) -> np.ndarray:
    """Return the spectral radius of a matrix, or of each matrix in a stack."""
    return np.abs(np.linalg.eigvals(np.nan_to_num(matrix))).max(-1)


def of_operator(
    meet: Meet, weights: Weights, w: Value, axes: Sequence[int], guess: Vectors | None = None
) -> tuple[Value, Vectors | None]:
    """Return the dominant eigenvalue of C diag(w), and its vectors if they were needed.

    The eigenvalue keeps the strata's `axes` at length 1. It is NaN if the iteration fails. Without
    a `guess` it may scale a rate, and so is refined until it is smooth enough to differentiate.
    """
    axes, constant = tuple(axes), is_constant(w, *weights.values())
    size = math.prod(w.shape[axis] for axis in axes)
    is_single = w.size == size and all(np.ndim(x) <= -min(axes) for x in weights.values())
    if constant and is_single and size <= MOST_EXACT:
        columns = meet(weights, np.eye(size).reshape(size, *w.shape) * w, False)
        return largest(columns.reshape(size, size)).reshape([1] * w.ndim), None

    xp = np if constant else jnp
    held = np.real if constant else jax.lax.stop_gradient
    fixed, settings = abs(held(w)), {name: held(x) for name, x in weights.items()}
    ones = xp.ones(np.broadcast_shapes(w.shape, *map(np.shape, weights.values())))
    error = _REPORTED_ERROR if guess else float(np.finfo(ones.dtype).eps)
    vectors = (held(guess[0]), held(guess[1])) if guess and not constant else (ones, ones)

    def improved(search: _Search) -> _Search:
        left, right = search.vectors
        images = meet(settings, left, True) * fixed, meet(settings, right * fixed, False)
        return _improved(search, images, axes, error)

    def goes_on(search: _Search) -> Value:
        return (search.is_open & (search.iterations < _MOST_ITERATIONS)).any()

    is_open = xp.ones(ones.sum(axes, keepdims=True).shape, bool)
    search = _Search(vectors, (ones, ones), xp.zeros(()), is_open)
    if constant:
        with np.errstate(all="ignore"):
            while goes_on(search):
                search = improved(search)
    else:
        search = jax.lax.while_loop(goes_on, improved, search)
    left, right = search.vectors
    top, bottom = (
        (left * x).sum(axes, keepdims=True) for x in (meet(weights, w * right, False), right)
    )
    return xp.where(search.is_open, np.nan, top * reciprocal_or_zero(bottom)), search.vectors


def _improved(search: _Search, images: Vectors, axes: tuple[int, ...], error: float) -> _Search:
    """Test the vectors, whose products with K are `images`, and take one step.

    Close eigenvalues call for Nesterov's momentum, here on the logarithms so that the vectors stay
    positive. An element loses it on turning round (O'Donoghue and Candes, 2015).
    """
    xp = library(*images)

    def total(x: Value) -> Value:
        return x.sum(axes, keepdims=True)

    (left, right), count = search.vectors, search.iterations
    overlap = left * right
    per_overlap = 1 / total(overlap)
    quotient = total(left * images[1]) * per_overlap
    inverse = 1 / xp.where(quotient < _NOTHING, _NOTHING, quotient)
    images = images[0] * inverse, images[1] * inverse
    u, v = images[0] / left - 1, images[1] / right - 1
    is_rough = (total(overlap * abs(u * v)) * per_overlap > error) & (count < _POLISHING)
    excess = xp.where(u > v, u, v).max(axes, keepdims=True)
    rounds = xp.floor(count / _ROUND)
    is_open = (is_rough & (quotient > _NOTHING)) | (excess > _TOLERANCE * (1 + rounds) ** 2)
    is_slow = is_open & (count >= _EASY)
    accelerates = is_slow & (count - _ROUND * rounds < _ROUND / 4)
    damping = xp.where(is_slow, _DAMPING[1], _DAMPING[0]).astype(left.dtype)

    def step(x: Value, image: Value, gain: Value, before: Value) -> tuple[Value, Value]:
        growth = (1 + damping * gain) * before
        keeps = accelerates & (gain * (before - 1) >= 0) & (abs(growth - 1) < 0.5)
        growth = xp.where(keeps, growth, 1.0)
        x = (x + damping * (image - x)) * growth
        x = x * (1 / total(x))
        return xp.where(x > _FLOOR, x, _FLOOR), growth

    vectors, growth = zip(*map(step, search.vectors, images, (u, v), search.growth), strict=True)
    return _Search(vectors, growth, count + 1, is_open)
