"""Estimates the share of each recent report that has arrived, from earlier versions of the data.

This is a chain ladder (Mack, 1993). A report's lag is the number of reports after it. From one
version of the data to the next, a report of lag k in region i has the link ratio

    old / new ~ mean m[i, k], variance v[i, k]

and the share that has arrived is the product of m over the lags that it has yet to pass. If cases
are reported independently, that ratio is unbiased however small the counts are. Each region's m and
v are shrunk towards those of all regions, and recent versions count most. If the last version was
published sooner or later than usual, the share is interpolated between lags.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.inference.data.observations import Observations
from ensemble.inputs.series.spans import most_common_length
from ensemble.inputs.series.versions import Versions

#: A report of which less than this share has arrived is left out of the likelihood.
LEAST_SHARE = 0.01
# Reports are taken to be final at this age, and a version's weight halves in the same time.
_MEMORY_DAYS = 56
_MIN_LAGS = 3
# A count of this size has half the weight of a large one, since its ratios are mostly chance.
_SMALL_COUNT = 20
# Ratios are capped at this logarithm, since a larger fall is likely to be an error in the data.
_MAX_DEVIATION = 1.0
# The pooled variance has the weight of this many of a region's own ratios.
_SHARED_WEIGHT = 4
# A report is unfinished if it is expected to change by this share, and by so many standard errors.
_MATERIAL_CHANGE, _STANDARD_ERRORS = 0.02, 2
# So many versions show whether old reports grow as a rule.
_FEWEST_REVISIONS = 5


class Arrival(NamedTuple):
    """The `share` that has arrived of each report that ends on the days `end`, and its sd.

    The sd is that of one report's share. Reports on any other day are complete.
    """

    end: np.ndarray = np.zeros(0, int)
    share: np.ndarray = np.zeros(0)
    sd: np.ndarray = np.zeros(0)

    def since(self, day: int) -> "Arrival":
        return self._replace(end=self.end - day)

    def on(self, days: np.ndarray) -> np.ndarray:
        """Gives the share and its sd as (2, day). A day has those of the report that covers it."""
        index = np.searchsorted(self.end, days)
        return np.array([np.append(self.share, 1)[index], np.append(self.sd, 0)[index]])

    def over(self, found: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Gives the mean share in each observation's days, and its variance over its square."""
        first = (found.end - found.days).min(initial=0)
        daily = self.on(np.arange(first, found.end.max(initial=0) + 1)) - [[1], [0]]
        running = daily.cumsum(1)
        lacking, sd = running[:, found.end - first] - running[:, found.end - found.days - first]
        share = np.maximum(1 + lacking / found.days, 0)
        return share, (sd / found.days / np.maximum(share, LEAST_SHARE)) ** 2


class Nowcast(NamedTuple):
    """For each of a region's `dates`, the share of its report that has arrived, and its sd."""

    dates: np.ndarray
    share: np.ndarray
    sd: np.ndarray
    #: Whether earlier versions show that the report has yet to change materially.
    unfinished: np.ndarray
    #: How much older the last version's reports are than those that were learned from.
    days_late: int
    #: The share that arrives too late to be nowcast, or 0 if earlier versions show none.
    overdue: float = 0.0

    def for_reports(self, reports: Observations) -> Arrival:
        """Averages over the dates that each report holds, whichever of its days they bear."""
        days, count = self.dates.astype(int), len(reports.end)
        index = np.searchsorted(reports.end, days)
        after = np.append(np.where(reports.start < reports.end, reports.start, -np.inf), np.inf)
        inside = after[index] < days
        dates = np.maximum(np.bincount(index[inside], minlength=count), 1)
        lacking, sd = (
            np.bincount(index[inside], x[inside], count) / dates for x in (1 - self.share, self.sd)
        )
        return Arrival(reports.end, 1 - lacking, sd)


class _LinkRatios(NamedTuple):
    """One region's old / new and their weights, by (version, lag).

    `trials` is the new count, or infinity if chance in it is not to be allowed for. Each version
    has `stride` more reports than the one before.
    """

    ratios: np.ndarray
    weights: np.ndarray
    trials: np.ndarray
    stride: int
    days_late: int = 0


