"""The posterior density of a study, as a JAX function of unbounded values and one region's data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value
from ensemble.dynamics.control import Control
from ensemble.dynamics.simulation import Run, record
from ensemble.inference.data.observations import shows_weekdays
from ensemble.inference.data.regions import Region
from ensemble.inference.data.timing import placing_of
from ensemble.inference.density import priors
from ensemble.inference.density.likelihoods import late_weight, log_likelihood, with_late_variance
from ensemble.inference.density.observables import Counting
from ensemble.inference.density.series_inputs import SeriesInput, SeriesInputs
from ensemble.inference.request import Request
from ensemble.language.model import Parameter
from ensemble.study.binding import Binding
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.distributions.sampling import Sampler
from ensemble.study.settings import path_safe
from ensemble.study.study import Study, Unknown

MAX_DIMENSIONS = 1000
_WEEKDAY_SD = 0.3
# Rounding must not carry a walk past the end of a range.
_MARGIN = 1e-9


class Padded(NamedTuple):
    """A column's observations at the one length that all regions share, so that they share code."""

    start: Any
    end: Any
    value: Any
    spans: Any
    late_variance: Any
    present: Any
    shows_weekdays: Any


class Data(NamedTuple):
    constants: dict[str, Any]
    first_weekday: Any
    columns: dict[str, Padded]
    series: dict[str, SeriesInput]


