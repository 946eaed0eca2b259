"""Finds the columns that hold a table's dates, and parses them."""

import datetime
import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.series.dates import (
    DateError,
    DateOrder,
    is_whole_week,
    looks_like_date,
    parse_dates,
    whole_month,
)
from ensemble.inputs.series.weeks import (
    WeekSystem,
    are_successive_weeks,
    cannot_be_months,
    lie_in_weeks,
    on_years_of_seasons,
    parse_weeks,
    year_and_week,
)
from ensemble.inputs.tables.table import Table, normalise_name

# Stands for day 0 where rows are numbered and no date is known. Weeks then end on days 6, 13...
NOMINAL_DAY_ZERO = datetime.date(1950, 1, 1)
AS_OF = "as_of"
_DAY_NUMBER = re.compile(r"-?\d{1,6}(\.0*)?")
_SMALL_NUMBER = re.compile(r"\D{0,5}\d\d?(\.0+)?")
_YEAR = re.compile(r"(1[89]|2[01])\d\d(\.0+)?")
_SAMPLED_ROWS = 50
_WEEK_WORD = "week|wk|semaine|woche|kw|settimana|semana"
_MONTH_WORD = "month|mois|monat|mese|m[eê]s|maand"
_QUALIFIER = "(?:mmwr|epi|epidemiological|iso|cdc|calendar|kalender|melde|report|reporting)?"
_WEEK_NAME = re.compile(rf"{_QUALIFIER}(?:{_WEEK_WORD})(?:no|nr|num|number|ofyear|epi\w*)?\.?")
_YEAR_NAME = re.compile(rf"{_QUALIFIER}(?:year|yr|ann[eé]e|jahr|anno|a[nñ]o)")
_DATE_NAME = re.compile(r"dat[aeu]|day|week|time|fecha|jour|semaine|giorno|dia|tag|woche")
_ONLY_DATE_NAME = re.compile(
    rf"(?:{_DATE_NAME.pattern}|report(?:ed|ing)?|end(?:ing)?|start(?:ing)?|beginning|stamp|of|m)+"
)
COUNT_NAME = re.compile(
    r"cases|deaths|tests|count(?!r|y)|total|doses|visits|admissions|todate|value|^n$|^number$"
)


class DateSettings(NamedTuple):
    """The user's choices about dates. Those that are None are inferred from the table."""

    column: str | None = None
    order: DateOrder | None = None
    week_system: WeekSystem | None = None
    day_zero: datetime.date = NOMINAL_DAY_ZERO
    week: str | None = None
    year: str | None = None
    as_of: str = AS_OF


@dataclass(frozen=True)
class DateColumns:
    """Says where a table's dates are, before they are parsed.

    Attributes:
        columns: The column of dates, the columns of week and year, or a wide table's date columns.
        texts: The date of each row, or the headings of a wide table.
        are_weeks: Whether the texts are numbered weeks, such as 2020-W04.
        are_days: Whether the texts are numbers of days since day 0.
    """

    columns: list[str]
    texts: list[str]
    are_weeks: bool
    are_days: bool = False

    @functools.cached_property
    def are_months(self) -> bool:
        """Whether the texts are months without a day, such as 2020-01."""
        return not (self.are_weeks or self.are_days) and _are_months(self.texts)


def day_column(table: Table) -> str | None:
    """Return the column named "day", if it counts the days since day 0.

    It does not if it holds days of the week, month or year, or a spreadsheet's serial dates.
    """
    name = next((name for name in table.columns if normalise_name(name) == "day"), None)
    if name is None:
        return None
    texts = [text for text in table.texts(name) if text]
    numbers = [float(text) for text in texts if _DAY_NUMBER.fullmatch(text)]
    if 2 * len(numbers) <= len(texts) or looks_like_date(f"{min(numbers):.0f}"):
        return None
    keys = list(map(normalise_name, table.columns))
    within = 31 if "month" in keys else 7 if any(map(_WEEK_NAME.fullmatch, keys)) else 0
    within = 366 if any(map(_YEAR_NAME.fullmatch, keys)) else within
    return None if 1 <= min(numbers) <= max(numbers) <= within else name


