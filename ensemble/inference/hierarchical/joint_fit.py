"""Fits all regions and seasons together, by Fisher scoring on their block-arrow structure.

Each round makes the model linear at the present positions, solves that problem exactly, moves
towards its solution, and takes a Newton step for the scales on its marginal likelihood.

The joint mode alone would mislead: it favours shared values at which the groups' own unknowns
happen to be pinned tightly, by an amount that grows with the number of groups. So the search
follows the log density less half the log determinant of the information, as Laplace's
approximation of the marginal posterior does.
"""

from typing import NamedTuple

import numpy as np

from ensemble.inference.hierarchical.block_arrow import BlockArrow, Evidence, inverse_root
from ensemble.inference.hierarchical.likelihood import GroupReports, Quadratic
from ensemble.inference.hierarchical.posterior import PooledPosterior
from ensemble.inference.hierarchical.prior import Hierarchy
from ensemble.inference.samplers.importance import importance_check
from ensemble.inference.samplers.laplace import NoModeError

_MOST_ROUGH_ROUNDS, _MOST_ROUNDS = 12, 60
# Gains in log density for each group, below which a stage has settled.
_ROUGHLY_SETTLED, _SETTLED = 8.0, 0.02
# The mean square of the scales' next step in posterior sds, below which they have settled.
_SCALES_SETTLED = 0.03
_LONGEST_SCALE_STEP = 0.7
_FRACTIONS = (1.0, 0.5, 0.2, 0.05)
_CORRECTIONS = 2
# In posterior sds: the step over which a gradient's change is measured.
_BEND = 0.05


class Point(NamedTuple):
    own: np.ndarray
    common: np.ndarray
    positions: np.ndarray
    predictors: np.ndarray


