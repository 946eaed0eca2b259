"""Sensitivity indices in order of importance, for tables and plots."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

# Indices that are shown together. The first ranks the parameters.
FAMILIES = (
    ("ST", "S1"),
    ("shapley",),
    ("mu_star", "sigma"),
    ("dgsm_bound",),
    ("prcc",),
    ("elasticity", "derivative"),
)


def ranked(indices: xr.Dataset) -> Iterator[tuple[str, str, xr.Dataset]]:
    """For each family, scenario and target: the parameters that have an index, largest first."""
    for family in FAMILIES:
        if family[0] not in indices:
            continue
        for scenario in indices["scenario"].values:
            for target in indices["target"].values:
                found = indices[list(family)].sel(scenario=scenario, target=target)
                found = found.dropna("parameter", how="all")
                size = abs(found[family[0]].sel(statistic="estimate").values)
                yield (
                    str(scenario),
                    str(target),
                    found.isel(parameter=np.argsort(-size, kind="stable")),
                )
