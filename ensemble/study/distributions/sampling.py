"""Points of the unit cube. Any worker can compute any range of draws, without the earlier ones."""

import hashlib
from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from ensemble.study.distributions.sobol_numbers import BITS, scrambled_directions

Method = Literal["sobol", "random", "latin_hypercube"]
METHODS: tuple[str, ...] = get_args(Method)

MAX_DRAWS = 2**BITS
MAX_DIMENSIONS = 21_201  # As many as SciPy has Sobol direction numbers for.
# Half a Sobol cell. No point lies nearer to 0 or 1, so unbounded priors give finite draws.
EDGE = 2.0**-31

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FEISTEL_ROUNDS = 6
_SHUFFLE_ROUNDS = 4


class Sampler:
    """Samples the unit cube by Sobol, Latin hypercube or pseudo-random points.

    It has no mutable state, so threads can share it. Invalid arguments raise ValueError.

    Args:
        correlation: A Gaussian copula's matrix, with a row and a column for each dimension.
        named: Each name adds a dimension with a sequence seeded by that name, so adding or removing
            other dimensions leaves the sequence unchanged. `correlation` is applied afterwards.
    """

    def __init__(
        self,
        method: Method,
        dimensions: int,
        draws: int,
        seed: int,
        correlation: np.ndarray | None = None,
        named: Sequence[str] = (),
    ) -> None:
        if method not in METHODS:
            raise ValueError(f"the sampling method must be one of {', '.join(METHODS)}")
        if not 1 <= draws <= MAX_DRAWS:
            raise ValueError(f"the number of draws must be from 1 to {MAX_DRAWS:,}")
        if not 0 <= dimensions <= MAX_DIMENSIONS:
            raise ValueError(f"at most {MAX_DIMENSIONS:,} values can be drawn together")
        if seed < 0:
            raise ValueError("the seed cannot be negative")
        self.method, self.dimensions, self.draws, self.seed = method, dimensions, int(draws), seed
        self._correlated, self._factor = _copula_factor(correlation, dimensions + len(named))
        self._named_keys = np.array([_key_of(name, seed) for name in named], np.uint64)[:, None]
        # The tables are made here and pickled, so workers agree whatever their SciPy and LAPACK.
        if method == "sobol" and dimensions:
            self._origin, self._directions = scrambled_directions(dimensions, seed)
        else:
            keys = np.random.SeedSequence(seed).generate_state(2 * dimensions, np.uint64)
            self._value_keys, self._order_keys = keys[0::2, None], keys[1::2, None]

    def unit(self, start: int, stop: int) -> np.ndarray:
        """Return points `start <= i < stop` of the unit cube, as (dimensions, stop - start)."""
        if not 0 <= start <= stop <= self.draws:
            raise ValueError(f"draws {start} to {stop} are not among the {self.draws} sampled")
        start, stop = int(start), int(stop)
        if start == stop:
            return np.empty((self.dimensions + len(self._named_keys), 0))
        if not self.dimensions:
            points = np.empty((0, stop - start))
        elif self.method == "sobol":
            points = self._sobol(start, stop)
        else:
            points = self._hashed_points(self._value_keys, self._order_keys, start, stop)
        if self._named_keys.size:
            points = np.vstack([points, self._named_points(start, stop)])
        if self._correlated.size:
            points[self._correlated] = _correlate(points[self._correlated], self._factor)
        return points

    def _sobol(self, start: int, stop: int) -> np.ndarray:
        """Return Sobol points in Gray code order (Antonov and Saleev, 1979).

        Point i is point i - 1 xor the direction number of i's lowest set bit.
        """
        gray = start ^ (start >> 1)
        bits = [bit for bit in range(gray.bit_length()) if gray >> bit & 1]
        index = np.arange(start + 1, stop, dtype=np.int32)
        cells = np.empty((self.dimensions, stop - start), np.int32)
        cells[:, 0] = self._origin ^ np.bitwise_xor.reduce(self._directions[:, bits], axis=1)
        cells[:, 1:] = self._directions.take(np.bitwise_count((index & -index) - 1), axis=1)
        points = np.bitwise_xor.accumulate(cells, axis=1, out=cells) * (2 * EDGE)
        points += EDGE
        return points

    def _named_points(self, start: int, stop: int) -> np.ndarray:
        keys = self._named_keys
        if self.method == "sobol":
            return _shuffled_van_der_corput(keys, np.arange(start, stop, dtype=np.uint64))
        return self._hashed_points(keys, _hash(~keys, keys), start, stop)

    def _hashed_points(
        self, value_keys: np.ndarray, order_keys: np.ndarray, start: int, stop: int
    ) -> np.ndarray:
        index = np.arange(start, stop, dtype=np.uint64)
        points = (_hash(value_keys, index) >> 11) * 2.0**-53
        if self.method == "latin_hypercube":
            points += _permute(order_keys, index, self.draws)
            points /= self.draws
        return np.clip(points, EDGE, 1 - EDGE, out=points)