def date_rows(
    table: Table, counted: Sequence[str], settings: DateSettings, notes: list[str]
) -> DateColumns:
    """Find the dates of a long table. `counted` lists the columns that hold its counts."""
    name = settings.week or settings.column
    if settings.week and settings.column:
        cause = "date and week both say where the dates are"
        raise InputError(cause, "Keep one.", table.header_location)
    name = _date_column(table, counted, settings, notes) if name is None else table.column(name)
    if name in counted:
        cause = f'the column "{name}" holds the dates'
        raise InputError(cause, "Name a column of counts.", table.header_location)
    texts = table.texts(name)
    if name == day_column(table) and not settings.week:
        return DateColumns([name], texts, False, True)
    is_week = bool(settings.week or re.search(_WEEK_WORD, normalise_name(name)))
    years = _years_beside(table, name, counted, settings)
    if not is_week:
        years = [year for year in years if _are_weeks_of(table, year, name)]
    if not years:
        return DateColumns([name], texts, bool(settings.week) or _are_weeks(name, texts, settings))
    joined = _with_years(table, years[0], name)
    rivals = [year for year in years if _with_years(table, year, name) != joined]
    if not is_week or (rivals and normalise_name(years[0])[:3] != normalise_name(name)[:3]):
        notes.append(
            f'"{name}" is taken for the number of a week, and "{years[0]}" for its year. To name '
            "these columns, set week and year"
        )
    return DateColumns([name, years[0]], joined, True)


def date_headings(table: Table, settings: DateSettings) -> DateColumns | None:
    """Find the dates in a wide table's header, or return None if it has none."""
    weeks = list(filter(year_and_week, table.columns))
    are_weeks = _are_weeks("", weeks, settings)
    days = weeks if are_weeks else list(filter(looks_like_date, table.columns))
    if not (days := days or list(filter(whole_month, table.columns))):
        return None
    # A heading among the dates that is not one is a typo, and must be reported.
    days = table.columns[table.columns.index(days[0]) : table.columns.index(days[-1]) + 1]
    return DateColumns(days, days, are_weeks)


def read_dates(
    table: Table,
    date_cols: DateColumns,
    texts: list[str],
    settings: DateSettings,
    locate: Callable[[str], Location],
    notes: list[str],
) -> np.ndarray:
    """Parse `texts`, which are some of `date_cols.texts`, as datetime64[D].

    The remaining texts still help to infer the order of day and month, or the week system. `locate`
    gives a text's position for an error, and any assumption made is appended to `notes`.
    """
    wanted_texts = dict.fromkeys(texts)
    if date_cols.are_days:
        for text in wanted_texts:
            if not _DAY_NUMBER.fullmatch(text):
                cause = f'"{shorten(text)}" is not the number of a day'
                raise InputError(cause, "Count whole days from day 0.", locate(text))
        return np.datetime64(settings.day_zero) + np.array([int(float(t)) for t in texts], "m8[D]")
    is_readable = year_and_week if date_cols.are_weeks else looks_like_date
    others = sorted(filter(is_readable, set(date_cols.texts) - wanted_texts.keys()))
    distinct = [*wanted_texts, *others]
    try:
        if date_cols.are_weeks:
            says_iso = any("iso" in normalise_name(name) for name in date_cols.columns)
            headings = " ".join(table.columns if says_iso else _without_iso(table.columns))
            own = " ".join(date_cols.columns).lower()
            named: WeekSystem | None = "cdc" if "mmwr" in own else None
            named = "iso" if re.search(r"\biso.?(week|wk)", own) else named
            days, guessed = parse_weeks(distinct, settings.week_system or named, headings)
            notes += guessed + on_years_of_seasons(texts)
        elif date_cols.are_months:
            days = _parse_months(list(wanted_texts), date_cols, notes)
        else:
            days = parse_dates(distinct, settings.order, table.date_epoch)
    except DateError as error:
        mend = error.mend
        if not date_cols.are_weeks and year_and_week(distinct[error.index]):
            mend += " If it is a year and a week, set week_system to cdc or iso."
        elif _SMALL_NUMBER.fullmatch(distinct[error.index]):
            mend += " If it is the number of a week, name the columns with week and year."
        raise InputError(error.cause, mend, locate(distinct[error.index])) from None
    position = {text: index for index, text in enumerate(distinct)}
    return np.array(days, "datetime64[D]")[[position[text] for text in texts]]


