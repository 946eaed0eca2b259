"""The interface that every method has, and the bootstrap that gives their intervals.

A chunk of draws is reduced to sums over 64 random batches. Sums merge by addition, and the
bootstrap resamples batches, so memory does not grow with the number of draws.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

BATCHES = 64
RESAMPLES = 500
CONFIDENCE = 0.95
_RESAMPLED_AT_ONCE = 2**22

# The model as a method sees it. evaluate(unit, noise) returns the targets as (target, draw), with
# NaN where a run failed. `unit` holds the unknowns' quantile levels as (unknown, draw), and `noise`
# holds the index of each draw's random stream.
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]
Sums = dict[str, np.ndarray]


class IndexEstimate(NamedTuple):
    """One kind of index, such as ST, with its confidence intervals.

    Attributes:
        rows: The name of each unknown, group or pair.
        values: The shape is (row, target, 3): the estimate, then the ends of its interval.
    """

    rows: list[str]
    values: np.ndarray


class Method(Protocol):
    """An estimator of sensitivity indices, as a map-reduce over chunks of draws."""

    runs_per_draw: int

    def chunk(self, draws: range) -> Sums:
        """Run these draws, possibly on a worker, and reduce them."""

    def merge(self, total: Sums | None, chunk: Sums) -> Sums: ...

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]: ...


class SummedMethod:
    """A base for methods that reduce a chunk to sums of the shape (batch, ..., target)."""

    def merge(self, total: Sums | None, chunk: Sums) -> Sums:
        for name, sums in (total or {}).items():
            chunk[name] += sums
        return chunk


class BootstrapBatches:
    """Assigns a chunk's draws to the bootstrap's batches, and sums within each batch.

    Every 64 consecutive draws are shuffled, and one goes to each batch. The shuffle gives the
    intervals of independent draws, which are conservative for Sobol points.

    Args:
        draws: The chunk, which must start at a multiple of 64.
        usable: A mask of the draws that count for each target, as (target, draw).
    """

    def __init__(self, seed: int, draws: range, usable: ArrayLike) -> None:
        runs = range(draws.start // BATCHES, -(-draws.stop // BATCHES))
        shuffled = np.array(
            [np.random.default_rng([seed, run]).permutation(BATCHES) for run in runs]
        )
        members = shuffled + BATCHES * np.arange(len(runs))[:, None]
        self._members = np.minimum(members, len(draws) - 1)
        self._counted = (members < len(draws))[:, :, None] & np.transpose(usable)[self._members]

    def count(self) -> np.ndarray:
        return self._counted.sum(0, dtype=float)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Sum values of the shape (target, draw) to (batch, target)."""
        return values.T[self._members].sum(0, dtype=float, where=self._counted)

    def sums(self, rows: Iterable[np.ndarray]) -> np.ndarray:
        """Sum each row as `sum` does, giving (batch, row, target)."""
        return np.stack([self.sum(row) for row in rows], axis=1)


def bootstrap(
    total: Sums, statistic: Callable[[Sums], Mapping[str, np.ndarray]], seed: int
) -> dict[str, np.ndarray]:
    """Estimate statistics with percentile bootstrap intervals (Efron and Tibshirani 1993).

    Args:
        total: Sums of the shape (batch, ..., target). They must include "count".
        statistic: It maps sums of the shape (resample, ..., target) to named arrays of the shape
            (resample, row, target).

    Returns:
        Each of those arrays as (row, target, 3): the estimate, then the ends of its interval.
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
            parts.append(
                {name: _with_interval(samples) for name, samples in statistic(sums).items()}
            )
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


def _with_interval(samples: np.ndarray) -> np.ndarray:
    samples = np.where(np.isfinite(samples), samples, np.nan)
    quantile = (
        np.nanquantile if (np.isnan(samples).any(0) > np.isnan(samples[0])).any() else np.quantile
    )
    ends = quantile(samples[1:], [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0)
    return np.stack([samples[0], *np.where(np.isnan(samples[0]), np.nan, ends)], axis=-1)


def centre(evaluate: Evaluate, unknowns: int) -> np.ndarray:
    """Return the targets at the unknowns' medians, as (target, 1).

    Subtracting them before squaring avoids cancellation in the variance.
    """
    return np.nan_to_num(evaluate(np.full((unknowns, 1), 0.5), np.zeros(1)).astype(float))


def variance_or_nan(
    mean: np.ndarray, mean_square: np.ndarray, origin: np.ndarray, rounding: float
) -> np.ndarray:
    """Return the variance from moments about `origin`, or NaN if it is only rounding error."""
    variance = mean_square - mean**2
    noise = (rounding * (mean + origin)) ** 2 + 1e-12 * mean_square
    return np.where(variance > noise, variance, np.nan)
