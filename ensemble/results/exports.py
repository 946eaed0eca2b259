"""A result's tables as CSV, and its tree as netCDF."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.errors import import_extra
from ensemble.inputs.csv_output import write_csv


def write_table(
    path: Path, variables: Mapping[str, xr.DataArray], first: str, across: str | None = None
) -> None:
    """A row for each variable and cell. The dimension `across` gives the columns of values."""
    dims = [d for d in dict.fromkeys(d for v in variables.values() for d in v.dims) if d != across]
    dims.sort(key=lambda dim: dim != "scenario")
    sample = next(iter(variables.values()))
    dated = "date" in sample.coords
    rows = []
    for name, variable in variables.items():
        own = [dim for dim in dims if dim in variable.dims]
        labels = [variable[dim].values.tolist() if dim in own else [""] for dim in dims]
        values = variable.transpose(*own, ...).values
        values = values.reshape(-1, variable.sizes[across] if across else 1).tolist()
        dates = np.datetime_as_string(variable["date"].values, "D").tolist() if dated else []
        for cell, numbers in zip(itertools.product(*labels), values, strict=True):
            date = [dates[cell[dims.index("day")]]] if dated else []
            rows.append([name, *cell, *date, *numbers])
    columns = sample[across].values.tolist() if across else ["value"]
    write_csv(path, [first, *map(str, dims), *(["date"] if dated else []), *columns], rows)


def require_netcdf() -> None:
    for module in ("h5netcdf", "h5py"):
        import_extra(module, "netcdf")


def write_netcdf(tree: xr.DataTree, path: Path) -> None:
    require_netcdf()
    bare = tree.map_over_datasets(lambda dataset: dataset.drop_encoding())
    bare.to_netcdf(path, engine="h5netcdf")
