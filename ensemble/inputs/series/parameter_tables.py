"""Reads a time-varying parameter from a table of its values by day or date.

The table has one column of values, a column for each stratum, or a row for each day and stratum.
"""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, shorten, suggest
from ensemble.inputs.frames import TableSource
from ensemble.inputs.series.date_columns import (
    NOMINAL_DAY_ZERO,
    DateColumns,
    DateSettings,
    date_rows,
    day_column,
)
from ensemble.inputs.series.dated_rows import dated_rows, dating_of
from ensemble.inputs.series.dates import DateOrder, from_decimal_years
from ensemble.inputs.series.labels import label_key, matching_rows
from ensemble.inputs.series.periods import DatedBy, Dating, period_of
from ensemble.inputs.series.spans import most_common_length
from ensemble.inputs.series.weeks import WeekSystem
from ensemble.inputs.tables.table import Table, read_table

Labels = Mapping[str, Sequence[str]]


class TableChoices(NamedTuple):
    """The user's options for reading a parameter's table.

    `by` names the columns that hold strata. `region` is the column that splits a fit's data into
    regions, which this table may have too.
    """

    column: str | None
    date: str | None
    week: str | None
    year: str | None
    dated_by: DatedBy | None
    sheet: str | None
    date_order: DateOrder | None
    week_system: WeekSystem | None
    by: list[str]
    where: Mapping[str, str]
    skip_empty: bool
    region: str | None


class ParameterTable(NamedTuple):
    """A parameter's values over time, which hold up to but not including `until_day`.

    `values` has an axis for the ascending `days`, then one for each stratification in `by`.
    """

    days: np.ndarray
    values: np.ndarray
    by: list[str]
    until_day: int


class ParameterTables(NamedTuple):
    """A table for each region, or a single one under the key None.

    `dated` is True if the file has dates, and False if it has day numbers.
    """

    by_region: dict[str | None, ParameterTable]
    dated: bool
    notes: list[str]


def region_key(name: str) -> str:
    """Normalise a region's name for matching across files. Spreadsheets turn 01 into 1."""
    key = label_key(name)
    return key.lstrip("0") or "0" if key.isdigit() else key


