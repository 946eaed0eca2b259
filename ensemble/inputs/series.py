"""Surveillance files as agencies publish them, read into one dated series for each region."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.inputs.cell_numbers import is_number
from ensemble.inputs.dates import DateOrder
from ensemble.inputs.series_layout import (
    Counts,
    Layout,
    finite_numbers,
    is_total,
    label_key,
    read_layout,
)
from ensemble.inputs.tables import Table, read_table

# A series that has a row for fewer of its days or weeks than this is irregular, not gappy.
_LEAST_COVERAGE = 0.1
# A running total may fall on this share of its changes, for corrections.
_MOST_CORRECTIONS = 0.1
_DATES_SHOWN = 3


@dataclass(frozen=True, eq=False)
class Series:
    """Ascending `dates`, and the `values` as published, with NaN where there is none.

    A daily or weekly series has an entry for every day or week, also where the file has no row.
    """

    region: str
    dates: np.ndarray
    values: dict[str, np.ndarray]
    constants: dict[str, float]
    notes: list[str]


def read_series(
    path: Path | str,
    columns: Sequence[str],
    *,
    date: str | None = None,
    region: str | None = None,
    where: Mapping[str, str] | None = None,
    constants: Sequence[str] = (),
    date_order: DateOrder | None = None,
    sheet: str | None = None,
    add_rows: bool = False,
) -> list[Series]:
    """The series of each region in the file's order, keyed by the names as they are given here."""
    if not columns:
        raise InputError("no column is named", "Name a column of counts.", Location(str(path)))
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f'unknown date_order "{date_order}"', "Choose dmy or mdy.")
    layout = read_layout(read_table(Path(path), sheet), columns, date, where or {}, date_order)
    table = layout.table
    texts = [""] * len(table) if region is None else table.texts(region)
    regions, codes = _regions(texts)
    split = {name: _split(counts, codes, len(regions)) for name, counts in layout.counts.items()}
    fixed = {name: finite_numbers(table, name) for name in constants}

    found = []
    totals = _total_rows(layout) if add_rows else {}
    for code, (name, *other_spellings) in enumerate(regions):
        parts = {column: pieces[code] for column, pieces in split.items()}
        fullest = max(parts.values(), key=lambda part: len(part.rows))
        notes = list(layout.notes)
        notes += [f'"{shorten(other)}" is read as "{shorten(name)}"' for other in other_spellings]
        if len(regions) > 1 and not name:
            if all(np.isnan(part.values).all() for part in parts.values()):
                continue  # A remark or a row of units.
            notes.append(f'these rows have nothing in the column "{region}"')
        for part in parts.values():
            if add_rows:
                _refuse_adding_totals(part, totals, table)
            else:
                _refuse_merging(part, layout, region)
        dates = _calendar(np.unique(np.concatenate([p.dates for p in parts.values()])), notes)
        values = {column: _on_dates(part, dates, column, notes) for column, part in parts.items()}
        own = {column: _constant(table, column, cells, fullest) for column, cells in fixed.items()}
        found.append(Series(name, dates, values, own, notes))
    return found


def _regions(texts: list[str]) -> tuple[list[list[str]], np.ndarray]:
    """Each region's spellings, the commonest first, and the region of each row."""
    uses = Counter(texts)
    spellings: dict[str, list[str]] = {}
    for text in uses:
        spellings.setdefault(label_key(text), []).append(text)
    regions = [sorted(names, key=lambda name: -uses[name]) for names in spellings.values()]
    code_of = {name: code for code, names in enumerate(regions) for name in names}
    return regions, np.array([code_of[text] for text in texts])


def _total_rows(layout: Layout) -> dict[str, np.ndarray]:
    """For each label column that says "Total" or the like, the rows in which it does."""
    found = {}
    for name in layout.labels:
        texts = layout.table.texts(name) if layout.labels.count(name) == 1 else []
        if words := set(filter(is_total, set(texts))):
            found[name] = np.array([text in words for text in texts])
    return found


def _refuse_adding_totals(counts: Counts, totals: dict[str, np.ndarray], table: Table) -> None:
    for name, rows in totals.items():
        total = rows[counts.rows]
        mixed = np.flatnonzero((counts.dates[1:] == counts.dates[:-1]) & (total[1:] != total[:-1]))
        if mixed.size:
            row = int(counts.rows[mixed[0] + total[mixed[0] + 1]])
            raise InputError(
                "this row is a total, so add_rows would count its parts twice",
                f'Choose it with where "{name}={table.texts(name)[row]}", or remove it.',
                table.where(row),
            )


