"""Morris screening: the effects of single steps along random paths through a grid of 4 levels."""

from collections.abc import Sequence

import numpy as np

from ensemble.sensitivity_analysis.method import (
    Batches,
    Estimate,
    Evaluate,
    Summing,
    Sums,
    bootstrap,
)
from ensemble.study.sampling import Sampler

LEVELS = 4
_JUMP = LEVELS // 2


class Morris(Summing):
    """`sampler` has two dimensions an unknown. The grid leaves out `tails` at both ends."""

    def __init__(
        self,
        evaluate: Evaluate,
        names: Sequence[str],
        sampler: Sampler,
        seed: int,
        tails: np.ndarray,
    ) -> None:
        self._evaluate, self._names, self._sampler, self._seed = (
            evaluate,
            list(names),
            sampler,
            seed,
        )
        self._tails = tails[:, None]
        self.runs_a_draw = len(names) + 1

    def chunk(self, draws: range) -> Sums:
        starts, order = np.split(self._sampler.unit(draws.start, draws.stop), 2)
        level, every = np.floor(starts * LEVELS), np.arange(len(draws))

        def run() -> np.ndarray:
            unit = self._tails + (1 - 2 * self._tails) * level / (LEVELS - 1)
            return self._evaluate(unit, every + draws.start).astype(float)

        before = run()
        effects = np.empty((len(level), *before.shape))
        for moved in np.argsort(order, axis=0):
            jump = np.where(level[moved, every] < _JUMP, _JUMP, -_JUMP)
            level[moved, every] += jump
            after = run()
            effects[moved, :, every] = ((after - before) * (LEVELS - 1) / jump).T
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
