"""Infers which days each reported count covers: its span.

If Saturday and Sunday have no rows and Monday's count is about three times Tuesday's, Monday is
taken to cover all three days. If it is about the same, the weekend is taken to be missing.
"""

from typing import Literal, NamedTuple

import numpy as np

Covers = int | Literal["usual", "since_last_report"] | None

# Stands for every step from 28 to 31 days.
_MONTH = 30
# This many equal steps in a row are a reporting schedule, and not gaps that happen to be alike.
_RUN_OF = {1: 2, 7: 2, _MONTH: 2}
_RUN_OF_OTHERS = 4
# A floor on the variance of a log count around its neighbours' trend.
_MIN_VARIANCE = 0.05
# In log odds: the cap on the whole series' evidence, and the threshold for a longer span.
_MAX_SHARED_EVIDENCE, _ENOUGH_EVIDENCE = 3.0, 1.0


class Spans(NamedTuple):
    """The inferred span of each report. The two masks are all False if the user set `covers`.

    Attributes:
        days: The span's length, or 0 if it cannot be inferred.
        stretched: Marks the reports that were taken to include preceding days without a report.
        after_gap: Marks the reports that follow such days, and were taken not to include them.
    """

    days: np.ndarray
    stretched: np.ndarray
    after_gap: np.ndarray


def most_common_length(lengths: np.ndarray) -> int:
    """Return the most common length, or 1 if there are none."""
    distinct, uses = np.unique(lengths, return_counts=True)
    return int(distinct[uses.argmax()]) if len(distinct) else 1


def spans_of(
    dates: np.ndarray, counts: np.ndarray, covers: Covers = None, forward: bool = False
) -> Spans:
    """Infer the span of each report.

    Args:
        dates: The reports' dates, ascending.
        counts: Their counts. NaN is a report whose value is unknown.
        covers: A fixed number of days, or how to read a step that is several times the usual one:
            as missing reports ("usual") or as one long span ("since_last_report"). With None, the
            size of the count decides.
        forward: Whether a date is the first day of its span, and not the last.
    """
    unchosen = np.zeros(len(dates), bool)
    if isinstance(covers, int) or len(dates) < 2:
        return Spans(np.full(len(dates), covers if isinstance(covers, int) else 1), *[unchosen] * 2)
    order = slice(None, None, -1 if forward else 1)
    dates, counts = dates[order], counts[order]
    days = np.abs((dates - dates[0]).astype(int))
    steps = np.diff(days)
    rhythm, steady = _usual_intervals(steps)
    # The first report is taken to have the same interval as the next.
    rhythm = np.append(rhythm[0], rhythm)
    usual = np.where(rhythm == _MONTH, _month_lengths(dates, forward), rhythm)
    steps = np.append(usual[0], steps)
    doubtful = np.where(rhythm == _MONTH, steps >= 56, (steps > usual) & (steps % usual == 0))
    if covers is None:
        longer = _reports_covering_gaps(days, counts, usual, steps, doubtful)
    else:
        longer = doubtful & (covers == "since_last_report")
    lengths = np.where(doubtful & ~longer, usual, steps)
    stretched = longer | (~doubtful & (_unify_months(steps) > rhythm.min()))

    weeks_later = lengths[np.isin(days, (7, 14, 21))]
    if len(weeks_later) > 1 and (weeks_later == weeks_later[0]).all() and weeks_later[0] < 7:
        lengths[0] = weeks_later[0] if rhythm[0] < 7 else lengths[0]
    elif not steady[0] and (_unify_months(lengths) != rhythm).mean() > 0.25:
        lengths[0] = 0
    inferred = covers is None
    return Spans(
        lengths[order], stretched[order] & inferred, (doubtful & ~longer)[order] & inferred
    )


def _unify_months(steps: np.ndarray) -> np.ndarray:
    return np.where((steps >= 28) & (steps <= 31), _MONTH, steps)


