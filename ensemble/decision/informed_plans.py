"""The plans that one might choose after learning something, for the value of information.

Each draw gets its own best plan, which gives the value of knowing everything. Those plans, and ones
that follow each unknown, are then run on all draws, for the value of knowing one unknown.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ensemble.decision.goal import Goal
from ensemble.decision.in_sample import PlanKernel
from ensemble.decision.information import Options, hindsight_scores
from ensemble.decision.out_of_sample import Option
from ensemble.decision.regression import conditional_mean
from ensemble.decision.search_space import SearchSpace, search_space_of
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import draws_per_chunk, split
from ensemble.study.study import Study, fingerprint

_SCANNED, _POPULATION, _SWEEPS = 64, 12, 18
_SHARED_PLANS, _TAILORED_UNKNOWNS, _POINTS, _MARGINS = 128, 8, 32, (0.9, 1.0, 1.1)
_FEWEST_DRAWS, _MOST_VALUES, _CHUNK_DRAWS = 2048, 2**24, 512


@dataclass(frozen=True)
class _Outcomes:
    """Plans as (draw, decision) if each draw has its own, and (plan, statistic, draw) outcomes."""

    plans: np.ndarray
    outcomes: np.ndarray


@dataclass(frozen=True)
class _HindsightTask:
    """Finds the best plan of each draw in a chunk. One run of the kernel tries one for each.

    A scan is followed by differential evolution (Storn and Price 1997) if there are several
    decisions, and then by a compass search (Kolda, Lewis and Torczon 2003).
    """

    kernel: PlanKernel
    goal: Goal
    scenario: int
    box: SearchSpace
    scan: np.ndarray

    def __call__(self, draws: range) -> _Outcomes:
        size, width = len(self.box.low), self.box.high - self.box.low
        plans = np.repeat(self.scan[:, None], len(draws), axis=1)
        plans, scores = _best(plans, self._scores(plans, draws), _POPULATION)
        random = np.random.default_rng(0)
        for _ in range(min(8 * size, 48) if size > 1 else 0):
            first, second = (plans[random.permutation(len(plans))] for _ in range(2))
            moves = random.uniform(0.4, 0.9) * (plans[0] - plans + first - second)
            trial = self.box.nearest(plans + moves)
            tried = self._scores(trial, draws)
            wins = (tried[0] < scores[0]) | ((tried[0] == scores[0]) & (tried[1] < scores[1]))
            plans, scores = np.where(wins[..., None], trial, plans), np.where(wins, tried, scores)
            plans, scores = _best(plans, scores, _POPULATION)
        plans, scores = plans[:1], scores[:, :1]
        step, axes = np.full((len(draws), 1), 1 / _SCANNED), np.vstack([np.diag(width)] * 2)
        axes[size:] *= -1
        for _ in range(_SWEEPS):
            before, trial = plans[0], self.box.nearest(plans + axes[:, None] * step)
            both = np.hstack([scores, self._scores(trial, draws)])
            plans, scores = _best(np.vstack([plans, trial]), both, 1)
            step = np.where((plans[0] == before).all(1, keepdims=True), step / 2, step)
        return _Outcomes(plans[0], self.kernel.outcomes_of(self.scenario, plans, draws))

    def _scores(self, plans: np.ndarray, draws: range) -> np.ndarray:
        outcomes = self.kernel.outcomes_of(self.scenario, plans, draws)
        return np.array(hindsight_scores(self.goal.statistics, self.goal.limits[0], outcomes))


def _best(plans: np.ndarray, scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Keep each draw's best (plan, draw, decision), by violation and then loss. Ties keep order."""
    order = np.lexsort(scores[::-1], axis=0)[:count]
    return np.take_along_axis(plans, order[..., None], 0), np.take_along_axis(
        scores, order[None], 1
    )


@dataclass(frozen=True)
class _SharedTask:
    """Runs the same plans in every draw of a chunk."""

    kernel: PlanKernel
    scenario: int
    plans: np.ndarray

    def __call__(self, draws: range) -> _Outcomes:
        outcomes = self.kernel.outcomes_of(self.scenario, self.plans[:, None], draws)
        return _Outcomes(self.plans[:0], outcomes)


