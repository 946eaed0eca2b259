"""Writes a sweep's store and tables from the blocks and totals of its chunks.

The chunks have already reduced and encoded the draws, so more draws add no work here.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
import xarray as xr

from ensemble.engines.cpu.counting import count_rows
from ensemble.engines.histogram import Histogram
from ensemble.execution.journal import Journal
from ensemble.execution.records import decode
from ensemble.results import summary
from ensemble.results.blocks import Column
from ensemble.results.exports import write_table
from ensemble.results.measurement import Measures, Variable, columns_of
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.study.given.fairness import unfair_rows_warning
from ensemble.study.study import Study
from ensemble.sweep import datasets
from ensemble.sweep.chunking import Chunking, piece_file
from ensemble.sweep.chunks import SweepTotals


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
        self, totals: SweepTotals, pool: Executor, notes: Sequence[str], **facts: object
    ) -> xr.DataTree:
        """Write the summaries, move the blocks into the store, and return the summaries.

        `notes` are further warnings, and `facts` become attributes of the result's root.
        """
        study, measures, cautions, done = self._study, self._measures, totals.cautions, self._done
        cautions.refuse_if_all_failed(study)
        joining = pool.submit(self._join_pieces)
        kept = self._read_kept(pool)
        joining.result()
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

        def with_kept(histogram: Histogram, curves: np.ndarray) -> Histogram:
            if study.keep:
                histogram.add(count_rows(curves))
            return histogram

        histograms = pool.map(with_kept, totals.histograms, np.moveaxis(kept, 0, -1))
        self.write("curve_bands", datasets.curve_bands(study, measures, pool, kept))
        daily = datasets.daily_bands(study, measures, pool, kept, list(histograms))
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

    def _read_kept(self, pool: Executor) -> np.ndarray:
        """Read the kept trajectories, as (column, scenario, draw, day)."""
        study, series = self._study, self._measures.series
        stored = [self._chunking.columns["prior_predictive", v.name] for v in series]
        shape = len(study.scenarios), study.keep, len(study.recorded_days)
        kept = np.empty((sum(v.size for v in series), *shape), stored[0].dtype)

        def fill(column: Column, place: tuple[Variable, slice]) -> None:
            variable, at = place
            for first, block in column.blocks(self._journal.blocks, study.keep):
                curves = block.reshape(*block.shape[:3], variable.size).transpose(3, 1, 0, 2)
                kept[at, :, first : first + len(block)] = curves

        list(pool.map(fill, stored, columns_of(series)))
        return kept

    def _first_draws(self, group: str, name: str) -> np.ndarray:
        column = self._chunking.columns[group, name]
        draws = min(self._study.draws, summary.INTERVAL_DRAWS)
        return np.concatenate([block for _, block in column.blocks(self._journal.blocks, draws)])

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
