"""Each region's data as observations: a value on a day, or a count over some days."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ensemble.inference.request import ObserveEntry, Request
from ensemble.inputs.series import Series, read_series
from ensemble.language.schema import MAX_DAYS
from ensemble.language.values import fault_in
from ensemble.study.study import Study


class Observations(NamedTuple):
    """Each covers the days after `start`, up to and including `end`. Most last `period`."""

    start: np.ndarray
    end: np.ndarray
    value: np.ndarray
    period: int


@dataclass
class Region:
    """`reported` has each column's days and values as published."""

    name: str
    day_zero: np.datetime64 = field(default_factory=lambda: np.datetime64("NaT", "D"))
    last_day: int = 0
    constants: dict[str, float] = field(default_factory=dict)
    observations: dict[str, Observations] = field(default_factory=dict)
    reported: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    failure: str = ""

    def date_of(self, days: int | np.ndarray) -> Any:
        return self.day_zero + np.asarray(days).astype("m8[D]")

    @property
    def first_weekday(self) -> int:
        """Of day 0, with Monday as 0."""
        return int(self.day_zero.astype(int) + 3) % 7


class _UnusableError(Exception):
    pass


def read_regions(study: Study, request: Request) -> list[Region]:
    section = request.section
    if request.data is None:
        raise request.place.error(
            "no data file is named", 'Give --data FILE, or "data" under "fit".'
        )
    firsts = [entry.first for entry in section.from_data.values() if entry.first]
    found = read_series(
        request.data,
        list(dict.fromkeys([*section.observe, *firsts])),
        date=section.date,
        region=section.region,
        where={name: value or "" for name, value in section.where.items()},
        constants=[entry.column for entry in section.from_data.values() if entry.column],
        date_order=section.date_order,
        sheet=section.sheet,
        add_rows=section.add_rows,
    )
    regions = []
    for series in found:
        try:
            regions.append(_region(study, request, series))
        except _UnusableError as error:
            regions.append(Region(series.region, failure=str(error)))
    return regions


def _region(study: Study, request: Request, series: Series) -> Region:
    section = request.section
    known = np.any([np.isfinite(series.values[column]) for column in section.observe], axis=0)
    if request.until:
        known &= series.dates <= np.datetime64(request.until)
    if not known.any():
        raise _UnusableError(
            "it has no data" + (f" up to {request.until}" if request.until else "")
        )
    dates = series.dates[known]
    day_zero = np.datetime64(study.start_date) if study.start_date else dates[0]
    if section.window_days:
        day_zero = max(day_zero, dates[-1] - np.timedelta64(section.window_days, "D"))
    days = (dates - day_zero).astype(int)
    if not 1 <= days[-1] <= MAX_DAYS:
        raise _UnusableError(f"its data end on {dates[-1]}, and day 0 is {day_zero}")
    region = Region(series.region, day_zero, int(days[-1]))

    for name, source in section.from_data.items():
        if source.first:
            values = series.values[source.first][known][days <= 0]
            value = next(iter(values[np.isfinite(values)][::-1]), np.nan)
        else:
            value = series.constants[str(source.column)]
        if np.isnan(value):
            raise _UnusableError(f"it has no value for {name} on {day_zero}")
        if fault := fault_in(name, study.model.parameters[name], value):
            raise _UnusableError(fault[0])
        region.constants[name] = float(value)
    for column, entry in section.observe.items():
        values = series.values[column][known]
        present = np.isfinite(values) & (days >= 0)
        region.reported[column] = days[present], values[present]
        region.observations[column] = _observations(
            column, entry, *region.reported[column], region.notes
        )
    if not any(len(observed.value) for observed in region.observations.values()):
        raise _UnusableError("it has too few reports to fit")
    return region


def _observations(
    column: str, entry: ObserveEntry, days: np.ndarray, values: np.ndarray, notes: list[str]
) -> Observations:
    gaps, uses = np.unique(np.diff(days), return_counts=True)
    period = int(gaps[uses.argmax()]) if len(gaps) else 1
    if entry.values == "levels":
        found = Observations(days, days, values, 1)
    elif entry.values == "cumulative":
        found = Observations(days[:-1], days[1:], np.diff(values), period)
    else:
        late = days >= period
        starts = np.maximum(days - period, np.concatenate([[0], days])[:-1])
        found = Observations(starts[late], days[late], values[late], period)
    if entry.every_days:
        found = _added_up(found, entry.every_days)
    if entry.errors == "normal":
        return found
    if entry.values != "levels" and (found.value < 0).any():
        notes.append(f'downward corrections in "{column}" were pooled with the counts before them')
        found = _without_corrections(found)
    usable = found.value > 0 if entry.errors == "lognormal" else found.value >= 0
    if not usable.all():
        notes.append(f'values of "{column}" that {entry.errors} errors cannot give were left out')
    return Observations(found.start[usable], found.end[usable], found.value[usable], found.period)


def _merged(found: Observations, first_of_each: np.ndarray, period: int) -> Observations:
    firsts = np.flatnonzero(first_of_each)
    lasts = np.append(firsts[1:], len(found.end)) - 1
    return Observations(
        found.start[firsts], found.end[lasts], np.add.reduceat(found.value, firsts), period
    )


def _added_up(found: Observations, days: int) -> Observations:
    """Into spans that end on the last report. Counts with a gap between them stay apart."""
    if not len(found.end):
        return found
    span = (found.end[-1] - found.end) // days
    apart = (np.diff(span) != 0) | (found.start[1:] != found.end[:-1])
    return _merged(found, np.append(True, apart), max(days, found.period))


def _without_corrections(found: Observations) -> Observations:
    """A fall is joined to the reports before it until their sum is not negative."""
    first_of_each, owed = np.ones(len(found.value), bool), 0.0
    for i in range(len(found.value) - 1, 0, -1):
        owed += found.value[i]
        if owed < 0 and found.start[i] == found.end[i - 1]:
            first_of_each[i] = False
        else:
            owed = 0.0
    return _merged(found, first_of_each, found.period)