def _split(counts: Counts, codes: np.ndarray, regions: int) -> list[Counts]:
    """The counts of each region, sorted by date."""
    code = codes[counts.rows]
    order = np.lexsort((counts.dates, code))
    pieces = np.split(order, np.searchsorted(code[order], np.arange(1, regions)))
    return [Counts(counts.rows[i], counts.dates[i], counts.values[i]) for i in pieces]


def _refuse_merging(counts: Counts, layout: Layout, region: str | None) -> None:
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
        name: clashing.texts(name) for name in layout.labels if layout.labels.count(name) == 1
    }
    differing = [name for name, texts in labels.items() if len(set(texts)) > 1]
    if not differing:
        mend = "No other column tells them apart. Remove one, or set add_rows to add them up."
        raise InputError(cause, mend, second)
    # Words make a better label than numbers, and a filled column than one with gaps.
    name = min(differing, key=lambda n: (any(map(is_number, labels[n][:9])), "" in labels[n]))
    values = list(dict.fromkeys(labels[name]))
    mend = f'The column "{name}" tells them apart. Choose with where "{name}={shorten(values[0])}"'
    if "" in values[1:]:
        mend += f' (where "{name}=" chooses its empty cells)'
    if region is None:
        mend += ", name it as the region"
    raise InputError(cause, mend + ", or set add_rows to add them up.", second)


def _calendar(dates: np.ndarray, notes: list[str]) -> np.ndarray:
    """Every day or week from the first date to the last, so that a missing row shows as a gap."""
    steps = np.diff(dates).astype(int)
    if not steps.size:
        return dates
    weekly = steps.min() == 7 and not (steps % 7).any()
    step = 7 if weekly else 1
    if weekly:
        notes.append("the dates are weekly")
    if np.bincount(steps).argmax() == step and len(steps) * step >= _LEAST_COVERAGE * steps.sum():
        return np.arange(dates[0], dates[-1] + np.timedelta64(1, "D"), np.timedelta64(step, "D"))
    longest = f"{steps.max()} days, after {dates[steps.argmax()]}"
    notes.append(f"the dates are not evenly daily or weekly: the longest step is {longest}")
    return dates


def _on_dates(counts: Counts, dates: np.ndarray, column: str, notes: list[str]) -> np.ndarray:
    position = np.searchsorted(dates, counts.dates)
    rows = np.bincount(position, minlength=len(dates))
    values = np.where(rows > 0, np.bincount(position, counts.values, len(dates)), np.nan)
    if rows.max() > 1:
        notes.append(f"{column}: up to {rows.max()} rows are added up for each date")
    if (partial := (rows > 0) & (rows < rows.max())).any():
        notes.append(f"{column}: fewer rows are added up on {_some(dates[partial])}")
    known = ~np.isnan(values)
    if not known.all():
        notes.append(f"{column}: no value on {_some(dates[~known])}")
    if (values < 0).any():
        notes.append(f"{column}: negative on {_some(dates[values < 0])}")
    changes = np.diff(values[known])
    falls = changes < 0
    few = falls.sum() <= max(1, _MOST_CORRECTIONS * np.count_nonzero(changes))
    if falls.any() and few and changes.sum() > -changes[falls].sum():
        notes.append(f"{column}: looks cumulative, but falls on {_some(dates[known][1:][falls])}")
    return values


def _some(dates: np.ndarray) -> str:
    more = f" and {len(dates) - _DATES_SHOWN} more" if len(dates) > _DATES_SHOWN else ""
    return ", ".join(map(str, dates[:_DATES_SHOWN])) + more


def _constant(table: Table, column: str, cells: np.ndarray, counts: Counts) -> float:
    """A region's one value in this column. Where rows are added up, it is their sum."""
    _, starts, rows = np.unique(counts.dates, return_index=True, return_counts=True)
    sums = np.add.reduceat(cells[counts.rows], starts)
    whole = (rows == rows.max()) & ~np.isnan(sums)
    if not whole.any():
        row = counts.rows[np.isnan(cells[counts.rows]).argmax()]
        cause = f'the column "{column}" has no value for this region'
        raise InputError(cause, "Fill it in, or leave the region out.", table.where(int(row)))
    sums, at = sums[whole], counts.rows[starts[whole]].tolist()
    # Sums of the same fractions in another order differ in their last bits.
    if (differs := ~np.isclose(sums, sums[0], rtol=1e-13, atol=0)).any():
        other = int(differs.argmax())
        raise InputError(
            f'"{column}" must be constant in a region, but is {sums[other]:.12g} here '
            f"and {sums[0]:.12g} on line {table.where(at[0]).line}",
            "Give it one value.",
            table.where(at[other]),
        )
    return float(sums[0])
