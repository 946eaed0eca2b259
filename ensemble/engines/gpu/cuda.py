"""The `cuda` engine: our own PTX kernels. XLA only allocates, copies and launches for them."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from ensemble.engines.compiler.array_lowering import unrolled_size
from ensemble.engines.compiler.graph import Node, UnsupportedError
from ensemble.engines.cpu import fused
from ensemble.engines.cpu.emission import Kernel
from ensemble.engines.gpu import counting, ptx
from ensemble.engines.gpu.batches import BatchedEngine, compiler_options, padded_size
from ensemble.engines.gpu.emission import TILE, joined_tables
from ensemble.engines.histogram import BINS, PAGES, Histogram
from ensemble.engines.program import Batch, Program

# A driver compiles PTX for its own architecture and any later one.
_ARCHITECTURES = (75, 80, 90)
# The 32-bit registers of a thread. If not even the state fits in them, a step spills kilobytes.
REGISTERS = 255

_Shape = tuple[tuple[int, ...], DTypeLike]


def registers_needed(kernel: Kernel, dtype: np.dtype) -> int:
    """Return how many 32-bit registers the loop's state and its invariant operands need."""
    read = {x for node in kernel.live if node.loop.depth for x in node.args if isinstance(x, Node)}
    return (kernel.carried + sum(not x.loop.depth for x in read)) * dtype.itemsize // 4


class CudaEngine(BatchedEngine):
    """Runs a thread for each draw. It raises UnsupportedError for an unsuitable model or GPU."""

    name = "cuda"

    def __init__(self, program: Program, devices: Sequence[jax.Device]) -> None:
        architecture, jaxpr = architecture_of(devices), program.trace()
        if unrolled_size(jaxpr) > fused.MAX_UNROLLED_OPERATIONS:
            raise UnsupportedError("the model is too large to be written out for one thread")
        kernel = self._kernel = ptx.kernel_of(program)
        if (words := registers_needed(kernel, program.dtype)) > REGISTERS:
            raise UnsupportedError(
                f"the model would spill heavily: its state needs {words} registers of {REGISTERS}"
            )
        self._text = ptx.kernel_text(program, architecture)
        self._counting = ptx.counting_text(architecture)
        self._tables = joined_tables(kernel, program.dtype)
        self._row_shape = jaxpr.out_avals[1].shape
        values = kernel.inputs + len(kernel.scalars) + kernel.row_values
        super().__init__(program, devices, values * program.dtype.itemsize)

    def _launch(
        self, inputs: np.ndarray, size: int, device: jax.Device, keep: bool, count: bool
    ) -> Batch:
        kernel, dtype, draws = self._kernel, self._program.dtype, inputs.shape[1]
        tiles, series = size // TILE, math.prod(self._row_shape)
        padded = np.zeros((kernel.inputs, size), dtype)
        with np.errstate(over="ignore"):
            padded[:, :draws] = fused.with_host_values(kernel, inputs)
        tiled = np.ascontiguousarray(padded.reshape(-1, tiles, TILE).swapaxes(0, 1))
        sizes = np.array([draws, len(kernel.scalars), series], np.int32)
        given = jax.device_put([tiled, self._tables, sizes], device)
        results = [((tiles, max(1, n), TILE), dtype) for n in (len(kernel.scalars), series)]
        scalars, rows = _launcher(device, self._text, "kernel", tiles, TILE, *results)(*given)
        histogram = self._count([scalars, rows, given[2]], series, device) if count else None
        kept = None
        if keep:
            by_draw = np.asarray(rows)[:, :series].swapaxes(1, 2)
            kept = by_draw.reshape(size, *self._row_shape)[:draws]
        return Batch(
            np.asarray(scalars).swapaxes(0, 1).reshape(-1, size)[:, :draws], kept, histogram
        )

    def _count(self, found: list[jax.Array], series: int, device: jax.Device) -> Histogram:
        """Run the survey kernel, allocate rows for the pages that it finds, and count into them."""
        dtype = self._program.dtype
        if not series:
            nothing = np.zeros(0, dtype)
            return Histogram(np.zeros(0, int), np.zeros((0, BINS), np.uint32), nothing, nothing)

        def launcher(name: str, *results: _Shape) -> Callable[..., Sequence[jax.Array]]:
            return _launcher(
                device, self._counting, f"{name}_{dtype}", series, counting.THREADS, *results
            )

        survey = launcher("survey", ((series, counting.WORDS), np.uint32), ((series, 2), dtype))
        in_use, extremes = survey(*found)
        pages = np.flatnonzero(np.unpackbits(np.asarray(in_use).view(np.uint8), bitorder="little"))
        starts = np.searchsorted(pages, np.arange(series + 1) * PAGES).astype(np.int32)
        count = launcher("count", ((padded_size(len(pages)), BINS), np.uint32))
        (counts,) = count(*found, in_use, jax.device_put(starts, device))
        return Histogram(pages, np.asarray(counts)[: len(pages)].copy(), *np.asarray(extremes).T)


def architecture_of(devices: Sequence[jax.Device]) -> str:
    if not all("cuda" in device.client.platform_version.lower() for device in devices):
        raise UnsupportedError("it needs an NVIDIA GPU")
    oldest = min(round(10 * float(device.compute_capability)) for device in devices)
    if oldest < _ARCHITECTURES[0]:
        raise UnsupportedError(f"it needs compute capability 7.5, and a GPU here has {oldest / 10}")
    return f"sm_{max(known for known in _ARCHITECTURES if known <= oldest)}"


@functools.lru_cache(maxsize=64)
def _launcher(
    device: jax.Device, text: str, name: str, blocks: int, threads: int, *results: _Shape
) -> Callable[..., Sequence[jax.Array]]:
    """Return a JAX function that launches the kernel `name` of the PTX in `text`.

    XLA passes the kernel the addresses of the arguments, then those of the results. The call is
    internal to XLA, which is why `trial.py` tries it first.
    """
    call = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", [jax.ShapeDtypeStruct(*x) for x in results])
    sizes = {"grid_x": blocks, "block_x": threads, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    options: dict[str, Any] = {key: np.int32(size) for key, size in sizes.items()}
    options |= {"name": name, "kernel_type": "ptx", "kernel_data": text}
    return jax.jit(
        lambda *arrays: call(*arrays, **options), compiler_options=compiler_options(device)
    )
