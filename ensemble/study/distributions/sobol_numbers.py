"""The scrambled direction numbers of `scipy.stats.qmc.Sobol`, exactly, without its slow import.

The direction numbers are Joe and Kuo's (2008), from SciPy's table. They are scrambled by a random
lower triangular matrix and a random shift (Matousek 1998).
"""

import functools
from importlib.util import find_spec
from pathlib import Path

import numpy as np

BITS = 30


def scrambled_directions(dimensions: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first point as integers, (dimension,), and the directions, (dimension, bit)."""
    random, place = np.random.default_rng(seed).spawn(1)[0], np.arange(BITS, dtype=np.uint32)
    origin = random.integers(2, size=(dimensions, BITS), dtype=np.uint32) @ (1 << place)
    matrices = np.tril(random.integers(2, size=(dimensions, BITS, BITS), dtype=np.uint32))
    matrices[:, place, place] = 1
    highest_first = 1 << place[::-1]
    rows = matrices @ highest_first
    digits = np.bitwise_count(_directions(dimensions)[:, :, None] & rows[:, None, :]) & 1
    return origin.astype(np.int32), (digits @ highest_first).astype(np.int32)


def _directions(dimensions: int) -> np.ndarray:
    """Return the unscrambled direction numbers, as (dimension, bit).

    For a polynomial of degree s, m[j] = m[j - s] xor the sum of a[k] 2^k m[j - k].
    """
    polynomials, starts = _table()
    directions = np.ones((dimensions, BITS), np.uint32)
    for dimension in range(1, dimensions):
        polynomial = int(polynomials[dimension])
        degree = polynomial.bit_length() - 1
        numbers = starts[dimension, :degree].tolist()
        while len(numbers) < BITS:
            new = numbers[-degree]
            for k in range(1, degree + 1):
                new ^= (polynomial >> (degree - k) & 1) * numbers[-k] << k
            numbers.append(new)
        directions[dimension] = numbers
    return directions << np.arange(BITS, dtype=np.uint32)[::-1]


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    scipy = find_spec("scipy")
    assert scipy and scipy.origin
    with np.load(Path(scipy.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        return table["poly"], table["vinit"]
