"""What is taken from each draw while it runs: daily series, and metrics of whole curves."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import FUNCTIONS, Value, add, at_least_zero, at_most
from ensemble.dynamics.chance import RandomKey
from ensemble.dynamics.interventions import Memory
from ensemble.dynamics.simulation import Read, simulate
from ensemble.engines.program import Program
from ensemble.language.expressions import Expression
from ensemble.language.outbreak import DIED_OUT, OVER, UNDECIDED
from ensemble.results.peaks import Peak, keeps_pace, no_peak, peak_day, updated_peak
from ensemble.study.binding import Binding
from ensemble.study.captions import is_running_total
from ensemble.study.draws import Draws
from ensemble.study.study import Study

OF_OUTPUT = ("peak", "peak_day", "final")
OF_THRESHOLD = ("exceeded", "first_day", "days", "longest", "excess")
OF_INTERVENTION = ("days_on", "strength")
DIED_OUT_METRIC, OVER_METRIC = "outbreak_died_out", "outbreak_over"
# The first scalars of a draw. The check is not finite if any of its values was not.
# RISING counts the outputs that are at their highest on the last day, and have not levelled off.
FINITE_CHECK, PEAK_OUTFLOW, RISING, FIRST_METRIC = 0, 1, 2, 3
# The arguments with which an output is read: its name, the strata kept, and the stratum picked.
Curve = tuple[str, tuple[str, ...], tuple[tuple[str, int], ...]]


@dataclass(frozen=True)
class Variable:
    """One recorded quantity: a daily series if `statistic` is None, and else a metric.

    `source` names the output, threshold or intervention that it is computed from. `cell` is the one
    stratum of the output that is read, if any, as pairs of a stratification and a label's index.
    """

    name: str
    source: str
    statistic: str | None = None
    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    cell: tuple[tuple[str, int], ...] = ()

    @property
    def curve(self) -> Curve:
        return self.source, self.dims, self.cell

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def of_output(study: Study, name: str, output: str, by: Collection[str]) -> Variable:
    """Return the series of an output, keeping those stratifications in `by` that it has."""
    output_strata, strata = study.layout.names.strata_of(output), study.model.strata
    dims = tuple(key for key in strata if key in output_strata and key in by)
    return Variable(name, output, None, dims, tuple(len(strata[key]) for key in dims))


@dataclass(frozen=True)
class Measures:
    """What a sweep takes from each draw. Only the kept draws have `breakdowns`."""

    series: list[Variable]
    metrics: list[Variable]
    breakdowns: list[Variable]


def measures_of(study: Study) -> Measures:
    series = _series(study)
    return Measures(series, _metrics(study, series), _breakdowns(study) if study.keep else [])


def _series(study: Study) -> list[Variable]:
    """Return each output's series. A stratified one is followed by its total over strata."""
    series = []
    for output in study.outputs:
        series.append(of_output(study, output, output, study.by))
        if series[-1].dims:
            series.append(Variable(f"{output}_total", output))
    return series


def outbreak_metrics(study: Study) -> list[Variable]:
    """Return a stochastic study's indicators of extinction, which are read on the last day."""
    sources = {DIED_OUT_METRIC: DIED_OUT, "outbreak_undecided": UNDECIDED}
    sources |= {OVER_METRIC: OVER} if study.courses else {}
    return [Variable(n, x, "final") for n, x in sources.items() if x in study.model.derived]


def _metrics(study: Study, series: Sequence[Variable]) -> list[Variable]:
    metrics = [
        Variable(f"{v.name}_{statistic}", v.source, statistic, v.dims, v.shape)
        for v in series
        for statistic in OF_OUTPUT
    ]
    metrics += [Variable(f"{n}_{s}", n, s) for n in study.thresholds for s in OF_THRESHOLD]
    metrics += outbreak_metrics(study)
    # The summary holds the metrics and the unknowns side by side.
    summarised = [v.name for v in metrics] + [unknown.name for unknown in study.unknowns]
    for names in (summarised, [v.name for v in series]):
        for name, uses in Counter(names).items():
            if uses > 1:
                stem = max((n for n in study.thresholds if name.startswith(n)), key=len, default="")
                raise (study.place / "thresholds" / stem if stem else study.place).error(
                    f'two results would be named "{name}"',
                    "Rename this threshold." if stem else "Rename the output or the parameter.",
                )
    return metrics + intervention_metrics(study, summarised)


def intervention_metrics(study: Study, other_names: Collection[str]) -> list[Variable]:
    """Return what each intervention costs: its days on, and its summed strength."""
    metrics, taken = [], set(other_names)
    for label in study.intervention_labels:
        for statistic in OF_INTERVENTION:
            name = f"{label}_{statistic}"
            while name in taken:  # The user's own names win.
                name += "_"
            taken.add(name)
            metrics.append(Variable(name, label, statistic))
    return metrics


def _breakdowns(study: Study) -> list[Variable]:
    """Each output's last value in every stratum."""
    series = [of_output(study, output, output, study.model.strata) for output in study.outputs]
    return [
        Variable(f"{v.name}_final", v.source, "final", v.dims, v.shape) for v in series if v.dims
    ]


