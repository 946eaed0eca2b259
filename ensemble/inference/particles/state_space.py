"""One region's stochastic model and reports, as the programs of a particle filter.

The hidden state is all that `simulate` carries from day to day, with each column's sum over its
current span. The filter's steps are as long as the dates of the reports allow.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, add
from ensemble.dynamics.chance import RandomKey
from ensemble.dynamics.courses import Courses
from ensemble.dynamics.series import look_up
from ensemble.dynamics.simulation import Carry, Read, Run, simulate
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.particle_filter import ParticleFilter
from ensemble.engines.program import Program
from ensemble.inference.data.regions import Region
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.compiled import Evaluation
from ensemble.inference.density.likelihoods import exact_log_likelihood, late_errors
from ensemble.inference.density.posterior import Posterior, expected_reports
from ensemble.inference.density.region_data import PaddedObservations
from ensemble.inference.derived import study_in
from ensemble.language.outbreak import OVER
from ensemble.study.binding import Binding
from ensemble.study.cell_names import path_safe

_FLOAT64 = np.dtype(float)
# What a step's row of reports holds for each column, after the flag that says if it has any.
_REPORT_FIELDS = ("present", "value", "periods", "share", "share_variance")


class _Notes(NamedTuple):
    """The observed outputs of the day before, and what each column's next report is to count."""

    before: dict[str, Value]
    counted: list[Value]


