"""Out-of-sample evaluation of the chosen plans.

The optimiser's own estimates are optimistic, because it chose the plan that did best on its draws.
So the reported figures come from fresh draws.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.decision.goal import Goal
from ensemble.decision.in_sample import DrawSet, baseline_values, outcomes
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import (
    ComputeSettings,
    EngineUsed,
    Simulator,
    draws_per_chunk,
    split,
)
from ensemble.results.measurement import FINITE_CHECK, Measurement, measures_of
from ensemble.results.metric_expressions import named_values
from ensemble.study.study import Study, fingerprint

_MAX_KEPT, _KEPT_VALUES = 2048, 2**24


class Option(NamedTuple):
    """A scenario, with values for its decisions."""

    scenario: int
    plan: Mapping[str, float]


@dataclass(frozen=True)
class OptionDraws:
    """One option's results in each draw.

    Attributes:
        scalars: The measured values, as (scalar, draw). A failed draw is NaN.
        outcomes: The expressions of the goal's statistics, as (statistic, draw).
        rows: The kept trajectories that did not fail, as (draw, day, series).
    """

    scalars: np.ndarray
    outcomes: np.ndarray
    rows: np.ndarray
    engine: EngineUsed


@dataclass(frozen=True)
class _EvaluatedChunk:
    options: list[OptionDraws]


class OutOfSampleEvaluation:
    """The task that runs every option on the same fresh draws.

    `options` must begin with one for each of the study's scenarios, in order. Only those keep their
    trajectories.
    """

    def __init__(
        self, study: Study, goal: Goal, compute: ComputeSettings, options: Sequence[Option]
    ) -> None:
        measures = measures_of(study)
        self.series = [v for v in measures.series if not v.dims]
        metrics = {v.name: v for v in [*measures.metrics, *goal.metrics] if not v.dims}
        self.metrics, self.sample = list(metrics.values()), DrawSet(study, fresh=True)
        self._study, self._goal, self._options = study, goal, options
        self._measurement = Measurement(study, self.metrics, self.series)
        self._simulator = Simulator(self._measurement.program(compute.dtype), compute)
        values = len(self.series) * len(study.recorded_days) * len(study.scenarios)
        self.kept = min(self.sample.count, _MAX_KEPT, max(1, _KEPT_VALUES // values))

    def __call__(self, draws: range) -> _EvaluatedChunk:
        (drawn, noise), evaluated = self.sample(draws), []
        baseline = baseline_values(self._goal, self._measurement, self._simulator, drawn, noise)
        for i, (scenario, plan) in enumerate(self._options):
            values = drawn | {name: np.float64(x) for name, x in plan.items()}
            keep = draws.start < self.kept and i < len(self._study.scenarios)
            batch = self._simulator.run(self._measurement.inputs(scenario, values, noise), keep)  # type: ignore[arg-type]
            finite = np.isfinite(batch.scalars[FINITE_CHECK])
            scalars = np.where(finite, batch.scalars, np.nan)
            named = named_values(self._measurement, scenario, values, scalars)
            # A scenario that is only there to compare with may lack a decision.
            lacking = {name: np.float64(plan.get(name, np.nan)) for name in self._goal.names}
            named = lacking | named | baseline
            shape = 0, len(self._study.recorded_days), len(self.series)
            rows = np.empty(shape) if batch.rows is None else batch.rows[finite]
            goal_values = outcomes(self._goal, named, scalars)
            evaluated.append(OptionDraws(scalars, goal_values, rows, self._simulator.engine_used()))
        return _EvaluatedChunk(evaluated)

    def run(self, runner: Runner) -> list[OptionDraws]:
        size = draws_per_chunk(self._study, len(self._options), 2**14)
        chunks = split(range(self.kept), size) + split(range(self.kept, self.sample.count), size)
        # The label keeps a resumed job from reusing chunks that were run for other plans.
        label = f"judging {fingerprint(self._options)[:8]}"
        by_chunk = [chunk.options for chunk in runner.map(self, _EvaluatedChunk, chunks, label)]
        return [
            OptionDraws(
                np.hstack([part.scalars for part in parts]),
                np.hstack([part.outcomes for part in parts]),
                np.concatenate([part.rows for part in parts]),
                parts[0].engine,
            )
            for parts in zip(*by_chunk, strict=True)
        ]
