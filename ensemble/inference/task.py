"""The task that fits one region, on any thread or worker. All regions share the compiled code."""

import threading
import zlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ensemble.execution.cores import usable_cores
from ensemble.execution.progress import checkpoint
from ensemble.inference.data.regions import Region
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.compiled import Evaluation, KernelCache
from ensemble.inference.density.likelihoods import draw_reports
from ensemble.inference.density.posterior import Posterior, expected_reports
from ensemble.inference.hierarchical.conditional_draws import ConditionalDraws
from ensemble.inference.hierarchical.exact_draws import ExactDraws, is_small
from ensemble.inference.hierarchical.joint_fit import JointFit
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.particles.fit import FilterReport, fit_by_particles
from ensemble.inference.pooling_request import is_joint
from ensemble.inference.predictive import draw_forecast, outstanding
from ensemble.inference.samplers.optimiser import NoModeError
from ensemble.inference.samplers.time_step import TimeStepRefiner, draws_to_check
from ensemble.results.accuracy import LARGEST_ERROR, Error, StepChoice
from ensemble.results.bands import LEVELS
from ensemble.study.cell_names import path_safe


@dataclass(frozen=True)
class RegionFit:
    """One region's result. Arrays but `observed` and `bands` begin with the axes (chain, draw)."""

    posterior: ByName
    #: The observations, with the mean of what has yet to arrive of late ones.
    observed: ByName
    posterior_predictive: ByName
    log_likelihood: ByName
    predictions: ByName
    sample_stats: ByName
    bands: ByName
    steps_per_day: int
    numerical_error: float
    step_warning: str
    peak_outflow: np.ndarray
    #: Why XLA ran the model and not the fused engine, or "".
    fallback: str
    filtered: FilterReport | None = None


@dataclass(frozen=True)
class FitChunk:
    """A region's fit, or the reason why it has none."""

    fit: RegionFit | None
    failure: str = ""


def region_generator(posterior: Posterior, region: Region) -> np.random.Generator:
    """Seeds by the region's name, so that its result does not depend on its place in the file."""
    return np.random.default_rng([posterior.study.seed, zlib.crc32(region.name.encode())])


def _quantiles(curves: np.ndarray) -> np.ndarray:
    """Turns (draw, day) into (level, day). Sorting first is faster than selecting alone."""
    return np.quantile(np.sort(np.ascontiguousarray(curves.T)), LEVELS, 1, overwrite_input=True)


def _check_trials(column: str, region: Region, outputs: np.ndarray) -> None:
    """Refuses a fit whose outputs, by (draw, report), stay below binomial reports of them."""
    seen, usual = region.observations[column], np.median(outputs, 0)
    if (usual < seen.value - 1e-6).any():
        worst = np.argmax(seen.value - usual)
        raise NoModeError(
            f'"{column}" is {seen.value[worst]:g} on {region.date_of(seen.end[worst])}, where the '
            f"best fit has {usual[worst]:.3g} people, and binomial errors cannot report more than "
            'there are. Set "errors: negative_binomial", or "stochastic: true"'
        )


