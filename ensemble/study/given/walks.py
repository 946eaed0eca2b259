"""Continues a fit's random walks beyond its last day, for a study that runs on its draws.

A walk's logarithm, less its drift, is a sum of independent AR(1) parts that are 0 on day 0:

    x_k = a x_(k-1) + sd z_k,   a = exp(-every_days / return_days)

A fit stores only their sum. A Kalman filter gives each part's distribution at the last knot, and
the parts go on from a draw of that. Each draw keeps its own sds, times of return and drift.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ensemble.dynamics.arithmetic import Value, library
from ensemble.language.model import Parameter

# Rounding must not carry a walk past the end of a range.
_RANGE_MARGIN = 1e-9


@dataclass(frozen=True)
class FittedWalk:
    """A walk as a fit left it.

    Attributes:
        steps: The ratio of each knot to the one before, as (draw, knot).
        settings: Such values as "walk_sd" and "shared_return_days", each by draw or a number.
    """

    parameter: str
    every_days: int
    steps: np.ndarray
    settings: Mapping[str, np.ndarray | float]

    def steps_until(self, day: int, seed: int, bounds: Parameter, start: np.ndarray) -> np.ndarray:
        """Gives the fitted steps and those that follow up to `day`, as (draw, knot).

        Args:
            bounds: The parameter, whose range the walk stays in.
            start: The parameter's values on day 0, as (cell, draw).
        """
        draws, fitted = self.steps.shape
        knots = -(-day // self.every_days)
        if knots <= fitted:
            return self.steps
        parts = [part for part in ("walk", "shared", "yearly") if f"{part}_sd" in self.settings]
        sd = np.stack([self._setting(f"{part}_sd", 0) for part in parts], 1)
        days = np.stack([self._setting(f"{part}_return_days", np.inf) for part in parts], 1)
        kept = np.exp(-self.every_days / days)
        trend = np.outer(self._setting("walk_drift", 0), self.every_days * np.arange(1, knots + 1))
        path = np.cumprod(self.steps, 1)

        def normals(knot: int) -> np.ndarray:
            """Each knot has its own stream, so a longer run keeps the earlier steps."""
            stream = [seed, zlib.crc32(self.parameter.encode()), knot]
            return np.random.default_rng(stream).standard_normal(sd.shape)

        mean, covariance = _filtered(np.log(path) - trend[:, :fitted], kept, sd)
        variances, axes = np.linalg.eigh(covariance)
        state = mean + np.einsum("dij,dj->di", axes, np.sqrt(variances.clip(0)) * normals(0))
        future = np.empty((draws, knots - fitted))
        for knot in range(fitted, knots):
            state = kept * state + sd * normals(knot + 1)
            future[:, knot - fitted] = np.exp(state.sum(1) + trend[:, knot])
        future = kept_in_range(future, start.min(0)[:, None], start.max(0)[:, None], bounds)
        return np.hstack([self.steps, future / np.hstack([path[:, -1:], future[:, :-1]])])

    def _setting(self, name: str, default: float) -> np.ndarray:
        return np.broadcast_to(self.settings.get(name, default), len(self.steps))


def kept_in_range(path: Value, lowest: Value, highest: Value, parameter: Parameter) -> Value:
    """Stops a walk's factors at the ends of the parameter's range, in NumPy or in JAX.

    `lowest` and `highest` are the extremes of the values that the parameter begins at.
    """
    xp = library(path)
    if 0 < parameter.high < np.inf:
        path = path / xp.maximum(1, path * highest / (parameter.high * (1 - _RANGE_MARGIN)))
    if parameter.low > 0:
        path = path / xp.minimum(1, path * lowest / (parameter.low * (1 + _RANGE_MARGIN)))
    return path


def _filtered(sums: np.ndarray, kept: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gives the parts' mean and covariance at the last knot, given their `sums` by (draw, knot)."""
    mean, covariance = np.zeros(sd.shape), np.zeros((*sd.shape, sd.shape[1]))
    for total in sums.T:
        mean = kept * mean
        covariance = kept[:, :, None] * covariance * kept[:, None] + sd[:, None] ** 2 * np.eye(
            sd.shape[1]
        )
        with_sum = covariance.sum(2)
        gain = with_sum / with_sum.sum(1, keepdims=True)
        mean += gain * (total - mean.sum(1))[:, None]
        covariance -= gain[:, :, None] * with_sum[:, None]
    return mean, covariance
