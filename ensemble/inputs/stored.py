"""Opening a stored result."""

import itertools
import json
import unicodedata
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.errors import InputError, Location
from ensemble.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
STORE = "result.zarr"
# Arrays whose names differ only in case are stored under aliases. This root attribute, present
# only then, maps each group's aliases back to the real names.
OWN_NAMES = "own_names"


def filesystem_key(name: str) -> str:
    """Return a key that is equal for any two names that macOS or Windows treats as one file."""
    decomposed = unicodedata.normalize("NFD", name)
    return unicodedata.normalize("NFD", decomposed.upper().casefold()).rstrip(". ")


def open_result(folder: Path, numbered: bool = True) -> "xr.DataTree":
    """Open a result's folder, or its Zarr store. Values are loaded lazily.

    The `draw` coordinate is the exception: it is loaded at once, or dropped if `numbered` is False.
    """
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
        tree = xr.open_datatree(
            path,
            engine="zarr",
            chunks=None,
            cache=False,
            drop_variables=None if numbered else "draw",
        )
        _refuse_merged_arrays(tree, path)
        for group, names in json.loads(tree.attrs.pop(OWN_NAMES, "{}")).items():
            tree[group] = xr.DataTree(tree[group].to_dataset().rename(names).drop_encoding())
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"this result is damaged: {error}", "Run the study again.", where
        ) from None
    return tree


def in_memory(tree: "xr.DataTree") -> "xr.DataTree":
    """Read every value. `DataTree.load` passes over a variable that has a group's name."""
    for node in tree.subtree:
        for variable in node.variables.values():
            variable.load()
    return tree


def _refuse_merged_arrays(tree: "xr.DataTree", path: Path) -> None:
    """Raise if a copy to a case-insensitive disk has merged two arrays, such as "S" and "s"."""
    for group, node in tree.children.items():
        for a, b in itertools.pairwise(sorted(map(str, node.variables), key=filesystem_key)):
            if filesystem_key(a) == filesystem_key(b) and (path / group / a).samefile(
                path / group / b
            ):
                raise ValueError(f'this disk keeps "{a}" and "{b}" in one folder')
