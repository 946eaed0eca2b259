"""Samples the exact posterior of a small joint fit, with all its unknowns in one vector.

The vector holds the hyperparameters' normal scores, the common part, then each group's own part.

An effect that the data say little about scales with its learned sd, which makes a funnel. So the
effects are partially non-centred (Papaspiliopoulos, Roberts and Sköld, 2007):

    effects = B (s^w * v),   s = sd / (the sd that the search found)

In the basis B, the prior covariance is I, and the posterior's, given all else, is diag(w).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh

from ensemble.inference.density.arrays import ByName
from ensemble.inference.hierarchical.block_arrow import inverse_cholesky
from ensemble.inference.hierarchical.joint_fit import JointFit
from ensemble.inference.hierarchical.prior import PriorComponent
from ensemble.inference.hierarchical.processes import Process
from ensemble.inference.samplers.chains import Density
from ensemble.inference.samplers.laplace import laplace_draws
from ensemble.inference.samplers.modes import draws_of_modes
from ensemble.inference.samplers.optimiser import Mode

MAX_EXACT_GROUPS = 24
MAX_EXACT_UNKNOWNS = 500
_SCORES = np.linspace(-6, 6, 121)
# So many vectors are evaluated at once.
_BATCH = 256


def _count_unknowns(fit: JointFit) -> int:
    """Counts the hyperparameters, the common effects and the own effects of all groups."""
    own = len(fit.posterior.groups) * int(fit.solved.has_own.sum())
    return len(fit.solved.scores) + fit.prior.size + own


def is_small(fit: JointFit) -> bool:
    """Whether chains can afford to run every group, and a dense mass matrix, at each step."""
    groups = len(fit.posterior.groups)
    return groups <= MAX_EXACT_GROUPS and _count_unknowns(fit) <= MAX_EXACT_UNKNOWNS


class _Effects(NamedTuple):
    """All copies of one component of the prior.

    Attributes:
        places: Their indices in the vector, as (copy, knot).
        sd, return_days: Columns of the table of hyperparameters.
        basis, inverse, exponents: B, its inverse and w, for each copy.
    """

    process: Process
    places: np.ndarray
    sd: int
    return_days: int
    basis: np.ndarray
    inverse: np.ndarray
    exponents: np.ndarray


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiplies vectors, as (point, copy, knot), by each copy's matrix."""
    return (vectors.transpose(1, 0, 2) @ matrices.transpose(0, 2, 1)).transpose(1, 0, 2)


