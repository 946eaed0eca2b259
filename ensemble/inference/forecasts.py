"""Future reports drawn from a fit, and their quantiles in the hubverse format."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ensemble.inference.likelihoods import draw_reports
from ensemble.inference.posterior import over_spans
from ensemble.inference.regions import Region
from ensemble.inference.request import WEEKDAYS, ForecastEntry, ObserveEntry

HUB_LEVELS = np.array([0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99])
HUB_COLUMNS = (
    *("reference_date", "target", "horizon", "target_end_date", "location"),
    *("output_type", "output_type_id", "value"),
)


def target_days(forecast: ForecastEntry, region: Region) -> np.ndarray:
    """The days after the region's last report, or the next ends of weeks."""
    if forecast.days:
        return region.last_day + np.arange(1, forecast.days + 1)
    wait = (WEEKDAYS.index(forecast.ending) - region.first_weekday - region.last_day - 1) % 7 + 1
    return region.last_day + wait + 7 * np.arange(forecast.weeks or 0)


def draw_forecast(
    column: str,
    entry: ObserveEntry,
    forecast: ForecastEntry,
    region: Region,
    expected: np.ndarray,
    noise: Any,
    random: np.random.Generator,
) -> np.ndarray:
    """(draw, horizon), in the column's form. A running total goes on from its last report."""
    ends, (days, reported) = target_days(forecast, region), region.reported[column]
    if entry.values == "levels":
        return draw_reports(entry.errors, random, expected[:, ends], noise, np.ones(len(ends)))
    if entry.values == "cumulative" and not len(days):
        return np.full((len(expected), len(ends)), np.nan)
    first = (
        days[-1] if entry.values == "cumulative" else max(0, ends[0] - (1 if forecast.days else 7))
    )
    starts = np.append(first, ends[:-1])
    spans = (ends - starts) / region.observations[column].period
    counts = draw_reports(
        entry.errors, random, over_spans("counts", expected, starts, ends), noise, spans
    )
    return reported[-1] + counts.cumsum(1) if entry.values == "cumulative" else counts


def hub_rows(
    target: str, region: Region, ends: np.ndarray, quantiles: np.ndarray
) -> Iterator[list[object]]:
    """`quantiles` is (level, horizon)."""
    reference = str(region.date_of(region.last_day))
    for horizon, (end, values) in enumerate(zip(ends, quantiles.T, strict=True), start=1):
        for level, value in zip(HUB_LEVELS, values, strict=True):
            if np.isfinite(value):
                date, location = str(region.date_of(end)), region.name or "all"
                yield [
                    reference,
                    target,
                    horizon,
                    date,
                    location,
                    "quantile",
                    level,
                    round(value, 3),
                ]
