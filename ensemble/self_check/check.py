"""The self-check of a job: a few trial draws, run again in other ways.

In float64 and at half the step, they measure the numerical error, and refine what the user left
open. The same runs fill the ledger, and stand beside the twins.
"""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ensemble.errors import InputError
from ensemble.execution.progress import doing
from ensemble.execution.simulator import ComputeSettings, Simulator, work_per_run
from ensemble.language.structure import may_be_rough
from ensemble.results.accuracy import (
    LARGEST_ERROR,
    TOLERANCE,
    Curves,
    Error,
    ErrorNorm,
    choose_step,
    trigger_series,
)
from ensemble.results.measurement import Variable
from ensemble.self_check.budget import Budget, work_of
from ensemble.self_check.fitted_courses import strayed_courses
from ensemble.self_check.ledger import watched_by_ledger
from ensemble.self_check.reruns import Compiled, KernelFor, Rerun, TrialDraws, new_kernel, rerun
from ensemble.self_check.review import ledger_warnings, structure_warnings
from ensemble.self_check.twins import Twins
from ensemble.study.probing import trial_draws, with_steps
from ensemble.study.series.alignment import trial_alignments
from ensemble.study.study import Study
from ensemble.study.trial_parameters import deterministic

_DRAWS = (4, 64)
_FINEST_RERUN, _MOST_WORK = 257, 3e8
_MOST_VALUES = 2**23
# A model is tried on fewer draws if one rerun would be more work than this.
_WORK_OF_A_RERUN, _FEWER_DRAWS = 3e8, (16, 32)

#: Gives the job's own kernel for the study at the step that was chosen.
OwnKernel = Callable[[Study], Compiled]


@dataclass(frozen=True)
class CheckedStudy:
    """The study and the settings to run it with. A stochastic study has no reruns and no error."""

    study: Study
    compute: ComputeSettings
    error: float | None = None
    warnings: tuple[str, ...] = ()
    as_run: Rerun | None = None
    exact: Rerun | None = None
    #: Whether any of the warnings is about the model's structure, and not about its draws.
    is_misbuilt: bool = False
    #: The job's own kernel, if the check has compiled it.
    simulator: Simulator | None = None

    @property
    def facts(self) -> dict[str, float]:
        return {} if self.error is None else {"numerical_error": min(self.error, LARGEST_ERROR)}


@doing("checking the model")
def check(
    study: Study,
    compute: ComputeSettings,
    series: Sequence[Variable],
    may_widen: bool,
    blurred: Callable[[Curves, Curves], bool] = lambda found, exact: False,
    kernel_for: KernelFor = new_kernel,
    twin_kernel_for: KernelFor = new_kernel,
    structure: bool = True,
    own_kernel: OwnKernel | None = None,
) -> CheckedStudy:
    """Check a study, and choose its step and precision.

    Args:
        series: What the job reads of each draw. Nothing else can raise a warning.
        may_widen: Whether float64 may be taken in place of float32.
        blurred: A further reason to take float64, from the curves in both precisions.
        kernel_for: The source of kernels, for a caller that has compiled them ahead.
        twin_kernel_for: The same for variants of the study, which cannot be foreseen.
        structure: False leaves out the checks that do not depend on the draws.
        own_kernel: It serves for the run in float32, if it records all that is compared.
    """
    twins = _twins(study, [*series, *trigger_series(study)], twin_kernel_for)
    checked = CheckedStudy(study, compute, warnings=tuple(strayed_courses(study)))
    if not study.layout.stochastic:
        checked = _check_numerics(twins, compute, may_widen, blurred, kernel_for, own_kernel)
    misbuilt = structure_warnings(checked.study, twins) if structure else []
    warnings = *misbuilt, *checked.warnings, *ledger_warnings(checked.study, twins)
    return replace(checked, warnings=warnings, is_misbuilt=bool(misbuilt))


@doing("checking the model")
def review(study: Study, outputs: Sequence[str], posterior: TrialDraws | None = None) -> list[str]:
    """The twins and the ledger for a fit, which measures its own numerical error.

    The ledger needs draws of the `posterior`: the priors reach values that the data rule out.
    """
    study, series = next(trial_alignments(study)), [Variable(x, x) for x in dict.fromkeys(outputs)]
    twins = _twins(study, [*series, *trigger_series(study)], new_kernel)
    if posterior is None:
        return structure_warnings(study, twins)
    # A fit has no metrics, so it misses no peak.
    twins = replace(twins, draws=posterior, watched=watched_by_ledger(study, []))
    return [*structure_warnings(study, twins), *ledger_warnings(study, twins)]


