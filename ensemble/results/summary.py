"""Summaries of per-draw values, with their Monte Carlo errors."""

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


def tally(columns: np.ndarray) -> np.ndarray:
    """Return the counts of present, negative and positive values, and their sum.

    `columns` is (column, draw), and the result is (4, column). NaN is left out. Tallies of separate
    draws merge by adding.
    """
    columns = np.ascontiguousarray(columns)
    present = ~np.isnan(columns)
    counts = [[*map(np.count_nonzero, mask)] for mask in (present, columns < 0, columns > 0)]
    total = (columns if present.all() else np.where(present, columns, 0)).sum(1, dtype=float)
    return np.array([*counts, total])


def summary_statistics(first: np.ndarray, later: np.ndarray | int = 0) -> dict[str, np.ndarray]:
    """Return STATISTICS and SIGNS for each column.

    The Monte Carlo standard errors, such as sd / sqrt(n) for a mean, assume independent draws. With
    Sobol sampling they are therefore conservative.

    Args:
        first: The first draws, as (column, draw). The sd and quantiles come from these alone.
        later: The `tally` of the remaining draws.
    """
    first = np.ascontiguousarray(first)
    count, below, above, total = tally(first) + later
    statistics = {name: np.full(len(first), np.nan) for name in STATISTICS}
    ordered, sizes = np.sort(first, axis=1), np.count_nonzero(~np.isnan(first), axis=1)
    for size in np.unique(sizes):
        for name, values in _spread(ordered[sizes == size, :size]).items():
            statistics[name][sizes == size] = values
    with np.errstate(invalid="ignore", divide="ignore"):
        lower = below / count
        return statistics | {
            "mean": total / count,
            "mcse_mean": statistics["sd"] / np.sqrt(count),
            "draws": count,
            "probability_lower": lower,
            "probability_higher": above / count,
            "mcse_probability": np.sqrt(lower * (1 - lower) / count),
        }


@np.errstate(invalid="ignore")  # A drawn value may be unlimited.
def _spread(ordered: np.ndarray) -> dict[str, np.ndarray]:
    """Return the sd, the quantiles and their errors, for sorted (column, draw) without NaN."""
    draws = ordered.shape[1]
    if draws < 2:
        return dict.fromkeys(("median", "eti95_lb", "eti95_ub"), ordered[:, 0]) if draws else {}
    statistics = {"sd": ordered.astype(float).std(1)}
    for name, level in (("eti95_lb", _LEVELS[1]), ("eti95_ub", 1 - _LEVELS[1])):
        # As ArviZ has it, to the bit, from the two values that matter.
        below, between = divmod(level * (draws - 1), 1)
        pair = ordered[:, int(below) : int(below) + 2].astype(float)
        unlimited = sorted_quantiles(pair, np.array([between]))[0]
        statistics[name] = np.where(
            np.isinf(pair).any(1), unlimited, np.quantile(pair, between, axis=1)
        )
    # The rank of a sample quantile is binomial; one sd of it either way spans two errors.
    reach = np.sqrt(_LEVELS * (1 - _LEVELS) / draws)
    under, over = (sorted_quantiles(ordered, np.clip(_LEVELS + s * reach, 0, 1)) for s in (-1, 1))
    errors = zip(("mcse_median", "mcse_eti95_lb", "mcse_eti95_ub"), (over - under) / 2, strict=True)
    return {**statistics, "median": sorted_quantiles(ordered, _LEVELS[:1])[0], **dict(errors)}
