"""Parses dates as agencies and spreadsheets write them.

Whether the day or the month comes first is inferred from a whole column, never from one cell.
"""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Literal

from ensemble.errors import shorten
from ensemble.inputs.tables.grid import DATE_EPOCH

DateOrder = Literal["dmy", "mdy"]

_LONGEST_DATE = 80
_YEARS = range(1500, 2200)
_SERIALS = range(18_264, 73_051)  # 1950 to 2099: other numbers are more likely counts.

# English, French, German, Italian, Spanish, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january janvier januar janner gennaio enero janeiro januari",
    "february fevrier februar febbraio febrero fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juin juni giugno junio junho",
    "july juillet juli luglio julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october octobre oktober ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember dicembre diciembre dezembro",
)
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de"} | {
    day[:length] for day in _WEEKDAYS.split() for length in (3, 4, 5, None)
}

_TIME = re.compile(
    r"(?:t|,? |, ?at )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)?"
    r" ?(?:z|utc|[a-z]{1,3}t)? ?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_WEEK = re.compile(r"(\d{4})[- ]?w(\d\d?)(?:-?([1-7]))?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:\.0+|t\d{4,6}z?)?")
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?")
_DECIMAL_YEAR = re.compile(r"(1[5-9]\d\d|2[01]\d\d)(?:[.,](\d+))?")
# R puts an X before a column name that starts with a digit.
_NUMERIC = re.compile(r"x?(\d{1,4})([-/._ ]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_YEAR_MONTH = re.compile(r"x?(?P<year>\d{4})(?:[-/_ ]?m|[-/_ ]|(?=\d\d))(?P<month>\d\d?)-?")
_MONTH_YEAR = re.compile(r"(?P<month>\d\d?)[-/._ ](?P<year>\d{4})")


class DateError(ValueError):
    """The text at `index` cannot be read as one date."""

    def __init__(self, index: int, cause: str, mend: str) -> None:
        super().__init__(index, cause, mend)
        self.index, self.cause, self.mend = index, cause, mend


def looks_like_date(text: str) -> bool:
    return bool(possible_dates(text))


def is_whole_week(text: str) -> bool:
    """Return whether the text is an ISO week with no day, such as 2020-W04."""
    match = _WEEK.fullmatch(normalise_date(text))
    return bool(match and not match[3])


def parse_dates(
    texts: Sequence[str], order: DateOrder | None = None, epoch: date = DATE_EPOCH
) -> list[date]:
    """Parse a column of dates, or raise DateError. A time of day or a time zone is ignored.

    `order` says whether the day or the month comes first, and is inferred if it is None. `epoch` is
    the date of a spreadsheet's serial number 0.
    """
    readings = {text: possible_dates(text, epoch) for text in dict.fromkeys(texts)}

    def error(text: str, cause: str, mend: str) -> DateError:
        return DateError(texts.index(text), f'"{shorten(text)}" {cause}', mend)

    for text, ways in readings.items():
        if not ways:
            raise error(text, "is not a date", "Give the year, month and day, such as 2020-01-22.")
    unsure = {text: ways for text, ways in readings.items() if "" not in ways}
    needs = {
        way: next((text for text, ways in unsure.items() if other not in ways), None)
        for way, other in (("dmy", "mdy"), ("mdy", "dmy"))
    }
    way = order or ("mdy" if needs["mdy"] and not needs["dmy"] else "dmy")
    for text, ways in unsure.items():
        if way not in ways and order:
            raise error(text, f"is not a date in the order {order}", "Check date_order.")
        if way not in ways:
            cause = f'has the month first, but "{needs["dmy"]}" has the day first'
            raise error(text, cause, "Write every date as year-month-day.")
        if not (order or needs[way]) and ways["dmy"] != ways["mdy"]:
            cause = f"could be {_spell(ways['dmy'])} or {_spell(ways['mdy'])}"
            raise error(text, cause, "Set date_order to dmy (day first) or mdy (month first).")
    date_of = {text: ways.get("") or ways[way] for text, ways in readings.items()}

    year_first = [ways["ymd"] for ways in unsure.values() if "ymd" in ways]
    if not order and len(year_first) == len(readings) and _is_closer(year_first, date_of):
        mend = "Write the years with four digits, or set date_order to dmy or mdy."
        raise error(texts[0], "may have the year first", mend)
    # A spreadsheet set to the other order converts what it can, wrongly, and leaves the rest.
    sure = [text for text in readings if text not in unsure]
    if sure and unsure and all(date_of[text].day <= 12 for text in sure):
        swapped = {
            text: date(date_of[text].year, date_of[text].day, date_of[text].month) for text in sure
        }
        if all(date_of[text].day > 12 for text in unsure) and _is_closer(
            list((date_of | swapped).values()), date_of
        ):
            cause = "looks as if a spreadsheet had swapped its day and month"
            mend = "Use the file as it was published, or write every date as year-month-day."
            raise error(next(text for text in sure if swapped[text] != date_of[text]), cause, mend)
    return [date_of[text] for text in texts]


def from_decimal_years(texts: Sequence[str]) -> list[str] | None:
    """Spell times such as 1950.0833 as the nearest dates, or return None if they are not such.

    Some must have three decimals, because 2020.01 may be a month or a week.
    """
    numbers = {text: _DECIMAL_YEAR.fullmatch(text) for text in texts if re.search(r"\d", text)}
    if not all(numbers.values()) or not any(len(x[2] or "") >= 3 for x in numbers.values() if x):
        return None

    def nearest(number: re.Match[str]) -> str:
        first, following = (date(int(number[1]) + i, 1, 1) for i in (0, 1))
        return str(
            first + timedelta(round(float(f"0.{number[2] or 0}") * (following - first).days))
        )

    return [nearest(number) if (number := numbers.get(text)) else text for text in texts]


def _is_closer(other: list[date], date_of: dict[str, date]) -> bool:
    return bool(other) and max(other) - min(other) < max(date_of.values()) - min(date_of.values())


def _spell(day: date) -> str:
    return f"{day.day} {_MONTH_NAMES[day.month - 1].split()[0].title()} {day.year}"


def normalise_date(text: str) -> str:
    """Normalise a date: lower case, without accents, typographic dashes or the time of day."""
    if len(text) > _LONGEST_DATE:
        return ""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = re.sub("[\u2010-\u2015\u2212\u5e74\u6708]", "-", "".join(letters).lower())
    return _TIME.sub("", " ".join(text.replace("\u65e5", "").split())).lstrip("'")


def possible_dates(text: str, epoch: date = DATE_EPOCH) -> dict[str, date]:
    """Return each date that the text could mean, keyed by its order, such as "dmy".

    If the format allows only one order, the key is "".
    """
    text = normalise_date(text)
    dates: dict[str, date | None] = {}
    if match := _NUMERIC.fullmatch(text):
        first, _, middle, last = match.groups()
        if len(first) == 4:
            dates[""] = _date(first, middle, last)
        else:
            dates = {"dmy": _date(last, middle, first), "mdy": _date(last, first, middle)}
            if any(dates.values()):
                dates["ymd"] = _date(first, middle, last)
    elif match := _COMPACT.fullmatch(text):
        dates[""] = _date(*match.groups())
    elif match := _SERIAL.fullmatch(text):
        if int(match[1]) in _SERIALS:
            dates[""] = epoch + timedelta(int(match[1]))
    elif match := _WEEK.fullmatch(text):
        try:
            dates[""] = date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 7))
        except ValueError:
            return {}
    else:
        dates[""] = _parse_with_month_name(text)
    return {way: day for way, day in dates.items() if day}