def nowcasts(
    dates: Sequence[np.ndarray], versions: Sequence[Versions], cumulative: bool, counted: bool
) -> list[Nowcast] | None:
    """Nowcasts each region's last version. Returns None if no earlier versions can be compared.

    Args:
        counted: Whether the likelihood is one for counts. It then has the binomial variance of a
            share already, so that is left out of the sd.
    """
    if cumulative:
        versions = [own._replace(values=np.diff(own.values, prepend=np.nan)) for own in versions]
    steps = np.concatenate([np.diff(own).astype(int) for own in dates])
    step = most_common_length(steps)
    lags = max(_MEMORY_DAYS // step, _MIN_LAGS)
    changes = [_link_ratios(*own, lags, counted) for own in zip(dates, versions, strict=True)]
    if not any(own.weights.any() for own in changes):
        return None
    moments = np.array([_moments(changes, lag) for lag in range(lags)])
    moments[:, 0] = np.maximum(moments[:, 0], LEAST_SHARE**2)
    # Logarithms and squared coefficients of variation add up over the lags.
    moments[:, 1:] /= moments[:, :1] ** 2
    moments[:, 0] = -np.log(moments[:, 0])
    overdue = _overdue(
        [_link_ratios(*own, 2 * lags, counted) for own in zip(dates, versions, strict=True)], lags
    )
    found = []
    for i, (days, own) in enumerate(zip(dates, versions, strict=True)):
        to_come, variance, error = np.zeros((3, len(days)))
        if len(own.as_of) and (last := _last_known(own)[-1]) >= 0:
            usual, variances, errors = np.transpose(
                [moments[lag :: changes[i].stride, :, i].sum(0) for lag in range(lags)]
            )
            means = _between_lags(usual, changes[i].days_late / step)
            # A late version may hold later reports, or only have been published late.
            variances += (means - usual) ** 2
            lag = np.arange(min(lags, last + 1))
            to_come[last - lag], variance[last - lag] = means[lag], variances[lag]
            error[last - lag] = errors[lag]
        share = np.exp(-to_come)
        margin = np.maximum(_MATERIAL_CHANGE, _STANDARD_ERRORS * share * np.sqrt(error))
        sd = share * np.sqrt(variance)
        unfinished = abs(1 - share) > margin
        found.append(Nowcast(days, share, sd, unfinished, changes[i].days_late, overdue[i]))
    return found


def _overdue(changes: Sequence[_LinkRatios], lags: int) -> list[float]:
    """Gives each region's share that arrives in the `lags` after those that are nowcast.

    It is 0 unless it is material, and reports of that age grow as a rule and not in one revision.
    """
    found = []
    for own in changes:
        ratios, weights = (x[:, lags :: own.stride].T for x in (own.ratios, own.weights))
        usual = [
            np.median(ratio[weight > 0])
            for ratio, weight in zip(ratios, weights, strict=True)
            if np.count_nonzero(weight) >= _FEWEST_REVISIONS
        ]
        share = 1 - float(np.prod(usual))
        found.append(share if share > _MATERIAL_CHANGE else 0.0)
    return found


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


def _link_ratios(dates: np.ndarray, versions: Versions, lags: int, counted: bool) -> _LinkRatios:
    ends = _last_known(versions)
    if len(np.unique(ends[ends >= 0])) < 2:
        none = np.zeros((0, lags))
        return _LinkRatios(none, none, none, 1)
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
    usable = (position >= 0) & (old >= 0) & (new > 0)
    old, new = np.where(usable, old, 1), np.where(usable, new, 1)
    are_whole = not ((old % 1).any() or (new % 1).any())  # Rates and shares have no natural unit.
    weights = usable * (new / (new + _SMALL_COUNT) if are_whole else 1.0)
    trials = np.where(are_whole and counted, new, np.inf)
    ratios = np.minimum(old / new, np.exp(_MAX_DEVIATION))
    age = (versions.as_of[-1] - versions.as_of[after]).astype(int)
    recency = 0.5 ** (age / _MEMORY_DAYS)
    usual = np.quantile(ages[before], 0.5, weights=recency, method="inverted_cdf")
    days_late = int(ages[-1] - usual) if ends[-1] >= 0 else 0
    return _LinkRatios(ratios, weights * recency[:, None], trials, stride, days_late)


def _moments(changes: Sequence[_LinkRatios], lag: int) -> np.ndarray:
    """Gives the next ratio's mean, its predictive variance and the mean's variance, as (3, region).

    A region's mean is shrunk to that of all regions by the credibility n b / (n b + w) (Bühlmann,
    1967). Here n is its effective number of ratios, and b and w are the variances between and
    within regions.
    """
    count = len(changes)
    region = np.repeat(np.arange(count), [len(own.ratios) for own in changes])
    ratios, weights, trials = np.hstack([np.array(own[:3])[:, :, lag] for own in changes])
    if not weights.any():
        return np.repeat([[1.0], [0.0], [0.0]], count, axis=1)
    mean = np.average(ratios, weights=weights)
    variance = np.average((ratios - mean) ** 2, weights=weights)
    if variance < 1e-18:
        return np.repeat([[mean], [0.0], [0.0]], count, axis=1)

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
    means = mean + credibility * (region_mean - mean)
    scatter = (squares * (degrees > 0) + _SHARED_WEIGHT * within) / (degrees + _SHARED_WEIGHT)
    chance = totals(1 / trials) / mass * degrees
    chance += _SHARED_WEIGHT * np.average(1 / trials, weights=weights)
    binomial = np.maximum(means * (1 - means), 0) * chance / (degrees + _SHARED_WEIGHT)
    variance_of_mean = (1 - credibility) * (between + variance / max(number.sum(), 1))
    error = variance_of_mean + credibility**2 * within / np.maximum(number, 1)
    return np.array([means, np.maximum(scatter - binomial, 0) + variance_of_mean, error])
