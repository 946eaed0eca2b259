"""Bands from kept curves: day by day, and by whole curves."""

import numpy as np

LEVELS = np.array([0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975])
CURVE_LEVELS = np.array([0.5, 0.95])
_RANKING_DAYS = 48
_DAYS_AT_ONCE = 32


def sorted_quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """`numpy.quantile` along the last axis, for values that are already sorted."""
    rank = np.asarray(levels) * (ordered.shape[-1] - 1)
    below, above = (
        ordered[..., side(rank).astype(int)].astype(float) for side in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore"):  # A drawn value may be unlimited.
        between = np.where(above == below, below, below + (above - below) * (rank % 1))
    return np.moveaxis(between, -1, 0)


def daily_bands(curves: np.ndarray) -> np.ndarray:
    """Return the pointwise quantiles, (level, day), of curves given as (draw, day)."""
    bands = np.full((len(LEVELS), curves.shape[1]), np.nan)
    for first in range(0, curves.shape[1] if len(curves) else 0, _DAYS_AT_ONCE):
        days = slice(first, first + _DAYS_AT_ONCE)
        ordered = np.array(curves[:, days].T, order="C")
        ordered.sort(axis=1)
        bands[:, days] = sorted_quantiles(ordered, LEVELS)
    return bands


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
    for day in np.unique(np.linspace(0, days - 1, _RANKING_DAYS).round().astype(int)):
        _, position, ties = np.unique(curves[:, day], return_inverse=True, return_counts=True)
        middle_rank = np.cumsum(ties) - ties / 2
        depth += (middle_rank * (draws - middle_rank))[position]
    order = np.argsort(-depth, kind="stable")
    low, high, taken, bands = np.full(days, np.inf), np.full(days, -np.inf), 0, []
    for level in CURVE_LEVELS:
        added = curves[order[taken : (taken := int(np.ceil(level * draws)))]]
        low = np.minimum(low, added.min(0, initial=np.inf))
        high = np.maximum(high, added.max(0, initial=-np.inf))
        bands.append([low, high])
    return np.array(bands)
