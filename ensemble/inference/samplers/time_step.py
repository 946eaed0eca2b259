"""Shortens the integrator's time step until the model is accurate where the posterior lies.

The error is measured by step halving: some draws are run again at twice the steps a day.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ensemble.errors import InputError
from ensemble.execution.cores import usable_cores
from ensemble.inference.data.regions import Region
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.posterior import Posterior, RegionData
from ensemble.inference.samplers.sampler import PosteriorSampler
from ensemble.results.accuracy import (
    Error,
    ErrorNorm,
    StepChoice,
    choose_step,
    finer_steps,
    triggering,
)
from ensemble.results.measurement import Variable
from ensemble.study.probing import with_steps

# How many posterior draws, and corners of the priors, are run again at half the time step.
_CHECKED_DRAWS, _CHECKED_CORNERS = 48, 16
# A position is checked if its log density is within this margin, plus 1 per dimension, of the best.
_LOG_DENSITY_MARGIN = 15


def draws_to_check(positions: np.ndarray) -> np.ndarray:
    """Picks a few of the draws, among them the extremes of the first dimensions."""
    flat = positions.reshape(-1, positions.shape[-1])
    ends = np.column_stack([flat.argmin(0), flat.argmax(0)]).ravel()[: _CHECKED_DRAWS // 2]
    return flat[np.append(ends, np.arange(_CHECKED_DRAWS - len(ends)) % len(flat))]


class TimeStepRefiner:
    """Samples at a time step that is short enough. All regions share its compiled samplers.

    `refiner[n]` is the `PosteriorSampler` with n steps a day.
    """

    def __init__(self, posterior: Posterior, regions: Sequence[Region]) -> None:
        self._posterior, self._regions, study = posterior, regions, posterior.study
        observed = [entry.output for entry in posterior.request.section.observe.values()]
        self._series = [Variable(n, n) for n in dict.fromkeys([*study.outputs, *observed])]
        self._series += triggering(study)
        self._samplers: dict[int, PosteriorSampler] = {}
        self._lock = threading.Lock()

    def __getitem__(self, steps: int) -> PosteriorSampler:
        with self._lock:
            if steps not in self._samplers:
                posterior = self._posterior
                if steps != posterior.study.model.steps_per_day:
                    study = with_steps(posterior.study, steps)
                    posterior = type(posterior)(study, posterior.request, self._regions)
                # Chains take the cores that regions leave idle.
                threads = max(1, usable_cores() // len(self._regions))
                self._samplers[steps] = PosteriorSampler(posterior, self._series, threads)
            return self._samplers[steps]

    def sample(
        self, data: RegionData, days: int, random: np.random.Generator
    ) -> tuple[np.ndarray, ByName, StepChoice]:
        """Samples the posterior, and again at a shorter step if its first `days` are inaccurate.

        Returns positions as (chain, draw, dimension), their statistics, and the step that was used.
        """
        steps, dimensions = self._posterior.study.model.steps_per_day, self._posterior.dimensions
        normals = np.random.default_rng(0).standard_normal((_CHECKED_DRAWS, dimensions))
        while True:
            mode = self[steps].optimiser.mode(data)
            # A first look around the best fit, before any time goes into sampling.
            choice = self.choose(
                steps, mode.position + normals @ mode.sqrt_covariance.T, data, days
            )
            if choice.steps_per_day == steps:
                positions, stats = self[steps].draws(mode, data, random)
                choice = self.choose(steps, draws_to_check(positions), data, days)
                if choice.steps_per_day == steps:
                    return positions, stats, choice
            steps = choice.steps_per_day

    def choose(self, steps: int, positions: np.ndarray, data: RegionData, days: int) -> StepChoice:
        """Chooses the steps a day that these positions and the priors' corners need under RK4."""
        study = self[steps].posterior.study
        if study.model.integrator != "rk4":
            return StepChoice(steps, Error())
        positions = np.vstack([positions, self._posterior.prior_corners(_CHECKED_CORNERS)])

        def error_at(steps: int) -> Error | None:
            if steps > finer_steps(self._posterior.study)[-1]:
                return None
            try:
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
                replace(study, scenarios=study.scenarios[:1]), self._series, drawn
            )
            found, halved = ({k: v[None, kept, :days] for k, v in x.outputs.items()} for x in pair)
            return error_norm.of_step(found, halved, pair[0].peak_outflow[kept])

        return choose_step(study, error_at)