class JointFit:
    def __init__(self, posterior: PooledPosterior) -> None:
        self.posterior, self._hierarchy = posterior, Hierarchy(posterior)
        self._reports, self._groups = GroupReports(posterior), np.arange(len(posterior.groups))
        own = np.zeros((len(self._groups), posterior.dimensions))
        predictors = self._reports.predictors(own, self._groups)
        if not np.isfinite(predictors).all():
            raise NoModeError("the model gives no finite likelihood at the priors' medians")
        self._point = Point(own, np.zeros(self._hierarchy.size), own, predictors)
        self._leverages, self._tilts = np.zeros_like(predictors), np.zeros_like(own)
        self._predictor_tilts = np.zeros_like(predictors)
        self.settled = self._search()
        random = np.random.default_rng([posterior.study.seed])
        count, solved = posterior.request.draws_a_chain, self._solved
        root = inverse_root(self._evidence.information).T
        self._scale_moves = root @ random.standard_normal((len(root), count))
        self._common_moves = solved.root @ random.standard_normal((len(solved.root), count))
        self._common_moves += self._evidence.common_shifts @ self._scale_moves
        #: Draws of the scales, which are the same for every region.
        self.scales = self._hierarchy.values(solved.scores + self._scale_moves.T)

    def _search(self) -> bool:
        scores = np.zeros(len(self.posterior.scales))
        for _ in range(_MOST_ROUGH_ROUNDS):
            self._linearise(scores, rough=True)
            if self._advance(rough=True) < _ROUGHLY_SETTLED:
                break
        last_step, reach = np.zeros_like(scores), np.ones_like(scores)
        for number in range(_MOST_ROUNDS):
            self._linearise(scores, rough=False)
            gain = self._advance(rough=False)
            self._evidence: Evidence = self._solved.evidence()
            self._leverages[self._reports.present] = np.concatenate(self._evidence.leverages)
            step = np.linalg.solve(self._evidence.information, self._evidence.gradient)
            still = step @ self._evidence.gradient <= _SCALES_SETTLED * len(step)
            # The tilts cost most and change slowly, so they are renewed in every other round.
            if number % 2 == 0:
                self._renew_tilts()
            elif still and gain < _SETTLED:
                return True
            # A scale that swings back and forth takes shorter steps.
            reach = np.where(step * last_step < 0, reach / 2, np.minimum(1, reach * 1.5))
            last_step = reach * np.clip(step, -_LONGEST_SCALE_STEP, _LONGEST_SCALE_STEP)
            scores = np.clip(scores + last_step, -5.5, 5.5)
        return False

    def _renew_tilts(self) -> None:
        """The gradient of -log det(information) / 2 by each position, with the weights held.

        It is minus the sum over reports of weight * Hessian @ Cov(position, predictor). As much of
        it as can be is put on the predictors, where it stays true as the positions follow a ridge.
        """
        groups, rows = np.nonzero(self._reports.present)
        influences, roots = np.vstack(self._evidence.influences), self._roots[groups, rows]
        moved = self._linear_at.positions[groups] + _BEND * influences
        bends = self._reports.gradients(moved, groups, rows) - self._jacobians[groups, rows]
        slopes = np.zeros_like(self._tilts)
        np.add.at(slopes, groups, -roots[:, None] * bends / _BEND)
        slopes[~np.isfinite(slopes).all(1)] = 0
        self._predictor_tilts[groups, rows] = roots * (influences * slopes[groups]).sum(1)
        self._tilts = slopes - np.einsum("gi,gij->gj", self._predictor_tilts, self._jacobians)

    def _linearise(self, scores: np.ndarray, rough: bool) -> None:
        point, present = self._point, self._reports.present
        self._jacobians = self._reports.jacobians(point.positions, point.predictors)
        self._linear_at = point
        score, weight, tilt = self._reports.quadratic(point.predictors, self._leverages, rough)
        added = self._predictor_tilts
        self._quadratic = Quadratic(score + added, weight, tilt + added)
        self._roots = np.sqrt(np.maximum(self._quadratic.weight, 1e-12))
        designs = self._roots[..., None] * self._jacobians
        targets = self._quadratic.score / self._roots
        targets += np.einsum("gij,gj->gi", designs, point.positions)
        designs_seen, targets_seen = (
            [a[own] for a, own in zip(x, present, strict=True)] for x in (designs, targets)
        )
        try:
            self._solved = BlockArrow(
                self._hierarchy, scores, designs_seen, targets_seen, self._tilts
            )
        except np.linalg.LinAlgError:
            raise NoModeError("the model is too sensitive to its unknowns to be fitted") from None

    def _advance(self, rough: bool) -> float:
        """Moves towards the linear problem's solution, and returns the gain for each group.

        Groups choose their own fractions of the way, so one that bends holds no other back.
        """
        start, solved = self._point, self._solved

        def own_density(
            own: np.ndarray, positions: np.ndarray, predictors: np.ndarray
        ) -> np.ndarray:
            found = self._reports.log_likelihood(predictors, self._groups, rough)
            found += (self._quadratic.tilt * np.nan_to_num(predictors)).sum(1)
            found += (self._tilts * positions).sum(1)
            return found - (own @ solved.own_precision * own).sum(1) / 2

        def common_density(common: np.ndarray) -> float:
            return -float(common @ solved.common_precision @ common) / 2

        before = own_density(start.own, start.positions, start.predictors).sum() + common_density(
            start.common
        )
        way = solved.own + self._hierarchy.spread(solved.common) - start.positions
        for fraction in _FRACTIONS:
            common = start.common + fraction * (solved.common - start.common)
            given = self._hierarchy.spread(common)
            moved = start.positions + fraction * np.multiply.outer(_FRACTIONS, way)
            owns = (moved - given) * solved.has_own
            flat = (owns + given).reshape(-1, way.shape[1])
            tried = self._reports.predictors(flat, np.tile(self._groups, len(owns)))
            tried = tried.reshape(*owns.shape[:2], -1)
            densities = np.array(list(map(own_density, owns, owns + given, tried)))
            gain = densities.max(0).sum() + common_density(common) - before
            if gain > 0:
                best = densities.argmax(0), self._groups
                self._point = Point(owns[best], common, owns[best] + given, tried[best])
                return float(gain) / len(self._groups)
        return 0.0

    def draws(
        self, g: int, random: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """One group's positions as (draw, dimension), and the check of their normal form.

        Draw i of every group has the same scales and common part. Where the model bends, a normal
        draw misses the reports by more than it should, so its own part is then moved until the
        fitted values are those that the linear model gave it.
        """
        solved, hierarchy, present = self._solved, self._hierarchy, self._reports.present[g]
        group, count = solved.groups[g], self._scale_moves.shape[1]
        gain = solved.own_prior @ group.own.T
        prior_root = np.linalg.cholesky(solved.own_prior + np.diag(~solved.has_own))
        own = (prior_root * solved.has_own) @ random.standard_normal((len(prior_root), count))
        own += self._evidence.own_shifts[g] @ self._scale_moves
        common = self._common_moves[hierarchy.columns[g]]
        errors = group.whitener @ random.standard_normal((present.sum(), count))
        own -= gain @ (group.own @ own + group.common @ common + errors)
        positions = self._point.positions[g] + (own + hierarchy.loadings[g] @ common).T

        groups, centre = np.full(count, g), self._linear_at
        change = (positions - centre.positions[g]) @ self._jacobians[g].T
        predictors = self._reports.predictors(positions, groups)
        normal = change @ self._quadratic.score[g] - change**2 @ self._quadratic.weight[g] / 2
        normal += positions @ self._tilts[g]
        exact = self._reports.log_likelihood(predictors, groups, rough=False)
        stats = importance_check(exact - normal, count)
        stats["settled"] = np.full((1, count), self.settled)

        def misses(predictors: np.ndarray) -> np.ndarray:
            found = ((predictors - centre.predictors[g] - change) * self._roots[g])[:, present]
            return np.nan_to_num(found, nan=1e6, posinf=1e6, neginf=-1e6)

        missed, lengths = misses(predictors), np.ones((count, 1))
        for _ in range(_CORRECTIONS):
            moved = positions - lengths * (missed @ (gain @ group.whitener).T)
            after = misses(self._reports.predictors(moved, groups))
            better = ((after**2).sum(1) < (missed**2).sum(1))[:, None]
            positions, missed = np.where(better, moved, positions), np.where(better, after, missed)
            lengths = np.where(better, lengths, lengths / 3)
        return positions, stats
