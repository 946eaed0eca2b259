"""Weeks given by year and number. The CDC's end on Saturday, and ISO's on Sunday."""

import re
from collections.abc import Sequence
from datetime import date
from itertools import groupby, pairwise
from typing import Literal

from epiweeks import Week

from ensemble.errors import shorten
from ensemble.inputs.series.dates import (
    DateError,
    is_whole_week,
    looks_like_date,
    normalise_date,
    possible_dates,
)

WeekSystem = Literal["cdc", "iso"]

_YEAR, _NUMBER = r"(?P<year>(?:1[89]|2[01])\d\d)", r"(?P<week>\d\d?)"
_WORD = "(?:w|wk|week|ew|kw|s|se)[-_ ]?"
_YEAR_WEEK = re.compile(rf"x?{_YEAR}(?:[-/_ ]*{_WORD}|[-/_ ]|(?=\d\d(?!\d))){_NUMBER}(?:\.0+)?")
_WEEK_YEAR = re.compile(rf"(?:{_WORD})?{_NUMBER}(?:[-/_ ]|, ){_YEAR}")
_CDC_HEADING = re.compile(
    r"mmwr|cdc|epi.?(week|wk)|semana.?epi|ilitotal|weighted.?ili|region.type", re.I
)
_ISO_FIRST = ("iso", "cdc")
WEEKS_IN_WORDS = {
    "cdc": "each CDC (MMWR) week is dated by its last day, a Saturday",
    "iso": "each ISO week is dated by its last day, a Sunday",
}


def year_and_week(text: str) -> tuple[int, int] | None:
    text = normalise_date(text)
    match = _YEAR_WEEK.fullmatch(text) or _WEEK_YEAR.fullmatch(text)
    return (int(match["year"]), int(match["week"])) if match else None


def lie_in_weeks(dates: Sequence[str], weeks: Sequence[str], epoch: date) -> bool:
    """Return whether most dates can be read as a day of the numbered week beside them."""
    agree = [
        any(
            Week.fromdate(day, system).week == week[1]
            for day in possible_dates(text, epoch).values()
            for system in WEEKS_IN_WORDS
        )
        for text, week in zip(dates, map(year_and_week, weeks), strict=True)
        if week and looks_like_date(text)
    ]
    return 2 * sum(agree) >= len(agree)


def on_years_of_seasons(texts: Sequence[str]) -> list[str]:
    """Note rows that run on from a year's last week to its week 1, as under a season's year.

    The rows of the next region begin again too, but they come back to the weeks before them.
    """
    known = {text: year_and_week(text) for text in set(texts)}
    weeks = [week for week, _ in groupby(filter(None, map(known.get, texts)))]
    starts = [i for i, (y, n) in enumerate(weeks) if not i or weeks[i - 1] != (y, n - 1)]
    runs = [(weeks[a], weeks[b - 1]) for a, b in pairwise([*starts, len(weeks)])]
    if 2 * len(runs) > len(weeks) + 1:
        return []  # The rows are in no order.
    earlier = set()
    for (first, (year, last)), (start, end) in pairwise(runs):
        earlier.add(first)
        if last >= 52 and start == (year, 1) and end < first and start not in earlier:
            return [
                f"week 1 of {year} follows its week {last} in the file, and is taken to lie a year "
                "before it. If it is the next week, give each week the year that it belongs to, "
                "and else sort the rows"
            ]
    return []


def cannot_be_months(texts: Sequence[str]) -> bool:
    """Return whether some text, such as 2020-13, must be a week and not a month.

    A season such as 2019-20 is not taken as evidence.
    """
    weeks = [week for week in map(year_and_week, texts) if week]
    return any(12 < number <= 53 and number != (year + 1) % 100 for year, number in weeks)


def are_successive_weeks(texts: Sequence[str]) -> bool:
    """Return whether the texts are years with numbers that run on as weeks do, past 12."""
    weeks = sorted(set(filter(None, map(year_and_week, texts))))
    if len(weeks) < 2 or not all(1 <= number <= 53 for _, number in weeks):
        return False
    following = sum(b in ((a[0], a[1] + 1), (a[0] + 1, 1)) for a, b in pairwise(weeks))
    return cannot_be_months(texts) and following >= 0.75 * (len(weeks) - 1)


def parse_weeks(
    texts: Sequence[str], system: WeekSystem | None, headings: str
) -> tuple[list[date], list[str]]:
    """Return each week's last day, and a note on the week system if it had to be guessed.

    Without a `system`, it is guessed from the table's `headings` and from which weeks exist.
    """
    weeks = list(map(year_and_week, texts))
    ends = {way: [_last_day(week, way) for week in weeks] for way in WEEKS_IN_WORDS}
    is_settled = system is not None or all(map(is_whole_week, texts))
    used_system: str = system or "iso"
    if not is_settled:
        says_iso = re.search(r"iso.?(week|wk|year)", headings, re.I)
        likely = ("cdc", "iso") if _CDC_HEADING.search(headings) and not says_iso else _ISO_FIRST
        used_system = next((way for way in likely if None not in ends[way]), likely[0])
    other = "iso" if used_system == "cdc" else "cdc"
    if None in ends[used_system]:
        index = ends[used_system].index(None)
        mend = "Give the year that the week belongs to, and its number, such as 2020-W04."
        if ends[other][index]:
            mend = f"That year has a week 53 only in {other.upper()} weeks: see week_system."
        cause = (
            f'"{shorten(texts[index])}" is not a date or a week in the {used_system.upper()} system'
        )
        raise DateError(index, cause, mend)
    mend = f'If these are {other.upper()} weeks, set week_system to "{other}"'
    notes = [] if is_settled else [f"{WEEKS_IN_WORDS[used_system]}. {mend}"]
    return [day for day in ends[used_system] if day], notes


def _last_day(week: tuple[int, int] | None, system: str) -> date | None:
    try:
        return Week(*week, system="cdc" if system == "cdc" else "iso").enddate() if week else None
    except ValueError:
        return None
