"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), with no tuning.

A move from z to z' runs a new filter at z', and is accepted with the probability

    min(1, p(z') L(z') q(z | z') / (p(z) L(z) q(z' | z))),

where L is the filter's estimate. That is unbiased, so the chains have the exact posterior for any
number of particles. The warm-up tempers a population of draws from the prior, p L^b, with b rising
to 1 (Duan and Fulop, 2015). It gives the chains their starts, proposals and number of particles.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ensemble.execution.progress import checkpoint
from ensemble.inference.particles.likelihood import ParticleLikelihood
from ensemble.inference.particles.priors import ScorePrior
from ensemble.inference.samplers.chains import convergence, evenly

#: The work of one filter, unless the study sets its particles, and that of a region's chains.
MOST_FILTER_WORK, _MOST_CHAIN_WORK = 2**21, 2e10
# The sd of the log likelihood that is aimed at, and that above which chains hardly move.
_SCATTER, HOPELESS_SCATTER = 0.9, 3.0
_FIRST_PARTICLES, _FUTILE_PARTICLES, _MEASURED_DRAWS = 64, 2**14, 48
_POPULATION, _POPULATION_PER_DIMENSION, _LEAST_POSSIBLE = 256, 32, 16
_MOST_STAGES, _MOST_MOVES, _LAST_MOVES = 100, 12, 4
_MOST_THINNING, _MOVES_AT_ONCE = 100, 16
_DEGREES_OF_FREEDOM = 6


class Walkers(NamedTuple):
    """Draws with the filter's results at each. The last three are one path's, as in `Filtered`."""

    scores: np.ndarray
    log_likelihood: np.ndarray
    seeds: np.ndarray
    lineages: np.ndarray
    predicted: np.ndarray
    finals: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Walkers":
        return Walkers(*(x[rows] for x in self))

    @staticmethod
    def joined(parts: "list[Walkers]") -> "Walkers":
        return Walkers(*map(np.concatenate, zip(*parts, strict=True)))