def whole_month(text: str) -> date | None:
    """Return the last day of a month that is written as 2021-01, 01/2021 or January 2021."""
    text = normalise_date(text)
    if match := _YEAR_MONTH.fullmatch(text) or _MONTH_YEAR.fullmatch(text):
        first = _date(match["year"], match["month"], "1")
    else:
        numbers = re.findall(r"\d+", text)
        first = _date(numbers[0], _named_month(text), "1") if [*map(len, numbers)] == [4] else None
    return first and (first + timedelta(31)).replace(day=1) - timedelta(1)


def _named_month(text: str) -> str:
    """Return the number of the one month that the text's only word can name, or else ""."""
    words = [word for word in re.findall(r"[^\W\d_]+", text) if word not in _FILLERS]
    if len(words) != 1 or len(words[0]) < 3:
        return ""
    months = [month for month, names in enumerate(_MONTH_NAMES, 1) if f" {words[0]}" in f" {names}"]
    return str(months[0]) if len(months) == 1 else ""


def _parse_with_month_name(text: str) -> date | None:
    if len(numbers := re.findall(r"\d+", text)) != 2:
        return None
    year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
    return _date(year, _named_month(text), day)


def _date(year: str, month: str, day: str) -> date | None:
    full_year = int(year)
    if len(year) == 2:
        full_year += 2000 if full_year < 69 else 1900  # As POSIX has it.
    try:
        return date(full_year, int(month), int(day)) if full_year in _YEARS else None
    except (ValueError, OverflowError):
        return None
