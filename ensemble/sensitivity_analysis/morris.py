"""Morris screening: the effects of single steps along random paths through a grid."""

from collections.abc import Sequence

import numpy as np

from ensemble.sensitivity_analysis.estimation import (
    Batches,
    Estimate,
    Evaluate,
    Summing,
    Sums,
    bootstrap,
)
from ensemble.study.distributions.sampling import Sampler

LEVELS = 4


class Morris(Summing):
    """`sampler` has two dimensions an unknown. `grids` has the quantiles of their levels."""

    def __init__(
        self,
        evaluate: Evaluate,
        names: Sequence[str],
        sampler: Sampler,
        seed: int,
        grids: Sequence[np.ndarray],
    ) -> None:
        self._evaluate, self._names, self._sampler, self._seed = (
            evaluate,
            list(names),
            sampler,
            seed,
        )
        self._grids = grids
        self.runs_a_draw = len(names) + 1

    def chunk(self, draws: range) -> Sums:
        starts, order = np.split(self._sampler.unit(draws.start, draws.stop), 2)
        sizes = np.array([len(grid) for grid in self._grids])
        level, every = np.floor(starts * sizes[:, None]).astype(int), np.arange(len(draws))

        def run() -> np.ndarray:
            unit = np.array([grid[at] for grid, at in zip(self._grids, level, strict=True)])
            return self._evaluate(unit, every + draws.start).astype(float)

        before = run()
        effects = np.empty((len(level), *before.shape))
        for moved in np.argsort(order, axis=0):
            half = sizes[moved] // 2
            jump = np.where(level[moved, every] < half, half, -half)
            level[moved, every] += jump
            after = run()
            effects[moved, :, every] = ((after - before) * (sizes[moved] - 1) / jump).T
            before = after
        batches = Batches(self._seed, draws, np.isfinite(effects).all(0))
        return {
            "count": batches.count(),
            "size": batches.sums(np.abs(effects)),
            "effect": batches.sums(effects),
            "square": batches.sums(effects**2),
        }

    def estimates(self, total: Sums) -> dict[str, Estimate]:
        def statistics(sums: Sums) -> dict[str, np.ndarray]:
            count = sums["count"][:, None]
            scatter = np.maximum(sums["square"] - sums["effect"] ** 2 / count, 0)
            return {"mu_star": sums["size"] / count, "sigma": np.sqrt(scatter / (count - 1))}

        return {
            k: Estimate(self._names, v) for k, v in bootstrap(total, statistics, self._seed).items()
        }
