"""Draws future reports from the posterior predictive distribution."""

import numpy as np

from ensemble.inference.data.observations import NO_SPAN
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.density.likelihoods import draw_reports
from ensemble.inference.density.posterior import expected_reports
from ensemble.inference.schema import ForecastEntry, ObserveEntry


def span_days(entry: ObserveEntry, forecast: ForecastEntry) -> int:
    """The number of days that each forecast value covers, or `NO_SPAN` if it is not a count."""
    return NO_SPAN if entry.values != "counts" else 1 if forecast.days else 7


def draw_forecast(
    column: str,
    entry: ObserveEntry,
    forecast: ForecastEntry,
    region: Region,
    expected: np.ndarray,
    noise: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Draws one column's forecast as (draw, horizon), in the form of its data, such as counts.

    Reports that already exist for a part of the first week are kept, and only the rest is drawn.

    Args:
        expected: The expected report by (draw, day), from `Posterior.expected`.
        noise: The error family's noise by (draw, 1). Poisson errors do not read it.
    """
    ends, reports = target_days(forecast, region), region.completed[column]
    period = region.observations[column].period

    def revised(total: float, which: np.ndarray) -> np.ndarray | float:
        """Adds the nowcast's error to a total of reports, whose errors are fully correlated."""
        sd = region.revision_sd[column][which].sum() if column in region.revision_sd else 0
        return np.maximum(random.normal(total, sd, len(expected)), 0) if sd else total

    if entry.values == "levels":
        return draw_reports(entry.errors, random, expected[:, ends], noise, np.ones(len(ends)))
    if entry.values == "cumulative":
        if not len(reports.end):
            return np.full((len(expected), len(ends)), np.nan)
        starts = np.append(reports.end[-1], ends[:-1])
        mean = expected_reports("counts", expected, starts, ends)
        counts = draw_reports(entry.errors, random, mean, noise, (ends - starts) / period)
        so_far = revised(reports.value[-1], np.ones(len(reports.end), bool))
        return np.reshape(so_far, (-1, 1)) + np.maximum(counts.cumsum(1), 0)

    starts = np.maximum(ends - span_days(entry, forecast), 0)
    mean, days = np.array(expected_reports("counts", expected, starts, ends)), ends - starts
    # Only the first span can have begun. A report that reaches back before it is not part of it.
    begun = ends[0] - span_days(entry, forecast)
    inside = (reports.start >= begun) & (reports.start < reports.end)
    known = reports.only(inside)
    modelled = np.maximum(known.start, 0)
    mean[:, 0] -= expected_reports("counts", expected, modelled, known.end).sum(1)
    days[0] -= (known.end - modelled).sum()
    counts = draw_reports(entry.errors, random, mean, noise, days / period)
    if len(known.end):
        counts[:, 0] = revised(known.value.sum(), inside) + np.maximum(counts[:, 0], 0)
    return counts
