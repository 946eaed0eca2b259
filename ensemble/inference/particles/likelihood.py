"""Runs a region's particle filters in batches, and chooses their number of particles.

The variance of a filter's log likelihood falls as 1 / N for N particles. Particle MCMC is cheapest
where it is about 1 (Pitt, Silva, Giordani and Kohn, 2012).
"""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ensemble.engines.particle_filter import PARTICLE_UNIT, Filtered
from ensemble.execution.progress import checkpoint
from ensemble.inference.density.arrays import ByName
from ensemble.inference.particles.state_space import StateSpaceModel

# Work is counted in steps of one stratum of one particle. A core does about 2e7 in a second.
# Native code cannot be interrupted, so one call does no more than this, unless one filter does.
_WORK_AT_ONCE = 2e7
_PILOTS, _FIRST_PARTICLES = 16, 128
_REPLICATES, _LEAST_PARTICLES = (8, 256), 1024
# In a tiny model, weighing and resampling cost more than the steps that work counts.
_MOST_PARTICLES_IN_ALL = 2**22
# The median of |a - b|, for two independent standard normals.
_MEDIAN_DIFFERENCE = 0.954


class Filters(NamedTuple):
    """The results of filters, with the seed that each ran on."""

    seeds: np.ndarray
    found: Filtered

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.found.gains.sum(1)


class ParticleLikelihood:
    """Estimates the likelihood. All random numbers come from `random`, in an order that is fixed.

    Attributes:
        work: That of one particle, from day 0 to the last report.
        furthest: The latest step that any filter has reached without passing it.
        undefined: How many particles have had a weight of NaN.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        work_per_day: float,
        random: np.random.Generator,
        pool: Executor,
        threads: int,
    ) -> None:
        self._model, self._filter, self._random = model, model.compile(), random
        self._pool, self._threads = pool, threads
        self._steps = model.last_day // model.step_days + 1
        self.work, self.furthest, self.undefined = work_per_day * (model.last_day + 1), 0, 0

    def __call__(self, values: ByName, particles: int, paths: int = 0) -> Filters:
        """Runs one filter for each draw of the values, and traces so many `paths` back in each."""
        count, random = len(next(iter(values.values()))), self._random
        seeds = random.integers(2**52, size=count).astype(float)
        arrays = *self._model.inputs(values, seeds), random.random((count, self._steps))
        picks = random.integers(particles, size=(count, paths))
        size = max(1, min(-(-count // self._threads), int(_WORK_AT_ONCE / particles / self.work)))

        def run(first: int) -> Filtered:
            parameters, nuisance, offsets = (x[first : first + size] for x in arrays)
            own = picks[first : first + size]
            return self._filter.run(parameters, nuisance, offsets, own, particles)

        parts: list[Filtered] = []
        for first in range(0, count, size * self._threads):
            checkpoint()
            firsts = range(first, min(count, first + size * self._threads), size)
            others = self._pool.map(run, firsts[1:])
            parts += [run(first), *others]
        found = Filtered(*map(np.concatenate, zip(*parts, strict=True)))
        self.furthest = max(self.furthest, np.isneginf(found.gains).argmax(1).max())
        self.undefined += int(found.undefined.sum())
        return Filters(seeds, found)

    def most_particles(self, work: float) -> int:
        """Gives the number of particles with which one filter does about this much work."""
        return whole_tiles(max(_LEAST_PARTICLES, work / self.work))

    def scatter(self, values: ByName, particles: int) -> float:
        """Measures the typical sd of the log likelihood, by running each of these draws twice."""
        first, second = (self(values, particles).log_likelihood for _ in range(2))
        with np.errstate(invalid="ignore"):
            differences = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
        return float(np.quantile(differences, 0.5, method="higher")) / _MEDIAN_DIFFERENCE

    def particles_for(self, values: ByName, sd: float, first: int, most: int) -> tuple[int, float]:
        """Raises the particles from `first` until the scatter at these draws is near `sd`.

        Returns their number, which is at most `most`, and the scatter that it is expected to give.
        """
        particles = min(first, most)
        while True:
            scatter = self.scatter(values, particles)
            # Few particles scatter more than 1 / N says, so a large step is measured again.
            factor = float(np.clip((scatter / sd) ** 2, 0.5, 8))
            if factor < 2 or particles == most:
                wanted = min(whole_tiles(particles * factor), most)
                return wanted, scatter * math.sqrt(particles / wanted)
            particles = min(whole_tiles(particles * factor), most)

    def replicates(
        self, values: ByName, work: float, particles: int | None, draws: int = 0
    ) -> tuple[Filters, int]:
        """Repeats the filter at one draw within `work`, and returns the number of particles too.

        Without `particles`, it takes as many as bring one filter's sd to 0.5, if `work` allows.
        Together the filters have enough paths to choose so many `draws` from.
        """
        work = min(work, _MOST_PARTICLES_IN_ALL * self.work)
        if particles is None:
            most = self.most_particles(work / _REPLICATES[0])
            # A pilot as large as the filters themselves would tell nothing that they do not.
            pilot = min(most, max(_FIRST_PARTICLES, whole_tiles(most / 16)))
            size, scatter = self.particles_for(
                repeated(values, _PILOTS), 0.5, _FIRST_PARTICLES, pilot
            )
            wanted = max(_LEAST_PARTICLES, size * (scatter / 0.5) ** 2)
            particles = whole_tiles(min(wanted, most))
        count = int(np.clip(work / self.work / particles, *_REPLICATES))
        paths = min(draws, -(-4 * draws // count))
        return self(repeated(values, count), particles, paths), particles


def whole_tiles(particles: float) -> int:
    return PARTICLE_UNIT * max(1, math.ceil(particles / PARTICLE_UNIT))


def repeated(values: ByName, times: int) -> ByName:
    return {name: np.repeat(x, times, 0) for name, x in values.items()}


def log_mean(estimates: np.ndarray) -> tuple[float, float]:
    """Gives the logarithm of the mean of exp(estimates), and its jackknife standard error."""
    count = len(estimates)
    without = logsumexp(np.where(np.eye(count, dtype=bool), -np.inf, estimates), 1)
    error = math.sqrt(count - 1) * without.std() if np.isfinite(without).all() else math.inf
    return float(logsumexp(estimates)) - math.log(count), float(error)
