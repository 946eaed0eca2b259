"""Sensitivity indices in order of importance, for tables and plots."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from ensemble.results.figures import Estimate
from ensemble.results.vocabulary import Vocabulary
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
# The indices that are shares of the variance.
SHARES = ("S1", "ST", "shapley", "dgsm_bound")
_IN_TARGET_UNITS = ("mu_star", "sigma", "derivative")


def overview(indices: xr.Dataset, index: str, scenario: str | None = None) -> xr.DataArray:
    """One index as (parameter, target, statistic), with the parameters that matter most first.

    The scenario is by default the first in which it is defined. Targets without it are left out.
    """
    table = indices[index].transpose("scenario", "parameter", "target", "statistic")
    table = table.sel(scenario=scenario or first_defined(table))
    table = table.dropna("parameter", how="all").dropna("target", how="all")
    weight = np.nan_to_num(abs(relative(table.sel(statistic="estimate").values))).sum(1)
    return table.isel(parameter=np.argsort(-weight, kind="stable"))


def first_defined(index: xr.DataArray) -> str:
    """Return the first scenario in which an index has any value, or else the first of all."""
    defined = index.notnull().any([dim for dim in index.dims if dim != "scenario"])
    return str(index["scenario"].values[defined.values.argmax()])


def relative(estimates: np.ndarray) -> np.ndarray:
    """Divide (parameter, target) estimates by the largest magnitude for each target."""
    largest = np.abs(np.nan_to_num(estimates)).max(0, initial=0)
    return estimates / np.where(largest > 0, largest, 1)


def index_cell(index: xr.DataArray) -> Estimate:
    """Format one unknown's index, which holds its estimate and the two ends of its interval."""
    if np.isnan((values := index.values)[0]):
        return Estimate("-")
    is_fraction = index.name not in _IN_TARGET_UNITS and max(map(abs, values)) < 10
    estimate, low, high = (f"{x:z.3f}" if is_fraction else plain_number(x) for x in values)
    return Estimate(estimate, f"{low} to {high}")


def leading_indices(indices: xr.Dataset) -> list[str]:
    return [family[0] for family in _families(indices)]


def indices_of(result: xr.DataTree) -> xr.Dataset:
    """A result's indices as the functions here take them, with the chief target first.

    Sobol indices are ranked by S1 if failed draws have biased ST. So are those of a stochastic
    model, because its ST also counts the change of random path that any change of a parameter
    causes.
    """
    indices, words = result["indices"].to_dataset(), Vocabulary.of(result)
    indices = indices.sel(target=words.by_importance(indices["target"].values.tolist()))
    is_signed = "prcc" in indices or "elasticity" in indices
    names = [words(x) if is_signed else words.influence(x) for x in indices["parameter"].values]
    by_chance = json.loads(result.attrs["description"])["stochastic"]
    is_biased = "ST" in result.attrs.get("biased_indices", "").split()
    return indices.assign_coords(parameter_name=("parameter", names)).assign_attrs(
        by_first_order=by_chance or is_biased
    )


def _families(indices: xr.Dataset) -> list[tuple[str, ...]]:
    """Return the families of indices that are present."""
    sobol, *others = FAMILIES
    families = [sobol[::-1] if indices.attrs["by_first_order"] else sobol, *others]
    return [family for family in families if family[0] in indices]


def family_of(indices: xr.Dataset, index: str) -> tuple[str, ...]:
    return next(family for family in _families(indices) if index in family)


def ranking_of(
    indices: xr.Dataset, family: tuple[str, ...], scenario: str, target: str
) -> xr.Dataset:
    """Return one target's indices, with the parameters that have the largest first."""
    table = indices[list(family)].sel(scenario=scenario, target=target)
    table = table.dropna("parameter", how="all")
    size = abs(table[family[0]].sel(statistic="estimate").values)
    return table.isel(parameter=np.argsort(-size, kind="stable"))


def ranked(indices: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """Yield (scenario, target, ranking) for each family."""
    for family in _families(indices):
        for scenario in map(str, indices["scenario"].values):
            for target in map(str, indices["target"].values):
                yield scenario, target, ranking_of(indices, family, scenario, target)
