"""Shortens the integrator's time step until the model is accurate where the posterior lies.

The error is measured by step halving: some draws are run again at twice the steps a day.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ensemble.errors import InputError
from ensemble.execution.cores import usable_cores
from ensemble.execution.simulator import work_per_run
from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.compiled import CompiledPosterior, KernelCache
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.samplers.chains import Density
from ensemble.inference.samplers.laplace import laplace_draws
from ensemble.inference.samplers.modes import draws_of_modes
from ensemble.inference.samplers.nuts import nuts_draws
from ensemble.inference.samplers.optimiser import Mode, find_modes
from ensemble.results.accuracy import (
    Error,
    ErrorNorm,
    OverBudgetError,
    StepChoice,
    choose_step,
    finer_steps,
)
from ensemble.study.probing import with_steps

# How many posterior draws, and corners of the priors, are run again at half the time step.
_CHECKED_DRAWS, _CHECKED_CORNERS = 48, 16
# A position is checked if its log density is within this margin, plus 1 per dimension, of the best.
_LOG_DENSITY_MARGIN = 15
# A shorter step may make a run this many times the work, or as much as a cheap run. Only a model
# with queues gets that far, as they also grow longer.
_MOST_SLOWING, _CHEAP_RUN = 64, 1e5


def draws_to_check(positions: np.ndarray) -> np.ndarray:
    """Picks a few of the draws, among them the extremes of the first dimensions."""
    flat = positions.reshape(-1, positions.shape[-1])
    ends = np.column_stack([flat.argmin(0), flat.argmax(0)]).ravel()[: _CHECKED_DRAWS // 2]
    return flat[np.append(ends, np.arange(_CHECKED_DRAWS - len(ends)) % len(flat))]


class TimeStepRefiner:
    """Samples at a time step that is short enough, by the method that the study asks for.

    `refiner[n]` is the `CompiledPosterior` with n steps a day.
    """

    def __init__(
        self, posterior: Posterior, regions: Sequence[Region], kernels: KernelCache
    ) -> None:
        self._posterior, self._regions, self._kernels = posterior, regions, kernels
        self._compiled: dict[int, CompiledPosterior] = {}
        self._lock = threading.Lock()

    def __getitem__(self, steps: int) -> CompiledPosterior:
        with self._lock:
            if steps not in self._compiled:
                posterior = self._posterior
                example = seasons_of(self._regions[0], posterior.request.section.seasons)[-1]
                if steps != posterior.study.model.steps_per_day:
                    study = with_steps(posterior.study, steps)
                    posterior = type(posterior)(study, posterior.request, self._regions)
                self._compiled[steps] = CompiledPosterior(posterior, example, self._kernels)
            return self._compiled[steps]

    def _draws(
        self, steps: int, modes: Sequence[Mode], data: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, ByName]:
        compiled, request = self[steps], self._posterior.request
        density = Density(
            partial(compiled.log_densities, data=data),
            partial(compiled.gradients, data=data, batched=True),
        )
        if request.section.method == "laplace":
            sample = partial(laplace_draws, density, count=request.draws_per_chain, random=random)
        else:
            # Chains take the cores that regions leave idle.
            threads = max(1, usable_cores() // len(self._regions))
            sample = partial(nuts_draws, compiled, data=data, random=random, threads=threads)
        shape = request.chains, request.draws_per_chain
        return draws_of_modes(density, modes, sample, shape, random)

    def sample(
        self, data: np.ndarray, days: int, random: np.random.Generator
    ) -> tuple[np.ndarray, ByName, StepChoice]:
        """Samples the posterior, and again at a shorter step if its first `days` are inaccurate.

        Returns positions as (chain, draw, dimension), their statistics, and the step that was used.
        """
        steps, dimensions = self._posterior.study.model.steps_per_day, self._posterior.dimensions
        normals = np.random.default_rng(0).standard_normal((_CHECKED_DRAWS, dimensions))
        while True:
            modes = find_modes(self[steps], data)
            # A first look around the best fit, before any time goes into sampling.
            around = modes[0].position + normals @ modes[0].sqrt_covariance.T
            choice = self.choose(steps, around, data, days)
            if choice.steps_per_day == steps:
                positions, stats = self._draws(steps, modes, data, random)
                choice = self.choose(steps, draws_to_check(positions), data, days)
                if choice.steps_per_day == steps:
                    return positions, stats, choice
            steps = choice.steps_per_day

    def choose(self, steps: int, positions: np.ndarray, data: np.ndarray, days: int) -> StepChoice:
        """Chooses the steps a day that these positions and the priors' corners need under RK4."""
        study = self[steps].posterior.study
        if study.model.integrator != "rk4":
            return StepChoice(steps, Error())
        positions = np.vstack([positions, self._posterior.prior_corners(_CHECKED_CORNERS)])
        first = self._posterior.study.model.steps_per_day
        most_work = max(_CHEAP_RUN, _MOST_SLOWING * work_per_run(self._posterior.study))

        def error_at(steps: int) -> Error | None:
            if steps > finer_steps(self._posterior.study)[-1]:
                return None
            try:
                if steps > first and work_per_run(with_steps(study, steps)) > most_work:
                    raise OverBudgetError
                pair = [self[n].evaluate(positions, data) for n in (steps, 2 * steps)]
            except InputError:
                return None
            # What the data rule out at both steps has no bearing on the posterior.
            densities = np.nan_to_num([run.log_density for run in pair], nan=-np.inf)
            lowest = (
                densities.max(1, keepdims=True) - _LOG_DENSITY_MARGIN - self._posterior.dimensions
            )
            kept = (densities >= lowest).any(0)
            drawn = {name: values[kept] for name, values in pair[0].values.items()}
            error_norm = ErrorNorm(
                replace(study, scenarios=study.scenarios[:1]), self[steps].series, drawn
            )
            found, halved = ({k: v[None, kept, :days] for k, v in x.outputs.items()} for x in pair)
            return error_norm.of_step(found, halved, pair[0].peak_outflow[kept])

        return choose_step(study, error_at)
