"""Tests each engine and device on the built-in models, against float64 on the CPU."""

import math
import platform
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ensemble.engines.choice import gpus
from ensemble.engines.compiler.graph import UnsupportedError
from ensemble.engines.cpu import native
from ensemble.engines.gpu import cuda, installation, trial
from ensemble.errors import InputError, RunError
from ensemble.execution.cores import usable_cores
from ensemble.execution.runner import Placement, Runner
from ensemble.execution.simulator import ComputeSettings, Simulator
from ensemble.language.reading import built_in_names, example_study
from ensemble.results.measurement import Measurement, measures_of
from ensemble.results.provenance import library_versions
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study
from ensemble.sweep.chunking import Chunking
from ensemble.sweep.chunks import SweepTask
from ensemble.sweep.monte_carlo import run_draws

TOLERANCE = 1e-4
_COMPARED = 256
# A sweep is lengthened until it takes long enough to time, and so its chunks grow too.
_SWEEP_DRAWS, _SECONDS = (2**11, 2**24), 0.7


class EngineCheck(NamedTuple):
    """The accuracy and speed of one model on one engine and device."""

    model: str
    engine: str
    device: str
    #: The largest difference from float64, as a share of that curve's peak.
    error: float = math.nan
    seconds_to_start: float = math.nan
    draws_per_second: float = math.nan
    #: Why the model did not run, or "" if it ran.
    failure: str = ""

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCE


def describe_machine() -> list[str]:
    lines = [
        ", ".join(f"{name} {version}" for name, version in library_versions().items()),
        f"{platform.system()} on {platform.machine()}",
        f"cpu: {usable_cores()} usable cores, {8 * native.register_bytes()}-bit vectors",
    ]
    plugins = [f"{k} {v}" for each in installation.cuda_plugins().values() for k, v in each.items()]
    lines += filter(None, [", ".join(plugins), installation.plugin_problem()])
    if trial.is_possible():  # before JAX opens the GPUs here
        why = trial.verdict(afresh=True).why
        lines.append(f"cuda engine: {why or 'its trial launch worked'}")
    for i, device in enumerate(gpus()):
        runtime = " ".join(device.client.platform_version.split())
        lines.append(f"gpu:{i}: {device.device_kind}, {runtime}")
        if why := _why_not_cuda(device):
            lines.append(f"The cuda engine cannot run there, because {why}.")
    return lines if gpus() else [*lines, "gpu: JAX finds none"]


def _why_not_cuda(device: jax.Device) -> str:
    try:
        cuda.architecture_of([device])
    except UnsupportedError as why:
        return str(why)
    return ""


def _engines_and_devices() -> Iterator[ComputeSettings]:
    yield from (ComputeSettings(engine, device="cpu") for engine in ("fused", "xla"))
    suited = [not _why_not_cuda(device) for device in gpus()]
    for i, suits in enumerate(suited):
        yield from (
            ComputeSettings(engine, device=f"gpu:{i}") for engine in [*["cuda"] * suits, "xla"]
        )
    if len(suited) > 1 and all(suited):
        yield ComputeSettings("cuda", device="gpu")


def check_engines() -> Iterator[EngineCheck]:
    if problem := installation.plugin_problem():
        yield EngineCheck("any", "any", "gpu", failure=problem)
    for name in built_in_names():
        example = _Example(name)
        for compute in _engines_and_devices():
            row = EngineCheck(
                name, compute.engine, {"gpu": "all GPUs"}.get(compute.device, compute.device)
            )
            try:
                yield example.check(compute, row)
            except (InputError, RunError) as error:
                yield row._replace(failure=str(error).partition("\n")[0])


class _Example:
    """A built-in model's example study, with its reference trajectories in float64."""

    def __init__(self, name: str) -> None:
        self._source = example_study(name)
        study, draws = read_study(self._source, draws=_COMPARED), range(_COMPARED)
        measures = measures_of(study)
        self._measurement = Measurement(
            study, measures.metrics + measures.breakdowns, measures.series
        )
        self._inputs = self._measurement.inputs(0, Draws(study)(draws), np.array(draws))
        exact = self._simulator(ComputeSettings("xla", "float64", "cpu")).run(
            self._inputs, keep=True
        )
        self._exact: Any = exact.rows

    def _simulator(self, compute: ComputeSettings) -> Simulator:
        return Simulator(self._measurement.program(compute.dtype), compute)

    def check(self, compute: ComputeSettings, row: EngineCheck) -> EngineCheck:
        simulator, start = self._simulator(compute), time.perf_counter()
        rows = simulator.run(self._inputs, keep=True, count=True).rows
        seconds = time.perf_counter() - start
        if reason := simulator.engine_used().reason:
            return row._replace(failure=reason)
        peaks = np.maximum(np.abs(self._exact).max(1, keepdims=True), np.finfo(float).tiny)
        return row._replace(
            error=float((np.abs(rows - self._exact) / peaks).max()),
            seconds_to_start=seconds,
            draws_per_second=self._draws_per_second(simulator, compute),
        )

    def _draws_per_second(self, simulator: Simulator, compute: ComputeSettings) -> float:
        draws, most = _SWEEP_DRAWS
        while True:
            # The first sweep imports things, and on a GPU XLA prepares each new size of batch.
            if draws == _SWEEP_DRAWS[0] or compute.device != "cpu":
                self._timed(simulator, compute, draws)
            timed, seconds = self._timed(simulator, compute, draws)
            if seconds >= _SECONDS or draws == most:
                return timed / seconds
            draws = min(most, draws * 2 ** math.ceil(math.log2(2 * _SECONDS / seconds)))

    def _timed(
        self, simulator: Simulator, compute: ComputeSettings, draws: int
    ) -> tuple[int, float]:
        """Time a sweep that keeps no trajectories, and return its draws and seconds.

        On a CPU, it runs only one chunk for each core.
        """
        study = replace(read_study(self._source, draws=draws), keep=0)
        measures = measures_of(study)
        chunking = Chunking(study, measures, compute.dtype)
        chunking.recounts = False  # The rate is for long runs, whose chunks count their bands.
        if compute.device == "cpu":
            del chunking.chunks[usable_cores() :]
        task = SweepTask(study, measures, compute, chunking, simulator)
        with Runner(Placement(), None, progress=False) as runner:
            start = time.perf_counter()
            run_draws(task, chunking, compute, runner)
            return chunking.chunks[-1].stop, time.perf_counter() - start
