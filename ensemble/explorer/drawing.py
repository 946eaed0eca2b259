"""A study's bands and summaries, worked out in memory as a sweep would store them."""

import json
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.execution.cores import usable_cores
from ensemble.execution.self_check import Checked
from ensemble.execution.simulator import Simulator
from ensemble.explorer.kernels import Kernels
from ensemble.results import bands
from ensemble.results.cautions import Cautions, headline_metrics
from ensemble.results.measurement import DIED_OUT_METRIC, FINITE_CHECK, FIRST_METRIC, columns_of
from ensemble.study.draws import Draws
from ensemble.study.study import fingerprint
from ensemble.sweep import groups

_REMEMBERED_SCENARIOS = 64
_FEWEST_DRAWS_A_THREAD = 256
_OTHER_NUMBERS = (
    "A delay has changed in length, so the saved study will draw other random numbers. Its "
    "results will agree with these to within their sampling error."
)


class _Outcome(NamedTuple):
    """Of one scenario: `scalars` is (scalar, draw) and `daily` is (level, day, output)."""

    scalars: np.ndarray
    daily: np.ndarray


class Drawing:
    """A scenario that a control does not touch is not run again. For one caller at a time."""

    def __init__(self, kernels: Kernels) -> None:
        self._kernels, self._cores = kernels, usable_cores()
        self._pool = ThreadPoolExecutor(self._cores)
        self._outcomes: OrderedDict[tuple[Simulator, str], _Outcome] = OrderedDict()

    def __call__(self, checked: Checked, shown: Sequence[int]) -> xr.DataTree:
        """The groups "bands", "summary" and "thresholds" of a sweep, for the shown scenarios."""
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
        described = [v for v in measures.metrics if v.name in headline]
        summary = groups.start_describing(
            study, measures, described, self._pool, lambda _, name: by_draw[name], {}, paired=False
        )
        daily = groups.labelled_bands(study, measures, np.array([x.daily for x in outcomes]))
        warnings = [*study.warnings, *checked.warnings]
        if study.layout.stochastic and measurement.study.layout.stages != study.layout.stages:
            warnings.append(_OTHER_NUMBERS)
        warnings += cautions.messages(study, groups.medians(daily))
        facts = {
            "draws": study.draws,
            "study": json.dumps({"outputs": study.outputs}),
            "model": json.dumps({"labels": study.model.labels}),
            "steps_per_day": study.model.steps_per_day,
            "warnings": json.dumps(warnings),
            **checked.facts,
        }
        found = {"bands": daily, "summary": summary(), "thresholds": groups.threshold_levels(study)}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=facts), **found})

    def _outcome(self, simulator: Simulator, inputs: np.ndarray) -> _Outcome:
        key = simulator, fingerprint(inputs)
        if key not in self._outcomes:
            self._outcomes[key] = self._run(simulator, inputs)
        self._outcomes.move_to_end(key)
        if len(self._outcomes) > _REMEMBERED_SCENARIOS:
            self._outcomes.popitem(last=False)
        return self._outcomes[key]

    def _run(self, simulator: Simulator, inputs: np.ndarray) -> _Outcome:
        threads = int(np.clip(inputs.shape[1] // _FEWEST_DRAWS_A_THREAD, 1, self._cores))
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
        return _Outcome(scalars, daily.reshape(len(daily), len(days), outputs))
