"""What the samplers take and give: a density, and chains of draws from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.inference.density.arrays import ByName
from ensemble.inference.summary import summarise


class Density(NamedTuple):
    """The exact log density at rows of positions: alone, and together with its gradient."""

    log_densities: Callable[[np.ndarray], np.ndarray]
    gradients: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Chains(NamedTuple):
    """Positions as (chain, draw, dimension), and statistics as (chain, draw), among them "lp"."""

    positions: np.ndarray
    stats: ByName


def convergence(positions: np.ndarray) -> tuple[float, float]:
    """Gives the largest R-hat and the least effective sample size of any coordinate of chains."""
    draws = xr.Dataset({"x": (("chain", "draw", "coordinate"), positions)})
    table = summarise(draws, sampled=True)["x"]
    sizes = table.sel(statistic=["ess_bulk", "ess_tail"]).values
    return float(table.sel(statistic="r_hat").values.max()), float(sizes.min())


def evenly(available: int, count: int) -> np.ndarray:
    """Gives `count` evenly spaced indices below `available`, to thin chains."""
    return ((np.arange(count) + 0.5) * available / count).astype(int)
