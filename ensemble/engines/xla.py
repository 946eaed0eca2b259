"""jit(vmap(program)) on a CPU, over tiles small enough for the cache."""

import jax
import numpy as np

from ensemble.engines.program import Program
from ensemble.engines.tiled import TiledEngine

_LANES = 128


class XlaEngine(TiledEngine):
    name = "xla"

    def __init__(self, program: Program, lanes: int = _LANES) -> None:
        self._program = program
        with program.precision():
            tile = jax.device_put(
                np.zeros((program.inputs, lanes), program.dtype), jax.devices("cpu")[0]
            )
            lowered = jax.jit(jax.vmap(program.function, -1, -1)).lower(tile)
            self._compiled = lowered.compile()
        super().__init__(program, lanes, *(shape.shape[:-1] for shape in lowered.out_info))

    def _run_tiles(self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
        with self._program.precision():
            for i, tile in enumerate(inputs):
                tile_scalars, tile_rows = self._compiled(tile)
                scalars[i], rows[i] = tile_scalars, np.asarray(tile_rows).reshape(rows[i].shape)
