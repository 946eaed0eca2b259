"""Summaries of per-draw values, with their Monte Carlo errors."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ensemble.results.bands import sorted_quantiles

INTERVAL = 0.95
# Intervals come from at most this many draws, which keeps memory flat. Their sampling error is
# by then below 0.1% of the spread. Means and probabilities use every draw.
INTERVAL_DRAWS = 2**20

STATISTICS = (
    *("mean", "sd", "median", "eti95_lb", "eti95_ub"),
    *("mcse_mean", "mcse_median", "mcse_eti95_lb", "mcse_eti95_ub", "draws"),
)
SIGNS = ("probability_lower", "probability_higher", "mcse_probability")
_LEVELS = np.array([0.5, (1 - INTERVAL) / 2, (1 + INTERVAL) / 2])


def describe(blocks: Iterable[np.ndarray]) -> dict[str, np.ndarray]:
    """STATISTICS and SIGNS of each column of (draw, column) blocks. NaN is left out.

    The errors are those of independent draws, so with Sobol sampling they are on the safe side.
    """
    sums: Any = 0
    first = None
    for block in blocks:
        columns = np.ascontiguousarray(block.T)
        present = ~np.isnan(columns)
        counts = [np.count_nonzero(mask, axis=1) for mask in (present, columns < 0, columns > 0)]
        sums = sums + np.array([*counts, _sums(columns, present)])
        first = columns if first is None else first
    assert first is not None
    count, below, above, total = sums
    found = {name: np.full(len(first), np.nan) for name in STATISTICS}
    ordered, sizes = np.sort(first, axis=1), np.count_nonzero(~np.isnan(first), axis=1)
    for size in np.unique(sizes):
        for name, values in _spread(ordered[sizes == size, :size]).items():
            found[name][sizes == size] = values
    with np.errstate(invalid="ignore", divide="ignore"):
        lower = below / count
        return found | {
            "mean": total / count,
            "mcse_mean": found["sd"] / np.sqrt(count),
            "draws": count,
            "probability_lower": lower,
            "probability_higher": above / count,
            "mcse_probability": np.sqrt(lower * (1 - lower) / count),
        }


def _sums(columns: np.ndarray, present: np.ndarray) -> np.ndarray:
    return (columns if present.all() else np.where(present, columns, 0)).sum(1, dtype=float)


def _spread(ordered: np.ndarray) -> dict[str, np.ndarray]:
    """For (column, draw) values that are sorted and all present."""
    draws = ordered.shape[1]
    if draws < 2:
        return dict.fromkeys(("median", "eti95_lb", "eti95_ub"), ordered[:, 0]) if draws else {}
    import arviz_stats
    import xarray as xr

    values = xr.Dataset({"x": (("column", "chain", "draw"), ordered[:, None].astype(float))})
    table = arviz_stats.summary(
        values, kind="stats", fmt="xarray", ci_prob=INTERVAL, ci_kind="eti", round_to="none"
    )["x"].transpose("summary", "column")
    found = dict(zip(table["summary"].values.tolist(), table.values, strict=True))
    # The rank of a sample quantile is binomial; one sd of it either way spans two errors.
    reach = np.sqrt(_LEVELS * (1 - _LEVELS) / draws)
    under, over = (sorted_quantiles(ordered, np.clip(_LEVELS + s * reach, 0, 1)) for s in (-1, 1))
    errors = zip(("mcse_median", "mcse_eti95_lb", "mcse_eti95_ub"), (over - under) / 2, strict=True)
    return {**found, "median": sorted_quantiles(ordered, _LEVELS[:1])[0], **dict(errors)}