def informed_options(
    study: Study,
    goal: Goal,
    kernel: PlanKernel,
    best: Sequence[Option],
    learnable: Sequence[str],
    runner: Runner,
) -> Options:
    """Run the options of an informed choice on the first of the search's draws.

    Args:
        best: Each candidate scenario's best plan, with the chosen one first.
        learnable: The names of the unknowns that get a value of information.
    """
    tailoring = min(len(learnable), _TAILORED_UNKNOWNS) * _POINTS * len(_MARGINS)
    held = len(best) * (_SCANNED + _SHARED_PLANS + tailoring) * len(goal.statistics)
    count = kernel.sample.count
    draws = range(min(count, max(_FEWEST_DRAWS, count // 4), max(256, _MOST_VALUES // held)))
    chunks = split(draws, draws_per_chunk(study, _SHARED_PLANS, _CHUNK_DRAWS))
    drawn = kernel.sample(draws)[0]
    unknowns = {name: drawn[name] for name in learnable}

    def run(task: _HindsightTask | _SharedTask, plans: np.ndarray) -> _Outcomes:
        # The label keeps a resumed job from reusing chunks that were run for other plans.
        label = f"information {fingerprint(task.scenario, type(task).__name__, plans)[:8]}"
        parts = list(runner.map(task, _Outcomes, chunks, label))
        return _Outcomes(
            np.vstack([x.plans for x in parts]), np.dstack([x.outcomes for x in parts])
        )

    shared, in_hindsight, tailored = [], [], dict[str, list[np.ndarray]]()
    for scenario, chosen in best:
        box, plan = search_space_of(study, study.scenarios[scenario]), np.array([*chosen.values()])
        scan = np.vstack([plan, box.plans(_scan_points(len(plan)))])
        foreseen = run(_HindsightTask(kernel, goal, scenario, box, scan), scan)
        in_hindsight.append(foreseen.outcomes)
        is_regressed = len(drawn) > 1 or study.layout.stochastic
        own = _tailored_plans(plan, foreseen.plans, unknowns if is_regressed else {}, box)
        ranked = foreseen.plans[np.lexsort(foreseen.plans.T)]
        spread = ranked[np.linspace(0, len(draws) - 1, _SHARED_PLANS).astype(int)]
        groups = [np.vstack([scan, np.unique(spread, axis=0)]), *own.values()]
        outcomes = run(_SharedTask(kernel, scenario, np.vstack(groups)), np.vstack(groups)).outcomes
        first, *others = np.split(outcomes, np.cumsum([*map(len, groups)])[:-1])
        shared.append(first)
        for name, part in zip(own, others, strict=True):
            tailored.setdefault(name, []).append(part)
    return Options(
        np.vstack(shared),
        unknowns,
        np.vstack(in_hindsight),
        {name: np.vstack(parts) for name, parts in tailored.items()},
        any(len(option.plan) > 1 for option in best),
        study.layout.stochastic,
    )


def _scan_points(size: int) -> np.ndarray:
    if size == 1:
        return np.linspace(0, 1, _SCANNED // 2 + 1)[:, None]
    inside = qmc.Sobol(size, seed=0).random(_SCANNED)
    return np.vstack([np.unique(inside[:8].round(), axis=0), inside])


def _tailored_plans(
    plan: np.ndarray, foreseen: np.ndarray, unknowns: Mapping[str, np.ndarray], box: SearchSpace
) -> dict[str, np.ndarray]:
    """Guess the best plans given each of the unknowns that bear most on the best plan of a draw.

    With p that plan and r^2 the share of its variance that x explains, the guess is
    E[p | x] + sqrt(1 - r^2) (plan - E[p]): the margin of safety shrinks with what is left unknown.
    It is exact for a sum of normal unknowns. Elsewhere it only adds plans to choose from.
    """
    guesses, weights = {}, {}
    for name, x in unknowns.items():
        fitted = conditional_mean(foreseen.T, x).T
        if np.ptp(fitted, axis=0).any():
            explained = fitted.var(0) / np.maximum(foreseen.var(0), np.finfo(float).tiny)
            margin = np.sqrt(np.maximum(1 - explained, 0)) * (plan - foreseen.mean(0))
            along = fitted[np.argsort(x, kind="stable")]
            points = np.arange(_POINTS * len(_MARGINS))
            along = along[((points + 0.5) / len(points) * len(x)).astype(int)]
            margins = np.array(_MARGINS)[points % len(_MARGINS), None] * margin
            guesses[name] = np.unique(box.nearest(along + margins), axis=0)
            weights[name] = explained.sum()
    return {n: guesses[n] for n in sorted(guesses, key=lambda n: -weights[n])[:_TAILORED_UNKNOWNS]}
