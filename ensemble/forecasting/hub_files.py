"""Writes a forecast as a table in the format of the hubverse, which forecast hubs use."""

import datetime
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from ensemble.forecasting.matching import describe_forecast
from ensemble.inference.data.regions import Region, target_days
from ensemble.inference.predictive import span_days
from ensemble.inference.request import FitRequest
from ensemble.inference.schema import HubEntry
from ensemble.inputs.series.date_columns import NOMINAL_DAY_ZERO
from ensemble.inputs.tables.csv_output import write_csv
from ensemble.study.study import Study

FORECAST = "forecast.csv"
HUB_LEVELS = np.array([0.01, 0.025, *(n / 20 for n in range(1, 20)), 0.975, 0.99])
HUB_COLUMNS = (
    *("reference_date", "target", "horizon", "target_end_date", "location"),
    *("output_type", "output_type_id", "value"),
)
# A region's draws by column, with the horizon on the last axis.
Predictions = Mapping[str, np.ndarray]
Cell = str | float


def targets_of(request: FitRequest) -> dict[str, str]:
    """Maps each column that is forecast to its target's name in the file."""
    observe = request.section.observe
    targets = {column: entry.forecast_as for column, entry in observe.items() if entry.forecast_as}
    return targets or {column: column for column in observe}


def reference_date(request: FitRequest, region: Region) -> np.datetime64:
    """The date that names a forecast: the first week's end for a hub, else the data's last day."""
    forecast = request.section.forecast
    day = target_days(forecast, region)[0] if forecast and forecast.hub else region.last_day
    return np.datetime64(region.date_of(day), "D")


def rounded(value: float) -> float:
    """Rounds to three decimals, or to six significant digits if that keeps more."""
    return round(value, 3) if abs(value) >= 100 else float(f"{value:.6g}")


def hub_values(
    request: FitRequest, regions: Sequence[Region], predictions: Sequence[Predictions]
) -> dict[str, np.ndarray]:
    """Gives each column's values as (region, horizon, output): the quantiles, then any samples."""
    hub, values = _hub_of(request), {}
    for column in targets_of(request):
        rows = []
        for prediction in predictions:
            draws = prediction[column].reshape(-1, prediction[column].shape[-1])
            picks = np.linspace(0, len(draws) - 1, hub.samples if hub else 0).round().astype(int)
            rows.append(np.vstack([np.quantile(draws, HUB_LEVELS, axis=0), draws[picks]]).T)
        if hub and _counts_people(request, column, regions):
            values[column] = np.maximum(np.round(rows), 0) + 0.0
        else:
            values[column] = np.vectorize(rounded)(rows)
    return values


def hub_rows(
    request: FitRequest, regions: Sequence[Region], values: Mapping[str, np.ndarray]
) -> Iterator[list[Cell]]:
    """Yields the rows of `HUB_COLUMNS` for the result of `hub_values`, except where it is NaN."""
    forecast = request.section.forecast
    assert forecast
    samples = forecast.hub.samples if forecast.hub else 0
    for column, target in targets_of(request).items():
        for place, (region, region_values) in enumerate(zip(regions, values[column], strict=True)):
            outputs: list[tuple[str, float]] = [
                ("quantile", level) for level in HUB_LEVELS.tolist()
            ]
            # An id stands for one path, so no two regions share it.
            outputs += [("sample", place * samples + n + 1) for n in range(samples)]
            reference, location = str(reference_date(request, region)), region.name or "all"
            for step, end in enumerate(region.date_of(target_days(forecast, region))):
                horizon = step if forecast.hub else step + 1
                task: list[Cell] = [reference, target, horizon, str(end), location]
                for output, value in zip(outputs, region_values[step].tolist(), strict=True):
                    if math.isfinite(value):
                        yield [*task, *output, value]


def _hub_of(request: FitRequest) -> HubEntry | None:
    return request.section.forecast.hub if request.section.forecast else None


def check_for_hub(
    request: FitRequest, regions: Sequence[Region], values: Mapping[str, np.ndarray] | None = None
) -> None:
    """Checks a forecast against the hub's tasks.json, if any. Before a fit `values` is None."""
    forecast, hub = request.section.forecast, _hub_of(request)
    if forecast and hub and request.hub_tasks:
        shape = len(regions), forecast.weeks or 0, len(HUB_LEVELS) + hub.samples
        rows = hub_rows(
            request, regions, values or dict.fromkeys(targets_of(request), np.ones(shape))
        )
        request.hub_tasks.check(HUB_COLUMNS, rows, with_values=bool(values))


def _counts_people(request: FitRequest, column: str, regions: Sequence[Region]) -> bool:
    """Whether a column holds whole numbers of people, so that its forecast is rounded for a hub."""
    return all(
        ((values := region.reports[column].value) == values.round()).all() for region in regions
    ) and (
        request.section.observe[column].values != "levels"
        or request.section.observe[column].errors in ("poisson", "negative_binomial")
    )


def hub_file_name(request: FitRequest, reference: object) -> str:
    return f"{reference}-{(_hub_of(request) or HubEntry()).model}.csv"


def write_rows(path: Path, study: Study, rows: Iterable[Sequence[Cell]], by_day: bool) -> None:
    """Writes the table. With `by_day` it gets a column of day numbers, as the data had."""
    columns: tuple[str, ...] = HUB_COLUMNS
    if by_day:
        zero, at = study.start_date or NOMINAL_DAY_ZERO, columns.index("target_end_date")
        rows = ([*row, (datetime.date.fromisoformat(str(row[at])) - zero).days] for row in rows)
        columns = (*columns, "day")
    write_csv(path, columns, rows)


def spans_by_target(request: FitRequest) -> dict[str, int]:
    forecast, observe = request.section.forecast, request.section.observe
    assert forecast
    return {t: span_days(observe[c], forecast) for c, t in targets_of(request).items()}


def write_forecast(
    folder: Path,
    study: Study,
    request: FitRequest,
    regions: Sequence[Region],
    predictions: Sequence[Predictions],
) -> str:
    """Writes forecast.csv and any hub's file. Returns the description that `score` looks for."""
    values = hub_values(request, regions, predictions)
    check_for_hub(request, regions, values)
    rows = list(hub_rows(request, regions, values))
    write_rows(folder / FORECAST, study, rows, regions[0].by_day)
    if _hub_of(request):
        name = hub_file_name(request, reference_date(request, regions[0]))
        write_rows(folder / name, study, rows, regions[0].by_day)
    return describe_forecast(folder / FORECAST, spans_by_target(request))
