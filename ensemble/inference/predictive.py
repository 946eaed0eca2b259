"""Future reports drawn from a fit."""

from typing import Any

import numpy as np

from ensemble.inference.data.observations import NO_SPAN
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.density.likelihoods import draw_reports
from ensemble.inference.density.posterior import over_spans
from ensemble.inference.schema import ForecastEntry, ObserveEntry


def span_days(entry: ObserveEntry, forecast: ForecastEntry) -> int:
    """The days that each forecast value covers."""
    return NO_SPAN if entry.values != "counts" else 1 if forecast.days else 7


def draw_forecast(
    column: str,
    entry: ObserveEntry,
    forecast: ForecastEntry,
    region: Region,
    expected: np.ndarray,
    noise: Any,
    random: np.random.Generator,
) -> np.ndarray:
    """(draw, horizon), in the column's form. What is already reported is kept, not drawn."""
    ends, reports = target_days(forecast, region), region.completed[column]
    period = region.observations[column].period

    def revised(total: float, which: np.ndarray) -> Any:
        """With the part of these reports that is still open, whose errors go together."""
        sd = region.late_sd[column][which].sum() if column in region.late_sd else 0
        return np.maximum(random.normal(total, sd, len(expected)), 0) if sd else total

    if entry.values == "levels":
        return draw_reports(entry.errors, random, expected[:, ends], noise, np.ones(len(ends)))
    if entry.values == "cumulative":
        if not len(reports.end):
            return np.full((len(expected), len(ends)), np.nan)
        starts = np.append(reports.end[-1], ends[:-1])
        mean = over_spans("counts", expected, starts, ends)
        counts = draw_reports(entry.errors, random, mean, noise, (ends - starts) / period)
        so_far = revised(reports.value[-1], np.ones(len(reports.end), bool))
        return np.reshape(so_far, (-1, 1)) + np.maximum(counts.cumsum(1), 0)

    starts = np.maximum(ends - span_days(entry, forecast), 0)
    mean, days = np.array(over_spans("counts", expected, starts, ends)), ends - starts
    # Only the first span can have begun. A report that reaches back before it is not part of it.
    begun = ends[0] - span_days(entry, forecast)
    inside = (reports.start >= begun) & (reports.start < reports.end)
    known = reports.only(inside)
    modelled = np.maximum(known.start, 0)
    mean[:, 0] -= over_spans("counts", expected, modelled, known.end).sum(1)
    days[0] -= (known.end - modelled).sum()
    counts = draw_reports(entry.errors, random, mean, noise, days / period)
    if len(known.end):
        counts[:, 0] = revised(known.value.sum(), inside) + np.maximum(counts[:, 0], 0)
    return counts
