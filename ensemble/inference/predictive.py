"""Draws future reports, and the rest of late ones, from the posterior predictive distribution."""

import numpy as np

from ensemble.inference.data.nowcast import LEAST_SHARE, Arrival
from ensemble.inference.data.observations import NO_SPAN, Observations
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.density.likelihoods import draw_reports, moments
from ensemble.inference.density.posterior import expected_reports
from ensemble.inference.schema import ForecastEntry, ObserveEntry


def span_days(entry: ObserveEntry, forecast: ForecastEntry) -> int:
    """The number of days that each forecast value covers, or `NO_SPAN` if it is not a count."""
    return NO_SPAN if entry.values != "counts" else 1 if forecast.days else 7


def outstanding(
    entry: ObserveEntry,
    seen: Observations,
    arrival: Arrival,
    expected: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Gives the mean and sd of what has yet to be added to each report, as (draw, report).

    This is the linear Bayes estimate of a final count F from the part Y that has arrived. F has the
    model's mean m and variance V, and given F, Y has the mean p F and variance W:

        E[F | Y] = m + g (Y - p m),   Var[F | Y] = V (1 - g p),   g = p V / (p² V + W)

    So a large count is scaled up by 1 / p, and a young 0 gives way to the model. It is exact for
    Poisson counts. A report that begins before the model does is only scaled.
    """
    share, share_variance = arrival.over(seen)
    start, end = np.maximum(seen.start, 0), np.maximum(seen.end, 0)
    whole = expected_reports(entry.values, expected, start, end)
    daily = arrival.on(np.arange(expected.shape[1]))[0]
    part = expected_reports(entry.values, expected * daily, start, end)
    share = np.where(whole * part > 0, part / np.where(whole == 0, 1, whole), share)
    modelled = np.where(seen.start < 0, seen.value / np.maximum(share, LEAST_SHARE), whole)
    mean, variance = moments(entry.errors, modelled, noise, seen.periods)
    chance = {"normal": variance, "lognormal": 0.0}.get(entry.errors, mean)
    scatter = share * np.maximum(1 - share, 0) * chance + share_variance * (share * mean) ** 2
    gain = np.where(
        share < LEAST_SHARE, 1, share * variance / (share**2 * variance + scatter + 1e-300)
    )
    to_come = mean + gain * (seen.value - share * mean) - seen.value
    is_final = (share == 1) & (share_variance == 0)
    sd = np.sqrt(np.maximum(variance * (1 - gain * share), 0))
    return np.where(is_final, 0, to_come), np.where(is_final, 0, sd)


def draw_forecast(
    column: str,
    entry: ObserveEntry,
    forecast: ForecastEntry,
    region: Region,
    expected: np.ndarray,
    noise: np.ndarray,
    random: np.random.Generator,
    reporting: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Draws one column's forecast as (draw, horizon), in the form of its data, such as counts.

    Reports that already exist for a part of the first week are kept, and only the rest is drawn.

    Args:
        expected: The expected report by (draw, day), from `Posterior.expected`.
        noise: The error family's noise by (draw, 1). Poisson errors do not read it.
        reporting: The share reported, likewise. Only binomial and rounded normal errors read it.
    """
    ends, reports = target_days(forecast, region), region.reports[column]
    period = region.observations[column].period

    def drawn(mean: np.ndarray, periods: np.ndarray) -> np.ndarray:
        return draw_reports(entry.errors, random, mean, noise, periods, reporting)

    def completed(total: float, counts: Observations) -> np.ndarray | float:
        """Adds to a total of these counts what has yet to arrive of them."""
        if column not in region.arrivals:
            return total
        arrival = region.arrivals[column]
        to_come, sd = outstanding(entry, counts._replace(period=period), arrival, expected, noise)
        # A delay in reporting strikes all days alike, while chance strikes each on its own.
        common = np.minimum(sd, np.abs(counts.value + to_come) * np.sqrt(arrival.over(counts)[1]))
        variance = common.sum(1) ** 2 + (sd**2 - common**2).sum(1)
        return np.asarray(np.maximum(random.normal(total + to_come.sum(1), np.sqrt(variance)), 0))

    if entry.values == "levels":
        return drawn(expected[:, ends], np.ones(len(ends)))
    if entry.values == "cumulative":
        if not len(reports.end):
            return np.full((len(expected), len(ends)), np.nan)
        starts = np.append(reports.end[-1], ends[:-1])
        mean = expected_reports("counts", expected, starts, ends)
        counts = drawn(mean, (ends - starts) / period)
        totals = region.history[column]
        increases = Observations(totals.end[:-1], totals.end[1:], np.diff(totals.value), period)
        so_far = completed(reports.value[-1], increases)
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
    counts = drawn(mean, days / period)
    if len(known.end):
        counts[:, 0] = completed(known.value.sum(), known) + np.maximum(counts[:, 0], 0)
    return counts
