"""The page's kernels. All are compiled before it opens, with each control as an input."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ensemble.dynamics.scope import Layout
from ensemble.dynamics.switches import MOST_SPLITS
from ensemble.errors import InputError
from ensemble.execution.simulator import ComputeSettings, Simulator
from ensemble.results.accuracy import finer_steps, trigger_series
from ensemble.results.measurement import Measurement, Variable, measures_of
from ensemble.self_check.check import CheckedStudy, check
from ensemble.self_check.ledger import watched_by_ledger
from ensemble.self_check.reruns import Compiled, Watched
from ensemble.study.binding import Binding
from ensemble.study.probing import trial_draws, with_steps
from ensemble.study.study import Study, fingerprint
from ensemble.sweep.monte_carlo import series_to_check

# How far the controls may shorten the step, and lengthen a delay.
MAX_STEP_DIVISOR, MAX_DELAY_FACTOR = 8, 4
# Contacts that depend on the population may be this far from those that were compiled in.
_CONTACT_TOLERANCE = 1e-5
_MOST_TWINS = 32
_RESTART_HINT = "Write the value in the study file, and start the page again."


class PrecompiledKernels:
    """Compiled kernels for each time step and precision that the sliders may call for.

    Args:
        study: The kernels run this study, and any that differs from it only in `free`.
        free: The names of the numbers that are inputs of the kernels.
        longest: Variants of the study whose delays the kernels must have enough stages for.
    """

    def __init__(self, study: Study, free: Collection[str], longest: Sequence[Study]) -> None:
        self._study, self._free, self._longest = study, free, longest
        self._signature, self.measures = KernelSignature(study, free), measures_of(study)
        self._series = series_to_check(study, self.measures)
        self._compiled: dict[tuple[int, str], list[tuple[Layout, Simulator]]] = {}
        self._twins: dict[str, tuple[Layout, Simulator]] = {}
        self._may_compile = self._may_be_misbuilt = True
        self._precisions = ["float64"] if study.layout.stochastic else ["float32", "float64"]
        self._steps = [study.model.steps_per_day]
        self._last_choice = 0, ""
        self._compile_ahead()
        self._may_compile = False

    def _compile_ahead(self) -> None:
        study, first = self._study, self._steps[0]
        checked_steps = self.checked(study).study.model.steps_per_day
        most = first
        if study.model.integrator == "rk4":
            most = MAX_STEP_DIVISOR * checked_steps
        elif study.layout.stochastic and study.model.data.get("integrator") == "rk4":
            most = 2 * first
        self._steps = []
        # The self-check also needs half of each step. Stop at a step so fine that it is refused.
        with suppress(InputError):
            for steps in (n for n in finer_steps(study) if n <= most):
                for precision in self._precisions:
                    self.kernel(with_steps(study, steps), precision)
                self._steps.append(steps)
                if study.layout.stochastic:  # Its check runs on kernels without chance.
                    self.checked(with_steps(study, steps))
            if study.model.integrator == "rk4":
                self.kernel(with_steps(study, 2 * self._steps[-1]), "float64")

    def has_step(self, steps_per_day: int) -> bool:
        return steps_per_day in self._steps

    def checked(
        self, study: Study, meanwhile: Callable[[Study, str], object] | None = None
    ) -> CheckedStudy:
        """Run the numerical self-check as `run` does, but only with the compiled time steps.

        `meanwhile` is first given the study and a precision, if the check is likely to choose them.
        """
        if not KernelSignature(study, self._free).matches(self._signature):
            raise InputError(
                "this changes more of the model than the page can follow", _RESTART_HINT
            )
        needed = study.model.steps_per_day
        steps = next((n for n in self._steps if n >= needed), None)
        if steps is None:
            raise InputError(
                f"this needs a step of 1/{needed} day, shorter than the page's", _RESTART_HINT
            )
        study = study if steps == needed else with_steps(study, steps)
        if meanwhile and steps == self._last_choice[0]:
            meanwhile(study, self._last_choice[1])
        compute = ComputeSettings("auto", self._precisions[0], "cpu")
        checked = check(
            study,
            compute,
            self._series,
            may_widen=True,
            kernel_for=lambda variant, _, settings, __: self.kernel(variant, settings.precision),
            twin_kernel_for=self._twin_kernel,
            # No slider changes a model's structure, but it can change a warning's figures.
            structure=self._may_be_misbuilt,
        )
        self._may_be_misbuilt = checked.is_misbuilt
        self._last_choice = checked.study.model.steps_per_day, checked.compute.precision
        return checked

    def _twin_kernel(
        self, twin: Study, series: Sequence[Variable], compute: ComputeSettings, watched: Watched
    ) -> Compiled:
        """Compiled when first needed, which may be during a move that makes a line suspect."""
        model, needed = twin.model, twin.layout
        kinds = [(dwell.kind, dwell.start) for dwell in model.dwells.values()]
        key = fingerprint(
            KernelSignature(twin, self._free).exact,
            [needed.stochastic, model.integrator, model.exponential, model.steps_per_day, kinds],
            [twin.record_every_days, series, watched],
        )
        layout, simulator = self._twins.pop(key, (None, None))
        if layout is None or not _has_room(layout, needed):
            roomy = self._layouts(twin)[-1]
            layout, simulator = roomy if _has_room(roomy, needed) else needed, None
        measurement = Measurement(replace(twin, layout=layout), [], series, self._free, watched)
        simulator = simulator or Simulator(measurement.program(compute.dtype), compute)
        self._twins = dict(list(self._twins.items())[-_MOST_TWINS:]) | {key: (layout, simulator)}
        return measurement, simulator

    def kernel(self, study: Study, precision: str) -> Compiled:
        """Return a measurement and a simulator that can run the study.

        The measurement's study has the compiled layout, which may have spare stages in its delays.
        """
        key, needed = (study.model.steps_per_day, precision), study.layout
        if key not in self._compiled and self._may_compile:
            self._compiled[key] = [
                (layout, self._compile(replace(study, layout=layout), precision))
                for layout in self._layouts(study)
            ]
        if key not in self._compiled:
            raise InputError("this needs a shorter step than the page has", _RESTART_HINT)
        roomy = [
            (layout, simulator)
            for layout, simulator in self._compiled[key]
            if all(count <= layout.stages[name] for name, count in needed.stages.items())
        ]
        if not roomy:
            raise InputError("this needs a longer delay than the page has room for", _RESTART_HINT)
        layout, simulator = roomy[0]
        if min(needed.switches_between_steps, MOST_SPLITS) > layout.switches_between_steps:
            raise InputError(
                "this switches within a step, which the page cannot follow", _RESTART_HINT
            )
        return self._measurement(replace(study, layout=layout), precision), simulator

    def _layouts(self, study: Study) -> list[Layout]:
        minimal, stages = study.layout, dict(study.layout.stages)
        for other in self._longest:
            with suppress(InputError):
                needs = with_steps(other, study.model.steps_per_day).layout.stages
                stages = {name: max(count, needs[name]) for name, count in stages.items()}
        stages = {
            name: min(n, MAX_DELAY_FACTOR * minimal.stages[name]) for name, n in stages.items()
        }
        splits = MOST_SPLITS if self._study.layout.switches_between_steps else 0
        roomy = replace(minimal, stages=stages, switches_between_steps=splits)
        # Spare stages change which random numbers are used.
        return [minimal, roomy] if minimal.stochastic and stages != minimal.stages else [roomy]

    def _measurement(self, study: Study, precision: str) -> Measurement:
        series = [*self._series, *trigger_series(study)]
        is_rerun = precision == "float64" and not study.layout.stochastic
        watched = watched_by_ledger(study, series) if is_rerun else ()
        return Measurement(study, self.measures.metrics, series, self._free, watched)

    def _compile(self, study: Study, precision: str) -> Simulator:
        measurement, compute = (
            self._measurement(study, precision),
            ComputeSettings("auto", precision, "cpu"),
        )
        simulator = Simulator(measurement.program(compute.dtype), compute)
        drawn, count = trial_draws(study, 4)
        simulator.run(measurement.inputs(0, drawn, np.zeros(count)), keep=True)
        return simulator


def _has_room(compiled: Layout, needed: Layout) -> bool:
    return compiled.switches_between_steps >= min(
        needed.switches_between_steps, MOST_SPLITS
    ) and all(count <= compiled.stages[name] for name, count in needed.stages.items())


class KernelSignature:
    """Everything that is compiled into a study's kernel, except the step and delays' lengths.

    Two studies whose signatures match can share a kernel.
    """

    def __init__(self, study: Study, free: Collection[str]) -> None:
        model = study.model
        self._matrices = [matrix for contacts in model.contacts for matrix in contacts.matrices]
        self.exact = fingerprint(
            model.data,
            model.strata,
            [expression.tree for expression in model.expressions()],
            [(name, parameter.default.shape) for name, parameter in model.parameters.items()],
            study.templates,
            study.intervention_labels,
            Binding(study, free, study.intervention_labels).outline(),
        )

    def matches(self, compiled: "KernelSignature") -> bool:
        return self.exact == compiled.exact and all(
            np.allclose(matrix, other, rtol=_CONTACT_TOLERANCE, atol=0)
            for matrix, other in zip(self._matrices, compiled._matrices, strict=True)
        )
