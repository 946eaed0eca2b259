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
from ensemble.inputs.series.line_lists import (
    calendar_of_cases,
    is_identifier,
    repeated_cases,
    require_line_list,
)
from ensemble.inputs.tables.cell_numbers import MISSING
from ensemble.inputs.tables.table import Table, normalise_name

_START_NAME = re.compile(r"start|begin|commenc|d[eé]but|ini[cz]io")
_NO_DATE = MISSING | {"unknown", "missing"}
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
    """The contents of a surveillance table, in a form that does not depend on its layout.

    Attributes:
        table: The rows that were selected.
        counts: The cells of each quantity that was asked for.
        labels: The other columns, which may distinguish rows of the same date.
        notes: The assumptions made in reading, for the user to check.
        dated_by_start: Whether a date is the first day of its period, as under "week start".
        by_week: Whether the file gives numbered weeks.
        is_wide: Whether the dates run across the header.
        by_day: Whether the file gives day numbers, and not dates.
        calendars: For a line list only, all the dates on which each quantity is counted.
        dated_by: The columns that hold the dates, unless the table is wide.
    """

    table: Table
    counts: dict[str, Counts]
    labels: list[str]
    notes: list[str]
    dated_by_start: bool = False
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
    names_cases = all(is_identifier(name) and table.find(name) for name in columns)
    if count_rows or names_cases:
        return _line_list(table, columns, settings, where, count_rows)
    is_long = all(map(table.find, columns)) or (settings.column and table.find(settings.column))
    if not is_long and (dating := date_headings(table, settings)):
        return _wide(table, columns, dating, where, settings)
    if not is_long and any(map(is_identifier, table.columns)):
        name = next(name for name in columns if not table.find(name))
        mend = f"{suggest(name, table.columns)} If each row is one case, set count_rows."
        raise InputError(f'there is no column "{shorten(name)}"', mend, table.header_location)
    return _long(table, columns, settings, where)


def _long(
    table: Table, columns: Sequence[str], settings: DateSettings, where: Mapping[str, str]
) -> SeriesLayout:
    counted, notes = [table.column(name) for name in columns], list[str]()
    dating = date_rows(table, counted, settings, notes)
    blank = np.all([one_of(texts, {""}) for texts in (dating.texts, *map(table.texts, counted))], 0)
    chosen = matching_rows(table, where) & ~blank
    chosen, dates = dated_rows(table, dating, chosen, settings, notes)
    part = table.take(chosen)
    rows, (values, hidden) = np.arange(len(part)), read_counts(part, columns)
    counts = {
        name: Counts(rows, dates, values[:, i], hidden[:, i]) for i, name in enumerate(columns)
    }
    labels = [name for name in table.columns if name not in (*dating.columns, *counted)]
    return SeriesLayout(
        part,
        counts,
        labels,
        notes,
        _by_start(dating),
        dating.are_weeks,
        by_day=dating.are_days,
        dated_by=dating.columns,
    )


def _line_list(
    table: Table,
    columns: Sequence[str],
    settings: DateSettings,
    where: Mapping[str, str],
    is_stated: bool,
) -> SeriesLayout:
    chosen, notes = matching_rows(table, where), list[str]()
    counts, calendars = {}, {}
    for name in columns or ["cases"]:
        # Onsets and deaths, say, each have their own column of dates.
        is_own = table.find(name) and (
            len(columns) > 1 or re.search("date|onset", normalise_name(name))
        )
        if len(columns) > 1 and not is_own:
            cause = f'"{shorten(name)}" is no column, so its rows cannot be told from the others'
            raise InputError(cause, "Name columns of dates to count.", table.header_location)
        own = settings._replace(column=name) if is_own else settings
        dating = date_rows(table, [], own, notes)
        undated = one_of(dating.texts, {t for t in set(dating.texts) if t.lower() in _NO_DATE})
        if lost := int((undated & chosen).sum()):
            notes.append(f'rows with no date in "{dating.columns[0]}" are not counted: {lost:,}')
        dated, dates = dated_rows(table, dating, ~undated, own, notes)
        if not is_stated:
            require_line_list(table, dates)
        calendars[name] = calendar_of_cases(dates, dating.are_weeks, notes)
        rows = np.flatnonzero(dated[chosen])
        ones = np.ones(len(rows))
        counts[name] = Counts(rows, dates[chosen[dated]], ones, ones == 0)
    part = table.take(chosen)
    notes = list(dict.fromkeys(notes + repeated_cases(part)))
    return SeriesLayout(
        part,
        counts,
        [],
        notes,
        _by_start(dating),
        dating.are_weeks,
        by_day=dating.are_days,
        calendars=calendars,
        dated_by=dating.columns,
    )


def _by_start(dating: DateColumns) -> bool:
    return bool(_START_NAME.search(normalise_name(dating.columns[0]))) and not dating.are_weeks


