"""Runs a few trial draws of a study, or of a variant of it, and keeps their whole curves."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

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
from ensemble.study.study import Study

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
    return measurement, Simulator(measurement.program(compute.dtype), compute)


def rerun(kernel: Compiled, draws: TrialDraws) -> Rerun:
    measurement, simulator = kernel
    batches = [
        simulator.run(measurement.inputs(i, draws.values, np.arange(draws.size)), keep=True)
        for i in range(len(measurement.study.scenarios))
    ]
    scalars = np.array([batch.scalars for batch in batches], float)
    rows = np.array([batch.rows for batch in batches], float)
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
