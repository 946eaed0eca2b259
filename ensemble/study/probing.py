"""Tries a study's extreme values on its model, to refuse before a run what would fail in it."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ensemble.dynamics.arithmetic import Value, add
from ensemble.dynamics.control import Control
from ensemble.dynamics.feasibility import Feasibility, build_layout
from ensemble.dynamics.interventions import Interventions
from ensemble.dynamics.queue_moves import moves_in_queues, refuse_changed_stays
from ensemble.dynamics.rates import Rates
from ensemble.dynamics.scope import Layout, Scope
from ensemble.dynamics.switches import between_steps
from ensemble.inputs.place import Place
from ensemble.language.expressions import Expression
from ensemble.language.model import Model
from ensemble.language.reading import MAX_STEPS_PER_DAY
from ensemble.language.schema import MAX_DAYS
from ensemble.language.structure import instants
from ensemble.language.values import fault_in, warning_at
from ensemble.study.binding import Binding
from ensemble.study.distributions.sampling import EDGE
from ensemble.study.series.alignment import trial_alignments
from ensemble.study.series.daily import check_series_can_run
from ensemble.study.study import Study, Unknown
from ensemble.study.trial_parameters import on_day_zero, quantile_values, trial_rates

_CORNERS, _INSIDE, _GIVEN_ROWS = 384, 128, 8192
# A draw this far out in a prior is extreme, yet still to be expected.
_FAR_TAIL = 1 / 2000
# A series by more strata is tried at the extremes of all together.
_CELLS_TRIED = 16

Sample = tuple[dict[str, Value], Mapping[str, Place]]


def with_valid_layout(study: Study, may_shorten_step: bool) -> Study:
    """Check the study's extreme values, and return it with enough stages for its delays.

    If `may_shorten_step`, the step is shortened to suit the fastest rate.
    """
    model, stochastic = study.model, study.layout.stochastic
    if study.given or not study.data.get("fit"):  # A fit runs for as long as its data say.
        check_series_last_for_run(study)
    layout = build_layout(model, _samples(study), stochastic)
    if may_shorten_step:
        fastest = max(Feasibility(layout, *sample).fastest_rate() for sample in _samples(study))
        most = finest_steps(model)
        if model.steps_per_day < fastest - 1e-9 <= most:
            layout = with_steps(study, math.ceil(fastest - 1e-9)).layout
    for sample in _samples(study):
        feasibility = Feasibility(layout, *sample)
        feasibility.check()
        feasibility.check_step()
    by_chance = stochastic and not model.functions
    if by_chance and not any(Feasibility(layout, *x).has_whole_people() for x in _samples(study)):
        raise (study.place / "stochastic").error(
            "chance needs people, but this model starts with parts of a person",
            "Give the initial values as numbers of people, not as shares of the population.",
        )
    if model.integrator == "rk4":
        study.warnings.extend(
            f'In "{expression.text}", "==" holds for an instant only, so it moves nobody. Write a '
            'span, such as "t >= 10 and t < 11".'
            for expression in instants(model, layout.names)
        )
    study = _with_layout(study, layout)
    if moves_in_queues(model):
        drawn, count = trial_draws(study, 8)
        others = (
            on_day_zero(study, scenario, {name: x[draw] for name, x in drawn.items()})[0]
            for scenario in range(len(study.scenarios))
            for draw in range(count)
        )
        for rates in (*trial_rates(study), *(Rates(layout, values) for values in others)):
            refuse_changed_stays(rates, study.days)
    return study


def unused_noise(study: Study) -> Iterator[str]:
    """Warn of the first noise that can be above 0, for a study that has no chance."""
    for noise in (flow.noise for flow in study.model.flows if flow.noise):
        roots = study.layout.names.roots(noise.names)
        if any(
            not roots <= values.keys() or np.any(Scope(study.layout, values, True).value(noise))
            for values, _ in _samples(study)
        ):
            yield warning_at(
                noise.place,
                'This "noise" acts only with chance, so the rate is taken at its mean. In the '
                'study, set "stochastic: true", or "stochastic: false" to confirm that.',
            )
            return


def check_series_last_for_run(study: Study) -> None:
    for scenario in study.scenarios:
        check_series_can_run(scenario.parameters, study.days)


def check_values(study: Study) -> None:
    """Check the extreme values again, after the series have been aligned to a new day 0."""
    for sample in _samples(study):
        Feasibility(study.layout, *sample).check()


def finest_steps(model: Model) -> int:
    """Return the most steps a day to which RK4's step may be shortened automatically."""
    return min(max(64, 16 * model.steps_per_day), MAX_STEPS_PER_DAY)


