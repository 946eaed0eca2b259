"""Where draws fail, and first-order indices over the draws that do not.

Sobol's and Shapley's estimators compare runs in pairs, and must drop a pair if either run fails.
If failure depends on the unknowns, the pairs that remain are a sample of neither the stated ranges
nor their valid part, so the estimates are biased however many draws there are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.results.wording import plain_number, plain_probability
from ensemble.sensitivity_analysis.estimation import BATCHES, Sums, bootstrap

_MOST_BOXES, _MOST_BOUNDS, _SWEEPS, _NEARLY_ALL = 3, 4, 3, 0.98
_MOST_BINS, _DRAWS_PER_BIN = 32, 64


class Bound(NamedTuple):
    """One side of a region: the unknown in this `row` is above `level`, or else below it."""

    row: int
    is_above: bool
    level: float

    def holds(self, unknowns: np.ndarray) -> np.ndarray:
        values = unknowns[self.row]
        return np.asarray(values > self.level if self.is_above else values < self.level)


class Region(NamedTuple):
    """Boxes of the unknowns, with the shares of runs that fail inside any of them and outside."""

    boxes: list[list[Bound]]
    inside: float
    outside: float

    def describe(self, names: Sequence[str]) -> str:
        where = ", or where ".join(
            " and ".join(
                f"{names[row]} is {'above' if is_above else 'below'} {plain_number(level)}"
                for row, is_above, level in sorted(box)
            )
            for box in self.boxes
        )
        return (
            f"Runs fail {'most often ' if self.outside else ''}where {where}: "
            f"{plain_probability(self.inside)} of those there, and "
            f"{plain_probability(self.outside)} elsewhere."
        )


def failing_region(unknowns: np.ndarray, failed: np.ndarray) -> Region | None:
    """Find where runs fail, unless the unknowns predict that no better than luck would.

    A further box is added only if nearly all its runs fail, so a slanting edge stays one box.

    Args:
        unknowns: Their values, as (unknown, draw).
        failed: Whether each draw failed.
    """
    boxes: list[list[Bound]] = []
    rest = np.ones(len(failed), bool)
    while len(boxes) < _MOST_BOXES and (box := _best_box(unknowns[:, rest], failed[rest])):
        inside = rest & _within(box, unknowns)
        if boxes and failed[inside].mean() < _NEARLY_ALL:
            break
        boxes.append(box)
        rest &= ~inside
    return Region(boxes, failed[~rest].mean(), failed[rest].mean()) if boxes else None


def _within(box: Sequence[Bound], unknowns: np.ndarray) -> np.ndarray:
    inside = np.ones(unknowns.shape[1], bool)
    for bound in box:
        inside &= bound.holds(unknowns)
    return inside


def _best_box(unknowns: np.ndarray, failed: np.ndarray) -> list[Bound]:
    """Return the bounds of the box that best separates the failed draws, if there is one.

    Bounds are added one at a time, and each is then moved to where it is best given the others.
    The score is the log likelihood of one rate of failure inside the box and one outside. A bound
    must raise it by more than the best of so many candidates would by luck.
    """
    orders = np.argsort(unknowns, axis=1)
    luck = np.log(2 * unknowns.size)

    def best_bound(others: Sequence[Bound]) -> tuple[float, Bound]:
        inside, found = _within(others, unknowns), [(-np.inf, Bound(0, True, -np.inf))]
        for row, order in enumerate(orders):
            for is_above in (False, True):
                kept = order[inside[order]][:: -1 if is_above else 1]
                values = unknowns[row, kept]
                if len(cuts := np.flatnonzero(values[:-1] != values[1:])):
                    scores = _score(np.cumsum(failed[kept])[cuts], cuts + 1, failed)
                    ends = values[cuts[scores.argmax()] :][:2]
                    # A choice may be "unlimited".
                    level = ends.mean() if np.isfinite(ends).all() else ends[1]
                    found.append((scores.max(), Bound(row, is_above, level)))
        return max(found)

    bounds: list[Bound] = []
    reached = float(_score(failed.sum(), len(failed), failed))
    for _ in range(_MOST_BOUNDS):
        score, added = best_bound(bounds)
        if score < reached + luck:
            break
        bounds.append(added)
        for _ in range(_SWEEPS * len(bounds)):
            reached, moved = best_bound(bounds[1:])
            bounds = [*bounds[1:], moved]
    return bounds


def _score(failures: np.ndarray, size: np.ndarray | int, failed: np.ndarray) -> np.ndarray:
    """The log likelihood for boxes of `size` draws. Failure must be no rarer inside than out."""
    from scipy.special import xlogy

    def likelihood(events: np.ndarray, trials: np.ndarray | int) -> np.ndarray:
        rate = events / np.maximum(trials, 1)
        return np.asarray(xlogy(events, rate) + xlogy(trials - events, 1 - rate))

    score = likelihood(failures, size) + likelihood(failed.sum() - failures, len(failed) - size)
    return np.where(failures * len(failed) >= size * failed.sum(), score, -np.inf)


def first_order_of_valid(unknowns: np.ndarray, target: np.ndarray, seed: int) -> np.ndarray:
    """Estimate S1_i = Var(E[y | x_i]) / Var(y) over the draws in which y has a value.

    The draws are binned by x_i. With m and m' a bin's mean of y - E[y] in each half of the draws,
    the numerator is the mean of m m' over bins, in which the noise of the two means cancels.

    Returns:
        An array of (unknown, 3): the estimate, then the ends of its interval.
    """
    valid = np.isfinite(target)
    y, count = target[valid] - target[valid].mean(), valid.sum()
    bins = int(np.clip(count // _DRAWS_PER_BIN, 2, _MOST_BINS))
    batch = np.random.default_rng(seed).permutation(count) % BATCHES
    half = np.flatnonzero(valid) >= len(target) // 2

    def index(sums: Sums) -> Sums:
        sizes, totals = sums["count"], sums["total"]  # As (resample, half, bin, 1).
        size = sizes.sum((1, 2))
        mean = totals.sum((1, 2)) / size
        means = np.nan_to_num(totals / sizes - mean[:, None, None])
        between = (sizes.sum(1) * means.prod(1)).sum(1) / size
        return {"S1": (between / (sums["square"].sum((1, 2)) / size - mean**2))[:, None]}

    found = []
    for x in unknowns[:, valid]:
        edges = np.quantile(x, np.arange(1, bins) / bins, method="inverted_cdf")
        if len(distinct := np.unique(x)) <= bins:
            edges = distinct
        cells = (2 * batch + half) * bins + np.searchsorted(edges, x)
        sums = {
            name: np.bincount(cells, y**power, 2 * BATCHES * bins).reshape(BATCHES, 2, bins, 1)
            for power, name in enumerate(("count", "total", "square"))
        }
        found.append(bootstrap(sums, index, seed)["S1"][0, 0])
    return np.array(found)
