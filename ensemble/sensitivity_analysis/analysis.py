"""Runs the requested methods over a study's chunks, and writes their indices."""

import functools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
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
from ensemble.results.cautions import discontinuity_warnings, of_reruns
from ensemble.results.measurement import OF_OUTPUT, Variable
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.self_check.check import CheckedStudy, check
from ensemble.sensitivity_analysis import shapley
from ensemble.sensitivity_analysis.constant_targets import rounding_is_visible
from ensemble.sensitivity_analysis.estimation import (
    BATCHES,
    CONFIDENCE,
    IndexEstimate,
    Method,
    Sums,
)
from ensemble.sensitivity_analysis.methods import DOUBLING_LIMIT, build_methods, sample
from ensemble.sensitivity_analysis.request import DERIVATIVE_METHODS, SensitivityRequest
from ensemble.sensitivity_analysis.target_function import TargetFunction
from ensemble.study.captions import captions, metric_in_words
from ensemble.study.draws import Draws
from ensemble.study.study import Study

STATISTICS = ["estimate", "low", "high"]
_WIDE_INTERVAL, _FEW_DRAWS = 0.2, 256
_CHUNK_VALUES = 2**25
_PROBED_DRAWS = 4096
_STOCHASTIC_WARNING = (
    "The Sobol indices are shares of a variance that includes chance. So S1 need not add up to 1, "
    "and ST counts an unknown's interplay with chance, which can be large even if it barely moves "
    "the mean. Rank the unknowns by S1."
)


@dataclass(frozen=True)
class _MethodTotals:
    """One method's sums over some draws, for each scenario."""

    by_scenario: dict[int, Sums]
    engines: list[EngineUsed]


class _MethodTask:
    """The task that runs one method on a chunk of draws, in each scenario."""

    def __init__(
        self, simulator: Simulator | Differentiator, methods: Mapping[int, Method]
    ) -> None:
        self._simulator, self._methods = simulator, methods

    def __call__(self, draws: range) -> _MethodTotals:
        sums = {scenario: method.chunk(draws) for scenario, method in self._methods.items()}
        return _MethodTotals(sums, [self._simulator.engine_used()])

    def merge(self, earlier: _MethodTotals, later: _MethodTotals) -> _MethodTotals:
        sums = {
            i: method.merge(earlier.by_scenario[i], later.by_scenario[i])
            for i, method in self._methods.items()
        }
        return _MethodTotals(sums, [*dict.fromkeys(earlier.engines + later.engines)])


