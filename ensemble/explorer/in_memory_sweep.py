"""A sweep in memory, which gives the bands and summaries that `ensemble run` would store."""

import json
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.execution.cores import usable_cores
from ensemble.execution.simulator import Simulator
from ensemble.explorer.kernels import PrecompiledKernels
from ensemble.results import bands
from ensemble.results.cautions import Cautions, headline_metrics
from ensemble.results.measurement import DIED_OUT_METRIC, FINITE_CHECK, FIRST_METRIC, columns_of
from ensemble.results.vocabulary import Vocabulary
from ensemble.self_check.check import CheckedStudy
from ensemble.study.draws import Draws
from ensemble.study.study import fingerprint
from ensemble.sweep import datasets

_CACHED_SCENARIOS = 64
_MIN_DRAWS_PER_THREAD = 256
_OTHER_STREAM_WARNING = (
    "A delay has changed in length, so the saved study will draw other random numbers. Its "
    "results will agree with these to within their sampling error."
)


class _ScenarioResult(NamedTuple):
    """One scenario's result: `scalars` is (scalar, draw), and `daily` is (level, day, output)."""

    scalars: np.ndarray
    daily: np.ndarray


class InMemorySweep:
    """Sweeps studies on precompiled kernels. It is not thread-safe.

    Results are cached by the kernel's inputs, so a scenario that a slider does not affect is not
    run again.
    """

    def __init__(self, kernels: PrecompiledKernels) -> None:
        self._kernels, self._cores = kernels, usable_cores()
        self._pool = ThreadPoolExecutor(self._cores)
        self._outcomes: OrderedDict[tuple[Simulator, str], _ScenarioResult] = OrderedDict()

    def __call__(self, checked: CheckedStudy, shown: Sequence[int]) -> xr.DataTree:
        """Return the groups "bands", "summary" and "thresholds" for the scenarios `shown`."""
        study, measures, draws = checked.study, self._kernels.measures, range(checked.study.draws)
        measurement, simulator = self._kernels.kernel(study, checked.compute.precision)
        values = Draws(study)(draws)
        outcomes = [
            self._outcome(simulator, measurement.inputs(i, values, np.array(draws))) for i in shown
        ]
        study = replace(study, scenarios=tuple(study.scenarios[i] for i in shown))
        scalars = np.array([outcome.scalars for outcome in outcomes])
        cautions = Cautions.of(study, measures.metrics, draws, values, scalars)
        cautions.refuse_if_all_failed(study)
        by_draw = {
            v.name: scalars[:, at.start].T for v, at in columns_of(measures.metrics, FIRST_METRIC)
        }
        headline = {*headline_metrics(study, measures.series), DIED_OUT_METRIC}
        metrics = [v for v in measures.metrics if v.name in headline]
        summary = datasets.submit_summary(
            study, measures, metrics, self._pool, lambda _, name: by_draw[name], {}, paired=False
        )
        daily = datasets.labelled_bands(study, measures, np.array([x.daily for x in outcomes]))
        warnings = [*study.warnings, *checked.warnings]
        if study.layout.stochastic and measurement.study.layout.stages != study.layout.stages:
            warnings.append(_OTHER_STREAM_WARNING)
        warnings += cautions.messages(study, datasets.medians(daily))
        facts = {
            "draws": study.draws,
            "study": json.dumps({"outputs": study.outputs}),
            "vocabulary": Vocabulary.of_study(study).to_json(),
            "steps_per_day": study.model.steps_per_day,
            "warnings": json.dumps(warnings),
            **checked.facts,
        }
        groups = {
            "bands": daily,
            "summary": summary(),
            "thresholds": datasets.threshold_levels(study),
        }
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=facts), **groups})

    def _outcome(self, simulator: Simulator, inputs: np.ndarray) -> _ScenarioResult:
        key = simulator, fingerprint(inputs)
        if key not in self._outcomes:
            self._outcomes[key] = self._run(simulator, inputs)
        self._outcomes.move_to_end(key)
        if len(self._outcomes) > _CACHED_SCENARIOS:
            self._outcomes.popitem(last=False)
        return self._outcomes[key]

    def _run(self, simulator: Simulator, inputs: np.ndarray) -> _ScenarioResult:
        threads = int(np.clip(inputs.shape[1] // _MIN_DRAWS_PER_THREAD, 1, self._cores))
        shares = np.array_split(inputs, threads, axis=1)
        batches = list(self._pool.map(lambda share: simulator.run(share, keep=True), shares))
        scalars = np.hstack([batch.scalars for batch in batches])
        failed = ~np.isfinite(scalars[FINITE_CHECK])
        scalars[:, failed] = np.nan
        rows = [batch.rows for batch in batches if batch.rows is not None]
        outputs = len(self._kernels.measures.series)

        def bands_of(days: np.ndarray) -> np.ndarray:
            span = slice(days[0], days[-1] + 1)
            curves = np.concatenate([part[:, span, :outputs] for part in rows])
            curves = curves.reshape(len(curves), -1)
            return bands.daily_bands(curves[~failed] if failed.any() else curves)

        days = np.arange(rows[0].shape[1])
        spans = np.array_split(days, -(-len(days) // 32))
        daily = np.hstack(list(self._pool.map(bands_of, spans)))
        return _ScenarioResult(scalars, daily.reshape(len(daily), len(days), outputs))