def _are_months(texts: list[str]) -> bool:
    """Whether most of the texts that have a digit are months."""
    sample = [text for text in list(dict.fromkeys(texts))[:_SAMPLED_ROWS] if re.search(r"\d", text)]
    return 2 * sum(map(bool, map(whole_month, sample))) > len(sample)


def _parse_months(
    texts: list[str], date_cols: DateColumns, notes: list[str]
) -> list[datetime.date]:
    """Return each month's last day. A note says if they could be the first weeks of a year."""
    ends = list(map(whole_month, texts))
    if None in ends:
        cause = f'"{shorten(texts[ends.index(None)])}" is not a month'
        raise DateError(ends.index(None), cause, "Write it as the others, such as 2020-01.")
    days = list(filter(None, ends))
    turns_year = any(day + datetime.timedelta(31) in days for day in days if day.month == 12)
    is_named = re.search(_MONTH_WORD, normalise_name(date_cols.columns[0]))
    if year_and_week(texts[0]) and not (turns_year or is_named):
        notes.append(
            f'"{shorten(texts[0])}" is taken for a month. If it is a week, set week_system to cdc '
            'or iso, and else call its column "month"'
        )
    return days


def _without_iso(names: list[str]) -> list[str]:
    """Drop the ISO headings, since a file may give ISO and CDC weeks side by side."""
    return [name for name in names if "iso" not in normalise_name(name)]


def _are_weeks(name: str, texts: list[str], settings: DateSettings) -> bool:
    distinct = [t for t in dict.fromkeys(texts) if re.match(r".?\d", t) or year_and_week(t)]
    if not distinct or not year_and_week(distinct[0]):
        return False
    if any(looks_like_date(text) and not is_whole_week(text) for text in distinct):
        return False
    is_named = re.search(_WEEK_WORD, normalise_name(name))
    is_spelt = distinct[0][4:].strip("0123456789-/_. ")
    return bool(settings.week_system or is_named or is_spelt or cannot_be_months(distinct))


