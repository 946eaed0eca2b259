"""Runs a few trial draws of a study, or of a variant of it, and keeps their whole curves."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ensemble.execution.cores import usable_cores
from ensemble.execution.simulator import ComputeSettings, Simulator
from ensemble.language.expressions import Expression
from ensemble.results.accuracy import Curves
from ensemble.results.measurement import (
    FINITE_CHECK,
    PEAK_OUTFLOW,
    Measurement,
    Variable,
    columns_of,
)
from ensemble.self_check.budget import work_of
from ensemble.study.study import Study

# A rerun with more work than this is split over threads, with at least a share of draws for each.
_WORK_FOR_THREADS, _SHARE = 5e7, 16

Watched = Sequence[str | Expression]
Compiled = tuple[Measurement, Simulator]
#: Gives a kernel that records these series and watches these values, or raises an InputError.
KernelFor = Callable[[Study, Sequence[Variable], ComputeSettings, Watched], Compiled]


class TrialDraws(NamedTuple):
    """The unknowns' values in `size` draws. The first `corners` lie at their extremes."""

    values: Mapping[str, np.ndarray]
    size: int
    corners: int = 0


class Rerun(NamedTuple):
    """All arrays begin with the axes (scenario, draw)."""

    curves: Curves
    #: The largest share of a compartment that one step asked for.
    peak_outflow: np.ndarray
    #: For each watched value, its highest on whole days and its highest at any step.
    highs: Mapping[str | Expression, tuple[np.ndarray, np.ndarray]]


def new_kernel(
    study: Study, series: Sequence[Variable], compute: ComputeSettings, watched: Watched
) -> Compiled:
    measurement = Measurement(study, [], series, watched=watched)
    program = replace(measurement.program(compute.dtype), is_brief=True)
    return measurement, Simulator(program, compute)


def rerun(kernel: Compiled, draws: TrialDraws) -> Rerun:
    measurement, simulator = kernel
    study, numbers = measurement.study, np.arange(draws.size)
    scenarios = range(len(study.scenarios))
    inputs = np.hstack([measurement.inputs(i, draws.values, numbers) for i in scenarios])
    is_long = work_of(study, draws.size) > _WORK_FOR_THREADS
    threads = min(usable_cores(), math.ceil(inputs.shape[1] / _SHARE)) if is_long else 1
    parts = np.array_split(inputs, threads, 1)
    if threads == 1:
        batches = [simulator.run(inputs, keep=True)]
    else:
        with ThreadPoolExecutor(threads) as pool:
            batches = list(pool.map(lambda part: simulator.run(part, keep=True), parts))
    scalars = np.hstack([batch.scalars for batch in batches], dtype=float)
    scalars = scalars.reshape(-1, len(scenarios), draws.size).swapaxes(0, 1)
    rows = np.concatenate([np.asarray(batch.rows, float) for batch in batches])
    rows = rows.reshape(len(scenarios), draws.size, *rows.shape[1:])
    rows[~np.isfinite(scalars[:, FINITE_CHECK])] = np.nan
    curves = {
        v.name: rows[..., at].reshape(*rows.shape[:3], *v.shape)
        for v, at in columns_of(measurement.series)
    }
    first = scalars.shape[1] - 2 * len(measurement.watched)
    highs = {
        watched: (scalars[:, first + 2 * i], scalars[:, first + 2 * i + 1])
        for i, watched in enumerate(measurement.watched)
    }
    return Rerun(curves, scalars[:, PEAK_OUTFLOW], highs)