def with_steps(study: Study, steps_per_day: int) -> Study:
    model = replace(study.model, steps_per_day=steps_per_day)
    return _with_layout(study, build_layout(model, _samples(study), study.layout.stochastic))


def _with_layout(study: Study, layout: Layout) -> Study:
    binding, count = Binding(study), 0
    for index in range(len(study.scenarios) * (layout.model.integrator == "rk4")):
        found: set[int] = set()
        for values, draws in _extremes(study):
            _, interventions = binding.bind(binding.matrix(index, values, draws))
            times = interventions.switch_times(dict.fromkeys(interventions.start(), 0.0))
            found |= between_steps(times, layout.model.steps_per_day)
        count = max(count, len(found))
    return replace(study, layout=replace(layout, switches_between_steps=count))


def _at_quantile(
    study: Study, scenario: int, level: float, count: int
) -> tuple[dict[str, Value], Control]:
    """A batch of `count` equal draws, with every unknown at one quantile."""
    binding = Binding(study)
    return binding.bind(binding.matrix(scenario, quantile_values(study, level), count))


def stratum_sizes(study: Study, level: float = 0.5) -> np.ndarray:
    """Return the people in each stratum on day 0, with each unknown at this quantile."""
    model = study.model
    scope = Scope(study.layout, _at_quantile(study, 0, level, 1)[0], batched=True)
    return (
        add(scope.value(model.compartments[name].initial) for name in model.people)
        * np.ones((1, *model.shape))
    )[0]


def daily_values(
    study: Study,
    scenario: int,
    expression: Expression,
    days: np.ndarray,
    level: float = 0.5,
    constants: Mapping[str, float] | None = None,
) -> np.ndarray:
    """Evaluate an expression, such as the beds, on these days with every trigger off.

    The result is NaN if the expression depends on the state.

    Args:
        level: The quantile at which to hold every unknown.
        constants: Values that replace those of some parameters.
    """
    parameters, interventions = _at_quantile(study, scenario, level, len(days))
    if not study.layout.names.roots(expression.names) <= {*parameters, "t"}:
        return np.full(len(days), np.nan)
    t = np.reshape(days, (-1, *[1] * len(study.model.shape))).astype(float)
    parameters |= constants or {}
    changed = interventions.apply(interventions.start(), parameters, t)
    value = Scope(study.layout, {**parameters, **changed, "t": t}, batched=True).value(expression)
    return np.broadcast_to(value, t.shape).ravel()


def _samples(study: Study) -> Iterator[Sample]:
    for placed in trial_alignments(study):
        yield from _samples_as_placed(placed)


def _samples_as_placed(study: Study) -> Iterator[Sample]:
    binding = Binding(study)
    for values, draws in _extremes(study):
        for index, scenario in enumerate(study.scenarios):
            parameters, control = binding.bind(binding.matrix(index, values, draws))
            places = scenario.places
            yield parameters, places
            triggered = dict.fromkeys(control.start(), -np.inf)
            moments = list(control.interventions.turning_points(scenario.intervention_places))
            if control.series:
                moments = [(i, np.clip(moment, 0, MAX_DAYS)) for i, moment in moments]
            for name, moment in _extreme_times(study, control, triggered):
                alone = replace(control, interventions=Interventions(study.model, []))
                yield parameters | alone.apply({}, parameters, moment), places
                acting = list(scenario.intervention_places)
                own = [i for i in acting if study.templates[i].parameter == name]
                moments += [(i, moment) for i in (own or acting)[-1:]]
            for template_index, moment in moments:
                changed = control.apply(triggered, parameters, moment)
                place = scenario.intervention_places[template_index]
                name = study.templates[template_index].parameter
                for value in (np.min(changed[name]), np.max(changed[name])):
                    parameter = replace(study.model.parameters[name], whole=False)
                    if fault := fault_in(name, parameter, value):
                        raise place.error(f"after this intervention, {fault[0]}", "Change it less.")
                yield parameters | changed, {**dict.fromkeys(places, place), name: place}


