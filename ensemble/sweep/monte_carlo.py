"""The sweep: every draw through every scenario, a chunk at a time."""

import itertools
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ensemble.execution.cores import usable_cores
from ensemble.execution.runner import Runner
from ensemble.execution.self_check import Checked, check
from ensemble.execution.simulator import Compute, EnginesUsed, draws_a_chunk, split
from ensemble.results.measurement import (
    Measures,
    Variable,
)
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import Study
from ensemble.sweep.chunks import SweepChunk, SweepTask

if TYPE_CHECKING:
    import xarray as xr

MAX_KEPT_BYTES = 8 * 2**30
MAX_SERIES = 1_000_000
_KEPT_CHUNK_BYTES = 12 * 2**20
_EARLY_CHUNKS = 16


def check_size(study: Study, measures: Measures, compute: Compute) -> None:
    values = _values_a_draw(study, measures)
    if values > MAX_SERIES:
        raise study.place.error(
            f"outputs x strata x days x scenarios is {values:,}, above the limit of {MAX_SERIES:,}",
            'Ask for fewer of them, leave out "by", or set "record_every_days".',
        )
    fitting = MAX_KEPT_BYTES // (values * compute.dtype.itemsize)
    if study.keep > fitting:
        raise (study.place / "keep").error(
            f"{study.keep:,} kept trajectories would take more than {MAX_KEPT_BYTES >> 30} GB",
            f'Set "keep: {fitting}" or less. Bands and metrics still cover every draw.',
        )


def prepare(study: Study, measures: Measures, compute: Compute, may_widen: bool) -> Checked:
    check_series_last_for_run(study)
    check_size(study, measures, compute)
    series = {v.name: v for v in measures.series}
    watched = [threshold.output for threshold in study.thresholds.values()]
    series |= {name: Variable(name, name) for name in watched if name not in series}
    checked = check(study, compute, list(series.values()), may_widen)
    check_series_last_for_run(study)
    check_size(study, measures, checked.compute)
    return checked


def _values_a_draw(study: Study, measures: Measures) -> int:
    return sum(v.size for v in measures.series) * len(study.recorded_days) * len(study.scenarios)


def plan_chunks(study: Study, measures: Measures, compute: Compute) -> list[range]:
    kept = _KEPT_CHUNK_BYTES // (_values_a_draw(study, measures) * compute.dtype.itemsize)
    # Enough chunks that a small run still uses every core. They change no result.
    shared_out = max(2048, study.draws // (4 * usable_cores()))
    sizes = (
        draws_a_chunk(study, compute, len(study.scenarios), shared_out, n) for n in (kept, np.inf)
    )
    parts = range(study.keep), range(study.keep, study.draws)
    return [chunk for part, n in zip(parts, sizes, strict=True) for chunk in split(part, n)]


def sweep(checked: Checked, measures: Measures, runner: Runner, folder: Path) -> "xr.DataTree":
    """Write the store and the tables. Returns the small groups, with the root's attributes."""
    study, compute = checked.study, checked.compute
    chunks, engines = plan_chunks(study, measures, compute), EnginesUsed(compute)
    results = runner.map(SweepTask(study, measures, compute), SweepChunk, chunks, "draws")
    # With the threads under way, the slow imports no longer leave cores idle.
    early = deque(
        itertools.islice(
            results, min(_EARLY_CHUNKS, sum(c.start < study.keep for c in chunks) or 1)
        )
    )
    import arviz_stats  # noqa: F401

    from ensemble.sweep.collector import Collector

    with ThreadPoolExecutor(usable_cores()) as pool:
        collector = Collector(study, measures, compute.dtype, folder, pool)
        for draws in chunks:
            chunk = early.popleft() if early else next(results)
            engines.add(chunk.engine)
            collector.add(draws, chunk)
        next(results, None)  # Ends the progress bar.
        return collector.finish(
            [*checked.warnings, *engines.notes], **engines.facts, **checked.facts
        )
