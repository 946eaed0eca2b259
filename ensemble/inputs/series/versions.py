"""Revised data (vintages): the column `as_of` says when each row was published."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.inputs.series.date_columns import AS_OF
from ensemble.inputs.series.dates import DateError, DateOrder, looks_like_date, parse_dates
from ensemble.inputs.series.layout import Counts
from ensemble.inputs.tables.table import Table

# Bounds the work on files with a version for every day of several years.
_MAX_VERSIONS = 400
# Revisions do not take away this share of what was once reported, version after version.
_LOST_SHARE = 0.15
_BACKLOG = 1.5


class Versions(NamedTuple):
    """A series as it stood on each date of `as_of`, oldest first. `values` is (version, date)."""

    as_of: np.ndarray
    values: np.ndarray


def publication_dates(
    table: Table, order: DateOrder | None = None, column: str = AS_OF
) -> np.ndarray | None:
    """Return each row's date of publication, or None if the table has no such column of dates."""
    if column == AS_OF and not table.find(AS_OF):
        return None
    texts = table.texts(column)
    distinct = list(dict.fromkeys(texts))
    if column == AS_OF and not any(map(looks_like_date, distinct)):
        return None
    try:
        dates = dict(zip(distinct, parse_dates(distinct, order, table.date_epoch), strict=True))
    except DateError as error:
        raise InputError(
            f'in the column "{table.column(column)}": {error.cause}',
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


def _keys(counts: Counts, part_of_row: np.ndarray | None) -> np.ndarray:
    """Give one number to all the versions of a value."""
    keys = counts.dates.astype(int)
    return (
        keys if part_of_row is None else keys * (part_of_row.max() + 1) + part_of_row[counts.rows]
    )


def newest_counts(counts: Counts, published: np.ndarray, part_of_row: np.ndarray | None) -> Counts:
    """Keep one region's latest counts. The two arrays are indexed by row of the table."""
    return counts.only(latest_rows(_keys(counts, part_of_row), published[counts.rows]))


def _histories(
    counts: Counts, published: np.ndarray, part_of_row: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order that lists each value's versions in turn, and where each value begins."""
    keys = _keys(counts, part_of_row)
    order = np.lexsort((published[counts.rows], keys))
    return order, np.unique(keys[order], return_index=True)[1]


def begun_earlier(counts: Counts, published: np.ndarray) -> np.ndarray:
    """Return the dates whose first reports came before the first version of the newly reported.

    A first version that holds all earlier reports is much larger than the second.
    """
    as_of, version = np.unique(published[counts.rows], return_inverse=True)
    sizes = np.bincount(version, np.nan_to_num(counts.values))
    is_partial = len(as_of) > 1 and sizes[0] < _BACKLOG * sizes[1]
    return np.unique(counts.dates[(version == 0) & is_partial])[:-1]


def accumulated(counts: Counts, published: np.ndarray, part_of_row: np.ndarray | None) -> Counts:
    """Turn counts of the newly reported into all that had been reported by each version."""
    order, starts = _histories(counts, published, part_of_row)
    values, suppressed = counts.values.copy(), counts.suppressed.copy()
    for own in np.split(order, starts[1:]):
        suppressed[own] = np.logical_or.accumulate(counts.suppressed[own])
        is_known = np.logical_or.accumulate(np.isfinite(counts.values[own])) & ~suppressed[own]
        values[own] = np.where(is_known, np.nancumsum(counts.values[own]), np.nan)
    return replace(counts, values=values, suppressed=suppressed)


def look_like_increments(
    counts: Counts, published: np.ndarray, part_of_row: np.ndarray | None
) -> bool:
    """Return whether the versions seem to hold only the newly reported.

    Such counts dwindle as a date ages, in most versions and by more than Poisson noise. Revised
    totals rise, or fall a little, or fall once when a definition changes.
    """
    counts = counts.only(np.isfinite(counts.values))
    order, starts = _histories(counts, published, part_of_row)
    values, is_revision = counts.values[order], np.ones(len(order), bool)
    is_revision[starts] = False
    if not is_revision.any():
        return False
    lasts = np.append(starts[1:], len(order)) - 1
    highest = np.maximum.reduceat(values, starts)[lasts > starts].sum()
    lost = highest - values[lasts[lasts > starts]].sum()
    version = np.unique(published[counts.rows][order][is_revision], return_inverse=True)[1]
    changes = np.diff(values, prepend=0)[is_revision]
    falls = np.bincount(version, np.minimum(changes, 0))
    moved = np.bincount(version, np.abs(changes))
    is_usual = 2 * (-falls > _LOST_SHARE * moved).sum() > len(falls)
    return bool(is_usual and lost > max(_LOST_SHARE * highest, 2 * np.sqrt(abs(highest))))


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


def with_absent_as_zero(versions: Versions, has_row: np.ndarray) -> Versions:
    """Count a date as 0 in each version that has later dates, if it has no row or none yet."""
    known = np.isfinite(versions.values)
    has_later = np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    is_absent = ~np.logical_or.accumulate(known, axis=0) & (known[-1:] | ~has_row)
    return versions._replace(values=np.where(is_absent & has_later, 0.0, versions.values))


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
