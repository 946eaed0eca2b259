"""Fits all regions and seasons together, by Fisher scoring on their block-arrow structure.

Each iteration linearises the model at the present positions, solves that problem exactly, searches
along the line to its solution, and takes a Newton step for the hyperparameters.

The joint mode alone would be biased: it favours shared values at which the groups' own unknowns
happen to be tightly determined, by an amount that grows with the number of groups. So the search
follows the Laplace approximation of the marginal posterior (Tierney and Kadane, 1986):

    log p(x, y) - log det(information) / 2

Each linear problem stands in for the second term with a term that is linear in x.
"""

from typing import NamedTuple

import numpy as np

from ensemble.execution.progress import checkpoint
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.compiled import CompiledPosterior
from ensemble.inference.hierarchical.block_arrow import BlockArrow, Evidence, inverse_cholesky
from ensemble.inference.hierarchical.likelihood import Quadratic, StackedLikelihood
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.hierarchical.prior import HierarchicalPrior
from ensemble.inference.samplers.importance import importance_check
from ensemble.inference.samplers.optimiser import NoModeError

_MAX_WARM_START_ITERATIONS, _MAX_ITERATIONS = 12, 60
# Each stage ends when an iteration gains less log density than this for each group.
_WARM_START_GAIN, _CONVERGED_GAIN = 8.0, 0.02
# The hyperparameters have converged when their squared Newton decrement is below this for each.
_CONVERGED_DECREMENT = 0.03
_MAX_HYPERPARAMETER_STEP = 0.7
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
_CORRECTIONS = 2
# The finite-difference step of Hessian-vector products, in posterior sds.
_HESSIAN_STEP = 0.05


class Iterate(NamedTuple):
    """A point of the search.

    Attributes:
        own: The random effects that belong to one group alone.
        common: The random effects that groups share.
        positions: Each group's unknowns, which are `own` plus the effects of `common`.
        predictors: The model's log means and log noise there, like a GLM's linear predictors.
    """

    own: np.ndarray
    common: np.ndarray
    positions: np.ndarray
    predictors: np.ndarray


def _normal_draws(
    sqrt_covariance: np.ndarray, count: int, random: np.random.Generator
) -> np.ndarray:
    return sqrt_covariance @ random.standard_normal((len(sqrt_covariance), count))


