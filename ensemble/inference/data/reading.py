"""Reads the data file into regions: chooses day 0, and prepares the observations to fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ensemble.inference.data.notes import (
    added_intensity,
    may_be_counts,
    may_be_totals,
    may_fall,
    nominal_dates,
    on_late_reports,
)
from ensemble.inference.data.nowcast import LEAST_SHARE, Arrival, Nowcast, nowcasts
from ensemble.inference.data.observations import (
    Observations,
    for_likelihood,
    read_reports,
    shows_weekdays,
)
from ensemble.inference.data.region_tables import tabled_name, with_tabled_constants
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.request import FitRequest
from ensemble.inference.schema import COUNTED, ForecastEntry, ObserveEntry
from ensemble.inputs.series.common_spans import sum_over_common_spans
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.series.notes import Note, date_notes
from ensemble.inputs.series.observed import ObservedSeries
from ensemble.inputs.series.parameter_tables import region_key
from ensemble.inputs.series.reading import SeriesFile
from ensemble.inputs.series.values import FALLS
from ensemble.language.schema import MAX_DAYS
from ensemble.language.values import fault_in
from ensemble.study.series.daily import all_series
from ensemble.study.study import Study


class _UnusableError(Exception):
    """One region cannot be fitted. The others go on."""


def open_data(study: Study, request: FitRequest) -> SeriesFile:
    section = request.section
    if request.data is None:
        raise request.place.error(
            "no data file is named", 'Give --data FILE, or "data" under "fit".'
        )
    initial_value_columns = [entry.first for entry in section.from_data.values() if entry.first]
    return SeriesFile(
        request.data,
        list(dict.fromkeys([*section.observe, *initial_value_columns])),
        date=section.date,
        week=section.week,
        year=section.year,
        as_of=section.as_of,
        versions=section.versions,
        region=section.region,
        where={name: value or "" for name, value in section.where.items()},
        constants=[
            entry.column
            for entry in section.from_data.values()
            if entry.column and entry.table is None
        ],
        date_order=section.date_order,
        week_system=section.week_system,
        sheet=section.sheet,
        keep_totals=section.keep_totals,
        count_rows=section.count_rows,
        add_rows=section.add_rows,
        absent_rows=section.absent_rows,
        running_totals=[c for c, entry in section.observe.items() if entry.values == "cumulative"],
        zeros_since=study.start_date,
        day_zero=study.start_date or NOMINAL_DAY_ZERO,
    )


def read_regions(study: Study, request: FitRequest, file: SeriesFile | None = None) -> list[Region]:
    """Reads the regions as they were known on `request.until`. An open `file` is not read again."""
    section = request.section
    # Unless the study says that reports are not late, the versions are asked whether they are.
    late_columns = [c for c, entry in section.observe.items() if entry.late_reports is not False]
    by_region = (file or open_data(study, request)).series(
        request.until, versions=bool(late_columns)
    )
    by_region = with_tabled_constants(by_region, request, study.folder)
    raw = [_read_raw(request, series) for series in by_region]
    for column in late_columns:
        _add_nowcasts(column, section.observe[column], raw)
    ends = [own.end.max() for each in raw for own in each.reports.values() if len(own.end)]
    share_last_date = section.forecast and section.forecast.hub and ends
    last_date = np.datetime64(int(max(ends)), "D") if share_last_date else None
    regions = []
    for each in raw:
        try:
            regions.append(_build_region(study, request, each, last_date))
        except _UnusableError as error:
            series = each.series
            regions.append(Region(series.region, notes=series.value_notes, failure=str(error)))
    return regions


class _RawRegion(NamedTuple):
    """A region's reports on days since 1970, before its day 0 is chosen.

    `unfinished` are the notes on counts that were left out because they end after `until`.
    """

    series: ObservedSeries
    reports: dict[str, Observations]
    nowcasts: dict[str, Nowcast]
    notes: list[Note]
    unfinished: list[Note]


def _read_raw(request: FitRequest, series: ObservedSeries) -> _RawRegion:
    raw = _RawRegion(series, {}, {}, [], [])
    for column, entry in request.section.observe.items():
        raw.reports[column] = reports = read_reports(series, column, entry, raw.notes)
        if request.until:
            is_after_cutoff = reports.end > np.datetime64(request.until).astype(int)
            raw.reports[column] = reports.only(~is_after_cutoff)
            ends = reports.end[is_after_cutoff].astype("M8[D]")
            raw.unfinished.extend(_left_out_notes(column, ends, 'end after "until"'))
    return raw


def nowcast_column(
    column: str, entry: ObserveEntry, by_region: Sequence[ObservedSeries]
) -> list[Nowcast] | None:
    """Nowcasts a column in all regions at once, since they learn from each other's revisions."""
    if not (by_region and by_region[0].versions):
        return None
    return nowcasts(
        [series.dates for series in by_region],
        [series.versions[column] for series in by_region],
        entry.values == "cumulative",
        entry.errors in COUNTED,
    )


