"""Extracts the dates and counts from a surveillance table, in any of three layouts.

A long table has a row for each date, a wide table has a column for each date, and a line list has a
row for each case.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.series.cells import one_of, read_counts
from ensemble.inputs.series.date_columns import (
    DateColumns,
    DateSettings,
    date_headings,
    date_rows,
    read_dates,
)
from ensemble.inputs.series.dated_rows import (
    dated_rows,
    dating_of,
    lack_digits,
    totals_among,
    unlike_total,
)
from ensemble.inputs.series.dates import looks_like_date
from ensemble.inputs.series.labels import is_total, label_mask, matching_rows
from ensemble.inputs.series.line_lists import (
    calendar_of_cases,
    is_identifier,
    repeated_cases,
    require_line_list,
)
from ensemble.inputs.series.periods import BY_PERIOD, Dating
from ensemble.inputs.tables.table import Table, normalise_name


@dataclass(frozen=True)
class Counts:
    """One quantity's cells, as parallel arrays. `rows` holds each cell's row in the table."""

    rows: np.ndarray
    dates: np.ndarray
    values: np.ndarray
    suppressed: np.ndarray

    def only(self, kept: np.ndarray) -> "Counts":
        return Counts(self.rows[kept], self.dates[kept], self.values[kept], self.suppressed[kept])


@dataclass(frozen=True)
class SeriesLayout:
    """The counts that were read from a surveillance table, and how the table was laid out.

    Attributes:
        table: The rows that were selected.
        counts: The cells of each quantity that was asked for.
        label_columns: The names of the other columns, which may tell rows of one date apart.
        notes: The assumptions made in reading, for the user to check.
        dating: What the file says about which day of its period a date is.
        by_week: Whether the file gives numbered weeks.
        is_wide: Whether the dates run across the header.
        by_day: Whether the file gives day numbers, and not dates.
        calendars: For a line list only, all the dates on which each quantity is counted.
        dated_by: The columns that hold the dates, unless the table is wide.
    """

    table: Table
    counts: dict[str, Counts]
    label_columns: list[str]
    notes: list[str]
    dating: Dating = field(default_factory=Dating)
    by_week: bool = False
    is_wide: bool = False
    by_day: bool = False
    calendars: dict[str, np.ndarray] = field(default_factory=dict)
    dated_by: Sequence[str] = ()


def read_layout(
    table: Table,
    columns: Sequence[str],
    settings: DateSettings,
    where: Mapping[str, str],
    count_rows: bool,
) -> SeriesLayout:
    """Detect the table's layout, and extract `columns` from the rows that match `where`.

    With `count_rows`, the table is read as a line list. With no `columns`, it must look like one,
    and its count is called "cases".
    """
    if not len(table):
        raise InputError("the table has no rows", "Check the file.", table.header_location)
    asks_only_for_ids = all(is_identifier(name) and table.find(name) for name in columns)
    if count_rows or asks_only_for_ids:
        return _read_line_list(table, columns, settings, where, count_rows)
    named = settings.column or settings.week
    is_long = all(map(table.find, columns)) or (named and table.find(named))
    if not is_long and (date_cols := date_headings(table, settings)):
        return _read_wide(table, columns, date_cols, where, settings)
    if not is_long and any(map(is_identifier, table.columns)):
        name = next(name for name in columns if not table.find(name))
        mend = f"{suggest(name, table.columns)} If each row is one case, set count_rows."
        raise InputError(f'there is no column "{shorten(name)}"', mend, table.header_location)
    return _read_long(table, columns, settings, where)


def _read_long(
    table: Table, columns: Sequence[str], settings: DateSettings, where: Mapping[str, str]
) -> SeriesLayout:
    counted, notes = [table.column(name) for name in columns], list[str]()
    date_cols = date_rows(table, counted, settings, notes)
    blank = np.all(
        [one_of(texts, {""}) for texts in (date_cols.texts, *map(table.texts, counted))], 0
    )
    chosen = matching_rows(table, where) & ~blank
    selected, dates = dated_rows(table, date_cols, chosen, settings, notes)
    part = table.take(selected)
    rows, (values, hidden) = np.arange(len(part)), read_counts(part, columns)
    counts = {
        name: Counts(rows, dates, values[:, i], hidden[:, i]) for i, name in enumerate(columns)
    }
    if (totals := chosen & totals_among(date_cols.texts)).any():
        for name in columns:
            notes += unlike_total(name, counts[name].values, table.take(totals), name)
    label_columns = [name for name in table.columns if name not in (*date_cols.columns, *counted)]
    return SeriesLayout(
        part,
        counts,
        label_columns,
        notes,
        dating_of(part, date_cols, dates, label_columns, settings),
        date_cols.are_weeks,
        by_day=date_cols.are_days,
        dated_by=date_cols.columns,
    )


def _read_line_list(
    table: Table,
    columns: Sequence[str],
    settings: DateSettings,
    where: Mapping[str, str],
    count_rows: bool,
) -> SeriesLayout:
    selected, notes = matching_rows(table, where), list[str]()
    counts, calendars = {}, {}
    for name in columns or ["cases"]:
        # Onsets and deaths, say, each have their own column of dates.
        is_date_column = table.find(name) and (len(columns) > 1 or _holds_dates(table, name))
        if len(columns) > 1 and not is_date_column:
            cause = f'"{shorten(name)}" is no column, so its rows cannot be told from the others'
            raise InputError(cause, "Name columns of dates to count.", table.header_location)
        date_settings = settings._replace(column=name, week=None) if is_date_column else settings
        date_cols = date_rows(table, [], date_settings, notes)
        undated = lack_digits(date_cols.texts) & ~totals_among(date_cols.texts)
        if lost := int((undated & selected).sum()):
            notes.append(f'rows with no date in "{date_cols.columns[0]}" are not counted: {lost:,}')
        dated, dates = dated_rows(table, date_cols, ~undated, date_settings, notes)
        if not count_rows:
            require_line_list(table, dates)
        calendars[name] = calendar_of_cases(dates, date_cols, notes)
        rows = np.flatnonzero(dated[selected])
        ones = np.ones(len(rows))
        counts[name] = Counts(rows, dates[selected[dated]], ones, ones == 0)
    part = table.take(selected)
    notes = list(dict.fromkeys(notes + repeated_cases(part)))
    return SeriesLayout(
        part,
        counts,
        [],
        notes,
        dating_of(table.take(dated), date_cols, dates, [], settings),
        date_cols.are_weeks,
        by_day=date_cols.are_days,
        calendars=calendars,
        dated_by=date_cols.columns,
    )


def _holds_dates(table: Table, name: str) -> bool:
    """Whether a line list's column is one of dates, and not of IDs, which may look like serials."""
    texts = list(dict.fromkeys(text for text in table.texts(name) if re.search(r"\d", text)))[:50]
    are_spelt = 2 * sum(looks_like_date(t) and not t.isdigit() for t in texts) > len(texts)
    return are_spelt or bool(re.search("date|onset", normalise_name(name)))


