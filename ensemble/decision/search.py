"""Finds the best plan on the search draws. It knows plans only by their figures.

The whole box is scanned first. From its best points, SLSQP follows exact gradients where the goal
is smooth, and differential evolution takes over where it is not, or where SLSQP fails.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from ensemble.decision.landscape import Box
from ensemble.decision.trials import Tried

_STARTS, _APART = 3, 0.15
# As shares of a decision's range, and of a figure's over the scan.
_RESOLUTION, _TOLERANCE = 2e-4, 1e-6
_FAILED = 1e30


class Found(NamedTuple):
    """`shortfall` is 0 if it meets the limits. `figures` are those on the search draws."""

    shortfall: float
    loss: float
    plan: tuple[float, ...]
    figures: tuple[float, ...]


class Search:
    """Every plan that was tried is remembered, and serves all the limits of a trade-off.

    `signs` are 1 where a figure is better low: the objective's, then each constraint's.
    """

    def __init__(
        self,
        run: Callable[[np.ndarray, bool], Tried],
        box: Box,
        signs: Sequence[int],
        smooth: bool,
        seed: int,
    ) -> None:
        self._run, self._box, self._smooth, self._seed = run, box, smooth, seed
        self._signs, self._size = np.array(signs), len(box.low)
        self._tried: dict[tuple[float, ...], np.ndarray] = {}
        self.methods: set[str] = set()
        self.settled = True
        self._scan = self._scan_points()
        scanned = np.ma.masked_invalid(self._figures(self._scan)[:, :-1])
        spread = np.ma.filled(scanned.max(0) - scanned.min(0), 0)
        self._scales = np.where(spread > 0, spread, 1.0)

    def improve(self, limits: Sequence[float]) -> None:
        if not self._size:
            return
        loss, shortfall = self._scores(self._figures(self._scan), limits)
        ranked = self._scan[np.lexsort([loss, shortfall])]
        if self._smooth and all([self._descend(x, limits) for x in _far_apart(ranked)]):  # noqa: C419
            self.methods.add("SLSQP with exact gradients")
        else:
            self.methods.add("differential evolution")
            self._evolve(ranked[: 8 + 8 * self._size], limits)

    def best(self, limits: Sequence[float]) -> Found:
        plans, figures = list(self._tried), np.array(list(self._tried.values()))
        loss, shortfall = self._scores(figures, limits)
        i = np.lexsort([loss, shortfall])[0]
        return Found(float(shortfall[i]), float(loss[i]), plans[i], tuple(figures[i, :-1]))

    def _scan_points(self) -> np.ndarray:
        if self._size < 2:
            return np.linspace(0, 1, 65)[:, None] if self._size else np.empty((1, 0))
        power = int(np.ceil(np.log2(64 * self._size)))
        inside = qmc.Sobol(self._size, seed=self._seed).random_base2(power)
        return np.vstack([np.unique(inside[:16].round(), axis=0), inside])

    def _figures(self, unit: np.ndarray) -> np.ndarray:
        plans = [tuple(plan) for plan in self._box.plans(unit).tolist()]
        if new := [plan for plan in dict.fromkeys(plans) if plan not in self._tried]:
            self._tried.update(zip(new, self._run(np.array(new), False).figures, strict=True))
        return np.array([self._tried[plan] for plan in plans]).reshape(-1, len(self._signs) + 1)

    def _scores(self, figures: np.ndarray, limits: Sequence[float]) -> tuple[np.ndarray, ...]:
        """Shortfalls are shares of the limits, so that those of scenarios can be compared."""
        losses, bounds = self._signs * figures[:, :-1], self._signs[1:] * np.array(limits)
        over = np.maximum(losses[:, 1:] - bounds, 0) / np.where(bounds == 0, 1, np.abs(bounds))
        shortfall = over.sum(1) * (1 + _TOLERANCE * figures[:, -1])
        sound = np.isfinite(figures).all(1)
        return np.where(sound, losses[:, 0], _FAILED), np.where(sound, shortfall, _FAILED)

    def _evolve(self, population: np.ndarray, limits: Sequence[float]) -> None:
        def scores(unit: np.ndarray) -> tuple[np.ndarray, ...]:
            return self._scores(self._figures(np.reshape(unit.T, (-1, self._size))), limits)

        def shortfall(unit: np.ndarray) -> np.ndarray:
            return scores(unit)[1].reshape(1, *unit.shape[1:])

        history, patience, most = [], 8 + 6 * self._size, 50 + 50 * self._size

        def is_done(intermediate_result: Any) -> bool:
            history.append(self.best(limits)[:2])
            stalled = len(history) > patience and history[-1] == history[-1 - patience]
            return stalled or np.ptp(intermediate_result.population, axis=0).max() < _RESOLUTION

        optimize.differential_evolution(
            lambda unit: scores(unit)[0],
            [(0, 1)] * self._size,
            constraints=optimize.NonlinearConstraint(shortfall, -np.inf, 0),
            init=population,
            maxiter=most,
            tol=0,
            atol=_TOLERANCE * min(self._scales[0], abs(self.best(limits).loss)),
            recombination=0.9,
            seed=np.random.default_rng(self._seed),
            callback=is_done,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        self.settled &= len(history) < most
        # Evolution comes near an end of a range, but never lands on it.
        low, high, _ = self._box
        unit = (np.array(self.best(limits).plan) - low) / (high - low)
        self._figures(np.where(np.abs(unit - unit.round()) < 0.01, unit.round(), unit)[None])

    def _descend(self, start: np.ndarray, limits: Sequence[float]) -> bool:
        """Whether it reached an optimum within the limits."""
        weights, width = self._signs / self._scales, self._box.high - self._box.low
        # It ends within its tolerance of a limit, which must be on the right side.
        bounds = weights[1:] * np.array(limits) - 10 * _TOLERANCE

        @functools.cache
        def slopes(*unit: float) -> np.ndarray:
            tried = self._run(self._box.plans(np.array([unit])), True)
            if not np.isfinite(tried.slopes).all():
                raise FloatingPointError
            return np.ascontiguousarray((tried.slopes[0] * weights * width[:, None]).T)

        def losses(unit: np.ndarray) -> np.ndarray:
            return np.asarray(weights * self._figures(unit[None])[0, :-1])

        within = {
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
                    constraints=[within] if limits else [],
                    options={"ftol": _TOLERANCE * (1 if limits else 1e-3), "maxiter": 60},
                )
        except FloatingPointError:
            return False
        return bool(result.success) and self.best(limits).shortfall == 0


def _far_apart(ranked: np.ndarray) -> list[np.ndarray]:
    starts: list[np.ndarray] = []
    for point in ranked:
        if len(starts) < _STARTS and all(np.abs(point - x).max() > _APART for x in starts):
            starts.append(point)
    return starts
