"""Samples a posterior by the method that the study asks for, and runs the model at the draws."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.posterior import Posterior, RegionData
from ensemble.inference.samplers.batching import in_batches
from ensemble.inference.samplers.laplace import laplace_draws
from ensemble.inference.samplers.nuts import Nuts
from ensemble.inference.samplers.optimiser import Mode, Optimiser
from ensemble.results.measurement import Variable


class Evaluation(NamedTuple):
    """The model at a position. From `evaluate`, each array has a first axis of positions.

    `values`, `expected` and `likelihoods` come from the methods of `Posterior` with such names.
    """

    values: dict[str, Value]
    outputs: dict[str, Value]
    expected: dict[str, Value]
    likelihoods: dict[str, Value]
    log_density: Value
    peak_outflow: Value


class PosteriorSampler:
    """The compiled functions of a posterior at one time step. Each compiles on first use."""

    def __init__(self, posterior: Posterior, series: Sequence[Variable], threads: int) -> None:
        self.posterior, self._series = posterior, series
        self.optimiser, self._nuts = Optimiser(posterior), Nuts(posterior, threads)
        self.evaluate = in_batches(self._evaluate_one)

    def draws(
        self, mode: Mode, data: RegionData, random: np.random.Generator
    ) -> tuple[np.ndarray, ByName]:
        request = self.posterior.request
        if request.section.method == "nuts":
            return self._nuts.draws(mode, data, self.optimiser, random)
        return laplace_draws(mode, data, self.optimiser, request.draws_per_chain, random)

    def _evaluate_one(self, position: jax.Array, data: RegionData) -> Evaluation:
        posterior = self.posterior
        values, density = posterior.values(position, data)
        names = [*(v.source for v in self._series), *posterior.observables.needs]
        run = posterior.run(values, data, posterior.days, names)
        expected = posterior.expected(values, data, run.rows)
        likelihoods = posterior.log_likelihoods(values, data, expected)
        density += sum(each.sum() for each in likelihoods.values())
        outputs = {v.name: run.rows[v.source] for v in self._series}
        return Evaluation(values, outputs, expected, likelihoods, density, run.peak_outflow)
