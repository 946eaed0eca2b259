"""The `xla` engine on GPUs, for programs that our own CUDA kernel cannot run.

Histograms are counted on the device, so only metrics, counts and kept rows are copied back.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.engines.gpu.batches import BatchedEngine, compiler_options, padded_size
from ensemble.engines.histogram import BINS, PAGES, Histogram
from ensemble.engines.jaxprs import state_size
from ensemble.engines.program import Batch, Program
from ensemble.engines.xla.batching import over_last_axis

# Sums of up to this many terms are unrolled, so halving a batch does not change their rounding.
_UNROLLED_TERMS = 32
# A Runge-Kutta step holds the state before and after, four slopes and their flows.
_COPIES_OF_STATE = 12


class AcceleratorEngine(BatchedEngine):
    name = "xla"

    def __init__(self, program: Program, devices: Sequence[jax.Device]) -> None:
        jit = functools.partial(jax.jit, compiler_options=compiler_options(devices[0]))
        self.simulate = jit(self._simulate, static_argnames="count")
        self.count_keys = jit(_count_keys, static_argnames="room")
        # Else a GPU rounds the factors of a step's float32 matrix products to 10 bits.
        with jax.default_matmul_precision("highest"):
            self._jaxpr = program.trace()
        scalars, rows = self._jaxpr.out_avals
        itemsize = program.dtype.itemsize
        # The rows, a transposed copy, and an index and a key for each value.
        draw_bytes = (math.prod(rows.shape) + scalars.size) * (2 * itemsize + 16)
        draw_bytes += (program.inputs + _COPIES_OF_STATE * state_size(self._jaxpr)) * itemsize
        super().__init__(program, devices, draw_bytes)

    def _launch(
        self, inputs: np.ndarray, size: int, device: jax.Device, keep: bool, count: bool
    ) -> Batch:
        draws = inputs.shape[1]
        with np.errstate(over="ignore"):
            padded = np.pad(inputs, [(0, 0), (0, size - draws)], "edge").astype(self._program.dtype)
        scalars, rows, survey = self.simulate(jax.device_put(padded, device), draws, count=count)
        histogram = None
        if count:
            keys, in_use, lowest, highest = survey
            pages = np.flatnonzero(in_use)
            counts = np.array(self.count_keys(keys, in_use, padded_size(len(pages))))[: len(pages)]
            histogram = Histogram(pages, counts, np.asarray(lowest), np.asarray(highest))
        kept = np.moveaxis(np.asarray(rows), -1, 0)[:draws] if keep else None
        return Batch(np.asarray(scalars)[:, :draws], kept, histogram)

    def _simulate(self, inputs: jax.Array, draws: jax.Array, count: bool) -> tuple[Any, ...]:
        scalars, rows = over_last_axis(self._jaxpr, _UNROLLED_TERMS)(inputs)
        if not count:
            return scalars, rows, None
        counted = jnp.isfinite(scalars[0]) & (jnp.arange(inputs.shape[1]) < draws)
        values = jnp.where(counted, rows.reshape(-1, inputs.shape[1]), jnp.nan)
        bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
        keys = (bits >> 16).astype(jnp.uint16)
        # Into booleans, each store would be a loop of compare-and-swap.
        in_use = jnp.zeros(len(keys) * PAGES, jnp.int32).at[_page_of(keys)].set(1)
        known = ~jnp.isnan(values)
        lowest = jnp.where(known, values, jnp.inf).min(1)
        return scalars, rows, (keys, in_use, lowest, jnp.where(known, values, -jnp.inf).max(1))


def _page_of(keys: jax.Array) -> jax.Array:
    return jnp.arange(len(keys), dtype=jnp.int32)[:, None] * PAGES + keys // BINS


def _count_keys(keys: jax.Array, in_use: jax.Array, room: int) -> jax.Array:
    """Count (series, draw) keys into `room` rows of bins, one row for each page `in_use`."""
    row = (jnp.cumsum(in_use, dtype=jnp.int32) - 1)[_page_of(keys)]
    return jnp.zeros((room, BINS), jnp.uint32).at[row, (keys % BINS).astype(jnp.int32)].add(1)
