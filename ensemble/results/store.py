"""Writes a result to result.zarr.

It is Zarr format 2, which every version of xarray reads quietly. That format is JSON files beside
compressed blocks, and the zarr library takes longer to import and write them than a small study
takes to run. So the library only reads them.
"""

import functools
import itertools
import json
import math
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from ensemble.inputs.stored import FORMAT_VERSION, OWN_NAMES, STORE, filesystem_key
from ensemble.results.blocks import Column, compressor

if TYPE_CHECKING:
    import xarray as xr


_CHUNK_BYTES = 4 * 2**20
_FORMAT = {"zarr_format": 2}
# Tells a reader of the consolidated metadata not to search a group for more.
_NOTHING_MORE = {"metadata": {}, "must_understand": False, "kind": "inline"}


class Store:
    """A store being written. Nothing can read it before `finish`."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / STORE
        if self.path.exists():
            shutil.rmtree(self.path)
        self.path.mkdir(parents=True)
        confuses = functools.cache(functools.partial(disk_confuses, folder))
        self._names: dict[str, _Names] = defaultdict(lambda: _Names(confuses))
        self._order: dict[str, list[str]] = defaultdict(list)
        self._attributes: dict[str, dict[str, Any]] = {}
        self._arrays: dict[str, dict[str, Any]] = {}

    def write(self, group: str, dataset: "xr.Dataset") -> None:
        """Add a dataset, with its coordinates and attributes, to a group."""
        import xarray as xr

        self._order[group] += map(str, dataset.data_vars)
        if dataset.attrs:
            self._group(group).update(dataset.attrs)
        for name, variable in dataset.variables.items():
            if variable.dtype.kind in "Mm":
                variable = xr.coders.CFDatetimeCoder().encode(variable)
            attributes = dict(variable.attrs)
            if others := [str(c) for c in dataset[name].coords if c not in dataset.dims]:
                attributes |= {"coordinates": " ".join(others)} if name in dataset.data_vars else {}
            values = variable.values
            if values.dtype.kind in "OT":
                values = values.astype(object).astype(str)
            dims = [str(dim) for dim in variable.dims]
            array = self._create(group, str(name), dims, values.shape, values.dtype, attributes)
            _write_blocks(self.path / array, values, self._arrays[array]["chunks"])

    def place_of(self, column: Column) -> Path:
        """Return the path for a column's folder of blocks. Move it there, then call `declare`."""
        stored = self._names[column.group].stored
        for dim in column.sizes:
            stored(dim)
        self._group(column.group)
        return self.path / column.group / stored(column.name)

    def declare(self, column: Column) -> None:
        """Add the array of a column whose blocks are already in place."""
        dims, shape = list(column.sizes), list(column.sizes.values())
        self._create(
            column.group, column.name, dims, shape, column.dtype, column.attributes, column.block
        )

    def finish(self, attributes: Mapping[str, Any]) -> None:
        """Write the metadata of each group and array, and then all of it again in one file."""
        if "kind" in attributes:  # Zarr forgets the variables' order, which a job's tables keep.
            attributes = {**attributes, "variable_order": json.dumps(self._order, sort_keys=True)}
        if renames := {group: names.own for group, names in self._names.items() if names.own}:
            attributes = {**attributes, OWN_NAMES: json.dumps(renames)}
        files = {".zgroup": _FORMAT, ".zattrs": {"format_version": FORMAT_VERSION, **attributes}}
        groups: dict[str, Any] = {}
        for node in sorted(self._attributes, key=lambda node: (node.count("/"), node.casefold())):
            files[f"{node}/.zattrs"] = self._attributes[node]
            if node in self._arrays:
                files[f"{node}/.zarray"] = self._arrays[node]
            else:
                files[f"{node}/.zgroup"] = _FORMAT
                groups[f"{node}/.zgroup"] = {**_FORMAT, "consolidated_metadata": _NOTHING_MORE}
        files[".zmetadata"] = {"metadata": files | groups, "zarr_consolidated_format": 1}
        # The root's attributes come last, because they mark a result as finished.
        for name in sorted(files, key=".zattrs".__eq__):
            (self.path / name).write_bytes(json.dumps(files[name]).encode())

    def _group(self, group: str) -> dict[str, Any]:
        """Make the group if it is new, and return its attributes."""
        if group not in self._attributes:
            (self.path / group).mkdir(exist_ok=True)
        return self._attributes.setdefault(group, {})

    def _create(
        self,
        group: str,
        name: str,
        dims: Sequence[str],
        shape: Sequence[int],
        dtype: np.dtype,
        attributes: Mapping[str, Any],
        block: int | None = None,
    ) -> str:
        """Make an array's folder, note its metadata, and return its path within the store."""
        chunks = [max(1, size) for size in shape]
        if chunks:
            axis = dims.index("draw") if "draw" in dims else 0
            row_bytes = math.prod(chunks) // chunks[axis] * dtype.itemsize
            chunks[axis] = block or min(chunks[axis], max(1, _CHUNK_BYTES // row_bytes))
        # Coordinates are named first, so that it is a variable that gives way in a clash.
        stored = self._names[group].stored
        dims = [stored(dim) for dim in dims]
        if others := attributes.get("coordinates"):
            attributes = {**attributes, "coordinates": " ".join(map(stored, others.split(" ")))}
        array = f"{group}/{stored(name)}"
        if array in self._arrays or name in ("", "..") or PurePath(name).name != name:
            raise ValueError(f'"{name}" cannot name a new array in the group "{group}"')
        self._group(group)
        (self.path / array).mkdir(exist_ok=True)
        self._attributes[array] = {**attributes, "_ARRAY_DIMENSIONS": dims}
        self._arrays[array] = {
            "shape": list(map(int, shape)),
            "chunks": list(map(int, chunks)),
            "dtype": dtype.str,
            "fill_value": None,
            "order": "C",
            "filters": None,
            "dimension_separator": ".",
            "compressor": compressor().get_config(),
            **_FORMAT,
        }
        return array


def _write_blocks(folder: Path, values: np.ndarray, chunks: Sequence[int]) -> None:
    """Cut an array into blocks of the shape `chunks`. Zeros fill those at its edges."""
    counts = (range(-(-size // step)) for size, step in zip(values.shape, chunks, strict=True))
    for position in itertools.product(*counts):
        part = values[tuple(slice(i * n, i * n + n) for i, n in zip(position, chunks, strict=True))]
        block = np.zeros(chunks, values.dtype)
        block[tuple(map(slice, part.shape))] = part
        name = ".".join(map(str, position)) or "0"
        (folder / name).write_bytes(compressor().encode(block.ravel()))


def disk_confuses(folder: Path, name: str, other: str) -> bool:
    """Whether the disk that holds `folder` takes two names for one."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as probe:
        Path(probe, name).mkdir()
        return Path(probe, other).exists()


class _Names:
    """Renames arrays whose folders would collide, as on a case-insensitive file system."""

    def __init__(self, confuses: Callable[[str, str], bool]) -> None:
        self._confuses = confuses
        self._stored: dict[str, str] = {}
        self._alike: dict[str, list[str]] = defaultdict(list)

    @property
    def own(self) -> dict[str, str]:
        return {stored: name for name, stored in self._stored.items() if stored != name}

    def stored(self, name: str) -> str:
        if name not in self._stored:
            candidate, number = name, 1
            while self._is_taken(candidate):
                number += 1
                candidate = f"{name}+{number}"
            self._stored[name] = candidate
            self._alike[filesystem_key(candidate)].append(candidate)
        return self._stored[name]

    def _is_taken(self, name: str) -> bool:
        alike = self._alike[filesystem_key(name)]
        return name in alike or any(self._confuses(other, name) for other in alike)