def _twins(study: Study, series: Sequence[Variable], kernel_for: KernelFor) -> Twins:
    values = sum(v.size for v in series) * len(study.recorded_days) * len(study.scenarios)
    plain = deterministic(study) if study.layout.stochastic else study
    count = int(np.clip(_MOST_VALUES // values, *_DRAWS))
    for fewer in reversed(_FEWER_DRAWS):
        count = min(count, fewer) if work_of(plain, count) > _WORK_OF_A_RERUN else count
    drawn, count = trial_draws(study, count)
    exact = ComputeSettings("auto", "float64", "cpu")
    draws, watched = TrialDraws(drawn, count, count // 2), watched_by_ledger(study, series)
    return Twins(plain, series, draws, exact, kernel_for, watched)


def _check_numerics(
    twins: Twins,
    compute: ComputeSettings,
    may_widen: bool,
    blurred: Callable[[Curves, Curves], bool],
    kernel_for: KernelFor,
    own_kernel: OwnKernel | None,
) -> CheckedStudy:
    """Also moves `twins` on to the finest step that was needed, with its run."""
    study, series, draws = twins.study, twins.series, twins.draws
    error_norm, first = ErrorNorm(study, series, draws.values), study.model.steps_per_day
    much_finer, budget = _much_finer(study, draws.size), Budget(study)

    @functools.cache
    def stepped(steps: int) -> Study:
        return study if steps == first else with_steps(study, steps)

    @functools.lru_cache(maxsize=4)
    def run(steps: int, precision: str) -> Rerun:
        watched = twins.watched if precision == "float64" else ()
        settings = replace(twins.compute, precision=precision)
        is_needed = steps <= 2 * first or steps == much_finer
        budget.spend(stepped(steps), draws.size, is_needed or is_chosen)
        with doing(f"checking the model at a step of {Fraction(1, steps)} day"):
            return rerun(kernel_for(stepped(steps), series, settings, watched), draws)

    def error_at(steps: int) -> Error | None:
        try:
            halved = run(2 * steps, "float64")
        except InputError:
            return None
        whole = run(steps, "float64")
        finer = [halved]
        if much_finer > 2 * steps:
            with suppress(InputError):
                finer.append(run(much_finer, "float64"))
        return max(error_norm.of_step(whole.curves, x.curves, whole.peak_outflow) for x in finer)

    steps, of_step, warnings = first, Error(), []
    finest, is_chosen = steps, False
    if study.model.integrator == "rk4":
        steps, of_step, warning = choose_step(study, error_at)
        warnings += [warning] if warning else []
        finest = 2 * steps if of_step.size else steps
    is_chosen, simulator = True, None
    own = own_kernel(stepped(steps)) if own_kernel and compute.precision == "float32" else None
    if own and (names := _recorded_as(series, own[0].series)):
        as_run, simulator = rerun(own, draws), own[1]
        as_run = as_run._replace(curves={v.name: as_run.curves[names[v]] for v in series})
    else:
        as_run = run(steps, compute.precision)
    try:
        wide = run(steps, "float64")
    except TypeError:
        if not study.model.functions:
            raise
        why = "The step function does not run in float64, so its rounding was not checked."
        return CheckedStudy(study, compute, warnings=(why,))
    rounding = error_norm.error(as_run.curves, wide.curves)
    spare = TOLERANCE - of_step.size if of_step.size <= TOLERANCE else TOLERANCE
    if may_widen and (rounding.size > spare or blurred(as_run.curves, wide.curves)):
        compute, as_run, rounding = replace(compute, precision="float64"), wide, Error()
        simulator = None
    elif rounding.size > TOLERANCE:
        warnings.append(f"In float32, {rounding}. Use --precision float64.")
    error = of_step.size + rounding.size
    twins.study, twins.original = stepped(finest), run(finest, "float64")
    return CheckedStudy(
        stepped(steps), compute, error, tuple(warnings), as_run, twins.original, simulator=simulator
    )


def _recorded_as(wanted: Sequence[Variable], recorded: Sequence[Variable]) -> dict[Variable, str]:
    """Return the name under which each series is recorded, or nothing unless all of them are."""
    names = {v.curve: v.name for v in recorded}
    return {v: names[v.curve] for v in wanted} if all(v.curve in names for v in wanted) else {}


def _much_finer(study: Study, draws: int) -> int:
    """Steps a day for a further rerun, if the model needs one. Odd, to share few points."""
    if study.model.integrator != "rk4" or not may_be_rough(study.model, study.layout.names):
        return 0
    model = study.model
    room = _MOST_WORK * model.steps_per_day / (work_per_run(study) * draws * len(study.scenarios))
    if any(dwell.kind != "erlang" for dwell in model.dwells.values()):
        room = math.sqrt(room * model.steps_per_day)  # Queues grow as the step shrinks.
    return int(min(room, _FINEST_RERUN)) | 1
