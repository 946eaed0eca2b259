"""Bands from kept curves: day by day, and by whole curves."""

import numpy as np

from ensemble.results.blocks import Map

LEVELS = np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975])
CURVE_LEVELS = np.array([0.5, 0.95])
_RANKING_DAYS = 48
_DAYS_AT_ONCE, _CURVES_AT_ONCE = 32, 128


def sorted_quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`numpy.quantile` along the last axis, for values that are already sorted."""
    rank = np.asarray(levels) * (ordered.shape[-1] - 1)
    below, above = (
        ordered[..., side(rank).astype(int)].astype(float) for side in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):  # A drawn value may be unlimited.
        between = np.where(above == below, below, below + (above - below) * (rank % 1))
    return np.moveaxis(between, -1, 0)


def daily_bands(curves: np.ndarray, each: Map = map) -> np.ndarray:
    """Return the pointwise quantiles, (level, day), of curves given as (draw, day).

    `each` maps over spans of days.
    """
    if not len(curves):
        return np.full((len(LEVELS), curves.shape[1]), np.nan)

    def of_span(first: int) -> np.ndarray:
        # Copied before it is transposed, so that the transpose works within the cache.
        ordered = curves[:, first : first + _DAYS_AT_ONCE].copy().T.copy()
        ordered.sort(axis=1)
        return sorted_quantiles(ordered, LEVELS)

    return np.hstack([*each(of_span, range(0, curves.shape[1], _DAYS_AT_ONCE))])


def curve_bands(curves: np.ndarray) -> np.ndarray:
    """Return the envelopes of the most central curves, as (level, low and high, day).

    Curves are ranked by modified band depth (Lopez-Pintado and Romo, 2009): the sum over evenly
    spaced days of r (n - r), where r is the curve's mid-rank among n. Unlike pointwise quantiles,
    an envelope holds its curves whole, peaks included.
    """
    draws, days = curves.shape
    if not draws:
        return np.full((len(CURVE_LEVELS), 2, days), np.nan)
    depth = np.zeros(draws)
    ranking_days = np.unique(np.linspace(0, days - 1, _RANKING_DAYS).round().astype(int))
    for values in curves[:, ranking_days].T:
        _, position, ties = np.unique(values, return_inverse=True, return_counts=True)
        middle_rank = np.cumsum(ties) - ties / 2
        depth += (middle_rank * (draws - middle_rank))[position]
    order = np.argsort(-depth, kind="stable")
    low, high, taken, bands = np.full(days, np.inf), np.full(days, -np.inf), 0, []
    for level in CURVE_LEVELS:
        added = order[taken : (taken := int(np.ceil(level * draws)))]
        for first in range(0, len(added), _CURVES_AT_ONCE):
            some = curves[added[first : first + _CURVES_AT_ONCE]]
            low, high = np.minimum(low, some.min(0)), np.maximum(high, some.max(0))
        bands.append([low, high])
    return np.array(bands)
