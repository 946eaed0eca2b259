"""Labels a fit's arrays as the xarray datasets that ArviZ expects, such as `posterior`."""

import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ensemble.inference.checks.measuring import priors_of
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.particles.results import courses_dataset, filter_dataset
from ensemble.inference.predictive import span_days
from ensemble.inference.schema import WEEKDAYS
from ensemble.inference.task import RegionFit
from ensemble.results.bands import LEVELS
from ensemble.study.captions import captions
from ensemble.study.cell_names import path_safe
from ensemble.study.series.daily import SeriesSetting
from ensemble.study.study import Unknown


class FitDatasets:
    """Stacks the regions' arrays along a dimension `region`, with NaN on dates that one lacks."""

    def __init__(
        self, posterior: Posterior, regions: Sequence[Region], results: Sequence[RegionFit]
    ) -> None:
        self._posterior, self._regions, self._results = posterior, regions, results
        self._section = posterior.request.section
        self._priors = priors_of(posterior.study, posterior.request)

    def all(self) -> dict[str, xr.Dataset]:
        request, drawn = self._posterior.request, ("chain", "draw")
        observe, regions, fits = self._section.observe, self._regions, self._results
        reports = [fit.filtered for fit in fits if fit.filtered]
        datasets: dict[str, dict[str, xr.DataArray]] = {
            "posterior": {name: self._posterior_variable(name) for name in fits[0].posterior},
            "sample_stats": {
                n: self._stacked([fit.sample_stats[n] for fit in fits], drawn)
                for n in fits[0].sample_stats
            },
            "constant_data": self._constants(),
            "bands": {},
        }
        for name in fits[0].bands:
            days = [np.arange(fit.bands[name].shape[1]) for fit in fits]
            bands = self._dated([fit.bands[name] for fit in fits], ("quantile",), "date", days)
            bands = bands.assign_coords(quantile=LEVELS).transpose("region", ...)
            datasets["bands"][name] = bands.assign_attrs(captions(self._posterior.study, name))
        for column, entry in observe.items():
            name, seen = path_safe(column), [region.observations[column] for region in regions]
            dim, ends = f"{name}_date", [observations.end for observations in seen]
            facts = {
                "column": column,
                "output": entry.output,
                "values": entry.values,
                "is_part": int(entry.reporting != 1 or column in request.strata),
                "late_reports": int(bool(entry.late_reports)),
                "period_days": max(observations.period for observations in seen),
            }
            if datings := [r.datings[column] for r in regions if column in r.datings]:
                facts["dating"] = datings[0]
            found = {
                "observed_data": self._dated([fit.observed[column] for fit in fits], (), dim, ends),
                "posterior_predictive": self._dated(
                    [fit.posterior_predictive[column] for fit in fits], drawn, dim, ends
                ),
                "log_likelihood": self._dated(
                    [fit.log_likelihood[column] for fit in fits], drawn, dim, ends
                ),
            }
            if reports:
                shape = request.chains, request.draws_per_chain, -1
                predicted = [report.one_step_ahead[column].reshape(shape) for report in reports]
                found["one_step_ahead"] = self._dated(predicted, drawn, dim, ends)
            if entry.values != "levels":
                found["span_days"] = self._dated([o.days for o in seen], (), dim, ends)
            days, values = zip(*(region.reported[column] for region in regions), strict=True)
            found["reported"] = self._dated(values, (), dim, days)
            if forecast := self._section.forecast:
                ahead = [target_days(forecast, region) for region in regions]
                found["predictions"] = self._dated(
                    [fit.predictions[column] for fit in fits], drawn, "date", ahead
                ).assign_attrs(span_days=span_days(entry, forecast))
            for dataset, array in found.items():
                datasets.setdefault(dataset, {})[name] = array.assign_attrs(facts)
        numbers = {"chain": np.arange(request.chains), "draw": np.arange(request.draws_per_chain)}
        made = {name: xr.Dataset(variables) for name, variables in datasets.items()}
        if reports:
            # There may be no unknowns.
            made["posterior"].coords.update({**numbers, "region": made["bands"]["region"]})
            made["filter"] = filter_dataset(regions, reports)
            made["courses"] = courses_dataset(
                self._posterior.study, regions, reports, request.chains
            )
        return {k: d.assign_coords(numbers) if "chain" in d.dims else d for k, d in made.items()}

    def _by_region(
        self, values: ArrayLike, before: Sequence[str] = (), **after: ArrayLike
    ) -> xr.DataArray:
        coordinates = {"region": [region.name for region in self._regions], **after}
        return xr.DataArray(values, coordinates, [*before, *coordinates])

    def _stacked(
        self, values: Sequence[np.ndarray], before: Sequence[str], **after: ArrayLike
    ) -> xr.DataArray:
        return self._by_region(np.stack(values, axis=len(before)), before, **after)

    def _posterior_variable(self, name: str) -> xr.DataArray:
        values, drawn = [fit.posterior[name] for fit in self._results], ("chain", "draw")
        if name not in self._posterior.vector_sizes:
            facts = self._role_of(name) | self._prior_of(name)
            return self._stacked(values, drawn).assign_attrs(facts)
        if name.endswith(".weekday"):
            return self._stacked(values, drawn, weekday=list(WEEKDAYS))
        parameter = name.removesuffix(".walk")
        every = self._section.random_walk[parameter].every_days
        starts = every * np.arange(self._posterior.vector_sizes[name])
        steps = self._stacked(values, drawn, **{f"{name}_day": starts})
        return steps.assign_attrs(walk_of=parameter, every_days=every)

    def _prior_of(self, name: str) -> dict[str, str]:
        """Tabulates a prior for plots, as JSON lists of values and of their densities."""
        if not (prior := self._priors.get(name)):
            return {}
        values = prior.quantile(ndtr(np.linspace(-4, 4, 81)))
        table = np.nan_to_num([values, prior.pdf(values)], posinf=0)
        return {"prior": json.dumps([[float(f"{x:.7g}") for x in row] for row in table])}

    def _role_of(self, name: str) -> dict[str, str | int]:
        """Says what an unknown sets, for studies that take their draws from this fit."""
        baseline = self._posterior.study.scenarios[0]
        factors = {unknown.name: unknown.factor for unknown in baseline.unknowns}
        role: dict[str, str | int] = {"factor": factors[name]} if name in factors else {}
        for position, template_index in enumerate(baseline.intervention_places):
            for key, setting in baseline.interventions[template_index].items():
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
            fixed = [np.nan if isinstance(x, Unknown | SeriesSetting) else x for x in settings.flat]
            if not np.isnan(fixed).all():
                shaped = np.reshape(fixed, [len(own) for own in labels.values()])
                found[name] = self._by_region([shaped] * len(regions), (), **labels)
        nominal = {"nominal": 1} if regions[0].by_day and not study.start_date else {}
        starts = np.array([region.day_zero for region in regions], "M8[s]")
        return found | {"day.0": self._by_region(starts).assign_attrs(nominal)}

    def _dated(
        self,
        values: Sequence[np.ndarray],
        before: Sequence[str],
        dim: str,
        days: Sequence[np.ndarray],
    ) -> xr.DataArray:
        """Aligns the regions on one calendar. `days` count from each region's own day 0."""
        dates = [region.date_of(own) for region, own in zip(self._regions, days, strict=True)]
        calendar = np.unique(np.concatenate(dates))
        table = np.full((*values[0].shape[:-1], len(dates), len(calendar)), np.nan)
        for i, own in enumerate(dates):
            table[..., i, np.searchsorted(calendar, own)] = values[i]
        return self._by_region(table, before, **{dim: calendar.astype("M8[s]")})
