"""Opening a stored result."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.errors import InputError, Location
from ensemble.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
STORE = "result.zarr"


def open_result(folder: Path) -> "xr.DataTree":
    """Open a result's folder, or its store. Values are read when they are used."""
    import xarray as xr

    path = folder if folder.name == STORE else folder / STORE
    where = Location(str(folder))
    try:
        attributes = json.loads((path / ".zattrs").read_text(encoding="utf-8"))
        version = int(attributes["format_version"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            "there is no finished result here",
            "Give the folder that a run wrote. If it was cut short, the same command carries on.",
            where,
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"this result has format version {version}, and ensemble {__version__} reads up to "
            f"version {FORMAT_VERSION}",
            "Install a newer ensemble.",
            where,
        )
    try:
        return xr.open_datatree(path, engine="zarr", chunks=None, cache=False)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"this result is damaged: {error}", "Run the study again.", where
        ) from None
