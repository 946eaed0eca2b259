"""Matches each forecast with its observation: a day's value, or the sum over a count's days.

A forecast's span is the number of days that it covers, such as 7 for weekly admissions.
"""

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from statistics import fmean

import numpy as np

from ensemble.errors import InputError
from ensemble.inference.data.observations import NO_SPAN
from ensemble.inference.schema import WEEKDAYS
from ensemble.inputs.series.notes import Note
from ensemble.inputs.series.spans import most_common_length, spans_of
from ensemble.inputs.stored import open_result

# A location, and a day since 1970.
PlaceDay = tuple[str, int]


def describe_forecast(path: Path, spans: Mapping[str, int]) -> str:
    """Gives each target's span, which the hubverse's columns cannot say, as JSON for the store."""
    return json.dumps({"sha256": _digest(path), "span_days": spans})


def stored_span(path: Path, target: str | None) -> int | None:
    """Finds the target's span, if the result of the fit that wrote this file is beside it."""
    try:
        facts = json.loads(open_result(path.parent).attrs.get("forecast", "{}"))
    except InputError:
        return None
    return facts["span_days"].get(target) if facts.get("sha256") == _digest(path) else None


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


class ObservationMatcher:
    """Matches forecasts with `truth`, and collects in `notes` what it had to assume.

    `medians` are the forecasts' central values. Their size is evidence of an unknown span.
    """

    def __init__(self, medians: Mapping[PlaceDay, float], truth: Mapping[PlaceDay, float]) -> None:
        self._medians, self._truth = medians, truth
        self.notes: list[str] = []
        self._lengths: dict[PlaceDay, int] = {}
        self._stretched: set[PlaceDay] = set()
        self._observed_days = _days_by_place(truth)
        for place in self._observed_days.keys() & {place for place, _ in medians}:
            days = self._observed_days[place]
            spans = spans_of(days.astype("M8[D]"), np.array([truth[place, day] for day in days]))
            for day, length, stretched in zip(days, spans.days, spans.stretched, strict=True):
                if len(days) > 1 and length:
                    self._lengths[place, day] = int(length)
                if stretched:
                    self._stretched.add((place, day))

    def observations(self, target: str, span: int | None, stated: bool) -> Mapping[PlaceDay, float]:
        """Gives the observed value of each forecast that has one.

        `span` is None if it must be guessed, and `stated` is true if the user gave it.
        """
        span = self._likely_span(target) if span is None else span
        if span == NO_SPAN or (stated and span == 1):
            return self._truth
        sums = {key: self._sum(key, span) for key in self._medians}
        observed = {key: value for key, value in sums.items() if value is not None}
        longer = [key for key in self._medians if self._lengths.get(key, 0) > span]
        if longer:
            scaled = {key: self._truth[key] * span / self._lengths[key] for key in longer}
            if not stated and self._is_nearer_to(scaled):
                verdict = "are taken to cover more days than a forecast does, and are not scored"
                verdict += ". To score them as they are, give --span-days 1"
            else:
                verdict = f"follow a gap, and are taken to cover {_days(span)} as a forecast does"
                verdict += ". If they hold the gap too, remove them"
                observed |= {key: self._truth[key] for key in longer}
            self._note("The observations of ", longer, f" {verdict}.")
        partial = [
            key
            for key in self._medians
            if key not in observed and key not in longer and self._keys_in(key, span)
        ]
        verdict = f" are only partly observed, and are not scored. {self._advice(partial, span)}"
        self._note(f"The spans of {_days(span)} that end on ", partial, verdict)
        stretched_parts = [
            part
            for key in observed
            for part in self._keys_in(key, span)
            if part in self._stretched and self._lengths.get(part, span) < span
        ]
        verdict = " are taken to cover all the days since the one before. If days are missing"
        self._note("The observations of ", stretched_parts, f"{verdict} instead, remove these too.")
        return observed

    def _advice(self, partial: list[PlaceDay], span: int) -> str:
        """Advises what to do about partly observed spans. Moving the week's end may be enough."""
        shifts = sorted(range(-3, 4), key=abs)[1:] if span == 7 else []
        shift = next((s for s in shifts if self._would_cover(partial, s, span)), None)
        if shift is None:
            return "Add the missing days to the observations, with 0 where there was no case."
        weekday = WEEKDAYS[(partial[0][1] + shift + 3) % 7]
        return (
            f"The observations add up to weeks that end on {weekday.title()}. Give daily "
            f'ones, or forecast those weeks: in a fit, set "ending: {weekday}" under "forecast".'
        )

    def _would_cover(self, partial: list[PlaceDay], shift: int, span: int) -> bool:
        """Whether no report falls on these spans' last days, and most would be whole if moved."""
        ends = [(place, end + shift) for place, end in partial]
        covered = sum(self._sum(key, span) is not None for key in ends)
        return 2 * covered > len(ends) and not any(key in self._truth for key in partial)

    def _likely_span(self, target: str) -> int:
        """Guesses the span from the target's name, the spacing of dates and the forecasts' size."""
        words = set(re.findall(r"[a-z]+", target.casefold()))
        if words & {"cum", "cumulative"}:
            return NO_SPAN
        steps = np.concatenate([np.diff(d) for d in _days_by_place(self._medians).values()])
        # A lone date shows no rhythm, and forecasts that are not daily are nearly always weekly.
        span = most_common_length(steps) if len(steps) and (steps % 7).any() else 7
        if span == 1:
            if longer := [key for key in self._medians if self._lengths.get(key, 1) > 1]:
                verdict = " follow days without one, and are each taken as one day's value. To"
                self._note("The observations of ", longer, f"{verdict} say so, give --span-days 1.")
            return NO_SPAN
        finer = {
            key: parts
            for key in self._medians
            if (parts := self._keys_in(key, span)) and self._lengths.get(parts[-1], span) < span
        }
        if not finer:
            return NO_SPAN
        # The nearest horizon is the least likely to be out by a factor of the span.
        scored = [key for key in finer if key in self._truth]
        first = {key[0]: key for key in sorted(scored, reverse=True)}.values()
        sums = {key: span * fmean(self._truth[part] for part in finer[key]) for key in first}
        by_name = "inc" in words and bool(words & {"wk", "week", "weekly"})
        if by_name or self._is_nearer_to(sums):
            self.notes.append(
                f"Judged by its {'name' if by_name else 'size'}, the forecast is of counts over "
                f"{_days(span)}, so observations are added up. If it is of levels, running totals "
                "or single days, give --span-days 1."
            )
            return span
        self.notes.append(
            "The forecast is taken to be of levels, running totals or single days, so observations "
            f"are not added up. If it is of counts over {_days(span)}, give --span-days {span}."
        )
        return NO_SPAN

    def _is_nearer_to(self, others: Mapping[PlaceDay, float]) -> bool:
        """Whether the forecasts are nearer, on a log scale, to `others` than to the truth."""
        rows = [[self._medians[key], other, self._truth[key]] for key, other in others.items()]
        median, other, truth = np.log1p(np.abs(np.reshape(rows, (-1, 3)))).T
        return bool(np.abs(median - other).sum() < np.abs(median - truth).sum())

    def _keys_in(self, key: PlaceDay, span: int) -> list[PlaceDay]:
        """Lists the observations whose dates are within the span that ends at `key`."""
        place, end = key
        days = self._observed_days.get(place, np.zeros(0, int))
        first, last = np.searchsorted(days, [end - span, end], "right")
        return [(place, day) for day in days[first:last].tolist()]

    def _sum(self, key: PlaceDay, span: int) -> float | None:
        """Adds up the observations in a span. Returns None unless they cover it exactly."""
        parts = self._keys_in(key, span)
        if key in self._truth and sum(self._lengths.get(part, span) for part in parts) == span:
            starts = [day - self._lengths.get((place, day), span) for place, day in parts]
            if starts[0] == key[1] - span:
                return sum(self._truth[part] for part in parts)
        return None

    def _note(self, before: str, keys: list[PlaceDay], after: str) -> None:
        if dates := sorted({str(np.datetime64(day, "D")) for _, day in keys}):
            self.notes.append(str(Note(before, tuple(dates), after)))


def _days_by_place(values: Mapping[PlaceDay, float]) -> dict[str, np.ndarray]:
    days = defaultdict(list)
    for place, day in sorted(values):
        days[place].append(day)
    return {place: np.array(own) for place, own in days.items()}


def _days(count: int) -> str:
    return "one day" if count == 1 else f"{count} days"
