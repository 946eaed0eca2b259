"""Serialises a chunk's record. Nothing is pickled, so reading one runs no code.

A record is a dataclass of arrays, numbers, text, and lists, dicts and dataclasses of those.
"""

import dataclasses
import functools
import io
import json
from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from ensemble.results.blocks import compressor
from ensemble.results.processors import record_processors

Record = TypeVar("Record")

_LENGTH_BYTES = 4


def encode(record: object, processors: Collection[str] = ()) -> bytes:
    """Return the length of a JSON header, that header, and then each array compressed."""
    arrays: list[bytes] = []
    header = json.dumps({**_to_json(record, arrays), "processors": sorted(processors)}).encode()
    return b"".join([len(header).to_bytes(_LENGTH_BYTES), header, *arrays])


def decode(encoded: bytes, kind: type[Record]) -> Record:
    """Invert `encode`. The record's processors count towards whatever is being computed from it."""
    stream = io.BytesIO(encoded)
    outline = json.loads(stream.read(int.from_bytes(stream.read(_LENGTH_BYTES))))
    record_processors(*outline.get("processors", ()))
    return _adapter(kind).validate_python([_from_json(outline, stream)])[0]  # type: ignore[arg-type]


# `_to_json` and `_from_json` are not closures. A recursive closure forms a reference cycle, which
# would keep the arrays' bytes in memory until the garbage collector runs.
def _to_json(value: Any, arrays: list[bytes]) -> Any:
    """Return `value` as JSON data, appending its compressed arrays to `arrays`."""
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind not in "biufc":
            raise TypeError(f"a chunk's arrays hold numbers only, not {value.dtype}")
        arrays.append(compressor().encode(np.ravel(value)) if value.size else b"")
        return {"array": [value.dtype.str, value.shape, len(arrays[-1])]}
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {"items": [[key, _to_json(item, arrays)] for key, item in value.items()]}
    return [_to_json(item, arrays) for item in value] if isinstance(value, list | tuple) else value


def _from_json(outline: Any, stream: io.BytesIO) -> Any:
    """Invert `_to_json`, reading the arrays from `stream`."""
    if not isinstance(outline, dict):
        return (
            [_from_json(item, stream) for item in outline] if isinstance(outline, list) else outline
        )
    if "items" in outline:
        return {key: _from_json(item, stream) for key, item in outline["items"]}
    dtype, shape, size = outline["array"]
    array = np.empty(shape, dtype)
    if size:
        compressor().decode(stream.read(size), out=array.reshape(-1))
    return array


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # Pydantic refuses `config` for a bare dataclass, so the dataclass is wrapped in a list.
    return TypeAdapter(list[kind], config=ConfigDict(arbitrary_types_allowed=True))
