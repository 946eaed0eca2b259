"""The values that were finally reported, against which a backtest is scored."""

import numpy as np

from ensemble.errors import InputError
from ensemble.forecasting import score_files
from ensemble.forecasting.hub_files import spans_by_target, targets_of
from ensemble.forecasting.matching import ObservationMatcher, PlaceDay
from ensemble.forecasting.score_files import place_key
from ensemble.inference.data.observations import NO_SPAN, Observations, read_reports
from ensemble.inference.request import FitRequest
from ensemble.inputs.frames import Frame, TableSource
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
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
    """The final values, from the file `observed` or else the last version of the fit's own data."""

    def __init__(
        self, study: Study, request: FitRequest, file: SeriesFile, observed: TableSource | None
    ) -> None:
        self._targets, self._spans = targets_of(request), spans_by_target(request)
        self._final: dict[str, dict[str, Observations]] = {}
        self._truth: dict[str, dict[PlaceDay, float]] = {}
        self.notes: list[str] = []
        if observed is None:
            for series in file.series():
                self._final[series.region] = {
                    column: read_reports(series, column, request.section.observe[column], [])
                    for column in self._targets
                }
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
            self._truth[column] = score_files.observations(rows, rows.find(column), keys)

    def on(self, column: str, regions: list[str], days: np.ndarray) -> np.ndarray:
        """Gives a column's outcomes as (region, day), for days since 1970."""
        target = self._targets[column]
        span = self._spans[target]
        if column not in self._truth:
            return np.array(
                [
                    values_at(self._final[name][column], days, span)
                    if name in self._final
                    else np.full(len(days), np.nan)
                    for name in regions
                ]
            )
        keys = [[(place_key(name or "all"), day) for day in days.tolist()] for name in regions]
        matcher = ObservationMatcher({key: 0.0 for row in keys for key in row}, self._truth[column])
        observed = matcher.observations(target, span, stated=True)
        self.notes += matcher.notes
        return np.array([[observed.get(key, np.nan) for key in row] for row in keys])
