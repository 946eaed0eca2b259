"""Evaluates plans for the optimiser. All plans share the same draws (common random numbers)."""

import functools
import threading
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ensemble.decision.goal import Goal, with_baseline
from ensemble.execution.differentiator import Differentiator
from ensemble.execution.progress import note
from ensemble.execution.records import decode
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import ComputeSettings, Simulator, split, work_per_run
from ensemble.results.measurement import FINITE_CHECK, FIRST_METRIC, Measurement
from ensemble.results.metric_expressions import as_baseline, named_values, settings_by_name
from ensemble.study.distributions.sampling import MAX_DRAWS
from ensemble.study.draws import Draws
from ensemble.study.study import Decision, Study

_LABEL = "plans"
# The optimiser asks for few plans at a time, so chunks are short: some hundredths of a second.
_CHUNK_WORK, _CHUNK_RUNS = 4e8, 2**16


class DrawSet:
    """The optimiser's draws or, with `fresh`, independent ones for out-of-sample evaluation.

    Draws from a file are split at random into two halves. A study without decisions has no plan to
    overfit, so both sets are its own draws.
    """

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
        """Return the unknowns' values, and the index of each draw's random stream."""
        return self._draws(draws), self._first_noise + np.arange(draws.start, draws.stop)


def baseline_values(
    goal: Goal,
    measurement: Measurement,
    simulator: Simulator,
    drawn: Mapping[str, np.ndarray],
    noise: np.ndarray,
) -> dict[str, ArrayLike]:
    """Run the baseline on these draws if the goal has a `change`, and return what that reads."""
    if goal.baseline is None:
        return {}
    scalars = simulator.run(measurement.inputs(goal.baseline, drawn, noise)).scalars
    return as_baseline(named_values(measurement, goal.baseline, drawn, scalars))


def outcomes(goal: Goal, named: Mapping[str, ArrayLike], scalars: np.ndarray) -> np.ndarray:
    """Evaluate the goal's expressions as (statistic, draw), with NaN where the run failed."""
    finite = np.isfinite(scalars[FINITE_CHECK])
    return np.array([np.where(finite, x, np.nan) for x in goal.values(named)])


@dataclass(frozen=True)
class PlanEstimates:
    """The in-sample estimates for some plans.

    Attributes:
        plans: The shape is (plan, decision).
        figures: The shape is (plan, statistic + 1). The last column combines `Goal.guides`.
        slopes: The gradients as (plan, decision, statistic), or empty if none were asked for.
    """

    plans: np.ndarray
    figures: np.ndarray
    slopes: np.ndarray


