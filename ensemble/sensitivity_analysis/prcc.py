"""Partial rank correlation coefficients (PRCC), as in Marino et al. (2008).

A PRCC measures an unknown's monotone effect on a target y, adjusted for the other unknowns. With P
the inverse of the covariance matrix of the ranks of the unknowns and y,

    PRCC_i = -P_iy / sqrt(P_ii P_yy)
"""

from collections.abc import Callable, Sequence

import numpy as np

from ensemble.sensitivity_analysis.estimation import BATCHES, IndexEstimate, Sums, bootstrap

# Ranks need every draw at once.
MAX_DRAWS = 2**20


class Prcc:
    """The estimator of PRCCs. Its chunks hold the draws themselves, which are ranked at the end.

    `sample(draws)` returns the unknowns and the targets, each as (row, draw).
    """

    runs_per_draw = 1

    def __init__(
        self,
        sample: Callable[[range], tuple[np.ndarray, np.ndarray]],
        names: Sequence[str],
        seed: int,
    ) -> None:
        self._sample, self._names, self._seed = sample, list(names), seed

    def chunk(self, draws: range) -> Sums:
        return dict(zip(("unknowns", "targets"), self._sample(draws), strict=True))

    def merge(self, total: Sums | None, chunk: Sums) -> Sums:
        return chunk if total is None else {k: np.hstack([total[k], chunk[k]]) for k in chunk}

    def estimates(self, total: Sums) -> dict[str, IndexEstimate]:
        prccs = [self._prccs_of(total["unknowns"], target) for target in total["targets"]]
        return {"prcc": IndexEstimate(self._names, np.concatenate(prccs, axis=1))}

    def _prccs_of(self, unknowns: np.ndarray, target: np.ndarray) -> np.ndarray:
        from scipy.stats import rankdata

        values = np.vstack([unknowns, target])[:, np.isfinite(target)]
        draws = values.shape[1]
        prccs = np.full((len(unknowns), 1, 3), np.nan)
        varied = np.ptp(values, axis=1) > 0 if draws else np.zeros(len(values), bool)
        if not varied[-1] or draws < varied.sum() + 2:
            return prccs
        ranks = np.vstack([np.ones(draws), rankdata(values[varied], axis=1) / draws - 0.5])
        batches = np.array_split(np.random.default_rng(self._seed).permutation(draws), BATCHES)
        products = np.array([ranks[:, members] @ ranks[:, members].T for members in batches])[
            ..., None
        ]
        sums = {"count": products[:, 0, 0], "products": products}
        prccs[varied[:-1]] = bootstrap(sums, _partial_correlations, self._seed)["prcc"]
        return prccs


def _partial_correlations(sums: Sums) -> dict[str, np.ndarray]:
    products = sums["products"][..., 0]
    # The ridge gives a target that one unknown fixes exactly a correlation of 1, not an error.
    precision = np.linalg.inv(products / products[:, :1, :1] + 1e-14 * np.eye(products.shape[1]))
    diagonal = np.diagonal(precision, axis1=1, axis2=2)
    partial = -precision[:, 1:-1, -1] / np.sqrt(diagonal[:, 1:-1] * diagonal[:, -1:])
    return {"prcc": np.clip(partial, -1, 1)[..., None]}
