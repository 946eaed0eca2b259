"""A study's model as a function from the unknowns to the targets, and its derivatives."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ensemble.execution.differentiator import Differentiator
from ensemble.execution.simulator import Simulator
from ensemble.results.measurement import (
    FINITE_CHECK,
    FIRST_METRIC,
    Measurement,
    Variable,
)
from ensemble.self_check.check import CheckedStudy
from ensemble.sensitivity_analysis.constant_targets import ConstantTargets
from ensemble.sensitivity_analysis.derivatives import Derivatives
from ensemble.study.study import Study, Unknown

Values = Mapping[str, np.ndarray]


class TargetFunction:
    """Computes the targets, with one kernel for all scenarios.

    The targets are the metrics, then each day of each series.
    """

    def __init__(
        self, checked: CheckedStudy, metrics: Sequence[Variable], series: Sequence[Variable]
    ) -> None:
        study, compute = checked.study, checked.compute
        self._constants = ConstantTargets(checked, [*metrics, *series])
        self.study, self._measurement = study, Measurement(study, metrics, series)
        self.simulator = Simulator(self._measurement.program(compute.dtype), compute)

    def at_values(self, scenario: int, values: Values, noise: np.ndarray) -> np.ndarray:
        """Return the targets as (target, draw). `noise` indexes each draw's random stream."""
        inputs = self._measurement.inputs(scenario, values, noise)
        batch = self.simulator.run(inputs, keep=bool(self._measurement.series))
        # A level that is never passed counts as passed on the day after the last.
        targets = np.nan_to_num(batch.scalars[FIRST_METRIC:], nan=self.study.days + 1)
        if batch.rows is not None:
            # Each draw's targets stay contiguous, because batches are summed draw by draw.
            targets = np.hstack([targets.T, *np.moveaxis(batch.rows, -1, 0)]).T
        failed = ~np.isfinite(batch.scalars[FINITE_CHECK])
        targets[:, failed] = np.nan
        return self._constants.snap(scenario, targets)


def values_at(study: Study, unknowns: Sequence[Unknown], unit: np.ndarray) -> dict[str, np.ndarray]:
    """Return the unknowns at the quantile levels `unit`. Given draws use empirical quantiles."""
    return {
        unknown.name: unknown.distribution.quantile(row)
        if unknown.distribution
        else np.quantile(study.given[unknown.name][: study.draws], row, method="inverted_cdf")
        for unknown, row in zip(unknowns, unit, strict=True)
    }


class TargetDerivatives:
    """Computes derivatives of metrics. `fixed` names the fixed parameters that must be inputs."""

    def __init__(
        self, checked: CheckedStudy, metrics: Sequence[Variable], fixed: Collection[str]
    ) -> None:
        study, compute = checked.study, checked.compute
        self._constants = ConstantTargets(checked, metrics)
        self.study, self._measurement = study, Measurement(study, metrics, [], fixed)
        program, count = self._measurement.program(compute.dtype), sum(v.size for v in metrics)
        self.differentiator = Differentiator(program, compute, FIRST_METRIC, count)

    def slopes(
        self, scenario: int, values: Values, draws: int, names: Sequence[str]
    ) -> Derivatives:
        """Differentiate with respect to each of `names`, which are unknowns or in `fixed`."""
        point = self._measurement.inputs(scenario, values, np.zeros(draws))
        labels = []
        for entry in self._measurement.binding.inputs:
            setting = entry.settings[scenario]
            labels.append(setting.name if isinstance(setting, Unknown) else entry.freed)
        along = np.array([[label == name for label in [*labels, None]] for name in names])
        scalars, slopes = self.differentiator.run(point, along)
        targets = np.where(np.isfinite(scalars[FINITE_CHECK]), scalars[FIRST_METRIC:], np.nan)
        targets = self._constants.snap(scenario, targets)
        return Derivatives(point[along.argmax(1)], targets.astype(float), slopes.astype(float))
