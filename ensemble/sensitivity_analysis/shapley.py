"""Shapley effects (Owen 2014): shares of the variance that sum to 1, even under correlation.

This is the random-permutation estimator of Song, Nelson and Staum (2016). Each draw puts the
unknowns in a random order. For each k, it keeps the first k and redraws the rest from the Gaussian
copula conditional on them, which gives Y_k. Then

    c(k) = E[Var(Y | the first k)] = E[(Y - Y_k)^2] / 2

and the unknown in place k is credited with c(k - 1) - c(k). Its Shapley effect is its mean credit
divided by Var(Y).
"""

from collections.abc import Sequence

import numpy as np

from ensemble.sensitivity_analysis.estimation import (
    BootstrapBatches,
    Evaluate,
    IndexEstimate,
    SummedMethod,
    Sums,
    bootstrap,
)
from ensemble.study.distributions.sampling import EDGE, Sampler


class Shapley(SummedMethod):
    """The estimator of Shapley effects.

    Args:
        sampler: Has three dimensions for each unknown: two independent values, and the order.
        correlation: The correlation matrix of the Gaussian copula.
        rounding: The relative variation below which a target counts as constant.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        names: Sequence[str],
        sampler: Sampler,
        seed: int,
        correlation: np.ndarray,
        rounding: float = 1e-14,
    ) -> None:
        self._evaluate, self._names = evaluate, list(names)
        self._sampler, self._seed = sampler, seed
        self._correlation, self._rounding = correlation, rounding
        self.runs_per_draw = 2 * len(names) + 1

    def chunk(self, draws: range) -> Sums:
        from scipy.special import ndtri

        first, second, order = np.split(self._sampler.unit(draws.start, draws.stop), 3)
        cholesky = np.linalg.cholesky(self._correlation)
        scores, others = (np.einsum("ij,jn->in", cholesky, ndtri(unit)) for unit in (first, second))
        value, independent = self._run(scores), self._run(others)
        credit, order = np.zeros((len(scores), *value.shape)), np.argsort(order, axis=0)
        # An order and its reverse are antithetic, so their mean has less variance.
        for path in (order, order[::-1]):
            credit += self._credit(path, scores, others, value, independent) / 2
        batches = BootstrapBatches(self._seed, draws, np.isfinite(credit).all(0))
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
        independent: np.ndarray,
    ) -> np.ndarray:
        """Return each unknown's credit along one order, as (unknown, target, draw).

        `scores` and `others` are independent normal scores, whose targets are `value` and
        `independent`.
        """
        unknowns, draws = scores.shape
        all_draws, mixed = np.arange(draws), others.copy()
        choleskys = np.linalg.cholesky(self._correlation[order.T[:, :, None], order.T[:, None, :]])
        credit, remaining = np.empty((unknowns, *value.shape)), (value - independent) ** 2 / 2
        for k, known in enumerate(order):
            # Setting one more unknown to its first value moves those after it by regression.
            gap = (scores[known, all_draws] - mixed[known, all_draws]) / choleskys[:, k, k]
            mixed[order, all_draws] += choleskys[:, :, k].T * gap
            now = (value - self._run(mixed)) ** 2 / 2 if k + 1 < unknowns else 0 * remaining
            credit[known, :, all_draws], remaining = (remaining - now).T, now
        return credit

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]:
        def shares(sums: Sums) -> dict[str, np.ndarray]:
            variance = sums["credit"].sum(1, keepdims=True)
            varies = variance > self._rounding**2 * sums["size"][:, None]
            return {"shapley": sums["credit"] / np.where(varies, variance, np.nan)}

        return {
            "shapley": IndexEstimate(self._names, bootstrap(total, shares, self._seed)["shapley"])
        }


def variance_by_batch(total: Sums) -> np.ndarray:
    """Return each batch's sum of the variance under the copula, as (batch, target)."""
    return np.asarray(total["credit"].sum(1))


def fitted_copula(values: np.ndarray) -> np.ndarray:
    """Fit a Gaussian copula to (unknown, draw) values, as the correlation of normal scores."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    scores = ndtri((rankdata(values, axis=1) - 0.5) / values.shape[1])
    scores -= scores.mean(1, keepdims=True)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-9)
    correlation = (1 - 1e-9) * scores @ scores.T
    np.fill_diagonal(correlation, 1)
    return correlation
