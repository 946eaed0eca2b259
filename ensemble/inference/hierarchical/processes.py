"""The normal processes that a hierarchical prior is made of."""

from typing import NamedTuple

import numpy as np

YEAR = 365
# The return time of a yearly walk that has none: too long to matter.
_LONGEST_RETURN_DAYS = 20.0 * YEAR


def walk_covariance(knots: int, every: int, sd: float, return_days: float = np.inf) -> np.ndarray:
    """Gives the covariance of x_1 to x_knots in an AR(1) process with knots `every` days apart.

    x_0 = 0,   x_k = exp(-every / return_days) x_(k-1) + sd z_k
    """
    lags = np.subtract.outer(np.arange(knots), np.arange(knots))
    cholesky = sd * np.tril(np.exp(-np.abs(lags) * every / return_days))
    return cholesky @ cholesky.T


def yearly_covariance(
    knots: int, every: int, sd: float, return_days: float = _LONGEST_RETURN_DAYS
) -> np.ndarray:
    """Gives the covariance of a periodic AR(1) process, whose last knot leads to its first.

    The matrix is circulant: the inverse Fourier transform of the spectrum sd² / |1 - a exp(iw)|²,
    where a = exp(-every / return_days).
    """
    autocorrelation = np.exp(-every / min(return_days, _LONGEST_RETURN_DAYS))
    spectrum = (
        sd**2 / np.abs(1 - autocorrelation * np.exp(2j * np.pi * np.arange(knots) / knots)) ** 2
    )
    # Only differences along the ring are used, so its mean level is arbitrary.
    spectrum[0] = spectrum[1]
    return np.fft.ifft(spectrum).real[np.subtract.outer(np.arange(knots), np.arange(knots))]


class Process(NamedTuple):
    """An AR(1) process with `knots` values, `every` days apart. The default is one normal value."""

    knots: int = 1
    every: int = 1
    yearly: bool = False

    def covariance(self, sd: float = 1.0, return_days: float = np.inf) -> np.ndarray:
        of_kind = yearly_covariance if self.yearly else walk_covariance
        return of_kind(self.knots, self.every, sd, return_days)

    def log_density(
        self, x: np.ndarray, sd: np.ndarray, return_days: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Gives the log density of paths, as (point, copy, knot), and its gradients.

        They are by x, by log sd and by log return_days, which have a value for each point. With
        a = exp(-every / return_days), the density is that of the steps x_k - a x_(k-1).
        """
        longest = _LONGEST_RETURN_DAYS if self.yearly else np.inf
        rate = self.every / np.minimum(return_days, longest)
        a, before = np.exp(-rate)[:, None, None], np.roll(x, 1, axis=-1)
        before[..., 0] *= self.yearly
        steps = x - a * before
        after = np.roll(steps, -1, axis=-1)
        after[..., -1] *= self.yearly
        squares, by_x = (steps**2).sum((1, 2)), a * after - steps
        by_a, log_det, log_det_by_a = (steps * before).sum((1, 2)), 0.0, 0.0
        if self.yearly:
            # The ring's mean level has the variance of its slowest wave.
            cosines = np.cos(2 * np.pi * np.maximum(np.arange(self.knots), 1) / self.knots)
            level, excess = x.mean(-1, keepdims=True), 1 - cosines[0]
            levels = self.knots * (level**2).sum((1, 2))
            squares, by_a = squares + 2 * excess * a.ravel() * levels, by_a - excess * levels
            by_x -= 2 * excess * a * level
            spectrum = 1 - 2 * a[:, 0] * cosines + a[:, 0] ** 2
            log_det = x.shape[1] * np.log(spectrum).sum(1) / 2
            log_det_by_a = x.shape[1] * ((a[:, 0] - cosines) / spectrum).sum(1)
        count, squares = x[0].size, squares / sd**2
        by_return = (by_a / sd**2 + log_det_by_a) * a.ravel() * rate * (return_days < longest)
        density = log_det - count * np.log(sd) - squares / 2
        return density, by_x / sd[:, None, None] ** 2, squares - count, by_return
