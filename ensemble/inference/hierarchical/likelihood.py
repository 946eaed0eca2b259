"""The likelihood of all groups at once, with its score and Fisher information."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import digamma

from ensemble.inference.density.compiled import CompiledPosterior, leading_positions
from ensemble.inference.density.likelihoods import (
    log_likelihood,
    revision_weight,
    with_revision_variance,
)
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.schema import ErrorFamily

# The variance of a report's logarithm beyond Poisson's, during the warm start.
_WARM_START_VARIANCE = 0.02
_Terms = tuple[np.ndarray, np.ndarray, np.ndarray | float, np.ndarray | float]


class Quadratic(NamedTuple):
    """The log likelihood to second order: its gradient and Fisher information in each predictor."""

    score: np.ndarray
    weight: np.ndarray
    #: The part of `score` that comes from -log det(information) / 2, through the weights.
    tilt: np.ndarray


class StackedLikelihood:
    """Runs the model for all groups in batches, and compares its predictors with their reports.

    Arrays are (group, predictor), in the order of `HierarchicalPosterior.predictors`. `present` is
    false where a group has fewer reports than the longest.
    """

    def __init__(self, compiled: CompiledPosterior) -> None:
        posterior, padded = compiled.posterior, compiled.padded
        assert isinstance(posterior, HierarchicalPosterior)
        assert isinstance(padded, HierarchicalPosterior)
        self._compiled, self._data = compiled, [*map(compiled.data_of, posterior.groups)]
        self._predictors = compiled.compiled(padded.predictors, gradient=False, batched=True)
        self._gradients = compiled.compiled(padded.predictors, gradient=True, batched=True)
        lengths, padded_lengths = (
            [n for reports in p.sizes.reports.values() for n in (reports, 1)]
            for p in (posterior, padded)
        )
        # Where each predictor lies among the padded ones.
        self._rows = leading_positions(lengths, padded_lengths)
        columns_by_group = [posterior.data_of(group).columns for group in posterior.groups]
        columns = jax.tree.map(lambda *parts: np.stack(parts), *columns_by_group)
        self._columns: list[tuple[ErrorFamily, slice, tuple[np.ndarray, ...]]] = []
        present: list[np.ndarray] = []
        for column, entry in posterior.request.section.observe.items():
            observed, start = columns[column], sum(part.shape[1] for part in present)
            means = slice(start, start + observed.value.shape[1])
            facts = observed.value, observed.periods, observed.revision_variance
            self._columns.append((entry.errors, means, facts))
            present += [observed.present, np.ones((len(columns_by_group), 1), bool)]
        self.present = np.hstack(present)

    def predictors(self, positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Gives the predictors of `positions[i]` in the group `groups[i]`."""
        predictors = np.empty((len(groups), len(self._rows)))
        for at, data in self._by_group(groups):
            predictors[at] = self._compiled.run(self._predictors, positions[at], data)[
                :, self._rows
            ]
        return predictors

    def gradients(self, positions: np.ndarray, groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Gives the gradient of the predictor `rows[i]` at `positions[i]`, in reverse mode."""
        gradients, count = np.empty_like(positions), self._predictors.outputs
        cotangents, slots = np.eye(count)[self._rows], count + self._compiled.slots
        for at, data in self._by_group(groups):
            outputs = self._compiled.run(self._gradients, positions[at], data, cotangents[rows[at]])
            gradients[at] = outputs[:, slots]
        return gradients

    def _by_group(self, groups: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields the indices at which each group stands in `groups`, with its data."""
        order = np.argsort(groups, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
            yield at, self._data[groups[at[0]]]

    def jacobians(self, positions: np.ndarray) -> np.ndarray:
        """Gives (group, predictor, dimension) at each group's position."""
        groups, rows = np.nonzero(self.present)
        jacobians = np.zeros((*self.present.shape, positions.shape[1]))
        jacobians[groups, rows] = self.gradients(positions[groups], groups, rows)
        return np.nan_to_num(jacobians, copy=False)

    @np.errstate(all="ignore")
    def log_likelihood(
        self, predictors: np.ndarray, groups: np.ndarray, warm_start: bool
    ) -> np.ndarray:
        """Gives the log likelihood of `predictors[i]` in the group `groups[i]`."""
        if warm_start:
            score, weight, _ = self.quadratic(predictors, np.zeros_like(predictors), True)
            totals = -(score**2 / np.maximum(weight, 1e-300)).sum(1) / 2
        else:
            totals = self._exact_log_likelihood(predictors, groups)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def _exact_log_likelihood(self, predictors: np.ndarray, groups: np.ndarray) -> np.ndarray:
        total = np.zeros(len(groups))
        for errors, means, facts in self._columns:
            value, periods, revision_variance = (fact[groups] for fact in facts)
            mean = predictors[:, means] if errors == "normal" else np.exp(predictors[:, means])
            noise = np.exp(predictors[:, means.stop, None])
            noise = with_revision_variance(errors, noise, revision_variance, value, periods)
            each = log_likelihood(errors, value, mean, noise, periods)
            each *= revision_weight(errors, revision_variance, value)
            total += np.where(self.present[groups, means], each, 0.0).sum(1)
        return total

    def quadratic(
        self, predictors: np.ndarray, leverages: np.ndarray, warm_start: bool
    ) -> Quadratic:
        """Expands the log likelihood around `predictors`, for a step of Fisher scoring.

        The `warm_start` fits counts by least squares on logarithms, which converges from far away.

        A fitted mean lies nearer to its report than the true one does. Its leverage says by how
        much, and corrects the noise for it, as n - p in place of n does in a regression.
        """
        score, weight, tilt = (np.zeros_like(predictors) for _ in range(3))
        for errors, means, (value, periods, revision_variance) in self._columns:
            present, leverage = self.present[:, means], leverages[:, means]
            fitted, usual = predictors[:, means], np.exp(predictors[:, means.stop, None])
            noise = with_revision_variance(errors, usual, revision_variance, value, periods)
            if warm_start and errors in ("poisson", "negative_binomial"):
                precision = 1 / (1 / (value + 0.5) + _WARM_START_VARIANCE)
                terms: _Terms = precision * (np.log(value + 0.5) - fitted), precision, 0.0, 0.0
            else:
                terms = _scores_and_information(errors, value, fitted, noise, periods)
            counted = present * revision_weight(errors, revision_variance, value)
            score[:, means], weight[:, means] = counted * terms[0], counted * terms[1]
            if leverages.any():
                part = present * (usual / noise) ** (1 if errors == "negative_binomial" else 2)
                slope, share = part * terms[2], part * terms[3]
                if errors in ("poisson", "negative_binomial"):
                    tilt[:, means] = -leverage * (1 - terms[3]) / 2
                    score[:, means] += tilt[:, means]
                tilt[:, means.stop] = (leverage * share).sum(1) / 2
                score[:, means.stop] = slope.sum(1) + tilt[:, means.stop]
                weight[:, means.stop] = ((1 - leverage) * share**2).sum(1) / 2
        return Quadratic(score, weight, tilt)


def _scores_and_information(
    errors: ErrorFamily,
    value: np.ndarray,
    fitted: np.ndarray,
    noise: np.ndarray,
    periods: np.ndarray,
) -> _Terms:
    """Gives the terms of Fisher scoring for each report.

    They are the score and information of the mean's predictor, the score of the log noise, and
    d log variance / d log noise.
    """
    if errors == "poisson":
        return value - np.exp(fitted), np.exp(fitted), 0.0, 0.0
    if errors == "negative_binomial":
        mean, size = np.exp(fitted), periods / (noise + 1e-9)
        share, residual = mean / (mean + size), (value - mean) / (mean + size)
        by_size = digamma(value + size) - digamma(size) - np.log1p(mean / size) - residual
        return size * residual, size * share, -size * by_size, share
    if errors == "normal":
        residual, precision = value - fitted, 1 / (noise**2 * periods)
    else:
        residual, precision = np.log(value) - fitted, periods / noise**2
    return precision * residual, precision, precision * residual**2 - 1, 2.0
