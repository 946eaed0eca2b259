"""Morris screening (Morris 1991), with the mu* of Campolongo, Cariboni and Saltelli (2007).

Each draw is a trajectory through a grid, which moves the unknowns one at a time in a random order.
A move of unknown i by d, as a fraction of its grid's span, has the elementary effect

    EE_i = (y(x + d e_i) - y(x)) / d

The indices are mu* = E[|EE_i|] and sigma = sd(EE_i).
"""

from collections.abc import Sequence

import numpy as np

from ensemble.sensitivity_analysis.estimation import (
    BootstrapBatches,
    Evaluate,
    IndexEstimate,
    SummedMethod,
    Sums,
    bootstrap,
)
from ensemble.study.distributions.sampling import Sampler

LEVELS = 4


class Morris(SummedMethod):
    """The estimator of mu* and sigma.

    Args:
        sampler: It has two dimensions for each unknown: the starting level, and the order.
        grids: The quantiles of each unknown's levels.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        names: Sequence[str],
        sampler: Sampler,
        seed: int,
        grids: Sequence[np.ndarray],
    ) -> None:
        self._evaluate, self._names = evaluate, list(names)
        self._sampler, self._seed = sampler, seed
        self._grids = grids
        self.runs_per_draw = len(names) + 1

    def chunk(self, draws: range) -> Sums:
        starts, order = np.split(self._sampler.unit(draws.start, draws.stop), 2)
        sizes = np.array([len(grid) for grid in self._grids])
        level, all_draws = np.floor(starts * sizes[:, None]).astype(int), np.arange(len(draws))

        def run() -> np.ndarray:
            unit = np.array([grid[at] for grid, at in zip(self._grids, level, strict=True)])
            return self._evaluate(unit, all_draws + draws.start).astype(float)

        before = run()
        effects = np.empty((len(level), *before.shape))
        for moved in np.argsort(order, axis=0):
            half = sizes[moved] // 2
            jump = np.where(level[moved, all_draws] < half, half, -half)
            level[moved, all_draws] += jump
            after = run()
            effects[moved, :, all_draws] = ((after - before) * (sizes[moved] - 1) / jump).T
            before = after
        batches = BootstrapBatches(self._seed, draws, np.isfinite(effects).all(0))
        return {
            "count": batches.count(),
            "size": batches.sums(np.abs(effects)),
            "effect": batches.sums(effects),
            "square": batches.sums(effects**2),
        }

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]:
        def statistics(sums: Sums) -> dict[str, np.ndarray]:
            count = sums["count"][:, None]
            scatter = np.maximum(sums["square"] - sums["effect"] ** 2 / count, 0)
            return {"mu_star": sums["size"] / count, "sigma": np.sqrt(scatter / (count - 1))}

        return {
            k: IndexEstimate(self._names, v)
            for k, v in bootstrap(total, statistics, self._seed).items()
        }
