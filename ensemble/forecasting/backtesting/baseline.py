"""The flat baseline that hubs compare with (Cramer et al., 2022): a symmetric random walk.

Its median is the last report. For each step ahead it adds one of the past changes from step to
step, with either sign. A running total goes on growing by its last increase.
"""

import numpy as np

from ensemble.forecasting.backtesting.outcomes import values_at
from ensemble.forecasting.hub_files import HUB_LEVELS
from ensemble.inference.data.observations import Observations
from ensemble.inputs.series.spans import most_common_length

_PATHS = 4000


def flat_forecast(
    history: Observations, ends: np.ndarray, step: int, span: int, cumulative: bool
) -> np.ndarray:
    """Gives the baseline's quantiles as (horizon, level), or NaN if no past change is known.

    Args:
        ends: The days to forecast, which are `step` days apart.
        span: The days that each value covers, or `NO_SPAN`.
    """
    unknown = np.full((len(ends), len(HUB_LEVELS)), np.nan)
    if len(history.end) < 2:
        return unknown
    step = max(step, most_common_length(np.diff(history.end)))
    days = np.arange(history.end[-1], history.end[0] - 1, -step)[::-1]
    totals = values_at(history, days, span)
    values = np.diff(totals, prepend=np.nan) if cumulative else totals
    changes = np.diff(values)[np.isfinite(np.diff(values))]
    if not len(changes):
        return unknown
    last = np.flatnonzero(np.isfinite(values))[-1]
    ahead = (ends - days[last]) / step
    steps = np.ceil(ahead).astype(int)
    # Each step takes evenly spaced quantiles of the changes, in an order of its own.
    spread = np.quantile(np.append(changes, -changes), (np.arange(_PATHS) + 0.5) / _PATHS)
    walks = np.random.default_rng(0).permuted(np.tile(spread, (steps.max(), 1)), axis=1).cumsum(0)
    walks = (walks.cumsum(0) if cumulative else walks)[steps - 1]
    noise = np.quantile(np.hstack([walks, -walks]), HUB_LEVELS, axis=1).T
    if cumulative:
        return np.asarray(totals[last] + np.maximum(ahead[:, None] * values[last] + noise, 0))
    return np.asarray(np.maximum(values[last] + noise, 0 if np.nanmin(values) >= 0 else -np.inf))
