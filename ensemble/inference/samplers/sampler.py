"""Samples a posterior, at a step that is short enough where the posterior lies."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ensemble.errors import InputError
from ensemble.execution.cores import usable_cores
from ensemble.inference.data.regions import Region
from ensemble.inference.density.posterior import Data, Posterior
from ensemble.inference.samplers.batching import in_batches
from ensemble.inference.samplers.laplace import Mode, Optimiser
from ensemble.inference.samplers.nuts import Nuts
from ensemble.results.accuracy import (
    Error,
    StepChoice,
    Yardstick,
    choose_step,
    finer_steps,
    triggering,
)
from ensemble.results.measurement import Variable
from ensemble.study.probing import with_steps

# Positions that are run again at half the step.
_DRAWN, _EXTREME = 48, 16
# With as much again for each unknown: how far below the best log density a position still counts.
_REACH = 15


class Described(NamedTuple):
    values: dict[str, Any]
    outputs: dict[str, Any]
    expected: dict[str, Any]
    likelihoods: dict[str, Any]
    log_density: Any
    peak_outflow: Any


def to_rerun(positions: np.ndarray) -> np.ndarray:
    """A few of the draws, among them the most extreme."""
    flat = positions.reshape(-1, positions.shape[-1])
    ends = np.column_stack([flat.argmin(0), flat.argmax(0)]).ravel()[: _DRAWN // 2]
    return flat[np.append(ends, np.arange(_DRAWN - len(ends)) % len(flat))]


class Solver:
    """All that is compiled for one step. Each part compiles when it is first used."""

    def __init__(self, posterior: Posterior, series: Sequence[Variable], threads: int) -> None:
        self.posterior, self._series = posterior, series
        self.optimiser, self._nuts = Optimiser(posterior), Nuts(posterior, threads)
        self.describe = in_batches(self._one)

    def draws(
        self, mode: Mode, data: Data, random: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        request = self.posterior.request
        if request.section.method == "nuts":
            return self._nuts.draws(mode, data, self.optimiser, random)
        return self.optimiser.draws(mode, data, request.draws_a_chain, random)

    def _one(self, position: Any, data: Data) -> Described:
        posterior = self.posterior
        values, density = posterior.values(position, data)
        names = [*(v.source for v in self._series), *posterior.counting.needs]
        run = posterior.run(values, data, posterior.days, names)
        expected = posterior.expected(values, data, run.rows)
        likelihoods = posterior.log_likelihoods(values, data, expected)
        density += sum(each.sum() for each in likelihoods.values())
        outputs = {v.name: run.rows[v.source] for v in self._series}
        return Described(values, outputs, expected, likelihoods, density, run.peak_outflow)


class Solvers:
    """One for each number of steps a day, shared by all regions."""

    def __init__(self, posterior: Posterior, regions: Sequence[Region]) -> None:
        self._posterior, self._regions, study = posterior, regions, posterior.study
        observed = [entry.output for entry in posterior.request.section.observe.values()]
        self._series = [Variable(n, n) for n in dict.fromkeys([*study.outputs, *observed])]
        self._series += triggering(study)
        self._made: dict[int, Solver] = {}
        self._lock = threading.Lock()

    def __getitem__(self, steps: int) -> Solver:
        with self._lock:
            if steps not in self._made:
                posterior = self._posterior
                if steps != posterior.study.model.steps_per_day:
                    study = with_steps(posterior.study, steps)
                    posterior = type(posterior)(study, posterior.request, self._regions)
                # Chains take the cores that regions leave idle.
                threads = max(1, usable_cores() // len(self._regions))
                self._made[steps] = Solver(posterior, self._series, threads)
            return self._made[steps]

    def sample(
        self, data: Data, days: int, random: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray], StepChoice]:
        """Positions as (chain, draw, dimension), and their statistics. `days` are checked."""
        steps, dimensions = self._posterior.study.model.steps_per_day, self._posterior.dimensions
        normals = np.random.default_rng(0).standard_normal((_DRAWN, dimensions))
        while True:
            mode = self[steps].optimiser.mode(data)
            # A first look around the best fit, before any time goes into sampling.
            choice = self.choose(steps, mode.position + normals @ mode.root.T, data, days)
            if choice.steps_per_day == steps:
                positions, stats = self[steps].draws(mode, data, random)
                choice = self.choose(steps, to_rerun(positions), data, days)
                if choice.steps_per_day == steps:
                    return positions, stats, choice
            steps = choice.steps_per_day

    def choose(self, steps: int, positions: np.ndarray, data: Data, days: int) -> StepChoice:
        study = self[steps].posterior.study
        if study.model.integrator != "rk4":
            return StepChoice(steps, Error())
        positions = np.vstack([positions, self._posterior.extremes(_EXTREME)])

        def error_at(steps: int) -> Error | None:
            if steps > finer_steps(self._posterior.study)[-1]:
                return None
            try:
                pair = [self[n].describe(positions, data) for n in (steps, 2 * steps)]
            except InputError:
                return None
            # What the data rule out at both steps has no bearing on the posterior.
            densities = np.nan_to_num([run.log_density for run in pair], nan=-np.inf)
            lowest = densities.max(1, keepdims=True) - _REACH - self._posterior.dimensions
            kept = (densities >= lowest).any(0)
            drawn = {name: values[kept] for name, values in pair[0].values.items()}
            yardstick = Yardstick(
                replace(study, scenarios=study.scenarios[:1]), self._series, drawn
            )
            found, halved = ({k: v[None, kept, :days] for k, v in x.outputs.items()} for x in pair)
            return yardstick.of_step(found, halved, pair[0].peak_outflow[kept])

        return choose_step(study, error_at)
