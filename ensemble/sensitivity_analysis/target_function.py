"""A study's model as a function from the unknowns to the targets, and its derivatives."""

from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.engines.program import Program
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
    """Computes forward-mode derivatives of metrics.

    The direction is an input of the kernel, so one kernel serves every parameter. `fixed` names the
    fixed parameters that must also be inputs.
    """

    def __init__(
        self, checked: CheckedStudy, metrics: Sequence[Variable], fixed: Collection[str]
    ) -> None:
        study, compute = checked.study, checked.compute
        self._constants = ConstantTargets(checked, metrics)
        self.study, self._measurement = study, Measurement(study, metrics, [], fixed)
        inputs = self._measurement.program(compute.dtype).inputs
        self.simulator = Simulator(Program(self._function, 2 * inputs, compute.dtype), compute)

    def _function(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        point, direction = jnp.split(inputs, 2)
        values, slopes = jax.jvp(lambda x: self._measurement.function(x)[0], (point,), (direction,))
        return jnp.concatenate([values, slopes]), jnp.zeros((1, 0))

    def slopes(
        self, scenario: int, values: Values, draws: int, names: Sequence[str]
    ) -> Derivatives:
        """Differentiate with respect to each of `names`, which are unknowns or in `fixed`."""
        point = self._measurement.inputs(scenario, values, np.zeros(draws))
        labels = []
        for entry in self._measurement.binding.inputs:
            setting = entry.settings[scenario]
            labels.append(setting.name if isinstance(setting, Unknown) else entry.freed)
        at, slopes = [], []
        for name in names:
            along = np.array([label == name for label in [*labels, None]])
            direction = np.broadcast_to(along[:, None], point.shape)
            found, slope = np.split(self.simulator.run(np.vstack([point, direction])).scalars, 2)
            at.append(point[along.argmax()])
            slopes.append(slope[FIRST_METRIC:])
        targets = np.where(np.isfinite(found[FINITE_CHECK]), found[FIRST_METRIC:], np.nan)
        targets = self._constants.snap(scenario, targets)
        return Derivatives(np.array(at), targets.astype(float), np.array(slopes, float))
