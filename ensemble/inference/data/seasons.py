"""Cuts a region's series into seasons, in each of which the model starts afresh."""

from dataclasses import replace

import numpy as np

from ensemble.inference.data.observations import Observations
from ensemble.inference.data.regions import Region
from ensemble.inference.schema import SeasonsEntry


def seasons_of(region: Region, entry: SeasonsEntry | None) -> list[Region]:
    """Splits a region into one `Region` for each season, oldest first.

    The last runs on to the region's last report, and is the one that is forecast. An earlier season
    whose reports begin after its middle is left out.
    """
    if entry is None:
        return [region]
    first, last = (region.date_of(day).item().year for day in (0, region.last_day))
    seasons: list[Region] = []
    for year in range(last, first - 2, -1):
        start = np.datetime64(f"{year:04}-{entry.start}")
        shift = int((start - region.day_zero).astype(int))
        days = entry.days if seasons else region.last_day - shift
        ends = np.concatenate(
            [own.end[_is_within(own, shift, days)] - shift for own in region.observations.values()]
        )
        if days < 1 or (seasons and ends.min(initial=days) > days / 2):
            continue
        season = replace(region, day_zero=start, last_day=days, observations={})
        for column, reports in region.observations.items():
            kept = _is_within(reports, shift, days) & _is_trusted(reports, region, entry)
            season.observations[column] = reports.only(kept).since(shift)
        season.arrivals = {c: own.since(shift) for c, own in region.arrivals.items()}
        season.reports = {c: own.since(shift) for c, own in region.reports.items()}
        seasons.append(season)
    return seasons[::-1]


def _is_within(reports: Observations, start: int, days: int) -> np.ndarray:
    return (reports.start >= start) & (reports.end <= start + days)


def _is_trusted(reports: Observations, region: Region, entry: SeasonsEntry) -> np.ndarray:
    """Marks the observations that touch no period of `leave_out`."""
    first_days, last_days = (
        region.date_of(reports.end - reports.days + 1),
        region.date_of(reports.end),
    )
    kept = np.ones(len(reports.end), bool)
    for period in entry.leave_out:
        kept &= (first_days > np.datetime64(period.last)) | (
            last_days < np.datetime64(period.first)
        )
    return kept
