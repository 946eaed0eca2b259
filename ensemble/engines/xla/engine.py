"""The program, batched and compiled by XLA on a CPU, over tiles small enough for the cache."""

import math

import jax
import numpy as np

from ensemble.engines.cpu.tiled import TiledEngine
from ensemble.engines.jaxprs import state_size
from ensemble.engines.program import Program
from ensemble.engines.xla.batching import over_last_axis

# Wide tiles spread the cost of starting each of XLA's small loops, until the cache runs out.
_LANES = (32, 512)
_STATE_BYTES, _ROW_BYTES = 2**18, 2**25


class XlaEngine(TiledEngine):
    name = "xla"

    def __init__(self, program: Program, lanes: int | None = None) -> None:
        self._program, jaxpr = program, program.trace()
        scalars, rows = (aval.shape for aval in jaxpr.out_avals)
        fitting = min(_STATE_BYTES / (1 + state_size(jaxpr)), _ROW_BYTES / (1 + math.prod(rows)))
        fitting = 0 if program.random else fitting  # Every lane waits for the unluckiest one.
        lanes = lanes or 2 ** int(math.log2(np.clip(fitting / program.dtype.itemsize, *_LANES)))
        super().__init__(program, lanes, scalars, rows)
        with program.precision():
            tile = np.zeros((program.inputs, lanes), program.dtype)
            on_cpu = jax.device_put(tile, jax.devices("cpu")[0])
            self._compiled = jax.jit(over_last_axis(jaxpr)).lower(on_cpu).compile()

    def run_tiles(self, inputs: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
        with self._program.precision():
            for i, tile in enumerate(inputs):
                tile_scalars, tile_rows = self._compiled(tile)
                scalars[i], rows[i] = tile_scalars, np.asarray(tile_rows).reshape(rows[i].shape)
