"""Turns one column's reports into observations: a value on a day, or a count over known days."""

from typing import NamedTuple

import numpy as np

from ensemble.inference.schema import ObserveEntry
from ensemble.inputs.series.common_spans import sum_over_common_spans
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.inputs.series.observed import ObservedSeries
from ensemble.inputs.series.periods import Dating
from ensemble.inputs.series.spans import most_common_length, spans_of

# The span of a level or a running total.
NO_SPAN = 0
# Zeros on one weekday mean "no report" if there are this many, among counts of this size.
_LEAST_IDLE_WEEKS, _LEAST_BUSY_COUNT = 3, 5


class Observations(NamedTuple):
    """Values, each of which covers the days after `start`, up to and including `end`.

    A level, such as the beds in use on a day, has `start == end`. `period` is the usual number of
    days in a count.
    """

    start: np.ndarray
    end: np.ndarray
    value: np.ndarray
    period: int

    @property
    def days(self) -> np.ndarray:
        return np.maximum(self.end - self.start, 1)

    @property
    def periods(self) -> np.ndarray:
        """Each observation's length in units of `period`, for which the noise is stated."""
        return self.days / self.period

    def only(self, kept: np.ndarray) -> "Observations":
        return Observations(self.start[kept], self.end[kept], self.value[kept], self.period)

    def since(self, day: int) -> "Observations":
        """Keeps the observations that end on `day` or later, and makes `day` the new day 0."""
        return self._replace(start=self.start - day, end=self.end - day).only(self.end >= day)


def read_reports(
    series: ObservedSeries, column: str, entry: ObserveEntry, notes: list[Note]
) -> Observations:
    """Reads a column as published, on days since 1970, and works out the days each count covers.

    Whatever had to be assumed is appended to `notes`.
    """
    values, is_count = series.values[column], entry.values == "counts"
    # A partial sum has no value, but shows that the next count does not reach back over its day.
    listed = np.isfinite(values) | (series.partial[column] & is_count)
    dates, values = series.dates[listed], values[listed]
    if is_count and entry.covers in (None, "since_last_report") and not entry.weekday_effects:
        idle = _on_idle_weekdays(dates, values)
        notes += date_notes(
            column,
            f'"{column}" is always 0 on some weekdays, which are taken to have no report: ',
            dates[idle],
            '. If these are true counts, set "covers: 1" and "weekday_effects: true"',
        )
        dates, values = dates[~idle], values[~idle]
    # A numbered week has its seven days, whatever weeks are missing around it.
    covers = 7 if series.by_week and entry.covers in (None, "usual") else entry.covers
    forward = _runs_forward(series, dates, column, entry, notes)
    days = dates.astype(int)
    if not is_count:
        if forward:
            usual = spans_of(dates, values, "usual", forward).days
            days = days + np.where(usual > 0, usual, most_common_length(np.diff(days))) - 1
        return Observations(days, days, values, 1)

    addends = [] if isinstance(covers, int) else series.addends.get(column, [])
    # "since_last_report" is about the sum: a row that one part lacks may still be missing.
    if common := sum_over_common_spans(addends, "usual" if covers == "usual" else None, forward):
        lengths = common[1] - common[0]
        notes += date_notes(
            column,
            f'the rows of "{column}" cover different days, so they are added up over common '
            "spans, which end on ",
            common[1][lengths > 1].astype("M8[D]"),
            '. If days are missing instead, set "covers" to the number of days in each count',
        )
        return Observations(*common, most_common_length(lengths))

    spans = spans_of(dates, values, covers, forward)
    ends = days + np.maximum(spans.days, 1) - 1 if forward else days
    reports = Observations(
        ends - spans.days, ends, values, most_common_length(spans.days[spans.days > 0])
    )
    has_value, last_days = np.isfinite(values), ends.astype("M8[D]")
    overlapping = _overlapping(reports) & isinstance(covers, int)
    reach = "up to the next report" if forward else "since the report before"
    for affected, verdict in (
        (
            spans.stretched,
            f"are taken to cover all the days {reach}. If days are missing instead, set "
            '"covers" to the number of days in each count, or to "usual"',
        ),
        (
            spans.after_gap,
            "are taken to cover the usual days, beside a gap that is missing. If they hold the "
            'gap too, set "covers: since_last_report"',
        ),
        (spans.days == 0, "are left out, since the uneven dates do not show their span"),
        (overlapping, "are left out, since they overlap later ones"),
    ):
        before = f'the counts of "{column}" that end on '
        notes += date_notes(column, before, last_days[affected & has_value], f" {verdict}")
    if len(days) == 1 and not isinstance(covers, int):
        notes.append(
            Note(f'the one count of "{column}" is taken to cover a day. If not, set "covers"')
        )
    return reports.only(has_value & ~overlapping)


