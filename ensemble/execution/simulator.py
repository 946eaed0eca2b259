"""A program with its engine, compiled on first use in whichever process runs it."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.engines.choice import choose_engine, devices_for
from ensemble.engines.gpu.batches import BATCHES_PER_DEVICE, LARGEST_BATCH
from ensemble.engines.program import Batch, Engine, Program
from ensemble.execution.cores import usable_cores
from ensemble.execution.progress import doing
from ensemble.results.processors import GPU, record_processors
from ensemble.study.study import Study

# About this many updates of one state value make a second or two on a core with `fused`.
_CHUNK_WORK = 2.5e10
_COST_OF_CHANCE = 100
_CHUNK_DRAWS = (128, 2**19)
# A GPU's batch is the work of this many cores.
_CORES_PER_GPU = 256
# Each thread holds the results of a large batch, so their number bounds the host's memory.
_MAX_THREADS_PER_GPU = 16


@dataclass(frozen=True)
class ComputeSettings:
    engine: str = "auto"
    precision: str = "float32"
    device: str = "auto"

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.precision)


@dataclass(frozen=True)
class EngineUsed:
    """The engine and device that ran a chunk. `reason` says why no faster engine was used."""

    engine: str
    device: str
    reason: str


class Simulator:
    def __init__(self, program: Program, compute: ComputeSettings) -> None:
        self._program, self._compute = program, compute
        self._chosen: tuple[Engine, str] | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self._program, self._compute)

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        engine = self.engine(inputs)
        if engine.device != "cpu":
            record_processors(*(GPU + gpu.device_kind for gpu in devices_for(self._compute.device)))
        return engine.run(inputs, keep, count)

    def engine(self, inputs: np.ndarray) -> Engine:
        """Return the engine. If none has been chosen yet, it is tried on these inputs."""
        return self._engine_and_reason(inputs)[0]

    def engine_used(self) -> EngineUsed:
        """Return the engine that was chosen. Call this only after `run`."""
        assert self._chosen
        engine, why = self._chosen
        return EngineUsed(engine.name, engine.device, why)

    def _engine_and_reason(self, inputs: np.ndarray) -> tuple[Engine, str]:
        with self._lock:
            if self._chosen is None:
                with doing("compiling"):
                    self._chosen = choose_engine(
                        self._program, self._compute.engine, self._compute.device, inputs
                    )
            return self._chosen


class EnginesUsed:
    """What ran the chunks, for a result's attributes. Workers of a cluster may differ."""

    def __init__(self, compute: ComputeSettings) -> None:
        self._precision = compute.precision
        self._seen: set[EngineUsed] = set()

    def add(self, *used: EngineUsed) -> None:
        self._seen.update(used)

    @property
    def facts(self) -> dict[str, str]:
        return {
            "engine": ", ".join(sorted({used.engine for used in self._seen})),
            "device": ", ".join(sorted({used.device for used in self._seen})),
            "precision": self._precision,
        }

    @property
    def notes(self) -> list[str]:
        return sorted(
            {f"The {x.engine} engine was used: {x.reason}." for x in self._seen if x.reason}
        )


def work_per_run(study: Study) -> float:
    """About how many updates of one state value a draw of one scenario takes."""
    model = study.model
    stages = sum(study.layout.stages.get(name, 1) for name in model.compartments) or 64
    work: float = (stages + len(model.counters)) * math.prod(model.shape)
    work += sum(len(contacts.matrix) for contacts in model.contacts) * math.prod(model.shape) / 4
    return work * study.days * model.steps_per_day * (4 if model.integrator == "rk4" else 1)


def cost_per_run(study: Study) -> float:
    """Return `work_per_run`, with random updates weighted by how much longer they take."""
    return work_per_run(study) * (_COST_OF_CHANCE if study.layout.stochastic else 1)


def draws_per_chunk(study: Study, runs_per_draw: int, *limits: float) -> int:
    """Return a chunk size: a second or two of work within `limits`, as a power of two.

    Whole tiles then fill a chunk. The size ignores the hardware, so a run can resume anywhere.
    """
    work = cost_per_run(study) * runs_per_draw
    return 2 ** int(math.log2(np.clip(min([_CHUNK_WORK / work, *limits]), *_CHUNK_DRAWS)))


def draws_per_gpu_batch(study: Study, runs_per_draw: int, fitting: float) -> float:
    """Return the most draws to give a GPU at once, if the host has memory for `fitting`."""
    return min(LARGEST_BATCH, _CORES_PER_GPU * draws_per_chunk(study, runs_per_draw), fitting)


def gpu_batching(
    compute: ComputeSettings, is_local: bool, fits_one_batch: Callable[[range], bool]
) -> dict[str, Any]:
    """Return the arguments of `Runner.reduce` that keep GPUs busy, if the chunks run on any.

    Adjacent chunks then run as one batch. Each batch in flight has a thread, and further threads
    sample inputs and save results.
    """
    if is_local and compute.engine != "fused" and (gpus := len(devices_for(compute.device))):
        busy = BATCHES_PER_DEVICE * gpus + 1
        threads = max(busy, min(usable_cores(), _MAX_THREADS_PER_GPU * gpus))
        return {"as_one": fits_one_batch, "threads": threads}
    return {"as_one": fits_one_batch} if compute.device == "gpu" else {}


def split(draws: range, size: int) -> list[range]:
    return [draws[first : first + size] for first in range(0, len(draws), size)]
