"""Runs the requested methods over a study's chunks, and writes their indices."""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import xarray as xr

from ensemble.execution.differentiator import Differentiator
from ensemble.execution.runner import Runner
from ensemble.execution.simulator import (
    ComputeSettings,
    EnginesUsed,
    EngineUsed,
    Simulator,
    draws_per_chunk,
    draws_per_gpu_batch,
    gpu_batching,
    split,
)
from ensemble.inputs.tables.csv_output import write_csv
from ensemble.results.cautions import of_reruns
from ensemble.results.group_tables import index_rows
from ensemble.results.measurement import OF_OUTPUT, OF_THRESHOLD, Variable
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.self_check.check import CheckedStudy, check
from ensemble.sensitivity_analysis.constant_targets import curve_of, rounding_is_visible
from ensemble.sensitivity_analysis.datasets import datasets
from ensemble.sensitivity_analysis.estimation import BATCHES, Method, Sums
from ensemble.sensitivity_analysis.methods import DOUBLING_LIMIT, build_methods
from ensemble.sensitivity_analysis.request import DERIVATIVE_METHODS, SensitivityRequest
from ensemble.sensitivity_analysis.review import Outcome, Review
from ensemble.sensitivity_analysis.targets import TargetGroup
from ensemble.study.study import Study

_CHUNK_VALUES = 2**25
_STOCHASTIC_WARNING = (
    "The Sobol indices are shares of a variance that includes chance. So S1 need not add up to 1, "
    "and ST counts an unknown's interplay with chance, which can be large even if it barely moves "
    "the mean. Rank the unknowns by S1."
)


@dataclass(frozen=True)
class _MethodTotals:
    """One method's sums over some draws, for each group of targets."""

    by_group: dict[int, Sums]
    engines: list[EngineUsed]


class _MethodTask:
    """The task that runs one method on a chunk of draws, for each group of targets."""

    def __init__(
        self, simulator: Simulator | Differentiator, methods: Mapping[int, Method]
    ) -> None:
        self._simulator, self._methods = simulator, methods

    def __call__(self, draws: range) -> _MethodTotals:
        sums = {i: method.chunk(draws) for i, method in self._methods.items()}
        return _MethodTotals(sums, [self._simulator.engine_used()])

    def merge(self, earlier: _MethodTotals, later: _MethodTotals) -> _MethodTotals:
        sums = {
            i: method.merge(earlier.by_group[i], later.by_group[i])
            for i, method in self._methods.items()
        }
        return _MethodTotals(sums, [*dict.fromkeys(earlier.engines + later.engines)])


def prepare(
    study: Study, request: SensitivityRequest, compute: ComputeSettings, may_widen: bool
) -> CheckedStudy:
    """Run the numerical self-check on the outputs behind the targets.

    With `may_widen`, it switches to float64 if float32 rounding is visible in a target's variation.
    """
    read = [*request.targets.metrics, *request.targets.series]
    curves = [v for v in read if v.statistic in (None, *OF_OUTPUT)]
    outputs = [v.source for v in curves]
    outputs += [study.thresholds[v.source].output for v in read if v.statistic in OF_THRESHOLD]
    series = [Variable(name, name) for name in outputs or study.outputs]
    series = list(dict.fromkeys([*series, *(curve_of(study, v) for v in curves)]))
    blurred = functools.partial(rounding_is_visible, study, request.targets)
    return check(study, compute, series, may_widen, blurred)


