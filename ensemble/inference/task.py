"""Fits one region, wherever it is sent. All regions share the compiled code."""

import threading
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ensemble.inference.data.regions import Region
from ensemble.inference.density.likelihoods import draw_reports
from ensemble.inference.density.posterior import Posterior, over_spans
from ensemble.inference.hierarchical.joint_fit import JointFit
from ensemble.inference.hierarchical.posterior import PooledPosterior
from ensemble.inference.pooling_request import is_joint
from ensemble.inference.predictive import draw_forecast
from ensemble.inference.samplers.laplace import NoModeError
from ensemble.inference.samplers.sampler import Solvers, to_rerun
from ensemble.results.accuracy import LARGEST_ERROR, StepChoice
from ensemble.results.bands import LEVELS
from ensemble.study.settings import path_safe

ByName = dict[str, np.ndarray]


@dataclass(frozen=True)
class RegionFit:
    """The groups of one region's result. All but `bands` begin with the axes (chain, draw)."""

    posterior: ByName
    posterior_predictive: ByName
    log_likelihood: ByName
    predictions: ByName
    sample_stats: ByName
    bands: ByName
    steps_per_day: int
    numerical_error: float
    step_warning: str
    peak_outflow: np.ndarray


@dataclass(frozen=True)
class FitChunk:
    """A region's fit, or why it has none."""

    fit: RegionFit | None
    failure: str = ""


def random_of(posterior: Posterior, region: Region) -> np.random.Generator:
    """Keyed by the region's name, so that its result does not depend on its place in the file."""
    return np.random.default_rng([posterior.study.seed, zlib.crc32(region.name.encode())])


class FitTask:
    """A joint fit is solved when its first region is asked for, and gives each latest season."""

    def __init__(self, posterior: Posterior, regions: Sequence[Region]) -> None:
        if is_joint(posterior.request.section) and not isinstance(posterior, PooledPosterior):
            posterior = PooledPosterior(posterior.study, posterior.request, regions)
        self._posterior, self._regions = posterior, regions
        self._solvers = Solvers(posterior, regions)
        self._joint: list[FitChunk] = []
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return FitTask, (self._posterior, self._regions)

    def __call__(self, chunk: range) -> FitChunk:
        # One small draw at a time would leave a GPU idle.
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            if isinstance(self._posterior, PooledPosterior):
                with self._lock:
                    self._joint = self._joint or self._fit_jointly()
                return self._joint[chunk.start]
            try:
                return FitChunk(self._fit(self._regions[chunk.start]))
            except NoModeError as error:
                return FitChunk(None, str(error))

    def _fit(self, region: Region) -> RegionFit:
        posterior, request = self._posterior, self._posterior.request
        random, data = random_of(posterior, region), jax.device_put(posterior.data_of(region))
        shown = region.last_day + request.days_ahead + 1
        return self._describe(region, *self._solvers.sample(data, shown, random), random)

    def _fit_jointly(self) -> list[FitChunk]:
        steps = self._posterior.study.model.steps_per_day
        chunks: list[FitChunk] = []
        while True:
            posterior = self._solvers[steps].posterior
            assert isinstance(posterior, PooledPosterior)
            try:
                joint = JointFit(posterior)
            except NoModeError as error:
                return [FitChunk(None, str(error))] * len(self._regions)
            scales = {name: values[None] for name, values in joint.scales.items()}
            for g in posterior.latest:
                region = posterior.groups[g]
                random, data = random_of(posterior, region), posterior.data_of(region)
                positions, stats = joint.draws(g, random)
                shown = region.last_day + posterior.request.days_ahead + 1
                step = self._solvers.choose(steps, to_rerun(positions), data, shown)
                if step.steps_per_day != steps:
                    steps, chunks = step.steps_per_day, []
                    break
                try:
                    fit = self._describe(region, positions[None], stats, step, random)
                    chunks.append(FitChunk(replace(fit, posterior=fit.posterior | scales)))
                except NoModeError as error:
                    chunks.append(FitChunk(None, str(error)))
            else:
                return chunks

    def _describe(
        self,
        region: Region,
        positions: np.ndarray,
        stats: ByName,
        step: StepChoice,
        random: np.random.Generator,
    ) -> RegionFit:
        """The result for positions of the shape (chain, draw, dimension)."""
        posterior, request = self._posterior, self._posterior.request
        data = jax.device_put(posterior.data_of(region))
        shown = region.last_day + request.days_ahead + 1
        flat = positions.reshape(-1, posterior.dimensions)
        described = self._solvers[step.steps_per_day].describe(flat, data)
        values, outputs, expected, likelihoods, _, peak_outflow = described
        if not all(np.isfinite(curves).all() for curves in expected.values()):
            raise NoModeError("the model gives values that are not finite within the forecast")

        replicas, pointwise, forecasts = {}, {}, {}
        for column, entry in request.section.observe.items():
            seen, noise = region.observations[column], values.get(f"{path_safe(column)}.noise")
            noise = None if noise is None else noise[:, None]
            mean = over_spans(entry.values, expected[column], seen.start, seen.end)
            replicas[column] = draw_reports(entry.errors, random, mean, noise, seen.periods)
            pointwise[column] = likelihoods[column][:, : len(seen.end)]
            if forecast := request.section.forecast:
                forecasts[column] = draw_forecast(
                    column, entry, forecast, region, expected[column], noise, random
                )

        def by_chain(group: ByName) -> ByName:
            return {k: v.reshape(*positions.shape[:2], *v.shape[1:]) for k, v in group.items()}

        observed = [entry.output for entry in request.section.observe.values()]
        return RegionFit(
            posterior=by_chain({n: values[n] for n in [*posterior.priors, *posterior.vectors]}),
            posterior_predictive=by_chain(replicas),
            log_likelihood=by_chain(pointwise),
            predictions=by_chain(forecasts),
            sample_stats=stats,
            bands={
                name: np.quantile(outputs[name][:, :shown], LEVELS, axis=0)
                for name in [*posterior.study.outputs, *observed]
            },
            steps_per_day=step.steps_per_day,
            numerical_error=min(step.error.size, LARGEST_ERROR),
            step_warning=step.warning,
            peak_outflow=peak_outflow,
        )
