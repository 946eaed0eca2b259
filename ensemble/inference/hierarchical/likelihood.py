"""All groups' reports in one table: their predictors, likelihood and Fisher information."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import digamma

from ensemble.inference.density.likelihoods import late_weight, log_likelihood, with_late_variance
from ensemble.inference.density.posterior import Data
from ensemble.inference.hierarchical.posterior import PooledPosterior

_RUNS_AT_ONCE = 512
_DIFFERENCE = 1e-7
# The variance of a report's logarithm beyond Poisson's, in the first rough fit.
_ROUGH_VARIANCE = 0.02


class Quadratic(NamedTuple):
    """The log likelihood near some predictors: its slope and expected curvature in each."""

    score: np.ndarray
    weight: np.ndarray
    #: The slope that the weights add through the posterior's volume. It is within `score`.
    tilt: np.ndarray


class GroupReports:
    """Arrays are (group, predictor), in the order of `PooledPosterior.predictors`."""

    def __init__(self, posterior: PooledPosterior) -> None:
        each = [posterior.data_of(group) for group in posterior.groups]
        self._data = jax.tree.map(lambda *parts: np.stack(parts, -1), *each)
        self._predictors = jax.jit(jax.vmap(posterior.predictors, -1, -1))

        def gradient(position: Any, row: Any, data: Data) -> Any:
            return jax.grad(lambda x: posterior.predictors(x, data)[row])(position)

        self._gradients = jax.jit(jax.vmap(gradient, -1, -1))
        self._log_likelihood = jax.jit(self._exact)
        self._columns: list[tuple[str, slice, tuple[np.ndarray, ...]]] = []
        present: list[np.ndarray] = []
        for column, entry in posterior.request.section.observe.items():
            seen, start = self._data.columns[column], sum(map(len, present))
            means = slice(start, start + len(seen.value))
            facts = seen.value.T, seen.spans.T, seen.late_variance.T
            self._columns.append((entry.errors, means, facts))
            present += [seen.present, np.ones((1, len(each)), bool)]
        self.present = np.concatenate(present).T

    def predictors(self, positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Of each position in its group."""
        return self._batched(self._predictors, groups, positions)

    def gradients(self, positions: np.ndarray, groups: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of one predictor at each position."""
        return self._batched(self._gradients, groups, positions, rows)

    def _batched(self, function: Any, groups: np.ndarray, *inputs: np.ndarray) -> np.ndarray:
        """Every batch has one size, so it compiles once."""
        found = []
        for start in range(0, len(groups), _RUNS_AT_ONCE):
            rows = np.minimum(start + np.arange(_RUNS_AT_ONCE), len(groups) - 1)
            data = jax.tree.map(lambda a, own=groups[rows]: a[..., own], self._data)
            found.append(np.asarray(function(*(each[rows].T for each in inputs), data)).T)
        return np.concatenate(found)[: len(groups)]

    def jacobians(self, positions: np.ndarray, predictors: np.ndarray) -> np.ndarray:
        """(group, predictor, dimension). Differences need no further compilation."""
        count, size = positions.shape
        nudged = (positions[:, None] + _DIFFERENCE * np.eye(size)).reshape(-1, size)
        found = self.predictors(nudged, np.repeat(np.arange(count), size)).reshape(count, size, -1)
        return np.nan_to_num((found - predictors[:, None]) / _DIFFERENCE).swapaxes(1, 2)

    def log_likelihood(self, predictors: np.ndarray, groups: np.ndarray, rough: bool) -> np.ndarray:
        """Of each row of predictors in its group."""
        if rough:
            score, weight, _ = self.quadratic(predictors, np.zeros_like(predictors), True)
            found = -(score**2 / np.maximum(weight, 1e-300)).sum(1) / 2
        else:
            seen = [[fact[groups] for fact in facts] for _, _, facts in self._columns]
            found = np.asarray(self._log_likelihood(predictors, seen, self.present[groups]))
        return np.where(np.isfinite(found), found, -np.inf)

    def _exact(self, predictors: Any, seen: list[list[Any]], present: Any) -> Any:
        total: Any = 0.0
        for (errors, means, _), (value, spans, late) in zip(self._columns, seen, strict=True):
            mean = predictors[:, means] if errors == "normal" else jnp.exp(predictors[:, means])
            noise = jnp.exp(predictors[:, means.stop, None])
            noise = with_late_variance(errors, noise, late, value, spans)
            each = log_likelihood(errors, value, mean, noise, spans)
            each *= late_weight(errors, late, value)
            total += jnp.where(present[:, means], each, 0.0).sum(1)
        return total

    def quadratic(self, predictors: np.ndarray, leverages: np.ndarray, rough: bool) -> Quadratic:
        """The rough form is least squares on logarithms, which converges from far away.

        A fitted mean lies nearer to its report than the true one does. Its leverage says by how
        much, and corrects the noise for it, as n - p in place of n does in a regression.
        """
        score, weight, tilt = (np.zeros_like(predictors) for _ in range(3))
        for errors, means, (value, spans, late) in self._columns:
            present, leverage = self.present[:, means], leverages[:, means]
            fitted, usual = predictors[:, means], np.exp(predictors[:, means.stop, None])
            noise = with_late_variance(errors, usual, late, value, spans)
            if rough and errors in ("poisson", "negative_binomial"):
                precision = 1 / (1 / (value + 0.5) + _ROUGH_VARIANCE)
                terms = precision * (np.log(value + 0.5) - fitted), precision, 0.0, 0.0
            else:
                terms = _terms(errors, value, fitted, noise, spans)
            counted = present * late_weight(errors, late, value)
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


def _terms(
    errors: str, value: np.ndarray, fitted: np.ndarray, noise: np.ndarray, spans: np.ndarray
) -> tuple[Any, ...]:
    """The mean's score and information, the noise's score, and d log variance / d log noise."""
    if errors == "poisson":
        return value - np.exp(fitted), np.exp(fitted), 0.0, 0.0
    if errors == "negative_binomial":
        mean, size = np.exp(fitted), spans / (noise + 1e-9)
        share, miss = mean / (mean + size), (value - mean) / (mean + size)
        by_size = digamma(value + size) - digamma(size) - np.log1p(mean / size) - miss
        return size * miss, size * share, -size * by_size, share
    if errors == "normal":
        miss, precision = value - fitted, 1 / (noise**2 * spans)
    else:
        miss, precision = np.log(value) - fitted, spans / noise**2
    return precision * miss, precision, precision * miss**2 - 1, 2.0
