"""An array's values along `draw`, as the files of Zarr format 2. Any process can make them."""

import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

#: The built-in `map`, or an executor's.
Map = Callable[..., Iterable[Any]]


@functools.cache
def compressor() -> Any:
    from numcodecs import Blosc

    return Blosc("lz4", 1, Blosc.SHUFFLE)


@dataclass(frozen=True)
class Column:
    """An array that is cut along `draw` alone, into blocks of `block` draws.

    Only `chain` may come before `draw`. Until the store is finished, the blocks lie in `folder`.
    """

    group: str
    name: str
    folder: str
    sizes: Mapping[str, int]
    dtype: np.dtype
    block: int
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def draws(self) -> int:
        return self.sizes["draw"]

    @property
    def cell(self) -> tuple[int, ...]:
        """The shape of one draw's values."""
        return tuple(self.sizes.values())[list(self.sizes).index("draw") + 1 :]

    def encode(self, first: int, values: np.ndarray) -> dict[str, bytes]:
        """Return the files, by path, for the draws from `first` on.

        The draws must fill whole blocks, or reach the end of the array.
        """
        stop = first + len(values)
        assert first % self.block == 0 and (stop % self.block == 0 or stop == self.draws)
        files = {}
        for start in range(0, len(values), self.block):
            some = np.ascontiguousarray(values[start : start + self.block], self.dtype)
            if spare := self.block - len(some):
                some = np.concatenate([some, np.zeros((spare, *some.shape[1:]), self.dtype)])
            files[self._file(first + start)] = compressor().encode(some)
        return files

    def read(self, root: Path, draws: int, each: Map = map) -> np.ndarray:
        """Read the first `draws` draws. `each` maps over the blocks."""
        firsts = range(0, draws, self.block)
        values = np.empty((len(firsts) * self.block, *self.cell), self.dtype)

        def decode(first: int) -> None:
            encoded = (root / self._file(first)).read_bytes()
            compressor().decode(encoded, out=values[first : first + self.block])

        list(each(decode, firsts))
        return values[:draws]

    def _file(self, first: int) -> str:
        position = (str(first // self.block) if dim == "draw" else "0" for dim in self.sizes)
        return f"{self.folder}/{'.'.join(position)}"