def _on_idle_weekdays(dates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Marks the dates whose weekday always has 0, as where an agency is closed on Sundays."""
    weekday = dates.astype(int) % 7
    idle = (np.bincount(weekday, values != 0, 7) == 0) & (
        np.bincount(weekday, minlength=7) >= _LEAST_IDLE_WEEKS
    )
    others = values[~idle[weekday] & np.isfinite(values)]
    return idle[weekday] & bool(len(others) and np.median(others) >= _LEAST_BUSY_COUNT)


def _runs_forward(
    series: ObservedSeries, dates: np.ndarray, column: str, entry: ObserveEntry, notes: list[Note]
) -> bool:
    """Whether each report is dated by the first day of its span. A guess is added to `notes`."""
    if series.dating.names_period or entry.dated_by:
        return entry.dated_by == "first_day" and not series.dating.names_period
    if entry.covers == 1 or (np.diff(dates).astype(int) == 1).all():
        return False
    dating = series.dating.of(dates, "last_day")
    if entry.values != "counts":
        # A level or a running total is that of its date, unless the file itself casts doubt.
        dating = Dating("last_day", series.dating.day != "first_day")
    if not dating.is_sure:
        notes.append(Note(f"{column}: {dating.in_words(dates)}"))
    return dating.day == "first_day"


def _overlapping(observations: Observations) -> np.ndarray:
    """Marks the rolling sums to drop, working back from the last, to leave disjoint spans."""
    overlapping, free_until = np.ones(len(observations.end), bool), np.inf
    for i in np.flatnonzero(np.isfinite(observations.value))[::-1]:
        if observations.end[i] <= free_until:
            overlapping[i], free_until = False, observations.start[i]
    return overlapping


def for_likelihood(
    column: str, entry: ObserveEntry, reports: Observations, notes: list[Note]
) -> Observations:
    """Turns the reports from day 0 on into observations that the error family can give.

    Running totals are differenced, counts are added up over `every_days`, and negative counts are
    merged with earlier ones.
    """
    observations, days = reports, reports.end
    if entry.values == "cumulative":
        observations = Observations(
            days[:-1], days[1:], np.diff(reports.value), most_common_length(np.diff(days))
        )
    elif entry.values == "counts":
        observations = reports.only((reports.start >= 0) & (reports.start < days))
    if entry.every_days:
        observations = _sum_over_spans(observations, entry.every_days)
    if entry.errors == "normal":
        return observations
    if entry.values != "levels" and (observations.value < 0).any():
        text = f'downward corrections in "{column}" were pooled with the counts before them'
        notes.append(Note(text))
        observations = _without_corrections(observations)
    usable = observations.value > 0 if entry.errors == "lognormal" else observations.value >= 0
    if not usable.all():
        text = f'values of "{column}" that {entry.errors} errors cannot give were left out'
        notes.append(Note(text))
    return observations.only(usable)


def shows_weekdays(found: Observations) -> bool:
    """Whether the reports can tell one day of the week from another."""
    within_a_week = found.only(found.days < 7)
    return len(np.unique(within_a_week.end % 7)) > 1


def _sum_runs(counts: Observations, first_of_each: np.ndarray, period: int) -> Observations:
    """Adds up runs of observations. `first_of_each` is true where a run begins."""
    firsts = np.flatnonzero(first_of_each)
    lasts = np.append(firsts[1:], len(counts.end)) - 1
    return Observations(
        counts.start[firsts], counts.end[lasts], np.add.reduceat(counts.value, firsts), period
    )


def _sum_over_spans(observations: Observations, days: int) -> Observations:
    """Adds counts up over spans of `days` that end on the last report, but never across a gap."""
    if not len(observations.end):
        return observations
    span = (observations.end[-1] - observations.end) // days
    apart = (np.diff(span) != 0) | (observations.start[1:] != observations.end[:-1])
    return _sum_runs(observations, np.append(True, apart), max(days, observations.period))


def _without_corrections(observations: Observations) -> Observations:
    """Merges each negative count with the counts before it, until their sum is not negative."""
    first_of_each, owed = np.ones(len(observations.value), bool), 0.0
    for i in range(len(observations.value) - 1, 0, -1):
        owed += observations.value[i]
        if owed < 0 and observations.start[i] == observations.end[i - 1]:
            first_of_each[i] = False
        else:
            owed = 0.0
    return _sum_runs(observations, first_of_each, observations.period)
