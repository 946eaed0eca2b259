"""A sweep in memory, which gives the bands and summaries that `ensemble run` would store."""

import json
import math
from collections import OrderedDict
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.dynamics.scope import Layout
from ensemble.engines.cpu import native
from ensemble.engines.cpu.tiled import TiledEngine
from ensemble.execution.cores import usable_cores
from ensemble.execution.simulator import Simulator
from ensemble.explorer.kernels import PrecompiledKernels
from ensemble.results import bands
from ensemble.results.cautions import Cautions, headline_metrics
from ensemble.results.measurement import DIED_OUT_METRIC, FINITE_CHECK, FIRST_METRIC, columns_of
from ensemble.results.vocabulary import Vocabulary
from ensemble.self_check.check import CheckedStudy
from ensemble.study.draws import Draws
from ensemble.study.study import Study, fingerprint
from ensemble.sweep import datasets

_CACHED_SCENARIOS = 64
_DRAWS_AT_ONCE, _SORTED_AT_ONCE = 512, 2**18
_OTHER_STREAM_WARNING = (
    "A delay has changed in length, so the saved study will draw other random numbers. Its "
    "results will agree with these to within their sampling error."
)


class _ScenarioResult(NamedTuple):
    """One scenario's result: `scalars` is (scalar, draw), and `daily` is (level, day, output)."""

    scalars: np.ndarray
    daily: np.ndarray


class _Started(NamedTuple):
    """Scenarios that are being run. `layout` is the kernel's, and `values` are the unknowns'."""

    request: tuple[Study, str, list[int]]
    layout: Layout
    values: dict[str, np.ndarray]
    outcomes: list[Future[_ScenarioResult]]


class InMemorySweep:
    """Sweeps studies on precompiled kernels. It is not thread-safe.

    Results are cached by the kernel's inputs, so a scenario that a slider does not affect is not
    run again.
    """

    def __init__(self, kernels: PrecompiledKernels) -> None:
        self._kernels, self._pool = kernels, ThreadPoolExecutor(usable_cores())
        self._outcomes: OrderedDict[tuple[Simulator, str], _ScenarioResult] = OrderedDict()
        self._memory, self._in_turn = np.empty(0, np.uint8), ThreadPoolExecutor(1)
        self._started: _Started | None = None

    def start(self, study: Study, precision: str, shown: Sequence[int]) -> _Started:
        """Start running the scenarios, unless they are those that were started last."""
        request = study, precision, list(shown)
        if self._started and self._started.request == request:
            return self._started
        for outcome in self._started.outcomes if self._started else ():
            outcome.cancel()
        self._started = None
        measurement, simulator = self._kernels.kernel(study, precision)
        values, numbers = Draws(study)(range(study.draws)), np.arange(study.draws)
        outcomes = [
            self._in_turn.submit(self._outcome, simulator, measurement.inputs(i, values, numbers))
            for i in shown
        ]
        self._started = _Started(request, measurement.study.layout, values, outcomes)
        return self._started

    def __call__(self, checked: CheckedStudy, shown: Sequence[int]) -> xr.DataTree:
        """Return the groups "bands", "summary" and "thresholds" for the scenarios `shown`."""
        study, measures, draws = checked.study, self._kernels.measures, range(checked.study.draws)
        _, layout, values, running = self.start(study, checked.compute.precision, shown)
        study = replace(study, scenarios=tuple(study.scenarios[i] for i in shown))
        thresholds, words = datasets.threshold_levels(study), Vocabulary.of_study(study).to_json()
        outcomes = [outcome.result() for outcome in running]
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
        if study.layout.stochastic and layout.stages != study.layout.stages:
            warnings.append(_OTHER_STREAM_WARNING)
        warnings += cautions.messages(study, datasets.medians(daily))
        facts = {
            "draws": study.draws,
            "study": json.dumps({"outputs": study.outputs}),
            "vocabulary": words,
            "steps_per_day": study.model.steps_per_day,
            "warnings": json.dumps(warnings),
            **checked.facts,
        }
        groups = {"bands": daily, "summary": summary(), "thresholds": thresholds}
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=facts), **groups})

    def _outcome(self, simulator: Simulator, inputs: np.ndarray) -> _ScenarioResult:
        varies = (inputs != inputs[:, :1]).any(1)
        key = simulator, fingerprint(varies, inputs[:, 0], inputs[varies])
        if key not in self._outcomes:
            self._outcomes[key] = self._run(simulator, inputs)
        self._outcomes.move_to_end(key)
        if len(self._outcomes) > _CACHED_SCENARIOS:
            self._outcomes.popitem(last=False)
        return self._outcomes[key]

    def _run(self, simulator: Simulator, inputs: np.ndarray) -> _ScenarioResult:
        """Run the draws, and sort each day's values straight from the kernel's tiles."""
        engine, example = simulator.engine(inputs), simulator.run(inputs[:, :1], keep=True)
        assert isinstance(engine, TiledEngine) and example.rows is not None
        tiles, draws, lanes = engine.tiles_of(inputs), inputs.shape[1], engine.lanes
        (_, days, columns), outputs = example.rows.shape, len(self._kernels.measures.series)
        tiled_scalars = np.empty((len(tiles), len(example.scalars), lanes), tiles.dtype)
        rows = self._scratch((len(tiles), days * columns, lanes), tiles.dtype)

        def simulate(part: slice) -> None:
            engine.run_tiles(tiles[part], tiled_scalars[part], rows[part])

        list(self._pool.map(simulate, _slices(len(tiles), _DRAWS_AT_ONCE // lanes)))
        scalars = tiled_scalars.transpose(1, 0, 2).reshape(len(example.scalars), -1)[:, :draws]
        failed = ~np.isfinite(scalars[FINITE_CHECK])
        scalars[:, failed] = np.nan
        if failed.all():
            return _ScenarioResult(scalars, np.full((len(bands.LEVELS), days, outputs), np.nan))
        # With a tile's lanes as one item, the transpose moves whole cache lines.
        items = rows.view(f"V{lanes * rows.itemsize}").reshape(len(tiles), days, columns)
        kept = np.flatnonzero(~failed) if failed.any() else slice(draws)

        def bands_of(span: slice) -> np.ndarray:
            ordered = items[:, span, :outputs].transpose(1, 2, 0).copy().view(rows.dtype)[..., kept]
            ordered.sort()
            return bands.sorted_quantiles(ordered, bands.LEVELS)

        spans = _slices(days, _SORTED_AT_ONCE // (draws * outputs))
        return _ScenarioResult(scalars, np.hstack([*self._pool.map(bands_of, spans)]))

    def _scratch(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Return an array in memory that is reused, since new pages cost more than the kernel."""
        size = math.prod(shape) * dtype.itemsize
        if size > self._memory.size:
            self._memory = native.aligned((size,), np.dtype(np.uint8))
        return self._memory[:size].view(dtype).reshape(shape)


def _slices(length: int, each: int) -> list[slice]:
    each = max(1, each)
    return [slice(first, first + each) for first in range(0, length, each)]
