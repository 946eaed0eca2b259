"""Reads posterior draws from an ArviZ NetCDF file, or from the same in memory."""

from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, import_extra, shorten
from ensemble.inputs.frames import Frame, TableSource
from ensemble.inputs.tables.grid import check_size

if TYPE_CHECKING:
    import xarray as xr

_HDF5 = b"\x89HDF\r\n\x1a\n"


class PosteriorVariable(NamedTuple):
    """One variable of a posterior.

    `elements` maps each element's coordinates along `dimensions` to its draws, with the chains
    concatenated.
    """

    dimensions: tuple[str, ...]
    elements: dict[tuple[str, ...], np.ndarray]


def is_netcdf(path: TableSource) -> bool:
    if isinstance(path, Frame):
        return _in_memory(path) is not None
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(_HDF5)) == _HDF5
    except (OSError, ValueError):
        return False  # `read_table` will report the error.


def read_posterior(
    path: TableSource, is_wanted: Callable[[str], bool]
) -> tuple[dict[str, PosteriorVariable], list[str]]:
    """Load the wanted variables. Also return the names of the others, which are not loaded."""
    import xarray as xr

    if isinstance(path, Frame):
        return _variables(_in_memory(path) or xr.Dataset(), is_wanted, path.name)
    for module in ("h5netcdf", "h5py"):
        import_extra(module, "netcdf")
    try:
        with import_extra("h5netcdf", "netcdf").File(path, "r") as root:
            groups = list(root.groups)
        if groups and "posterior" not in groups:
            cause = f'the file has no group "posterior", only {shorten(", ".join(groups))}'
            raise InputError(cause, "Save the result of sampling.", Location(str(path)))
        group = "posterior" if groups else None
        with xr.open_dataset(
            path, engine="h5netcdf", group=group, decode_times=False, decode_timedelta=False
        ) as posterior:
            return _variables(posterior, is_wanted, str(path))
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        cause = f"this NetCDF file cannot be read ({shorten(str(error))})"
        raise InputError(cause, "Save it again with to_netcdf.", Location(str(path))) from None


def _in_memory(frame: Frame) -> "xr.Dataset | None":
    """Return the draws of an object of xarray or ArviZ, or None if it is an ordinary table."""
    import xarray as xr

    draws = frame.content
    if hasattr(draws, "iloc"):
        return None
    if not isinstance(draws, xr.DataArray | xr.Dataset) and "posterior" in draws:
        draws = draws["posterior"]
    if isinstance(draws, xr.DataTree) or (isinstance(draws, xr.DataArray) and draws.name):
        draws = draws.to_dataset()
    if not (isinstance(draws, xr.Dataset) and "draw" in {*draws.dims, *draws.coords}):
        return None
    if "draw" not in draws.dims and draws["draw"].ndim == 1:  # As `arviz.extract` stacks them.
        (sample,) = draws["draw"].dims
        draws = draws.drop_vars([sample, "chain", "draw"], errors="ignore").rename({sample: "draw"})
    return draws


def _variables(
    posterior: "xr.Dataset", is_wanted: Callable[[str], bool], file: str
) -> tuple[dict[str, PosteriorVariable], list[str]]:
    names = [str(name) for name in posterior.data_vars]
    wanted = {name: posterior[name] for name in names if is_wanted(name)}
    rows = posterior.sizes.get("chain", 1) * posterior.sizes.get("draw", 1)
    cells = sum(array.size for array in wanted.values())
    check_size(file, rows, cells // max(rows, 1), cells)
    variables = {name: _variable(array, file) for name, array in wanted.items()}
    return variables, [name for name in names if name not in wanted]


def _variable(array: "xr.DataArray", file: str) -> PosteriorVariable:
    if "draw" not in array.dims or not array.size:
        cause = f'"{array.name}" has no draws'
        raise InputError(cause, 'It needs the dimensions "chain" and "draw".', Location(file))
    samples = [name for name in ("chain", "draw") if name in array.dims]
    array = array.transpose(..., *samples)
    dimensions = tuple(map(str, array.dims[: -len(samples)]))
    keys = list(product(*(array[name].values.astype(str).tolist() for name in dimensions)))
    if len(set(keys)) < len(keys):
        cause = f'"{array.name}" has a coordinate twice'
        raise InputError(cause, "Give each element a label of its own.", Location(file))
    values = array.values.astype(np.float64).reshape(len(keys), -1)
    return PosteriorVariable(dimensions, dict(zip(keys, values, strict=True)))
