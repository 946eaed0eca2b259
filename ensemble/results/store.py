"""Writes a result to result.zarr."""

import functools
import json
import math
import tempfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr

from ensemble.inputs.stored import FORMAT_VERSION, OWN_NAMES, STORE, filesystem_key
from ensemble.results.blocks import Column, compressor

if TYPE_CHECKING:
    import xarray as xr


_CHUNK_BYTES = 4 * 2**20


class Store:
    """A store being written. It is Zarr format 2, which every version of xarray reads quietly."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / STORE
        self._root = zarr.open_group(self.path, mode="w", zarr_format=2)
        self._group = functools.cache(self._root.require_group)
        confuses = functools.cache(functools.partial(disk_confuses, folder))
        self._names: dict[str, _Names] = defaultdict(lambda: _Names(confuses))
        self._order: dict[str, list[str]] = defaultdict(list)

    def write(self, group: str, dataset: "xr.Dataset") -> None:
        """Add a dataset, with its coordinates and attributes, to a group."""
        import xarray as xr

        self._order[group] += map(str, dataset.data_vars)
        if dataset.attrs:
            self._group(group).attrs.update(dataset.attrs)
        for name, variable in dataset.variables.items():
            if variable.dtype.kind in "Mm":
                variable = xr.coders.CFDatetimeCoder().encode(variable)
            attributes = dict(variable.attrs)
            if others := [str(c) for c in dataset[name].coords if c not in dataset.dims]:
                attributes |= {"coordinates": " ".join(others)} if name in dataset.data_vars else {}
            values = variable.values.astype(str) if variable.dtype.kind == "O" else variable.values
            dims = [str(dim) for dim in variable.dims]
            self._create(group, str(name), dims, values.shape, values.dtype, attributes)[...] = (
                values
            )

    def place_of(self, column: Column) -> Path:
        """Return the path for a column's folder of blocks. Move it there, then call `declare`."""
        stored = self._names[column.group].stored
        for dim in column.sizes:
            stored(dim)
        self._group(column.group)
        return self.path / column.group / stored(column.name)

    def declare(self, column: Column) -> None:
        """Write the Zarr metadata for a column whose blocks are already in place."""
        for earlier in self.place_of(column).glob(".z*"):  # from an attempt that was not published
            earlier.unlink()
        dims, shape = list(column.sizes), list(column.sizes.values())
        self._create(
            column.group, column.name, dims, shape, column.dtype, column.attributes, column.block
        )

    def finish(self, attributes: Mapping[str, Any]) -> None:
        if "kind" in attributes:  # Zarr forgets the variables' order, which a job's tables keep.
            attributes = {**attributes, "variable_order": json.dumps(self._order, sort_keys=True)}
        if renames := {group: names.own for group, names in self._names.items() if names.own}:
            attributes = {**attributes, OWN_NAMES: json.dumps(renames)}
        self._root.attrs.update({"format_version": FORMAT_VERSION, **attributes})
        zarr.consolidate_metadata(self._root.store, zarr_format=2)

    def _create(
        self,
        group: str,
        name: str,
        dims: Sequence[str],
        shape: Sequence[int],
        dtype: np.dtype,
        attributes: Mapping[str, Any],
        block: int | None = None,
    ) -> Any:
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
        return self._group(group).create_array(
            stored(name),
            shape=tuple(shape),
            chunks=tuple(chunks),
            dtype=dtype,
            compressors=compressor(),
            fill_value=None,
            attributes={**attributes, "_ARRAY_DIMENSIONS": list(dims)},
            config={"write_empty_chunks": True},
        )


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
