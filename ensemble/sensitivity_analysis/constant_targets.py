"""Detects targets that vary by numerical error alone, whose indices would be meaningless."""

from collections.abc import Sequence

import numpy as np

from ensemble.language.expressions import Expression, Tree
from ensemble.results.accuracy import Curves
from ensemble.results.measurement import Variable
from ensemble.results.metric_expressions import as_baseline, evaluate, has_jumps, named_settings
from ensemble.self_check.check import CheckedStudy
from ensemble.sensitivity_analysis.targets import Targets
from ensemble.study.cell_names import cell_name
from ensemble.study.probing import trial_draws
from ensemble.study.study import Study

# Rounding may make up this share of a target's range before float64 is taken.
_MAX_ROUNDING_SHARE = 0.01
_FLOAT64_NOISE = 1e-11
# The largest error among all the draws exceeds that among the few that were rerun.
_SAFETY_FACTOR = 4


def curve_of(study: Study, variable: Variable) -> Variable:
    """Return the daily series behind an output's metric."""
    name = cell_name(variable.source, dict(variable.cell), study.model.strata)
    return Variable(name, variable.source, cell=variable.cell)


def _range(values: np.ndarray, axis: int) -> np.ndarray:
    return np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis)


def _and_their_parts(
    study: Study, targets: Sequence[Expression], variables: Sequence[Variable]
) -> list[Expression]:
    parts = [Expression(v.name, v.name, study.place) for v in variables]
    return list({expression.tree: expression for expression in [*parts, *targets]}.values())


def _in_trials(
    study: Study, target: Expression, variables: Sequence[Variable], curves: Curves
) -> tuple[np.ndarray, np.ndarray] | None:
    """Evaluate a target on the self-check's curves, unless it jumps or they do not give it.

    Returns:
        Its values, and how far float64 rounding can move them, each as (scenario, draw, day). A
        scalar target has one day.
    """
    read = [v for v in variables if v.name in target.names]
    if not read or has_jumps(target) or {v.statistic for v in read} - {None, "peak", "final"}:
        return None
    measured = {}
    for v in read:
        curve = curves[curve_of(study, v).name]
        reduced = curve.max(2, keepdims=True) if v.statistic == "peak" else curve[..., -1:]
        measured[v.name] = reduced if v.statistic else curve
    shape = measured[read[0].name].shape
    drawn = {name: x[:, None] for name, x in trial_draws(study, shape[1])[0].items()}
    scenarios = [
        named_settings(scenario, drawn) | {name: x[i] for name, x in measured.items()}
        for i, scenario in enumerate(study.scenarios)
    ]
    values, noise = np.zeros((2, *shape))
    for i, own in enumerate(scenarios):
        named = dict.fromkeys(target.names, np.float64(np.nan)) | own | as_baseline(scenarios[0])
        values[i] = evaluate(target, named)
        for name in target.names:
            nudged = evaluate(target, named | {name: named[name] * (1 + _FLOAT64_NOISE)})
            with np.errstate(invalid="ignore"):
                noise[i] += np.abs(nudged - values[i])
    return np.where(np.isfinite(values), values, np.nan), noise


def rounding_is_visible(study: Study, targets: Targets, found: Curves, exact: Curves) -> bool:
    """Return whether the error of `found` against `exact` is over 1% of any target's range."""
    for target in _and_their_parts(study, targets.scalar, targets.metrics):
        own, true = (_in_trials(study, target, targets.metrics, c) for c in (found, exact))
        if own and true:
            error, spread = _range(own[0] - true[0], 1), _range(true[0], 1)
            if (error > _MAX_ROUNDING_SHARE * spread).any():
                return True
    return False


class ConstantTargets:
    """Removes the numerical noise from what was constant in the self-check's reruns.

    That covers the `targets`, and the metrics or series in `variables` that they read.
    """

    def __init__(
        self, checked: CheckedStudy, targets: Sequence[Expression], variables: Sequence[Variable]
    ) -> None:
        # Each has a constant and a tolerance by (scenario, day). Where it varies, it tolerates 0.
        self._constants: dict[Tree, tuple[np.ndarray, np.ndarray]] = {}
        if not (checked.as_run and checked.exact):
            return
        study, runs = checked.study, (checked.as_run.curves, checked.exact.curves)
        for target in _and_their_parts(study, targets, variables):
            as_run, in_float64 = (_in_trials(study, target, variables, c) for c in runs)
            if as_run and in_float64:
                exact, rounding = in_float64
                error = as_run[0] - exact
                noise = _range(error, 1) + np.fmax.reduce(rounding, 1)
                tolerance = _SAFETY_FACTOR * (np.fmax.reduce(np.abs(error), 1) + noise)
                tolerance = np.where(_range(exact, 1) <= noise, tolerance, 0.0)
                self._constants[target.tree] = np.fmax.reduce(exact, 1), tolerance
        for v in variables:
            if v.statistic == "peak_day":  # A flat curve has no peak day.
                curve = runs[1][curve_of(study, v).name]
                size = np.fmax.reduce(np.abs(curve), (1, 2))[:, None]
                flat = np.fmax.reduce(_range(curve, 2), 1)[:, None] <= _FLOAT64_NOISE * size
                self._constants[v.name] = np.zeros(flat.shape), np.where(flat, np.inf, 0.0)

    def snap(self, scenario: int, tree: Tree, values: np.ndarray) -> np.ndarray:
        """Return the values, by draw or (draw, day), with those near their constant set to it."""
        if tree not in self._constants:
            return values
        level, tolerance = (x[scenario] for x in self._constants[tree])
        if not tolerance.any():
            return values
        return np.where(np.abs(values - level) <= tolerance, level, values)
