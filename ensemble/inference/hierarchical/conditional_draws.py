"""Samples a large joint fit, one group at a time.

The hyperparameters and the common part rest on the reports of many groups, and are drawn from
their normal approximation, which is bent if the model curves away from it. Draw i of every group
has the same values of them. Given those, a group's own part is drawn from the linear model, and
then corrected with its exact likelihood.
"""

import numpy as np

from ensemble.inference.density.arrays import ByName
from ensemble.inference.hierarchical.block_arrow import inverse_cholesky
from ensemble.inference.hierarchical.joint_fit import JointFit
from ensemble.inference.samplers.hamiltonian import equilibrate
from ensemble.inference.samplers.importance import importance_check, is_poor

#: By how many posterior sds the draws of the common part may stray in their worst direction.
COMMON_ERROR_THRESHOLD = 1.0
# Draws that strayed further are bent until their error is below this.
_COMMON_ERROR_AIM = 0.5
_GAUSS_NEWTON_STEPS, _MAX_COMMON_STEPS = 2, 6
# The common part is tested at this many of its draws.
_TESTED_DRAWS = 48


def _normal_draws(
    sqrt_covariance: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    return sqrt_covariance @ random.standard_normal((sqrt_covariance.shape[1], count))


class ConditionalDraws:
    """Draws what the groups share when it is made. `draws` then samples one group.

    Attributes:
        hyperparameters: Their draws, which are the same for every region.
    """

    def __init__(self, fit: JointFit) -> None:
        self.posterior, self._fit, solved = fit.posterior, fit, fit.solved
        random = np.random.default_rng([fit.posterior.study.seed])
        count = fit.posterior.request.draws_per_chain
        sqrt_covariance = inverse_cholesky(fit.evidence.information).T
        self._hyper_deviations = _normal_draws(sqrt_covariance, count, random)
        self._common_deviations = _normal_draws(solved.sqrt_covariance, count, random)
        self._common_deviations += fit.evidence.common_shifts @ self._hyper_deviations
        self.hyperparameters = fit.prior.hyperparameters(solved.scores + self._hyper_deviations.T)
        cholesky = np.linalg.cholesky(solved.own_covariance + np.diag(~solved.has_own))
        # An own part is its prior mean plus this matrix times standard normal values.
        self._own_factor = cholesky[:, solved.has_own]
        self._own_whitener = np.linalg.inv(cholesky)[solved.has_own]
        self._common_error = self._bend_common_part()

    def _linear_draws(self, g: int, own: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Conditions prior draws of the own part on the reports, by Matheron's rule.

        `own` and the reports' `errors` have a column for each draw. Positions are returned in rows.
        """
        fit, group, count = self._fit, self._fit.solved.groups[g], own.shape[1]
        common = self._common_deviations[fit.prior.columns[g], :count]
        own = own + fit.evidence.own_shifts[g] @ self._hyper_deviations[:, :count]
        misses = group.own @ own + group.common @ common + group.whitener @ errors
        own -= fit.solved.own_covariance @ group.own.T @ misses
        return fit.iterate.positions[g] + (own + fit.prior.loadings[g] @ common).T

    def _misses(self, g: int, positions: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """Gives the model's predictors less the linear model's at `linear`, in the errors' sds."""
        fit, centre = self._fit, self._fit.linear_at
        intended = centre.predictors[g] + (linear - centre.positions[g]) @ fit.jacobians[g].T
        found = fit.likelihood.predictors(positions, np.full(len(positions), g))
        misses = ((found - intended) * fit.sqrt_weights[g])[:, fit.likelihood.present[g]]
        return np.nan_to_num(misses, nan=1e6, posinf=1e6, neginf=-1e6)

    def _common_moves(self, count: int) -> np.ndarray:
        """Gives Gauss-Newton steps for the first draws of the common part, in posterior sds.

        They make up for the misses of the linear model that the own parts cannot absorb.
        """
        fit = self._fit
        pulls = np.zeros((count, fit.prior.size))
        for g, group in enumerate(fit.solved.groups):
            positions = self._linear_draws(
                g, *(np.zeros((n, count)) for n in group.own.shape[::-1])
            )
            misses = self._misses(g, positions, positions)
            pulls[:, fit.prior.columns[g]] -= misses @ group.whitener.T @ group.common
        return pulls @ fit.solved.sqrt_covariance

    def _bend_common_part(self) -> float:
        """Moves its draws along the model's curvature if they stray, and returns the error left.

        The error is the sd of a further step, in the direction that other draws find worst.
        """
        linear, count = self._common_deviations, self._common_deviations.shape[1]
        if not linear.size:
            return 0.0
        tested, made = min(_TESTED_DRAWS, count), np.zeros(linear.shape[::-1])
        best, least = linear, np.inf
        for steps in range(_MAX_COMMON_STEPS + 1):
            further = self._common_moves(tested) - made[:tested]
            worst = np.linalg.svd(further[::2] - further.mean(0), full_matrices=False)[2][0]
            if not (error := float((further[1::2] @ worst).std())) < least:
                break
            best, least = self._common_deviations, error
            aim = _COMMON_ERROR_AIM if steps else COMMON_ERROR_THRESHOLD
            if error <= aim or steps == _MAX_COMMON_STEPS:
                break
            made = self._common_moves(count)
            self._common_deviations = linear + self._fit.solved.sqrt_covariance @ made.T
        self._common_deviations = best
        return least

    def draws(self, g: int, random: np.random.Generator) -> tuple[np.ndarray, ByName]:
        """Draws group g's positions as (draw, dimension), and gives their statistics."""
        fit, count = self._fit, self._hyper_deviations.shape[1]
        own = _normal_draws(self._own_factor, count, random)
        errors = random.standard_normal((fit.likelihood.present[g].sum(), count))
        positions = self._linear_draws(g, own, errors)
        change = (positions - fit.linear_at.positions[g]) @ fit.jacobians[g].T
        approximation = change @ fit.quadratic.score[g] - change**2 @ fit.quadratic.weight[g] / 2
        approximation += positions @ fit.position_slopes[g]
        exact = fit.likelihood.exact_gradients(positions, g)[0]
        stats = importance_check(exact - approximation, count)
        corrected = is_poor(stats["pareto_k"], stats["importance_efficiency"]).any()
        acceptance, stationary = 1.0, True
        # Resampling would part a draw from the common values that it has in the other regions.
        if corrected:
            positions, acceptance, stationary = self._corrected(g, self._bent(g, positions), random)
        facts = {"corrected": corrected, "acceptance_rate": acceptance, "stationary": stationary}
        facts |= {"settled": fit.converged, "common_error": self._common_error}
        return positions, stats | {k: np.full((1, count), v) for k, v in facts.items()}

    def _bent(self, g: int, linear: np.ndarray) -> np.ndarray:
        """Moves draws along the model's curvature, towards the linear model's fitted values."""
        group = self._fit.solved.groups[g]
        kalman_gain = self._fit.solved.own_covariance @ group.own.T @ group.whitener
        positions, misses = linear, self._misses(g, linear, linear)
        lengths = np.ones((len(linear), 1))
        for _ in range(_GAUSS_NEWTON_STEPS):
            moved = positions - lengths * (misses @ kalman_gain.T)
            after = self._misses(g, moved, linear)
            better = ((after**2).sum(1) < (misses**2).sum(1))[:, None]
            positions = np.where(better, moved, positions)
            misses = np.where(better, after, misses)
            lengths = np.where(better, lengths, lengths / 3)
        return positions

    def _corrected(
        self, g: int, positions: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, float, bool]:
        """Runs `equilibrate` on the own part, in coordinates that the linear model whitens."""
        fit = self._fit
        if not self._own_factor.size:
            return positions, 1.0, True
        deviations = fit.prior.loadings[g] @ self._common_deviations[fit.prior.columns[g]]
        deviations += fit.evidence.own_shifts[g] @ self._hyper_deviations
        prior_means = fit.iterate.positions[g] - fit.iterate.own[g] + deviations.T
        design = fit.sqrt_weights[g, :, None] * fit.jacobians[g] @ self._own_factor
        information, axes = np.linalg.eigh(design.T @ design)
        variances = 1 / (1 + np.maximum(information, 0))
        factor = self._own_factor @ axes * np.sqrt(variances)

        def gradients(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            densities, slopes = fit.likelihood.exact_gradients(prior_means + z @ factor.T, g)
            pulls = variances * z
            return densities - np.einsum("ij,ij->i", pulls, z) / 2, slopes @ factor - pulls

        starts = (positions - prior_means) @ (self._own_whitener.T @ axes / np.sqrt(variances))
        ends, acceptance, stationary = equilibrate(gradients, starts, random)
        return prior_means + ends @ factor.T, acceptance, stationary