def columns_of(variables: Sequence[Variable], first: int = 0) -> Iterator[tuple[Variable, slice]]:
    """Yield each variable with its slice of a vector that holds them all, flattened in order."""
    for variable in variables:
        yield variable, slice(first, first := first + variable.size)


class _Notes(NamedTuple):
    """What is carried from day to day to work out the metrics."""

    finite_check: Value
    peaks: dict[Curve, Peak]
    crossings: dict[str, dict[str, Value]]
    #: The flows since the last recorded day.
    sums: dict[str, Value]
    #: The days on and the strength of each intervention.
    used: dict[str, dict[str, Value]]
    #: For each watched value, its highest on whole days and at any step.
    highs: list[tuple[Value, Value]]


def is_known_between_days(study: Study, watched: str | Expression) -> bool:
    """Whether `watched` has a value within a day. A named flow, being a day's sum, has none."""
    read = watched.names if isinstance(watched, Expression) else [watched]
    return study.layout.names.roots(read).isdisjoint(study.model.flow_names)


class Measurement:
    """Builds the program that an engine runs for each draw of a study.

    The program's scalars are those before FIRST_METRIC, the `metrics`, and then two for each of
    `watched`: its maximum over whole days, and its maximum over all steps.

    Args:
        free: Fixed settings that are to stay inputs of the program. See `Binding`.
    """

    def __init__(
        self,
        study: Study,
        metrics: Sequence[Variable],
        series: Sequence[Variable],
        free: Collection[str] = (),
        watched: Sequence[str | Expression] = (),
    ) -> None:
        self.study, self.metrics, self.series = study, list(metrics), list(series)
        self.watched = list(watched)
        self._labels = sorted({m.source for m in metrics if m.statistic in OF_INTERVENTION})
        self.binding = Binding(study, free, self._labels)

    def program(self, dtype: np.dtype) -> Program:
        inputs, random = len(self.binding.inputs) + 1, self.study.layout.stochastic
        return Program(self.function, inputs, dtype, random, self._examples)

    def _examples(self, draws: int) -> list[np.ndarray]:
        """Return each scenario's inputs in the study's first draws, with decisions spread out."""
        study, numbers = self.study, np.arange(min(draws, self.study.draws))
        values = Draws(study)(range(len(numbers)))
        values |= {d.name: d.at((numbers + 0.5) / len(numbers)) for d in study.decisions}
        return [self.inputs(i, values, numbers) for i in range(len(study.scenarios))]

    def inputs(
        self, scenario: int, values: Mapping[str, np.ndarray], noise: np.ndarray
    ) -> np.ndarray:
        """Return (input, draw): the binding's inputs, then the key of each draw's random stream."""
        return np.vstack([self.binding.matrix(scenario, values, len(noise)), noise])

    def function(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Simulate one draw, and return its scalars and its daily rows."""
        values, rows = self.measure(inputs)
        return _flattened(values), rows

    def measure(self, inputs: Value) -> tuple[list[Value], jax.Array]:
        """Do as `function` does, but keep each metric as an array of its own."""
        study = self.study
        key = RandomKey(study.seed, inputs[-1]) if study.layout.stochastic else None
        if key and study.courses:
            key = study.courses.retracing(self.binding.fit_draw(inputs), key)
        parameters, control = self.binding.bind(inputs)
        members = self.binding.members(inputs)

        def account(notes: _Notes, memory: Memory, day: Value) -> _Notes:
            now = parameters | control.before_interventions(parameters, day, None, day)
            used = {}
            for label, before in notes.used.items():
                each = [
                    [
                        jnp.where(counts > 0, x, 0.0)
                        for x in control.interventions.use(memory, now, i, day)
                    ]
                    for i, counts in members[label].items()
                ]
                on, strength = map(add, zip(*each, strict=True))
                used[label] = {
                    "days_on": before["days_on"] + at_most(on, 1.0),
                    "strength": before["strength"] + strength,
                }
            return notes._replace(used=used)

        run = simulate(
            study.layout,
            parameters,
            study.days,
            self._watch,
            self._first_notes(),
            control,
            key,
            study.record_every_days,
            account if members else None,
            self._update_between_days if self.watched or study.peaks_every_step else None,
        )
        check, peaks, crossings, _, used, highs = run.notes
        earlier = run.end.notes.peaks
        values = [check, run.peak_outflow, jnp.zeros(())]
        for metric in self.metrics:
            if metric.statistic == "final":
                values.append(run.read_last(*metric.curve))
            elif metric.statistic == "peak":
                values.append(peaks[metric.curve].height)
            elif metric.statistic == "peak_day":
                curve, is_total = metric.curve, is_running_total(study, metric.source)
                before, last = earlier[curve], run.read_last(*curve)
                values.append(peak_day(before, last, study.days, is_total))
                if not (is_total or metric.dims):
                    rises = keeps_pace(run.read_first(*curve), before.height, last, study.days)
                    values[RISING] = values[RISING] + jnp.where(rises, 1.0, 0.0)
            elif metric.statistic in OF_INTERVENTION:
                total = used[metric.source][metric.statistic]
                # A change to or from an unlimited value has no size.
                values.append(jnp.where(total < np.inf, total, jnp.nan))
            else:
                values.append(_threshold_metric(crossings[metric.source], str(metric.statistic)))
        return [*values, *(high for pair in highs for high in pair)], run.rows

    def _first_notes(self) -> _Notes:
        peaks = {
            m.curve: no_peak(m.shape) for m in self.metrics if m.statistic in ("peak", "peak_day")
        }
        unseen: dict[str, Value] = {
            "first_day": np.inf,
            "days": 0.0,
            "stretch": 0.0,
            "longest": 0.0,
            "excess": 0.0,
        }
        crossings = {m.source: unseen for m in self.metrics if m.statistic in OF_THRESHOLD}
        names, several_days = self.study.layout.names, self.study.record_every_days > 1
        added_up = [v for v in self.series if names.kind_of(v.source).timing == "flow"]
        sums = {v.name: np.zeros(v.shape) for v in added_up if several_days}
        used = {label: dict.fromkeys(OF_INTERVENTION, 0.0) for label in self._labels}
        return _Notes(0.0, peaks, crossings, sums, used, [(-np.inf, -np.inf)] * len(self.watched))

    def _update_between_days(self, notes: _Notes, read: Read, t: Value) -> _Notes:
        """Update the peaks and maxima at a time between whole days."""
        study, peaks = self.study, dict(notes.peaks)
        for key, before in peaks.items() if study.peaks_every_step else ():
            if is_known_between_days(study, key[0]):
                peaks[key] = updated_peak(before, read(*key), t, is_running_total(study, key[0]))
        highs = [
            (daily, _larger(ever, read(x)) if is_known_between_days(study, x) else ever)
            for x, (daily, ever) in zip(self.watched, notes.highs, strict=True)
        ]
        crossings = dict(notes.crossings)
        for name, crossing in crossings.items() if study.peaks_every_step else ():
            if is_known_between_days(study, study.thresholds[name].output):
                first = _updated_crossing(crossing, self._excess(name, read), t)["first_day"]
                crossings[name] = crossing | {"first_day": first}
        return notes._replace(peaks=peaks, crossings=crossings, highs=highs)

    def _excess(self, name: str, read: Read) -> Value:
        """How far a threshold's output is above its level."""
        output, level = self.study.thresholds[name].output, self.study.thresholds[name].level
        return read(output) - (read(level) if isinstance(level, str) else level)

    def _watch(self, notes: _Notes, read: Read, day: Value) -> tuple[_Notes, Value]:
        """Update the running metrics with one day's outputs, and return that day's row."""
        check, peaks, crossings, sums, used, highs = notes
        thresholds = self.study.thresholds
        watched = {
            v.source for v in [*self.series, *self.metrics] if v.statistic in (None, *OF_OUTPUT)
        }
        watched -= {DIED_OUT, OVER, UNDECIDED}
        watched |= {thresholds[name].output for name in crossings}
        check = check + add(map(read, sorted(watched)))
        peaks = {
            key: updated_peak(before, read(*key), day, is_running_total(self.study, key[0]))
            for key, before in peaks.items()
        }
        crossings = {
            n: _updated_crossing(x, self._excess(n, read), day) for n, x in crossings.items()
        }
        row = {v.name: read(*v.curve) for v in self.series}
        row |= {name: row[name] + before for name, before in sums.items()}
        if sums:
            recorded = FUNCTIONS["mod"](day, np.float64(self.study.record_every_days)) == 0
            sums = {name: jnp.where(recorded, 0.0, row[name]) for name in sums}
        highs = [
            (_larger(daily, value), _larger(ever, value))
            for value, (daily, ever) in zip(map(read, self.watched), highs, strict=True)
        ]
        return _Notes(check, peaks, crossings, sums, used, highs), _flattened(list(row.values()))


def _larger(before: Value, value: Value) -> Value:
    return jnp.where(before < value, value, before)


def _updated_crossing(before: Mapping[str, Value], over: Value, day: Value) -> dict[str, Value]:
    """Update a threshold's metrics, given by how much the output is `over` it on this day."""
    above = over > 0
    stretch = jnp.where(above, before["stretch"] + 1, 0.0)
    return {
        "first_day": jnp.where(above & (day < before["first_day"]), day, before["first_day"]),
        "days": before["days"] + jnp.where(above, 1.0, 0.0),
        "stretch": stretch,
        "longest": jnp.where(before["longest"] < stretch, stretch, before["longest"]),
        "excess": before["excess"] + at_least_zero(over),
    }


def _threshold_metric(notes: Mapping[str, Value], statistic: str) -> Value:
    if statistic == "exceeded":
        return jnp.where(notes["first_day"] < np.inf, 1.0, 0.0)
    if statistic == "first_day":
        return jnp.where(notes["first_day"] < np.inf, notes["first_day"], jnp.nan)
    return notes[statistic]


def _flattened(values: Sequence[Value]) -> jax.Array:
    return jnp.concatenate([jnp.ravel(value) for value in values]) if values else jnp.zeros(0)