def _extreme_times(study: Study, control: Control, memory: Value) -> list[tuple[str, float]]:
    """Return (parameter, time) for each series' extremes between interventions' switches."""
    found: set[tuple[str, float]] = set()
    for name, table, follows in control.series:
        if not np.any(follows):
            continue
        last = max(study.days, len(table.values)) if study.data.get("fit") else study.days
        switches = [end(time) for time in control.switch_times(memory) for end in (np.min, np.max)]
        times = np.union1d(np.arange(last + 1.0), np.clip(switches, 0, last))
        shaped = times.reshape(-1, *[1] * len(study.model.shape))
        values = table.at(np.floor(shaped), shaped).reshape(len(times), -1)
        if values.shape[1] > _CELLS_TRIED:
            values = np.column_stack([values.min(1), values.sum(1), values.max(1)])
        edges = np.unique([0, *np.searchsorted(times, switches), len(times)])
        for start, stop in itertools.pairwise(edges):
            rows = start + np.append(values[start:stop].argmin(0), values[start:stop].argmax(0))
            found |= {(name, time) for time in times[rows]}
    return sorted(found)


def _extremes(study: Study) -> Iterator[tuple[dict[str, np.ndarray], int]]:
    """Yield batches of trial values for the unknowns and decisions, each with its size.

    They cover corners of the box of ranges, points inside it, and every given draw.
    """
    factors, random = study.factors, np.random.default_rng(0)
    corners = random.choice([EDGE, 1 - EDGE], (len(factors), _CORNERS))
    corners[:, :2] = EDGE, 1 - EDGE
    inside = random.uniform(EDGE, 1 - EDGE, (len(factors), _INSIDE))
    unit = dict(zip(factors, np.hstack([corners, inside]), strict=True))
    drawn = {u.name: _quantiles(u, unit) for u in study.unknowns if u.distribution}
    drawn |= _trial_plans(study, random, _CORNERS, _INSIDE)
    points = _CORNERS + _INSIDE if drawn else 1
    rows = max((len(values) for values in study.given.values()), default=1)
    for first in range(0, rows, _GIVEN_ROWS):
        given = {name: values[first : first + _GIVEN_ROWS] for name, values in study.given.items()}
        draws = max(points, min(_GIVEN_ROWS, rows - first))
        yield {name: np.resize(values, draws) for name, values in (drawn | given).items()}, draws


def trial_draws(study: Study, count: int) -> tuple[dict[str, np.ndarray], int]:
    """Return trial values of the unknowns and decisions, and the number of trials.

    Half are at their extremes and half lie between. They depend on neither the study's seed nor its
    number of draws.
    """
    if not (study.unknowns or study.decisions):
        return {}, 1
    random, half = np.random.default_rng(0), count // 2
    unit = {}
    for factor in study.factors:
        corners = np.append([0.0, 1.0], random.integers(0, 2, half - 2))
        unit[factor] = np.append(corners, random.random(count - half))
    values = {}
    for unknown in study.unknowns:
        if distribution := unknown.distribution:
            tail = EDGE if distribution.discrete else _FAR_TAIL
            values[unknown.name] = distribution.quantile(unit[unknown.factor].clip(tail, 1 - tail))
    values |= _trial_plans(study, random, half, count - half)
    given = list(study.given.values())
    ends = [row for column in given for row in (column.argmin(), column.argmax())][:half]
    rows = np.append(ends, np.arange(count - len(ends))).astype(int)
    return values | {n: column[rows % len(column)] for n, column in study.given.items()}, count


def _trial_plans(
    study: Study, random: np.random.Generator, corners: int, inside: int
) -> dict[str, np.ndarray]:
    """Return trial values of the decisions: first at the ends of their ranges, then between."""
    plans = {}
    for decision in study.decisions:
        ends = np.append([1, 0], random.integers(0, 2, corners - 2))
        plans[decision.name] = decision.at(np.append(ends, random.random(inside)))
    return plans


def _quantiles(unknown: Unknown, unit: Mapping[str, np.ndarray]) -> np.ndarray:
    assert unknown.distribution
    return unknown.distribution.quantile(unit[unknown.factor])
