"""The program, batched and compiled by XLA on one or more GPUs.

Batches are as large as their memory allows. Histograms are counted on the device, so only
metrics, counts and kept rows come back.
"""

import functools
import math
import queue
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.engines.histogram import BINS, PAGES, Histogram
from ensemble.engines.program import Batch, Program
from ensemble.engines.xla.batching import over_last_axis
from ensemble.errors import RunError

SMALLEST_BATCH = 128
# One batch is copied while the other computes.
_BATCHES_A_DEVICE = 2
_ASSUMED_MEMORY = 2**30
# So that halving a batch changes no sum over strata.
_SPELT_TERMS = 32


class AcceleratorEngine:
    name = "xla"

    def __init__(self, program: Program, devices: Sequence[Any]) -> None:
        self._program, self._devices = program, len(devices)
        self.device = f"{len(devices)} x {devices[0].device_kind}"
        self._free: queue.SimpleQueue[Any] = queue.SimpleQueue()
        for device in list(devices) * _BATCHES_A_DEVICE:
            self._free.put(device)
        self.simulate = jax.jit(self._simulate, static_argnames="count")
        self._jaxpr = program.trace()
        scalars, rows = self._jaxpr.out_avals
        # The rows, a transposed copy, and an index and a key for each value.
        draw_bytes = (math.prod(rows.shape) + scalars.size) * (2 * program.dtype.itemsize + 16)
        memory = min((d.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) for d in devices)
        fitting = 0.8 * memory / _BATCHES_A_DEVICE / draw_bytes
        self.batch = max(SMALLEST_BATCH, 2 ** math.floor(math.log2(fitting)))

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        draws = inputs.shape[1]
        size = min(self.batch, _padded_size(-(-draws // self._devices)))
        parts = [inputs[:, first : first + size] for first in range(0, draws, size)]
        with ThreadPoolExecutor(_BATCHES_A_DEVICE * self._devices) as pool:
            return _joined(list(pool.map(lambda part: self._fitting(part, keep, count), parts)))

    def _fitting(self, inputs: np.ndarray, keep: bool, count: bool) -> Batch:
        size = _padded_size(inputs.shape[1])
        if size <= self.batch:
            device = self._free.get()
            try:
                with self._program.precision():
                    return self._on_device(inputs, size, device, keep, count)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if size == SMALLEST_BATCH:
                    raise RunError(
                        f"{size} draws do not fit in the memory of {device}. Free it, ask for "
                        "fewer outputs or days, or use --device cpu."
                    ) from error
                self.batch = min(self.batch, size // 2)
            finally:
                self._free.put(device)
        halves = np.split(inputs, [size // 2], axis=1)
        return _joined([self._fitting(half, keep, count) for half in halves])

    def _on_device(
        self, inputs: np.ndarray, size: int, device: Any, keep: bool, count: bool
    ) -> Batch:
        draws = inputs.shape[1]
        with np.errstate(over="ignore"):
            padded = np.pad(inputs, [(0, 0), (0, size - draws)], "edge").astype(self._program.dtype)
        scalars, rows, survey = self.simulate(jax.device_put(padded, device), draws, count=count)
        histogram = None
        if count:
            keys, in_use, lowest, highest = survey
            pages = np.flatnonzero(in_use)
            counts = np.array(count_keys(keys, in_use, _padded_size(len(pages))))[: len(pages)]
            histogram = Histogram(pages, counts, np.asarray(lowest), np.asarray(highest))
        kept = np.moveaxis(np.asarray(rows), -1, 0)[:draws] if keep else None
        return Batch(np.asarray(scalars)[:, :draws], kept, histogram)

    def _simulate(self, inputs: jax.Array, draws: jax.Array, count: bool) -> tuple[Any, ...]:
        scalars, rows = over_last_axis(self._jaxpr, _SPELT_TERMS)(inputs)
        if not count:
            return scalars, rows, None
        counted = jnp.isfinite(scalars[0]) & (jnp.arange(inputs.shape[1]) < draws)
        values = jnp.where(counted, rows.reshape(-1, inputs.shape[1]), jnp.nan)
        bits = jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32)
        keys = (bits >> 16).astype(jnp.uint16)
        in_use = jnp.zeros(len(keys) * PAGES, bool).at[_page_of(keys)].set(True)
        lowest = jnp.where(counted, values, jnp.inf).min(1)
        return scalars, rows, (keys, in_use, lowest, jnp.where(counted, values, -jnp.inf).max(1))


def _page_of(keys: jax.Array) -> jax.Array:
    return jnp.arange(len(keys), dtype=jnp.int32)[:, None] * PAGES + keys // BINS


@functools.partial(jax.jit, static_argnames="room")
def count_keys(keys: jax.Array, in_use: jax.Array, room: int) -> jax.Array:
    row = (jnp.cumsum(in_use, dtype=jnp.int32) - 1)[_page_of(keys)]
    return jnp.zeros((room, BINS), jnp.uint32).at[row, (keys % BINS).astype(jnp.int32)].add(1)


def _padded_size(size: int) -> int:
    """Powers of two, so that few shapes are compiled."""
    return max(SMALLEST_BATCH, 1 << (size - 1).bit_length())


def _joined(batches: list[Batch]) -> Batch:
    histogram = batches[0].histogram
    for batch in batches[1:]:
        if histogram and batch.histogram:
            histogram.add(batch.histogram)
    rows = [batch.rows for batch in batches if batch.rows is not None]
    scalars = np.concatenate([batch.scalars for batch in batches], axis=1)
    return Batch(scalars, np.concatenate(rows) if rows else None, histogram)
