"""Sensitivity indices in order of importance, for tables and plots."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.results.figures import Estimate
from ensemble.results.wording import plain_number

# Indices that are shown together. The first ranks the parameters.
FAMILIES = (
    ("ST", "S1"),
    ("shapley",),
    ("mu_star", "sigma"),
    ("dgsm_bound",),
    ("prcc",),
    ("elasticity", "derivative"),
)


def overview(indices: xr.Dataset, index: str, scenario: str | None = None) -> xr.DataArray:
    """One index as (parameter, target, statistic), with the parameters that matter most first.

    The scenario is by default the first in which it is defined.
    """
    table = indices[index].transpose("scenario", "parameter", "target", "statistic")
    defined = table.notnull().any(["parameter", "target", "statistic"]).values
    table = table.sel(scenario=scenario) if scenario else table.isel(scenario=defined.argmax())
    table = table.dropna("parameter", how="all")
    weight = np.nan_to_num(abs(relative(table.sel(statistic="estimate").values))).sum(1)
    return table.isel(parameter=np.argsort(-weight, kind="stable"))


def relative(estimates: np.ndarray) -> np.ndarray:
    """Divide (parameter, target) estimates by the largest magnitude for each target."""
    largest = np.abs(np.nan_to_num(estimates)).max(0, initial=0)
    return estimates / np.where(largest > 0, largest, 1)


def index_cell(values: np.ndarray) -> Estimate:
    """Format an index, given as its estimate and the two ends of its interval."""
    if np.isnan(values[0]):
        return Estimate("-")
    small = max(map(abs, values)) < 10
    estimate, low, high = (f"{x:z.3f}" if small else plain_number(x) for x in values)
    return Estimate(estimate, f"{low} to {high}")


def leading_indices(indices: xr.Dataset) -> list[str]:
    return [family[0] for family in _families(indices)]


def indices_of(result: xr.DataTree) -> xr.Dataset:
    """A result's indices, as the functions here take them."""
    by_chance = json.loads(result.attrs["description"])["stochastic"]
    return result["indices"].to_dataset().assign_attrs(by_chance=by_chance)


def _families(indices: xr.Dataset) -> list[tuple[str, ...]]:
    """Return the families of indices that are present.

    A stochastic model is ranked by S1, because its ST also counts the change of random path that
    any change of a parameter causes.
    """
    sobol, *others = FAMILIES
    families = [sobol[::-1] if indices.attrs["by_chance"] else sobol, *others]
    return [family for family in families if family[0] in indices]


def ranked(indices: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """Yield (scenario, target, indices) for each family, with the largest parameters first."""
    for family in _families(indices):
        for scenario in indices["scenario"].values:
            for target in indices["target"].values:
                table = indices[list(family)].sel(scenario=scenario, target=target)
                table = table.dropna("parameter", how="all")
                size = abs(table[family[0]].sel(statistic="estimate").values)
                yield (
                    str(scenario),
                    str(target),
                    table.isel(parameter=np.argsort(-size, kind="stable")),
                )