class JointFit:
    """Runs the whole search when it is made. `draws` then samples one group at a time."""

    def __init__(self, compiled: CompiledPosterior) -> None:
        posterior = compiled.posterior
        assert isinstance(posterior, HierarchicalPosterior)
        self.posterior, self._prior = posterior, HierarchicalPrior(posterior)
        self._likelihood = StackedLikelihood(compiled)
        self._groups = np.arange(len(posterior.groups))
        own = np.zeros((len(self._groups), posterior.dimensions))
        predictors = self._likelihood.predictors(own, self._groups)
        if not np.isfinite(predictors).all():
            raise NoModeError("the model gives no finite likelihood at the priors' medians")
        self._iterate = Iterate(own, np.zeros(self._prior.size), own, predictors)
        # The gradient of -log det(information) / 2 with the weights held, split into a part by
        # position and a part by predictor. `Quadratic.tilt` adds the part through the weights.
        self._leverages, self._position_slopes = np.zeros_like(predictors), np.zeros_like(own)
        self._predictor_slopes = np.zeros_like(predictors)
        self.converged = self._search()
        random = np.random.default_rng([posterior.study.seed])
        count, solved = posterior.request.draws_per_chain, self._solved
        sqrt_covariance = inverse_cholesky(self._evidence.information).T
        self._hyper_deviations = _normal_draws(sqrt_covariance, count, random)
        self._common_deviations = _normal_draws(solved.sqrt_covariance, count, random)
        self._common_deviations += self._evidence.common_shifts @ self._hyper_deviations
        #: Draws of the hyperparameters, which are the same for every region.
        self.hyperparameters = self._prior.hyperparameters(solved.scores + self._hyper_deviations.T)

    def _search(self) -> bool:
        """Iterates from a warm start, and returns whether the search converged."""
        # The hyperparameters, as standard normal values at the same quantiles of their priors.
        hyper_z = np.zeros(len(self.posterior.hyperpriors))
        for iteration in range(_MAX_WARM_START_ITERATIONS):
            checkpoint(f"warm start, iteration {iteration + 1}")
            self._linearise(hyper_z, warm_start=True)
            if self._line_search(warm_start=True) < _WARM_START_GAIN:
                break
        last_step, damping = np.zeros_like(hyper_z), np.ones_like(hyper_z)
        for iteration in range(_MAX_ITERATIONS):
            checkpoint(f"joint search, iteration {iteration + 1}")
            self._linearise(hyper_z, warm_start=False)
            gain = self._line_search(warm_start=False)
            self._evidence: Evidence = self._solved.evidence()
            self._leverages[self._likelihood.present] = np.concatenate(self._evidence.leverages)
            step = np.linalg.solve(self._evidence.information, self._evidence.gradient)
            is_stationary = step @ self._evidence.gradient <= _CONVERGED_DECREMENT * len(step)
            # These slopes cost most and change slowly, so every other iteration updates them.
            if iteration % 2 == 0:
                self._update_log_det_slopes()
            elif is_stationary and gain < _CONVERGED_GAIN:
                return True
            # A hyperparameter that oscillates takes shorter steps.
            damping = np.where(step * last_step < 0, damping / 2, np.minimum(1, damping * 1.5))
            last_step = damping * np.clip(step, -_MAX_HYPERPARAMETER_STEP, _MAX_HYPERPARAMETER_STEP)
            hyper_z = np.clip(hyper_z + last_step, -5.5, 5.5)
        return False

    def _update_log_det_slopes(self) -> None:
        """Finds the gradient of -log det(information) / 2 by each position, with the weights held.

        The gradient is minus the sum over reports of weight * Hessian @ Cov(position, predictor).
        As much as possible is expressed as slopes by the predictors. Unlike slopes by the
        positions, those remain accurate while the positions move along a curved ridge.
        """
        groups, rows = np.nonzero(self._likelihood.present)
        influences = np.vstack(self._evidence.influences)
        sqrt_weights = self._sqrt_weights[groups, rows]
        moved = self._linear_at.positions[groups] + _HESSIAN_STEP * influences
        changes = self._likelihood.gradients(moved, groups, rows) - self._jacobians[groups, rows]
        slopes = np.zeros_like(self._position_slopes)
        np.add.at(slopes, groups, -sqrt_weights[:, None] * changes / _HESSIAN_STEP)
        slopes[~np.isfinite(slopes).all(1)] = 0
        self._predictor_slopes[groups, rows] = sqrt_weights * (influences * slopes[groups]).sum(1)
        self._position_slopes = slopes - np.einsum(
            "gi,gij->gj", self._predictor_slopes, self._jacobians
        )

    def _linearise(self, hyper_z: np.ndarray, warm_start: bool) -> None:
        """Solves the weighted least-squares problem of one step of Fisher scoring.

        With Jacobian J and weights W, the design is √W J and the target is √W J x + score / √W,
        where the score is the log likelihood's gradient by the predictors.
        """
        iterate, present = self._iterate, self._likelihood.present
        self._jacobians = self._likelihood.jacobians(iterate.positions)
        self._linear_at = iterate
        score, weight, log_det_score = self._likelihood.quadratic(
            iterate.predictors, self._leverages, warm_start
        )
        slopes = self._predictor_slopes
        self._quadratic = Quadratic(score + slopes, weight, log_det_score + slopes)
        self._sqrt_weights = np.sqrt(np.maximum(self._quadratic.weight, 1e-12))
        designs = self._sqrt_weights[..., None] * self._jacobians
        targets = self._quadratic.score / self._sqrt_weights
        targets += np.einsum("gij,gj->gi", designs, iterate.positions)
        designs_seen, targets_seen = (
            [a[own] for a, own in zip(x, present, strict=True)] for x in (designs, targets)
        )
        try:
            self._solved = BlockArrow(
                self._prior, hyper_z, designs_seen, targets_seen, self._position_slopes
            )
        except np.linalg.LinAlgError:
            raise NoModeError("the model is too sensitive to its unknowns to be fitted") from None

    def _line_search(self, warm_start: bool) -> float:
        """Moves towards the linear problem's solution, and returns the mean gain in log density.

        Each group chooses its own step length, so a very nonlinear one holds no other back.
        """
        start, solved = self._iterate, self._solved

        def own_density(
            own: np.ndarray, positions: np.ndarray, predictors: np.ndarray
        ) -> np.ndarray:
            log_density = self._likelihood.log_likelihood(predictors, self._groups, warm_start)
            log_density += (self._quadratic.tilt * np.nan_to_num(predictors)).sum(1)
            log_density += (self._position_slopes * positions).sum(1)
            return log_density - (own @ solved.own_precision * own).sum(1) / 2

        def common_density(common: np.ndarray) -> float:
            return -float(common @ solved.common_precision @ common) / 2

        before = own_density(start.own, start.positions, start.predictors).sum()
        before += common_density(start.common)
        direction = solved.own + self._prior.common_effects(solved.common) - start.positions
        for length in _STEP_LENGTHS:
            common = start.common + length * (solved.common - start.common)
            effects = self._prior.common_effects(common)
            moved = start.positions + length * np.multiply.outer(_STEP_LENGTHS, direction)
            owns = (moved - effects) * solved.has_own
            flat = (owns + effects).reshape(-1, direction.shape[1])
            tried = self._likelihood.predictors(flat, np.tile(self._groups, len(owns)))
            tried = tried.reshape(*owns.shape[:2], -1)
            densities = np.array(list(map(own_density, owns, owns + effects, tried)))
            gain = densities.max(0).sum() + common_density(common) - before
            if gain > 0:
                best = densities.argmax(0), self._groups
                self._iterate = Iterate(owns[best], common, owns[best] + effects, tried[best])
                return float(gain) / len(self._groups)
        return 0.0

    def draws(self, g: int, random: np.random.Generator) -> tuple[np.ndarray, ByName]:
        """Draws group g's positions as (draw, dimension), and gives importance diagnostics.

        Draw i of every group has the same hyperparameters and common part. The own part is a prior
        draw, conditioned on the reports by Matheron's rule. Where the model is nonlinear, such a
        draw misses the reports by more than it should. So Gauss-Newton steps then move it towards
        the fitted values that the linear model gave it.
        """
        solved, prior, present = self._solved, self._prior, self._likelihood.present[g]
        group, count = solved.groups[g], self._hyper_deviations.shape[1]
        kalman_gain = solved.own_covariance @ group.own.T
        prior_cholesky = np.linalg.cholesky(solved.own_covariance + np.diag(~solved.has_own))
        own = _normal_draws(prior_cholesky * solved.has_own, count, random)
        own += self._evidence.own_shifts[g] @ self._hyper_deviations
        common = self._common_deviations[prior.columns[g]]
        errors = group.whitener @ random.standard_normal((present.sum(), count))
        own -= kalman_gain @ (group.own @ own + group.common @ common + errors)
        positions = self._iterate.positions[g] + (own + prior.loadings[g] @ common).T

        groups, centre = np.full(count, g), self._linear_at
        change = (positions - centre.positions[g]) @ self._jacobians[g].T
        predictors = self._likelihood.predictors(positions, groups)
        approximation = (
            change @ self._quadratic.score[g] - change**2 @ self._quadratic.weight[g] / 2
        )
        approximation += positions @ self._position_slopes[g]
        exact = self._likelihood.log_likelihood(predictors, groups, warm_start=False)
        stats = importance_check(exact - approximation, count)
        stats["settled"] = np.full((1, count), self.converged)

        def residuals(predictors: np.ndarray) -> np.ndarray:
            weighted_misses = (predictors - centre.predictors[g] - change) * self._sqrt_weights[g]
            return np.nan_to_num(weighted_misses[:, present], nan=1e6, posinf=1e6, neginf=-1e6)

        residual, lengths = residuals(predictors), np.ones((count, 1))
        for _ in range(_CORRECTIONS):
            moved = positions - lengths * (residual @ (kalman_gain @ group.whitener).T)
            after = residuals(self._likelihood.predictors(moved, groups))
            better = ((after**2).sum(1) < (residual**2).sum(1))[:, None]
            positions = np.where(better, moved, positions)
            residual = np.where(better, after, residual)
            lengths = np.where(better, lengths, lengths / 3)
        return positions, stats