class SensitivityAnalysis:
    """One run of a sensitivity analysis. `write` runs the methods and stores their indices."""

    def __init__(self, checked: CheckedStudy, request: SensitivityRequest, runner: Runner) -> None:
        study, compute = checked.study, checked.compute
        self._study = (
            study
            if study.given
            else replace(study, draws=request.draws, data={**study.data, "draws": request.draws})
        )
        self._request, self._runner = request, runner
        self._engines, self._warnings = EnginesUsed(compute), [*study.warnings, *checked.warnings]
        self._checked = replace(checked, study=self._study)
        if checked.as_run:
            curves = {k: v for k, v in checked.as_run.curves.items() if k in study.model.observable}
            self._warnings += of_reruns(study, curves, checked.as_run.peak_outflow, compute.dtype)
        if study.layout.stochastic and "sobol" in request.methods:
            self._warnings.append(_STOCHASTIC_WARNING)
        self._draws: dict[str, int] = {}
        self._outcomes: list[Outcome] = []
        self._review = Review(self._checked, request)

    def write(self, folder: Path) -> xr.DataTree:
        for name in self._request.methods:
            self._run(name)
        if not self._outcomes:
            raise self._study.place.error(
                "no unknown of this study is continuous, so there is no derivative to take",
                "Use the method sobol.",
            )
        outcomes = sorted(self._outcomes, key=lambda outcome: outcome.group.scenario)
        groups, store = datasets(self._study, self._request.targets, outcomes), Store(folder)
        write_csv(folder / "indices.csv", *index_rows(groups.get("indices", xr.Dataset())))
        for name, dataset in groups.items():
            store.write(name, dataset)
        warnings = [*dict.fromkeys(self._warnings + self._review.warnings), *self._engines.notes]
        draws = {f"{name}_draws": count for name, count in self._draws.items()}
        facts = {
            "methods": " ".join(self._draws),
            "chosen_targets": json.dumps(self._request.chosen),
            "caveats": json.dumps(self._review.caveats),
            "biased_indices": " ".join(sorted(self._review.biased)),
            **draws,
            **self._engines.facts,
            **self._checked.facts,
        }
        attributes = provenance("sensitivity", self._study, warnings, **facts)
        store.finish(attributes)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})

    def _run(self, name: str) -> None:
        """Run one method. Sobol's draws are doubled until the intervals are as narrow as asked."""
        study, request = self._study, self._request
        simulator, estimators = build_methods(self._checked, request, name)
        if not estimators:
            return
        methods = {i: method for i, (_, method) in enumerate(estimators)}
        task, (size, batch) = _MethodTask(simulator, methods), self._chunk_sizes(name, estimators)
        on_gpus = gpu_batching(
            self._checked.compute, self._runner.is_local, lambda x: len(x) <= batch
        )
        uses_study_draws = name in ("prcc", *DERIVATIVE_METHODS)
        done, wanted = 0, study.draws if uses_study_draws else request.draws
        width = request.interval_width if name == "sobol" else None
        if width and wanted < DOUBLING_LIMIT:  # The next round must start on a whole batch.
            wanted = -(-wanted // BATCHES) * BATCHES
        totals: dict[int, Sums] = {}
        while done < wanted:
            chunks = split(range(done, wanted), size)
            added = self._runner.reduce(task, _MethodTotals, task.merge, chunks, name, **on_gpus)
            self._engines.add(*added.engines)
            totals = {i: m.merge(totals.get(i), added.by_group[i]) for i, m in methods.items()}
            done = wanted
            outcomes = [
                Outcome(name, group, done, totals[i], method.estimates(totals[i]))
                for i, (group, method) in enumerate(estimators)
            ]
            if width and 2 * wanted <= DOUBLING_LIMIT:
                wanted *= 1 + any(self._review.needs_more_draws(x, width) for x in outcomes)
        self._review.add(outcomes, width)
        self._draws[name] = done
        self._outcomes += outcomes

    def _chunk_sizes(
        self, name: str, estimators: Sequence[tuple[TargetGroup, Method]]
    ) -> tuple[int, float]:
        """Return the draws of a chunk, and the most that a GPU takes at once."""
        study, targets = self._study, self._request.targets_of(name)
        runs = [method.runs_per_draw for _, method in estimators]
        columns = len(targets.scalar) + len(targets.daily) * len(study.recorded_days)
        held = max(runs) * max(columns, max(runs) if name == "shapley" else 1)
        fitting = _CHUNK_VALUES / held
        work = sum(method.runs_per_draw * (1 + g.runs_baseline) for g, method in estimators)
        size = draws_per_chunk(study, work, fitting, max(1024, self._request.draws // 8))
        return size, draws_per_gpu_batch(study, work, fitting)
