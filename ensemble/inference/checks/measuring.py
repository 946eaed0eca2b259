"""Runs the checks on every region of a fit, and decides which of their p-values show a fault."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ensemble.inference.checks import priors, residuals
from ensemble.inference.particles.fit import FilterReport
from ensemble.inference.pooling_request import spread_names
from ensemble.inference.request import FitRequest
from ensemble.study.cell_names import path_safe
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.study import Study

# The chances that a sound fit is faulted, however many regions, columns and unknowns it has. They
# are upper bounds: `scripts/validate_fits.py` measures the rate.
_FALSE_ALARMS = {"column": 0.04, "unknown": 0.025}
# A series has so many ways to fail by chance. A posterior can lean only to one end of its prior.
_WAYS = {"column": 6, "unknown": 1}
# More draws than this sharpen no residual, and a fit may have a hundred times as many.
_MOST_DRAWS = 1000


def priors_of(study: Study, request: FitRequest) -> dict[str, Distribution]:
    """The prior of each unknown of a fit that is one number, hyperparameters included."""
    found = {u.name: u.distribution for u in study.scenarios[0].unknowns} | request.extras
    return {name: prior for name, prior in found.items() if isinstance(prior, Distribution)}


def data_checks(
    request: FitRequest,
    datasets: Mapping[str, xr.Dataset],
    filtered: Sequence[FilterReport | None],
) -> xr.Dataset:
    """Checks each column of each region against its posterior predictive distribution.

    A hidden course bends to any reports, so with a filter each is predicted from the earlier ones.
    """
    regions, columns = datasets["observed_data"]["region"].values, list(request.section.observe)
    checks, dates = [], []
    for column, name in zip(columns, map(path_safe, columns), strict=True):
        observed = datasets["observed_data"][name]
        calendar = observed[observed.dims[-1]].values.astype("M8[D]")
        predicted = datasets.get("one_step_ahead", datasets["posterior_predictive"])
        replicates, pointwise = (_draws(x[name]) for x in (predicted, datasets["log_likelihood"]))
        for i, (values, report) in enumerate(zip(observed.values, filtered, strict=True)):
            seen = np.isfinite(values)
            days, own = calendar[seen].astype(int), replicates[:, i, seen]
            densities = report.densities[column] + 0 * own if report else pointwise[:, i, seen]
            check = residuals.check_series(values[seen], days, own, densities)
            checks.append(check)
            dates.append(str(calendar[seen][check.worst]) if seen.any() else "")
    table = _table(checks, "column", columns, regions, residuals.TESTS)
    worst = table["worst"].copy(data=np.reshape(dates, (len(columns), -1)).T)
    return with_faults(table.assign(worst=worst))


def prior_checks(study: Study, request: FitRequest, posterior: xr.Dataset) -> xr.Dataset:
    """Checks each unknown of each region against its prior, if a study can set that prior."""
    known = {name: prior for name, prior in priors_of(study, request).items() if name in posterior}
    own = {s for name in known for s in spread_names(request.section, name).values()}
    known = {name: prior for name, prior in known.items() if name not in own}
    regions, checks = posterior["region"].values, []
    for name, prior in known.items():
        draws = _draws(posterior[name], None)
        spreads = [s for s in spread_names(request.section, name).values() if s in posterior]
        spread = np.sqrt(sum((_draws(posterior[s], None) ** 2 for s in spreads), 0 * draws))
        limits = (-np.inf if name.endswith(".walk_drift") else 0.0), np.inf
        if name not in request.extras:
            parameter = study.model.parameters.get(name.partition("[")[0])
            limits = (parameter.low, parameter.high) if parameter else limits
        checks += [
            priors.check_prior(prior, draws[:, i], limits, spread[:, i])
            for i in range(len(regions))
        ]
    if not checks:
        return xr.Dataset()
    return with_faults(_table(checks, "unknown", list(known), regions, priors.TESTS))


def with_faults(checks: xr.Dataset) -> xr.Dataset:
    """Adds `fault`: the first test that a column or an unknown fails in a region, or "".

    The chance of a false alarm is shared equally among the columns or unknowns (Bonferroni). Across
    regions, the rule of Benjamini and Hochberg (1995) asks strong evidence of one region alone, and
    less of each of many that fail alike.
    """
    dim = "column" if "column" in checks.dims else "unknown"
    p = checks["p_value"].transpose("region", dim, "test").values
    level = _FALSE_ALARMS[dim] / _WAYS[dim] / p.shape[1]
    ordered = np.sort(p, axis=0)
    passes = ordered <= level * np.arange(1, len(p) + 1)[:, None, None] / len(p)
    fails = p <= np.where(passes, ordered, -1).max(0)
    if dim == "unknown":
        # A bound that holds one unknown back pushes others into their tails, and is the cause.
        is_bound = np.char.endswith(checks["test"].values.astype(str), "bound")
        fails |= fails.any((1, 2), keepdims=True) & is_bound & (p < _FALSE_ALARMS[dim])
    faults = np.where(fails.any(-1), checks["test"].values[fails.argmax(-1)], "")
    return checks.assign(fault=(("region", dim), faults))


def _draws(variable: xr.DataArray, most: int | None = _MOST_DRAWS) -> np.ndarray:
    """Joins the axes (chain, draw) into one, and thins it to `most` draws."""
    values = variable.values.reshape(variable.shape[0] * variable.shape[1], *variable.shape[2:])
    return values[:: -(-len(values) // (most or len(values)))]


def _table(
    checks: Sequence[residuals.SeriesCheck | priors.PriorCheck],
    dim: str,
    names: Sequence[str],
    regions: np.ndarray,
    tests: Sequence[str],
) -> xr.Dataset:
    """Labels checks that are listed by name, and within each name by region."""
    variables = {}
    for field, values in zip(checks[0]._fields, zip(*checks, strict=True), strict=True):
        array = np.reshape(values, (len(names), len(regions), *np.shape(values[0])))
        variables[field] = ("region", dim, "test")[: array.ndim], array.swapaxes(0, 1)
    return xr.Dataset(variables, {"region": regions, dim: list(names), "test": list(tests)})
