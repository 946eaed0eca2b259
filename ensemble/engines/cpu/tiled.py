"""The base of both CPU engines: draws run in tiles, and are counted a block of tiles at a time."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ensemble.engines.cpu import native
from ensemble.engines.cpu.counting import GROUP_DRAWS, HistogramBuilder
from ensemble.engines.cpu.untiling import untile
from ensemble.engines.program import Batch, Program

# The values in a block: many when only their keys are held, so that each pass over the counts
# serves many draws, and few when they are held whole, so that they stay in cache.
_KEYS_PER_BLOCK, _ROWS_PER_BLOCK = 2**25, 2**19


class TiledEngine(ABC):
    """An `Engine` that runs `lanes` draws at once.

    A call uses one thread and releases the GIL, so call it from several threads to use all the
    cores.
    """

    name: str
    device = "cpu"
    #: The address of native code that does what `run_tiles` does, if there is any.
    address = 0

    def __init__(
        self, program: Program, lanes: int, scalars: tuple[int, ...], rows: tuple[int, ...]
    ) -> None:
        self.lanes, self._dtype = lanes, program.dtype
        self.scalars, self._row_shape = scalars[0], rows

    @abstractmethod
    def run_tiles(self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
        """Fill `scalars` and `rows`. All three are (tile, value, lane)."""

    def prepare(self, inputs: np.ndarray) -> np.ndarray:
        return inputs

    def tiles_of(self, inputs: np.ndarray) -> np.ndarray:
        """Rearrange (input, draw) as (tile, input, lane), padded with copies of the last draw."""
        spare = -inputs.shape[1] % max(GROUP_DRAWS, self.lanes)
        padded = np.pad(self.prepare(inputs), [(0, 0), (0, spare)], "edge")
        tiled = padded.reshape(len(padded), -1, self.lanes).transpose(1, 0, 2)
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(tiled, self._dtype)

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        draws, lanes, dtype = inputs.shape[1], self.lanes, self._dtype
        group, series = max(1, GROUP_DRAWS // lanes), math.prod(self._row_shape)
        tiles = len(padded := self.tiles_of(inputs))
        by_scalar = np.empty((self.scalars, tiles, lanes), dtype)
        kept = np.empty((tiles, lanes, series), dtype) if keep else None

        kernel = self.address if count and not keep else 0
        values = _KEYS_PER_BLOCK if kernel else _ROWS_PER_BLOCK * (16 if count else 1)
        block = min(tiles, max(1, values // max(1, series * lanes * group)) * group)
        counter = HistogramBuilder(series, lanes, dtype, block * lanes) if count else None
        buffer = native.aligned((group if kernel else block, series, lanes), dtype)
        needed = tiles if count else -(-draws // lanes)  # Only counting takes whole groups.
        scalars_buffer = np.empty((block, self.scalars, lanes), dtype)
        for first in range(0, needed, block):
            part = slice(first, min(first + block, needed))
            scalars, rows = scalars_buffer[: part.stop - first], buffer[: part.stop - first]
            if not kernel:
                self.run_tiles(padded[part], scalars, rows)
            if kept is not None:
                untile(rows, kept[part])
            if counter:
                real = min(draws, part.stop * lanes) - first * lanes
                counter.add(padded[part], scalars, rows, real, kernel)
            by_scalar[:, part] = scalars.transpose(1, 0, 2)
        return Batch(
            by_scalar.reshape(self.scalars, -1)[:, :draws],
            None if kept is None else kept.reshape(tiles * lanes, *self._row_shape)[:draws],
            counter.histogram() if counter else None,
        )
