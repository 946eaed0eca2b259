"""The values that were finally reported, against which a backtest is scored."""

import numpy as np

from ensemble.errors import InputError
from ensemble.forecasting import score_files
from ensemble.forecasting.hub_files import spans_by_target, targets_of
from ensemble.forecasting.matching import ObservationMatcher, PlaceDay
from ensemble.forecasting.score_files import place_key
from ensemble.inference.data.observations import NO_SPAN, Observations, read_reports
from ensemble.inference.data.reading import nowcast_column
from ensemble.inference.request import FitRequest
from ensemble.inference.schema import ObserveEntry
from ensemble.inputs.frames import Frame, TableSource
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.series.notes import date_notes
from ensemble.inputs.series.observed import ObservedSeries
from ensemble.inputs.series.reading import SeriesFile
from ensemble.inputs.tables.table import read_table
from ensemble.study.study import Study


def values_at(reports: Observations, ends: np.ndarray, span: int) -> np.ndarray:
    """Gives the reports on the days `ends`, or their sums over the `span` days up to each.

    A value is NaN unless the reports cover its span exactly.
    """
    if not len(reports.end):
        return np.full(len(ends), np.nan)
    last = np.minimum(np.searchsorted(reports.end, ends), len(reports.end) - 1)
    is_covered = reports.end[last] == ends
    if span == NO_SPAN:
        return np.where(is_covered, reports.value[last], np.nan)
    first = np.searchsorted(reports.end, ends - span, "right")
    covered = np.append(0, (reports.end - reports.start).cumsum())
    is_covered &= covered[last + 1] - covered[first] == span
    is_covered &= reports.start[np.minimum(first, last)] == ends - span
    sums = [reports.value[a : b + 1].sum() for a, b in zip(first, last, strict=True)]
    return np.where(is_covered, sums, np.nan)


class Outcomes:
    """The final values, from the file `observed` or else the last version of the fit's own data.

    A value that earlier versions show to be unfinished is left out.
    """

    def __init__(
        self, study: Study, request: FitRequest, file: SeriesFile, observed: TableSource | None
    ) -> None:
        self._targets, self._spans = targets_of(request), spans_by_target(request)
        self._final: dict[str, dict[str, Observations]] = {column: {} for column in self._targets}
        self._truth: dict[str, dict[PlaceDay, float]] = {}
        #: For each column, the places and last days of its unfinished reports.
        self._unfinished: dict[str, set[PlaceDay]] = {column: set() for column in self._targets}
        self.notes: list[str] = []
        if observed is None:
            by_region = file.series(versions=True)
            for column in self._targets:
                self._read_column(column, request.section.observe[column], by_region)
            return
        if isinstance(observed, Frame):
            named = ["location", request.section.region or "location"]
            observed = observed.dated(next(iter(self._targets)), named, "last")
        table, zero = read_table(observed), None
        if score_files.has_day_numbers(table):
            zero = int(np.datetime64(study.start_date or NOMINAL_DAY_ZERO).astype(int))
        for column, target in self._targets.items():
            if len(self._targets) > 1 and not (table.find("target") or table.find(column)):
                raise InputError(
                    "there are several targets, and this file does not say which it observes",
                    f'Give it a column "target", or one for each, such as "{column}".',
                    table.header_location,
                )
            rows = score_files.truth_of(table, target)
            keys = score_files.keys_of(rows, zero, [], request.section.region)
            is_total = request.section.observe[column].values == "cumulative"
            self._truth[column], self._unfinished[column] = score_files.observations(
                rows, rows.find(column), keys, is_total
            )

    def _read_column(
        self, column: str, entry: ObserveEntry, by_region: list[ObservedSeries]
    ) -> None:
        nowcasts = nowcast_column(column, entry, by_region)
        for i, series in enumerate(by_region):
            self._final[column][series.region] = reports = read_reports(series, column, entry, [])
            if nowcasts and len(reports.end):
                days = nowcasts[i].dates[nowcasts[i].unfinished].astype(int)
                ends = reports.end[np.searchsorted(reports.end, days[days <= reports.end[-1]])]
                self._unfinished[column] |= {(_place(series.region), end) for end in ends.tolist()}

    def on(self, column: str, regions: list[str], days: np.ndarray) -> np.ndarray:
        """Gives a column's outcomes as (region, day), for days since 1970."""
        span = self._spans[self._targets[column]]
        values, unfinished = self._reported(column, regions, days, span), self._unfinished[column]
        within = [range(day - max(span, 1) + 1, day + 1) for day in days.tolist()]
        is_early = np.isfinite(values) & [
            [any((_place(name), day) in unfinished for day in own) for own in within]
            for name in regions
        ]
        before = f'Earlier versions show that "{column}" has yet to change on '
        dates = days[is_early.any(0)].astype("M8[D]")
        after = ". Unfinished outcomes are left out of the scores."
        self.notes += map(str, date_notes(column, before, dates, after))
        return np.where(is_early, np.nan, values)

    def _reported(self, column: str, regions: list[str], days: np.ndarray, span: int) -> np.ndarray:
        if column not in self._truth:
            final, none = self._final[column], np.full(len(days), np.nan)
            return np.array(
                [values_at(final[x], days, span) if x in final else none for x in regions]
            )
        keys = [[(_place(name), day) for day in days.tolist()] for name in regions]
        matcher = ObservationMatcher({key: 0.0 for row in keys for key in row}, self._truth[column])
        observed = matcher.observations(self._targets[column], span, stated=True)
        self.notes += matcher.notes
        return np.array([[observed.get(key, np.nan) for key in row] for row in keys])


def _place(region: str) -> str:
    return place_key(region or "all")
