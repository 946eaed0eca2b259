"""Writes a sweep's store and tables from the blocks and totals of its chunks.

The chunks have already reduced and encoded the draws, so more draws add no work here.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.engines.cpu.counting import count_rows
from ensemble.engines.histogram import Histogram
from ensemble.execution.journal import Journal
from ensemble.execution.records import decode
from ensemble.results import bands, summary
from ensemble.results.exports import write_table
from ensemble.results.measurement import Measures, Variable, columns_of
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.study.given.fairness import unfair_rows_warning
from ensemble.study.study import Study
from ensemble.sweep import datasets
from ensemble.sweep.chunking import Chunking, piece_file
from ensemble.sweep.chunks import ScenarioBands, SecondRuns, SweepTotals
from ensemble.sweep.variance import share_of_chance


class Collector:
    def __init__(
        self, study: Study, measures: Measures, chunking: Chunking, journal: Journal, folder: Path
    ) -> None:
        self._study, self._measures, self._chunking = study, measures, chunking
        self._journal, self._folder, self._store = journal, folder, Store(folder)
        self._done: dict[str, xr.Dataset] = {}
        for group, variables in (
            ("metrics", measures.metrics),
            ("breakdown", measures.breakdowns),
            ("prior_predictive", measures.series),
        ):
            if variables:
                labels = datasets.coordinates(study, variables, group == "prior_predictive")
                self._store.write(group, xr.Dataset(coords={"chain": [0], **labels}))
        self._store.write("prior", xr.Dataset(coords={"chain": [0]}))
        self.write("thresholds", datasets.threshold_levels(study))

    def finish(
        self,
        totals: SweepTotals,
        recounted: Sequence[ScenarioBands],
        repeats: Sequence[SecondRuns],
        pool: Executor,
        notes: Sequence[str],
        **facts: object,
    ) -> xr.DataTree:
        """Write the summaries, move the blocks into the store, and return the summaries.

        `notes` are further warnings, and `facts` become attributes of the result's root.
        """
        study, measures, cautions, done = self._study, self._measures, totals.cautions, self._done
        cautions.refuse_if_all_failed(study)
        self._join_pieces()
        if repeats:
            first_run = partial(self._first_draws, "metrics")
            self.write("share_of_chance", share_of_chance(study, measures, first_run, repeats))
        unknowns = [Variable(unknown.name, unknown.name) for unknown in study.unknowns]
        pending = {
            name: datasets.submit_summary(
                study, measures, variables, pool, self._first_draws, later, paired
            )
            for name, variables, later, paired in (
                ("summary", measures.metrics + unknowns, totals.tallies, False),
                ("comparison", measures.metrics, totals.differences, True),
            )
            if not paired or len(study.scenarios) > 1
        }
        daily, envelopes = self._bands(totals.histograms, recounted, pool)
        self.write("curve_bands", envelopes)
        self.write("bands", daily)
        write_table(self._folder / "bands.csv", daily, "output")
        for name, wait in pending.items():
            self.write(name, wait())
            write_table(self._folder / f"{name}.csv", done[name], "variable", "statistic")
        self._move_blocks_in()

        warnings = [*study.warnings, *notes, *cautions.messages(study, datasets.medians(daily))]
        counts = {"draws": study.draws, "failed_runs": int(cautions.failed.sum())}
        warnings += unfair_rows_warning(study, study.keep, "Whole curves and strata are kept for")
        attributes = provenance("sweep", study, warnings, **counts, **facts)
        self._store.finish(attributes)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **done})

    def _join_pieces(self) -> None:
        """Assemble the blocks that several short chunks share, as `Chunking` describes."""
        chunking, journal = self._chunking, self._journal
        pieces = [
            decode((journal.blocks / piece_file(chunk)).read_bytes(), dict)
            for chunk in chunking.chunks
            if chunk.start < chunking.pieces_end
        ]
        for column in chunking.columns.values():
            if chunking.is_in_pieces(column, chunking.chunks[0]):
                values = np.concatenate([piece.pop(column.folder) for piece in pieces])
                journal.save_blocks(column.encode(0, values))

    def _bands(
        self, histograms: Sequence[Histogram], recounted: Sequence[ScenarioBands], pool: Executor
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """Return the daily bands and the curve bands, reading one kept variable at a time.

        The daily bands are exact if every draw was kept, and else come from the histograms.
        """
        study, measures, envelopes = self._study, self._measures, {}
        shape = len(study.recorded_days), sum(v.size for v in measures.series)
        series, exact = np.arange(np.prod(shape)).reshape(shape), study.keep == study.draws
        quantiles = np.empty((len(study.scenarios), len(bands.LEVELS), series.size))
        for v, columns in columns_of(measures.series):
            column, own = self._chunking.columns["prior_predictive", v.name], series[:, columns]
            kept = column.read(self._journal.blocks, study.keep, pool.map)
            kept = kept.reshape(study.keep, len(study.scenarios), own.size).swapaxes(0, 1)
            if not v.dims:
                envelopes[v.name] = np.array(
                    [*pool.map(bands.curve_bands, map(_without_failures, kept))]
                )
            if exact:
                for scenario, values in zip(quantiles, kept, strict=True):
                    # Strata are sorted together, unless each has its own draws to leave out.
                    apart = v.size if np.isnan(values[:, : v.size]).any() else 1
                    for i in range(apart):
                        curves = _without_failures(values[:, i::apart])
                        scenario[:, own.ravel()[i::apart]] = bands.daily_bands(curves, pool.map)
            elif histograms and study.keep:
                for histogram, counted in zip(histograms, pool.map(count_rows, kept), strict=True):
                    histogram.add(counted, own.ravel())
        if recounted:
            quantiles[:] = [scenario.quantiles for scenario in recounted]
        elif histograms:
            quantiles[:] = list(pool.map(lambda x: x.quantiles(bands.LEVELS), histograms))
        by_day = quantiles.reshape(*quantiles.shape[:2], *shape)
        return (
            datasets.labelled_bands(study, measures, by_day, exact),
            datasets.labelled_curve_bands(study, envelopes),
        )

    def _first_draws(self, group: str, name: str) -> np.ndarray:
        draws = min(self._study.draws, summary.INTERVAL_DRAWS)
        return self._chunking.columns[group, name].read(self._journal.blocks, draws)

    def _move_blocks_in(self) -> None:
        columns = self._chunking.columns.values()
        places = {c.folder: self._store.place_of(c) for c in columns if c.draws}
        self._journal.lend(self._folder, places)
        for column in columns:
            self._store.declare(column)

    def write(self, group: str, dataset: xr.Dataset) -> None:
        self._done[group] = dataset
        if dataset.data_vars:
            self._store.write(group, dataset)


def _without_failures(curves: np.ndarray) -> np.ndarray:
    failed = np.isnan(curves[:, 0])
    return curves[~failed] if failed.any() else curves
