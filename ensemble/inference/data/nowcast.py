"""Nowcasts the latest reports: how much they will be revised, judging by earlier versions.

This is a chain ladder (Mack, 1993) on logarithms. A report's lag is the number of reports after it.
From one version of the data to the next, a report of lag k in region i changes by

    log(new / old) ~ mean m[i, k], variance v[i, k]

and its remaining revision is the sum over the lags that it has yet to pass. Each region's m and v
are shrunk towards those of all regions, and recent versions count most. If the last version was
published sooner or later than usual, the remaining revision is interpolated between lags.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.inference.data.observations import Observations
from ensemble.inputs.series.spans import most_common_length
from ensemble.inputs.series.versions import Versions

# Reports are taken to be final at this age, and a version's weight halves in the same time.
_MEMORY_DAYS = 56
_MIN_LAGS = 3
# A count of this size has half the weight of a large one, since its ratios are mostly chance.
_SMALL_COUNT = 20
# Log ratios are winsorised at this distance from their median, as likely errors in the data.
_MAX_DEVIATION = 1.0
# The pooled variance has the weight of this many of a region's own ratios.
_SHARED_WEIGHT = 4


class Revision(NamedTuple):
    """For each date, the expected increase in its report and its sd, in the data's units."""

    dates: np.ndarray
    gain: np.ndarray
    sd: np.ndarray
    #: How much older the last version's reports are than those that were learned from.
    days_late: int

    def over(self, found: Observations, day_zero: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Sums the increase and its sd over each observation's dates, as fully correlated."""
        days, count = self.dates.astype(int) - day_zero, len(found.end)
        index = np.searchsorted(found.end, days)
        after = np.append(np.where(found.start < found.end, found.start, -np.inf), np.inf)
        inside = (after[index] < days) & (days >= found.start.min(initial=days.max(initial=0)))
        gain, sd = (np.bincount(index[inside], x[inside], count) for x in (self.gain, self.sd))
        return gain, sd


class _LinkRatios(NamedTuple):
    """One region's log(new / old) and their weights, by (version, lag).

    Each version has `stride` more reports than the one before.
    """

    ratios: np.ndarray
    weights: np.ndarray
    stride: int
    days_late: int = 0


def expected_revisions(
    dates: Sequence[np.ndarray], versions: Sequence[Versions], cumulative: bool
) -> list[Revision] | None:
    """Nowcasts each region's last version. Returns None if no earlier versions can be compared."""
    if cumulative:
        versions = [own._replace(values=np.diff(own.values, prepend=np.nan)) for own in versions]
    steps = np.concatenate([np.diff(own).astype(int) for own in dates])
    step = most_common_length(steps)
    lags = max(_MEMORY_DAYS // step, _MIN_LAGS)
    changes = [_link_ratios(*own, lags) for own in zip(dates, versions, strict=True)]
    if not any(own.weights.any() for own in changes):
        return None
    moments = np.array([_moments(changes, lag) for lag in range(lags)])
    revisions = []
    for i, (days, own) in enumerate(zip(dates, versions, strict=True)):
        increase, sd = np.zeros((2, len(days)))
        if len(own.as_of) and (last := _last_known(own)[-1]) >= 0:
            usual, variances = np.transpose(
                [moments[lag :: changes[i].stride, :, i].sum(0) for lag in range(lags)]
            )
            means = _between_lags(usual, changes[i].days_late / step)
            # A late version may hold later reports, or only have been published late.
            variances += (means - usual) ** 2
            for lag in range(min(lags, last + 1)):
                mean, variance = means[lag], variances[lag]
                value = max(np.nan_to_num(own.values[-1, last - lag]), 0)
                increase[last - lag] = value * np.expm1(mean)
                sd[last - lag] = value * np.exp(mean) * np.sqrt(variance)
        revisions.append(Revision(days, increase, sd, changes[i].days_late))
    return revisions


def _between_lags(remaining: np.ndarray, shift: float) -> np.ndarray:
    """Interpolates to each lag plus `shift`: geometrically where values decay, else linearly."""
    at = np.clip(np.arange(len(remaining)) + shift, -1, len(remaining) - 1)
    left = np.clip(at, 0, len(remaining) - 2).astype(int)
    first, second, along = remaining[left], remaining[left + 1], at - left
    fades = (first * second > 0) & (abs(second) < abs(first))
    share = np.where(fades, second, 1) / np.where(fades, first, 1)
    interpolated = np.where(fades, first * share**along, first + (second - first) * along)
    return np.asarray(np.clip(interpolated, remaining - _MAX_DEVIATION, remaining + _MAX_DEVIATION))


def _last_known(versions: Versions) -> np.ndarray:
    """The index of each version's last value, or -1 if it has none."""
    known = np.isfinite(versions.values)
    return np.asarray((known * np.arange(1, known.shape[1] + 1)).max(1, initial=0) - 1)


def _link_ratios(dates: np.ndarray, versions: Versions, lags: int) -> _LinkRatios:
    ends = _last_known(versions)
    if len(np.unique(ends[ends >= 0])) < 2:
        return _LinkRatios(np.zeros((0, lags)), np.zeros((0, lags)), 1)
    # Of the versions that end on one date, keep the one whose delay is nearest the last version's.
    ages = (versions.as_of - dates[ends]).astype(int)
    order = np.lexsort((-np.arange(len(ends)), abs(ages - ages[-1]), ends))
    kept = order[np.unique(ends[order], return_index=True)[1]]
    kept = kept[ends[kept] >= 0]
    stride = most_common_length(np.diff(ends[kept]))
    regular = np.diff(ends[kept]) == stride
    before, after = kept[:-1][regular], kept[1:][regular]
    position = ends[before, None] - np.arange(lags)
    old, new = (versions.values[v[:, None], np.maximum(position, 0)] for v in (before, after))
    usable = (position >= 0) & (old >= 0) & (new >= 0) & (old + new > 0)
    old, new = np.where(usable, old, 1), np.where(usable, new, 1)
    if (old % 1).any() or (new % 1).any():  # Rates and shares have no natural unit.
        usable &= (old > 0) & (new > 0)
        ratios, weights = np.log(np.where(usable, new, 1) / np.where(usable, old, 1)), 1.0 * usable
    else:
        size = (old + new) / 2
        ratios, weights = np.log((new + 0.5) / (old + 0.5)), usable * size / (size + _SMALL_COUNT)
    age = (versions.as_of[-1] - versions.as_of[after]).astype(int)
    recency = 0.5 ** (age / _MEMORY_DAYS)
    usual = np.quantile(ages[before], 0.5, weights=recency, method="inverted_cdf")
    days_late = int(ages[-1] - usual) if ends[-1] >= 0 else 0
    return _LinkRatios(ratios, weights * recency[:, None], stride, days_late)


def _moments(changes: Sequence[_LinkRatios], lag: int) -> np.ndarray:
    """Gives the mean and predictive variance of the next log ratio at this lag, as (2, region).

    A region's mean is shrunk to that of all regions by the credibility n b / (n b + w) (Bühlmann,
    1967). Here n is its effective number of ratios, and b and w are the variances between and
    within regions.
    """
    count = len(changes)
    region = np.repeat(np.arange(count), [len(region_mean.ratios) for region_mean in changes])
    ratios = np.concatenate([region_mean.ratios[:, lag] for region_mean in changes])
    weights = np.concatenate([region_mean.weights[:, lag] for region_mean in changes])
    if not weights.any():
        return np.zeros((2, count))
    median = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
    ratios = np.clip(ratios, median - _MAX_DEVIATION, median + _MAX_DEVIATION)
    mean = np.average(ratios, weights=weights)
    variance = np.average((ratios - mean) ** 2, weights=weights)
    if variance < 1e-18:
        return np.array([np.full(count, mean), np.zeros(count)])

    def totals(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(region, weights * values, count)

    mass = np.maximum(totals(1.0), 1e-100)
    # Kish's effective sample size, capped so that old or small reports never pass for many.
    number = np.minimum(mass**2 / np.maximum(totals(weights), 1e-200), 2 * mass)
    region_mean = totals(ratios) / mass
    squares = totals((ratios - region_mean[region]) ** 2) / mass * number
    degrees = np.maximum(number - 1, 0)
    within = squares[degrees > 0].sum() / degrees.sum() if degrees.sum() >= 1 else variance
    between = max(variance - within, 0.0)
    credibility = number * between / np.maximum(number * between + within, 1e-100)
    scatter = (squares * (degrees > 0) + _SHARED_WEIGHT * within) / (degrees + _SHARED_WEIGHT)
    variance_of_mean = (1 - credibility) * (between + variance / max(number.sum(), 1))
    return np.array([mean + credibility * (region_mean - mean), scatter + variance_of_mean])
