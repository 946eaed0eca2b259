"""A study's model as a function from the unknowns to the targets, and its derivatives."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.execution.differentiator import Differentiator
from ensemble.execution.simulator import Simulator
from ensemble.results.measurement import FINITE_CHECK, FIRST_METRIC, Measurement
from ensemble.results.metric_expressions import (
    as_baseline,
    evaluate,
    named_settings,
    named_values,
    settings_by_name,
)
from ensemble.self_check.check import CheckedStudy
from ensemble.sensitivity_analysis.constant_targets import ConstantTargets
from ensemble.sensitivity_analysis.derivatives import Derivatives
from ensemble.sensitivity_analysis.targets import TargetGroup, Targets
from ensemble.study.draws import Draws
from ensemble.study.study import Setting, Unknown

Values = Mapping[str, np.ndarray]
Named = dict[str, Value]
# The imaginary part of f(x + i h v) is h f'(x) v, with no cancellation however small h is.
_COMPLEX_STEP = 1e-30


class _Evaluator:
    """Turns what a kernel measured into the scalar targets."""

    def __init__(self, checked: CheckedStudy, targets: Targets, free: Collection[str] = ()) -> None:
        self.study = checked.study
        self._measurement = Measurement(self.study, targets.metrics, targets.series, free)
        self._constants = ConstantTargets(checked, targets.scalar, targets.metrics)

    def _named(self, scenario: int, values: Values, scalars: np.ndarray) -> Named:
        named = named_values(self._measurement, scenario, values, scalars)
        return {name: self._constants.snap(scenario, name, x) for name, x in named.items()}

    def _scalar_targets(self, group: TargetGroup, named: Named, draws: int) -> np.ndarray:
        rows = np.empty((len(group.targets.scalar), draws))
        for row, target in zip(rows, group.targets.scalar, strict=True):
            row[:] = self._constants.snap(group.scenario, target.tree, evaluate(target, named))
        return np.where(np.isfinite(rows), rows, np.nan)


class TargetFunction(_Evaluator):
    """Computes the targets, with one kernel for all scenarios."""

    def __init__(self, checked: CheckedStudy, targets: Targets) -> None:
        super().__init__(checked, targets)
        self._daily_constants = ConstantTargets(checked, targets.daily, targets.series)
        self._dtype = checked.compute.dtype
        self.simulator = Simulator(self._measurement.program(self._dtype), checked.compute)

    def at_values(self, group: TargetGroup, values: Values, noise: np.ndarray) -> np.ndarray:
        """Return the targets as (target, draw). `noise` indexes each draw's random stream."""
        own = self._run(group, group.scenario, values, noise)
        baseline = self._run(group, 0, values, noise) if group.runs_baseline else own
        named, by_day = (x | as_baseline(y) for x, y in zip(own, baseline, strict=True))
        targets = self._scalar_targets(group, named, len(noise))
        if not group.targets.daily:
            return targets
        shape = len(noise), len(self.study.recorded_days)
        daily = [
            self._daily_constants.snap(group.scenario, target.tree, evaluate(target, by_day))
            for target in group.targets.daily
        ]
        # Each draw's targets stay contiguous, because batches are summed draw by draw.
        columns = [targets.T, *(np.broadcast_to(x, shape) for x in daily)]
        return np.hstack(columns, dtype=self._dtype).T

    def sample(
        self, group: TargetGroup, draws: Draws, chunk: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run some of the study's own draws. Return the unknowns and targets, as (row, draw)."""
        values = draws(chunk)
        targets = self.at_values(group, values, np.arange(chunk.start, chunk.stop))
        return np.array([values[first.name] for first, *_ in group.unknowns.values()]), targets

    def _run(
        self, group: TargetGroup, scenario: int, values: Values, noise: np.ndarray
    ) -> tuple[Named, Named]:
        """Return what scalar targets read by draw, and what daily ones read by (draw, day)."""
        inputs = self._measurement.inputs(scenario, values, noise)
        batch = self.simulator.run(inputs, keep=bool(group.targets.daily))
        by_day: Named = {}
        if batch.rows is not None:
            settings = named_settings(self.study.scenarios[scenario], values)
            by_day = {name: np.reshape(x, (-1, 1)) for name, x in settings.items()}
            finite = np.isfinite(batch.scalars[FINITE_CHECK])[:, None]
            for i, series in enumerate(self._measurement.series):
                by_day[series.name] = np.where(finite, batch.rows[..., i], np.nan)
        return self._named(scenario, values, batch.scalars), by_day


class TargetDerivatives(_Evaluator):
    """Computes the targets' derivatives. `fixed` names the fixed parameters that must be inputs."""

    def __init__(self, checked: CheckedStudy, targets: Targets, fixed: Collection[str]) -> None:
        super().__init__(checked, targets, fixed)
        program, count = self._measurement.program(checked.compute.dtype), len(targets.metrics)
        self.differentiator = Differentiator(program, checked.compute, FIRST_METRIC, count)

    def slopes(
        self, group: TargetGroup, values: Values, draws: int, names: Sequence[str]
    ) -> Derivatives:
        """Differentiate by each of `names`, which are the group's unknowns or in `fixed`.

        The kernel gives the metrics' derivatives, and a complex step carries them to the targets.
        """
        named, moved = self._run(group, group.scenario, values, draws, names)
        baseline = (
            self._run(group, 0, values, draws, names) if group.runs_baseline else (named, moved)
        )
        named, moved = named | as_baseline(baseline[0]), moved | as_baseline(baseline[1])
        stepped = np.stack([evaluate(target, moved) for target in group.targets.scalar], axis=1)
        at = [values[group.unknowns[n][0].name] if n in group.unknowns else named[n] for n in names]
        return Derivatives(
            np.array([np.broadcast_to(x, draws) for x in at], float),
            self._scalar_targets(group, named, draws),
            np.where(np.isnan(stepped), np.nan, stepped.imag / _COMPLEX_STEP),
        )

    def _run(
        self, group: TargetGroup, scenario: int, values: Values, draws: int, names: Sequence[str]
    ) -> tuple[Named, Named]:
        """Return a scenario's named values by draw, and after a complex step by (name, draw)."""
        measurement = self._measurement
        parameters = self.study.scenarios[group.scenario].parameters

        def moves(setting: Setting, parameter: str | None) -> list[bool]:
            """Which of `names` move a setting. A fixed one moves wherever it has the same value."""
            return [
                setting in group.unknowns[name]
                if name in group.unknowns
                else parameter == name and setting == parameters[name].item()
                for name in names
            ]

        along = [moves(x.settings[scenario], x.freed) for x in measurement.binding.inputs]
        point = measurement.inputs(scenario, values, np.zeros(draws))
        scalars, of_metrics = self.differentiator.run(
            point, np.transpose([*along, [False] * len(names)])
        )
        settings = settings_by_name(self.study.scenarios[scenario])
        slopes = {name: np.array(moves(x, name))[:, None] for name, x in settings.items()}
        slopes |= {v.name: of_metrics[:, i] for i, v in enumerate(measurement.metrics)}
        step = np.full((len(names), draws), _COMPLEX_STEP)
        for row, name in zip(step, names, strict=True):
            if scenario != group.scenario and len(pair := group.unknowns.get(name, ())) == 2:
                row *= _density(pair[0], values) / _density(pair[1], values)  # At one quantile.
        named = self._named(scenario, values, scalars)
        read = named.keys() & {name for target in group.targets.scalar for name in target.names}
        return named, {name: named[name] + 1j * step * slopes[name] for name in read}


def _density(unknown: Unknown, values: Values) -> np.ndarray:
    assert unknown.distribution
    return unknown.distribution.pdf(values[unknown.name])