class PlanKernel:
    """The compiled model that evaluates every plan in every scenario.

    Unpickling looks it up in a cache, so a worker compiles it once for the whole optimisation.
    """

    def __init__(self, study: Study, goal: Goal, compute: ComputeSettings) -> None:
        self._arguments, self._token = (study, goal, compute), uuid.uuid4().hex
        self._study, self._goal, self.sample = study, goal, DrawSet(study, fresh=False)
        compared = study if goal.baseline is None else with_baseline(study)[0]
        self._measurement = Measurement(compared, goal.metrics, [])
        program = self._measurement.program(compute.dtype)
        self._simulator = Simulator(program, compute)
        self._differentiator = Differentiator(program, compute, FIRST_METRIC, len(goal.metrics))

    def __reduce__(self) -> tuple[object, ...]:
        return _cached_kernel, (self._token, self._arguments)

    @functools.cached_property
    def _drawn(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        return self.sample(range(self.sample.count))

    @functools.cached_property
    def _baseline(self) -> dict[str, ArrayLike]:
        return baseline_values(self._goal, self._measurement, self._simulator, *self._drawn)

    def run(self, scenario: int, plans: np.ndarray, with_slopes: bool = False) -> PlanEstimates:
        (drawn, noise), goal = self._drawn, self._goal
        names = [decision.name for decision in self._study.scenarios[scenario].decisions]
        values = [drawn | dict(zip(names, plan, strict=True)) for plan in plans]
        inputs = [self._measurement.inputs(scenario, plan_values, noise) for plan_values in values]
        batches = np.split(self._simulator.run(np.hstack(inputs)).scalars, len(plans), axis=1)
        figures, slopes = [], []
        for plan_values, matrix, scalars in zip(values, inputs, batches, strict=True):
            named = named_values(self._measurement, scenario, plan_values, scalars) | self._baseline
            pairs = zip(goal.statistics, outcomes(goal, named, scalars), strict=True)
            guide = sum(np.log1p(np.nan_to_num(named[name]).mean()) for name in goal.guides)
            figures.append([*(statistic.estimate(x)[0] for statistic, x in pairs), guide])
            if with_slopes:
                slopes.append(self._gradients(scenario, matrix, named))
        return PlanEstimates(plans, np.array(figures), np.array(slopes))

    def outcomes_of(self, scenario: int, plans: np.ndarray, draws: range) -> np.ndarray:
        """Run (plan, draw or 1, decision) on some draws, and return (plan, statistic, draw)."""
        names = [decision.name for decision in self._study.scenarios[scenario].decisions]
        drawn, noise = self._drawn

        def repeated(values: ArrayLike) -> np.ndarray:
            own = np.broadcast_to(values, self.sample.count)[draws.start : draws.stop]
            return np.tile(own, len(plans))

        chosen = np.broadcast_to(plans, (len(plans), len(draws), len(names)))
        values = {name: repeated(x) for name, x in drawn.items()}
        values |= zip(names, chosen.reshape(-1, len(names)).T, strict=True)
        inputs = self._measurement.inputs(scenario, values, repeated(noise))
        scalars = self._simulator.run(inputs).scalars
        named = named_values(self._measurement, scenario, values, scalars)
        named |= {name: repeated(x) for name, x in self._baseline.items()}
        found = outcomes(self._goal, named, scalars)
        return found.reshape(len(found), len(plans), -1).swapaxes(0, 1)

    def _gradients(
        self, scenario: int, inputs: np.ndarray, named: Mapping[str, ArrayLike]
    ) -> list[list[float]]:
        """Differentiate each statistic's mean by each decision: first the model, then the goal."""
        decisions = self._study.scenarios[scenario].decisions
        settings = [*(entry.settings[scenario] for entry in self._measurement.binding.inputs), None]
        moved = np.array([[setting == decision for setting in settings] for decision in decisions])
        pairs = zip(decisions, self._differentiator.run(inputs, moved)[1], strict=True)
        return [self._slopes(scenario, decision, slopes, named) for decision, slopes in pairs]

    def _slopes(
        self,
        scenario: int,
        decision: Decision,
        of_metrics: np.ndarray,
        named: Mapping[str, ArrayLike],
    ) -> list[float]:
        """Carry the metrics' slopes by one decision, as (metric, draw), through the goal."""
        settings = settings_by_name(self._study.scenarios[scenario])
        rates: dict[str, ArrayLike] = dict.fromkeys(self._baseline, 0.0)
        rates |= {name: float(x == decision) for name, x in settings.items()}
        rates |= {v.name: x for v, x in zip(self._goal.metrics, of_metrics, strict=True)}
        at, along = (
            {
                name: np.broadcast_to(own[name], of_metrics.shape[1]).astype(float)
                for name in self._goal.names
            }
            for own in (named, rates)
        )
        with jax.enable_x64(True):
            _, slopes = jax.jvp(
                lambda x: [*map(jnp.asarray, self._goal.values(x))], (at,), (along,)
            )
        return [float(np.asarray(slope).mean()) for slope in slopes]


_KERNELS: dict[str, PlanKernel] = {}
_KERNELS_LOCK = threading.Lock()


def _cached_kernel(token: str, arguments: tuple[Study, Goal, ComputeSettings]) -> PlanKernel:
    with _KERNELS_LOCK:
        if token not in _KERNELS:
            _KERNELS.clear()
            _KERNELS[token] = PlanKernel(*arguments)
        return _KERNELS[token]


@dataclass(frozen=True)
class _PlanTask:
    """The task for one request of the optimiser.

    A chunk is a range of plans. Plans are numbered through the whole job, and `first` is the number
    of `plans[0]`.
    """

    kernel: PlanKernel
    scenario: int
    plans: np.ndarray
    with_slopes: bool
    first: int

    def plans_of(self, chunk: range) -> np.ndarray:
        return self.plans[chunk.start - self.first : chunk.stop - self.first]

    def __call__(self, chunk: range) -> PlanEstimates:
        return self.kernel.run(self.scenario, self.plans_of(chunk), self.with_slopes)


class PlanEvaluator:
    """Evaluates plans on the job's runner, and counts them.

    The optimiser is deterministic, so a resumed job asks for the same plans again, and their
    results are read from the journal.
    """

    def __init__(self, study: Study, goal: Goal, compute: ComputeSettings, runner: Runner) -> None:
        self.kernel, self._runner = PlanKernel(study, goal, compute), runner
        self.draws, self.count = self.kernel.sample.count, 0
        runs = min(_CHUNK_RUNS, _CHUNK_WORK / work_per_run(study))
        self._plans_per_chunk = max(1, int(runs / self.draws))

    def __call__(
        self, scenario: int, plans: np.ndarray, with_slopes: bool = False
    ) -> PlanEstimates:
        task = _PlanTask(self.kernel, scenario, plans, with_slopes, self.count)
        self.count += len(plans)
        chunks = split(range(task.first, self.count), self._plans_per_chunk)
        estimates = self._load_saved(task, chunks)
        if missing := [chunk for chunk in chunks if chunk not in estimates]:
            estimates |= zip(
                missing, list(self._runner.map(task, PlanEstimates, missing, _LABEL)), strict=True
            )
        return PlanEstimates(
            plans,
            np.concatenate([estimates[chunk].figures for chunk in chunks]),
            np.concatenate([estimates[chunk].slopes for chunk in chunks]),
        )

    def _load_saved(self, task: _PlanTask, chunks: Sequence[range]) -> dict[range, PlanEstimates]:
        journal, estimates = self._runner.journal, {}
        for chunk in chunks:
            if (encoded := journal.load(_LABEL, chunk)) is None:
                continue
            tried = decode(encoded, PlanEstimates)
            same = np.array_equal(tried.plans, task.plans_of(chunk))
            if same and bool(tried.slopes.size) == task.with_slopes:
                estimates[chunk] = tried
            else:  # Another machine's rounding led the search elsewhere.
                journal.forget(_LABEL, chunk)
        if estimates and chunks[0].start == 0:
            note(f"{_LABEL}: resuming the search from the plans already tried")
        return estimates
