"""result.zarr, as it is being written."""

import functools
import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numcodecs
import numpy as np
import zarr

from ensemble.inputs.stored import FORMAT_VERSION, OWN_NAMES, STORE, folded

if TYPE_CHECKING:
    import xarray as xr


_CHUNK_BYTES = 4 * 2**20
_COMPRESSOR = numcodecs.Blosc("lz4", 1, numcodecs.Blosc.SHUFFLE)


class Store:
    """A store being written. It is Zarr format 2, which every version of xarray reads quietly."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / STORE
        self._root = zarr.open_group(self.path, mode="w", zarr_format=2)
        self._group = functools.cache(self._root.require_group)
        self._names: dict[str, _Names] = defaultdict(_Names)

    def write(self, group: str, dataset: "xr.Dataset") -> None:
        """Add a dataset, with its coordinates and attributes, to a group."""
        import xarray as xr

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

    def column(
        self,
        group: str,
        name: str,
        dims: Sequence[str],
        shape: Sequence[int],
        dtype: Any,
        attributes: Mapping[str, Any] | None = None,
    ) -> "Column":
        """An array with a `draw` dimension, to be filled in order without being held whole."""
        return Column(
            self._create(group, name, dims, shape, np.dtype(dtype), attributes or {}),
            dims.index("draw"),
        )

    def blocks(self, group: str, name: str, draws: int) -> Iterator[np.ndarray]:
        """Read a (chain, draw, ...) array back, so many draws at a time."""
        array: Any = self._root[f"{group}/{self._names[group].stored(name)}"]
        for first in range(0, array.shape[1], draws):
            yield array[0, first : first + draws]

    def finish(self, attributes: Mapping[str, Any]) -> None:
        if own := {group: names.own for group, names in self._names.items() if names.own}:
            attributes = {**attributes, OWN_NAMES: json.dumps(own)}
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
    ) -> Any:
        chunks = [max(1, size) for size in shape]
        if chunks:
            axis = dims.index("draw") if "draw" in dims else 0
            row_bytes = math.prod(chunks) // chunks[axis] * dtype.itemsize
            chunks[axis] = min(chunks[axis], max(1, _CHUNK_BYTES // row_bytes))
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
            compressors=_COMPRESSOR,
            fill_value=None,
            attributes={**attributes, "_ARRAY_DIMENSIONS": list(dims)},
            config={"write_empty_chunks": True},
        )


class _Names:
    """A group's arrays are folders, so a name that some disk takes for another gets a stand-in.

    That is so on every system, since results are copied between them.
    """

    def __init__(self) -> None:
        self._stored: dict[str, str] = {}
        self._taken: set[str] = set()

    @property
    def own(self) -> dict[str, str]:
        return {stored: name for name, stored in self._stored.items() if stored != name}

    def stored(self, name: str) -> str:
        if name not in self._stored:
            candidate, number = name, 1
            while folded(candidate) in self._taken:
                number += 1
                candidate = f"{name}+{number}"
            self._stored[name] = candidate
            self._taken.add(folded(candidate))
        return self._stored[name]


class Column:
    def __init__(self, array: Any, axis: int) -> None:
        self._array, self._before = array, (0,) * axis
        self._chunk, self._length = array.chunks[axis], array.shape[axis]
        self._waiting: list[np.ndarray] = []
        self._written = 0

    def append(self, values: np.ndarray) -> None:
        """Add the next draws, on the first axis. Only whole chunks of the store are written."""
        self._waiting.append(values)
        held = sum(map(len, self._waiting))
        ready = held if self._written + held == self._length else held - held % self._chunk
        if ready:
            joined = np.concatenate(self._waiting) if len(self._waiting) > 1 else values
            self._array[(*self._before, slice(self._written, self._written + ready))] = joined[
                :ready
            ]
            self._written += ready
            self._waiting = [joined[ready:].copy()]
        else:
            self._waiting[-1] = values.copy()  # A view would keep its whole chunk alive.
