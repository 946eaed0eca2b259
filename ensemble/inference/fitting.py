"""Fits every region of a study, and writes the result.

`forecasting/fitting.py` is the caller. It adds what a forecast hub needs.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Protocol

import xarray as xr

from ensemble.execution.runner import Runner
from ensemble.execution.simulator import ComputeSettings, EnginesUsed, EngineUsed
from ensemble.inference import diagnostics
from ensemble.inference.checks.measuring import data_checks, prior_checks
from ensemble.inference.checks.verdict import misfit_warnings, verdict
from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.data.timing import check_series, timing_warnings
from ensemble.inference.datasets import FitDatasets
from ensemble.inference.density.arrays import ByName
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.derived import derived_summary
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.particles.results import likelihood_facts
from ensemble.inference.pooling_request import is_joint
from ensemble.inference.request import FitRequest
from ensemble.inference.summary import summarise
from ensemble.inference.task import FitChunk, FitTask
from ensemble.results.exports import write_table
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.study.study import Study

MAX_RESULT_BYTES = 8 * 2**30
# Writes the regions' forecast draws into the folder, and returns the attribute that describes them.
ForecastWriter = Callable[[Path, Study, FitRequest, Sequence[Region], Sequence[ByName]], str]


def build_posterior(study: Study, request: FitRequest, regions: Sequence[Region]) -> Posterior:
    """Checks that the regions can be fitted, and returns their posterior. Nothing compiles yet."""
    usable = usable_regions(study, request, regions)
    check_series(study, request, usable)
    kind = HierarchicalPosterior if is_joint(request.section) else Posterior
    posterior = kind(study, request, usable)
    reports = sum(len(seen.value) for region in usable for seen in region.observations.values())
    values = (
        (2 * reports + len(usable) * posterior.dimensions)
        * request.chains
        * request.draws_per_chain
    )
    if 8 * values > MAX_RESULT_BYTES:
        raise request.place.error(
            f"this fit's draws would take more than {MAX_RESULT_BYTES >> 30} GB",
            'Ask for fewer draws, or choose regions with "where".',
        )
    return posterior


def usable_regions(study: Study, request: FitRequest, regions: Sequence[Region]) -> list[Region]:
    """Returns the regions that have not failed, or raises an error if there are none."""
    if usable := [region for region in regions if not region.failure]:
        return usable
    raise request.place.error(" ".join(diagnostics.data_warnings(study, request, regions)))


def fit_regions(
    posterior: Posterior,
    regions: Sequence[Region],
    runner: Runner,
    folder: Path,
    write_forecast: ForecastWriter,
) -> xr.DataTree:
    """Samples each region's posterior, stores the result in `folder`, and returns its summary.

    A region that cannot be fitted gets its `failure` set, and becomes a warning.
    """
    study, request = posterior.study, posterior.request
    tried = usable_regions(study, request, regions)
    task, chunks = FitTask(posterior, tried), [range(i, i + 1) for i in range(len(tried))]
    if is_joint(request.section):  # Every worker would have to solve the whole of it.
        with runner.progress_bar("joint fit", 1):
            found = [*map(task, chunks)]
    else:
        found = [*runner.map(task, FitChunk, chunks, "regions")]
    results = []
    for region, chunk in zip(tried, found, strict=True):
        region.failure = chunk.failure
        results += [chunk.fit] if chunk.fit else []
    fitted = [
        seasons_of(r, request.section.seasons)[-1] for r in usable_regions(study, request, regions)
    ]

    datasets = FitDatasets(posterior, fitted, results).all()
    datasets["summary"] = summarise(datasets["posterior"], request.section.method != "laplace")
    datasets["data_checks"] = data_checks(request, datasets, [r.filtered for r in results])
    datasets["prior_checks"] = prior_checks(study, request, datasets["posterior"])
    if derived := derived_summary(study, fitted, datasets["posterior"]):
        datasets["derived"] = derived
    sampling = [*diagnostics.sampling_warnings(datasets)]
    warnings = [
        *study.warnings,
        *diagnostics.model_warnings(study, request, fitted[0], results[0]),
        *posterior.observables.warnings(),
        *diagnostics.data_warnings(study, request, regions),
        *timing_warnings(study, request, tried),
        *diagnostics.numerical_warnings(study, fitted, results),
        *sampling,
        *misfit_warnings(study, request, datasets),
    ]
    in_doubt = bool(sampling) or any(any(diagnostics.fractions(request, r)) for r in fitted)
    facts: dict[str, object] = {"verdict": verdict(request, datasets, in_doubt)}
    facts |= likelihood_facts(datasets) if "filter" in datasets else {}
    if not datasets["prior_checks"]:
        del datasets["prior_checks"]
    if not request.section.region:
        datasets = {name: dataset.isel(region=0, drop=True) for name, dataset in datasets.items()}
    store = Store(folder)
    for name, dataset in datasets.items():
        store.write(name, dataset)
    write_table(folder / "summary.csv", datasets["summary"], "variable", "statistic")
    write_table(folder / "bands.csv", datasets["bands"], "output")
    if request.section.forecast:
        predictions = [result.predictions for result in results]
        facts["forecast"] = write_forecast(folder, study, request, fitted, predictions)
    if fitted[0].as_of is not None:
        facts["as_of"] = str(fitted[0].as_of)
    return finish_result(
        "fit",
        store,
        study,
        request,
        results,
        {name: _in_stored_order(dataset) for name, dataset in datasets.items()},
        warnings,
        until=str(max(region.date_of(region.last_day) for region in fitted)),
        failed_regions=json.dumps({r.name: r.failure for r in regions if r.failure}),
        **facts,
    )


def _in_stored_order(dataset: xr.Dataset) -> xr.Dataset:
    names = sorted(map(str, dataset.data_vars), key=str.casefold)
    return dataset[names]


class _Fitted(Protocol):
    @property
    def steps_per_day(self) -> int: ...
    @property
    def numerical_error(self) -> float: ...
    @property
    def fallback(self) -> str: ...


def finish_result(
    kind: str,
    store: Store,
    study: Study,
    request: FitRequest,
    results: Sequence[_Fitted],
    shown: Mapping[str, xr.Dataset],
    warnings: Sequence[str],
    **facts: object,
) -> xr.DataTree:
    """Records how a fit or backtest was made, with any further `facts`, and closes its store.

    Returns a tree of those attributes and the groups `shown`, which the command prints from.
    """
    engines = EnginesUsed(ComputeSettings(precision="float64"))
    # Regions that finish before a fallback do not know of it.
    reasons = sorted({result.fallback for result in results} - {""})
    engines.add(
        *[EngineUsed("xla", "cpu", why) for why in reasons] or [EngineUsed("fused", "cpu", "")]
    )
    if not study.layout.stochastic:
        facts["numerical_error"] = max(result.numerical_error for result in results)
    attributes = provenance(
        kind,
        study,
        [*warnings, *engines.notes],
        method=request.section.method,
        draws=request.chains * request.draws_per_chain,
        data=str(request.data),
        **engines.facts,
        steps_per_day=max(result.steps_per_day for result in results),
        **facts,
    )
    store.finish(attributes)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **shown})
