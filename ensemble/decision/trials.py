"""Runs plans on common draws, wherever the job's chunks run."""

import functools
import threading
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.decision.goal import Goal, settings_by_name
from ensemble.execution.progress import note
from ensemble.execution.records import decode
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import Compute, Simulator, split, work_of_a_run
from ensemble.results.measurement import FINITE_CHECK, FIRST_METRIC, Measurement
from ensemble.study.distributions.sampling import MAX_DRAWS
from ensemble.study.draws import Draws
from ensemble.study.study import Decision, Study, Unknown

_LABEL = "plans"
# A round of the search is short, so its chunks are too: some hundredths of a second.
_CHUNK_WORK, _CHUNK_RUNS = 4e8, 2**16


class Sample:
    """The draws to search on, or `fresh` ones with other luck. Given draws are dealt in two."""

    def __init__(self, study: Study, fresh: bool) -> None:
        self.is_certain = not (study.unknowns or study.layout.stochastic)
        self.count, self._first_noise = 1 if self.is_certain else study.draws, 0
        if study.decisions and study.given:
            rows = np.random.default_rng(study.seed).permutation(study.draws)[int(fresh) :: 2]
            study = replace(study, given={name: x[rows] for name, x in study.given.items()})
            self.count = len(rows)
        if study.decisions and fresh:
            study, self._first_noise = replace(study, seed=study.seed + 2**63), MAX_DRAWS
        self._draws = Draws(study)

    def __call__(self, draws: range) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The unknowns, and the numbers that key each draw's random stream."""
        return self._draws(draws), self._first_noise + np.arange(draws.start, draws.stop)


def named_values(
    measurement: Measurement, scenario: int, values: Mapping[str, Any], scalars: np.ndarray
) -> dict[str, Any]:
    """All that a goal can read, in each draw."""
    named = {
        name: values[x.name] if isinstance(x, Unknown) else np.float64(x)
        for name, x in settings_by_name(measurement.study.scenarios[scenario]).items()
    }
    measured = scalars[FIRST_METRIC:].astype(float)
    named |= {v.name: x for v, x in zip(measurement.metrics, measured, strict=True)}
    # Never passing a threshold is the latest outcome, not a failure.
    for name in named.keys() & {f"{n}_first_day" for n in measurement.study.thresholds}:
        named[name] = np.where(np.isfinite(named[name]), named[name], measurement.study.days + 1)
    return named


def outcomes(goal: Goal, named: Mapping[str, Any], scalars: np.ndarray) -> np.ndarray:
    """(statistic, draw), with NaN where the run failed."""
    sound = np.isfinite(scalars[FINITE_CHECK])
    return np.array([np.where(sound, x, np.nan) for x in goal.values(named)])


@dataclass(frozen=True)
class Tried:
    """By plan: its decisions, its statistics and then the guide, and any slopes of the means."""

    plans: np.ndarray
    figures: np.ndarray
    slopes: np.ndarray


