"""A chunk's record as bytes. Nothing is pickled, so reading one runs no code.

A record is a dataclass of arrays, numbers, text, and lists, dicts and dataclasses of those.
"""

import dataclasses
import functools
import json
from typing import Any, TypeVar

import numpy as np
from pydantic import ConfigDict, TypeAdapter

Record = TypeVar("Record")

_LENGTH_BYTES = 4


def encode(record: object) -> bytes:
    """A JSON outline of the record, then each array compressed."""
    from numcodecs import Blosc

    codec = Blosc("lz4", clevel=1, shuffle=Blosc.SHUFFLE)
    blocks: list[bytes] = []

    def outline(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            if value.dtype.kind not in "biufc":
                raise TypeError(f"a chunk's arrays hold numbers only, not {value.dtype}")
            blocks.append(codec.encode(np.ravel(value)) if value.size else b"")
            return {"array": [value.dtype.str, value.shape, len(blocks[-1])]}
        if dataclasses.is_dataclass(value):
            value = vars(value)
        if isinstance(value, dict):
            return {"items": [[key, outline(item)] for key, item in value.items()]}
        return [*map(outline, value)] if isinstance(value, list | tuple) else value

    header = json.dumps(outline(record)).encode()
    return b"".join([len(header).to_bytes(_LENGTH_BYTES), header, *blocks])


def decode(encoded: bytes, kind: type[Record]) -> Record:
    from numcodecs import Blosc

    start = _LENGTH_BYTES + int.from_bytes(encoded[:_LENGTH_BYTES])

    def filled(outline: Any) -> Any:
        nonlocal start
        if not isinstance(outline, dict):
            return [*map(filled, outline)] if isinstance(outline, list) else outline
        if "items" in outline:
            return {key: filled(item) for key, item in outline["items"]}
        dtype, shape, size = outline["array"]
        array = np.empty(shape, dtype)
        if size:
            Blosc().decode(memoryview(encoded)[start : start + size], out=array.reshape(-1))
        start += size
        return array

    contents = filled(json.loads(encoded[_LENGTH_BYTES:start]))
    return _adapter(kind).validate_python([contents])[0]  # type: ignore[arg-type]


@functools.cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # A dataclass takes this setting only from a type around it.
    return TypeAdapter(list[kind], config=ConfigDict(arbitrary_types_allowed=True))
