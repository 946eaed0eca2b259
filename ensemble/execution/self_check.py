"""Reruns a few draws in float64 and at half the step, and refines what the user left open."""

import functools
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.execution.simulator import Compute, Simulator, work_of_a_run
from ensemble.language.structure import may_be_rough
from ensemble.results.accuracy import (
    LARGEST_ERROR,
    TOLERANCE,
    Curves,
    Error,
    Yardstick,
    choose_step,
    triggering,
)
from ensemble.results.measurement import (
    FINITE_CHECK,
    PEAK_OUTFLOW,
    Measurement,
    Variable,
    columns_of,
)
from ensemble.study.probing import telling_draws, with_steps
from ensemble.study.study import Study

_DRAWS = (4, 64)
_FINEST_RERUN, _MOST_WORK = 257, 3e8
_MOST_VALUES = 2**23


class Rerun(NamedTuple):
    """`peak_outflow` is (scenario, draw): the most of a compartment that a step asked for."""

    curves: Curves
    peak_outflow: np.ndarray


@dataclass(frozen=True)
class Checked:
    """The study and the settings to run it with. A stochastic study has no reruns and no error."""

    study: Study
    compute: Compute
    error: float | None = None
    warnings: tuple[str, ...] = ()
    as_run: Rerun | None = None
    exact: Rerun | None = None

    @property
    def facts(self) -> dict[str, float]:
        return {} if self.error is None else {"numerical_error": min(self.error, LARGEST_ERROR)}


Compiled = tuple[Measurement, Simulator]


def _new_kernel(study: Study, series: Sequence[Variable], compute: Compute) -> Compiled:
    measurement = Measurement(study, [], series)
    return measurement, Simulator(measurement.program(compute.dtype), compute)


def check(
    study: Study,
    compute: Compute,
    series: Sequence[Variable],
    may_widen: bool,
    blurred: Callable[[Curves, Curves], bool] = lambda found, exact: False,
    kernel_for: Callable[[Study, Sequence[Variable], Compute], Compiled] = _new_kernel,
) -> Checked:
    """`may_widen` allows float64. `blurred` is a further reason to take it.

    `kernel_for` raises an InputError for a step that it cannot give.
    """
    if study.layout.stochastic:
        return Checked(study, compute)
    series = [*series, *triggering(study)]
    values = sum(v.size for v in series) * len(study.recorded_days) * len(study.scenarios)
    drawn, count = telling_draws(study, int(np.clip(_MOST_VALUES // values, *_DRAWS)))
    yardstick, first = Yardstick(study, series, drawn), study.model.steps_per_day

    much_finer = _much_finer(study, count)

    @functools.cache
    def stepped(steps: int) -> Study:
        return study if steps == first else with_steps(study, steps)

    @functools.lru_cache(maxsize=4)
    def rerun(steps: int, precision: str) -> Rerun:
        engine = "xla" if compute.engine == "xla" else "auto"
        kernel = kernel_for(stepped(steps), series, Compute(engine, precision, "cpu"))
        return _rerun(kernel, drawn, count)

    def error_at(steps: int) -> Error | None:
        try:
            halved = rerun(2 * steps, "float64")
        except InputError:
            return None
        whole = rerun(steps, "float64")
        finer = [halved]
        if much_finer > 2 * steps:
            with suppress(InputError):
                finer.append(rerun(much_finer, "float64"))
        return max(yardstick.of_step(whole.curves, x.curves, whole.peak_outflow) for x in finer)

    steps, of_step, warnings = first, Error(), []
    finest = steps
    if study.model.integrator == "rk4":
        steps, of_step, warning = choose_step(study, error_at)
        warnings += [warning] if warning else []
        finest = 2 * steps if of_step.size else steps
    as_run = rerun(steps, compute.precision)
    try:
        wide = rerun(steps, "float64")
    except TypeError:
        if not study.model.functions:
            raise
        why = "The step function does not run in float64, so its rounding was not checked."
        return Checked(study, compute, warnings=(why,))
    rounding = yardstick.error(as_run.curves, wide.curves)
    spare = TOLERANCE - of_step.size if of_step.size <= TOLERANCE else TOLERANCE
    if may_widen and (rounding.size > spare or blurred(as_run.curves, wide.curves)):
        compute, as_run, rounding = replace(compute, precision="float64"), wide, Error()
    elif rounding.size > TOLERANCE:
        warnings.append(f"In float32, {rounding}. Use --precision float64.")
    error = of_step.size + rounding.size
    return Checked(
        stepped(steps), compute, error, tuple(warnings), as_run, rerun(finest, "float64")
    )


def _much_finer(study: Study, draws: int) -> int:
    """Steps a day for a further rerun, if the model needs one. Odd, to share few points."""
    if study.model.integrator != "rk4" or not may_be_rough(study.model, study.layout.names):
        return 0
    model = study.model
    room = _MOST_WORK * model.steps_per_day / (work_of_a_run(study) * draws * len(study.scenarios))
    if any(dwell.kind != "erlang" for dwell in model.dwells.values()):
        room = math.sqrt(room * model.steps_per_day)  # Queues grow as the step shrinks.
    return int(min(room, _FINEST_RERUN)) | 1


def _rerun(kernel: Compiled, drawn: dict[str, np.ndarray], count: int) -> Rerun:
    measurement, simulator = kernel
    study, series = measurement.study, measurement.series
    batches = [
        simulator.run(measurement.inputs(i, drawn, np.zeros(count)), keep=True)
        for i in range(len(study.scenarios))
    ]
    scalars = np.array([batch.scalars for batch in batches], float)
    rows = np.array([batch.rows for batch in batches], float)
    rows[~np.isfinite(scalars[:, FINITE_CHECK])] = np.nan
    curves = {
        v.name: rows[..., at].reshape(*rows.shape[:3], *v.shape) for v, at in columns_of(series)
    }
    return Rerun(curves, scalars[:, PEAK_OUTFLOW])