class Experiment:
    """One kernel for every plan and scenario. A worker keeps it from round to round."""

    def __init__(self, study: Study, goal: Goal, compute: Compute) -> None:
        self._arguments, self._token = (study, goal, compute), uuid.uuid4().hex
        self._study, self._goal, self.sample = study, goal, Sample(study, fresh=False)
        self._measurement = Measurement(study, goal.metrics, [])
        program = self._measurement.program(compute.dtype)
        self._simulator = Simulator(program, compute)
        self._differentiator = Simulator(
            replace(program, function=self._with_slopes, inputs=2 * program.inputs), compute
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _kept_experiment, (self._token, self._arguments)

    @functools.cached_property
    def _drawn(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return self.sample(range(self.sample.count))

    def run(self, scenario: int, plans: np.ndarray, with_slopes: bool = False) -> Tried:
        (drawn, noise), goal = self._drawn, self._goal
        names = [decision.name for decision in self._study.scenarios[scenario].decisions]
        values = [drawn | dict(zip(names, plan, strict=True)) for plan in plans]
        inputs = [self._measurement.inputs(scenario, own, noise) for own in values]
        batches = np.split(self._simulator.run(np.hstack(inputs)).scalars, len(plans), axis=1)
        figures, slopes = [], []
        for own, matrix, scalars in zip(values, inputs, batches, strict=True):
            named = named_values(self._measurement, scenario, own, scalars)
            found = zip(goal.statistics, outcomes(goal, named, scalars), strict=True)
            guide = sum(np.log1p(np.nan_to_num(named[name]).mean()) for name in goal.guides)
            figures.append([*(statistic.of(x)[0] for statistic, x in found), guide])
            if with_slopes:
                decisions = self._study.scenarios[scenario].decisions
                slopes.append([self._slopes(scenario, d, matrix, named) for d in decisions])
        return Tried(plans, np.array(figures), np.array(slopes))

    def _with_slopes(self, both: jax.Array) -> tuple[jax.Array, jax.Array]:
        inputs, direction = jnp.split(both, 2)
        (scalars, rows), (slopes, _) = jax.jvp(self._measurement.function, (inputs,), (direction,))
        return jnp.concatenate([scalars[:FIRST_METRIC], slopes[FIRST_METRIC:]]), rows

    def _slopes(
        self, scenario: int, decision: Decision, inputs: np.ndarray, named: Mapping[str, Any]
    ) -> list[float]:
        """Of each statistic's mean: forward through the model, then through the expression."""
        moved = [entry.settings[scenario] == decision for entry in self._measurement.binding.inputs]
        direction = np.broadcast_to(np.array([*moved, False])[:, None], inputs.shape)
        scalars = self._differentiator.run(np.vstack([inputs, direction])).scalars
        settings = settings_by_name(self._study.scenarios[scenario])
        rates: dict[str, Any] = {name: float(x == decision) for name, x in settings.items()}
        rates |= {
            v.name: x for v, x in zip(self._goal.metrics, scalars[FIRST_METRIC:], strict=True)
        }
        at, along = (
            {
                name: np.broadcast_to(own[name], inputs.shape[1]).astype(float)
                for name in self._goal.names
            }
            for own in (named, rates)
        )
        with jax.enable_x64(True):
            _, slopes = jax.jvp(
                lambda x: [*map(jnp.asarray, self._goal.values(x))], (at,), (along,)
            )
        return [float(np.asarray(slope).mean()) for slope in slopes]


_KEPT: dict[str, Experiment] = {}
_KEEPING = threading.Lock()


def _kept_experiment(token: str, arguments: tuple[Study, Goal, Compute]) -> Experiment:
    with _KEEPING:
        if token not in _KEPT:
            _KEPT.clear()
            _KEPT[token] = Experiment(*arguments)
        return _KEPT[token]


@dataclass(frozen=True)
class _Round:
    """A chunk is a range of plans, numbered through the whole job from `first`."""

    experiment: Experiment
    scenario: int
    plans: np.ndarray
    with_slopes: bool
    first: int

    def plans_of(self, chunk: range) -> np.ndarray:
        return self.plans[chunk.start - self.first : chunk.stop - self.first]

    def __call__(self, chunk: range) -> Tried:
        return self.experiment.run(self.scenario, self.plans_of(chunk), self.with_slopes)


class Trials:
    """The search is repeatable, so a stopped job replays it from the journal."""

    def __init__(self, study: Study, goal: Goal, compute: Compute, runner: Runner) -> None:
        self._experiment, self._runner = Experiment(study, goal, compute), runner
        self.draws, self.count = self._experiment.sample.count, 0
        runs = min(_CHUNK_RUNS, _CHUNK_WORK / work_of_a_run(study))
        self._plans_a_chunk = max(1, int(runs / self.draws))

    def __call__(self, scenario: int, plans: np.ndarray, with_slopes: bool = False) -> Tried:
        task = _Round(self._experiment, scenario, plans, with_slopes, self.count)
        self.count += len(plans)
        chunks = split(range(task.first, self.count), self._plans_a_chunk)
        found = self._saved(task, chunks)
        if missing := [chunk for chunk in chunks if chunk not in found]:
            found |= zip(missing, list(self._runner.map(task, Tried, missing, _LABEL)), strict=True)
        return Tried(
            plans,
            np.concatenate([found[chunk].figures for chunk in chunks]),
            np.concatenate([found[chunk].slopes for chunk in chunks]),
        )

    def _saved(self, task: _Round, chunks: Sequence[range]) -> dict[range, Tried]:
        journal, found = self._runner.journal, {}
        for chunk in chunks:
            if (encoded := journal.load(_LABEL, chunk)) is None:
                continue
            tried = decode(encoded, Tried)
            same = np.array_equal(tried.plans, task.plans_of(chunk))
            if same and bool(tried.slopes.size) == task.with_slopes:
                found[chunk] = tried
            else:  # Another machine's rounding led the search elsewhere.
                journal.forget(_LABEL, chunk)
        if found and chunks[0].start == 0:
            note(f"{_LABEL}: resuming the search from the plans already tried")
        return found
