"""Fits every region of a study, and writes the result."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Protocol

import xarray as xr

from ensemble.execution.runner import Runner
from ensemble.inference import diagnostics
from ensemble.inference.data.regions import Region
from ensemble.inference.data.seasons import seasons_of
from ensemble.inference.data.timing import check_series, timing_warnings
from ensemble.inference.datasets import FitGroups
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.hierarchical.posterior import PooledPosterior
from ensemble.inference.pooling_request import is_joint
from ensemble.inference.request import Request
from ensemble.inference.task import ByName, FitChunk, FitTask
from ensemble.results.exports import write_table
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.study.study import Study

MAX_RESULT_BYTES = 8 * 2**30
# Writes the regions' forecast draws into the folder, and returns the attribute that describes them.
ForecastWriter = Callable[[Path, Study, Request, Sequence[Region], Sequence[ByName]], str]


def build_posterior(study: Study, request: Request, regions: Sequence[Region]) -> Posterior:
    usable = usable_regions(study, request, regions)
    check_series(study, request, usable)
    kind = PooledPosterior if is_joint(request.section) else Posterior
    posterior = kind(study, request, usable)
    reports = sum(len(seen.value) for region in usable for seen in region.observations.values())
    values = (
        (2 * reports + len(usable) * posterior.dimensions) * request.chains * request.draws_a_chain
    )
    if 8 * values > MAX_RESULT_BYTES:
        raise request.place.error(
            f"this fit's draws would take more than {MAX_RESULT_BYTES >> 30} GB",
            'Ask for fewer draws, or choose regions with "where".',
        )
    return posterior


def usable_regions(study: Study, request: Request, regions: Sequence[Region]) -> list[Region]:
    if usable := [region for region in regions if not region.failure]:
        return usable
    raise request.place.error(" ".join(diagnostics.of_data(study, request, regions)))


class _Integrated(Protocol):
    @property
    def steps_per_day(self) -> int: ...
    @property
    def numerical_error(self) -> float: ...


def fit_facts(request: Request, results: Sequence[_Integrated]) -> dict[str, Any]:
    """What the result of a fit or a backtest records of how it was made."""
    return {
        "method": request.section.method,
        "draws": request.chains * request.draws_a_chain,
        "data": str(request.data),
        "engine": "xla",
        "device": "cpu",
        "precision": "float64",
        "steps_per_day": max(result.steps_per_day for result in results),
        "numerical_error": max(result.numerical_error for result in results),
    }


def fit_regions(
    posterior: Posterior,
    regions: Sequence[Region],
    runner: Runner,
    folder: Path,
    write_forecast: ForecastWriter,
) -> xr.DataTree:
    study, request = posterior.study, posterior.request
    tried = usable_regions(study, request, regions)
    task, chunks = FitTask(posterior, tried), [range(i, i + 1) for i in range(len(tried))]
    # Every worker would have to solve the whole of a joint fit.
    is_one = is_joint(request.section)
    found = map(task, chunks) if is_one else runner.map(task, FitChunk, chunks, "regions")
    results = []
    for region, chunk in zip(tried, found, strict=True):
        region.failure = chunk.failure
        results += [chunk.fit] if chunk.fit else []
    fitted = [
        seasons_of(r, request.section.seasons)[-1] for r in usable_regions(study, request, regions)
    ]

    groups = FitGroups(posterior, fitted, results).all()
    groups["summary"] = diagnostics.summarise(groups["posterior"], request.section.method == "nuts")
    warnings = [
        *study.warnings,
        *posterior.counting.warnings(),
        *diagnostics.of_data(study, request, regions),
        *timing_warnings(study, request, tried),
        *diagnostics.of_numerics(study, fitted, results),
        *diagnostics.of_draws(groups["summary"], groups["sample_stats"]),
    ]
    if not request.section.region:
        groups = {name: dataset.isel(region=0, drop=True) for name, dataset in groups.items()}
    store = Store(folder)
    for name, dataset in groups.items():
        store.write(name, dataset)
    write_table(folder / "summary.csv", groups["summary"], "variable", "statistic")
    write_table(folder / "bands.csv", groups["bands"], "output")
    described = {}
    if request.section.forecast:
        predictions = [result.predictions for result in results]
        described["forecast"] = write_forecast(folder, study, request, fitted, predictions)
    if fitted[0].as_of is not None:
        described["as_of"] = str(fitted[0].as_of)
    attributes = provenance(
        "fit",
        study,
        warnings,
        **fit_facts(request, results),
        until=str(max(region.date_of(region.last_day) for region in fitted)),
        failed_regions=json.dumps({r.name: r.failure for r in regions if r.failure}),
        **described,
    )
    store.finish(attributes)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), "summary": groups["summary"]})
