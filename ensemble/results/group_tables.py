"""Any group of a result as a tidy table: the rows of its CSV file, or a row for each draw."""

import itertools
import json
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

Rows = tuple[list[Any], list[list[Any]]]


def group_table(result: xr.DataTree, name: str) -> pd.DataFrame:
    """Return a group as a DataFrame, with the columns of its CSV file if it has one."""
    dataset, kind = result[name].to_dataset(), result.attrs.get("kind")
    if "draw" in dataset.dims:
        return draws_table(dataset)
    order = json.loads(result.attrs.get("variable_order", "{}")).get(name, [])
    dataset = dataset[sorted(dataset, key=[*order, *dataset].index)]
    if kind == "backtest" and name in ("forecasts", "reported"):
        values = dataset["forecast" if name == "forecasts" else "value"]
        return dataset.to_dataframe(values.dims).dropna(subset=values.name).reset_index()
    if kind == "fit" and any(variable.dtype.kind in "MOTU" for variable in dataset.values()):
        return wide_table(dataset)  # Dates and words cannot share a column with numbers.
    if name == "indices":
        header, rows = index_rows(dataset)
    elif kind == "backtest" and "wis" in dataset:
        header, rows = scored_rows(dataset)
    elif kind == "decide" and name not in ("bands", "thresholds"):
        header, rows = labelled_rows(dataset)
        if name == "decision" and "ranking" in result.children:
            rows.insert(0, ["scenario", result.attrs["scenario"]])
    else:
        first = "output" if name in ("bands", "curve_bands") else "variable"
        across = "statistic" if "statistic" in dataset.dims else None
        header, rows = long_rows(_on_one_calendar(dataset), first, across)
    table = pd.DataFrame(rows, columns=header)
    for dates in {"date", "round"}.intersection(header):
        table[dates] = pd.to_datetime(table[dates])
    return table


class LongTable(NamedTuple):
    """A table with a row for each variable and cell, before its rows are spelt out.

    Each of `parts` is one variable's. It has factors, whose product gives the rows' first cells,
    and the numbers that end the rows, as (row, column). A factor lists runs of adjacent cells.
    """

    header: list[Any]
    parts: list[tuple[list[list[tuple[Any, ...]]], np.ndarray]]


def long_table(dataset: xr.Dataset, first: str, across: str | None = None) -> LongTable:
    """Lay out a row for each variable and cell. The dimension `across` gives the columns."""
    variables = dataset.data_vars
    dims = [d for d in dict.fromkeys(d for v in variables.values() for d in v.dims) if d != across]
    dims.sort(key=lambda dim: dim not in ("scenario", "region"))
    labels = {name: plain_values(dataset[name].values) for name in {*dataset.coords, *dims}}
    dated = "date" in labels and "date" not in dims and "day" in dims
    date_of = dict(zip(labels["day"], labels["date"], strict=True)) if dated else {}
    # The date follows the last dimension, so the day and all after it make one factor.
    joined = dims.index("day") if dated else len(dims)
    parts = []
    for name, variable in variables.items():
        own = [labels[dim] if dim in variable.dims else [None] for dim in dims]
        factors: list[list[tuple[Any, ...]]] = [[(x,) for x in y] for y in ([name], *own[:joined])]
        if dated:
            factors.append([(*x, date_of.get(x[0])) for x in itertools.product(*own[joined:])])
        ordered = variable.variable.transpose(*(d for d in dims if d in variable.dims), ...).values
        parts.append((factors, ordered.reshape(-1, variable.sizes[across] if across else 1)))
    columns = labels[across] if across else ["value"]
    return LongTable([first, *dims, *(["date"] if dated else []), *columns], parts)


def long_rows(dataset: xr.Dataset, first: str, across: str | None = None) -> Rows:
    """Return the header and the rows of `long_table`."""
    header, parts = long_table(dataset, first, across)
    return header, [
        [*itertools.chain(*runs), *numbers]
        for factors, values in parts
        for runs, numbers in zip(itertools.product(*factors), plain_values(values), strict=True)
    ]


