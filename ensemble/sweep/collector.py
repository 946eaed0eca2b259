"""Gathers a sweep's chunks, in order, into its store and tables."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensemble.engines.cpu.counter import count_rows
from ensemble.engines.histogram import Histogram
from ensemble.results.cautions import Cautions
from ensemble.results.exports import write_table
from ensemble.results.measurement import (
    FIRST_METRIC,
    Measures,
    columns_of,
)
from ensemble.results.provenance import provenance
from ensemble.results.store import Column, Store
from ensemble.study.study import Study
from ensemble.sweep import groups
from ensemble.sweep.chunks import SweepChunk


class Collector:
    def __init__(
        self, study: Study, measures: Measures, dtype: np.dtype, folder: Path, pool: Executor
    ) -> None:
        self._study, self._folder, self._store = study, folder, Store(folder)
        self._pool = pool
        self._done: dict[str, xr.Dataset] = {}
        self._measures = measures
        self._series, self._metrics = measures.series, measures.metrics
        self._breakdowns = measures.breakdowns
        self._cautions = Cautions(study, self._metrics)
        self._histograms: dict[int, Histogram] = {}
        width = sum(variable.size for variable in self._series)
        self._kept = np.empty(
            (width, len(study.scenarios), study.keep, len(study.recorded_days)), dtype
        )

        self._columns: dict[tuple[str, str], Column] = {}
        for unknown in study.unknowns:
            self._open("prior", unknown.name, study.draws, {}, float)
        scenarios = {"scenario": len(study.scenarios)}
        for group, variables, draws, lead in (
            ("metrics", self._metrics, study.draws, scenarios),
            ("breakdown", self._breakdowns, study.keep, scenarios),
            (
                "prior_predictive",
                self._series,
                study.keep,
                scenarios | {"day": len(study.recorded_days)},
            ),
        ):
            for v in variables:
                self._open(
                    group, v.name, draws, lead | dict(zip(v.dims, v.shape, strict=True)), dtype
                )
            if variables:
                labels = groups.coordinates(study, variables, "day" in lead)
                self._store.write(group, xr.Dataset(coords={"chain": [0], **labels}))
        self._store.write("prior", xr.Dataset(coords={"chain": [0]}))
        lengths = {"prior": study.draws, "metrics": study.draws, "prior_predictive": study.keep}
        lengths |= {"breakdown": study.keep} if self._breakdowns else {}
        self._numbers = {
            group: (self._store.column(group, "draw", ["draw"], [length], np.int64), length)
            for group, length in lengths.items()
        }
        self._write("thresholds", groups.threshold_levels(study))

    def add(self, draws: range, chunk: SweepChunk) -> None:
        values, scalars, rows = chunk.unknowns, chunk.scalars, chunk.rows
        self._cautions.add(draws, values, scalars)
        for column, length in self._numbers.values():
            if draws.start < length:
                column.append(np.arange(draws.start, draws.stop))
        for name, drawn in values.items():
            self._columns["prior", name].append(drawn)
        homes = ["metrics"] * len(self._metrics) + ["breakdown"] * len(self._breakdowns)
        placed = columns_of([*self._metrics, *self._breakdowns], FIRST_METRIC)
        for group, (v, columns) in zip(homes, placed, strict=True):
            if group == "metrics" or rows:
                by_draw = np.moveaxis(scalars[:, columns], -1, 0)
                self._columns[group, v.name].append(by_draw.reshape(len(draws), -1, *v.shape))
        if rows:
            kept = self._kept[:, :, draws.start : draws.stop]
            for scenario, curves in enumerate(rows):
                kept[:, scenario] = np.moveaxis(curves, -1, 0)
            for v, columns in columns_of(self._series):
                curves = kept[columns].transpose(2, 1, 3, 0)
                self._columns["prior_predictive", v.name].append(
                    curves.reshape(*curves.shape[:3], *v.shape)
                )
        if draws.stop == self._study.keep:
            self._reduce_kept()
        for scenario, histogram in enumerate(chunk.histograms):
            if scenario in self._histograms:
                self._histograms[scenario].add(histogram)
            else:
                self._histograms[scenario] = histogram

    def _reduce_kept(self) -> None:
        """Done while later chunks run, since at the end it would leave cores idle."""
        study = self._study
        self._write(
            "curve_bands", groups.curve_bands(study, self._measures, self._pool, self._kept)
        )
        if study.keep < study.draws:
            by_scenario = np.moveaxis(self._kept, 0, -1)
            self._histograms = dict(enumerate(map(count_rows, by_scenario)))

    def finish(self, notes: Sequence[str], **facts: Any) -> xr.DataTree:
        study, cautions, pool, done = self._study, self._cautions, self._pool, self._done
        measures = self._measures
        if (cautions.failed == study.draws).any():
            raise study.place.error(
                cautions.messages({})[0], "Check the model's expressions there."
            )
        pending = {
            "summary": groups.start_describing(study, measures, pool, self._store, paired=False)
        }
        if len(study.scenarios) > 1:
            pending["comparison"] = groups.start_describing(
                study, measures, pool, self._store, paired=True
            )
        daily = groups.daily_bands(study, measures, pool, self._kept, self._histograms)
        self._write("bands", daily)
        write_table(self._folder / "bands.csv", daily, "output")
        for name, wait in pending.items():
            self._write(name, wait())
            write_table(self._folder / f"{name}.csv", done[name], "variable", "statistic")

        totals = [variable for variable in self._series if not variable.dims]
        medians = {v.source: daily[v.name].sel(quantile=0.5).values for v in totals}
        warnings = [*study.warnings, *notes, *cautions.messages(medians)]
        counts = {"draws": study.draws, "failed_runs": int(cautions.failed.sum())}
        attributes = provenance("sweep", study, warnings, **counts, **facts)
        self._store.finish(attributes)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **done})

    def _write(self, group: str, dataset: xr.Dataset) -> None:
        self._done[group] = dataset
        if dataset.data_vars:
            self._store.write(group, dataset)

    def _open(
        self, group: str, name: str, draws: int, sizes: Mapping[str, int], dtype: Any
    ) -> None:
        dims, shape = ["chain", "draw", *sizes], [1, draws, *sizes.values()]
        dated = {"coordinates": "date"} if "day" in sizes and self._study.start_date else {}
        self._columns[group, name] = self._store.column(group, name, dims, shape, dtype, dated)
