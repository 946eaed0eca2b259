"""Sobol indices of the first, total and second order.

A and B are independent samples of the unknowns. AB_i is A with unknown i taken from B, and BA_i is
the reverse. With f the centred target and V its variance,

    S1_i  = E[f(B) (f(AB_i) - f(A))] / V                        (Saltelli et al. 2010)
    ST_i  = E[(f(AB_i) - f(A))^2] / (2 V)                       (Jansen 1999)
    S2_jk = E[f(BA_j) f(AB_k) - f(A) f(B)] / V - S1_j - S1_k    (Saltelli 2002)
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from ensemble.sensitivity_analysis.estimation import (
    BootstrapBatches,
    Evaluate,
    IndexEstimate,
    SummedMethod,
    Sums,
    bootstrap,
    centre,
    variance_or_nan,
)
from ensemble.study.distributions.sampling import Sampler


class Sobol(SummedMethod):
    """The estimator of Sobol indices.

    Args:
        sampler: It has two dimensions for each unknown, one for A and one for B.
        groups: Named sets of unknowns, by position, that also get joint indices.
        rounding: The relative variation below which a target counts as constant.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        names: Sequence[str],
        sampler: Sampler,
        seed: int,
        groups: Mapping[str, Sequence[int]] | None = None,
        second_order: bool = False,
        rounding: float = 1e-14,
    ) -> None:
        self._evaluate, self._names, self._sampler = evaluate, list(names), sampler
        self._seed, self._rounding = seed, rounding
        self._sets = {**{name: [i] for i, name in enumerate(names)}, **(groups or {})}
        self._pairs = list(itertools.combinations(range(len(names)), 2)) if second_order else []
        self.runs_per_draw = 2 + len(self._sets) + len(names) * bool(self._pairs)

    def chunk(self, draws: range) -> Sums:
        unknowns = len(self._names)
        matrices = np.split(self._sampler.unit(draws.start, draws.stop), 2)
        origin = centre(self._evaluate, unknowns)

        def run(base: int, swapped: Sequence[int]) -> np.ndarray:
            unit = matrices[base].copy()
            unit[list(swapped)] = matrices[1 - base][list(swapped)]
            # The random stream is one more input of A or B, which is never swapped.
            return self._evaluate(unit, 2 * np.arange(draws.start, draws.stop) + base)

        a, b = run(0, []) - origin, run(1, []) - origin
        ab = [run(0, members) for members in self._sets.values()]
        ba = [run(1, [i]) for i in range(unknowns if self._pairs else 0)]
        usable = np.isfinite(a + b + sum(ab) + sum(ba))
        batches = BootstrapBatches(self._seed, draws, usable)
        moments = []
        for mixed in ab:
            change = mixed - origin - a
            moments.append(batches.sums([change, change * b, change**2]))
        sums = {
            "count": batches.count(),
            "origin": batches.count() * origin.T,
            "base": batches.sums([a, b, a * a + b * b, a * b]),
            "changes": np.stack(moments, axis=2),
        }
        if self._pairs:
            sums["ba"] = batches.sums(mixed - origin for mixed in ba)
            sums["cross"] = batches.sums(
                (ba[j] - origin) * (ab[k] - origin) for j, k in self._pairs
            )
        return sums

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]:
        pairs = [f"{self._names[j]} & {self._names[k]}" for j, k in self._pairs]
        found = bootstrap(total, self._indices, self._seed)
        return {
            k: IndexEstimate(pairs if k == "S2" else list(self._sets), v) for k, v in found.items()
        }

    def _indices(self, sums: Sums) -> dict[str, np.ndarray]:
        count = sums["count"][:, None]
        a, b, squares, product = np.split(sums["base"] / count, 4, axis=1)
        change, change_b, change_squared = np.moveaxis(sums["changes"] / count[:, None], 1, 0)
        variance = variance_or_nan(
            (a + b) / 2, squares / 2, sums["origin"][:, None] / count, self._rounding
        )
        ab, ba = change + a, sums["ba"] / count if self._pairs else change[:, :0]
        mean = np.concatenate([a, b, ab, ba], axis=1).mean(1, keepdims=True)
        first = (change_b - mean * change) / variance
        indices = {"S1": first, "ST": change_squared / 2 / variance}
        if self._pairs:
            j, k = np.transpose(self._pairs)
            closed = sums["cross"] / count - product - mean * (ba[:, j] + ab[:, k] - a - b)
            indices["S2"] = closed / variance - first[:, j] - first[:, k]
        return indices


def variance_by_batch(total: Sums) -> np.ndarray:
    """Return each batch's sum of squares about the mean of all, as (batch, target)."""
    a, b, squares, _ = np.moveaxis(total["base"], 1, 0)
    mean = (a + b).sum(0) / np.maximum(2 * total["count"].sum(0), 1)
    return np.asarray(squares - 2 * mean * (a + b) + 2 * total["count"] * mean**2)
