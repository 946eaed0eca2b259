"""The work on one chunk of a sweep: simulate its draws, encode them and reduce them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.engines.histogram import Histogram
from ensemble.execution.records import encode
from ensemble.execution.simulator import ComputeSettings, EngineUsed, Simulator
from ensemble.execution.work_items import WithBlocks
from ensemble.results import bands, summary
from ensemble.results.cautions import Cautions
from ensemble.results.measurement import (
    FINITE_CHECK,
    FIRST_METRIC,
    Measurement,
    Measures,
    columns_of,
)
from ensemble.study.distributions.sampling import MAX_DRAWS
from ensemble.study.draws import Draws
from ensemble.study.study import Study
from ensemble.sweep.chunking import Chunking, piece_file


class ChunkRuns(NamedTuple):
    """The simulations of one chunk, before they are reduced.

    Attributes:
        unknowns: Each unknown's value in each draw.
        scalars: The shape is (scenario, scalar, draw). A failed draw is NaN.
        rows: If the draws are kept, each scenario's trajectories as (draw, day, column).
        histograms: If they are not kept or recounted, each scenario's histogram of daily values.
    """

    unknowns: dict[str, np.ndarray]
    scalars: np.ndarray
    rows: list[np.ndarray]
    histograms: list[Histogram]


@dataclass(frozen=True)
class SweepTotals:
    """The reduction of any number of draws. Its size does not grow with the draws.

    Attributes:
        histograms: Each scenario's daily values, in the draws whose trajectories are not kept.
        tallies: Each variable's running sums over the draws after `summary.INTERVAL_DRAWS`. The
            draws before that are summarised from their stored values.
        differences: The same sums, of each metric's paired difference from the baseline.
    """

    histograms: list[Histogram]
    tallies: dict[str, np.ndarray]
    differences: dict[str, np.ndarray]
    cautions: Cautions
    engines: list[EngineUsed]


@dataclass(frozen=True)
class ScenarioBands:
    """One scenario's quantiles over all the draws, as (level, series)."""

    quantiles: np.ndarray
    engine: EngineUsed


@dataclass(frozen=True)
class SecondRuns:
    """The scalars of some draws, as in `ChunkRuns`, with other random numbers."""

    scalars: np.ndarray


def merge(earlier: SweepTotals, later: SweepTotals) -> SweepTotals:
    for histogram, other in zip(earlier.histograms, later.histograms, strict=False):
        histogram.add(other)
    return SweepTotals(
        [histogram.trimmed() for histogram in earlier.histograms or later.histograms],
        {name: earlier.tallies.get(name, 0) + x for name, x in later.tallies.items()},
        {name: earlier.differences.get(name, 0) + x for name, x in later.differences.items()},
        earlier.cautions.merged(later.cautions),
        [*dict.fromkeys(earlier.engines + later.engines)],
    )