def _read_wide(
    table: Table,
    columns: Sequence[str],
    date_cols: DateColumns,
    where: Mapping[str, str],
    settings: DateSettings,
) -> SeriesLayout:
    notes: list[str] = []
    days = date_cols.columns
    first, last = table.columns.index(days[0]), table.columns.index(days[-1])
    dates = read_dates(table, date_cols, days, settings, lambda _: table.header_location, notes)
    heading_of: dict[object, str] = {}
    for day, heading in zip(dates.tolist(), days, strict=True):
        if day in heading_of:
            cause = f'the columns "{heading_of[day]}" and "{heading}" are both for {day}'
            raise InputError(cause, "Remove one.", table.header_location)
        heading_of[day] = heading
    label_columns = table.columns[:first] + table.columns[last + 1 :]
    notes += [
        f'the column "{name}" is not a date, and is left out' for name in table.columns[last + 1 :]
    ]

    selected, masks = matching_rows(table, where), {}
    for name in columns:
        rows = _rows_with_label(table, label_columns, name, selected)
        if rows is None:
            known = dict.fromkeys(
                text for column in label_columns for text in table.texts(column) if text
            )
            mend = suggest(name, known)
            if len(columns) > 1:
                cause = f'the dates run across this table, and no row is labelled "{shorten(name)}"'
                raise InputError(cause, mend, table.header_location)
            if not where:
                notes.append(f'no row is labelled "{shorten(name)}", so it only names the values')
        masks[name] = selected if rows is None else rows
    selected = np.any(list(masks.values()), axis=0)
    part = table.take(selected)
    values, hidden = read_counts(part, days)
    counts = {}
    for name, mask in masks.items():
        indices = np.flatnonzero(mask[selected])
        counts[name] = Counts(
            indices.repeat(len(days)),
            np.tile(dates, len(indices)),
            values[indices].ravel(),
            hidden[indices].ravel(),
        )
        for total in filter(is_total, table.columns[last + 1 :]):
            notes += unlike_total(name, counts[name].values, part.take(indices), total)
    dating = BY_PERIOD if date_cols.are_weeks or date_cols.are_months else Dating()
    return SeriesLayout(part, counts, label_columns, notes, dating, date_cols.are_weeks, True)


def _rows_with_label(
    table: Table, columns: list[str], name: str, selected: np.ndarray
) -> np.ndarray | None:
    """Mark the selected rows that have `name` as a label, or return None if the file has none."""
    matches = {
        column: rows for column in columns if (rows := label_mask(table.texts(column), name)).any()
    }
    if not matches:
        return None
    kept = {column: rows & selected for column, rows in matches.items() if (rows & selected).any()}
    if not kept:
        cause = f'where leaves out every row labelled "{shorten(name)}"'
        raise InputError(cause, "Change one or the other.", Location(table.header_location.file))
    (column, rows), *others = kept.items()
    for other, other_rows in others:
        if (rows != other_rows).any():
            raise InputError(
                f'"{shorten(name)}" labels some rows in "{column}" and others in "{other}"',
                f'Choose with where "{column}={shorten(name)}" or where "{other}={shorten(name)}".',
                table.header_location,
            )
    return rows
