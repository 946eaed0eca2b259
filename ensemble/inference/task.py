"""Fits one region, wherever it is sent. All regions share the compiled code."""

import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ensemble.inference.forecasts import draw_forecast
from ensemble.inference.laplace import NoModeError
from ensemble.inference.likelihoods import draw_reports
from ensemble.inference.posterior import Posterior, over_spans
from ensemble.inference.regions import Region
from ensemble.inference.solvers import Solvers
from ensemble.results.bands import LEVELS
from ensemble.study.settings import safe


class FitTask:
    """Results are keyed "group/name". A region that fails gives its reason under "failure"."""

    def __init__(self, posterior: Posterior, regions: Sequence[Region]) -> None:
        self._posterior, self._regions = posterior, regions
        self._solvers = Solvers(posterior, regions)

    def __reduce__(self) -> tuple[Any, ...]:
        return FitTask, (self._posterior, self._regions)

    def __call__(self, chunk: range) -> dict[str, np.ndarray]:
        # One small draw at a time would leave a GPU idle.
        with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
            try:
                return self._fit(self._regions[chunk.start])
            except NoModeError as error:
                return {"failure": np.frombuffer(str(error).encode(), np.uint8)}

    def _fit(self, region: Region) -> dict[str, np.ndarray]:
        posterior, request = self._posterior, self._posterior.request
        # Keyed by the region's name, so that its result does not depend on its place in the file.
        random = np.random.default_rng([posterior.study.seed, zlib.crc32(region.name.encode())])
        data = jax.device_put(posterior.data_of(region))
        shown = region.last_day + request.days_ahead + 1
        positions, stats, step = self._solvers.sample(data, shown, random)
        flat = positions.reshape(-1, posterior.dimensions)
        described = self._solvers[step.steps_per_day].describe(flat, data)
        values, outputs, expected, likelihoods, _, strain = described
        if not all(np.isfinite(curves).all() for curves in expected.values()):
            raise NoModeError("the model gives values that are not finite within the forecast")

        drawn = {
            f"posterior/{name}": values[name] for name in [*posterior.priors, *posterior.vectors]
        }
        for column, entry in request.section.observe.items():
            seen, noise = region.observations[column], values.get(f"{safe(column)}.noise")
            noise = None if noise is None else noise[:, None]
            mean = over_spans(entry.values, expected[column], seen.start, seen.end)
            drawn[f"posterior_predictive/{column}"] = draw_reports(
                entry.errors, random, mean, noise, seen.periods
            )
            drawn[f"log_likelihood/{column}"] = likelihoods[column][:, : len(seen.end)]
            if forecast := request.section.forecast:
                drawn[f"predictions/{column}"] = draw_forecast(
                    column, entry, forecast, region, expected[column], noise, random
                )
        result = {k: v.reshape(*positions.shape[:2], *v.shape[1:]) for k, v in drawn.items()}
        result |= {f"sample_stats/{name}": values for name, values in stats.items()}
        observed = [entry.output for entry in request.section.observe.values()]
        result |= {
            f"bands/{name}": np.quantile(outputs[name][:, :shown], LEVELS, axis=0)
            for name in [*posterior.study.outputs, *observed]
        }
        return result | {
            "steps_per_day": np.array(step.steps_per_day),
            "error": np.array(step.error.size),
            "strain": strain,
            "warning": np.frombuffer(step.warning.encode(), np.uint8),
        }
