"""Where a surveillance table keeps its dates and counts: down its rows, or across its header."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ensemble.errors import InputError, Location, shorten, suggest
from ensemble.inputs.series.dates import (
    DateError,
    DateOrder,
    is_whole_week,
    looks_like_date,
    parse_dates,
)
from ensemble.inputs.tables.table import Table, fold

_SAMPLED_ROWS = 50
_DATE_NAME = re.compile(r"dat[aeu]|day|week|time|fecha|jour|semaine|giorno|dia|tag|woche")
_START_NAME = re.compile(r"start|begin|commenc|d[eé]but|ini[cz]io")
_TOTALS = ("total", "totals", "grandtotal", "sum", "all", "allages", "totale", "gesamt", "summe")


@dataclass(frozen=True)
class Counts:
    """One quantity, as parallel arrays with an entry for each cell. `rows` index the table."""

    rows: np.ndarray
    dates: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class SeriesLayout:
    """The chosen rows, their counts, and the other columns, which may tell rows apart."""

    table: Table
    counts: dict[str, Counts]
    labels: list[str]
    notes: list[str]
    dated_by_start: bool = False


def read_layout(
    table: Table,
    columns: Sequence[str],
    date: str | None,
    where: Mapping[str, str],
    order: DateOrder | None,
) -> SeriesLayout:
    if not len(table):
        raise InputError("the table has no rows", "Check the file.", table.header_location)
    days = [name for name in table.columns if looks_like_date(name)]
    is_long = all(map(table.find, columns)) or (date is not None and table.find(date))
    if days and not is_long:
        return _wide(table, columns, days, where, order)
    return _long(table, columns, date, where, order)


def _long(
    table: Table,
    columns: Sequence[str],
    date: str | None,
    where: Mapping[str, str],
    order: DateOrder | None,
) -> SeriesLayout:
    counted = [table.column(name) for name in columns]
    date = _date_column(table, counted) if date is None else table.column(date)
    if date in counted:
        cause = f'the column "{date}" holds the dates'
        raise InputError(cause, "Name a column of counts.", table.header_location)
    chosen, texts = _matching(table, where), table.texts(date)
    totals = _one_of(texts, set(filter(is_total, set(texts))))
    notes = []
    if (chosen & totals).any():
        line = table.where(int((chosen & totals).argmax())).line
        notes.append(f"the total on line {line} is left out")
    blank = np.all([_one_of(table.texts(name), {""}) for name in (date, *counted)], axis=0)
    chosen &= ~totals & ~blank
    if not chosen.any():
        raise InputError("no row has a date", "Check the file.", table.header_location)

    # Rows that were not chosen can still show whether the day or the month comes first.
    part = table.take(chosen)
    own = part.texts(date)
    others = sorted(filter(looks_like_date, set(texts) - set(own)))

    def locate(text: str) -> Location:
        return table.where(texts.index(text)) if text in others else part.where(own.index(text))

    dates = _dates([*own, *others], order, locate, notes)[: len(own)]
    rows = np.arange(len(part))
    counts = {name: Counts(rows, dates, finite_numbers(part, name)) for name in columns}
    labels = [name for name in table.columns if name not in (date, *counted)]
    by_start = bool(_START_NAME.search(fold(date))) and not is_whole_week(own[0])
    return SeriesLayout(part, counts, labels, notes, by_start)


def _wide(
    table: Table,
    columns: Sequence[str],
    days: list[str],
    where: Mapping[str, str],
    order: DateOrder | None,
) -> SeriesLayout:
    notes: list[str] = []
    first, last = table.columns.index(days[0]), table.columns.index(days[-1])
    # A heading among the dates that is not one is a slip, and must not be passed over.
    days = table.columns[first : last + 1]
    dates = _dates(days, order, lambda _: table.header_location, notes)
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

    chosen, picked = _matching(table, where), {}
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
    values = np.column_stack([finite_numbers(part, day) for day in days])
    counts = {}
    for name, mask in picked.items():
        own = np.flatnonzero(mask[chosen])
        counts[name] = Counts(own.repeat(len(days)), np.tile(dates, len(own)), values[own].ravel())
    return SeriesLayout(part, counts, labels, notes)


def finite_numbers(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name, allow_missing=True)
    if np.isinf(values).any():
        raise InputError(
            f'in the column "{shorten(name)}": a count cannot be infinite',
            "Leave the cell empty if it is unknown.",
            table.where(int(np.isinf(values).argmax())),
        )
    return values


def _dates(
    texts: list[str], order: DateOrder | None, locate: Callable[[str], Location], notes: list[str]
) -> np.ndarray:
    distinct = list(dict.fromkeys(texts))
    try:
        days = np.array(parse_dates(distinct, order), "datetime64[D]")
    except DateError as error:
        raise InputError(error.cause, error.mend, locate(distinct[error.index])) from None
    if is_whole_week(distinct[0]):
        notes.append("each ISO week is dated by its last day, a Sunday")
    position = {text: index for index, text in enumerate(distinct)}
    return days[[position[text] for text in texts]]


def _date_column(table: Table, counted: list[str]) -> str:
    sample = table.take(np.arange(0, len(table), 1 + len(table) // _SAMPLED_ROWS))
    found = []
    for name in table.columns:
        if name in counted or table.columns.count(name) > 1:
            continue
        texts = [text for text in sample.texts(name) if text]
        dates = list(filter(looks_like_date, texts))
        # 43900 is a date to a spreadsheet, but is taken for one only under a fitting name.
        is_count = all(re.fullmatch(r"\d{5}([.,]\d+)?", text) for text in dates)
        if dates and 2 * len(dates) >= len(texts):
            found.append((name, is_count))
    names = [name for name, is_count in found if not is_count]
    names += [
        name
        for name, is_count in found
        if is_count and (fold(name) == "date" or (not names and _DATE_NAME.search(fold(name))))
    ]
    if len(names) == 1:
        return names[0]
    if names:
        cause = f"several columns hold dates: {shorten(', '.join(names))}"
        raise InputError(cause, f'Name one, as in date: "{names[0]}".', table.header_location)
    if likely := table.find("date"):
        return likely  # Reading it will say which cell is wrong.
    raise InputError(
        "no column of dates was found",
        f"Name it with date. The columns are: {shorten(', '.join(table.columns))}.",
        table.header_location,
    )


def _one_of(texts: list[str], wanted: set[str]) -> np.ndarray:
    return np.fromiter((text in wanted for text in texts), bool, len(texts))


def label_key(text: str) -> str:
    """What is the same in all the ways that one label gets typed."""
    return fold(text).rstrip(".:") or text


def is_total(text: str) -> bool:
    return label_key(text) in _TOTALS


def _equal(texts: list[str], wanted: str) -> np.ndarray:
    """The cells with this label, or failing that with it but for leading zeros."""
    keys, key = {text: label_key(text) for text in set(texts)}, label_key(wanted)
    alike = {text for text in keys if keys[text] == key}
    if not alike and key.isdigit():  # Spreadsheets turn the code 01 into 1.
        alike = {text for text in keys if text and keys[text].lstrip("0") == key.lstrip("0")}
    return _one_of(texts, alike)


def _matching(table: Table, where: Mapping[str, str]) -> np.ndarray:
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
    """The chosen rows that have `name` as a label, or None if no row of the file has."""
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
