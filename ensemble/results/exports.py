"""A result's tables as CSV, and its tree as netCDF."""

import itertools
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.errors import import_extra
from ensemble.inputs.tables.csv_output import write_csv


def write_table(path: Path, dataset: xr.Dataset, first: str, across: str | None = None) -> None:
    """Write a CSV row for each variable and cell. The dimension `across` gives the columns."""
    variables = dataset.data_vars
    dims = [d for d in dict.fromkeys(d for v in variables.values() for d in v.dims) if d != across]
    dims.sort(key=lambda dim: dim not in ("scenario", "region"))
    labels = {
        name: np.datetime_as_string(c.values, "D").tolist()
        if c.dtype.kind == "M"
        else c.values.tolist()
        for name, c in dataset.coords.items()
    }
    dated = "date" in labels and "date" not in dims
    date_of = dict(zip(labels["day"], labels["date"], strict=True)) if dated else {}
    rows = []
    for name, variable in variables.items():
        variable_dims = [dim for dim in dims if dim in variable.dims]
        ordered = variable.transpose(*variable_dims, ...).values
        values = ordered.reshape(-1, variable.sizes[across] if across else 1).tolist()
        cells = itertools.product(*(labels[dim] if dim in variable_dims else [""] for dim in dims))
        for cell, numbers in zip(cells, values, strict=True):
            date = [date_of[cell[dims.index("day")]]] if dated else []
            rows.append([name, *cell, *date, *numbers])
    columns = labels[across] if across else ["value"]
    write_csv(path, [first, *dims, *(["date"] if dated else []), *columns], rows)


def require_netcdf() -> None:
    for module in ("h5netcdf", "h5py"):
        import_extra(module, "netcdf")


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    require_netcdf()
    bare = tree.map_over_datasets(lambda dataset: dataset.drop_encoding())
    bare.to_netcdf(path, engine="h5netcdf")
