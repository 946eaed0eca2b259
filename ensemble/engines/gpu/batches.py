"""The base of both GPU engines: draws run in batches that fit in memory, on any free device."""

import functools
import math
import queue
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ensemble.engines.program import Batch, Program
from ensemble.errors import RunError

SMALLEST_BATCH, LARGEST_BATCH = 128, 2**19
# About the threads that a large GPU holds at once. Fewer are not worth sharing between two.
_FILLING_BATCH = 2**17
# One batch is copied while the other computes.
BATCHES_PER_DEVICE = 2
_ASSUMED_MEMORY = 2**30
# No CUDA graphs, timing of rival kernels, Triton or linker: the stand-in GPU cannot check them,
# and users get what was checked. Timing could also choose another rounding in each process.
_COMPILER_OPTIONS = {
    "xla_gpu_enable_command_buffer": "",
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_force_compilation_parallelism": 1,
}


class BatchedEngine(ABC):
    """An `Engine` on one or more GPUs. `draw_bytes` is the device memory that one draw needs.

    Several threads may call it at once, so that sampling and saving overlap with the GPUs' work.
    """

    name: str

    def __init__(self, program: Program, devices: Sequence[jax.Device], draw_bytes: int) -> None:
        self._program, self.devices = program, list(devices)
        self.device = f"{len(devices)} x {devices[0].device_kind}"
        self._free: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        for device in self.devices * BATCHES_PER_DEVICE:
            self._free.put(device)
        memory = min((d.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) for d in devices)
        fitting = 0.8 * memory / BATCHES_PER_DEVICE / draw_bytes
        self.batch = 2 ** int(math.log2(np.clip(fitting, SMALLEST_BATCH, LARGEST_BATCH)))

    @abstractmethod
    def _launch(
        self, inputs: np.ndarray, size: int, device: jax.Device, keep: bool, count: bool
    ) -> Batch:
        """Run these draws on `device`, in arrays that are padded to `size` draws."""

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        draws = inputs.shape[1]
        size = min(self.batch, max(_FILLING_BATCH, padded_size(-(-draws // len(self.devices)))))
        parts = [inputs[:, first : first + size] for first in range(0, draws, size)]
        with ThreadPoolExecutor(BATCHES_PER_DEVICE * len(self.devices)) as pool:
            return _joined(
                list(pool.map(lambda part: self._run_or_split(part, keep, count), parts))
            )

    def run_on(self, device: jax.Device, inputs: np.ndarray, keep: bool, count: bool) -> Batch:
        """Run the draws as a single batch on this device."""
        with self._program.precision():
            return self._launch(inputs, padded_size(inputs.shape[1]), device, keep, count)

    def _run_or_split(self, inputs: np.ndarray, keep: bool, count: bool) -> Batch:
        """Run a batch on the next free device, halving it whenever it does not fit in memory."""
        size = padded_size(inputs.shape[1])
        if size <= self.batch:
            device = self._free.get()
            try:
                return self.run_on(device, inputs, keep, count)
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise RunError(
                        f"the {self.name} engine failed on {device}: {first_line(error)}\n"
                        'The same command carries on. If it fails again, run "ensemble doctor", '
                        "or use --device cpu."
                    ) from error
                if size == SMALLEST_BATCH:
                    raise RunError(
                        f"{size} draws do not fit in the memory of {device}. Free it, ask for "
                        "fewer outputs or days, or use --device cpu."
                    ) from error
                self.batch = min(self.batch, size // 2)
            finally:
                self._free.put(device)
        halves = np.split(inputs, [size // 2], axis=1)
        return _joined([self._run_or_split(half, keep, count) for half in halves])


@functools.cache
def compiler_options(device: jax.Device) -> dict[str, Any]:
    """Return the options for all that XLA compiles for a GPU, less any that this JAX lacks."""
    known = {}
    given = jax.ShapeDtypeStruct((), np.float32, sharding=jax.sharding.SingleDeviceSharding(device))
    for name, value in _COMPILER_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(given).compile()
            known[name] = value
    return known


def padded_size(size: int) -> int:
    """Round up to a power of two, so that XLA compiles for only a few shapes."""
    return max(SMALLEST_BATCH, 1 << (size - 1).bit_length())


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200].rstrip(". ") or type(error).__name__


def _joined(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    histogram = batches[0].histogram
    for batch in batches[1:]:
        if histogram and batch.histogram:
            histogram.add(batch.histogram)
    rows = [batch.rows for batch in batches if batch.rows is not None]
    scalars = np.concatenate([batch.scalars for batch in batches], axis=1)
    return Batch(scalars, np.concatenate(rows) if rows else None, histogram and histogram.trimmed())
