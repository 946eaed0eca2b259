"""The entry points of a sweep: `prepare` checks a study, and `sweep` runs it chunk by chunk."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.engines.choice import gpus
from ensemble.execution.cores import usable_cores
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import (
    ComputeSettings,
    EnginesUsed,
    Simulator,
    gpu_batching,
    split,
)
from ensemble.results.measurement import Measurement, Measures, Variable
from ensemble.self_check.check import CheckedStudy, check
from ensemble.self_check.reruns import Compiled
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import Study
from ensemble.sweep.chunking import Chunking, values_per_draw
from ensemble.sweep.chunks import ScenarioBands, SecondRuns, SweepTask, SweepTotals, merge
from ensemble.sweep.variance import repeated_draws

if TYPE_CHECKING:
    import xarray as xr

MAX_KEPT_BYTES = 8 * 2**30
MAX_SERIES = 1_000_000


def check_size(study: Study, measures: Measures, compute: ComputeSettings) -> None:
    """Raise an InputError if one draw's series, or all the kept trajectories, are too large."""
    values = values_per_draw(study, measures)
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


def series_to_check(study: Study, measures: Measures) -> list[Variable]:
    """Return the series for the numerical self-check: the outputs, then those of thresholds."""
    series = {v.name: v for v in measures.series}
    watched = [threshold.output for threshold in study.thresholds.values()]
    series |= {name: Variable(name, name) for name in watched if name not in series}
    return list(series.values())


def prepare(
    study: Study, measures: Measures, compute: ComputeSettings, may_widen: bool
) -> CheckedStudy:
    """Check the study's size, and choose its step and precision by the numerical self-check.

    With `may_widen`, the check may switch from float32 to float64.
    """
    check_series_last_for_run(study)
    check_size(study, measures, compute)

    def own_kernel(stepped: Study) -> Compiled:
        measurement = Measurement(stepped, measures.metrics + measures.breakdowns, measures.series)
        return measurement, Simulator(measurement.program(compute.dtype), compute)

    # The check keeps to the CPU, so that it chooses alike wherever the draws will run.
    on_cpu = compute.device == "cpu" or (compute.device == "auto" and not gpus())
    series = series_to_check(study, measures)
    checked = check(study, compute, series, may_widen, own_kernel=own_kernel if on_cpu else None)
    check_series_last_for_run(study)
    check_size(study, measures, checked.compute)
    return checked


def run_draws(
    task: SweepTask, chunking: Chunking, compute: ComputeSettings, runner: Runner
) -> SweepTotals:
    """Run every chunk and merge their totals."""
    batching = gpu_batching(compute, runner.is_local, chunking.fits_one_gpu_batch)
    return runner.reduce(
        task, SweepTotals, merge, chunking.chunks, "draws", blocks=True, **batching
    )


def sweep(checked: CheckedStudy, measures: Measures, runner: Runner, folder: Path) -> "xr.DataTree":
    """Run the sweep, write its store and tables in `folder`, and return its summary datasets."""
    study, compute = checked.study, checked.compute
    chunking, engines = Chunking(study, measures, compute.dtype), EnginesUsed(compute)
    task = SweepTask(study, measures, compute, chunking, checked.simulator)
    totals = run_draws(task, chunking, compute, runner)
    runs = split(range(study.draws * len(study.scenarios)), study.draws)
    recounted = (
        [*runner.map(task.recount, ScenarioBands, runs, "bands")] if chunking.recounts else []
    )
    again = repeated_draws(study)
    repeats = [*runner.map(task.repeat, SecondRuns, again, "second runs")] if again else []
    engines.add(*totals.engines, *(scenario.engine for scenario in recounted))
    from ensemble.sweep.collector import Collector  # slow, and so imported while the draws ran

    collector = Collector(study, measures, chunking, runner.journal, folder)
    with ThreadPoolExecutor(usable_cores()) as pool:
        notes = [*checked.warnings, *engines.notes]
        facts = {**engines.facts, **checked.facts}
        return collector.finish(totals, recounted, repeats, pool, notes, **facts)