def _add_nowcasts(column: str, entry: ObserveEntry, raw: list[_RawRegion]) -> None:
    found = nowcast_column(column, entry, [each.series for each in raw])
    for i, each in enumerate(raw):
        if found and entry.late_reports:
            each.nowcasts[column] = found[i]
        each.notes.extend(on_late_reports(column, entry, found[i] if found else None))


def _build_region(
    study: Study, request: FitRequest, raw: _RawRegion, last_date: np.datetime64 | None
) -> Region:
    """Builds a region, with its days numbered from a chosen day 0. `last_date` may be shared."""
    section = request.section
    series, reports, nowcast_of, notes, unfinished = raw
    dates = np.unique(np.concatenate([own.end for own in reports.values()])).astype("M8[D]")
    if not len(dates):
        if any(sum_over_common_spans(own, "usual", False) for own in series.addends.values()):
            raise _UnusableError(
                "the rows that are added up share no span of days. Name their column as the region"
            )
        raise _UnusableError(
            "it has no data" + (f" up to {request.until}" if request.until else "")
        )
    start_date = study.start_date or (NOMINAL_DAY_ZERO if series.by_day else None)
    day_zero = np.datetime64(start_date) if start_date else dates[0]
    last_date = dates[-1] if last_date is None else last_date
    if dates[-1] < last_date:
        notes.append(Note(f"the data end before {last_date}, so the forecast reaches further"))
    if section.window_days:
        day_zero = max(day_zero, last_date - np.timedelta64(section.window_days, "D"))
    if series.by_day and not study.start_date:
        notes += nominal_dates(section, day_zero)
    last_day = int((last_date - day_zero).astype(int))
    if dates[-1] <= day_zero or last_day > MAX_DAYS:
        raise _UnusableError(f"its data end on {dates[-1]}, and day 0 is {day_zero}")
    region = Region(series.region, day_zero, last_day, by_day=series.by_day, as_of=series.as_of)

    for name, parameter_series in all_series(study.scenarios[0].parameters):
        if parameter_series.regions and region_key(region.name) not in parameter_series.regions:
            raise _UnusableError(f"the series of {name} has no values for it")
    for name, source in section.from_data.items():
        if source.first:
            values = series.values[source.first][series.dates <= day_zero]
            value = next(iter(values[np.isfinite(values)][::-1]), np.nan)
        elif source.table is not None:
            if np.isnan(value := series.constants[tabled_name(name)]):
                raise _UnusableError(f"the table of {name} has no value for it")
        else:
            value = _of_added_rows(study, name, series.constant_rows[str(source.column)], notes)
        if np.isnan(value):
            raise _UnusableError(f"it has no value for {name} on {day_zero}")
        if fault := fault_in(name, study.model.parameters[name], value):
            raise _UnusableError(fault[0])
        region.constants[name] = float(value)
    for column, entry in section.observe.items():
        zero, history = int(day_zero.astype(int)), reports[column]
        region.reports[column] = own = history.since(zero)
        region.history[column] = history._replace(
            start=history.start - zero, end=history.end - zero
        )
        to_fit = for_likelihood(column, entry, own, notes)
        if study.layout.names.kind_of(entry.output).daily_sum:
            # A named flow is 0 on day 0, since that day's count begins before the model does.
            to_fit = to_fit.only(to_fit.end > 0)
        region.observations[column] = to_fit
        if column in nowcast_of:
            region.arrivals[column] = nowcast_of[column].for_reports(history).since(zero)
        early = region.date_of(own.end[(own.start < 0) & (own.end > 0)])
        notes += _left_out_notes(column, early, "begin before the model does")
        notes += may_be_counts(
            study, section, column, region.date_of(own.end), own.value, series.by_week
        )
        notes += may_be_totals(section, column, history.value)
        notes += added_intensity(study, column, entry, series)
        dating = series.dating.of(series.dates, "last_day")
        if dating.is_by_custom and entry.values == "counts" and not entry.dated_by:
            region.datings[column] = dating.in_words(series.dates)
        if entry.weekday_effects and not shows_weekdays(to_fit):
            text = (
                f'the reports of "{column}" cannot tell weekdays apart, so no effects are applied'
            )
            notes.append(Note(f'{text}. Remove "weekday_effects"'))
    if not any(len(observed.value) for observed in region.observations.values()):
        raise _UnusableError("it has too few reports to fit")
    if all(
        (region.arrivals.get(column, Arrival()).over(seen)[0] < LEAST_SHARE).all()
        for column, seen in region.observations.items()
    ):
        raise _UnusableError("all its reports since day 0 have yet to arrive")
    notes += _late_publication_notes(section.forecast, region)
    muted_prefixes = [
        c + FALLS for c in section.observe if may_fall(study, section, c, c in nowcast_of)
    ]
    value_notes = [
        _without_covered_days(note, region)
        for note in series.value_notes
        if note.before not in muted_prefixes
    ]
    trimmed_notes = [_trim_note(note, region) for note in [*value_notes, *notes]]
    region.notes = [*series.file_notes, *filter(None, trimmed_notes), *unfinished]
    return region


