"""What both CPU engines share: draws go in tiles, and a block of tiles is reduced at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ensemble.engines.counter import Counter
from ensemble.engines.program import Batch, Program

_BLOCK_BYTES = 16 * 2**20
_CACHE_LINE = 64


class TiledEngine(ABC):
    """A call uses one thread and releases the GIL. Call it from several to use all the cores."""

    name: str
    device = "cpu"

    def __init__(
        self, program: Program, lanes: int, scalars: tuple[int, ...], rows: tuple[int, ...]
    ) -> None:
        self.lanes, self._dtype = lanes, program.dtype
        self._scalars, self._row_shape = scalars[0], rows

    @abstractmethod
    def _run_tiles(self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
        """Fill `scalars` and `rows`. All three are (tile, value, lane)."""

    def _prepare(self, inputs: np.ndarray) -> np.ndarray:
        return inputs

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        draws, lanes, dtype = inputs.shape[1], self.lanes, self._dtype
        tiles, series = -(-draws // lanes), math.prod(self._row_shape)
        padded = np.pad(self._prepare(inputs), [(0, 0), (0, tiles * lanes - draws)], "edge")
        padded = padded.reshape(len(padded), tiles, lanes).transpose(1, 0, 2)
        with np.errstate(over="ignore"):
            padded = np.ascontiguousarray(padded, dtype)
        scalars = np.empty((tiles, self._scalars, lanes), dtype)
        kept = np.empty((tiles, lanes, series), dtype) if keep else None
        counter = Counter(series, lanes, dtype) if count else None
        block = min(tiles, max(1, _BLOCK_BYTES // max(1, series * lanes * dtype.itemsize)))
        buffer = _aligned((block, series, lanes), dtype)
        for first in range(0, tiles, block):
            part = slice(first, min(first + block, tiles))
            rows = buffer[: part.stop - first]
            self._run_tiles(padded[part], scalars[part], rows)
            if kept is not None:
                kept[part] = rows.transpose(0, 2, 1)
            if counter:
                left_out = ~np.isfinite(scalars[part, 0])
                left_out.reshape(-1)[draws - first * lanes :] = True
                rows.transpose(0, 2, 1)[np.nonzero(left_out)] = np.nan
                counter.add(rows)
        return Batch(
            scalars.transpose(1, 0, 2).reshape(self._scalars, -1)[:, :draws],
            None if kept is None else kept.reshape(tiles * lanes, *self._row_shape)[:draws],
            counter.histogram() if counter else None,
        )


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)