def _key_of(name: str, seed: int) -> int:
    return int.from_bytes(hashlib.sha256(f"{seed}:{name}".encode()).digest()[:8], "big")


def _shuffled_van_der_corput(keys: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return a van der Corput sequence for each key, shuffled so that the keys are unrelated.

    The index's bits are reversed. In adding and multiplying, each bit then depends only on the less
    significant bits. This permutes the points within each aligned block of 2^k, which stays evenly
    spread.
    """
    cells = np.zeros_like(index)
    for bit in range(int(index[-1]).bit_length()):
        cells |= (index >> bit & 1) << (BITS - 1 - bit)
    for turn in range(_SHUFFLE_ROUNDS):
        shift, odd, even = _hash(keys, np.arange(3 * turn, 3 * turn + 3, dtype=np.uint64)).T
        cells = (cells + shift[:, None]) * (odd[:, None] | 1)
        cells ^= cells * (even[:, None] << 1)
    return (cells & (MAX_DRAWS - 1)) * (2 * EDGE) + EDGE


def _hash(key: np.ndarray, counter: np.ndarray) -> np.ndarray:
    """Output number `counter` of the SplitMix64 generator seeded with `key`."""
    x = key + (counter + 1) * _GOLDEN
    x ^= x >> 30
    x *= 0xBF58476D1CE4E5B9
    x ^= x >> 27
    x *= 0x94D049BB133111EB
    x ^= x >> 31
    return x


def _permute(keys: np.ndarray, index: np.ndarray, size: int) -> np.ndarray:
    """Where each key's permutation of range(size) sends each index.

    A Feistel network permutes the next power of two; it is applied again to what lands outside.
    """
    bits = max((size - 1).bit_length(), 4)
    result = _feistel(keys, index, bits)
    rows, columns = np.nonzero(result >= size)
    while rows.size:
        result[rows, columns] = again = _feistel(keys[rows, 0], result[rows, columns], bits)
        rows, columns = rows[again >= size], columns[again >= size]
    return result


def _feistel(keys: np.ndarray, x: np.ndarray, bits: int) -> np.ndarray:
    left_bits, right_bits = bits // 2, bits - bits // 2
    left, right = x >> right_bits, x & (2**right_bits - 1)
    for turn in range(_FEISTEL_ROUNDS):
        left, right = right, (left + _hash(keys, right + (turn << 32))) & (2**left_bits - 1)
        left_bits, right_bits = right_bits, left_bits
    return left << right_bits | right


def _copula_factor(
    correlation: np.ndarray | None, dimensions: int
) -> tuple[np.ndarray, np.ndarray]:
    """The dimensions that are correlated with any other, and their Cholesky factor."""
    if correlation is None:
        return np.empty(0, int), np.empty((0, 0))
    matrix = np.asarray(correlation, np.float64)
    if matrix.shape != (dimensions, dimensions):
        raise ValueError(f"the correlation matrix must be {dimensions} by {dimensions}")
    if not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("the correlation matrix must be symmetric, with ones on its diagonal")
    linked = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
    try:
        return linked, np.linalg.cholesky(matrix[np.ix_(linked, linked)])
    except np.linalg.LinAlgError:
        raise ValueError(
            "these correlations cannot all hold at once, or one of them is 1 or -1"
        ) from None


def _correlate(points: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Apply a Gaussian copula: u' = Phi(L Phi^-1(u)), where L is the Cholesky `factor`."""
    from scipy.special import ndtr, ndtri

    scores, mixed = ndtri(points), np.zeros_like(points)
    # A matrix product would round differently for different lengths of the range.
    for column, score in enumerate(scores):
        rows = np.flatnonzero(factor[:, column])
        mixed[rows] += factor[rows, column, None] * score
    return np.clip(ndtr(mixed), EDGE, 1 - EDGE)
