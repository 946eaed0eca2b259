"""The log posterior density of a study, as a JAX function of a position and one region's data.

    log p(z | y) = log p(z) + sum_i log p(y_i | mean_i(z), noise(z)) + constant

A position z is a vector of unbounded coordinates. `Posterior.values` maps it to named values, `run`
simulates the model with them, and `expected` turns the outputs into the means of reports.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.control import Control
from ensemble.dynamics.simulation import Run, record
from ensemble.inference.data.nowcast import Arrival
from ensemble.inference.data.regions import Region
from ensemble.inference.data.timing import alignment_of
from ensemble.inference.density import priors
from ensemble.inference.density.arrays import Array, SameArray
from ensemble.inference.density.likelihoods import late_errors, log_likelihood
from ensemble.inference.density.observables import Observables
from ensemble.inference.density.region_data import (
    PaddedObservations,
    RegionData,
    Sizes,
    pad_observations,
)
from ensemble.inference.density.series_inputs import SeriesInputs
from ensemble.inference.request import FitRequest
from ensemble.inference.schema import ObserveEntry
from ensemble.language.model import Parameter
from ensemble.study.binding import Binding
from ensemble.study.cell_names import path_safe
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.distributions.sampling import Sampler
from ensemble.study.given.walks import kept_in_range
from ensemble.study.study import Study, Unknown

MAX_DIMENSIONS = 1000
WEEKDAY_SD = 0.3


class Posterior:
    """The posterior of regions that are fitted independently, each with its own `RegionData`.

    A position has one coordinate for each of `priors`. Standard normals follow for each vector of
    `vector_sizes`: the steps of a random walk (non-centred), or the effects of weekdays.
    """

    def __init__(
        self,
        study: Study,
        request: FitRequest,
        regions: Sequence[Region],
        earlier: Sequence[Region] = (),
    ) -> None:
        """The regions set the arrays' lengths. `earlier` seasons are fitted, not forecast."""
        self.study, self.request, section = study, request, request.section
        unknowns = study.scenarios[0].unknowns
        self.priors = {u.name: u.distribution for u in unknowns if u.distribution}
        self.priors |= {k: v for k, v in request.extras.items() if isinstance(v, Distribution)}
        self.correlation = study.correlation([unknown.factor for unknown in unknowns])
        self._binding = Binding(study, section.from_data)
        self.observables = Observables(study.layout, section.observe, request.strata)
        every = [*regions, *earlier]
        self._unpadded_days = max(region.last_day for region in every)
        days = self._unpadded_days + request.days_ahead
        reports = {c: max(len(r.observations[c].value) for r in every) for c in section.observe}
        knots = {name: -(-days // w.every_days) for name, w in section.random_walk.items()}
        self._set_sizes(Sizes(self._unpadded_days, reports, knots))
        if self.dimensions > MAX_DIMENSIONS:
            raise request.place.error(
                f"this fit has {self.dimensions:,} unknowns, above the limit of {MAX_DIMENSIONS:,}",
                'Raise "every_days" of the random walks, or set "window_days".',
            )

    def _set_sizes(self, sizes: Sizes) -> None:
        self.sizes, self.data_days = sizes, sizes.data_days
        self.days = self.data_days + self.request.days_ahead
        self._series = SeriesInputs(self.study.scenarios[0], self.days)
        self.vector_sizes = {f"{name}.walk": knots for name, knots in sizes.knots.items()}
        for column, entry in self.request.section.observe.items():
            if entry.weekday_effects:
                self.vector_sizes[f"{path_safe(column)}.weekday"] = 7

    @property
    def dimensions(self) -> int:
        return len(self.priors) + sum(self.vector_sizes.values())

    def padded(self, sizes: Sizes) -> Self:
        """Gives this posterior with longer arrays. Its walks' further steps have no effect."""
        padded = copy.copy(self)
        padded._set_sizes(sizes)
        return padded

    def data_of(self, region: Region) -> RegionData:
        columns = {}
        for column, seen in region.observations.items():
            arrival = region.arrivals.get(column, Arrival())
            days = self.data_days + 1 if self.request.section.observe[column].late_reports else 1
            columns[column] = pad_observations(seen, arrival, self.sizes.reports[column], days)
        series = self._series.of(alignment_of(self.study, region))
        constants = {name: float(value) for name, value in region.constants.items()}
        return RegionData(self._unpadded_days, constants, region.first_weekday, columns, series)

    def starting_points(self, count: int) -> np.ndarray:
        """Spreads (count, dimension) positions with flat walks over the priors, by Sobol points."""
        unit = Sampler("sobol", len(self.priors), count, self.study.seed).unit(0, count)
        return self._positions(0.01 + 0.98 * unit)

    def prior_corners(self, count: int) -> np.ndarray:
        """Gives (count, dimension) positions with each prior at its 1% or 99% quantile."""
        ends = np.random.default_rng(0).choice([0.01, 0.99], (len(self.priors), count))
        ends[:, :2] = 0.01, 0.99
        return self._positions(ends)

    def _positions(self, unit: np.ndarray) -> np.ndarray:
        """Maps quantiles of the priors, as (prior, count), to positions with flat walks."""
        spread = [
            priors.unconstrain(prior, prior.quantile(row))
            for prior, row in zip(self.priors.values(), unit, strict=True)
        ]
        return np.pad(np.transpose(spread), [(0, 0), (0, sum(self.vector_sizes.values()))])

    def values(self, position: jax.Array, data: RegionData) -> tuple[dict[str, Value], Value]:
        """Maps a position to the named values of the fit, and gives its log prior density.

        A walk's value is the ratio of each knot to the one before. Correlated priors add a Gaussian
        copula's -s'(R⁻¹ - I)s / 2, for their normal scores s and correlation matrix R.
        """
        values: dict[str, Value] = {
            k: v for k, v in self.request.extras.items() if not isinstance(v, Distribution)
        }
        used = len(self.priors)
        density = -jnp.sum(position[used:] ** 2) / 2
        for i, (name, prior) in enumerate(self.priors.items()):
            values[name], own = self._constrain(prior, position[i])
            density += own
        for name, size in self.vector_sizes.items():
            normals = position[used : (used := used + size)]
            if name.endswith(".walk"):
                days = self.request.section.random_walk[name.removesuffix(".walk")].every_days
                trend = days * values[f"{name}_drift"]
                values[name] = jnp.exp(trend + self._log_steps(name, normals, values))
            else:
                effects = jnp.exp(WEEKDAY_SD * normals)
                values[name] = effects / effects.mean()
        if self.correlation is not None:
            own_priors = list(self.priors.items())[: len(self.correlation)]
            scores = jnp.stack(
                [priors.normal_score(prior, values[name]) for name, prior in own_priors]
            )
            excess = np.linalg.inv(self.correlation) - np.eye(len(scores))
            density -= scores @ excess @ scores / 2
        for name in self.request.section.random_walk:
            start, steps = self._model_inputs(values, data)[0][name], values[f"{name}.walk"]
            if name in data.series:
                ends = data.series[name].ends
                start = jnp.stack([self._series.either(name, end, start) for end in ends])
            values[f"{name}.walk"] = _kept_in_range(steps, start, self.study.model.parameters[name])
        return values, density

    def _constrain(self, prior: Distribution, coordinate: Value) -> tuple[Value, Value]:
        return priors.constrain(prior, coordinate)

    def _log_steps(self, name: str, coordinates: Value, values: Mapping[str, Value]) -> Value:
        """Gives the increments of a walk's logarithm x, without its drift.

        x_k = a x_(k-1) + sd z_k,   a = exp(-every_days / return_days), or 1 without return_days
        """
        steps = values[f"{name}_sd"] * coordinates
        if f"{name}_return_days" not in values:
            return steps
        every = self.request.section.random_walk[name.removesuffix(".walk")].every_days
        autocorrelation = jnp.exp(-every / values[f"{name}_return_days"])
        path = jax.lax.scan(
            lambda x, step: (autocorrelation * x + step,) * 2, jnp.zeros(()), steps
        )[1]
        return jnp.diff(path, prepend=0.0)

    def _model_inputs(
        self, values: Mapping[str, Value], data: RegionData
    ) -> tuple[dict[str, Value], Control]:
        settings = [(entry.freed, entry.settings[0]) for entry in self._binding.inputs]
        inputs = [
            data.constants[freed] if freed else values[s.name] if isinstance(s, Unknown) else s
            for freed, s in settings
        ]
        return self._series.bind(data.series, *self._binding.bind(jnp.array(inputs)))

    def run(
        self, values: Mapping[str, Value], data: RegionData, days: int, names: Sequence[str]
    ) -> Run:
        """Simulates `days` days and records the outputs `names`. Walks are linear between knots."""
        parameters, control = self._model_inputs(values, data)
        per_day, paths = self.study.model.steps_per_day, {}
        for name, walk in self.request.section.random_walk.items():
            knots = jnp.cumprod(jnp.append(1.0, values[f"{name}.walk"]))
            times = np.arange(days * per_day + 1) / per_day / walk.every_days
            below, above = (np.minimum(times.astype(int) + i, len(knots) - 1) for i in (0, 1))
            paths[name] = knots[below] + times % 1 * (knots[above] - knots[below])
        control = replace(control, walks=paths, steps_per_day=per_day)
        until = data.data_days + (days - self.data_days)
        layout = self.observables.layout
        return record(layout, parameters, days, names, control=control, until=until)

    def expected(
        self, values: Mapping[str, Value], data: RegionData, outputs: Mapping[str, Value]
    ) -> dict[str, Value]:
        """Gives each column's expected report by day, after under-reporting and weekday effects."""
        found = {}
        for column, entry in self.request.section.observe.items():
            curve = self.observables.curve(column, outputs)
            if entry.weekday_effects:
                weekday = (data.first_weekday + np.arange(len(curve))) % 7
                effects = values[f"{path_safe(column)}.weekday"][weekday]
                curve = curve * jnp.where(data.columns[column].shows_weekdays, effects, 1.0)
            found[column] = curve * values[f"{path_safe(column)}.reporting"]
        return found

    def log_likelihoods(
        self, values: Mapping[str, Value], data: RegionData, expected: Mapping[str, Value]
    ) -> dict[str, Value]:
        """Gives each column's pointwise log likelihood, with 0 in the padding."""
        found = {}
        for column, entry in self.request.section.observe.items():
            seen = data.columns[column]
            mean = expected_so_far(entry, expected[column], seen)
            errors, noise = late_errors(entry, values.get(f"{path_safe(column)}.noise", 0.0), seen)
            reporting = values[f"{path_safe(column)}.reporting"]
            each = log_likelihood(errors, seen.value, mean, noise, seen.periods, reporting)
            found[column] = jnp.where(seen.present, each, 0.0)
        return found

    def log_density(self, position: jax.Array, data: RegionData) -> jax.Array:
        values, density = self.values(position, data)
        names = self.observables.needs
        expected = self.expected(values, data, self.run(values, data, self.data_days, names).rows)
        return density + sum(
            each.sum() for each in self.log_likelihoods(values, data, expected).values()
        )


def _kept_in_range(steps: jax.Array, start: Value, parameter: Parameter) -> jax.Array:
    """Adjusts a walk's steps so that its parameter, which begins at `start`, stays in its range."""
    path = kept_in_range(jnp.cumprod(steps), jnp.min(start), jnp.max(start), parameter)
    return path / jnp.append(1.0, path[:-1])


def expected_so_far(
    entry: ObserveEntry, expected: jax.Array, seen: PaddedObservations
) -> jax.Array:
    """Gives the mean of each report as published: the part of the daily values that has arrived."""
    if entry.late_reports:
        expected = expected[: len(seen.arrived)] * seen.arrived
    return expected_reports(entry.values, expected, seen.start, seen.end)


def expected_reports(kind: str, expected: SameArray, start: Array, end: Array) -> SameArray:
    """Turns daily values, on the last axis, into levels on `end` or sums over (start, end]."""
    if kind == "levels":
        return expected[..., end]
    running = expected.cumsum(-1)
    return running[..., end] - running[..., start]
