"""The past dates of a backtest, each with the data as they stood then."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from ensemble.forecasting.hub_files import reference_date
from ensemble.inference.data.reading import read_regions
from ensemble.inference.data.regions import Region
from ensemble.inference.request import FitRequest
from ensemble.inputs.series.reading import SeriesFile
from ensemble.study.study import Study

MAX_ROUNDS = 1000
_DEFAULT_ROUNDS = 8
_WEEK = datetime.timedelta(7)
# FluSight closes on the Wednesday before its Saturday.
_HUB_DEADLINE = datetime.timedelta(3)


@dataclass(frozen=True)
class Round:
    """One past forecast: the regions as known on `as_of`. Its `reference` date names it."""

    as_of: datetime.date
    reference: datetime.date
    regions: list[Region]

    @property
    def usable(self) -> list[Region]:
        return [region for region in self.regions if not region.failure]


def versions_in(file: SeriesFile) -> list[datetime.date]:
    """Lists the publication dates of the file's versions, if there are several."""
    dates = [] if file.published is None else np.unique(file.published).tolist()
    return dates if len(dates) > 1 else []


def read_rounds(
    study: Study, request: FitRequest, file: SeriesFile, start: datetime.date | None
) -> tuple[list[Round], list[str]]:
    """Returns the rounds from `start` to `request.until`, and warnings."""
    until, versions, warnings = request.until, versions_in(file), []
    if start and until and start > until:
        raise request.place.error(f"the backtest begins on {start}, after its end on {until}")
    if versions:
        # A hub's round has its data up to a week before its reference date.
        dates = [
            d for d in versions if not (until and d > until) and not (start and d < start - _WEEK)
        ]
    else:
        dates = _weekly_dates(file, start, until)
        warnings.append(
            'The data have no earlier versions ("as_of"), so each round saw values as they were '
            "later revised. Its scores may be better than they would have been."
        )
    if len(dates) > MAX_ROUNDS:
        raise request.place.error(
            f"this backtest has {len(dates):,} rounds, above the limit of {MAX_ROUNDS:,}",
            "Choose fewer with --from and --until.",
        )
    rounds: dict[datetime.date, Round] = {}
    empty, replaced = [], set()
    for date in dates:
        regions = read_regions(study, replace(request, until=date), file)
        if references := [reference_date(request, r) for r in regions if not r.failure]:
            reference = datetime.date.fromisoformat(str(max(references)))
            # A later version of the same reports counts if it was still in time.
            if reference not in rounds or date <= reference:
                if reference in rounds and date > reference - _HUB_DEADLINE:
                    replaced.add(reference)
                rounds[reference] = Round(date, reference, regions)
        elif not start or date >= start:
            empty.append(f"{date} ({regions[0].failure if regions else 'it has no data'})")
    in_range = [
        r for _, r in sorted(rounds.items()) if not start or max(r.as_of, r.reference) >= start
    ]
    if not in_range:
        hint = f"The versions run from {versions[0]} to {versions[-1]}." if versions else ""
        raise request.place.error(
            f"no round can be fitted{f', as on {empty[-1]}' if empty else ' between these dates'}",
            f"Change --from or --until. {hint}".strip(),
        )
    forecast = request.section.forecast
    if forecast and forecast.hub and (late := [r for r in in_range if r.reference in replaced]):
        warnings.append(
            f"The round of {late[-1].reference} uses the version of {late[-1].as_of}. A hub closes "
            "sooner, so these scores flatter. To compare with one, keep only its days' versions."
        )
    if empty:
        warnings.append(f"{len(empty):,} rounds have nothing to fit, such as {empty[-1]}.")
    return in_range, warnings


def _weekly_dates(
    file: SeriesFile, start: datetime.date | None, until: datetime.date | None
) -> list[datetime.date]:
    """Chooses dates a week apart for data without versions, while something is left to forecast."""
    ends = [series.dates[-1].item() for series in file.series() if len(series.dates)]
    if not ends:
        return []
    last = min(until, max(ends)) if until else max(ends) - _WEEK
    start = start or last - (_DEFAULT_ROUNDS - 1) * _WEEK
    return [start + n * _WEEK for n in range((last - start) // _WEEK + 1)]
