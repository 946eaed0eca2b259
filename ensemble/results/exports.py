"""A result's tables as CSV, its draws as CSV or Parquet, and its tree as netCDF."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ensemble.errors import InputError, import_extra
from ensemble.inputs.tables.csv_output import csv_cell, csv_fields, csv_number
from ensemble.results.group_tables import draws_table, long_table, plain_values

_BLOCK_VALUES = 2_000_000


def write_table(path: Path, dataset: xr.Dataset, first: str, across: str | None = None) -> None:
    """Write a CSV row for each variable and cell. The dimension `across` gives the columns."""
    header, parts = long_table(dataset, first, across)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_fields(header) + "\n")
        for factors, values in parts:
            *outer, inner = ([csv_fields(run) + "," for run in factor] for factor in factors)
            cells = np.empty((len(inner), 2 + values.shape[1]), object)
            cells[:, 1] = inner
            numbers = _texts(values).reshape(math.prod(map(len, outer)), *cells[:, 2:].shape)
            for runs, texts in zip(itertools.product(*outer), numbers, strict=True):
                cells[:, 0], cells[:, 2:] = "".join(runs), texts
                file.write("".join(cells.ravel().tolist()))


def _texts(values: np.ndarray) -> np.ndarray:
    """Return each number of (row, column) as text, with the comma or line end that follows it."""
    texts = np.empty(values.shape, object)
    for i, column in enumerate(values.T):
        end = "\n" if i == values.shape[1] - 1 else ","
        if column.dtype.kind != "f":
            texts[:, i] = [csv_fields([x]) + end for x in plain_values(column)]
            continue
        # Bands repeat their values. Bits are compared, since 0 equals -0.
        bits, positions = np.unique(column.astype(float).view(np.int64), return_inverse=True)
        distinct = [csv_number(x) + end for x in bits.view(float).tolist()]
        texts[:, i] = np.array(distinct, object)[positions]
    return texts


def require_writers(netcdf: bool, draws_as: str | None) -> None:
    """Raise an InputError if an extra that these exports need is not installed."""
    for module in ("h5netcdf", "h5py") * netcdf:
        import_extra(module, "netcdf")
    if draws_as == "parquet":
        import_extra("pyarrow", "parquet")


def exports(
    result: xr.DataTree, netcdf: bool, draws_as: str | None
) -> dict[str, Callable[[Path], None]]:
    """Return the name of each file that is asked for, and a function that writes it at a path."""
    require_writers(netcdf, draws_as)
    writers: dict[str, Callable[[Path], None]] = {}
    if draws_as:
        write = _write_parquet if draws_as == "parquet" else _write_draws_csv
        for name, group in result.children.items():
            if group.sizes.get("draw") and group.data_vars:
                writers[f"{name}.{draws_as}"] = functools.partial(write, group.to_dataset())
        if not writers:
            raise InputError("this result keeps no draws", "Its tables are in its CSV files.")
    if netcdf:
        writers["result.nc"] = functools.partial(write_netcdf, result)
    return writers


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    bare = tree.map_over_datasets(lambda dataset: dataset.drop_encoding())
    bare.to_netcdf(path, engine="h5netcdf")


def _blocks(dataset: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Yield the table of draws in parts, so that memory does not grow with them."""
    chains, draws = dataset.sizes["chain"], dataset.sizes["draw"]
    each = sum(variable.size for variable in dataset.data_vars.values()) / (chains * draws)
    size = math.ceil(_BLOCK_VALUES / max(each, 1))
    for chain in range(chains):
        for first in range(0, draws, size):
            yield draws_table(dataset.isel(chain=[chain], draw=slice(first, first + size)))


def _write_draws_csv(dataset: xr.Dataset, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for i, table in enumerate(_blocks(dataset)):
            for position, kind in enumerate(table.dtypes):
                if kind.kind == "O":
                    texts = table.iloc[:, position]
                    table.isetitem(position, texts.map({x: csv_cell(x) for x in texts.unique()}))
            header = not i and list(map(csv_cell, table.columns))
            table.to_csv(file, header=header, index=False, lineterminator="\n")


def _write_parquet(dataset: xr.Dataset, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        for i, table in enumerate(_blocks(dataset)):
            block = pa.Table.from_pandas(table, preserve_index=False)
            if not i:
                writer = stack.enter_context(pq.ParquetWriter(path, block.schema))
            writer.write_table(block)
