"""Runs each built-in model on each engine and device, against float64 on the CPU."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ensemble.engines.choice import gpus
from ensemble.engines.cpu import native
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu.accelerator import AcceleratorEngine
from ensemble.engines.program import Engine, Program
from ensemble.engines.xla.engine import XlaEngine
from ensemble.execution.cores import usable_cores
from ensemble.language.reading import built_in_names, example_study
from ensemble.results.measurement import Measurement, measures_of
from ensemble.results.provenance import library_versions
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

TOLERANCE = 1e-4
_COMPARED, _TIMED_ON_CPU, _TIMED_ON_GPU = 256, 2048, 65_536


class Finding(NamedTuple):
    model: str
    engine: str
    device: str
    #: The largest difference from float64, as a share of that curve's peak.
    error: float
    draws_per_second: float

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCE


def describe_machine() -> list[str]:
    return [
        ", ".join(f"{name} {version}" for name, version in library_versions().items()),
        f"cpu: {usable_cores()} usable cores, {8 * native.register_bytes()}-bit vectors",
        *([f"{device}: {device.device_kind}" for device in gpus()] or ["gpu: JAX finds none"]),
    ]


def examine() -> Iterator[Finding]:
    for name in built_in_names():
        study = read_study(example_study(name), draws=_TIMED_ON_GPU)
        measures = measures_of(study)
        measurement = Measurement(study, measures.metrics, measures.series)
        draws = range(_TIMED_ON_GPU)
        inputs = measurement.inputs(0, Draws(study)(draws), np.array(draws))
        compared = inputs[:, :_COMPARED]
        exact: Any = (
            XlaEngine(measurement.program(np.dtype("float64"))).run(compared, keep=True).rows
        )
        peaks = np.maximum(np.abs(exact).max(1, keepdims=True), np.finfo(float).tiny)
        for engine, device, timed in _engines(measurement.program(np.dtype("float32"))):
            error = (np.abs(engine.run(compared, keep=True).rows - exact) / peaks).max()
            engine.run(inputs[:, :timed], count=True)
            start = time.perf_counter()
            engine.run(inputs[:, :timed], count=True)
            yield Finding(
                name, engine.name, device, float(error), timed / (time.perf_counter() - start)
            )


def _engines(program: Program) -> Iterator[tuple[Engine, str, int]]:
    yield FusedEngine(program), "one core", _TIMED_ON_CPU
    yield XlaEngine(program), "one core", _TIMED_ON_CPU
    for device in gpus():
        yield AcceleratorEngine(program, [device]), str(device), _TIMED_ON_GPU
