"""Detects targets that vary by numerical error alone, whose indices would be meaningless."""

from collections.abc import Sequence

import numpy as np

from ensemble.results.accuracy import Curves
from ensemble.results.measurement import OF_OUTPUT, Variable
from ensemble.self_check.check import CheckedStudy

# Rounding may make up this share of a target's range before float64 is taken.
_MAX_ROUNDING_SHARE = 0.01
_FLOAT64_NOISE = 1e-11
# The largest error among all the draws exceeds that among the few that were rerun.
_SAFETY_FACTOR = 4


def _reduce(curves: np.ndarray, statistic: str | None) -> np.ndarray:
    """Reduce (scenario, draw, day) curves to their peak or final value, keeping the last axis."""
    if statistic is None:
        return curves
    return curves.max(2, keepdims=True) if statistic == "peak" else curves[..., -1:]


def _range(values: np.ndarray, axis: int) -> np.ndarray:
    return np.fmax.reduce(values, axis) - np.fmin.reduce(values, axis)


def rounding_is_visible(targets: Sequence[Variable], found: Curves, exact: Curves) -> bool:
    """Return whether the error of `found` against `exact` is over 1% of any target's range."""
    for target in targets:
        if target.statistic in ("peak", "final"):
            own, true = (_reduce(c[target.source], target.statistic) for c in (found, exact))
            if (_range(own - true, 1) > _MAX_ROUNDING_SHARE * _range(true, 1)).any():
                return True
    return False


class ConstantTargets:
    """Removes the numerical noise from targets that were constant in the self-check's reruns.

    The targets are the metrics, then each day of each series.
    """

    def __init__(self, checked: CheckedStudy, variables: Sequence[Variable]) -> None:
        parts = [self._level_and_tolerance(checked, variable) for variable in variables]
        self._levels, self._tolerances = (np.hstack(part) for part in zip(*parts, strict=True))

    def snap(self, scenario: int, targets: np.ndarray) -> np.ndarray:
        """Set values within a constant target's tolerance to that constant, in place.

        `targets` is (target, draw).
        """
        for i in np.flatnonzero(self._tolerances[scenario] > 0):
            level = self._levels[scenario, i]
            targets[i, np.abs(targets[i] - level) <= self._tolerances[scenario, i]] = level
        return targets

    @staticmethod
    def _level_and_tolerance(
        checked: CheckedStudy, variable: Variable
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return constants and tolerances by (scenario, target). A varying target tolerates 0."""
        study, statistic = checked.study, variable.statistic
        if not (checked.as_run and checked.exact) or statistic not in (None, *OF_OUTPUT):
            nothing = np.zeros((len(study.scenarios), 1 if statistic else len(study.recorded_days)))
            return nothing, nothing
        as_run, exact = (run.curves[variable.source] for run in (checked.as_run, checked.exact))
        size = np.fmax.reduce(np.abs(exact), (1, 2))[:, None]
        if statistic == "peak_day":  # A flat curve has no peak day.
            flat = np.fmax.reduce(_range(exact, 2), 1)[:, None] <= _FLOAT64_NOISE * size
            return np.zeros(flat.shape), np.where(flat, np.inf, 0.0)
        as_run, exact = _reduce(as_run, statistic), _reduce(exact, statistic)
        level = np.fmax.reduce(exact, 1)
        noise = _range(as_run - exact, 1) + _FLOAT64_NOISE * np.abs(level)
        tolerance = _SAFETY_FACTOR * (np.fmax.reduce(np.abs(as_run - exact), 1) + noise)
        return level, np.where(_range(exact, 1) <= noise, tolerance, 0.0)
