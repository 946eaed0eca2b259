"""Posterior predictive checks of one series, on its randomised quantile residuals.

A report's residual is z = Φ⁻¹(u), where u is its rank among its posterior predictive draws, with
ties broken at random (Dunn and Smyth, 1996). If the model is right, the residuals are near
independent standard normals, whatever the errors. They are a little smaller, since the fit has seen
the reports. That makes a test for large residuals conservative, and one for small residuals loses
twice the effective number of parameters from its degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

#: In the order in which they explain a misfit: a missed turn also makes the scatter too wide.
TESTS: tuple[str, ...] = ("impossible", "runs", "weekdays", "uneven", "outliers", "too_wide")
TESTS += ("too_narrow", "slight_runs")
# A long series shows even a trifle beyond doubt, so a fault must have some size too.
_LEAST_AUTOCORRELATION, _LEAST_SHARE, _LEAST_RATIO = 0.3, 0.2, 2.0
_WIDE, _NARROW, _LOW_COVERAGE = 1.25, 0.5, 0.88
_FEWEST_REPORTS, _FEWEST_WEEKS, _WAVES = 6, 3, 4
# Runs are slight in a short series if the bands hold, and the fit explains most of its variance.
_SHORT, _EXPLAINED = 20, 0.85
_LARGEST_RESIDUAL, _OUTLIER = 8.0, 3.5
# The likelihood puts a mean of 0 at 1e-8.
_NOTHING = 1e-7


class SeriesCheck(NamedTuple):
    """What the residuals of a series show.

    Attributes:
        coverage50, coverage95: The shares of the reports that these predictive bands hold.
        dispersion: The residuals' root mean square, which should be about 1 or a little less.
        autocorrelation: That of neighbouring residuals, as 1 - d / 2 for Durbin and Watson's d.
        worst: The index of the first impossible report, or else of the least likely one.
        p_value: One for each of `TESTS`. It is 1 where the fault is too small to matter.
    """

    reports: int
    coverage50: float
    coverage95: float
    dispersion: float
    autocorrelation: float
    worst: int
    p_value: np.ndarray


@np.errstate(all="ignore")
def check_series(
    observed: np.ndarray, days: np.ndarray, replicates: np.ndarray, log_likelihood: np.ndarray
) -> SeriesCheck:
    """Tests the reports of these days. `replicates` and `log_likelihood` are (draw, report)."""
    if not (n := len(observed)):
        return SeriesCheck(0, np.nan, np.nan, np.nan, np.nan, 0, np.ones(len(TESTS)))
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    low, lower, median, upper, high = np.quantile(np.sort(replicates.T), levels, axis=1)
    tail, sign = _tails(observed, median, replicates, log_likelihood)
    z = sign * np.minimum(-special.ndtri(tail), _LARGEST_RESIDUAL)
    # A report's share of the effective number of parameters, as in WAIC.
    leverage = np.minimum(np.nan_to_num(log_likelihood.var(0), nan=1.0), 1.0)
    freedom = np.maximum(1 - 2 * leverage, 0)
    impossible = (median >= 0) & (median < _NOTHING) & (observed > 100 * _NOTHING)
    impossible &= (median > 0) | (tail < 10 * _NOTHING * observed)
    autocorrelation = 1 - (np.diff(z) ** 2).sum() / (z @ z) / 2 if n > 1 else np.nan
    # A few wild reports are outliers, and many are scatter.
    wild = np.abs(z) > _OUTLIER
    too_wide = _too_wide(z[~wild] if wild.sum() <= max(1, 0.1 * n) else z)
    runs = min(_runs(z, autocorrelation, leverage.sum()), _bends(z))
    explained = 1 - ((observed - median) ** 2).mean() / observed.var()
    are_slight = n < _SHORT and explained > _EXPLAINED and z @ z < _WIDE**2 * n
    p_values = {
        "impossible": 0.0 if impossible.any() else 1.0,
        "runs": 1.0 if are_slight else runs,
        "slight_runs": runs if are_slight else 1.0,
        "weekdays": _weekdays(z, days),
        "uneven": _uneven(z[np.argsort(median)], freedom[np.argsort(median)], np.sort(median)),
        "outliers": 2 * n * tail.min() if too_wide > 0.01 else 1.0,
        "too_wide": too_wide if too_wide > 0.01 else min(too_wide, 2 * n * tail.min()),
        "too_narrow": _too_narrow(z, freedom.sum()),
    }
    return SeriesCheck(
        n,
        ((lower <= observed) & (observed <= upper)).mean(),
        ((low <= observed) & (observed <= high)).mean(),
        np.sqrt(z @ z / n),
        autocorrelation,
        int(impossible.argmax() if impossible.any() else tail.argmin()),
        np.fmin([p_values[test] for test in TESTS], 1.0),
    )


def _tails(
    observed: np.ndarray, median: np.ndarray, replicates: np.ndarray, log_likelihood: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the chance of a report as far out on its side, and that side as -1 or 1.

    Ranks cannot tell how far a report is beyond all draws. There the predictive density times the
    distance from the median bounds the chance, for any tail that falls as fast as 1 / x².
    """
    count = len(replicates)
    below, ties = (replicates < observed).sum(0), (replicates == observed).sum(0)
    rank = (below + np.random.default_rng(0).random(len(observed)) * (ties + 1)) / (count + 1)
    tail = np.minimum(rank, 1 - rank)
    density = np.exp(special.logsumexp(log_likelihood, 0)) / count
    beyond = (below == count) | (below + ties == 0)
    bound = np.where(beyond, density * np.abs(observed - median), 1.0)
    return np.fmin(tail, bound), np.where(rank < 0.5, -1, 1)