class StateSpaceModel:
    """Compiles a region's filter, and runs the model along the courses that it finds.

    Attributes:
        step_days: The length of each step of the filter, after the one that makes day 0.
        last_day: The day of the last report.
        reports: Each column's observations.
    """

    def __init__(self, posterior: Posterior, region: Region) -> None:
        self._posterior, self._observe = posterior, posterior.request.section.observe
        self._study, self._observables = study_in(posterior.study, region), posterior.observables
        self._binding, self._weekday = Binding(self._study), region.first_weekday
        self._days = region.last_day + posterior.request.days_ahead
        self.reports = {
            column: _unpadded(padded, len(region.observations[column].end))
            for column, padded in posterior.data_of(region).columns.items()
        }
        ends = np.concatenate([seen.end for seen in self.reports.values()])
        self.step_days, self.last_day = max(1, math.gcd(*ends.tolist())), int(ends.max(initial=0))
        self.compartments = list(self._study.model.compartments)
        self._nuisance = [
            name
            for column in self._observe
            for name in (f"{path_safe(column)}.noise", f"{path_safe(column)}.reporting")
            if name in posterior.request.extras
        ]
        self._parameters = 1 + len(self._binding.inputs) + sum(posterior.vector_sizes.values())

    def compile(self) -> ParticleFilter:
        """The filter shows each column's output, and then the people in each compartment."""

        def first_carry(parameters: jax.Array) -> Carry:
            return self._simulate(parameters, 0, RandomKey(parameters[0], 0.0)).end

        with jax.enable_x64(True):
            example = jax.ShapeDtypeStruct((self._parameters,), _FLOAT64)
            shapes, structure = jax.tree.flatten(jax.eval_shape(first_carry, example))
        # The state begins with the particle that made day 0, whose rounding sets the population.
        ends = np.cumsum([2, *(math.prod(leaf.shape) for leaf in shapes)]).tolist()

        def results(run: Run, origin: Value) -> tuple[jax.Array, jax.Array]:
            # The retraced courses measure the outflows, so the filter need not.
            end = run.end._replace(state=run.end.state._replace(peak_outflow=0.0))
            people = map(run.read_last, self.compartments)
            values = jax.tree.leaves([run.notes.counted, *people, origin, end])
            return jnp.concatenate([jnp.ravel(value) for value in values]), run.rows

        def start(inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
            particle, parameters = inputs[0], inputs[ends[-1] :]
            run = self._simulate(parameters, 0, RandomKey(parameters[0], particle))
            return results(run, particle)

        def advance(inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
            particle, origin, parameters = inputs[0], inputs[1], inputs[ends[-1] :]
            parts = zip(ends, ends[1:], shapes, strict=False)
            carry = jax.tree.unflatten(
                structure, [inputs[a:b].reshape(x.shape) for a, b, x in parts]
            )
            seed = parameters[0]
            key = RandomKey(seed, particle, lambda day: (day < 0, seed, origin))
            return results(self._simulate(parameters, self.step_days, key, carry), origin)

        size, columns = ends[-1] + self._parameters, len(self._observe)
        return ParticleFilter(
            Program(start, size, _FLOAT64, True),
            Program(advance, size, _FLOAT64, True),
            self._log_weight,
            self._rows_of_reports(),
            columns,
            columns + len(self.compartments),
            len(self._nuisance),
        )

    def inputs(self, values: ByName, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives the filters' rows of parameters and of nuisance values, one for each seed."""
        vectors = [values[name].T for name in self._posterior.vector_sizes]
        parameters = np.vstack([seeds, self._binding.matrix(0, values, len(seeds)), *vectors])
        return parameters.T, np.column_stack([values[name] for name in self._nuisance])

    def retrace(self, values: ByName, courses: Courses, seed: int) -> tuple[Evaluation, np.ndarray]:
        """Runs each draw along its course, and on to the end of the forecast with `seed`.

        Also returns the (draw, compartment) people on the last day of the courses.
        """
        study, count = self._study, len(courses.seeds)
        names = [*dict.fromkeys([*study.outputs, *(x.output for x in self._observe.values())])]
        names += [OVER] * (OVER in study.model.derived)

        def function(inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
            def watch(notes: tuple[Value, Value], read: Read, day: Value) -> tuple[Value, Value]:
                now, daily = self._daily(inputs, notes[0], read, day)
                people = jnp.stack([*map(read, self.compartments)])
                kept = jnp.where(day == self.last_day, people, notes[1])
                return (now, kept), jnp.stack([*map(read, names), *daily])

            key = courses.retracing(inputs[0], RandomKey(seed, inputs[0]))
            parameters, control = self._binding.bind(inputs[1:])
            notes = dict.fromkeys(self._observables.needs, 0.0), np.zeros(len(self.compartments))
            layout = self._observables.layout
            run = simulate(layout, parameters, max(1, self._days), watch, notes, control, key)
            return jnp.append(run.notes[1], run.peak_outflow), run.rows

        engine = FusedEngine(Program(function, self._parameters, _FLOAT64, True))
        batch = engine.run(self.inputs(values, np.arange(count))[0].T, keep=True)
        assert batch.rows is not None
        curves, expected, likelihoods = np.moveaxis(batch.rows, 2, 0), {}, {}
        nuisance = {name: values[name][:, None] for name in self._nuisance}
        for (column, entry), curve in zip(self._observe.items(), curves[len(names) :], strict=True):
            seen = self.reports[column]
            expected[column] = curve * nuisance[f"{path_safe(column)}.reporting"]
            arrived = curve[:, : len(seen.arrived)] * seen.arrived if entry.late_reports else curve
            output = expected_reports(entry.values, arrived, seen.start, seen.end)
            likelihoods[column] = self.log_likelihood(column, seen, output, nuisance)
        outputs = dict(zip(names, curves, strict=False))
        density = add(each.sum(1) for each in likelihoods.values())
        found = Evaluation(values, outputs, expected, likelihoods, density, batch.scalars[-1])
        return found, batch.scalars[:-1].T

    @np.errstate(all="ignore")
    def log_likelihood(
        self, column: str, seen: PaddedObservations, output: Value, nuisance: Mapping[str, Value]
    ) -> Value:
        """Gives the log likelihood of a column's reports, given the output that each reports on."""
        name = path_safe(column)
        errors, noise = late_errors(self._observe[column], nuisance.get(f"{name}.noise", 0.0), seen)
        reporting = nuisance[f"{name}.reporting"]
        each = exact_log_likelihood(errors, seen.value, output, noise, seen.periods, reporting)
        return (jnp if isinstance(each, jax.Array) else np).where(seen.present, each, 0.0)

    def _simulate(
        self, inputs: jax.Array, days: int, key: RandomKey, resume: Carry | None = None
    ) -> Run:
        def watch(notes: _Notes, read: Read, day: Value) -> tuple[_Notes, jax.Array]:
            now, counted = self._daily(inputs, notes.before, read, day)
            for i, (column, entry) in enumerate(self._observe.items()):
                seen = self.reports[column]
                if entry.late_reports:
                    counted[i] = counted[i] * look_up(seen.arrived, day)
                if entry.values != "levels":
                    goes_on = 1.0 - np.isin(np.arange(self.last_day + 1), seen.start + 1)
                    counted[i] = counted[i] + notes.counted[i] * look_up(goes_on, day)
            return _Notes(now, counted), jnp.zeros(0)

        parameters, control = self._binding.bind(inputs[1:])
        notes = _Notes(dict.fromkeys(self._observables.needs, 0.0), [0.0] * len(self._observe))
        layout = self._observables.layout
        return simulate(layout, parameters, days, watch, notes, control, key, resume=resume)

    def _daily(
        self, inputs: jax.Array, before: Mapping[str, Value], read: Read, day: Value
    ) -> tuple[dict[str, Value], list[Value]]:
        """Reads the observed outputs, and gives each column's level or count on this day."""
        now = {name: read(name) for name in self._observables.needs}
        both_days = {name: jnp.stack([before[name], now[name]]) for name in now}
        daily, first = [], 1 + len(self._binding.inputs)
        for column, entry in self._observe.items():
            daily.append(self._observables.curve(column, both_days)[1])
            if entry.weekday_effects:
                effects = inputs[first : (first := first + 7)]
                weekday = look_up((self._weekday + np.arange(self._days + 1.0)) % 7, day)
                if self.reports[column].shows_weekdays:
                    daily[-1] = daily[-1] * jnp.where(weekday == np.arange(7), effects, 0.0).sum()
        return now, daily

    def _rows_of_reports(self) -> np.ndarray:
        rows = np.ones(
            (self.last_day // self.step_days + 1, len(self.reports), len(_REPORT_FIELDS))
        )
        rows[..., 0] = 0
        for i, seen in enumerate(self.reports.values()):
            fields = [getattr(seen, field) for field in _REPORT_FIELDS]
            rows[seen.end // self.step_days, i] = np.transpose(fields)
        return np.column_stack([rows[..., 0].any(1), rows.reshape(len(rows), -1)])

    def _log_weight(self, outputs: jax.Array, data: tuple[jax.Array, jax.Array]) -> Value:
        nuisance = dict(zip(self._nuisance, data[0], strict=True))
        rows, total = data[1][1:].reshape(len(self.reports), -1), 0.0
        for (column, seen), output, row in zip(self.reports.items(), outputs, rows, strict=True):
            seen = seen._replace(**dict(zip(_REPORT_FIELDS, row, strict=True)))
            total += self.log_likelihood(column, seen, output, nuisance)
        return total


def _unpadded(seen: PaddedObservations, count: int) -> PaddedObservations:
    return seen._replace(**{k: getattr(seen, k)[:count] for k in ("start", "end", *_REPORT_FIELDS)})
