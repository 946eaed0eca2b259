"""The optimiser, which sees a plan only through its estimated objective and constraints.

It first scans the bounds, on a grid for one decision and with Sobol points for more. From the best
points, a smooth problem is solved by SLSQP (Kraft 1988) with exact gradients. Any other problem, or
one on which SLSQP fails, is solved by differential evolution (Storn and Price 1997). Last,
each decision moves towards doing nothing for as long as that costs nothing.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from ensemble.decision.in_sample import PlanEstimates
from ensemble.decision.search_space import SearchSpace
from ensemble.decision.statistics import ROUNDING

_STARTS, _APART = 3, 0.15
# These are relative: to a decision's range, and to an estimate's range over the scan.
_RESOLUTION, _TOLERANCE = 2e-4, 1e-6
_FAILED = 1e30
_LINE_POINTS, _LINE_ROUNDS = 8, 3


class BestPlan(NamedTuple):
    """The best plan that was tried. Tuples sort by feasibility first, and then by the objective.

    Attributes:
        violation: The sum of the relative violations of the constraints. It is 0 if feasible.
        loss: The objective, with its sign set so that less is better.
        figures: The in-sample estimates of the objective and of each constraint.
    """

    violation: float
    loss: float
    plan: tuple[float, ...]
    figures: tuple[float, ...]


def is_flat(losses: Sequence[float]) -> bool:
    """Whether the losses differ by no more than rounding."""
    return bool(np.ptp(losses) <= ROUNDING * abs(min(losses)))


def tie_tolerance(losses: Sequence[float]) -> float:
    """Return how far above the least of these losses another still counts as equal to it."""
    spread = float(np.ptp(losses))
    return spread if is_flat(losses) else ROUNDING * min(spread, abs(min(losses)))


class PlanOptimiser:
    """Optimises one scenario's decisions. Evaluations are cached across a trade-off's limits.

    Args:
        run: Evaluates plans of the shape (plan, decision), with gradients if its second argument
            is true.
        signs: 1 where less is better and -1 where more is, for the objective and each constraint.
        smooth: Whether to try SLSQP before differential evolution.
    """

    def __init__(
        self,
        run: Callable[[np.ndarray, bool], PlanEstimates],
        box: SearchSpace,
        signs: Sequence[int],
        smooth: bool,
        seed: int,
    ) -> None:
        self._run, self._box, self._smooth, self._seed = run, box, smooth, seed
        self._signs, self._size = np.array(signs), len(box.low)
        self._cache: dict[tuple[float, ...], np.ndarray] = {}
        self.methods: set[str] = set()
        self.converged = True
        self._scan = self._scan_points()
        scanned = np.ma.masked_invalid(self._evaluate(self._scan)[:, :-1])
        spread = np.ma.filled(scanned.max(0) - scanned.min(0), 0)
        self._scales = np.where(spread > 0, spread, 1.0)

    def improve(self, limits: Sequence[float]) -> None:
        """Optimise under these limits of the constraints. `best` then gives the result."""
        if not self._size:
            return
        loss, violation = self._scores(self._evaluate(self._scan), limits)
        ranked = self._scan[np.lexsort([loss, violation])]
        if self._smooth and all([self._slsqp(x, limits) for x in _separated_starts(ranked)]):  # noqa: C419
            self.methods.add("SLSQP with exact gradients")
        else:
            self.methods.add("differential evolution")
            self._differential_evolution(ranked[: 8 + 8 * self._size], limits)

    def best(self, limits: Sequence[float]) -> BestPlan:
        plans, figures = list(self._cache), np.array(list(self._cache.values()))
        loss, violation = self._scores(figures, limits)
        i = np.lexsort([loss, violation])[0]
        return BestPlan(float(violation[i]), float(loss[i]), plans[i], tuple(figures[i, :-1]))

    @property
    def losses(self) -> list[float]:
        """The loss of every plan tried that has one."""
        return [self._signs[0] * x[0] for x in self._cache.values() if np.isfinite(x[0])]

    def least_change(self, limits: Sequence[float], neutral: np.ndarray) -> BestPlan:
        """Return the plan nearest to `neutral` of those found that are as good as the best.

        The plan moves as a whole if it can, and then one decision at a time.
        """
        best = chosen = self.best(limits)
        if not self._size or best.loss == _FAILED:
            return best
        neutral, width = self._box.nearest(neutral), self._box.high - self._box.low
        tolerance = tie_tolerance(self.losses)
        for moved in [np.ones(self._size, bool), *np.eye(self._size, dtype=bool)]:
            near = start = np.array(chosen.plan)
            far = np.where(moved, neutral, near)
            for _ in range(_LINE_ROUNDS if moved.sum() == 1 else 1):
                line = self._box.nearest(np.linspace(near, far, _LINE_POINTS + 1))
                figures = self._evaluate_plans(line)
                loss, violation = self._scores(figures, limits)
                # A small step from a smooth optimum also costs next to nothing, but is no tie.
                is_far = (np.abs(line - start) / width).max(1) > 0.01
                tied = (violation <= best.violation) & (loss <= best.loss + tolerance * is_far)
                if (i := np.flatnonzero(tied).max(initial=0)) > 0:
                    plan = tuple(line[i].tolist())
                    chosen = BestPlan(violation[i], loss[i], plan, tuple(figures[i, :-1]))
                near, far = line[i], line[min(i + 1, _LINE_POINTS)]
        return chosen

    def idle(self, plan: Sequence[float]) -> list[bool]:
        """Return for each decision whether no figure depends on it, with the rest of this plan."""
        across = self._box.nearest(np.linspace(self._box.low, self._box.high, _LINE_POINTS + 1))
        lines = (
            np.vstack([plan, np.where(x, across, plan)]) for x in np.eye(self._size, dtype=bool)
        )
        return [all(map(is_flat, self._evaluate_plans(line).T[:-1])) for line in lines]

    def _scan_points(self) -> np.ndarray:
        if self._size < 2:
            return np.linspace(0, 1, 65)[:, None] if self._size else np.empty((1, 0))
        power = int(np.ceil(np.log2(64 * self._size)))
        inside = qmc.Sobol(self._size, seed=self._seed).random_base2(power)
        return np.vstack([np.unique(inside[:16].round(), axis=0), inside])

    def _evaluate(self, unit: np.ndarray) -> np.ndarray:
        """Evaluate points of the unit cube."""
        return self._evaluate_plans(self._box.plans(unit))

    def _evaluate_plans(self, rows: np.ndarray) -> np.ndarray:
        """Return each plan's figures, running only the plans that are not in the cache."""
        plans = [tuple(plan) for plan in rows.tolist()]
        if new := [plan for plan in dict.fromkeys(plans) if plan not in self._cache]:
            self._cache.update(zip(new, self._run(np.array(new), False).figures, strict=True))
        return np.array([self._cache[plan] for plan in plans]).reshape(-1, len(self._signs) + 1)

    def _scores(self, figures: np.ndarray, limits: Sequence[float]) -> tuple[np.ndarray, ...]:
        """Return each plan's loss and its violation of the constraints.

        Violations are relative to the limits, so they can be compared across scenarios. The guide,
        which is the last column of `figures`, breaks ties between them.
        """
        losses, bounds = self._signs * figures[:, :-1], self._signs[1:] * np.array(limits)
        over = np.maximum(losses[:, 1:] - bounds, 0) / np.where(bounds == 0, 1, np.abs(bounds))
        violation = over.sum(1) * (1 + _TOLERANCE * figures[:, -1])
        finite = np.isfinite(figures).all(1)
        return np.where(finite, losses[:, 0], _FAILED), np.where(finite, violation, _FAILED)

    def _differential_evolution(self, population: np.ndarray, limits: Sequence[float]) -> None:
        def scores(unit: np.ndarray) -> tuple[np.ndarray, ...]:
            return self._scores(self._evaluate(np.reshape(unit.T, (-1, self._size))), limits)

        def violation(unit: np.ndarray) -> np.ndarray:
            return scores(unit)[1].reshape(1, *unit.shape[1:])

        history, patience, max_iterations = [], 8 + 6 * self._size, 50 + 50 * self._size

        def is_done(intermediate_result: optimize.OptimizeResult) -> bool:
            history.append(self.best(limits)[:2])
            stalled = len(history) > patience and history[-1] == history[-1 - patience]
            return stalled or np.ptp(intermediate_result.population, axis=0).max() < _RESOLUTION

        optimize.differential_evolution(
            lambda unit: scores(unit)[0],
            [(0, 1)] * self._size,
            constraints=optimize.NonlinearConstraint(violation, -np.inf, 0),
            init=population,
            maxiter=max_iterations,
            tol=0,
            atol=_TOLERANCE * min(self._scales[0], abs(self.best(limits).loss)),
            recombination=0.9,
            seed=np.random.default_rng(self._seed),
            callback=is_done,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        self.converged &= len(history) < max_iterations
        # Differential evolution approaches a bound but never lands on it, so try the bound too.
        low, high, _ = self._box
        unit = (np.array(self.best(limits).plan) - low) / (high - low)
        self._evaluate(np.where(np.abs(unit - unit.round()) < 0.01, unit.round(), unit)[None])

    def _slsqp(self, start: np.ndarray, limits: Sequence[float]) -> bool:
        """Run SLSQP from `start`, and return whether it converged and a feasible plan is known."""
        weights, width = self._signs / self._scales, self._box.high - self._box.low
        # SLSQP may overstep a limit by its tolerance, so the limits are tightened by more.
        bounds = weights[1:] * np.array(limits) - 10 * _TOLERANCE

        @functools.cache
        def slopes(*unit: float) -> np.ndarray:
            estimates = self._run(self._box.plans(np.array([unit])), True)
            if not np.isfinite(estimates.slopes).all():
                raise FloatingPointError
            return np.ascontiguousarray((estimates.slopes[0] * weights * width[:, None]).T)

        def losses(unit: np.ndarray) -> np.ndarray:
            return np.asarray(weights * self._evaluate(unit[None])[0, :-1])

        constraint = {
            "type": "ineq",
            "fun": lambda unit: bounds - losses(unit)[1:],
            "jac": lambda unit: -slopes(*unit)[1:],
        }
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                result = optimize.minimize(
                    lambda unit: losses(unit)[0],
                    start,
                    jac=lambda unit: slopes(*unit)[0].copy(),
                    method="SLSQP",
                    bounds=[(0, 1)] * self._size,
                    constraints=[constraint] if limits else [],
                    options={"ftol": _TOLERANCE * (1 if limits else 1e-3), "maxiter": 60},
                )
        except FloatingPointError:
            return False
        return bool(result.success) and self.best(limits).violation == 0


def _separated_starts(ranked: np.ndarray) -> list[np.ndarray]:
    """Choose starting points from the best down, skipping any that is near one already chosen."""
    starts: list[np.ndarray] = []
    for point in ranked:
        if len(starts) < _STARTS and all(np.abs(point - x).max() > _APART for x in starts):
            starts.append(point)
    return starts
