"""Shapley effects: shares of the variance that add up to 1, for correlated unknowns too.

Each draw takes the unknowns in a random order. For each k it keeps the first k and draws the
rest again, given those, from the Gaussian copula. Half the squared change estimates the variance
left once the first k are known, and the unknown in place k is credited with the drop.
"""

from collections.abc import Sequence

import numpy as np

from ensemble.sensitivity_analysis.estimation import (
    Batches,
    Estimate,
    Evaluate,
    Summing,
    Sums,
    bootstrap,
)
from ensemble.study.distributions.sampling import EDGE, Sampler


class Shapley(Summing):
    """`sampler` has three dimensions an unknown: two sets of values, and the order."""

    def __init__(
        self,
        evaluate: Evaluate,
        names: Sequence[str],
        sampler: Sampler,
        seed: int,
        correlation: np.ndarray,
        rounding: float = 1e-14,
    ) -> None:
        self._evaluate, self._names, self._sampler, self._seed = (
            evaluate,
            list(names),
            sampler,
            seed,
        )
        self._correlation, self._rounding = correlation, rounding
        self.runs_a_draw = 2 * len(names) + 1

    def chunk(self, draws: range) -> Sums:
        from scipy.special import ndtri

        first, second, order = np.split(self._sampler.unit(draws.start, draws.stop), 3)
        root = np.linalg.cholesky(self._correlation)
        scores, others = (np.einsum("ij,jn->in", root, ndtri(unit)) for unit in (first, second))
        value, afresh = self._run(scores), self._run(others)
        credit, order = np.zeros((len(scores), *value.shape)), np.argsort(order, axis=0)
        # An order and its reverse err in opposite directions.
        for path in (order, order[::-1]):
            credit += self._credit(path, scores, others, value, afresh) / 2
        batches = Batches(self._seed, draws, np.isfinite(credit).all(0))
        return {
            "count": batches.count(),
            "credit": batches.sums(credit),
            "size": batches.sum(value**2),
        }

    def _run(self, scores: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        unit = np.clip(ndtr(scores), EDGE, 1 - EDGE)
        return self._evaluate(unit, np.zeros(unit.shape[1])).astype(float)

    def _credit(
        self,
        order: np.ndarray,
        scores: np.ndarray,
        others: np.ndarray,
        value: np.ndarray,
        afresh: np.ndarray,
    ) -> np.ndarray:
        unknowns, draws = scores.shape
        every, mixed = np.arange(draws), others.copy()
        roots = np.linalg.cholesky(self._correlation[order.T[:, :, None], order.T[:, None, :]])
        credit, left = np.empty((unknowns, *value.shape)), (value - afresh) ** 2 / 2
        for k, known in enumerate(order):
            # Setting one more unknown to its first value moves those after it by regression.
            gap = (scores[known, every] - mixed[known, every]) / roots[:, k, k]
            mixed[order, every] += roots[:, :, k].T * gap
            now = (value - self._run(mixed)) ** 2 / 2 if k + 1 < unknowns else 0 * left
            credit[known, :, every], left = (left - now).T, now
        return credit

    def estimates(self, total: Sums) -> dict[str, Estimate]:
        def shares(sums: Sums) -> dict[str, np.ndarray]:
            variance = sums["credit"].sum(1, keepdims=True)
            varies = variance > self._rounding**2 * sums["size"][:, None]
            return {"shapley": sums["credit"] / np.where(varies, variance, np.nan)}

        return {"shapley": Estimate(self._names, bootstrap(total, shares, self._seed)["shapley"])}


def variance_of(total: Sums) -> np.ndarray:
    """Each target's variance under the copula."""
    return total["credit"].sum((0, 1)) / np.maximum(total["count"].sum(0), 1)


def fitted_copula(values: np.ndarray) -> np.ndarray:
    """The correlations of the normal scores of (unknown, draw) values."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    scores = ndtri((rankdata(values, axis=1) - 0.5) / values.shape[1])
    scores -= scores.mean(1, keepdims=True)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-9)
    correlation = (1 - 1e-9) * scores @ scores.T
    np.fill_diagonal(correlation, 1)
    return correlation