def _runs(z: np.ndarray, autocorrelation: float, parameters: float) -> float:
    """Durbin and Watson's test, with a beta distribution of the statistic's mean and variance."""
    n = len(z)
    # Runs that are small beside the errors do no harm.
    size = autocorrelation * min(1, 2 * (z @ z) / n)
    if n < _FEWEST_REPORTS or size < _LEAST_AUTOCORRELATION:
        return 1.0
    # The first parameters take up the smoothest parts of the residuals.
    mean, variance = (1 - min(parameters, 2)) / n, (n - 1) / (n * (n + 2))
    total = (1 - mean**2) / variance - 1
    return special.betainc(
        total * (1 - mean) / 2, total * (1 + mean) / 2, (1 - autocorrelation) / 2
    )


def _bends(z: np.ndarray) -> float:
    """Tests the share of the residuals' squares that lies in their slowest cosine waves.

    One turn in a long, noisy series shows there much sooner than between neighbours.
    """
    n, smooth = len(z), (fft.dct(z, norm="ortho")[1 : 1 + _WAVES] ** 2).sum()
    if n < 3 * _WAVES or smooth < _LEAST_SHARE * max(n, z @ z):
        return 1.0
    return special.betainc((n - _WAVES) / 2, _WAVES / 2, max(0, 1 - smooth / (z @ z)))


def _weekdays(z: np.ndarray, days: np.ndarray) -> float:
    """An analysis of variance by the day of the week."""
    _, weekday, counts = np.unique(days % 7, return_inverse=True, return_counts=True)
    if len(counts) < 2 or len(z) < _FEWEST_WEEKS * len(counts):
        return 1.0
    centred = z - z.mean()
    between = (np.bincount(weekday, centred) ** 2 / counts).sum()
    if between < _LEAST_SHARE * max(len(z), centred @ centred):
        return 1.0
    unexplained = max(0, 1 - between / (centred @ centred))
    return special.betainc((len(z) - len(counts)) / 2, (len(counts) - 1) / 2, unexplained)


def _uneven(z: np.ndarray, freedom: np.ndarray, sizes: np.ndarray) -> float:
    """Goldfeld and Quandt's F test of the smallest third of the reports against the largest."""
    third = len(z) // 3
    if third < _FEWEST_REPORTS or not sizes[-third] > _LEAST_RATIO * sizes[third - 1]:
        return 1.0
    (calm, degrees), (wild, _) = sorted(
        (z[part] @ z[part], freedom[part].sum()) for part in (slice(third), slice(-third, None))
    )
    ratio = wild / third / (calm / degrees)
    # If both scatter too widely, or both too little, that is the fault.
    if not (ratio > _LEAST_RATIO**2 and calm < degrees and wild > third):
        return 1.0
    return 2 * special.fdtrc(third, degrees, ratio)


def _too_wide(z: np.ndarray) -> float:
    """The chi-squared test of the dispersion, and the binomial test of the 95% band's coverage."""
    n, outside = len(z), (np.abs(z) > special.ndtri(0.975)).sum()
    dispersion = special.chdtrc(n, z @ z) if z @ z > _WIDE**2 * n else 1.0
    coverage = special.bdtrc(outside - 1, n, 0.05) if outside > (1 - _LOW_COVERAGE) * n else 1.0
    return min(dispersion, coverage)


def _too_narrow(z: np.ndarray, degrees: float) -> float:
    if degrees < _FEWEST_REPORTS or z @ z > _NARROW**2 * degrees:
        return 1.0
    return special.chdtr(degrees, z @ z)
