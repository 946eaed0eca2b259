"""One chunk of a sweep: how it is run, and the record that it gives."""

from dataclasses import dataclass

import numpy as np

from ensemble.engines.histogram import Histogram
from ensemble.execution.simulator import Compute, EngineUsed, Simulator
from ensemble.results.measurement import FINITE_CHECK, FIRST_METRIC, Measurement, Measures
from ensemble.study.draws import Draws
from ensemble.study.study import Study


@dataclass(frozen=True)
class SweepChunk:
    """`scalars` is (scenario, scalar, draw), with NaN for draws that failed.

    For each scenario, kept draws have `rows`, (draw, day, column), and the others a histogram.
    """

    unknowns: dict[str, np.ndarray]
    scalars: np.ndarray
    rows: list[np.ndarray]
    histograms: list[Histogram]
    engine: EngineUsed


class SweepTask:
    """It carries all that it needs, so a worker reads no file."""

    def __init__(self, study: Study, measures: Measures, compute: Compute) -> None:
        self._study, self._draws = study, Draws(study)
        self._measurement = Measurement(
            study, measures.metrics + measures.breakdowns, measures.series
        )
        self._simulator = Simulator(self._measurement.program(compute.dtype), compute)
        self._of_every_draw = FIRST_METRIC + sum(metric.size for metric in measures.metrics)

    def __call__(self, draws: range) -> SweepChunk:
        values, keep = self._draws(draws), draws.start < self._study.keep
        numbers, wanted = np.arange(draws.start, draws.stop), None if keep else self._of_every_draw
        scalars, rows, histograms = [], [], []
        for i in range(len(self._study.scenarios)):
            inputs = self._measurement.inputs(i, values, numbers)
            batch = self._simulator.run(inputs, keep, not keep)
            failed = ~np.isfinite(batch.scalars[FINITE_CHECK])
            scalars.append(_without(failed, batch.scalars[:wanted].T).T)
            if batch.rows is not None:
                rows.append(_without(failed, batch.rows))
            if batch.histogram:
                histograms.append(batch.histogram)
        engine = self._simulator.engine_used()
        return SweepChunk(values, np.stack(scalars), rows, histograms, engine)


def _without(failed: np.ndarray, by_draw: np.ndarray) -> np.ndarray:
    if failed.any():
        by_draw = by_draw.copy()
        by_draw[failed] = np.nan
    return by_draw