class Proposal:
    """Two kinds of move that a population of draws suggests.

    An independent move draws from a Student's t with the population's mean and covariance. A local
    one adds a multiple of the difference of two members (ter Braak, 2006), which follows ridges
    and, when the multiple is 1, jumps between modes.
    """

    def __init__(self, population: np.ndarray) -> None:
        self._population, self._mean = population, population.mean(0)
        covariance = np.atleast_2d(np.cov(population.T))
        self._root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))
        self._whiten = np.linalg.inv(self._root).T

    def independent(self, count: int, random: np.random.Generator) -> np.ndarray:
        spread = np.sqrt(_DEGREES_OF_FREEDOM / random.chisquare(_DEGREES_OF_FREEDOM, (count, 1)))
        return self._mean + spread * random.standard_normal((count, len(self._mean))) @ self._root.T

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """That of an independent move, up to a constant."""
        squares = (((scores - self._mean) @ self._whiten) ** 2).sum(-1)
        power = (_DEGREES_OF_FREEDOM + len(self._mean)) / 2
        return -power * np.log1p(squares / _DEGREES_OF_FREEDOM)

    def local(self, scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
        count, dimensions = scores.shape
        one, other = self._population[random.integers(len(self._population), size=(2, count))]
        usual = 2.38 / math.sqrt(2 * dimensions)
        size = random.choice([1, usual, usual / 3], (count, 1), p=[0.1, 0.6, 0.3])
        blur = 0.05 * random.standard_normal(scores.shape) @ self._root.T
        return scores + size * (one - other + blur)


class ParticleMcmc:
    """Samples one region's posterior. Call `warm_up`, and then `sample`.

    Attributes:
        particles: The number in each filter. It is chosen in the warm-up, unless it is given.
        scatter: The sd of the log likelihood with that number.
    """

    def __init__(
        self,
        prior: ScorePrior,
        likelihood: ParticleLikelihood,
        random: np.random.Generator,
        particles: int | None,
    ) -> None:
        self._prior, self._likelihood, self._random = prior, likelihood, random
        self._most = particles or likelihood.most_particles(MOST_FILTER_WORK)
        self._is_tuned, self.particles = particles is None, particles or _FIRST_PARTICLES
        self.scatter, self._independent_acceptance = 0.0, 0.0

    def warm_up(self) -> Walkers | None:
        """Gives draws that are near the posterior, or None if the reports seem impossible."""
        size = max(_POPULATION, _POPULATION_PER_DIMENSION * self._prior.dimensions)
        if (walkers := self._possible_draws(size)) is None:
            return None
        power = 0.0
        for stage in range(_MOST_STAGES):
            checkpoint(f"warming up, stage {stage + 1}, {self.particles:,} particles")
            rise = _next_rise(walkers.log_likelihood, 1 - power)
            power += rise
            weights = np.exp(rise * (walkers.log_likelihood - walkers.log_likelihood.max()))
            walkers = self._tuned(walkers.take(resampled(weights, size, self._random)), power)
            if self.scatter * power > HOPELESS_SCATTER and self._is_tuned:
                return walkers
            walkers = self._spread(walkers, power)[-1]
            if power >= 1:
                break
        return Walkers.joined(self._spread(self._tuned(walkers, 1.0), 1.0, _LAST_MOVES))

    def sample(self, population: Walkers, chains: int, draws: int) -> Walkers:
        """Gives `draws` of each chain, thinned from as many moves as make them worth half as many.

        The first axis of each array runs through the chains within each draw.
        """
        starts = population.take(self._random.choice(len(population.scores), chains))
        states = self._chains(starts, Proposal(population.scores))
        affordable = _MOST_CHAIN_WORK / self._likelihood.work / self.particles / chains
        most = max(draws, int(min(_MOST_THINNING * draws, affordable)))
        kept: list[Walkers] = []
        done, total = 0, draws
        while True:
            kept = [kept[i] for i in evenly(len(kept), draws * done // total)]
            wanted = set(evenly(total - done, draws - len(kept)).tolist())
            for i, walkers in enumerate(itertools.islice(states, total - done)):
                kept += [walkers] * (i in wanted)
                checkpoint(f"sampling, {done + i:,} of {total:,} moves")
            r_hat, ess = convergence(np.stack([walkers.scores for walkers in kept], 1))
            shortfall = chains * draws / 2 / ess if ess > 0 else math.inf
            # R-hat cannot be brought near 1 with few draws.
            if (shortfall <= 1 and (r_hat < 1.01 or ess < 400)) or total == most:
                return Walkers.joined(kept)
            done, total = total, min(most, int(total * np.clip(1.3 * shortfall, 1.3, 4)))

    def _possible_draws(self, size: int) -> Walkers | None:
        """Draws from the prior, with ever more particles, until some can give the reports."""
        found: list[Walkers] = []
        while True:
            walkers = self._evaluate(self._prior.draw(size, self._random))
            found.append(walkers.take(np.isfinite(walkers.log_likelihood)))
            count = sum(len(part.scores) for part in found)
            if count >= _LEAST_POSSIBLE + 2 * self._prior.dimensions:
                return Walkers.joined(found)
            is_futile = not count and self.particles >= _FUTILE_PARTICLES
            if (self.particles == self._most or is_futile) and len(found) >= 4:
                return Walkers.joined(found) if count > self._prior.dimensions + 1 else None
            self.particles = min(4 * self.particles, self._most)

    def _tuned(self, walkers: Walkers, power: float) -> Walkers:
        """Chooses the particles for a power of the likelihood, and reruns if they double."""
        values = self._prior.values(walkers.scores[evenly(len(walkers.scores), _MEASURED_DRAWS)])
        if not self._is_tuned:
            self.scatter = self._likelihood.scatter(values, self.particles) if power >= 1 else 0.0
            return walkers
        before, allowed = self.particles, _SCATTER / max(power, 0.3)
        # Early on, draws lie where the filter is poor, and no number of particles would mend that.
        most = self._most if power >= 0.3 else min(self._most, max(before, 4 * _FIRST_PARTICLES))
        self.particles, self.scatter = self._likelihood.particles_for(values, allowed, before, most)
        self.particles = max(self.particles, _FIRST_PARTICLES)
        if self.particles < 2 * before:
            return walkers
        # Estimates from fewer particles would be lower, and so lose to any new one.
        again = self._evaluate(walkers.scores)
        return _either(np.isfinite(again.log_likelihood), again, walkers)

    def _spread(self, walkers: Walkers, power: float, least: int = 2) -> list[Walkers]:
        """Moves a population until most members have moved, and returns it after each move."""
        proposal, seen = Proposal(walkers.scores), [walkers]
        for number in range(_MOST_MOVES):
            is_independent = number == 0 or self._independent_acceptance > 0.15
            if is_independent:
                (after,) = self._independent_moves(seen[-1], proposal, power, 1)
                self._independent_acceptance = (after.seeds != seen[-1].seeds).mean()
            else:
                after = self._local_move(seen[-1], proposal, power)
            seen.append(after)
            if len(seen) > least and (after.seeds != walkers.seeds).mean() > 0.6:
                break
        return seen[1:]

    def _chains(self, walkers: Walkers, proposal: Proposal) -> Iterator[Walkers]:
        """Yields the chains' states without end. The kind of move that works best prevails."""
        works = self._independent_acceptance > 0.1
        independent, local = (_MOVES_AT_ONCE, 2) if works else (2, 6)
        while True:
            *earlier, walkers = self._independent_moves(walkers, proposal, 1.0, independent)
            yield from [*earlier, walkers]
            for _ in range(local):
                yield (walkers := self._local_move(walkers, proposal, 1.0))

    def _independent_moves(
        self, walkers: Walkers, proposal: Proposal, power: float, moves: int
    ) -> list[Walkers]:
        """These proposals do not depend on the chains, so all their filters run as one batch."""
        count = len(walkers.scores)
        tried = self._evaluate(proposal.independent(moves * count, self._random))
        every = Walkers.joined([walkers, tried])
        ratios = self._log_target(every, power) - proposal.log_density(every.scores)
        rows, states = np.arange(count), []
        for new in np.arange(count, len(ratios)).reshape(moves, count):
            rows = np.where(self._accepts(ratios[new] - ratios[rows]), new, rows)
            states.append(every.take(rows))
        return states

    def _local_move(self, walkers: Walkers, proposal: Proposal, power: float) -> Walkers:
        tried = self._evaluate(proposal.local(walkers.scores, self._random))
        gain = self._log_target(tried, power) - self._log_target(walkers, power)
        return _either(self._accepts(gain), tried, walkers)

    def _accepts(self, log_ratio: np.ndarray) -> np.ndarray:
        return -self._random.standard_exponential(len(log_ratio)) < log_ratio

    def _log_target(self, walkers: Walkers, power: float) -> np.ndarray:
        return self._prior.log_density(walkers.scores) + power * walkers.log_likelihood

    def _evaluate(self, scores: np.ndarray) -> Walkers:
        filters = self._likelihood(self._prior.values(scores), self.particles, paths=1)
        paths = (x[:, 0] for x in filters.found[-3:])
        return Walkers(scores, filters.log_likelihood, filters.seeds, *paths)


def resampled(weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Draws indices in proportion to the weights, systematically."""
    edges = np.cumsum(weights)
    points = (np.arange(count) + random.random()) / count * edges[-1]
    return np.minimum(np.searchsorted(edges, points, "right"), np.flatnonzero(weights)[-1])


def _either(is_new: np.ndarray, new: Walkers, old: Walkers) -> Walkers:
    return Walkers.joined([old, new]).take(np.arange(len(is_new)) + len(is_new) * is_new)


def _next_rise(log_likelihood: np.ndarray, most: float) -> float:
    """Gives the largest rise of the power, of those tried, that keeps half of the draws' worth."""
    rises = most * 0.8 ** np.arange(200)
    weights = np.exp(np.outer(rises, log_likelihood - log_likelihood.max()))
    worth = weights.sum(1) ** 2 / (weights**2).sum(1)
    return float(rises[np.append(worth[:-1] >= len(log_likelihood) / 2, True).argmax()])