class JointDensity:
    """The exact log posterior of the whole vector. `mode` is its normal approximation."""

    def __init__(self, fit: JointFit) -> None:
        self._fit, prior, solved = fit, fit.prior, fit.solved
        self._learned = learned = len(solved.scores)
        groups, has_own = len(fit.posterior.groups), solved.has_own
        self._own_places = learned + prior.size + np.arange(groups * has_own.sum())
        self._own_places = self._own_places.reshape(groups, -1)
        # Group g's position is `_loadings[g]` times the effects at `_places[g]`.
        self._places = [
            np.append(learned + columns, own)
            for columns, own in zip(prior.columns, self._own_places, strict=True)
        ]
        self._loadings = [np.hstack([a, np.eye(len(has_own))[:, has_own]]) for a in prior.loadings]

        # The table's further columns are the sds and return times that are not learned.
        extras = fit.posterior.request.extras
        named = [k for c in (*prior.own, *prior.common) for k in c.hyperparameters if k in extras]
        table = prior.hyperparameters(np.tile(_SCORES[:, None], learned))
        table |= {name: np.full_like(_SCORES, extras[name]) for name in named if name not in table}
        table |= {"no sd": np.ones_like(_SCORES), "no return": np.full_like(_SCORES, 1e300)}
        self._names = list(table)
        logs = np.log(np.maximum(np.column_stack(list(table.values())), 1e-300))
        from scipy.interpolate import CubicSpline

        self._spline = CubicSpline(_SCORES, logs, bc_type="natural")
        self._found = self._log_hyperparameters(solved.scores[None])[0][0]

        own_precision = solved.own_precision[has_own][:, has_own]
        precision = block_diag(
            fit.evidence.information, solved.common_precision, *[own_precision] * groups
        ).reshape(_count_unknowns(fit), -1)
        for g, (places, loadings) in enumerate(zip(self._places, self._loadings, strict=True)):
            design = fit.sqrt_weights[g, :, None] * fit.jacobians[g] @ loadings
            precision[places[:, None], places] += design.T @ design
        rows = np.cumsum(has_own) - 1
        self._effects = [
            *(self._effects_of(c, np.array([learned + c.start]), precision) for c in prior.common),
            *(
                self._effects_of(c, self._own_places[:, rows[c.start]], precision)
                for c in prior.own
            ),
        ]
        centre = np.concatenate([solved.scores, fit.iterate.common, *fit.iterate.own[:, has_own]])
        height = float(self.gradients(centre[None])[0][0])
        self.mode = Mode(centre, inverse_cholesky(precision).T, height)

    def _effects_of(
        self, component: PriorComponent, starts: np.ndarray, precision: np.ndarray
    ) -> _Effects:
        process = component.process
        places = np.add.outer(starts, np.arange(component.copies * process.knots))
        places = places.reshape(-1, process.knots)
        given = [name for name in component.hyperparameters if name in self._names]
        sd, days = map(self._names.index, [*given, *["no sd", "no return"][len(given) :]])
        prior_precision = np.linalg.inv(process.covariance(*np.exp(self._found[[sd, days]])))
        pairs = [eigh(precision[own[:, None], own], prior_precision) for own in places]
        values, basis = map(np.array, zip(*pairs, strict=True))
        return _Effects(process, places, sd, days, basis, np.linalg.inv(basis), 1 / values)

    def _log_hyperparameters(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives the table's logarithms at each point's scores, and their slopes."""
        every = np.zeros((len(scores), len(self._names)))
        every[:, : self._learned] = scores
        inside = np.clip(np.nan_to_num(every), _SCORES[0], _SCORES[-1])
        piece = np.minimum(np.searchsorted(_SCORES, inside, "right"), len(_SCORES) - 1) - 1
        t, (a, b, c, d) = inside - _SCORES[piece], self._spline.c[:, piece, range(every.shape[1])]
        return ((a * t + b) * t + c) * t + d, ((3 * a * t + 2 * b) * t + c) * (inside == every)

    def _centred(
        self, vectors: np.ndarray, logs: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[_Effects, np.ndarray, np.ndarray]]]:
        """Gives the effects. For each learned sd it adds s^w, and s^w * v."""
        effects, scaled = vectors.copy(), []
        for part in self._effects:
            if part.sd < self._learned:
                change = logs[:, part.sd] - self._found[part.sd]
                scales = np.exp(change[:, None, None] * part.exponents)
                coordinates = scales * _times(part.inverse, vectors[:, part.places])
                effects[:, part.places] = _times(part.basis, coordinates)
                scaled.append((part, scales, coordinates))
        return effects, scaled

    def effects(self, vectors: np.ndarray) -> np.ndarray:
        """Undoes the non-centring of vectors."""
        return self._centred(vectors, self._log_hyperparameters(vectors[:, : self._learned])[0])[0]

    def positions(self, effects: np.ndarray, g: int) -> np.ndarray:
        return effects[:, self._places[g]] @ self._loadings[g].T

    @np.errstate(all="ignore")
    def gradients(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives the log density at each vector, and its gradient."""
        scores = vectors[:, : self._learned]
        logs, log_slopes = self._log_hyperparameters(scores)
        effects, scaled = self._centred(vectors, logs)
        densities = -(scores**2).sum(1) / 2
        slopes, by_logs, values = np.zeros_like(vectors), np.zeros_like(logs), np.exp(logs)
        for g, (places, loadings) in enumerate(zip(self._places, self._loadings, strict=True)):
            density, slope = self._fit.likelihood.exact_gradients(self.positions(effects, g), g)
            densities += density
            slopes[:, places] += slope @ loadings
        for part in self._effects:
            density, slope, by_sd, by_return = part.process.log_density(
                effects[:, part.places], values[:, part.sd], values[:, part.return_days]
            )
            densities += density
            slopes[:, part.places] += slope
            by_logs[:, part.sd] += by_sd
            by_logs[:, part.return_days] += by_return
        for part, scales, coordinates in scaled:
            slope = _times(part.basis.transpose(0, 2, 1), slopes[:, part.places])
            densities += (logs[:, part.sd] - self._found[part.sd]) * part.exponents.sum()
            by_logs[:, part.sd] += (part.exponents * (1 + slope * coordinates)).sum((1, 2))
            slopes[:, part.places] = _times(part.inverse.transpose(0, 2, 1), scales * slope)
        slopes[:, : self._learned] = (by_logs * log_slopes)[:, : self._learned] - scores
        return densities, slopes

    def log_densities(self, vectors: np.ndarray) -> np.ndarray:
        batches = np.split(vectors, range(_BATCH, len(vectors), _BATCH))
        found = np.concatenate([self.gradients(batch)[0] for batch in batches])
        return np.where(np.isfinite(found), found, -np.inf)


class ExactDraws:
    """Samples the whole vector when it is made, as `laplace_draws` does one region's posterior.

    Attributes:
        hyperparameters: Their draws, which are the same for every region.
    """

    def __init__(self, fit: JointFit) -> None:
        self.posterior, self._joint = fit.posterior, JointDensity(fit)
        random = np.random.default_rng([fit.posterior.study.seed])
        count = fit.posterior.request.draws_per_chain
        density = Density(self._joint.log_densities, self._joint.gradients)
        vectors, self._stats = draws_of_modes(
            density,
            [self._joint.mode],
            lambda mode: laplace_draws(density, mode, count, random),
            (1, count),
            random,
        )
        self._stats["settled"] = np.full((1, count), fit.converged)
        self._effects = self._joint.effects(vectors[0])
        self.hyperparameters = fit.prior.hyperparameters(vectors[0])

    def draws(self, g: int, random: np.random.Generator) -> tuple[np.ndarray, ByName]:
        """Gives group g's positions as (draw, dimension), and the statistics of the whole fit."""
        return self._joint.positions(self._effects, g), self._stats
