"""The exact posterior of a hierarchical model with linear, normal observations.

    targets_g = designs_g @ x_g + standard normal errors

The posterior precision is a block-arrow matrix: a block for each group's own part, bordered by the
common part. Integrating out the own parts leaves the Schur complement

    S = K_common⁻¹ + sum_g A_g' (I + D_g K_own D_g')⁻¹ A_g,   A_g = D_g loadings_g

for designs D and prior covariances K. So the work is linear in the number of groups.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ensemble.inference.hierarchical.prior import HierarchicalPrior


class WhitenedGroup(NamedTuple):
    """A group's designs for the own and common parts, and its target, each times `whitener`.

    `whitener` is the inverse Cholesky factor of I + D K_own D'.
    """

    whitener: np.ndarray
    own: np.ndarray
    common: np.ndarray
    target: np.ndarray


def inverse_cholesky(matrix: np.ndarray) -> np.ndarray:
    """Inverts the lower Cholesky factor, which gives the matrix that whitens this covariance."""
    return lapack.dtrtri(np.linalg.cholesky(matrix), lower=1)[0] if len(matrix) else matrix


class BlockArrow:
    """Solves the linear model, given the hyperparameters' normal `scores`.

    `own` and `common` are the posterior means, and `covariance` is that of `common`.
    """

    def __init__(
        self,
        prior: HierarchicalPrior,
        scores: np.ndarray,
        designs: Sequence[np.ndarray],
        targets: Sequence[np.ndarray],
        tilts: np.ndarray,
    ) -> None:
        """The linear term `tilts[g] @ x_g` is added to the log density."""
        self._prior, self.scores = prior, scores
        self.own_covariance = prior.covariances(scores)[0]
        self.own_precision, self.common_precision = prior.covariances(scores, inverted=True)
        # A shared unknown has no own part, which stays 0.
        self.has_own = np.diag(self.own_covariance) > 0
        rhs = np.zeros(prior.size)
        self.groups: list[WhitenedGroup] = []
        for g, (design, target) in enumerate(zip(designs, targets, strict=True)):
            whitener = inverse_cholesky(
                np.eye(len(design)) + design @ self.own_covariance @ design.T
            )
            own, columns = whitener @ design, prior.columns[g]
            target = target - design @ (self.own_covariance @ tilts[g])
            group = WhitenedGroup(whitener, own, own @ prior.loadings[g], whitener @ target)
            rhs[columns] += group.target @ group.common + tilts[g] @ prior.loadings[g]
            self.groups.append(group)
        self.sqrt_covariance = inverse_cholesky(self._schur_complement()).T
        self.covariance = self.sqrt_covariance @ self.sqrt_covariance.T
        self.common = self.covariance @ rhs
        self._own_alpha = tilts + np.array(
            [
                (group.target - group.common @ self.common[columns]) @ group.own
                for group, columns in zip(self.groups, prior.columns, strict=True)
            ]
        )
        self.own = self._own_alpha @ self.own_covariance

    def _schur_complement(self) -> np.ndarray:
        """Builds S. Nearly all of it comes from one product for each cohort."""
        precision = self.common_precision.copy()
        for members, shared in self._prior.cohorts:
            count = len(shared)
            stacked = np.vstack([self.groups[g].common[:, :count] for g in members])
            precision[shared[:, None], shared] += stacked.T @ stacked
            for g in members:
                design, columns = self.groups[g].common, self._prior.columns[g]
                border = design[:, count:].T @ design
                precision[columns[count:, None], columns] += border
                precision[shared, columns[count:, None]] += border[:, :count]
        return precision

    def _common_covariances(self) -> dict[int, np.ndarray]:
        """Gives for each group S⁻¹ A_g', on its columns and with A_g whitened."""
        covariances = {}
        for members, shared in self._prior.cohorts:
            count, core = len(shared), self.covariance[shared[:, None], shared]
            for g in members:
                design, columns = self.groups[g].common.T, self._prior.columns[g]
                border = self.covariance[columns[count:, None], columns]
                upper = core @ design[:count] + border[:, :count].T @ design[count:]
                covariances[g] = np.vstack([upper, border @ design])
        return covariances

    def evidence(self) -> "Evidence":
        """Differentiates the log marginal likelihood by the hyperparameters.

        This is average-information REML (Gilmour, Thompson and Cullis, 1995). With P the marginal
        precision of x, a (alpha) = P x̂, and K_i the prior covariance's derivative by score i:

            gradient_i = (a' K_i a - tr P K_i) / 2,   information_ij = (K_i a)' P (K_j a) / 2

        The scores' standard normal prior is added to both.
        """
        prior, count = self._prior, len(self.scores)
        gradient, leverages, influences = np.zeros(count), [], []
        own_marginal = np.zeros_like(self.own_covariance)
        for g, moved in sorted(self._common_covariances().items()):
            group = self.groups[g]
            residual_maker = np.eye(len(group.own)) - group.common @ moved
            unexplained = group.own.T @ residual_maker
            influence = self.own_covariance @ unexplained + prior.loadings[g] @ moved
            influences.append(group.whitener.T @ influence.T)
            own_marginal += unexplained @ group.own
            leverages.append(1 - (group.whitener * (residual_maker @ group.whitener)).sum(0))

        own_shifts = np.zeros((*self.own.shape, count))
        excess = self._own_alpha.T @ self._own_alpha - own_marginal
        for index, blocks, derivative in prior.derivatives(prior.own, self.scores):
            for block in blocks:
                gradient[index] += (excess[block, block] * derivative).sum() / 2
                own_shifts[:, block, index] = self._own_alpha[:, block] @ derivative
        common_shifts = np.zeros((prior.size, count))
        alpha = self.common_precision @ self.common
        for index, blocks, derivative in prior.derivatives(prior.common, self.scores):
            for block in blocks:
                precision = self.common_precision[block, block]
                marginal = precision - precision @ self.covariance[block, block] @ precision
                common_shifts[block, index] = shift = derivative @ alpha[block]
                gradient[index] += (alpha[block] @ shift - (marginal * derivative).sum()) / 2

        information, projected = np.zeros((count, count)), np.zeros_like(common_shifts)
        for group, columns, shifts in zip(self.groups, prior.columns, own_shifts, strict=True):
            fitted_shifts = group.own @ shifts + group.common @ common_shifts[columns]
            information += fitted_shifts.T @ fitted_shifts
            projected[columns] += group.common.T @ fitted_shifts
        absorbed = self.covariance @ projected
        information = (information - projected.T @ absorbed) / 2 + np.eye(count)
        shifts = own_shifts, common_shifts - absorbed
        return Evidence(gradient - self.scores, information, leverages, influences, *shifts)


class Evidence(NamedTuple):
    """The gradient and information of the hyperparameters' log posterior, in their normal scores.

    For each hyperparameter, `own_shifts` acts like a change in the own parts' prior mean, and
    `common_shifts` is the change in the common part's posterior mean. An observation's leverage is
    the posterior variance of its fitted value, and its influence is that value's covariance with
    the position.
    """

    gradient: np.ndarray
    information: np.ndarray
    leverages: list[np.ndarray]
    influences: list[np.ndarray]
    own_shifts: np.ndarray
    common_shifts: np.ndarray