def prepare(
    study: Study, request: SensitivityRequest, compute: ComputeSettings, may_widen: bool
) -> CheckedStudy:
    """Run the numerical self-check on the outputs behind the targets.

    With `may_widen`, it switches to float64 if float32 rounding is visible in a target's variation.
    """
    outputs = [
        t.source if t.statistic in OF_OUTPUT else study.thresholds[t.source].output
        for t in request.targets
    ]
    series = [Variable(name, name) for name in dict.fromkeys([*outputs, *request.daily])]
    return check(
        study, compute, series, may_widen, functools.partial(rounding_is_visible, request.targets)
    )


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
        # (scenario, index) -> the estimate, and the names of its first targets.
        self._estimates: dict[tuple[int, str], tuple[IndexEstimate, list[str]]] = {}

    def write(self, folder: Path) -> xr.DataTree:
        for name in self._request.methods:
            self._run(name)
        if not self._estimates:
            raise self._study.place.error(
                "no unknown of this study is continuous, so there is no derivative to take",
                "Use the method sobol.",
            )
        rows = list(self._rows())
        header = ["scenario", "target", "parameter", "index", *STATISTICS]
        write_csv(folder / "indices.csv", header, rows)
        groups, store = self._groups(rows), Store(folder)
        for name, dataset in groups.items():
            store.write(name, dataset)
        warnings = [*dict.fromkeys(self._warnings), *self._engines.notes]
        draws = {f"{name}_draws": count for name, count in self._draws.items()}
        facts = {
            "methods": " ".join(self._draws),
            "chosen_targets": json.dumps(self._request.chosen),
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
        simulator, methods = build_methods(self._checked, request, name)
        if not methods:
            return
        targets = [target.name for target in request.targets_of(name)]
        task, (size, batch) = _MethodTask(simulator, methods), self._chunk_sizes(name, methods)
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
            totals = {i: m.merge(totals.get(i), added.by_scenario[i]) for i, m in methods.items()}
            estimates = {
                (i, k): e for i, m in methods.items() for k, e in m.estimates(totals[i]).items()
            }
            ends = np.concatenate(
                [e.values[:, : len(targets), 1:].reshape(-1, 2) for e in estimates.values()]
            )
            widest, done = np.nanmax(np.diff(ends), initial=0), wanted
            if width and widest > width and 2 * wanted <= DOUBLING_LIMIT:
                wanted *= 2
        self._draws[name] = done
        self._estimates |= {key: (estimate, targets) for key, estimate in estimates.items()}
        if name in ("sobol", "shapley") and (
            widest > (width or _WIDE_INTERVAL) or done < _FEW_DRAWS
        ):
            self._warnings.append(
                f"With {done:,} draws the {name} intervals are up to {widest:.2g} wide: too few "
                "draws to trust the indices. Raise --draws."
            )
        for i, total in totals.items():
            self._add_warnings(name, i, total, done, targets)

    def _chunk_sizes(self, name: str, methods: Mapping[int, Method]) -> tuple[int, float]:
        """Return the draws of a chunk, and the most that a GPU takes at once."""
        study, request = self._study, self._request
        runs = [method.runs_per_draw for method in methods.values()]
        columns = len(request.targets) + len(request.daily) * len(study.recorded_days) * (
            name == "sobol"
        )
        held = max(runs) * max(columns, max(runs) if name == "shapley" else 1)
        fitting = _CHUNK_VALUES / held
        size = draws_per_chunk(study, sum(runs), fitting, max(1024, request.draws // 8))
        return size, draws_per_gpu_batch(study, sum(runs), fitting)

    def _add_warnings(
        self, name: str, scenario: int, total: Sums, draws: int, targets: list[str]
    ) -> None:
        """Warn of failed draws, jumps, constant targets and a copula that fits poorly."""
        label = self._study.scenarios[scenario].name
        used = total["count"].sum(0) if "count" in total else np.isfinite(total["targets"]).sum(1)
        if left_out := draws - int(used.min()):
            self._warnings.append(
                f'{left_out:,} of {draws:,} draws of "{label}" gave a value that is not a finite '
                f"number, and are left out of the {name} indices.{self._failed_example(scenario)}"
            )
        if name in DERIVATIVE_METHODS:
            rows = [row for estimate, _ in self._estimates.values() for row in estimate.rows]
            own = self._study.scenarios[scenario]
            self._warnings += discontinuity_warnings(self._study, own, f"The method {name}", rows)
        for (i, index), (estimate, target_names) in self._estimates.items():
            constant = np.isnan(estimate.values[:, : len(target_names), 0]).all(0)
            if i == scenario and constant.any() and index != "sigma":
                names = ", ".join(np.array(target_names)[constant])
                self._warnings.append(
                    f'In "{label}", {names} does not vary: its indices are undefined.'
                )
        if name == "shapley" and self._study.given:
            sample_variance = np.nanvar(self._probe(scenario)[1], 1, dtype=float)
            ratio = shapley.variance_of(total) / np.maximum(sample_variance, 1e-300)
            if poor := [
                t for t, r in zip(targets, ratio, strict=True) if r and not 0.75 < r < 1.33
            ]:
                self._warnings.append(
                    "A Gaussian copula describes the given draws poorly: it misses the variance of "
                    f'{", ".join(poor)} in "{label}" by over a quarter. Treat their Shapley '
                    "effects as rough."
                )

    def _probe(self, scenario: int) -> tuple[np.ndarray, np.ndarray]:
        """Run the study's first draws in this process, and return their unknowns and targets."""
        study = self._study
        function = TargetFunction(self._checked, self._request.targets, [])
        return sample(function, Draws(study), scenario, range(min(study.draws, _PROBED_DRAWS)))

    def _failed_example(self, scenario: int) -> str:
        values, targets = self._probe(scenario)
        for draw in np.flatnonzero(np.isnan(targets).any(0)):
            pairs = zip(self._study.scenarios[scenario].unknowns, values[:, draw], strict=True)
            return f" For example: {', '.join(f'{u.name} = {x:.6g}' for u, x in pairs)}."
        return ""

    def _rows(self) -> Iterator[list[object]]:
        for (i, index), (estimate, targets) in sorted(
            self._estimates.items(), key=lambda item: item[0][0]
        ):
            for t, target in enumerate(targets):
                for parameter, values in zip(
                    estimate.rows, estimate.values[:, t].tolist(), strict=True
                ):
                    yield [self._study.scenarios[i].name, target, parameter, index, *values]

    def _groups(self, rows: list[list[object]]) -> dict[str, xr.Dataset]:
        study, request = self._study, self._request
        scenarios = [scenario.name for scenario in study.scenarios]
        targets = [target.name for target in request.targets]
        labels = {
            dim: list(
                dict.fromkeys(str(row[2]) for row in rows if (row[3] == "S2") == (dim == "pair"))
            )
            for dim in ("parameter", "pair")
        }
        days = study.recorded_days
        coordinates = {"scenario": scenarios, "target": targets, **labels, "statistic": STATISTICS}
        coordinates |= {"output": list(request.daily), "day": days}  # type: ignore[dict-item]
        groups: dict[str, dict[str, xr.DataArray]] = {"indices": {}, "daily": {}}

        def array(group: str, index: str, *dims: str) -> np.ndarray:
            if index not in groups[group]:
                blank = np.full([len(coordinates[dim]) for dim in dims], np.nan)
                groups[group][index] = xr.DataArray(
                    blank, {dim: coordinates[dim] for dim in dims}, dims
                )
            return groups[group][index].values

        for (i, index), (estimate, target_names) in self._estimates.items():
            dim = "pair" if index == "S2" else "parameter"
            at = [labels[dim].index(row) for row in estimate.rows]
            scalars, daily = np.split(estimate.values.swapaxes(0, 1), [len(target_names)])
            cells = np.ix_([targets.index(target) for target in target_names], at)
            array("indices", index, "scenario", "target", dim, "statistic")[i][cells] = scalars
            if len(daily):
                by_day = array("daily", index, "scenario", "output", "day", dim, "statistic")
                by_day[i][:, :, at] = daily.reshape(len(request.daily), len(days), *daily.shape[1:])
        words = [metric_in_words(study, t.source, str(t.statistic))[0] for t in request.targets]
        groups["indices"] = {
            k: v.assign_coords(target_name=("target", words)) for k, v in groups["indices"].items()
        }
        labelled = "output", [captions(study, output)["long_name"] for output in request.daily]
        groups["daily"] = {
            k: v.assign_coords(output_name=labelled) for k, v in groups["daily"].items()
        }
        return {k: xr.Dataset(v, attrs={"confidence": CONFIDENCE}) for k, v in groups.items() if v}
