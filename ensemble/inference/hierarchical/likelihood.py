"""The likelihood of all groups at once, with its score and Fisher information."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import digamma

from ensemble.inference.density.arrays import Array
from ensemble.inference.density.likelihoods import (
    log_likelihood,
    revision_weight,
    with_revision_variance,
)
from ensemble.inference.density.posterior import RegionData
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.schema import ErrorFamily

_RUNS_AT_ONCE = 512
_DIFFERENCE_STEP = 1e-7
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

    def __init__(self, posterior: HierarchicalPosterior) -> None:
        each = [posterior.data_of(group) for group in posterior.groups]
        self._data = jax.tree.map(lambda *parts: np.stack(parts, -1), *each)
        self._predictors = jax.jit(jax.vmap(posterior.predictors, -1, -1))

        def gradient(position: jax.Array, row: jax.Array, data: RegionData) -> jax.Array:
            return jax.grad(lambda x: posterior.predictors(x, data)[row])(position)

        self._gradients = jax.jit(jax.vmap(gradient, -1, -1))
        self._log_likelihood = jax.jit(self._exact)
        self._columns: list[tuple[ErrorFamily, slice, tuple[np.ndarray, ...]]] = []
        present: list[np.ndarray] = []
        for column, entry in posterior.request.section.observe.items():
            seen, start = self._data.columns[column], sum(map(len, present))
            means = slice(start, start + len(seen.value))
            facts = seen.value.T, seen.periods.T, seen.revision_variance.T
            self._columns.append((entry.errors, means, facts))
            present += [seen.present, np.ones((1, len(each)), bool)]
        self.present = np.concatenate(present).T

    def predictors(self, positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Gives the predictors of `positions[i]` in the group `groups[i]`."""
        return self._batched(self._predictors, groups, positions)

    def gradients(self, positions: np.ndarray, groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Gives the gradient of the predictor `rows[i]` at `positions[i]`, in reverse mode."""
        return self._batched(self._gradients, groups, positions, rows)

    def _batched(
        self, function: Callable[..., jax.Array], groups: np.ndarray, *inputs: np.ndarray
    ) -> np.ndarray:
        """Pads every batch to one size, so that the function compiles once."""
        found = []
        for start in range(0, len(groups), _RUNS_AT_ONCE):
            rows = np.minimum(start + np.arange(_RUNS_AT_ONCE), len(groups) - 1)
            data = jax.tree.map(lambda a, own=groups[rows]: a[..., own], self._data)
            found.append(np.asarray(function(*(each[rows].T for each in inputs), data)).T)
        return np.concatenate(found)[: len(groups)]

    def jacobians(self, positions: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """Gives (group, predictor, dimension) by forward differences, which need no compiling."""
        count, size = positions.shape
        stepped = (positions[:, None] + _DIFFERENCE_STEP * np.eye(size)).reshape(-1, size)
        found = self.predictors(stepped, np.repeat(np.arange(count), size)).reshape(count, size, -1)
        return np.nan_to_num((found - predictors[:, None]) / _DIFFERENCE_STEP).swapaxes(1, 2)

    def log_likelihood(
        self, predictors: np.ndarray, groups: np.ndarray, warm_start: bool
    ) -> np.ndarray:
        """Gives the log likelihood of `predictors[i]` in the group `groups[i]`."""
        if warm_start:
            score, weight, _ = self.quadratic(predictors, np.zeros_like(predictors), True)
            found = -(score**2 / np.maximum(weight, 1e-300)).sum(1) / 2
        else:
            seen = [[fact[groups] for fact in facts] for _, _, facts in self._columns]
            found = np.asarray(self._log_likelihood(predictors, seen, self.present[groups]))
        return np.where(np.isfinite(found), found, -np.inf)

    def _exact(
        self, predictors: jax.Array, seen: list[list[jax.Array]], present: jax.Array
    ) -> Array | float:
        total: Array | float = 0.0
        for (errors, means, _), (value, periods, revision_variance) in zip(
            self._columns, seen, strict=True
        ):
            mean = predictors[:, means] if errors == "normal" else jnp.exp(predictors[:, means])
            noise = jnp.exp(predictors[:, means.stop, None])
            noise = with_revision_variance(errors, noise, revision_variance, value, periods)
            each = log_likelihood(errors, value, mean, noise, periods)
            each *= revision_weight(errors, revision_variance, value)
            total += jnp.where(present[:, means], each, 0.0).sum(1)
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
