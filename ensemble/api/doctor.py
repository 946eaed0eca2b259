"""Runs each built-in model on each engine and device, against float64 on the CPU."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ensemble.engines import native
from ensemble.engines.accelerator import AcceleratorEngine
from ensemble.engines.choice import gpus
from ensemble.engines.fused.engine import FusedEngine
from ensemble.engines.program import Engine, Program
from ensemble.engines.xla import XlaEngine
from ensemble.language.reading import BUILT_IN_FOLDER, built_in_names
from ensemble.results.measurement import Measurement, all_metrics, all_series
from ensemble.results.provenance import library_versions
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study
from ensemble.sweep.cores import usable_cores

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
        study = read_study(BUILT_IN_FOLDER / "examples" / f"{name}.yaml", draws=_TIMED_ON_GPU)
        measurement = Measurement(study, all_metrics(study), all_series(study))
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