def _of_added_rows(study: Study, name: str, rows: np.ndarray, notes: list[Note]) -> float:
    """A parameter's value from the rows of one date: their sum only if it is an amount."""
    is_repeated = len(rows) > 1 and (rows == rows[0]).all()
    if len(rows) == 1 or name == "population" or study.layout.names.kind_of(name).adds_up:
        if is_repeated and rows[0]:
            notes.append(
                Note(
                    f"{name} is the same in the rows of one date, and they are added up. If each "
                    'holds the whole, take it from a "table" under from_data'
                )
            )
        return float(rows.sum())
    mend = f'To add them up, give the model "kinds: {{{name}: amount}}"'
    if not is_repeated:
        raise _UnusableError(f"the rows of one date differ in {name}, which is no amount. {mend}")
    if name not in study.model.kinds:
        mend += f', and else "kinds: {{{name}: intensity}}"'
        notes.append(Note(f"{name} is the value that the rows of one date share. {mend}"))
    return float(rows[0])


def _late_publication_notes(forecast: ForecastEntry | None, region: Region) -> list[Note]:
    if not (forecast and forecast.hub) or region.as_of is None:
        return []
    if region.as_of <= region.date_of(target_days(forecast, region)[0]):
        return []
    return [
        Note(
            "the data were published after the reference date that follows their last report. "
            "A hub's round of that date had closed, and knew less"
        )
    ]


def _left_out_notes(column: str, dates: np.ndarray, reason: str) -> list[Note]:
    before = f'the counts of "{column}" that end on '
    return date_notes(column, before, dates, f" are left out, since they {reason}")


def _without_covered_days(note: Note, region: Region) -> Note:
    """Removes from a note on missing dates those that a longer count covers."""
    reports = region.reports.get(note.column or "")
    if reports is None:
        return note
    days = (np.array(note.items, "M8[D]") - region.day_zero).astype(int)
    following = np.searchsorted(reports.end, days)
    covered = (np.append(reports.start, np.inf)[following] < days) & ~np.isin(days, reports.end)
    return note._replace(items=tuple(np.array(note.items)[~covered].tolist()))


def _trim_note(note: Note, region: Region) -> Note | None:
    """Cuts a note down to the fitted columns and dates. Returns None if nothing is left."""
    if note.column is None:
        return note
    first = str(region.day_zero)
    dates = tuple(date for date in note.items if date >= first)
    return note._replace(items=dates) if dates and note.column in region.reports else None
