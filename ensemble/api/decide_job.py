"""The job behind `ensemble decide`."""

from typing import TYPE_CHECKING

from ensemble.api.jobs import run_job
from ensemble.api.options import Options
from ensemble.decision.analysis import decide, prepare
from ensemble.decision.goal import read_goal
from ensemble.study.reading import Source, read_study

if TYPE_CHECKING:
    import xarray as xr


def decide_job(source: Source, options: Options) -> "xr.DataTree":
    study = read_study(source, options.draws, options.seed)
    goal, compute = read_goal(study), options.compute(study.layout.stochastic)
    checked = prepare(study, goal, compute, may_widen=options.precision is None)
    return run_job(
        "decide",
        checked.study,
        options,
        checked.compute,
        lambda runner, folder: decide(checked, goal, runner, folder),
    )
