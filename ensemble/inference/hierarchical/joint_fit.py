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
from ensemble.inference.density.compiled import CompiledPosterior
from ensemble.inference.hierarchical.block_arrow import BlockArrow, Evidence
from ensemble.inference.hierarchical.likelihood import Quadratic, StackedLikelihood
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.hierarchical.prior import HierarchicalPrior
from ensemble.inference.samplers.optimiser import NoModeError

_MAX_WARM_START_ITERATIONS, _MAX_ITERATIONS = 12, 60
# Each stage ends when an iteration gains less log density than this for each group.
_WARM_START_GAIN, _CONVERGED_GAIN = 8.0, 0.02
# The hyperparameters have converged when their squared Newton decrement is below this for each.
_CONVERGED_DECREMENT = 0.03
_MAX_HYPERPARAMETER_STEP = 0.7
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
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


class JointFit:
    """Runs the whole search when it is made.

    Attributes:
        iterate: Where the search ended.
        linear_at: Where the model was last linearised.
        jacobians: The predictors' derivatives there, as (group, predictor, dimension).
        quadratic: The log likelihood around there, to which `position_slopes` adds a tilt.
        solved: The posterior of that linear model, and `evidence` that of its hyperparameters.
    """

    def __init__(self, compiled: CompiledPosterior) -> None:
        posterior = compiled.posterior
        assert isinstance(posterior, HierarchicalPosterior)
        self.posterior, self.prior = posterior, HierarchicalPrior(posterior)
        self.likelihood = StackedLikelihood(compiled)
        self._groups = np.arange(len(posterior.groups))
        own = np.zeros((len(self._groups), posterior.dimensions))
        predictors = self.likelihood.predictors(own, self._groups)
        if not np.isfinite(predictors).all():
            raise NoModeError("the model gives no finite likelihood at the priors' medians")
        self.iterate = Iterate(own, np.zeros(self.prior.size), own, predictors)
        # The gradient of -log det(information) / 2 with the weights held, split into a part by
        # position and a part by predictor. `Quadratic.tilt` adds the part through the weights.
        self._leverages, self.position_slopes = np.zeros_like(predictors), np.zeros_like(own)
        self._predictor_slopes = np.zeros_like(predictors)
        self.converged = self._search()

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
            self.evidence: Evidence = self.solved.evidence()
            self._leverages[self.likelihood.present] = np.concatenate(self.evidence.leverages)
            step = np.linalg.solve(self.evidence.information, self.evidence.gradient)
            is_stationary = step @ self.evidence.gradient <= _CONVERGED_DECREMENT * len(step)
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
        groups, rows = np.nonzero(self.likelihood.present)
        influences = np.vstack(self.evidence.influences)
        sqrt_weights = self.sqrt_weights[groups, rows]
        moved = self.linear_at.positions[groups] + _HESSIAN_STEP * influences
        changes = self.likelihood.gradients(moved, groups, rows) - self.jacobians[groups, rows]
        slopes = np.zeros_like(self.position_slopes)
        np.add.at(slopes, groups, -sqrt_weights[:, None] * changes / _HESSIAN_STEP)
        slopes[~np.isfinite(slopes).all(1)] = 0
        self._predictor_slopes[groups, rows] = sqrt_weights * (influences * slopes[groups]).sum(1)
        self.position_slopes = slopes - np.einsum(
            "gi,gij->gj", self._predictor_slopes, self.jacobians
        )

    def _linearise(self, hyper_z: np.ndarray, warm_start: bool) -> None:
        """Solves the weighted least-squares problem of one step of Fisher scoring.

        With Jacobian J and weights W, the design is √W J and the target is √W J x + score / √W,
        where the score is the log likelihood's gradient by the predictors.
        """
        iterate, present = self.iterate, self.likelihood.present
        self.jacobians = self.likelihood.jacobians(iterate.positions)
        self.linear_at = iterate
        score, weight, log_det_score = self.likelihood.quadratic(
            iterate.predictors, self._leverages, warm_start
        )
        slopes = self._predictor_slopes
        self.quadratic = Quadratic(score + slopes, weight, log_det_score + slopes)
        self.sqrt_weights = np.sqrt(np.maximum(self.quadratic.weight, 1e-12))
        designs = self.sqrt_weights[..., None] * self.jacobians
        targets = self.quadratic.score / self.sqrt_weights
        targets += np.einsum("gij,gj->gi", designs, iterate.positions)
        designs_seen, targets_seen = (
            [a[own] for a, own in zip(x, present, strict=True)] for x in (designs, targets)
        )
        try:
            self.solved = BlockArrow(
                self.prior, hyper_z, designs_seen, targets_seen, self.position_slopes
            )
        except np.linalg.LinAlgError:
            raise NoModeError("the model is too sensitive to its unknowns to be fitted") from None

    def _line_search(self, warm_start: bool) -> float:
        """Moves towards the linear problem's solution, and returns the mean gain in log density.

        Each group chooses its own step length, so a very nonlinear one holds no other back.
        """
        start, solved = self.iterate, self.solved

        def own_density(
            own: np.ndarray, positions: np.ndarray, predictors: np.ndarray
        ) -> np.ndarray:
            log_density = self.likelihood.log_likelihood(predictors, self._groups, warm_start)
            log_density += (self.quadratic.tilt * np.nan_to_num(predictors)).sum(1)
            log_density += (self.position_slopes * positions).sum(1)
            return log_density - (own @ solved.own_precision * own).sum(1) / 2

        def common_density(common: np.ndarray) -> float:
            return -float(common @ solved.common_precision @ common) / 2

        before = own_density(start.own, start.positions, start.predictors).sum()
        before += common_density(start.common)
        direction = solved.own + self.prior.common_effects(solved.common) - start.positions
        for length in _STEP_LENGTHS:
            common = start.common + length * (solved.common - start.common)
            effects = self.prior.common_effects(common)
            moved = start.positions + length * np.multiply.outer(_STEP_LENGTHS, direction)
            owns = (moved - effects) * solved.has_own
            flat = (owns + effects).reshape(-1, direction.shape[1])
            tried = self.likelihood.predictors(flat, np.tile(self._groups, len(owns)))
            tried = tried.reshape(*owns.shape[:2], -1)
            densities = np.array(list(map(own_density, owns, owns + effects, tried)))
            gain = densities.max(0).sum() + common_density(common) - before
            if gain > 0:
                best = densities.argmax(0), self._groups
                self.iterate = Iterate(owns[best], common, owns[best] + effects, tried[best])
                return float(gain) / len(self._groups)
        return 0.0
