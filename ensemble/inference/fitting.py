"""Fits every region of a study, and writes the result."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensemble.inference import diagnostics
from ensemble.inference.forecasts import HUB_COLUMNS, HUB_LEVELS, hub_rows, span_days, target_days
from ensemble.inference.observed_spans import describe_forecast
from ensemble.inference.posterior import Posterior
from ensemble.inference.regions import Region
from ensemble.inference.request import WEEKDAYS, Request
from ensemble.inference.task import FitTask
from ensemble.inputs.csv_output import write_csv
from ensemble.results.accuracy import LARGEST_ERROR
from ensemble.results.bands import LEVELS
from ensemble.results.exports import write_table
from ensemble.results.provenance import provenance
from ensemble.results.store import Store
from ensemble.study.description import captions
from ensemble.study.settings import safe
from ensemble.study.study import Study, Unknown
from ensemble.sweep.runner import Runner

MAX_RESULT_BYTES = 8 * 2**30
Arrays = Mapping[str, np.ndarray]


def prepare(study: Study, request: Request, regions: Sequence[Region]) -> Posterior:
    usable = _usable(study, request, regions)
    posterior = Posterior(study, request, usable)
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


def _usable(study: Study, request: Request, regions: Sequence[Region]) -> list[Region]:
    if usable := [region for region in regions if not region.failure]:
        return usable
    raise request.place.error(" ".join(diagnostics.of_data(study, request, regions)))


def fit(
    posterior: Posterior, regions: Sequence[Region], runner: Runner, folder: Path
) -> xr.DataTree:
    study, request = posterior.study, posterior.request
    tried = _usable(study, request, regions)
    chunks = [range(i, i + 1) for i in range(len(tried))]
    results = []
    for region, result in zip(
        tried, runner.map(FitTask(posterior, tried), chunks, "regions"), strict=True
    ):
        if "failure" in result:
            region.failure = result["failure"].tobytes().decode()
        else:
            results.append(result)
    fitted = _usable(study, request, regions)

    groups = _Groups(posterior, fitted, results).all()
    groups["summary"] = diagnostics.summarise(groups["posterior"], request.section.method == "nuts")
    warnings = [
        *study.warnings,
        *posterior.counting.warnings(),
        *diagnostics.of_data(study, request, regions),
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
        described["forecast"] = _write_forecast(folder / "forecast.csv", request, fitted, results)
    attributes = provenance(
        "fit",
        study,
        warnings,
        method=request.section.method,
        draws=request.chains * request.draws_a_chain,
        data=str(request.data),
        until=str(max(region.date_of(region.last_day) for region in fitted)),
        failed_regions=json.dumps({r.name: r.failure for r in regions if r.failure}),
        engine="xla",
        device="cpu",
        precision="float64",
        steps_per_day=max(int(result["steps_per_day"]) for result in results),
        numerical_error=min(max(float(result["error"]) for result in results), LARGEST_ERROR),
        **described,
    )
    store.finish(attributes)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), "summary": groups["summary"]})


def _write_forecast(
    path: Path, request: Request, regions: Sequence[Region], results: Sequence[Arrays]
) -> str:
    """Returns the description of the file that `score` looks for."""
    forecast, observe = request.section.forecast, request.section.observe
    assert forecast
    named = {column: entry.forecast_as for column, entry in observe.items() if entry.forecast_as}
    rows: list[list[object]] = []
    targets = named or {column: column for column in observe}
    for column, target in targets.items():
        for region, result in zip(regions, results, strict=True):
            quantiles = np.quantile(result[f"predictions/{column}"], HUB_LEVELS, axis=(0, 1))
            rows += hub_rows(target, region, target_days(forecast, region), quantiles)
    write_csv(path, HUB_COLUMNS, rows)
    return describe_forecast(path, {t: span_days(observe[c], forecast) for c, t in targets.items()})


class _Groups:
    """The regions' arrays side by side, with NaN on the dates that a region lacks."""

    def __init__(
        self, posterior: Posterior, regions: Sequence[Region], results: Sequence[Arrays]
    ) -> None:
        self._posterior, self._regions, self._results = posterior, regions, results
        self._section = posterior.request.section

    def all(self) -> dict[str, xr.Dataset]:
        request, drawn = self._posterior.request, ("chain", "draw")
        observe, regions = self._section.observe, self._regions
        groups: dict[str, dict[str, xr.DataArray]] = {
            "posterior": {
                name: self._posterior_variable(name) for name in self._names("posterior")
            },
            "sample_stats": {
                n: self._stacked(f"sample_stats/{n}", drawn) for n in self._names("sample_stats")
            },
            "constant_data": self._constants(),
            "bands": {},
        }
        for name in self._names("bands"):
            days = [np.arange(result[f"bands/{name}"].shape[1]) for result in self._results]
            bands = self._dated(self._of(f"bands/{name}"), ("quantile",), "date", days)
            bands = bands.assign_coords(quantile=LEVELS).transpose("region", ...)
            groups["bands"][name] = bands.assign_attrs(captions(self._posterior.study, name))
        for column, entry in observe.items():
            name, seen = safe(column), [region.observations[column] for region in regions]
            dim, ends = f"{name}_date", [observations.end for observations in seen]
            facts = {"column": column, "output": entry.output, "values": entry.values}
            facts["period_days"] = max(observations.period for observations in seen)  # type: ignore[assignment]
            found = {
                "observed_data": self._dated([o.value for o in seen], (), dim, ends),
                "posterior_predictive": self._dated(
                    self._of(f"posterior_predictive/{column}"), drawn, dim, ends
                ),
                "log_likelihood": self._dated(
                    self._of(f"log_likelihood/{column}"), drawn, dim, ends
                ),
            }
            if entry.values != "levels":
                found["span_days"] = self._dated([o.days for o in seen], (), dim, ends)
            days, values = zip(*(region.reported[column] for region in regions), strict=True)
            found["reported"] = self._dated(values, (), dim, days)
            if forecast := self._section.forecast:
                ahead = [target_days(forecast, region) for region in regions]
                found["predictions"] = self._dated(
                    self._of(f"predictions/{column}"), drawn, "date", ahead
                ).assign_attrs(span_days=span_days(entry, forecast))
            for group, array in found.items():
                groups.setdefault(group, {})[name] = array.assign_attrs(facts)
        numbers = {"chain": np.arange(request.chains), "draw": np.arange(request.draws_a_chain)}
        datasets = {name: xr.Dataset(variables) for name, variables in groups.items()}
        return {
            k: d.assign_coords(numbers) if "chain" in d.dims else d for k, d in datasets.items()
        }

    def _names(self, group: str) -> list[str]:
        return [key.partition("/")[2] for key in self._results[0] if key.startswith(f"{group}/")]

    def _of(self, key: str) -> list[np.ndarray]:
        return [result[key] for result in self._results]

    def _by_region(self, values: Any, before: Sequence[str] = (), **after: Any) -> xr.DataArray:
        coordinates = {"region": [region.name for region in self._regions], **after}
        return xr.DataArray(values, coordinates, [*before, *coordinates])

    def _stacked(self, key: str, before: Sequence[str], **after: Any) -> xr.DataArray:
        return self._by_region(np.stack(self._of(key), axis=len(before)), before, **after)

    def _posterior_variable(self, name: str) -> xr.DataArray:
        key, drawn = f"posterior/{name}", ("chain", "draw")
        if name not in self._posterior.vectors:
            return self._stacked(key, drawn).assign_attrs(self._role_of(name))
        if name.endswith(".weekday"):
            return self._stacked(key, drawn, weekday=list(WEEKDAYS))
        parameter = name.removesuffix(".walk")
        every = self._section.random_walk[parameter].every_days
        starts = every * np.arange(self._posterior.vectors[name])
        steps = self._stacked(key, drawn, **{f"{name}_day": starts})
        return steps.assign_attrs(walk_of=parameter, every_days=every)

    def _role_of(self, name: str) -> dict[str, Any]:
        """What an unknown sets, for studies that take their draws from this fit."""
        baseline = self._posterior.study.scenarios[0]
        factors = {unknown.name: unknown.factor for unknown in baseline.unknowns}
        role: dict[str, Any] = {"factor": factors[name]} if name in factors else {}
        for position, slot in enumerate(baseline.intervention_places):
            for key, setting in baseline.interventions[slot].items():
                if isinstance(setting, Unknown) and setting.name == name:
                    role |= {"intervention": position, "number": key}
        return role

    def _constants(self) -> dict[str, xr.DataArray]:
        regions, study = self._regions, self._posterior.study
        found = {
            name: self._by_region([region.constants[name] for region in regions])
            for name in self._section.from_data
        }
        for name in study.scenarios[0].places:
            by, settings = study.model.parameters[name].by, study.scenarios[0].parameters[name]
            labels = {f"{name}.{k}": list(v) for k, v in study.model.strata.items() if k in by}
            fixed = [np.nan if isinstance(x, Unknown) else x for x in settings.flat]
            if not np.isnan(fixed).all():
                shaped = np.reshape(fixed, [len(own) for own in labels.values()])
                found[name] = self._by_region([shaped] * len(regions), (), **labels)
        starts = np.array([region.day_zero for region in regions], "M8[s]")
        return found | {"day.0": self._by_region(starts)}

    def _dated(
        self,
        values: Sequence[np.ndarray],
        before: Sequence[str],
        dim: str,
        days: Sequence[np.ndarray],
    ) -> xr.DataArray:
        dates = [region.date_of(own) for region, own in zip(self._regions, days, strict=True)]
        calendar = np.unique(np.concatenate(dates))
        table = np.full((*values[0].shape[:-1], len(dates), len(calendar)), np.nan)
        for i, own in enumerate(dates):
            table[..., i, np.searchsorted(calendar, own)] = values[i]
        return self._by_region(table, before, **{dim: calendar.astype("M8[s]")})
