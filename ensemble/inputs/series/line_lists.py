"""Line lists: tables with a row for each case, which are counted by date."""

import re

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.series.date_columns import COUNT_NAME, DateColumns
from ensemble.inputs.tables.table import Table, normalise_name

MAX_COUNTS = 30_000_000
_LONG_SILENCE_DAYS = 90
_ID_NAME = re.compile(r"(?:case|patient|record|person|row|unique)?[-.]?(?:id|identifier)")


def is_identifier(name: str) -> bool:
    return bool(_ID_NAME.fullmatch(normalise_name(name)))


def require_line_list(table: Table, dates: np.ndarray) -> None:
    """Raise if the table looks like aggregated counts, so its rows are not counted by mistake."""
    rows = np.unique(dates, return_counts=True)[1]
    has_counts = any(COUNT_NAME.search(normalise_name(name)) for name in table.columns)
    has_ids = any(
        len(set(table.texts(name))) > rows.max() for name in filter(is_identifier, table.columns)
    )
    if not has_ids and (has_counts or 2 * (rows == rows.max()).sum() > len(rows)):
        raise InputError(
            "no column is named, and the rows do not look like single cases",
            f"Name one with --column: {shorten(', '.join(table.columns))}. "
            "If each row is a case, give --count-rows.",
            table.header_location,
        )


def repeated_cases(table: Table) -> list[str]:
    notes = []
    for name in filter(is_identifier, table.columns):
        texts = [text for text in table.texts(name) if text]
        if repeats := len(texts) - len(set(texts)):
            notes.append(f'{repeats:,} rows repeat an earlier "{name}", and are counted too')
    return notes


def calendar_of_cases(dates: np.ndarray, date_cols: DateColumns, notes: list[str]) -> np.ndarray:
    """Return every day, week or month from the file's first case to its last."""
    listed = np.unique(dates)
    steps = np.diff(listed).astype(int)
    is_weekly = date_cols.are_weeks or (len(steps) > 2 and not (steps % 7).any())
    unit = "month" if date_cols.are_months else "week" if is_weekly else "day"
    notes.append(f"each row is counted as one case, and a {unit} without a row as 0")
    if steps.max(initial=0) > _LONG_SILENCE_DAYS:
        notes.append(f"no case follows {listed[steps.argmax()]} for {steps.max()} days")
    day = np.timedelta64(1, "D")
    if date_cols.are_months:
        first, last = listed[[0, -1]].astype("M8[M]")
        return np.asarray(np.arange(first + 1, last + 2).astype("M8[D]") - day)
    return np.arange(listed[0], listed[-1] + day, 7 * day if is_weekly else day)
