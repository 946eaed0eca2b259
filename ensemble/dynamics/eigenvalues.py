"""The dominant eigenvalue of K = C diag(w), where C is known only by its products with vectors.

Power iteration finds the left and right eigenvectors, u <- u K and v <- K v. The eigenvalue is the
two-sided Rayleigh quotient u K v / u v (Golub and Van Loan, 2013, Matrix Computations, chapter 7).
Its error is of second order in the vectors', and it gives the gradient without differentiating the
loop.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, is_constant, reciprocal_or_zero

#: Up to this many strata, a constant matrix is written out and solved directly.
MOST_EXACT = 1000
_STEPS = (64, 256, 1024, 4096, 16384)
_TOLERANCE = 2e-4
# Keeps the iteration from circling when strata meet only each other.
_SHIFT = 0.1

#: meet(x, False) is C x, and meet(x, True) is x C.
Meet = Callable[[Value, bool], Value]


def largest(matrix: np.ndarray) -> np.ndarray:
    """Return the spectral radius of a matrix, or of each matrix in a stack."""
    return np.abs(np.linalg.eigvals(np.nan_to_num(matrix))).max(-1)


def of_operator(meet: Meet, w: Value, matrices: Mapping[int, np.ndarray], exact: bool) -> Value:
    """Return the dominant eigenvalue of C diag(w), with the strata's axes kept at length 1.

    Args:
        meet: Multiplies by C.
        matrices: The Kronecker factors of C, by axis. They decide the number of iterations.
        exact: Whether to form the matrix and solve it directly.
    """
    if exact:
        size = math.prod(w.shape)
        columns = meet(np.eye(size).reshape(size, *w.shape) * w, False).reshape(size, size)
        return largest(columns).reshape([1] * w.ndim)
    plans = [
        _iterations_needed(matrix.astype(float).tobytes(), len(matrix))
        for matrix in matrices.values()
    ]
    diagonal = None
    if any(from_diagonal for _, from_diagonal in plans):
        each = (m.diagonal().reshape(-1, *[1] * (-1 - axis)) for axis, m in matrices.items())
        diagonal = functools.reduce(np.multiply, each)
    # Starting from the diagonal says nothing of how the other matrices converge.
    steps = _STEPS[3] if len(plans) > 1 and diagonal is not None else max(plans)[0]
    return _iterate(meet, w, tuple(matrices), steps, diagonal if len(plans) == 1 else None)


@functools.lru_cache(maxsize=16)
def _iterations_needed(matrix_bytes: bytes, size: int) -> tuple[int, bool]:
    """Return the fewest iterations that converge, and whether to start from the diagonal.

    They are found on trial weights. Strata that hardly meet need more iterations.
    """
    matrix = np.frombuffer(matrix_bytes).reshape(size, size)
    spreads = np.array([0.003, 0.02, 0.1, 0.9])[:, None]
    noise = 1 - spreads * np.random.default_rng(0).random((len(spreads), size))
    # Weights that bring the strata level are the hardest.
    trials = np.vstack([noise, noise * reciprocal_or_zero(matrix.sum(0))])
    exact = largest(matrix * trials[:, None])[:, None]

    def meet(x: np.ndarray, transposed: bool) -> np.ndarray:
        return x @ (matrix if transposed else matrix.T)

    for steps, from_diagonal in itertools.product(_STEPS, (False, True)):
        found = _iterate(meet, trials, (-1,), steps, matrix.diagonal() if from_diagonal else None)
        if np.allclose(found, exact, _TOLERANCE, 0):
            return steps, from_diagonal
    return _STEPS[-1], False


def _iterate(
    meet: Meet, w: Value, axes: tuple[int, ...], steps: int, diagonal: np.ndarray | None
) -> Value:
    def total(x: Value) -> Value:
        return x.sum(axes, keepdims=True)

    constant = is_constant(meet(w, False))
    held = (lambda x: x) if constant else jax.lax.stop_gradient
    fixed = held(w)

    def improved(guess: Value, image: Value) -> Value:
        return held((image * reciprocal_or_zero(total(image)) + _SHIFT * guess) / (1 + _SHIFT))

    def iterate(vectors: tuple[Value, Value], _: None) -> tuple[tuple[Value, Value], None]:
        left, right = vectors
        left = improved(left, meet(left, True) * fixed)
        return (left, improved(right, meet(right * fixed, False))), None

    start = np.ones(w.shape)
    if diagonal is not None:  # Where the iteration would lead if strata met only themselves.
        own = fixed * diagonal
        start = (own * reciprocal_or_zero(own.max(axes, keepdims=True))) ** 1024 + 1e-12
    left = right = start / total(start)
    if constant:
        for _ in range(steps):
            (left, right), _ = iterate((left, right), None)
    else:
        first = jnp.asarray(left, float)
        (left, right), _ = jax.lax.scan(iterate, (first, first), length=steps)
    return total(meet(left, True) * w * right) * reciprocal_or_zero(total(left * right))
