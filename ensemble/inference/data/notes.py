"""Notes on data that may not be what the study takes them for."""

import numpy as np

from ensemble.inference.data.nowcast import Nowcast
from ensemble.inference.schema import FitSection, ObserveEntry
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.inputs.series.observed import ObservedSeries
from ensemble.inputs.series.spans import spans_of
from ensemble.inputs.series.values import ADDED, looks_like_running_total
from ensemble.study.study import Study


def nominal_dates(section: FitSection, day_zero: np.datetime64) -> list[Note]:
    """Says that the dates shown are made up, because the data have only day numbers."""
    movable = section.window_days or section.seasons
    mend = "give the data dates" if movable else 'set "start_date"'
    notes = [
        Note(
            f"the data have day numbers, so {'their ' * bool(movable)}day 0 is shown as "
            f"{NOMINAL_DAY_ZERO}, a Sunday. All dates and weekdays are nominal. For real "
            f"ones, {mend}"
        )
    ]
    day = int((day_zero - np.datetime64(NOMINAL_DAY_ZERO)).astype(int))
    if day and not section.seasons:
        before = "the model's day 0 is the start of the window, which in the data is "
        notes.append(Note(before, (f"day {day:,} ({day_zero})",)))
    return notes


def added_intensity(
    study: Study, column: str, entry: ObserveEntry, series: ObservedSeries
) -> list[Note]:
    """Notes a sum of rows that is compared with a share or a rate, which does not add up."""
    is_added = any(x.after == ADDED and x.before == f"{column}: up to " for x in series.value_notes)
    if not is_added or study.layout.names.kind_of(entry.output).adds_up is not False:
        return []
    return [
        Note(
            f'the rows of "{column}" are added up, but {entry.output} is a share or a rate. That '
            'is wrong unless all rows have one denominator. Fit counts, or choose a row by "where"'
        )
    ]


def may_be_counts(
    study: Study,
    section: FitSection,
    column: str,
    dates: np.ndarray,
    values: np.ndarray,
    by_week: bool,
) -> list[Note]:
    """Notes a flow that is fitted as levels by default, where totals over days may be meant."""
    entry, forecast = section.observe[column], section.forecast
    kind = study.layout.names.kind_of(entry.output)
    if "values" in entry.model_fields_set or not (kind.timing == "flow" or kind.daily_sum):
        return []
    if by_week or (spans_of(dates, values).days > 1).any():
        risk = "its reports are not daily, and each is"
    elif forecast and forecast.weeks:
        risk = "each week's forecast is"
    else:
        return []
    return [
        Note(
            f'"{column}" is fitted as levels of the flow "{entry.output}": {risk} taken as one '
            'day\'s flow. For totals over the days, set "values: counts", or else "values: levels"'
        )
    ]


def may_be_totals(section: FitSection, column: str, values: np.ndarray) -> list[Note]:
    """Notes a column that is fitted as counts, but looks like a running total."""
    if section.observe[column].values != "counts" or section.count_rows:
        return []
    text = (
        f"{column}: looks cumulative, but is fitted as counts of new events. If it is a running "
        'total, set "values: cumulative"'
    )
    return [Note(text)] if looks_like_running_total(values) else []


def on_late_reports(column: str, entry: ObserveEntry, nowcast: Nowcast | None) -> list[Note]:
    """Notes late reports that the study does not allow for, or that cannot be nowcast well."""
    if not entry.late_reports:
        dates = nowcast.dates[nowcast.unfinished] if nowcast else np.zeros(0, "M8[D]")
        return date_notes(
            column,
            f'earlier versions show that the reports of "{column}" have yet to change on ',
            dates,
            ', but they are fitted as final. Set "late_reports: true", or false to accept that',
        )
    if nowcast is None:
        cause = 'no earlier version ("as_of") shows them'
        return [Note(f'"{column}" is not corrected for late reports: {cause}')]
    notes = []
    if nowcast.overdue:
        text = (
            f'reports of "{column}" still grow when they are too old to be nowcast (eight weeks, '
            "or three reports), so recent ones stay too low. Correct them yourself, in place of "
            '"late_reports". The share that is missed is at least '
        )
        notes.append(Note(text, (f"{nowcast.overdue:.0%}",)))
    if not (days := nowcast.days_late):
        return notes
    when = f"{abs(days)} day{'s' * (abs(days) > 1)} {'later' if days > 0 else 'sooner'}"
    cause = f'the last version of "{column}" came {when} after its data than usual'
    return [*notes, Note(f"{cause}, so its correction for late reports is less sure")]


def may_fall(study: Study, section: FitSection, column: str, is_revised: bool) -> bool:
    """Whether a fall in this column is to be expected, and so needs no note."""
    entry = section.observe[column]
    if entry.values != "levels":
        return entry.values == "counts"
    # The last reports of a rising wave fall, if they are not yet complete.
    is_total = study.layout.names.kind_of(entry.output).timing == "total"
    return is_revised or not is_total
