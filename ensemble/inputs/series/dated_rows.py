"""Gives the rows of a long table their dates, and sets aside totals and rows without one."""

import re
from collections.abc import Sequence

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.series.cells import one_of, read_counts
from ensemble.inputs.series.date_columns import (
    DateColumns,
    DateSettings,
    read_dates,
)
from ensemble.inputs.series.labels import is_total
from ensemble.inputs.series.periods import BY_PERIOD, Dating, dating_in
from ensemble.inputs.tables.table import Table, normalise_name


def dating_of(
    table: Table,
    date_cols: DateColumns,
    dates: np.ndarray,
    others: Sequence[str],
    settings: DateSettings,
) -> Dating:
    """Return what a long table says about its `dates`, by their heading or the columns `others`."""
    if date_cols.are_weeks or date_cols.are_months:
        return BY_PERIOD
    if date_cols.are_days:
        return Dating("last_day", True)
    others = [name for name in others if normalise_name(name) != normalise_name(settings.as_of)]
    return dating_in(table, date_cols.columns[0], dates, others)


def totals_among(texts: list[str]) -> np.ndarray:
    return one_of(texts, set(filter(is_total, set(texts))))


def lack_digits(texts: list[str]) -> np.ndarray:
    return one_of(texts, {text for text in set(texts) if not re.search(r"\d", text)})


def unlike_total(name: str, values: np.ndarray, table: Table, column: str) -> list[str]:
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
    totals = selected & totals_among(date_cols.texts)
    if totals.any():
        notes.append(f"the total on line {table.where(int(totals.argmax())).line} is left out")
    selected = selected & ~totals
    undated = selected & lack_digits(date_cols.texts)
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