def read_parameter_tables(
    path: TableSource,
    parameter: str,
    choices: TableChoices,
    strata: Labels,
    start: datetime.date | None,
    fault_in: Callable[[float], tuple[str, str] | None],
) -> ParameterTables:
    """Read the values of `parameter` from the table at `path`.

    Args:
        choices: The user's options.
        strata: The labels of each stratification that the parameter may vary by.
        start: The date of day 0. Without it, the table must have day numbers.
        fault_in: Checks one value. It returns an error's cause and remedy, or None if it is valid.
    """
    table = read_table(path, choices.sheet)
    if not len(table):
        raise InputError("the table has no rows", "Check the file.", table.header_location)
    notes, zero = table.notes, start or NOMINAL_DAY_ZERO
    date_name = choices.date or (None if start or choices.week else day_column(table))
    settings = DateSettings(
        date_name, choices.date_order, choices.week_system, zero, choices.week, choices.year
    )
    date_cols = date_rows(table, [], settings, notes)
    if instants := not (date_cols.are_weeks or date_cols.are_days) and from_decimal_years(
        date_cols.texts
    ):
        date_cols = replace(date_cols, texts=instants)
    if start is None and not date_cols.are_days:
        mend = 'Add "start_date: YYYY-MM-DD", the date of day 0.'
        raise InputError("dates need the study's start_date", mend, table.header_location)
    region = table.find(choices.region) if choices.region else None
    if region in [table.column(name) for name in [*choices.by, *choices.where]]:
        region = None
    index_columns = [*date_cols.columns, *filter(None, [region])]
    columns, header_by = _value_columns(table, parameter, choices, strata, index_columns)
    selected, dates = dated_rows(
        table, date_cols, matching_rows(table, choices.where), settings, notes
    )
    table = table.take(selected)
    others = [name for name in table.columns if name not in (*date_cols.columns, *columns)]
    dating, listed = dating_of(table, date_cols, dates, others, settings), np.unique(dates)
    if choices.dated_by and not dating.names_period:
        dating = Dating(choices.dated_by, True)
    elif date_cols.are_days or instants:
        dating = Dating("first_day", True)
    if not (dating := dating.of(listed, "first_day")).is_sure:
        notes.append(dating.in_words(listed))
    if dating.day == "last_day":
        dates = _first_days(dates, listed, date_cols)
    row_days = (dates - np.datetime64(zero)).astype(int)
    numbers = np.column_stack([table.numbers(name, allow_missing=True) for name in columns])
    if not (known := ~np.isnan(numbers).any(1)).all():
        if not (choices.skip_empty and known.any()):
            mend = 'Fill it in, or set "empty: skip" to leave out such rows.'
            raise InputError("this row lacks a value", mend, table.where(int(known.argmin())))
        table, row_days, numbers = table.take(known), row_days[known], numbers[known]
    for value, at in zip(*np.unique(numbers, return_index=True), strict=True):
        if fault := fault_in(float(value)):
            raise InputError(*fault, table.where(int(at) // len(columns)))

    rows_of: dict[str | None, list[int]] = {}
    spelt: dict[str, str] = {}
    for row, name in enumerate(table.texts(region) if region else [""] * len(table)):
        spelling = spelt.setdefault(region_key(name), name) if region else None
        rows_of.setdefault(spelling, []).append(row)
    dated = not date_cols.are_days
    tables = {
        name: _build_table(
            table.take(rows), row_days[rows], numbers[rows], choices, strata, header_by, zero, dated
        )
        for name, rows in rows_of.items()
    }
    return ParameterTables(tables, dated, notes)


def _first_days(dates: np.ndarray, listed: np.ndarray, date_cols: DateColumns) -> np.ndarray:
    """Return the first days of the periods that end on `dates`, from which their values hold."""
    are_weeks = date_cols.are_weeks
    if date_cols.are_months or period_of(listed) == "month":
        return dates.astype("M8[M]").astype("M8[D]")
    days = 7 if are_weeks or len(listed) == 1 else most_common_length(np.diff(listed).astype(int))
    before = listed - np.timedelta64(days, "D")
    if not (are_weeks or period_of(listed)):
        before[1:] = listed[:-1]
    return np.asarray(before[np.searchsorted(listed, dates)] + np.timedelta64(1, "D"))


def _build_table(
    table: Table,
    row_days: np.ndarray,
    numbers: np.ndarray,
    choices: TableChoices,
    strata: Labels,
    header_by: list[str],
    zero: datetime.date,
    dated: bool,
) -> ParameterTable:
    """Pivot a region's rows to (day, *strata). Labels of `header_by` head the value columns."""
    days, rows = np.unique(row_days, return_inverse=True)
    index = (rows, *(_label_indices(table, key, strata[key]) for key in choices.by))
    shape = (len(days), *(len(strata[key]) for key in choices.by))
    times = np.datetime64(zero) + days.astype("m8[D]") if dated else days
    _require_each_once(table, np.ravel_multi_index(index, shape), shape, times, choices.by, strata)
    values = np.empty((*shape, numbers.shape[1]))
    values[index] = numbers
    axes = [*choices.by, *header_by]
    by = [key for key in strata if key in axes]
    values = (values if header_by else values[..., 0]).transpose(
        0, *(1 + axes.index(k) for k in by)
    )
    return ParameterTable(days, values, by, int(days[-1]) + _last_value_days(days, zero))


def _last_value_days(days: np.ndarray, zero: datetime.date) -> int:
    """Return how many days the last value holds: the commonest spacing, in months if monthly."""
    dates = np.datetime64(zero) + days.astype("m8[D]")
    if len(days) > 1 and (dates == (months := dates.astype("M8[M]"))).all():
        following = months[-1] + np.timedelta64(
            most_common_length(np.diff(months).astype(int)), "M"
        )
        return int((following.astype("M8[D]") - dates[-1]).astype(int))
    return most_common_length(np.diff(days)) if len(days) > 1 else 1


def _value_columns(
    table: Table, parameter: str, choices: TableChoices, strata: Labels, index_columns: list[str]
) -> tuple[list[str], list[str]]:
    """Return the columns of values, and the stratification, if any, whose labels head them."""
    if choices.column is not None:
        return [table.column(choices.column)], []
    used = {*index_columns, *map(table.column, [*choices.by, *choices.where]), day_column(table)}
    others = [name for name in table.columns if name not in used]
    for key, labels in strata.items():
        headings = [table.find(label) for label in labels]
        if key not in choices.by and any(name in others for name in headings):
            return [table.column(label) for label in labels], [key]
    if column := table.find(parameter) or (others[0] if len(others) == 1 else None):
        return [column], []
    mend = f'Name one with "column". The columns are: {shorten(", ".join(table.columns))}.'
    raise InputError(f"no one column holds {parameter}", mend, table.header_location)


def _label_indices(table: Table, key: str, labels: Sequence[str]) -> np.ndarray:
    indices = {label_key(x): i for i, x in enumerate(labels)} | {x: i for i, x in enumerate(labels)}
    texts = table.texts(key)
    lookup = {
        text: indices.get(text, indices.get(label_key(text))) for text in dict.fromkeys(texts)
    }
    for text, index in lookup.items():
        if index is None:
            cause = f'"{key}" has no stratum "{shorten(text)}"'
            raise InputError(cause, suggest(text, labels), table.where(texts.index(text)))
    return np.array([lookup[text] for text in texts])


def _require_each_once(
    table: Table,
    positions: np.ndarray,
    shape: tuple[int, ...],
    times: np.ndarray,
    by: list[str],
    strata: Labels,
) -> None:
    def describe(position: int) -> str:
        day, *cell = map(int, np.unravel_index(position, shape))
        when = str(times[day]) if times.dtype.kind == "M" else f"day {times[day]}"
        return ", ".join([when, *(strata[k][i] for k, i in zip(by, cell, strict=True))])

    present, firsts = np.unique(positions, return_index=True)
    if len(again := np.setdiff1d(np.arange(len(positions)), firsts)):
        mend = 'Keep one. Choose rows with "where", or name the columns of strata with "by".'
        cause = f"this is a second row for {describe(positions[again[0]])}"
        raise InputError(cause, mend, table.where(int(again[0])))
    if len(present) < np.prod(shape):
        lacking = int(np.setdiff1d(np.arange(len(present) + 1), present)[0])
        mend = "Give every stratum a value on each of the table's days."
        raise InputError(f"there is no value for {describe(lacking)}", mend, table.header_location)