class SweepTask:
    """The task that workers call on each chunk. It holds its inputs, so workers read no file."""

    def __init__(
        self,
        study: Study,
        measures: Measures,
        compute: ComputeSettings,
        chunking: Chunking,
        simulator: Simulator | None = None,
    ) -> None:
        self._study, self._measures, self._chunking, self._draws = (
            study,
            measures,
            chunking,
            Draws(study),
        )
        self._measurement = Measurement(
            study, measures.metrics + measures.breakdowns, measures.series
        )
        self._simulator = simulator or Simulator(self._measurement.program(compute.dtype), compute)
        self._first_breakdown = FIRST_METRIC + sum(metric.size for metric in measures.metrics)

    def __call__(self, draws: range) -> WithBlocks:
        runs = self.run(draws)
        return WithBlocks(self._totals(draws, runs), self._blocks(draws, runs))

    def run(self, draws: range) -> ChunkRuns:
        """Simulate draws in every scenario. Either all of the draws are kept, or none is."""
        values, keep = self._draws(draws), draws.start < self._study.keep
        numbers, wanted = (
            np.arange(draws.start, draws.stop),
            None if keep else self._first_breakdown,
        )
        scalars, rows, histograms = [], [], []
        for i in range(len(self._study.scenarios)):
            inputs = self._measurement.inputs(i, values, numbers)
            batch = self._simulator.run(inputs, keep, not (keep or self._chunking.recounts))
            failed = ~np.isfinite(batch.scalars[FINITE_CHECK])
            scalars.append(_nan_where(failed, batch.scalars[:wanted].T).T)
            if batch.rows is not None:
                rows.append(_nan_where(failed, batch.rows))
            if batch.histogram:
                histograms.append(batch.histogram)
        return ChunkRuns(values, _stack(scalars), rows, histograms)

    def recount(self, runs: range) -> ScenarioBands:
        """Count all the draws of one scenario. `runs` numbers them after the earlier scenarios'."""
        draws = range(self._study.draws)
        scenario, numbers = runs.start // len(draws), np.arange(len(draws))
        inputs = self._measurement.inputs(scenario, self._draws(draws), numbers)
        histogram = self._simulator.run(inputs, count=True).histogram
        assert histogram
        return ScenarioBands(histogram.quantiles(bands.LEVELS), self._simulator.engine_used())

    def repeat(self, draws: range) -> SecondRuns:
        values, scalars = self._draws(draws), []
        for i in range(len(self._study.scenarios)):
            inputs = self._measurement.inputs(i, values, MAX_DRAWS + np.array(draws))
            found = self._simulator.run(inputs).scalars[: self._first_breakdown]
            scalars.append(_nan_where(~np.isfinite(found[FINITE_CHECK]), found.T).T)
        return SecondRuns(_stack(scalars))

    def _totals(self, draws: range, runs: ChunkRuns) -> SweepTotals:
        metrics, tallies, differences = self._measures.metrics, {}, {}
        if (later := max(0, summary.INTERVAL_DRAWS - draws.start)) < len(draws):
            tallies = {name: summary.tally(x[None, later:]) for name, x in runs.unknowns.items()}
            for v, columns in columns_of(metrics, FIRST_METRIC):
                values = runs.scalars[:, columns, later:]
                tallies[v.name] = summary.tally(np.concatenate(values))
                if len(values) > 1:
                    differences[v.name] = summary.tally(np.concatenate(values[1:] - values[0]))
        cautions = Cautions.of(self._study, metrics, draws, runs.unknowns, runs.scalars)
        engines = [self._simulator.engine_used()]
        return SweepTotals(runs.histograms, tallies, differences, cautions, engines)

    def _blocks(self, draws: range, runs: ChunkRuns) -> dict[str, bytes]:
        blocks: dict[str, bytes] = {}
        pieces = {}
        for group, name, values in self._stored_arrays(draws, runs):
            column = self._chunking.columns[group, name]
            if self._chunking.is_in_pieces(column, draws):
                pieces[column.folder] = values
            else:
                blocks |= column.encode(draws.start, values)
        return blocks | ({piece_file(draws): encode(pieces)} if pieces else {})

    def _stored_arrays(
        self, draws: range, runs: ChunkRuns
    ) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield each stored array's group, name and values, with draws on the first axis."""
        measures, numbers = self._measures, np.arange(draws.start, draws.stop)
        for (group, name), column in self._chunking.columns.items():
            if name == "draw" and draws.start < column.draws:
                yield group, name, numbers
        for name, drawn in runs.unknowns.items():
            yield "prior", name, drawn
        for v, columns in columns_of(measures.metrics, FIRST_METRIC):
            yield "metrics", v.name, np.moveaxis(runs.scalars[:, columns], -1, 0)
        if runs.rows:
            for v, columns in columns_of(measures.breakdowns, self._first_breakdown):
                yield "breakdown", v.name, np.moveaxis(runs.scalars[:, columns], -1, 0)
            for v, columns in columns_of(measures.series):
                yield "prior_predictive", v.name, np.stack([x[..., columns] for x in runs.rows], 1)


def _stack(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0][None] if len(arrays) == 1 else np.stack(arrays)


def _nan_where(failed: np.ndarray, by_draw: np.ndarray) -> np.ndarray:
    if failed.any():
        by_draw = by_draw.copy()
        by_draw[failed] = np.nan
    return by_draw