def dated_rows(
    table: Table, dating: DateColumns, chosen: np.ndarray, settings: DateSettings, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mask `chosen` without rows whose date is "Total", and those rows' dates."""
    totals = chosen & one_of(dating.texts, set(filter(is_total, set(dating.texts))))
    if totals.any():
        notes.append(f"the total on line {table.where(int(totals.argmax())).line} is left out")
    chosen = chosen & ~totals
    if not chosen.any():
        raise InputError("no row has a date", "Check the file.", table.header_location)
    rows = np.flatnonzero(chosen).tolist()
    own = [dating.texts[row] for row in rows]

    def locate(text: str) -> Location:
        return table.where(rows[own.index(text)] if text in own else dating.texts.index(text))

    return chosen, read_dates(table, dating, own, settings, locate, notes)


def _wide(
    table: Table,
    columns: Sequence[str],
    dating: DateColumns,
    where: Mapping[str, str],
    settings: DateSettings,
) -> SeriesLayout:
    notes: list[str] = []
    days = dating.columns
    first, last = table.columns.index(days[0]), table.columns.index(days[-1])
    dates = read_dates(table, dating, days, settings, lambda _: table.header_location, notes)
    heading_of: dict[object, str] = {}
    for day, heading in zip(dates.tolist(), days, strict=True):
        if day in heading_of:
            cause = f'the columns "{heading_of[day]}" and "{heading}" are both for {day}'
            raise InputError(cause, "Remove one.", table.header_location)
        heading_of[day] = heading
    labels = table.columns[:first] + table.columns[last + 1 :]
    notes += [
        f'the column "{name}" is not a date, and is left out' for name in table.columns[last + 1 :]
    ]

    chosen, picked = matching_rows(table, where), {}
    for name in columns:
        rows = _labelled(table, labels, name, chosen)
        if rows is None:
            known = dict.fromkeys(text for label in labels for text in table.texts(label) if text)
            mend = suggest(name, known)
            if len(columns) > 1:
                cause = f'the dates run across this table, and no row is labelled "{shorten(name)}"'
                raise InputError(cause, mend, table.header_location)
            if not where:
                notes.append(f'no row is labelled "{shorten(name)}", so it only names the values')
        picked[name] = chosen if rows is None else rows
    chosen = np.any(list(picked.values()), axis=0)
    part = table.take(chosen)
    values, hidden = read_counts(part, days)
    counts = {}
    for name, mask in picked.items():
        own = np.flatnonzero(mask[chosen])
        counts[name] = Counts(
            own.repeat(len(days)),
            np.tile(dates, len(own)),
            values[own].ravel(),
            hidden[own].ravel(),
        )
    return SeriesLayout(part, counts, labels, notes, by_week=dating.are_weeks, is_wide=True)


def label_key(text: str) -> str:
    """Normalise a label, so that case, spaces, underscores and a final "." or ":" are ignored."""
    return normalise_name(text).rstrip(".:") or text


def is_total(text: str) -> bool:
    return label_key(text) in _TOTALS


def _equal(texts: list[str], wanted: str) -> np.ndarray:
    """Mark the cells that have this label. If none has, ignore leading zeros."""
    keys, key = {text: label_key(text) for text in set(texts)}, label_key(wanted)
    alike = {text for text in keys if keys[text] == key}
    if not alike and key.isdigit():  # Spreadsheets turn the code 01 into 1.
        alike = {text for text in keys if text and keys[text].lstrip("0") == key.lstrip("0")}
    return one_of(texts, alike)


def matching_rows(table: Table, where: Mapping[str, str]) -> np.ndarray:
    chosen = np.ones(len(table), bool)
    for name, value in where.items():
        texts, value = table.texts(name), str(value).strip()
        narrowed = chosen & _equal(texts, value)
        if not narrowed.any():
            left = dict.fromkeys(text for text, kept in zip(texts, chosen, strict=True) if kept)
            scope = "no row" if chosen.all() else "none of the rows chosen so far"
            cause = f'{scope} has "{shorten(value)}" in the column "{table.column(name)}"'
            raise InputError(cause, suggest(value, left), Location(table.header_location.file))
        chosen = narrowed
    return chosen


def _labelled(table: Table, labels: list[str], name: str, chosen: np.ndarray) -> np.ndarray | None:
    """Mark the chosen rows that have `name` as a label, or return None if the file has none."""
    found = {label: rows for label in labels if (rows := _equal(table.texts(label), name)).any()}
    if not found:
        return None
    kept = {label: rows & chosen for label, rows in found.items() if (rows & chosen).any()}
    if not kept:
        cause = f'where leaves out every row labelled "{shorten(name)}"'
        raise InputError(cause, "Change one or the other.", Location(table.header_location.file))
    (label, rows), *others = kept.items()
    for other, other_rows in others:
        if (rows != other_rows).any():
            raise InputError(
                f'"{shorten(name)}" labels some rows in "{label}" and others in "{other}"',
                f'Choose with where "{label}={shorten(name)}" or where "{other}={shorten(name)}".',
                table.header_location,
            )
    return rows
