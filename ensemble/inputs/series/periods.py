"""Decides whether a weekly or monthly row is dated by the first or the last day of its period."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from epiweeks import Week

from ensemble.inputs.series.dates import DateError, normalise_date, parse_dates
from ensemble.inputs.series.spans import most_common_length
from ensemble.inputs.series.weeks import year_and_week
from ensemble.inputs.tables.table import Table

DatedBy = Literal["last_day", "first_day"]

_MONDAY, _SATURDAY, _SUNDAY = 0, 5, 6
_SAMPLED_DATES = 20
_CALENDAR_WORDS = (
    "(?:week|wk|semaine|wochen?|settimana|semana|month|period|dat[aeu]m?|fecha|day|target|epi"
    "|mmwr|iso|cdc|report(?:ing)?|time|index|of|de|da|di|la)*"
)
_ENDS: dict[DatedBy, str] = {
    "first_day": "start(?:ing)?|begin(?:n|ning)?|commenc(?:ing)?|debut|ini[cz]io",
    "last_day": "end(?:ing|ed|e)?|fi[nm]e?",
}


class Dating(NamedTuple):
    """The day of its period that a row's date is, if known, and whether that is certain.

    Attributes:
        is_by_custom: Whether it is certain only because weeks seldom begin on a Saturday.
        may_differ: Whether the dates' heading has unknown words, which may say otherwise.
        names_period: Whether the file names weeks or months, so that `dated_by` does not apply.
    """

    day: DatedBy | None = None
    is_sure: bool = False
    is_by_custom: bool = False
    may_differ: bool = False
    names_period: bool = False

    def of(self, dates: np.ndarray, default: DatedBy) -> "Dating":
        """Return the reading of a series on these dates, with `default` where nothing tells.

        The default is certain if the dates are not weekly or monthly, or if the calendar agrees:
        few weeks begin on a Saturday, and none ends on a Monday.
        """
        if self.is_sure:
            return self
        is_by_firsts = len(dates) > 1 and _are_firsts(dates)
        day = self.day or ("first_day" if is_by_firsts else default)
        period = period_of(dates)
        is_sure = day == default and (not period or _by_calendar(dates) == day)
        if is_sure and day == "last_day" and period not in (None, "month"):
            return Dating(day, not self.may_differ, is_by_custom=not self.may_differ)
        return Dating(day, is_sure)

    def in_words(self, dates: np.ndarray) -> str:
        """State the reading, and unless it is certain, the setting that changes it."""
        taken, other = ("first", "last") if self.day == "first_day" else ("last", "first")
        day = f"the {taken} day of its {period_of(dates) or 'period'}"
        if self.is_sure and not self.is_by_custom:
            return f"each date is {day}"
        return (
            f'each date is taken to be {day}. If it is the {other}, set "dated_by: {other}_day", '
            f'and else "dated_by: {taken}_day"'
        )


BY_PERIOD = Dating("last_day", True, names_period=True)


def period_of(dates: np.ndarray) -> str | None:
    """Name the usual step of these ascending dates, if it is a month or whole weeks."""
    if _are_monthly(dates):
        return "month"
    weeks, days = divmod(most_common_length(np.diff(dates).astype(int)), 7)
    return None if days else "week" if weeks == 1 else f"{weeks} weeks"


def _are_firsts(dates: np.ndarray) -> bool:
    return bool((dates == dates.astype("M8[M]")).all())


def _are_monthly(dates: np.ndarray) -> bool:
    return len(dates) > 1 and (_are_firsts(dates) or _are_firsts(dates + np.timedelta64(1, "D")))


def _weekday(dates: np.ndarray) -> int:
    """The commonest day of the week, with Monday as 0."""
    return most_common_length((dates.astype(int) + 3) % 7)


def _by_calendar(dates: np.ndarray) -> DatedBy | None:
    if _are_monthly(dates):
        return "first_day" if _are_firsts(dates) else "last_day"
    weekday = _weekday(dates)
    return "first_day" if weekday == _MONDAY else "last_day" if weekday == _SATURDAY else None


def dating_in(table: Table, heading: str, dates: np.ndarray, others: Iterable[str]) -> Dating:
    """Return what a file says of its column `heading`, which holds each row's date in `dates`.

    A heading of calendar words alone, such as "week ending", settles it. So does one of the columns
    `others`, if it holds the period's other end or its week's number. A heading with further words,
    such as "start of symptoms", is only a hint.
    """
    letters = re.sub("[^a-z]", "", normalise_date(heading))
    for day, words in _ENDS.items():
        if re.fullmatch(f"{_CALENDAR_WORDS}(?:{words}){_CALENDAR_WORDS}", letters):
            return Dating(day, True)
    distinct, rows = np.unique(dates, return_index=True)
    if period_of(distinct) == "week":
        step = 1 + len(rows) // _SAMPLED_DATES
        sample = table.take(rows[::step])
        shown = {
            _shown_by(sample.texts(name), distinct[::step], table)
            for name in others
            if table.columns.count(name) == 1
        }
        if len(shown := shown - {None}) == 1:
            return Dating(shown.pop(), True)
    if re.search(_ENDS["first_day"], letters):
        return Dating("first_day")
    if re.search("weekend|endofweek", letters):
        return Dating("last_day")
    is_plain = heading.isascii() and re.fullmatch(_CALENDAR_WORDS, letters)
    return Dating(may_differ=not is_plain)


def _shown_by(texts: list[str], dates: np.ndarray, table: Table) -> DatedBy | None:
    """Return the day of the week that `dates` are, if another column's cells show it."""
    numbers = [(year_and_week(text) or (0, text.lstrip("0")))[1] for text in texts]
    # A Sunday begins a CDC week and ends an ISO one, which in most years has another number.
    days: dict[tuple[str, int], DatedBy] = {
        ("cdc", _SUNDAY): "first_day",
        ("cdc", _SATURDAY): "last_day",
        ("iso", _MONDAY): "first_day",
        ("iso", _SUNDAY): "last_day",
    }
    matching = [
        day
        for (system, weekday), day in days.items()
        if weekday == _weekday(dates)
        and list(map(str, numbers)) == [str(Week.fromdate(d, system).week) for d in dates.tolist()]
    ]
    if matching:
        return matching[0] if len(matching) == 1 else None
    for order in ("dmy", "mdy"):
        try:
            offsets = np.array(parse_dates(texts, order, table.date_epoch), "M8[D]") - dates
        except DateError:
            continue
        if (offsets.astype(int) == -6).all():
            return "last_day"
        # Six days after a Saturday is more likely the day of publication.
        if (offsets.astype(int) == 6).all() and _weekday(dates) in (_SUNDAY, _MONDAY):
            return "first_day"
    return None
