"""The sweep: every draw through every scenario, a chunk at a time."""

import dataclasses
import itertools
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.engines.histogram import Histogram
from ensemble.results.measurement import (
    CHECK,
    Measurement,
    Variable,
    all_breakdowns,
    all_metrics,
    all_series,
)
from ensemble.study.draws import Draws
from ensemble.study.study import Study
from ensemble.sweep.cores import usable_cores
from ensemble.sweep.runner import Runner
from ensemble.sweep.self_check import Checked, check
from ensemble.sweep.simulator import Compute, Simulator, Stamps, draws_a_chunk, split

if TYPE_CHECKING:
    import xarray as xr

MAX_KEPT_BYTES = 8 * 2**30
MAX_SERIES = 1_000_000
_KEPT_CHUNK_BYTES = 12 * 2**20
_EARLY_CHUNKS = 16
_HISTOGRAM_FIELDS = [field.name for field in dataclasses.fields(Histogram)]


def check_size(study: Study, compute: Compute) -> None:
    all_metrics(study)
    values = _values_a_draw(study)
    if values > MAX_SERIES:
        raise study.place.error(
            f"outputs x strata x days x scenarios is {values:,}, above the limit of {MAX_SERIES:,}",
            'Ask for fewer of them, or leave out "by".',
        )
    fitting = MAX_KEPT_BYTES // (values * compute.dtype.itemsize)
    if study.keep > fitting:
        raise (study.place / "keep").error(
            f"{study.keep:,} kept trajectories would take more than {MAX_KEPT_BYTES >> 30} GB",
            f'Set "keep: {fitting}" or less. Bands and metrics still cover every draw.',
        )


def prepare(study: Study, compute: Compute, may_widen: bool) -> Checked:
    check_size(study, compute)
    series = {v.name: v for v in all_series(study)}
    watched = [threshold.output for threshold in study.thresholds.values()]
    series |= {name: Variable(name, name) for name in watched if name not in series}
    checked = check(study, compute, list(series.values()), may_widen)
    check_size(study, checked.compute)
    return checked


def _values_a_draw(study: Study) -> int:
    return sum(v.size for v in all_series(study)) * (study.days + 1) * len(study.scenarios)


class SweepTask:
    """Runs one chunk. It carries all that it needs, so a worker reads no file."""

    def __init__(self, study: Study, compute: Compute) -> None:
        metrics = all_metrics(study) + (all_breakdowns(study) if study.keep else [])
        self._study, self._draws = study, Draws(study)
        self._measurement = Measurement(study, metrics, all_series(study))
        self._simulator = Simulator(self._measurement.program(compute.dtype), compute)
        self._metrics = 2 + sum(metric.size for metric in all_metrics(study))

    def __call__(self, draws: range) -> dict[str, np.ndarray]:
        study, values = self._study, self._draws(draws)
        keep = draws.start < study.keep
        result = {f"value/{name}": drawn for name, drawn in values.items()}
        scalars, numbers = [], np.arange(draws.start, draws.stop)
        for i in range(len(study.scenarios)):
            batch = self._simulator.run(
                self._measurement.inputs(i, values, numbers), keep, not keep
            )
            failed = ~np.isfinite(batch.scalars[CHECK])
            scalars.append(_without(failed, batch.scalars[: None if keep else self._metrics].T).T)
            if batch.rows is not None:
                result[f"rows/{i}"] = _without(failed, batch.rows)
            if batch.histogram:
                result |= {f"{f}/{i}": getattr(batch.histogram, f) for f in _HISTOGRAM_FIELDS}
        return result | {"scalars": np.stack(scalars), "stamp": self._simulator.stamp()}


def _without(failed: np.ndarray, by_draw: np.ndarray) -> np.ndarray:
    if failed.any():
        by_draw = by_draw.copy()
        by_draw[failed] = np.nan
    return by_draw


def plan_chunks(study: Study, compute: Compute) -> list[range]:
    kept = _KEPT_CHUNK_BYTES // (_values_a_draw(study) * compute.dtype.itemsize)
    # Enough chunks that a small run still uses every core. They change no result.
    shared_out = max(2048, study.draws // (4 * usable_cores()))
    sizes = (
        draws_a_chunk(study, compute, len(study.scenarios), shared_out, n) for n in (kept, np.inf)
    )
    parts = range(study.keep), range(study.keep, study.draws)
    return [chunk for part, n in zip(parts, sizes, strict=True) for chunk in split(part, n)]


def sweep(checked: Checked, runner: Runner, folder: Path) -> "xr.DataTree":
    """Write the store and the tables. Returns the small groups, with the root's attributes."""
    study, compute = checked.study, checked.compute
    chunks, stamps = plan_chunks(study, compute), Stamps(compute)
    results = runner.map(SweepTask(study, compute), chunks, "draws")
    # With the threads under way, the slow imports no longer leave cores idle.
    early = deque(
        itertools.islice(
            results, min(_EARLY_CHUNKS, sum(c.start < study.keep for c in chunks) or 1)
        )
    )
    import arviz_stats  # noqa: F401

    from ensemble.results.collector import Collector

    scenarios = range(len(study.scenarios))
    with ThreadPoolExecutor(usable_cores()) as pool:
        collector = Collector(study, compute.dtype, folder, pool)
        for draws in chunks:
            result = early.popleft() if early else next(results)
            stamps.add(result["stamp"])
            collector.add(
                draws,
                {unknown.name: result[f"value/{unknown.name}"] for unknown in study.unknowns},
                result["scalars"],
                [result[f"rows/{i}"] for i in scenarios if f"rows/{i}" in result],
                [
                    Histogram(*(result[f"{field}/{i}"] for field in _HISTOGRAM_FIELDS))
                    for i in scenarios
                    if f"pages/{i}" in result
                ],
            )
        next(results, None)  # Ends the progress bar.
        return collector.finish([*checked.warnings, *stamps.notes], **stamps.facts, **checked.facts)
