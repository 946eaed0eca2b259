"""The exact posterior of a hierarchy whose groups are seen through linear, normal observations.

Group g gives  targets_g = designs_g @ x_g + unit normal errors.  Its own part is integrated out,
which leaves a Schur complement over the common part, so the work is linear in the groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ensemble.inference.hierarchical.prior import Hierarchy


class Eliminated(NamedTuple):
    """A group's observations, whitened by the covariance of its errors and own part together."""

    whitener: np.ndarray
    own: np.ndarray
    common: np.ndarray
    target: np.ndarray


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the lower Cholesky factor."""
    return lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)[0] if len(matrix) else matrix


def _inverse(matrix: np.ndarray) -> np.ndarray:
    root = inverse_root(matrix)
    return root.T @ root


class BlockArrow:
    """`own` and `common` are the posterior means, and `covariance` is that of `common`."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        scores: np.ndarray,
        designs: Sequence[np.ndarray],
        targets: Sequence[np.ndarray],
        tilts: np.ndarray,
    ) -> None:
        """`tilts[g] @ x_g` is added to the log density."""
        self._hierarchy, self.scores = hierarchy, scores
        self.own_prior, common_prior = hierarchy.covariances(scores)
        # A shared unknown has no own part, which stays 0 whatever its precision.
        self.has_own = np.diag(self.own_prior) > 0
        self.own_precision = _inverse(self.own_prior + np.diag(~self.has_own))
        self.common_precision = _inverse(common_prior)
        precision, pull = self.common_precision.copy(), np.zeros(hierarchy.size)
        self.groups: list[Eliminated] = []
        for g, (design, target) in enumerate(zip(designs, targets, strict=True)):
            whitener = inverse_root(np.eye(len(design)) + design @ self.own_prior @ design.T)
            own, columns = whitener @ design, hierarchy.columns[g]
            target = target - design @ (self.own_prior @ tilts[g])
            group = Eliminated(whitener, own, own @ hierarchy.loadings[g], whitener @ target)
            precision.reshape(-1)[self._cells(g)] += (group.common.T @ group.common).ravel()
            pull[columns] += group.target @ group.common + tilts[g] @ hierarchy.loadings[g]
            self.groups.append(group)
        self.root = inverse_root(precision).T
        self.covariance = self.root @ self.root.T
        self.common = self.covariance @ pull
        self._own_pulls = tilts + np.array(
            [
                (group.target - group.common @ self.common[columns]) @ group.own
                for group, columns in zip(self.groups, hierarchy.columns, strict=True)
            ]
        )
        self.own = self._own_pulls @ self.own_prior

    def _cells(self, g: int) -> np.ndarray:
        columns = self._hierarchy.columns[g]
        return (columns[:, None] * self._hierarchy.size + columns).ravel()

    def evidence(self) -> "Evidence":
        """How the marginal likelihood depends on the scales, as in average-information REML.

        With P the marginal precision of x, a = P x̂ and K' a slope of the prior covariance, the
        gradient is (a K' a - tr P K') / 2, and the information is (K'_i a) P (K'_j a) / 2.
        """
        hierarchy, count = self._hierarchy, len(self.scores)
        gradient, leverages, influences = np.zeros(count), [], []
        own_marginal = np.zeros_like(self.own_prior)
        for g, group in enumerate(self.groups):
            width = group.common.shape[1]
            covariance = self.covariance.take(self._cells(g)).reshape(width, width)
            moved = covariance @ group.common.T
            left = np.eye(len(group.own)) - group.common @ moved
            influence = self.own_prior @ group.own.T @ left + hierarchy.loadings[g] @ moved
            influences.append(group.whitener.T @ influence.T)
            own_marginal += group.own.T @ left @ group.own
            leverages.append(1 - (group.whitener * (left @ group.whitener)).sum(0))

        own_shifts = np.zeros((*self.own.shape, count))
        excess = self._own_pulls.T @ self._own_pulls - own_marginal
        for scale, blocks, change in hierarchy.slopes(hierarchy.own, self.scores):
            for block in blocks:
                gradient[scale] += (excess[block, block] * change).sum() / 2
                own_shifts[:, block, scale] = self._own_pulls[:, block] @ change
        common_shifts = np.zeros((hierarchy.size, count))
        pull = self.common_precision @ self.common
        for scale, blocks, change in hierarchy.slopes(hierarchy.common, self.scores):
            for block in blocks:
                precision = self.common_precision[block, block]
                marginal = precision - precision @ self.covariance[block, block] @ precision
                common_shifts[block, scale] = shift = change @ pull[block]
                gradient[scale] += (pull[block] @ shift - (marginal * change).sum()) / 2

        information, through = np.zeros((count, count)), np.zeros_like(common_shifts)
        for group, columns, shifts in zip(self.groups, hierarchy.columns, own_shifts, strict=True):
            seen = group.own @ shifts + group.common @ common_shifts[columns]
            information += seen.T @ seen
            through[columns] += group.common.T @ seen
        undone = self.covariance @ through
        information = (information - through.T @ undone) / 2 + np.eye(count)
        shifts = own_shifts, common_shifts - undone
        return Evidence(gradient - self.scores, information, leverages, influences, *shifts)


class Evidence(NamedTuple):
    """The gradient and information of the scales' log posterior, in their normal scores.

    For each scale, `own_shifts` acts like a change in the own parts' prior mean, and
    `common_shifts` is the change in the common part's posterior mean. An observation's leverage
    is the posterior variance of its fitted value, and its influence is that value's covariance
    with the position.
    """

    gradient: np.ndarray
    information: np.ndarray
    leverages: list[np.ndarray]
    influences: list[np.ndarray]
    own_shifts: np.ndarray
    common_shifts: np.ndarray