def labelled_rows(dataset: xr.Dataset) -> Rows:
    """Return a row for each label of the first dimension. A second dimension adds columns."""
    first = next(iter(dataset.data_vars.values())).dims[0]
    columns = [(first, dataset[first].values)]
    for name, variable in dataset.data_vars.items():
        labels = dataset[variable.dims[1]].values if variable.ndim > 1 else [name]
        columns += zip(labels, variable.values.reshape(len(variable), -1).T, strict=True)
    header, cells = zip(*columns, strict=True)
    return list(map(str, header)), list(map(list, zip(*cells, strict=True)))


def scored_rows(dataset: xr.Dataset) -> Rows:
    """Return a row for each cell of a backtest that was scored, with a column for each variable."""
    dims = dataset["wis"].dims
    values = np.stack([v.values.ravel() for v in dataset.data_vars.values()], axis=1)
    labels = itertools.product(*(plain_values(dataset[dim].values) for dim in dims))
    cells = zip(labels, values.tolist(), dataset["wis"].notnull().values.flat, strict=True)
    return [*dims, *dataset.data_vars], [[*cell, *row] for cell, row, known in cells if known]


def index_rows(dataset: xr.Dataset) -> Rows:
    """Return a row for each sensitivity index that was sought, even if it is undefined."""
    rows: list[list[Any]] = []
    scenarios = dataset["scenario"].values.tolist() if dataset else []
    for name, index in dataset.data_vars.items():
        dim = str(index.dims[2])
        # A result of an earlier release sought every target, and does not say so.
        sought = json.loads(index.attrs.get("sought", "null")) or [
            (
                x,
                index["target"].values.tolist(),
                index.sel(scenario=x).dropna(dim, how="all")[dim].values.tolist(),
            )
            for x in scenarios
        ]
        for scenario, targets, unknowns in sought:
            values = index.sel({"scenario": scenario, "target": targets, dim: unknowns}).values
            cells = zip(
                itertools.product(targets, unknowns), values.reshape(-1, 3).tolist(), strict=True
            )
            rows += [[scenario, *cell, name, *figures] for cell, figures in cells]
    rows.sort(key=lambda row: scenarios.index(row[0]))
    return ["scenario", "target", "parameter", "index", "estimate", "low", "high"], rows


def draws_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a row for each draw, with the variables in alphabetical order."""
    return wide_table(_on_one_calendar(dataset[sorted(dataset, key=str)]))


def wide_table(dataset: xr.Dataset) -> pd.DataFrame:
    """Return a column for each variable, and a row for each cell that all of them have.

    A dimension that only some have goes into their columns' names, as in "dead_final[85+]".
    """
    variables = dataset.data_vars.values()
    shared = [d for d in next(iter(variables)).dims if all(d in v.dims for v in variables)]
    table = pd.DataFrame(index=[0])
    if shared:
        rows = pd.MultiIndex.from_product([dataset[d].values for d in shared], names=shared)
        table = rows.to_frame(index=False)
    if "day" in shared and "date" in dataset.coords:
        table["date"] = table["day"].map(dataset["date"].to_series())
    columns: dict[Hashable, np.ndarray] = {}
    for name, variable in dataset.data_vars.items():
        ordered = variable.transpose(*shared, ...)
        cells = [
            *itertools.product(
                *(plain_values(ordered[d].values) for d in ordered.dims[len(shared) :])
            )
        ]
        values = ordered.values.reshape(len(table), len(cells)).T
        for cell, column in zip(cells, values, strict=True):
            columns[f"{name}[{','.join(map(str, cell))}]" if cell else name] = column
    return pd.concat([table, pd.DataFrame(columns)], axis=1)


def _on_one_calendar(dataset: xr.Dataset) -> xr.Dataset:
    """Give a fit's columns, each of which has dates of its own, the one dimension "date"."""
    if not any(f"{name}_date" in dataset.dims for name in dataset.data_vars):
        return dataset
    dated = [
        variable.rename({f"{name}_date": "date"}) if f"{name}_date" in variable.dims else variable
        for name, variable in dataset.data_vars.items()
    ]
    return xr.merge(dated, join="outer", compat="override")


def plain_values(values: np.ndarray) -> list[Any]:
    return (np.datetime_as_string(values, "D") if values.dtype.kind == "M" else values).tolist()
