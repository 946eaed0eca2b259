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
from ensemble.inputs.series.dates import looks_like_date
from ensemble.inputs.series.line_lists import (
    calendar_of_cases,
    is_identifier,
    repeated_cases,
    require_line_list,
)
from ensemble.inputs.series.periods import Dating, dating_in
from ensemble.inputs.tables.table import Table, normalise_name

_TOTALS = ("total", "totals", "grandtotal", "sum", "all", "allages", "totale", "gesamt", "summe")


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
    if (totals := chosen & _totals_among(date_cols.texts)).any():
        for name in columns:
            notes += _unlike_total(name, counts[name].values, table.take(totals), name)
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
        undated = _lack_digits(date_cols.texts) & ~_totals_among(date_cols.texts)
        if lost := int((undated & selected).sum()):
            notes.append(f'rows with no date in "{date_cols.columns[0]}" are not counted: {lost:,}')
        dated, dates = dated_rows(table, date_cols, ~undated, date_settings, notes)
        if not count_rows:
            require_line_list(table, dates)
        calendars[name] = calendar_of_cases(dates, date_cols.are_weeks, notes)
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


def dating_of(
    table: Table,
    date_cols: DateColumns,
    dates: np.ndarray,
    others: Sequence[str],
    settings: DateSettings,
) -> Dating:
    """Return what a long table says about its `dates`, by their heading or the columns `others`."""
    if date_cols.are_weeks or date_cols.are_days:
        return Dating("last_day", True)
    others = [name for name in others if normalise_name(name) != normalise_name(settings.as_of)]
    return dating_in(table, date_cols.columns[0], dates, others)


def _totals_among(texts: list[str]) -> np.ndarray:
    return one_of(texts, set(filter(is_total, set(texts))))


def _lack_digits(texts: list[str]) -> np.ndarray:
    return one_of(texts, {text for text in set(texts) if not re.search(r"\d", text)})


def _unlike_total(name: str, values: np.ndarray, table: Table, column: str) -> list[str]:
    """Note if the values do not add up to the total over all dates that a file gives."""
    try:
        total = read_counts(table, [column])[0].sum()
    except InputError:
        return []
    # The total of a running total or of a level may be its last or its largest value.
    if np.isnan(total) or np.isclose([values.sum(), values[-1], values.max()], total, 1e-6).any():
        return []
    added = np.nansum(values)
    if np.isclose(added, total, 1e-6):
        return []
    return [f"{name}: the dates add up to {added:,.10g}, but the file's total is {total:,.10g}"]


def dated_rows(
    table: Table,
    date_cols: DateColumns,
    selected: np.ndarray,
    settings: DateSettings,
    notes: list[str],
) -> tuple[np.ndarray, np.ndarray]:
    """Drop rows without a date from the mask `selected`. Return it and the kept rows' dates.

    If half of the rows have none, something else is wrong, and they are refused.
    """
    totals = selected & _totals_among(date_cols.texts)
    if totals.any():
        notes.append(f"the total on line {table.where(int(totals.argmax())).line} is left out")
    selected = selected & ~totals
    undated = selected & _lack_digits(date_cols.texts)
    if 0 < 2 * (count := int(undated.sum())) < selected.sum():
        first = int(undated.argmax())
        notes.append(
            f"rows without a date are left out: {count:,}, the first on line "
            f'{table.where(first).line} ("{shorten(date_cols.texts[first])}")'
        )
        selected &= ~undated
    if not selected.any():
        raise InputError("no row has a date", "Check the file.", table.header_location)
    rows = np.flatnonzero(selected).tolist()
    texts = [date_cols.texts[row] for row in rows]

    def locate(text: str) -> Location:
        return table.where(
            rows[texts.index(text)] if text in texts else date_cols.texts.index(text)
        )

    return selected, read_dates(table, date_cols, texts, settings, locate, notes)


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
            notes += _unlike_total(name, counts[name].values, part.take(indices), total)
    dating = Dating("last_day", True) if date_cols.are_weeks else Dating()
    return SeriesLayout(part, counts, label_columns, notes, dating, date_cols.are_weeks, True)


def label_key(text: str) -> str:
    """Normalise a label, so that case, spaces, underscores and a final "." or ":" are ignored."""
    return normalise_name(text).rstrip(".:") or text


def is_total(text: str) -> bool:
    return label_key(text) in _TOTALS


def _label_mask(texts: list[str], wanted: str) -> np.ndarray:
    """Mark the cells that have this label. If none has, ignore leading zeros."""
    keys, key = {text: label_key(text) for text in set(texts)}, label_key(wanted)
    alike = {text for text in keys if keys[text] == key}
    if not alike and key.isdigit():  # Spreadsheets turn the code 01 into 1.
        alike = {text for text in keys if text and keys[text].lstrip("0") == key.lstrip("0")}
    return one_of(texts, alike)


def matching_rows(table: Table, where: Mapping[str, str]) -> np.ndarray:
    selected = np.ones(len(table), bool)
    for name, value in where.items():
        texts, value = table.texts(name), str(value).strip()
        narrowed = selected & _label_mask(texts, value)
        if not narrowed.any():
            left = dict.fromkeys(text for text, kept in zip(texts, selected, strict=True) if kept)
            scope = "no row" if selected.all() else "none of the rows chosen so far"
            cause = f'{scope} has "{shorten(value)}" in the column "{table.column(name)}"'
            raise InputError(cause, suggest(value, left), Location(table.header_location.file))
        selected = narrowed
    return selected


def _rows_with_label(
    table: Table, columns: list[str], name: str, selected: np.ndarray
) -> np.ndarray | None:
    """Mark the selected rows that have `name` as a label, or return None if the file has none."""
    matches = {
        column: rows for column in columns if (rows := _label_mask(table.texts(column), name)).any()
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
