"""Reads each region's constants, such as its population, from a table beside the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ensemble.errors import InputError, shorten
from ensemble.inference.request import FitRequest
from ensemble.inference.schema import FitSection, FromDataEntry
from ensemble.inputs.frames import Frame, locate_table
from ensemble.inputs.series.cells import finite_numbers
from ensemble.inputs.series.labels import matching_rows
from ensemble.inputs.series.observed import ObservedSeries
from ensemble.inputs.series.parameter_tables import region_key
from ensemble.inputs.tables.table import Table, read_table


def tabled_name(parameter: str) -> str:
    """The key among a series' constants, which no column of the data has."""
    return f"table\n{parameter}"


def with_tabled_constants(
    by_region: list[ObservedSeries], request: FitRequest, folder: Path
) -> list[ObservedSeries]:
    """Adds the values that `from_data` takes from other tables. NaN stands for a missing one."""
    regions = [series.region for series in by_region]
    for name, entry in request.section.from_data.items():
        if entry.table is not None:
            if isinstance(source := locate_table(folder, entry.table), Frame):
                source = source.named(entry.column or name, entry.region or "region")
            table = read_table(source, entry.sheet)
            values = _values_of(table, entry.column or name, entry, request.section, regions)
            by_region = [
                replace(series, constants=series.constants | {tabled_name(name): value})
                for series, value in zip(by_region, values, strict=True)
            ]
    return by_region


def _values_of(
    table: Table, column: str, entry: FromDataEntry, section: FitSection, regions: Sequence[str]
) -> list[float]:
    column, where = table.column(column), entry.where
    if section.region is None and not where:  # The fit's own choice of rows names its one place.
        where = {name: value for name, value in section.where.items() if table.find(name)}
    table = table.take(matching_rows(table, {name: value or "" for name, value in where.items()}))
    keys = list(map(region_key, regions))
    if section.region is None:
        return _look_up(table, column, {"": list(range(len(table)))}, keys)
    names = [name for name in table.columns if name != column and table.columns.count(name) == 1]
    rows = {
        name: _rows_by_region(table, name) for name in ([entry.region] if entry.region else names)
    }
    found = {name: len(own.keys() & keys) for name, own in rows.items()}
    if not any(found.values()):
        raise InputError(
            f"no column of this table names the data's regions: {shorten(', '.join(regions))}",
            "Spell them as the data do.",
            table.header_location,
        )
    best = [name for name in found if found[name] == max(found.values())]
    # Row numbers can pass for codes, so the data's own heading decides if it names any region.
    if found.get(same := table.find(section.region) or ""):
        best = [same]
    if len({str([rows[name].get(key) for key in keys]) for name in best}) > 1:
        raise InputError(
            f"several columns could name the regions: {shorten(', '.join(best))}",
            f'Name one beside "table", as in region: "{best[0]}".',
            table.header_location,
        )
    return _look_up(table, column, rows[best[0]], keys)


def _rows_by_region(table: Table, name: str) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, text in enumerate(table.texts(name)):
        rows.setdefault(region_key(text), []).append(row)
    return rows


def _look_up(
    table: Table, column: str, rows: Mapping[str, list[int]], keys: Sequence[str]
) -> list[float]:
    values = []
    for key in keys:
        own = table.take(rows.get(key, []))
        numbers = finite_numbers(own, column) if len(own) else np.empty(0)
        known = np.flatnonzero(np.isfinite(numbers))
        for other in known[numbers[known] != numbers[known[:1]]][:1]:
            raise InputError(
                f'"{column}" is {numbers[other]:.12g} here and {numbers[known[0]]:.12g} on line '
                f"{own.where(known[0]).line}, for the same region",
                'Choose its row with "where", beside "table".',
                own.where(other),
            )
        values.append(float(numbers[known[0]]) if len(known) else np.nan)
    return values
