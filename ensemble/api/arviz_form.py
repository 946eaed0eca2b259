"""Converts a result to the form that the installed version of ArviZ takes."""

from typing import Any

import numpy as np
import xarray as xr

from ensemble.errors import InputError

_BY_OBSERVATION = ("observed_data", "posterior_predictive", "log_likelihood", "span_days")
_JOINT = "all_columns"


def to_arviz(result: xr.DataTree) -> Any:
    """Convert a sweep or a fit for use with ArviZ.

    A sweep's unknowns and metrics become its `posterior`, where ArviZ looks for draws. A fit's
    observations lose the padding between regions. If a fit observes several columns, their joint
    log likelihood is added as `all_columns`.

    Args:
        result: What `run`, `fit` or `load` returned.

    Returns:
        An `arviz.InferenceData` under ArviZ 0.x, or an `xarray.DataTree` under later versions.

    Raises:
        InputError: The result has no draws, or is not a result.
    """
    if not isinstance(result, xr.DataTree):
        raise InputError(
            f"to_arviz takes a result, not a {type(result).__name__}",
            'Give what "run", "fit" or "load" returns.',
        )
    groups = {name: node.to_dataset() for name, node in result.children.items()}
    if "posterior" not in groups:
        drawn = [groups[name] for name in ("prior", "metrics") if name in groups]
        if not drawn:
            raise InputError("this result has no draws for ArviZ", "Give a sweep or a fit.")
        groups["posterior"] = xr.merge(drawn, compat="override", join="exact")
    if "observed_data" in groups:
        groups |= _groups_by_observation(groups)

    import arviz

    if arviz.__version__.startswith("0."):
        parts: dict[str, Any] = {"attrs": dict(result.attrs), **groups}
        return arviz.InferenceData(**parts)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), **groups})


def _groups_by_observation(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    observed = groups["observed_data"]
    flattened = {
        name: xr.Dataset({c: _unpadded(v, observed[c]) for c, v in groups[name].data_vars.items()})
        for name in _BY_OBSERVATION
        if name in groups
    }
    flattened["log_likelihood"] = flattened["log_likelihood"].map(_break_ties, keep_attrs=True)
    if len(columns := flattened["log_likelihood"].data_vars) > 1:
        name = _JOINT
        while name in columns:
            name += "_"
        parts = [v.transpose("chain", "draw", ...) for v in columns.values()]
        labels = [f"{v.name} {label}" for v in parts for label in _labels(v[v.dims[-1]].values)]
        values, dim = np.concatenate(parts, axis=-1), f"{name}_observation"
        joint = xr.DataArray(values, {dim: labels}, ("chain", "draw", dim))
        flattened["log_likelihood"] = flattened["log_likelihood"].assign({name: joint})
    return flattened


def _unpadded(values: xr.DataArray, observed: xr.DataArray) -> xr.DataArray:
    """Flatten region and date into one dimension, keeping only the pairs that were observed."""
    if "region" not in observed.dims:
        return values
    date, region, dim = (f"{observed.name}_{end}" for end in ("date", "region", "observation"))
    rows, columns = np.nonzero(observed.transpose("region", date).notnull().values)
    at = {"region": xr.Variable(dim, rows), date: xr.Variable(dim, columns)}
    picked = values.compute().isel(at).rename(region=region)
    pairs = zip(picked[region].values, _labels(picked[date].values), strict=True)
    return picked.assign_coords({dim: [" ".join(pair) for pair in pairs]})


def _break_ties(values: xr.DataArray) -> xr.DataArray:
    """Add a jitter of 1e-9 to log likelihoods that are equal in every draw.

    An observation of a fixed initial state gives such values, and ArviZ cannot fit a Pareto tail to
    them.
    """
    drawn = ("chain", "draw")
    shape = [values.sizes[dim] for dim in drawn]
    spread = xr.DataArray(np.linspace(-1e-9, 1e-9, np.prod(shape)).reshape(shape), dims=drawn)
    tied = values.min(drawn) == values.max(drawn)
    return values.copy(data=(values + tied * spread).values)


def _labels(values: np.ndarray) -> list[str]:
    return list(map(str, values.astype("M8[D]") if values.dtype.kind == "M" else values))
