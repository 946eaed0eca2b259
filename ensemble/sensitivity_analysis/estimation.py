"""What the methods share: how they reach a model, and how they get their intervals.

A chunk of draws is reduced to sums over 64 random batches. Sums merge by adding, and the
bootstrap resamples batches, so memory does not grow with the draws.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

BATCHES = 64
RESAMPLES = 500
CONFIDENCE = 0.95
_RESAMPLED_AT_ONCE = 2**22

# evaluate(unit, noise) gives (target, draw), with NaN where a run failed. `unit` is (unknown,
# draw) and holds quantiles; `noise` numbers each draw's random stream.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
Sums = dict[str, np.ndarray]


class Estimate(NamedTuple):
    """`values` is (row, target, 3): the estimate, and the low and high ends of its interval."""

    rows: list[str]
    values: np.ndarray


class Method(Protocol):
    runs_a_draw: int

    def chunk(self, draws: range) -> Sums:
        """Run some draws, wherever they were sent."""

    def merge(self, total: Sums | None, chunk: Sums) -> Sums: ...

    def estimates(self, total: Sums) -> dict[str, Estimate]: ...


class Summing:
    """For methods whose chunks are sums with the shape (batch, ..., target)."""

    def merge(self, total: Sums | None, chunk: Sums) -> Sums:
        for name in total or ():
            chunk[name] += total[name]  # type: ignore[index]
        return chunk


class Batches:
    """Each run of 64 draws is dealt at random, one to a batch.

    Dealing at random gives the intervals of independent draws, which for Sobol points are on the
    safe side. Chunks must start at a multiple of 64.
    """

    def __init__(self, seed: int, draws: range, usable: Any) -> None:
        """`usable` is (target, draw): the draws that count for each target."""
        runs = range(draws.start // BATCHES, -(-draws.stop // BATCHES))
        dealt = np.array([np.random.default_rng([seed, run]).permutation(BATCHES) for run in runs])
        members = dealt + BATCHES * np.arange(len(runs))[:, None]
        self._members = np.minimum(members, len(draws) - 1)
        self._counted = (members < len(draws))[:, :, None] & usable.T[self._members]

    def count(self) -> np.ndarray:
        return self._counted.sum(0, dtype=float)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """(batch, target) from (target, draw)."""
        return values.T[self._members].sum(0, dtype=float, where=self._counted)

    def sums(self, rows: Iterable[np.ndarray]) -> np.ndarray:
        """(batch, row, target)."""
        return np.stack([self.sum(row) for row in rows], axis=1)


def bootstrap(
    total: Sums, statistic: Callable[[Sums], Mapping[str, np.ndarray]], seed: int
) -> dict[str, np.ndarray]:
    """Each of the statistic's arrays as (row, target, 3), with percentile intervals.

    `statistic` takes sums with a first axis of resamples, and gives (resample, row, target).
    """
    filled = np.flatnonzero(total["count"].reshape(BATCHES, -1).any(1))
    weights = np.zeros((1 + RESAMPLES, BATCHES))
    weights[0] = 1
    if len(filled):
        even = np.full(len(filled), 1 / len(filled))
        weights[1:, filled] = np.random.default_rng(seed).multinomial(len(filled), even, RESAMPLES)
    targets = total["count"].shape[-1]
    step = max(
        1, _RESAMPLED_AT_ONCE * targets // (RESAMPLES * sum(s[0].size for s in total.values()))
    )
    parts = []
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        for first in range(0, targets, step):
            sums = {
                k: np.tensordot(weights, v[..., first : first + step], 1) for k, v in total.items()
            }
            parts.append({name: _with_interval(found) for name, found in statistic(sums).items()})
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


def _with_interval(found: np.ndarray) -> np.ndarray:
    found = np.where(np.isfinite(found), found, np.nan)
    quantile = (
        np.nanquantile if (np.isnan(found).any(0) > np.isnan(found[0])).any() else np.quantile
    )
    ends = quantile(found[1:], [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0)
    return np.stack([found[0], *np.where(np.isnan(found[0]), np.nan, ends)], axis=-1)


def centre(evaluate: Evaluate, unknowns: int) -> np.ndarray:
    """(target, 1): a typical value to measure from, so that sums of squares keep their digits."""
    return np.nan_to_num(evaluate(np.full((unknowns, 1), 0.5), np.zeros(1)).astype(float))


def variance_or_nan(
    mean: np.ndarray, mean_square: np.ndarray, origin: np.ndarray, rounding: float
) -> np.ndarray:
    """NaN for a target that varies by no more than rounding: its indices are undefined."""
    variance = mean_square - mean**2
    noise = (rounding * (mean + origin)) ** 2 + 1e-12 * mean_square
    return np.where(variance > noise, variance, np.nan)