class Posterior:
    """A position holds one value for each prior, then standard normals for each of `vectors`."""

    def __init__(
        self,
        study: Study,
        request: Request,
        regions: Sequence[Region],
        earlier: Sequence[Region] = (),
    ) -> None:
        """`earlier` seasons are fitted too, but not forecast."""
        self.study, self.request, section = study, request, request.section
        self.data_days = max(region.last_day for region in [*regions, *earlier])
        self.days = self.data_days + request.days_ahead
        self._series = SeriesInputs(study.scenarios[0], self.days)
        unknowns = study.scenarios[0].unknowns
        self.priors = {u.name: u.distribution for u in unknowns if u.distribution}
        self.priors |= {k: v for k, v in request.extras.items() if isinstance(v, Distribution)}
        self._correlation = study.correlation([unknown.factor for unknown in unknowns])
        self._binding = Binding(study, section.from_data)
        self.counting = Counting(study.layout, section.observe)
        self.vectors = {
            f"{name}.walk": -(-self.days // w.every_days) for name, w in section.random_walk.items()
        }
        self.vectors |= {
            f"{path_safe(c)}.weekday": 7 for c, e in section.observe.items() if e.weekday_effects
        }
        self.dimensions = len(self.priors) + sum(self.vectors.values())
        if self.dimensions > MAX_DIMENSIONS:
            raise request.place.error(
                f"this fit has {self.dimensions:,} unknowns, above the limit of {MAX_DIMENSIONS:,}",
                'Raise "every_days" of the random walks, or set "window_days".',
            )
        self._lengths = {
            column: max(len(region.observations[column].value) for region in [*regions, *earlier])
            for column in section.observe
        }

    def data_of(self, region: Region) -> Data:
        columns = {}
        for column, seen in region.observations.items():
            start, end, value, _ = seen
            spare = 0, self._lengths[column] - len(value)
            columns[column] = Padded(
                np.pad(start, spare),
                np.pad(end, spare),
                np.pad(value, spare, constant_values=1),
                np.pad(seen.periods, spare, constant_values=1),
                np.pad(region.late_variance.get(column, np.zeros(len(value))), spare),
                np.pad(np.ones(len(value), bool), spare),
                shows_weekdays(seen),
            )
        series = self._series.of(placing_of(self.study, region))
        return Data(region.constants, region.first_weekday, columns, series)

    def candidates(self, count: int) -> np.ndarray:
        """(count, dimension) positions spread over the priors, with flat walks."""
        unit = Sampler("sobol", len(self.priors), count, self.study.seed).unit(0, count)
        return self._positions(0.01 + 0.98 * unit)

    def extremes(self, count: int) -> np.ndarray:
        """(count, dimension) positions at corners of the priors, with flat walks."""
        ends = np.random.default_rng(0).choice([0.01, 0.99], (len(self.priors), count))
        ends[:, :2] = 0.01, 0.99
        return self._positions(ends)

    def _positions(self, unit: np.ndarray) -> np.ndarray:
        spread = [
            priors.unconstrain(prior, prior.quantile(row))
            for prior, row in zip(self.priors.values(), unit, strict=True)
        ]
        return np.pad(np.transpose(spread), [(0, 0), (0, sum(self.vectors.values()))])

    def values(self, position: Any, data: Data) -> tuple[dict[str, Value], Value]:
        """Every value by name, and the log prior density."""
        values: dict[str, Value] = {
            k: v for k, v in self.request.extras.items() if not isinstance(v, Distribution)
        }
        used = len(self.priors)
        density = -jnp.sum(position[used:] ** 2) / 2
        for i, (name, prior) in enumerate(self.priors.items()):
            values[name], own = self._constrain(prior, position[i])
            density += own
        for name, size in self.vectors.items():
            normals = position[used : (used := used + size)]
            if name.endswith(".walk"):
                days = self.request.section.random_walk[name.removesuffix(".walk")].every_days
                trend = days * values[f"{name}_drift"]
                values[name] = jnp.exp(trend + self._log_steps(name, normals, values))
            else:
                effects = jnp.exp(_WEEKDAY_SD * normals)
                values[name] = effects / effects.mean()
        if self._correlation is not None:
            own_priors = list(self.priors.items())[: len(self._correlation)]
            scores = jnp.stack(
                [priors.normal_score(prior, values[name]) for name, prior in own_priors]
            )
            excess = np.linalg.inv(self._correlation) - np.eye(len(scores))
            density -= scores @ excess @ scores / 2
        for name in self.request.section.random_walk:
            start, steps = self._bound(values, data)[0][name], values[f"{name}.walk"]
            if name in data.series:
                ends = data.series[name].ends
                start = jnp.stack([self._series.either(name, end, start) for end in ends])
            values[f"{name}.walk"] = _kept_in_range(steps, start, self.study.model.parameters[name])
        return values, density

    def _constrain(self, prior: Distribution, coordinate: Value) -> tuple[Value, Value]:
        return priors.constrain(prior, coordinate)

    def _log_steps(self, name: str, coordinates: Value, values: Mapping[str, Value]) -> Value:
        """Of the walk with this name, without its drift."""
        steps = values[f"{name}_sd"] * coordinates
        if f"{name}_return_days" not in values:
            return steps
        every = self.request.section.random_walk[name.removesuffix(".walk")].every_days
        kept = jnp.exp(-every / values[f"{name}_return_days"])
        path = jax.lax.scan(lambda x, step: (kept * x + step,) * 2, jnp.zeros(()), steps)[1]
        return jnp.diff(path, prepend=0.0)

    def _bound(self, values: Mapping[str, Value], data: Data) -> tuple[dict[str, Value], Control]:
        settings = [(entry.freed, entry.settings[0]) for entry in self._binding.inputs]
        inputs = [
            data.constants[freed] if freed else values[s.name] if isinstance(s, Unknown) else s
            for freed, s in settings
        ]
        return self._series.bind(data.series, *self._binding.bind(jnp.array(inputs)))

    def run(self, values: Mapping[str, Value], data: Data, days: int, names: Sequence[str]) -> Run:
        parameters, control = self._bound(values, data)
        per_day, paths = self.study.model.steps_per_day, {}
        for name, walk in self.request.section.random_walk.items():
            knots = jnp.cumprod(jnp.append(1.0, values[f"{name}.walk"]))
            times = np.arange(days * per_day + 1) / per_day / walk.every_days
            paths[name] = jnp.interp(times, np.arange(len(knots), dtype=float), knots)
        control = replace(control, walks=paths, steps_per_day=per_day)
        return record(self.counting.layout, parameters, days, names, control=control)

    def expected(
        self, values: Mapping[str, Value], data: Data, outputs: Mapping[str, Value]
    ) -> dict[str, Value]:
        """By column and day: the expected report of a level, or of the day's new count."""
        found = {}
        for column, entry in self.request.section.observe.items():
            curve = self.counting.curve(entry, outputs)
            if entry.weekday_effects:
                weekday = (data.first_weekday + np.arange(len(curve))) % 7
                effects = values[f"{path_safe(column)}.weekday"][weekday]
                curve = curve * jnp.where(data.columns[column].shows_weekdays, effects, 1.0)
            found[column] = curve * values[f"{path_safe(column)}.reporting"]
        return found

    def log_likelihoods(
        self, values: Mapping[str, Value], data: Data, expected: Mapping[str, Value]
    ) -> dict[str, Value]:
        found = {}
        for column, entry in self.request.section.observe.items():
            seen = data.columns[column]
            mean = over_spans(entry.values, expected[column], seen.start, seen.end)
            noise = values.get(f"{path_safe(column)}.noise")
            noise = with_late_variance(
                entry.errors, noise, seen.late_variance, seen.value, seen.spans
            )
            each = log_likelihood(entry.errors, seen.value, mean, noise, seen.spans)
            each *= late_weight(entry.errors, seen.late_variance, seen.value)
            found[column] = jnp.where(seen.present, each, 0.0)
        return found

    def log_density(self, position: Any, data: Data) -> Value:
        values, density = self.values(position, data)
        names = self.counting.needs
        expected = self.expected(values, data, self.run(values, data, self.data_days, names).rows)
        return density + sum(
            each.sum() for each in self.log_likelihoods(values, data, expected).values()
        )


def _kept_in_range(steps: Value, start: Value, parameter: Parameter) -> Value:
    """The steps of a walk that stops at the ends of its parameter's range."""
    path = jnp.cumprod(steps)
    if 0 < parameter.high < np.inf:
        path /= jnp.maximum(1, path * jnp.max(start) / (parameter.high * (1 - _MARGIN)))
    if parameter.low > 0:
        path /= jnp.minimum(1, path * jnp.min(start) / (parameter.low * (1 + _MARGIN)))
    return path / jnp.append(1.0, path[:-1])


def over_spans(kind: str, expected: Any, start: Any, end: Any) -> Any:
    """The expected reports, from expected days on the last axis."""
    if kind == "levels":
        return expected[..., end]
    running = expected.cumsum(-1)
    return running[..., end] - running[..., start]