class FitTask:
    """Called with `range(i, i + 1)`, this fits region i.

    A joint fit is solved whole at the first call. Each call then returns a region's latest season.
    Tasks that are given the same `kernels` share their compiled code.
    """

    def __init__(
        self, posterior: Posterior, regions: Sequence[Region], kernels: KernelCache | None = None
    ) -> None:
        if is_joint(posterior.request.section) and not isinstance(posterior, HierarchicalPosterior):
            posterior = HierarchicalPosterior(posterior.study, posterior.request, regions)
        self._posterior, self._regions = posterior, regions
        self._kernels = kernels or KernelCache([posterior])
        self._refiner = TimeStepRefiner(posterior, regions, self._kernels)
        self._joint: list[FitChunk] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[object, ...]:
        return FitTask, (self._posterior, self._regions)

    def __call__(self, chunk: range) -> FitChunk:
        if isinstance(self._posterior, HierarchicalPosterior):
            with self._lock:
                self._joint = self._joint or self._fit_jointly()
            return self._joint[chunk.start]
        try:
            return FitChunk(self._fit(self._regions[chunk.start]))
        except NoModeError as error:
            return FitChunk(None, str(error))

    def _fit(self, region: Region) -> RegionFit:
        posterior, request = self._posterior, self._posterior.request
        random = region_generator(posterior, region)
        steps = posterior.study.model.steps_per_day
        if posterior.study.layout.stochastic:
            threads = max(1, usable_cores() // len(self._regions))
            evaluation, stats, report = fit_by_particles(posterior, region, random, threads)
            fit = self._predicted(region, evaluation, stats, StepChoice(steps, Error()), random)
            return replace(fit, filtered=report)
        data, shown = self._refiner[steps].data_of(region), region.last_day + request.days_ahead + 1
        return self._region_fit(region, *self._refiner.sample(data, shown, random), random)

    def _fit_jointly(self) -> list[FitChunk]:
        """Fits all regions together, and starts again if any needs a shorter time step."""
        steps = self._posterior.study.model.steps_per_day
        while True:
            try:
                search = JointFit(self._refiner[steps])
                joint = ExactDraws(search) if is_small(search) else ConditionalDraws(search)
            except NoModeError as error:
                return [FitChunk(None, str(error))] * len(self._regions)
            chunks: list[FitChunk] = []
            with ExitStack() as stack:
                pool = ThreadPoolExecutor(usable_cores())
                stack.callback(pool.shutdown, cancel_futures=True)
                for found in pool.map(partial(self._group_fit, joint), joint.posterior.latest):
                    if isinstance(found, StepChoice):
                        steps = found.steps_per_day
                        break
                    chunks.append(found)
                    checkpoint(f"drawing, {len(chunks)} of {len(self._regions)} regions")
                else:
                    return chunks

    def _group_fit(self, joint: ExactDraws | ConditionalDraws, g: int) -> FitChunk | StepChoice:
        """Draws one group of a joint fit, or returns the shorter time step that it needs."""
        posterior, region = joint.posterior, joint.posterior.groups[g]
        steps, random = posterior.study.model.steps_per_day, region_generator(posterior, region)
        positions, stats = joint.draws(g, random)
        shown = region.last_day + posterior.request.days_ahead + 1
        data = self._refiner[steps].data_of(region)
        step = self._refiner.choose(steps, draws_to_check(positions), data, shown)
        if step.steps_per_day != steps:
            return step
        try:
            fit = self._region_fit(region, positions[None], stats, step, random)
        except NoModeError as error:
            return FitChunk(None, str(error))
        hyperparameters = {name: values[None] for name, values in joint.hyperparameters.items()}
        return FitChunk(replace(fit, posterior=fit.posterior | hyperparameters))

    def _region_fit(
        self,
        region: Region,
        positions: np.ndarray,
        stats: ByName,
        step: StepChoice,
        random: np.random.Generator,
    ) -> RegionFit:
        """Runs the model at positions shaped (chain, draw, dimension), and predicts reports."""
        compiled = self._refiner[step.steps_per_day]
        flat = positions.reshape(-1, self._posterior.dimensions)
        evaluation = compiled.evaluate(flat, compiled.data_of(region))
        return self._predicted(region, evaluation, stats, step, random)

    def _predicted(
        self,
        region: Region,
        evaluation: Evaluation,
        stats: ByName,
        step: StepChoice,
        random: np.random.Generator,
    ) -> RegionFit:
        """Draws the reports and forecasts of each posterior draw, and gathers the result."""
        posterior, request = self._posterior, self._posterior.request
        shown = region.last_day + request.days_ahead + 1
        values, outputs, expected, likelihoods, _, peak_outflow = evaluation
        if not all(np.isfinite(curves).all() for curves in expected.values()):
            raise NoModeError("the model gives values that are not finite within the forecast")

        completed, replicates, pointwise, forecasts = {}, {}, {}, {}
        for column, entry in request.section.observe.items():
            seen = region.observations[column]
            noise = values.get(f"{path_safe(column)}.noise", np.zeros(1))[:, None]
            mean = expected_reports(entry.values, expected[column], seen.start, seen.end)
            reporting = values[f"{path_safe(column)}.reporting"][:, None]
            if entry.errors == "binomial" and not posterior.study.layout.stochastic:
                _check_trials(column, region, mean / reporting)
            replicates[column] = draw_reports(
                entry.errors, random, mean, noise, seen.periods, reporting
            )
            completed[column] = seen.value
            if arrival := region.arrivals.get(column):
                to_come = outstanding(entry, seen, arrival, expected[column], noise)[0]
                completed[column] = seen.value + to_come.mean(0)
            pointwise[column] = likelihoods[column][:, : len(seen.end)]
            if forecast := request.section.forecast:
                forecasts[column] = draw_forecast(
                    column, entry, forecast, region, expected[column], noise, random, reporting
                )

        def by_chain(arrays: ByName) -> ByName:
            # A view would keep the whole evaluation in memory.
            shape = request.chains, request.draws_per_chain
            return {k: v.reshape(*shape, *v.shape[1:]).copy() for k, v in arrays.items()}

        observed = [entry.output for entry in request.section.observe.values()]
        return RegionFit(
            posterior=by_chain(
                {n: values[n] for n in [*posterior.priors, *posterior.vector_sizes]}
            ),
            observed=completed,
            posterior_predictive=by_chain(replicates),
            log_likelihood=by_chain(pointwise),
            predictions=by_chain(forecasts),
            sample_stats=stats,
            bands={
                name: _quantiles(outputs[name][:, :shown])
                for name in dict.fromkeys([*posterior.study.outputs, *observed])
            },
            steps_per_day=step.steps_per_day,
            numerical_error=min(step.error.size, LARGEST_ERROR),
            step_warning=step.warning,
            peak_outflow=peak_outflow.copy(),
            fallback=self._kernels.fallback,
        )
