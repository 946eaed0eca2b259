"""The sweep: every draw through every scenario, a chunk at a time."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.engines.choice import devices_for
from ensemble.engines.gpu.batches import BATCHES_A_DEVICE
from ensemble.execution.cores import usable_cores
from ensemble.execution.runner import Runner
from ensemble.execution.self_check import Checked, check
from ensemble.execution.simulator import Compute, EnginesUsed
from ensemble.results.measurement import (
    Measures,
    Variable,
)
from ensemble.study.probing import check_series_last_for_run
from ensemble.study.study import Study
from ensemble.sweep.chunks import SweepTask, Totals, merge
from ensemble.sweep.plan import Plan, values_a_draw
from ensemble.sweep.variance import share_of_chance

if TYPE_CHECKING:
    import xarray as xr

MAX_KEPT_BYTES = 8 * 2**30
MAX_SERIES = 1_000_000
# Each holds a large batch's metrics.
_MOST_THREADS_A_GPU = 16


def check_size(study: Study, measures: Measures, compute: Compute) -> None:
    values = values_a_draw(study, measures)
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
    """The outputs, then any others that thresholds watch."""
    series = {v.name: v for v in measures.series}
    watched = [threshold.output for threshold in study.thresholds.values()]
    series |= {name: Variable(name, name) for name in watched if name not in series}
    return list(series.values())


def prepare(study: Study, measures: Measures, compute: Compute, may_widen: bool) -> Checked:
    check_series_last_for_run(study)
    check_size(study, measures, compute)
    checked = check(study, compute, series_to_check(study, measures), may_widen)
    check_series_last_for_run(study)
    check_size(study, measures, checked.compute)
    return checked


def run_draws(task: SweepTask, plan: Plan, compute: Compute, runner: Runner) -> Totals:
    """On GPUs chunks run together, with a thread for each batch and more to sample and save."""
    on_gpus, threads = compute.device == "gpu", None
    if runner.is_local and compute.engine != "fused" and (gpus := len(devices_for(compute.device))):
        busy = BATCHES_A_DEVICE * gpus + 1
        on_gpus, threads = True, max(busy, min(usable_cores(), _MOST_THREADS_A_GPU * gpus))
    as_one = plan.suits_a_gpu if on_gpus else None
    return runner.reduce(
        task, Totals, merge, plan.chunks, "draws", blocks=True, as_one=as_one, threads=threads
    )


def sweep(checked: Checked, measures: Measures, runner: Runner, folder: Path) -> "xr.DataTree":
    """Write the store and the tables. Returns the small groups, with the root's attributes."""
    study, compute = checked.study, checked.compute
    plan, engines = Plan(study, measures, compute.dtype), EnginesUsed(compute)
    task = SweepTask(study, measures, compute, plan)
    totals = run_draws(task, plan, compute, runner)
    engines.add(*totals.engines)
    from ensemble.sweep.collector import Collector  # slow, and so imported while the draws ran

    collector = Collector(study, measures, plan, runner.journal, folder)
    if (shares := share_of_chance(study, measures, compute, runner)) is not None:
        collector.write("share_of_chance", shares)
    with ThreadPoolExecutor(usable_cores()) as pool:
        return collector.finish(
            totals, pool, [*checked.warnings, *engines.notes], **engines.facts, **checked.facts
        )
