"""Time the search of configs/decide_icu.yaml, with the same optimiser driving Numba in turns."""

import functools
import sys
from collections.abc import Callable

import numpy as np

from benchmarks.common import CONFIGS, in_turns, table
from ensemble.decision.goal import read_goal
from ensemble.decision.in_sample import PlanEstimates, PlanEvaluator
from ensemble.decision.optimiser import BestPlan, PlanOptimiser
from ensemble.decision.search_space import search_space_of
from ensemble.execution.runner import Placement, Runner
from ensemble.execution.simulator import ComputeSettings
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

TURNS = 1


def deciding() -> None:
    from peers.trigger import lockdowns

    study = read_study(CONFIGS / "decide_icu.yaml")
    goal, drawn = read_goal(study), Draws(study)(range(study.draws))
    unknowns = np.array([drawn[n] for n in ("R0", "asymptomatic_fraction", "incubation_days")])
    (scenario,), (limits,) = goal.candidates, goal.limits
    box, signs = (
        search_space_of(study, study.scenarios[scenario]),
        [s.sign for s in goal.statistics],
    )
    found: dict[str, BestPlan] = {}
    tried: dict[str, int] = {}

    def in_numba(plans: np.ndarray, _: bool) -> PlanEstimates:
        runs = (lockdowns(unknowns, *plan) for plan in plans)
        rows = [[days.mean(), (over > 0).mean(), np.log1p(over.mean())] for days, over in runs]
        return PlanEstimates(plans, np.array(rows), np.empty(0))

    def search(name: str, run: Callable[[np.ndarray, bool], PlanEstimates]) -> None:
        def counted(plans: np.ndarray, with_slopes: bool) -> PlanEstimates:
            tried[name] += len(plans)
            return run(plans, with_slopes)

        tried[name] = 0
        searching = PlanOptimiser(counted, box, signs, False, study.seed)
        searching.improve(limits)
        found[name] = searching.best(limits)

    with Runner(Placement(), None, progress=False) as runner:
        trials = PlanEvaluator(study, goal, ComputeSettings(device="cpu"), runner)
        ways: dict[str, Callable[[np.ndarray, bool], PlanEstimates]] = {
            "ensemble, fused": functools.partial(trials, scenario),
            "Numba": in_numba,
        }
        seconds = in_turns([functools.partial(search, *way) for way in ways.items()], TURNS)
    ours = found["ensemble, fused"]
    again = in_numba(np.array([ours.plan]), False).figures[0, :2]
    if not np.allclose(again, ours.figures, rtol=1e-3, atol=1e-3):
        sys.exit(f"The same plan gives {ours.figures} here and {again} in Numba.")
    # Rounding can lead the two searches apart, so they are compared by plans a second.
    rates = [tried[name] / time for name, time in zip(ways, seconds, strict=True)]
    rows = [
        [
            name,
            f"{found[name].loss:.1f}",
            f"{tried[name]:,}",
            f"{time:.2f}",
            f"{rate / rates[1]:.1f}",
        ]
        for name, time, rate in zip(ways, seconds, rates, strict=True)
    ]
    table("Search | Days of lockdown | Plans | Seconds | x Numba, for each plan", rows)