def _sample(table: Table) -> Table:
    return table.take(np.arange(0, len(table), 1 + len(table) // _SAMPLED_ROWS))


def _mostly(pattern: re.Pattern[str], table: Table, name: str) -> bool:
    texts = [text for text in _sample(table).texts(name) if text]
    return 2 * sum(map(bool, map(pattern.fullmatch, texts))) > len(texts)


def _years_beside(
    table: Table, name: str, counted: Sequence[str], settings: DateSettings
) -> list[str]:
    """List the columns that may hold the years of the numbers in `name`, the likeliest first."""
    if not _mostly(_SMALL_NUMBER, table, name):
        return []
    if settings.year:
        return [table.column(settings.year)]
    years = [
        other
        for other in table.columns
        if other not in counted and table.columns.count(other) == 1 and _mostly(_YEAR, table, other)
    ]
    named = [year for year in years if _YEAR_NAME.fullmatch(normalise_name(year))]
    # A year lasts for many weeks, which tells it from a count near 2,000.
    weeks = len(set(table.texts(name)))
    years = named or [
        y for y in years if len(set(table.texts(y))) <= 2 + len(table) // max(weeks, 26)
    ]
    return sorted(years, key=lambda year: normalise_name(year)[:3] != normalise_name(name)[:3])


def _with_years(table: Table, year: str, week: str) -> list[str]:
    return [
        f"{y.removesuffix('.0')} {w}" if y[:1].isdigit() and w[-1:].isdigit() else w or y
        for y, w in zip(table.texts(year), table.texts(week), strict=True)
    ]


def _are_weeks_of(table: Table, year: str, name: str) -> bool:
    """Tell by their values whether a column holds the weeks of a year, and not a month's days."""

    def highest(column: str) -> float:
        cells = set(table.texts(column)) - {""} if table.columns.count(column) == 1 else set()
        return max(
            (int(c) if c.isdecimal() and len(c) < 3 else np.inf for c in cells), default=np.inf
        )

    may_be_days = highest(name) <= 31 and any(1 <= highest(c) <= 12 for c in table.columns)
    return not may_be_days and are_successive_weeks(list(set(_with_years(table, year, name))))


def _date_column(
    table: Table, counted: Sequence[str], settings: DateSettings, notes: list[str]
) -> str:
    sample = _sample(table)
    spelt, weeks, serials, months = [], [], [], []
    for name in table.columns:
        if name in counted or table.columns.count(name) > 1:
            continue
        texts, key = [text for text in sample.texts(name) if text], normalise_name(name)
        dates = list(filter(looks_like_date, texts))
        if dates and 2 * len(dates) >= len(texts):
            if key == "date" or not all(re.fullmatch(r"\d{5}([.,]\d+)?", text) for text in dates):
                spelt.append(name)
            elif _holds_serial_dates(key, table.texts(name)):
                serials.append(name)
        elif (_WEEK_NAME.fullmatch(key) and _years_beside(table, name, counted, settings)) or (
            re.search(f"{_WEEK_WORD}|date|period|time", key)
            and not re.search(f"{COUNT_NAME.pattern}|weekly", key)
            and _are_weeks(name, texts, settings)
        ):
            weeks.append(name)
        elif _are_months(texts) and (
            re.search(_MONTH_WORD, key) or not all(map(_DAY_NUMBER.fullmatch, texts))
        ):
            months.append(name)
    if len(weeks) > 1 and settings.week_system:
        is_iso = settings.week_system == "iso"
        weeks = [name for name in weeks if ("iso" in normalise_name(name)) == is_iso] or weeks
    # The publication date (as_of) is used only if no other column holds dates.
    others = [
        [name for name in candidates if normalise_name(name) != normalise_name(settings.as_of)]
        for candidates in (spelt, serials)
    ]
    by_day = [day] if table.find(settings.as_of) and (day := day_column(table)) else []
    names = others[0] or others[1] or weeks or by_day or spelt or serials
    if len(names) == 1 and weeks and names != weeks:
        return _dates_or_weeks(table, names[0], weeks[0], counted, settings, notes)
    if len(names) == 1:
        return names[0]
    if called_date := [name for name in names if normalise_name(name) == "date"]:
        rest = shorten(", ".join(name for name in names if name != called_date[0]))
        notes.append(f'the dates are those of "{called_date[0]}". To use {rest}, set date')
        return called_date[0]
    if names:
        cause = f"several columns hold dates: {shorten(', '.join(names))}"
        raise InputError(cause, f'Name one, as in date: "{names[0]}".', table.header_location)
    if likely := table.find("date") or day_column(table):
        return likely  # Reading it will say which cell is wrong.
    by_values = [
        name
        for name in table.columns
        if name not in counted
        and normalise_name(name) != "day"
        and table.columns.count(name) == 1
        and any(
            _are_weeks_of(table, y, name) for y in _years_beside(table, name, counted, settings)
        )
    ]
    if len(found := by_values or months) == 1:
        return found[0]
    raise InputError(
        "no column of dates was found",
        "Name it with date, or name the columns of numbered weeks with week and year. Other dates "
        "must be whole and in one column, such as 2020-01-22, or 2020-01 for a month. "
        f"The columns are: {shorten(', '.join(table.columns))}.",
        table.header_location,
    )


def _dates_or_weeks(
    table: Table,
    date: str,
    week: str,
    counted: Sequence[str],
    settings: DateSettings,
    notes: list[str],
) -> str:
    """Choose between dates and numbered weeks. Dates outside their weeks may be of publication."""
    sample, years = _sample(table), _years_beside(table, week, counted, settings)
    weeks = _with_years(sample, years[0], week) if years else sample.texts(week)
    if lie_in_weeks(sample.texts(date), weeks, table.date_epoch):
        return date
    taken, other = (week, date) if len(set(table.texts(date))) == 1 else (date, week)
    notes.append(
        f'the dates of "{date}" are not in the weeks of "{week}". The rows are dated by "{taken}". '
        f'Set date to "{other}" to change that, or to "{taken}" to confirm it'
    )
    return taken


def _holds_serial_dates(key: str, texts: list[str]) -> bool:
    """Tell serial dates such as 43900 from counts, by the column's name and even spacing."""
    if not _DATE_NAME.search(key) or COUNT_NAME.search(key):
        return False
    if re.search("(?<!up)date(?!s)|datum|fecha", key):
        return True
    days = np.unique([int(text[:5]) for text in set(texts) if text[:5].isdecimal()])
    steps = np.diff(days)
    is_even = 2 * np.isin(steps, (1, 7, 14, 28, 29, 30, 31)).sum() >= len(steps)
    return bool(is_even and (_ONLY_DATE_NAME.fullmatch(key) or len(steps) > 1))
