"""The likelihood of all groups at once, with its score and Fisher information."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import digamma

from ensemble.inference.density.compiled import CompiledPosterior, leading_positions
from ensemble.inference.density.likelihoods import late_errors, log_likelihood
from ensemble.inference.density.region_data import PaddedObservations
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.schema import ErrorFamily, ObserveEntry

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
        self._log_likelihood = padded.log_likelihood
        lengths, padded_lengths = (
            [n for reports in p.sizes.reports.values() for n in (reports, 1)]
            for p in (posterior, padded)
        )
        # Where each predictor lies among the padded ones.
        self._rows = leading_positions(lengths, padded_lengths)
        columns_by_group = [posterior.data_of(group).columns for group in posterior.groups]
        columns = jax.tree.map(lambda *parts: np.stack(parts), *columns_by_group)
        self._columns: list[tuple[ObserveEntry, slice, PaddedObservations]] = []
        present: list[np.ndarray] = []
        for column, entry in posterior.request.section.observe.items():
            observed, start = columns[column], sum(part.shape[1] for part in present)
            means = slice(start, start + observed.value.shape[1])
            self._columns.append((entry, means, observed))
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

    def exact_gradients(self, positions: np.ndarray, g: int) -> tuple[np.ndarray, np.ndarray]:
        """Gives group g's log likelihood at each position, and its gradient."""
        compiled = self._compiled
        function = compiled.compiled(self._log_likelihood, gradient=True, batched=True)
        found = compiled.run(function, positions, self._data[g])
        return found[:, 0], found[:, 1 + compiled.slots]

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
        for entry, means, observed in self._columns:
            seen = jax.tree.map(lambda by_group: by_group[groups], observed)
            errors, noise = late_errors(entry, np.exp(predictors[:, means.stop, None]), seen)
            mean = predictors[:, means] if errors == "normal" else np.exp(predictors[:, means])
            each = log_likelihood(errors, seen.value, mean, noise, seen.periods)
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
        for entry, means, seen in self._columns:
            value, periods = np.asarray(seen.value), np.asarray(seen.periods)
            present, leverage = self.present[:, means], leverages[:, means]
            fitted, usual = predictors[:, means], np.exp(predictors[:, means.stop, None])
            errors, widened = late_errors(entry, usual, seen)
            noise = np.asarray(widened)
            if warm_start and errors in ("poisson", "negative_binomial"):
                precision = 1 / (1 / (value + 0.5) + _WARM_START_VARIANCE)
                terms: _Terms = precision * (np.log(value + 0.5) - fitted), precision, 0.0, 0.0
            else:
                terms = _scores_and_information(errors, value, fitted, noise, periods)
            score[:, means], weight[:, means] = present * terms[0], present * terms[1]
            if leverages.any():
                part = present * _share_of_noise(entry, usual, noise, seen)
                slope, share = part * terms[2], part * terms[3]
                if errors in ("poisson", "negative_binomial"):
                    tilt[:, means] = -leverage * (1 - terms[3]) / 2
                    score[:, means] += tilt[:, means]
                tilt[:, means.stop] = (leverage * share).sum(1) / 2
                score[:, means.stop] = slope.sum(1) + tilt[:, means.stop]
                weight[:, means.stop] = ((1 - leverage) * share**2).sum(1) / 2
        return Quadratic(score, weight, tilt)


def _share_of_noise(
    entry: ObserveEntry, usual: np.ndarray, noise: np.ndarray, seen: PaddedObservations
) -> np.ndarray | float:
    """Gives d log noise / d log usual, where `noise` is the `usual` one after `late_errors`."""
    if entry.errors == "poisson":
        return 0.0
    if entry.errors == "negative_binomial":
        return usual / noise
    return (usual / noise) ** 2 * (np.asarray(seen.share) if entry.errors == "normal" else 1)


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
