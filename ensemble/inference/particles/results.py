"""The datasets and warnings that only a fit with a particle filter has."""

import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from ensemble.inference.data.regions import Region
from ensemble.inference.particles.fit import FilterReport
from ensemble.study.study import Study

# A filter has collapsed where its particles are worth fewer than this.
_COLLAPSED = 3.0
_ROUGH_ERROR, _FEWEST_COURSES, _DATES_NAMED = 1.0, 40, 6


def filter_dataset(regions: Sequence[Region], reports: Sequence[FilterReport]) -> xr.Dataset:
    """Gives the filters' facts by region, and their ESS and likelihood on each date of a report."""
    each = []
    for region, report in zip(regions, reports, strict=True):
        days = np.unique(np.concatenate([seen.end for seen in region.observations.values()]))
        steps = days // report.courses.step_days
        dated = {name: ("date", values[steps]) for name, values in report.by_step.items()}
        each.append(xr.Dataset({**report.facts, **dated}, {"date": _dates(region, days)}))
    return xr.concat(each, _names(regions), join="outer")


def courses_dataset(
    study: Study, regions: Sequence[Region], reports: Sequence[FilterReport], chains: int
) -> xr.Dataset:
    """Gives what a later study needs to retrace each draw. See `dynamics/courses.py`."""
    each, drawn = [], ("chain", "draw")
    shape = chains, len(reports[0].courses.seeds) // chains
    steps = max(report.courses.particles.shape[1] for report in reports)
    for courses in (report.courses for report in reports):
        particles = np.pad(courses.particles, [(0, 0), (0, steps - courses.particles.shape[1])])
        states = np.column_stack([*courses.states.values()])
        variables = {
            "seed": (drawn, courses.seeds.reshape(shape)),
            "particle": ((*drawn, "step"), particles.reshape(*shape, -1)),
            "last_state": ((*drawn, "compartment"), states.reshape(*shape, -1)),
            "step_days": courses.step_days,
            "last_day": courses.last_day,
        }
        each.append(xr.Dataset(variables, {"compartment": list(courses.states)}))
    numbers = {name: np.arange(size) for name, size in zip(drawn, shape, strict=True)}
    joined = xr.concat(each, _names(regions)).transpose(*drawn, ...).assign_coords(numbers)
    return joined.assign_attrs(stages=json.dumps(dict(study.layout.stages)))


def likelihood_facts(datasets: Mapping[str, xr.Dataset]) -> dict[str, float]:
    """Gives the log likelihood of all regions, which are independent, and its standard error."""
    found = datasets["filter"]
    return {
        "log_likelihood": float(found["log_likelihood"].sum()),
        "log_likelihood_se": float(np.sqrt((found["log_likelihood_se"] ** 2).sum())),
    }


def filter_warnings(found: xr.Dataset, draws: int) -> Iterator[tuple[str, str, str]]:
    """Yields (finding, region, mend) for each way in which a region's filter did poorly."""
    for i, name in enumerate(found["region"].values.tolist()):
        own = found.isel(region=i)
        more = f'Or set "particles" above {own["likelihood_particles"].item():,.0f}.'
        dates = own["date"].values[own["ess"].values < _COLLAPSED].astype("M8[D]")
        if len(dates):
            listed = ", ".join(map(str, dates[:_DATES_NAMED]))
            listed += f" and {len(dates) - _DATES_NAMED} more" * (len(dates) > _DATES_NAMED)
            yield (
                f"The particle filter collapsed on {listed}: hardly any simulated outbreak came "
                "near the report",
                name,
                f'Check those reports, widen the "errors", or give the rates "noise". {more}',
            )
        if (error := own["log_likelihood_se"].item()) > _ROUGH_ERROR:
            yield (
                f"The log likelihood is rough, with a Monte Carlo error of {error:.2g}, and is "
                "probably too low",
                name,
                f"A model that follows the reports better gives a steadier one. {more}",
            )
        if (count := own["distinct_courses"].item()) < min(_FEWEST_COURSES, draws / 4):
            yield (
                f"The draws share only {count:.0f} beginnings, so the early bands of the hidden "
                "course are rough",
                name,
                f"Later days are less affected. Fit a shorter period. {more}",
            )
        if count := own["undefined_particles"].item():
            yield (
                f"The model gave no number for {count:,.0f} particles, which were taken as "
                "impossible",
                name,
                "Look for a division by 0, or for values of the priors at which it breaks down.",
            )
        if count := own["strayed_courses"].item():
            yield (
                f"{count:,.0f} draws did not retrace the filter's course, so their bands and "
                "forecasts do not follow the reports",
                name,
                "Rounding decides something in this model, such as floor() of a whole number.",
            )


def _names(regions: Sequence[Region]) -> xr.DataArray:
    return xr.DataArray([region.name for region in regions], dims="region")


def _dates(region: Region, days: np.ndarray) -> np.ndarray:
    return np.asarray(region.date_of(days).astype("M8[s]"))