def _usual_intervals(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the usual reporting interval around each step, and a mask of the steps in runs."""
    alike = _unify_months(steps)
    if not (steps == 31).any() and len(set(steps[alike == _MONTH])) == 1:
        alike = steps  # Every four weeks is not every month.
    starts = np.flatnonzero(np.append(True, np.diff(alike) != 0))
    runs = np.diff(starts, append=len(alike))
    needed = [_RUN_OF.get(step, _RUN_OF_OTHERS) for step in alike[starts].tolist()]
    steady = np.repeat(runs >= needed, runs)
    if not steady.any():
        return np.full(len(steps), most_common_length(alike)), steady
    at = np.flatnonzero(steady)
    following = np.searchsorted(at, np.arange(len(steps)))
    sides = alike[at[np.clip([following - 1, following], 0, len(at) - 1)]]
    nearby = np.where(sides.max(0) <= alike, sides.max(0), sides.min(0))
    return np.where(steady, alike, nearby), steady


def _month_lengths(dates: np.ndarray, forward: bool) -> np.ndarray:
    one_day, one_month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
    month = dates.astype("M8[M]") if forward else (dates + one_day).astype("M8[M]") - one_month
    return ((month + one_month).astype("M8[D]") - month.astype("M8[D]")).astype(int)


def _reports_covering_gaps(
    days: np.ndarray, counts: np.ndarray, usual: np.ndarray, steps: np.ndarray, doubtful: np.ndarray
) -> np.ndarray:
    """Mark the `doubtful` reports whose counts are large enough to cover their whole step.

    A line is fitted to the log daily rates of the neighbouring reports. It predicts the log count y
    as m0 for the usual span and m1 for the whole step, so the Gaussian log likelihood ratio is

        ((y - m0)² - (y - m1)²) / (2 variance).

    Ratios are summed over gaps of the same length and weekday. A bounded term is added for
    whichever reading makes the whole series smoother.
    """
    known = counts >= 0
    if not doubtful.any() or known.sum() < 3:
        return np.zeros(len(days), bool)
    logged = np.log(np.where(known, counts, 0) + 0.5)
    short = np.where(doubtful, usual, steps)

    def roughness(lengths: np.ndarray) -> float:
        rate, middle = (logged - np.log(lengths))[known], (days - lengths / 2)[known]
        share = np.diff(middle)[:-1] / (middle[2:] - middle[:-2])
        between = rate[:-2] + share * (rate[2:] - rate[:-2])
        return float(np.mean((rate[1:-1] - between) ** 2)) + _MIN_VARIANCE / 10

    overall = known.sum() / 2 * np.log(roughness(short) / roughness(steps))
    sure = np.flatnonzero(known & ~doubtful)
    if len(sure) < max(3, doubtful.sum()):
        return doubtful & (overall > _ENOUGH_EVIDENCE)

    evidence = np.zeros(len(days))
    for i in np.flatnonzero(doubtful & known):
        place, each_side = int(np.searchsorted(sure, i)), 4 if usual[i] == 1 else 2
        first = max(0, min(place - each_side, len(sure) - 2 * each_side))
        near = sure[first : first + 2 * each_side]
        when, rate = days[near] - steps[near] / 2 - days[i], logged[near] - np.log(steps[near])
        trend = np.polyfit(when, rate, 1)
        both = np.array([usual[i], steps[i]])
        expected = np.polyval(trend, -both / 2) + np.log(both)
        scatter = np.var(rate - np.polyval(trend, when), ddof=2)
        misses = (logged[i] - expected) ** 2
        evidence[i] = (misses[0] - misses[1]) / 2 / (_MIN_VARIANCE + scatter + np.exp(-logged[i]))
    # Gaps of one length on one weekday, such as weekends, have one cause.
    _, cause = np.unique(7 * steps + days % 7, return_inverse=True)
    shared = np.clip(overall, -_MAX_SHARED_EVIDENCE, _MAX_SHARED_EVIDENCE)
    return doubtful & (np.bincount(cause, evidence)[cause] + shared > _ENOUGH_EVIDENCE)
