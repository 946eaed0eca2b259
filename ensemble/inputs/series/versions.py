"""Revised data (vintages): the column `as_of` says when each row was published."""

from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.series.date_columns import AS_OF
from ensemble.inputs.series.dates import DateError, DateOrder, looks_like_date, parse_dates
from ensemble.inputs.series.layout import Counts
from ensemble.inputs.tables.table import Table

# Bounds the work on files with a version for every day of several years.
_MAX_VERSIONS = 400


class Versions(NamedTuple):
    """A series as it stood on each date of `as_of`, oldest first. `values` is (version, date)."""

    as_of: np.ndarray
    values: np.ndarray


def publication_dates(table: Table, order: DateOrder | None = None) -> np.ndarray | None:
    """Return each row's `as_of` date, or None if the table has no such column of dates."""
    if not table.find(AS_OF):
        return None
    texts = table.texts(AS_OF)
    distinct = list(dict.fromkeys(texts))
    if not any(map(looks_like_date, distinct)):
        return None
    try:
        dates = dict(zip(distinct, parse_dates(distinct, order, table.date_epoch), strict=True))
    except DateError as error:
        raise InputError(
            f'in the column "{table.column(AS_OF)}": {error.cause}',
            f"Give each row the date on which it was published. {error.mend}",
            table.where(texts.index(distinct[error.index])),
        ) from None
    days = {text: np.datetime64(date, "D").astype(int) for text, date in dates.items()}
    return np.fromiter(map(days.__getitem__, texts), np.int64, len(texts)).astype("M8[D]")


def latest_rows(keys: np.ndarray, published: np.ndarray) -> np.ndarray:
    """Mark the latest rows for each key. So a version need not repeat the unchanged rows."""
    distinct, index = np.unique(keys, return_inverse=True)
    days, last = published.astype(int), np.full(len(distinct), np.iinfo(int).min)
    np.maximum.at(last, index, days)
    return np.asarray(days == last[index])


def newest_counts(counts: Counts, published: np.ndarray, part_of_row: np.ndarray | None) -> Counts:
    """Keep one region's latest counts. The two arrays are indexed by row of the table."""
    keys = counts.dates.astype(int)
    if part_of_row is not None:
        keys = keys * (part_of_row.max() + 1) + part_of_row[counts.rows]
    return counts.only(latest_rows(keys, published[counts.rows]))


def repeats_cases(cases: Counts, published: np.ndarray) -> bool:
    """Return whether each version of a line list has all the cases, and not only the new ones."""
    as_of = published[cases.rows]
    versions = np.unique(as_of)
    if len(versions) < 2:
        return False
    first = cases.dates[as_of == versions[0]].min()
    return 2 * (len(np.unique(as_of[cases.dates <= first])) - 1) > len(versions) - 1


def versions_of(
    counts: Counts, published: np.ndarray, part_of_row: np.ndarray | None, dates: np.ndarray
) -> Versions:
    """Return the sum on each of `dates` in each version, with NaN where a part had no value yet."""
    counts = counts.only(np.isin(counts.dates, dates))
    as_of, version = np.unique(published[counts.rows], return_inverse=True)
    parts = np.zeros(len(version), int) if part_of_row is None else part_of_row[counts.rows]
    distinct, part = np.unique(parts, return_inverse=True)
    position = np.searchsorted(dates, counts.dates)
    standing = np.zeros((len(distinct), len(dates)))
    standing[part, position] = np.nan
    listed = np.bincount(position, minlength=len(dates)) > 0
    order = np.argsort(version, kind="stable")
    sums = []
    for rows in np.split(order, np.flatnonzero(np.diff(version[order])) + 1):
        standing[part[rows], position[rows]] = counts.values[rows]
        sums.append(np.where(listed, standing.sum(0), np.nan))
        del sums[:-_MAX_VERSIONS]
    return Versions(as_of[-_MAX_VERSIONS:], np.array(sums)[: len(as_of)])


def versions_of_cases(
    cases: Counts, published: np.ndarray, repeated: bool, dates: np.ndarray
) -> Versions:
    """Return a line list's counts in each version, with NaN for dates after its publication."""
    cases = cases.only(np.isin(cases.dates, dates))
    as_of, position = published[cases.rows], np.searchsorted(dates, cases.dates)
    versions = np.unique(as_of)[-_MAX_VERSIONS:]
    values = np.full((len(versions), len(dates)), np.nan)
    for row, day in zip(values, versions, strict=True):
        counts = np.bincount(position[as_of == day if repeated else as_of <= day], None, len(dates))
        row[dates <= day] = counts[dates <= day]
    return Versions(versions, values)
