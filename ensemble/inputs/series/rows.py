"""Groups a table's counts by region, and by the parts of a sum."""

import datetime
from collections import Counter

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inputs.series.common_spans import Reports
from ensemble.inputs.series.dates import looks_like_date
from ensemble.inputs.series.labels import label_key
from ensemble.inputs.series.layout import Counts, SeriesLayout
from ensemble.inputs.tables.cell_numbers import is_number

_IF_CASES = " If each row is one case, set count_rows."


def up_to(counts: Counts, until: datetime.date | None) -> Counts:
    return counts if until is None else counts.only(counts.dates <= np.datetime64(until))


def counted(cases: Counts, calendar: np.ndarray) -> Counts:
    """Count a line list's cases on each date of the calendar."""
    counts = np.bincount(np.searchsorted(calendar, cases.dates), minlength=len(calendar))
    return Counts(np.zeros_like(counts), calendar, counts.astype(float), counts < 0)


def addends_of(counts: Counts, part_of_row: np.ndarray) -> list[Reports]:
    """Split the counts into the dates and values of each part."""
    counts = counts.only(np.isfinite(counts.values) | counts.suppressed)
    part = part_of_row[counts.rows]
    order = np.argsort(part, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(part[order])) + 1)
    return [(counts.dates[piece], counts.values[piece]) for piece in pieces]


def regions_of(texts: list[str]) -> tuple[list[list[str]], np.ndarray]:
    """Return each region's spellings, the most common first, and the region code of each row."""
    uses = Counter(texts)
    spellings: dict[str, list[str]] = {}
    for text in uses:
        spellings.setdefault(label_key(text), []).append(text)
    regions = [sorted(names, key=lambda name: -uses[name]) for names in spellings.values()]
    code_of = {name: code for code, names in enumerate(regions) for name in names}
    return regions, np.array([code_of[text] for text in texts])


def by_region(counts: Counts, codes: np.ndarray, regions: int) -> list[Counts]:
    """Split the counts by region, each sorted by date. `codes` gives each row's region."""
    code = codes[counts.rows]
    order = np.lexsort((counts.dates, code))
    pieces = np.split(order, np.searchsorted(code[order], np.arange(1, regions)))
    return [counts.only(piece) for piece in pieces]


def refuse_repeated_dates(counts: Counts, layout: SeriesLayout, region: str | None) -> None:
    """Raise if two rows have the same date, naming a column that tells them apart."""
    repeated = np.flatnonzero(counts.dates[1:] == counts.dates[:-1])
    if not repeated.size:
        return
    day, table = counts.dates[repeated[0]], layout.table
    rows = counts.rows[counts.dates == day]
    clashing = table.take(rows)
    first, second = clashing.where(0), clashing.where(1)
    more = f" (and {len(rows) - 2} more)" if len(rows) > 2 else ""
    cause = (
        f"lines {first.line} and {second.line}{more} would be merged: each has a value for {day}"
    )

    labels = {
        name: clashing.texts(name)
        for name in layout.label_columns
        if layout.label_columns.count(name) == 1
    }
    differing = [name for name, texts in labels.items() if len(set(texts)) > 1]
    if not differing:
        mend = "No other column tells them apart. Remove one, or set add_rows to add them up."
        mend += _IF_CASES
        raise InputError(cause, mend, second)
    # Words make a better label than numbers, and a filled column than one with gaps.
    name = min(differing, key=lambda n: (any(map(is_number, labels[n][:9])), "" in labels[n]))
    values = list(dict.fromkeys(labels[name]))
    mend = f'The column "{name}" tells them apart. Choose with where "{name}={shorten(values[0])}"'
    if "" in values[1:]:
        mend += f' (where "{name}=" chooses its empty cells)'
    if all(map(looks_like_date, values)):
        mend += f', set as_of to "{name}" if these are dates of publication'
    elif region is None:
        mend += ", name it as the region"
    raise InputError(cause, f"{mend}, or set add_rows to add them up.{_IF_CASES}", second)
