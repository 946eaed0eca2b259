"""Gathers a sweep's chunks, in order, into its store and tables."""

import json
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensemble.engines.counter import count_rows
from ensemble.engines.histogram import Histogram
from ensemble.language.expressions import Expression
from ensemble.results import bands, summary
from ensemble.results.cautions import Cautions, accumulates, headline_metrics
from ensemble.results.exports import write_table
from ensemble.results.measurement import (
    STRAIN,
    Variable,
    all_breakdowns,
    all_metrics,
    all_series,
    columns_of,
)
from ensemble.results.provenance import provenance
from ensemble.results.store import Column, Store
from ensemble.study.description import captions
from ensemble.study.probing import daily_values
from ensemble.study.study import Study


class Collector:
    def __init__(self, study: Study, dtype: np.dtype, folder: Path) -> None:
        self._study, self._folder, self._store = study, folder, Store(folder)
        self._series, self._metrics = all_series(study), all_metrics(study)
        self._breakdowns = all_breakdowns(study) if study.keep else []
        self._cautions = Cautions(study, self._metrics)
        self._histograms: dict[int, Histogram] = {}
        width = sum(variable.size for variable in self._series)
        self._kept = np.empty((width, len(study.scenarios), study.keep, study.days + 1), dtype)

        self._columns: dict[tuple[str, str], Column] = {}
        for unknown in study.unknowns:
            self._open("prior", unknown.name, study.draws, {}, float)
        scenarios = {"scenario": len(study.scenarios)}
        for group, variables, draws, lead in (
            ("metrics", self._metrics, study.draws, scenarios),
            ("breakdown", self._breakdowns, study.keep, scenarios),
            ("prior_predictive", self._series, study.keep, scenarios | {"day": study.days + 1}),
        ):
            for v in variables:
                self._open(
                    group, v.name, draws, lead | dict(zip(v.dims, v.shape, strict=True)), dtype
                )
            if variables:
                self._store.write(group, xr.Dataset(coords=self._coordinates(variables, *lead)))
        self._store.write("prior", xr.Dataset(coords={"chain": [0]}))
        lengths = {"prior": study.draws, "metrics": study.draws, "prior_predictive": study.keep}
        lengths |= {"breakdown": study.keep} if self._breakdowns else {}
        self._numbers = {
            group: (self._store.column(group, "draw", ["draw"], [length], np.int64), length)
            for group, length in lengths.items()
        }

    def add(
        self,
        draws: range,
        values: Mapping[str, np.ndarray],
        scalars: np.ndarray,
        rows: Sequence[np.ndarray],
        histograms: Sequence[Histogram],
    ) -> None:
        """`scalars` is (scenario, scalar, draw). `rows` and `histograms` are by scenario, or empty."""
        self._cautions.add(draws, values, scalars)
        for column, length in self._numbers.values():
            if draws.start < length:
                column.append(np.arange(draws.start, draws.stop))
        for name, drawn in values.items():
            self._columns["prior", name].append(drawn)
        groups = ["metrics"] * len(self._metrics) + ["breakdown"] * len(self._breakdowns)
        placed = columns_of([*self._metrics, *self._breakdowns], STRAIN + 1)
        for group, (v, columns) in zip(groups, placed, strict=True):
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
        for scenario, histogram in enumerate(histograms):
            if scenario in self._histograms:
                self._histograms[scenario].add(histogram)
            else:
                self._histograms[scenario] = histogram

    def finish(self, pool: Executor, notes: Sequence[str], **facts: Any) -> xr.DataTree:
        study, cautions = self._study, self._cautions
        if (cautions.failed == study.draws).any():
            raise study.place.error(
                cautions.messages({})[0], "Check the model's expressions there."
            )
        daily = self._daily_bands(pool)
        groups = {"bands": daily, "curve_bands": self._curve_bands(pool), "thresholds": self._levels()}
        groups["summary"] = self._described(pool, paired=False)
        if len(study.scenarios) > 1:
            groups["comparison"] = self._described(pool, paired=True)
        for name, dataset in groups.items():
            if dataset.data_vars:
                self._store.write(name, dataset)
        write_table(self._folder / "bands.csv", daily, "output")
        for name in groups.keys() & {"summary", "comparison"}:
            write_table(self._folder / f"{name}.csv", groups[name], "variable", "statistic")

        totals = [variable for variable in self._series if not variable.dims]
        medians = {v.source: daily[v.name].sel(quantile=0.5).values for v in totals}
        warnings = [*study.warnings, *notes, *cautions.messages(medians)]
        counts = {"draws": study.draws, "failed_runs": int(cautions.failed.sum())}
        attributes = provenance("sweep", study, warnings, **counts, **facts)
        self._store.finish(attributes)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})

    def _open(
        self, group: str, name: str, draws: int, sizes: Mapping[str, int], dtype: Any
    ) -> None:
        dims, shape = ["chain", "draw", *sizes], [1, draws, *sizes.values()]
        dated = {"coordinates": "date"} if "day" in sizes and self._study.start_date else {}
        self._columns[group, name] = self._store.column(group, name, dims, shape, dtype, dated)

    def _coordinates(
        self, variables: Sequence[Variable], *others: str, chain: bool = True
    ) -> dict[str, Any]:
        study = self._study
        found: dict[str, Any] = {"chain": [0]} if chain else {}
        found["scenario"] = [scenario.name for scenario in study.scenarios]
        if "day" in others:
            found["day"] = np.arange(study.days + 1)
            if study.start_date:
                found["date"] = (
                    "day",
                    (np.datetime64(study.start_date) + found["day"]).astype("M8[s]"),
                )
        return found | {dim: list(study.model.strata[dim]) for v in variables for dim in v.dims}

    def _over_curves(self, pool: Executor, reduce: Any, columns: Sequence[int]) -> np.ndarray:
        """(column, scenario, ...) from the kept curves of the draws that did not fail."""

        def one(position: tuple[int, ...]) -> np.ndarray:
            curves = self._kept[columns[position[0]], position[1]]
            failed = np.isnan(curves[:, 0])
            return reduce(curves[~failed] if failed.any() else curves)

        shape = len(columns), len(self._study.scenarios)
        reduced = np.array(list(pool.map(one, np.ndindex(shape))))
        return reduced.reshape(*shape, *reduced.shape[1:])

    def _daily_bands(self, pool: Executor) -> xr.Dataset:
        study, width = self._study, len(self._kept)
        if self._histograms:
            for scenario, histogram in self._histograms.items() if study.keep else ():
                histogram.add(count_rows(np.moveaxis(self._kept[:, scenario], 0, -1)))
            found = np.array([h.quantiles(bands.LEVELS) for h in self._histograms.values()])
            found = found.reshape(*found.shape[:2], study.days + 1, width)
            method = {"method": "histogram", "relative_error": 0.004}
        else:
            found = np.moveaxis(self._over_curves(pool, bands.daily_bands, range(width)), 0, -1)
            method = {"method": "exact", "relative_error": 0.0}
        attributes = {**method, "draws": study.draws}
        variables = {
            v.name: (
                ("scenario", "quantile", "day", *v.dims),
                found[..., columns].reshape(*found.shape[:3], *v.shape),
                attributes | captions(study, v.source) | {"accumulates": int(accumulates(study, v.source))},
            )
            for v, columns in columns_of(self._series)
        }
        coordinates = self._coordinates(self._series, "day", chain=False)
        return xr.Dataset(variables, {**coordinates, "quantile": bands.LEVELS}, attributes)

    def _curve_bands(self, pool: Executor) -> xr.Dataset:
        totals = {v.name: columns.start for v, columns in columns_of(self._series) if not v.dims}
        found = self._over_curves(pool, bands.curve_bands, list(totals.values()))
        dims = "scenario", "level", "bound", "day"
        variables = {name: (dims, values) for name, values in zip(totals, found, strict=True)}
        coordinates = self._coordinates([], "day", chain=False)
        coordinates |= {"level": bands.CURVE_LEVELS, "bound": ["low", "high"]}
        return xr.Dataset(
            variables if self._study.keep else {}, coordinates, {"draws": self._study.keep}
        )

    def _levels(self) -> xr.Dataset:
        """Each threshold's level, with unknowns at their medians and triggers off."""
        study, variables = self._study, {}
        for name, threshold in study.thresholds.items():
            level, days = Expression("", threshold.level, study.place), np.arange(study.days + 1)
            values = [daily_values(study, i, level, days) for i in range(len(study.scenarios))]
            named = isinstance(threshold.level, str)
            facts = {
                "output": threshold.output,
                "output_name": captions(study, threshold.output)["long_name"],
                "long_name": captions(study, str(threshold.level) if named else name)["long_name"],
            }
            variables[name] = ("scenario", "day"), np.array(values), facts
        return xr.Dataset(variables, self._coordinates([], "day", chain=False))

    def _described(self, pool: Executor, paired: bool) -> xr.Dataset:
        """Statistics of each metric and unknown, or of each metric's difference from the baseline."""
        study = self._study
        statistics = [*summary.STATISTICS, *(summary.SIGNS if paired else ())]

        def describe(v: Variable) -> Any:
            group = "metrics" if v.statistic else "prior"
            blocks = self._store.blocks(group, v.name, summary.INTERVAL_DRAWS)
            if paired:
                blocks = (block[:, 1:] - block[:, :1] for block in blocks)
            found = summary.describe(block.reshape(len(block), -1) for block in blocks)
            values = np.stack([found[name] for name in statistics], axis=-1)
            if not v.statistic:
                return "statistic", values[0]
            return ("scenario", *v.dims, "statistic"), values.reshape(-1, *v.shape, len(statistics))

        variables = self._metrics + [Variable(u.name, u.name) for u in study.unknowns if not paired]
        described = zip((v.name for v in variables), pool.map(describe, variables), strict=True)
        coordinates = self._coordinates(self._metrics, chain=False) | {"statistic": statistics}
        attributes: dict[str, Any] = {"interval_draws": min(study.draws, summary.INTERVAL_DRAWS)}
        attributes["headline"] = json.dumps(headline_metrics(study))
        if paired:
            attributes["baseline"], *coordinates["scenario"] = coordinates["scenario"]
        return xr.Dataset(dict(described), coordinates, attributes)
