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
from ensemble.inference.schema import COUNTED, HubEntry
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


def levels_of(request: FitRequest, column: str) -> list[float]:
    """The quantile levels that are written for a column: the hub's own, if it asks for others."""
    usual, tasks = HUB_LEVELS.tolist(), request.hub_tasks
    return tasks.levels(targets_of(request)[column], usual) if tasks else usual


def _computed_levels(request: FitRequest, column: str) -> list[float]:
    """The usual levels, on which a backtest is scored, then the hub's others."""
    return list(dict.fromkeys([*HUB_LEVELS.tolist(), *levels_of(request, column)]))


def hub_values(
    request: FitRequest, regions: Sequence[Region], predictions: Sequence[Predictions]
) -> dict[str, np.ndarray]:
    """Gives each column's values as (region, horizon, output).

    The outputs are the quantiles at `HUB_LEVELS`, then any others of the hub's, then any samples.
    """
    hub, values = _hub_of(request), {}
    for column in targets_of(request):
        rows, levels = [], _computed_levels(request, column)
        for prediction in predictions:
            draws = prediction[column].reshape(-1, prediction[column].shape[-1])
            picks = np.linspace(0, len(draws) - 1, hub.samples if hub else 0).round().astype(int)
            rows.append(np.vstack([np.quantile(draws, levels, axis=0), draws[picks]]).T)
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
    first_ids: dict[object, int] = {}
    for column, target in targets_of(request).items():
        computed = _computed_levels(request, column)
        quantiles = [("quantile", x, computed.index(x)) for x in levels_of(request, column)]
        group = request.hub_tasks.sampled_with(target) if request.hub_tasks else target
        for region, region_values in zip(regions, values[column], strict=True):
            # An id stands for one path, so no two regions or model tasks share it.
            first = first_ids.setdefault((group, region.name), len(first_ids) * samples + 1)
            paths = [("sample", first + n, len(computed) + n) for n in range(samples)]
            ours = reference_date(request, region)
            reference = _hubs_reference(request, ours)
            for step, end in enumerate(region.date_of(target_days(forecast, region))):
                horizon = step if forecast.hub and reference == ours else step + 1
                task: list[Cell] = [str(reference), target, horizon, str(end), region.name or "all"]
                for kind, name, index in (*quantiles, *paths):
                    if math.isfinite(value := region_values[step, index].item()):
                        yield [*task, kind, name, value]


def _hubs_reference(request: FitRequest, reference: np.datetime64) -> np.datetime64:
    """Moves the reference date a week back for a hub whose horizons begin at 1."""
    earlier, target = reference - np.timedelta64(7, "D"), next(iter(targets_of(request).values()))
    tasks = request.hub_tasks
    return earlier if tasks and tasks.counts_from_last_week(target, str(earlier)) else reference


def _hubs_columns(request: FitRequest) -> dict[str, str]:
    """Maps those of `HUB_COLUMNS` that the hub has to its names for them."""
    ids, outputs = HUB_COLUMNS[:-3], HUB_COLUMNS[-3:]
    tasks, targets = request.hub_tasks, list(targets_of(request).values())
    return (tasks.columns(ids, targets) if tasks else {c: c for c in ids}) | {c: c for c in outputs}


def _select(rows: Iterable[Sequence[Cell]], columns: Iterable[str]) -> Iterator[list[Cell]]:
    kept = list(map(HUB_COLUMNS.index, columns))
    return ([row[i] for i in kept] for row in rows)


def _hub_of(request: FitRequest) -> HubEntry | None:
    return request.section.forecast.hub if request.section.forecast else None


def check_for_hub(
    request: FitRequest, regions: Sequence[Region], values: Mapping[str, np.ndarray] | None = None
) -> None:
    """Checks a forecast against the hub's tasks.json, if any. Before a fit `values` is None."""
    forecast, hub = request.section.forecast, _hub_of(request)
    if forecast and hub and request.hub_tasks:
        shape, columns = (len(regions), forecast.weeks or 0), _hubs_columns(request)
        ones = {
            column: np.ones((*shape, len(_computed_levels(request, column)) + hub.samples))
            for column in targets_of(request)
        }
        rows = _select(hub_rows(request, regions, values or ones), columns)
        request.hub_tasks.check(list(columns.values()), rows, with_values=bool(values))


def _counts_people(request: FitRequest, column: str, regions: Sequence[Region]) -> bool:
    """Whether a column holds whole numbers of people, so that its forecast is rounded for a hub."""
    return all(
        ((values := region.reports[column].value) == values.round()).all() for region in regions
    ) and (
        request.section.observe[column].values != "levels"
        or request.section.observe[column].errors in COUNTED
    )


def write_hub_file(
    folder: Path,
    study: Study,
    request: FitRequest,
    regions: Sequence[Region],
    values: Mapping[str, np.ndarray],
    reference: np.datetime64,
) -> None:
    """Writes one round under the hub's name for the file, and with the hub's columns."""
    name = f"{_hubs_reference(request, reference)}-{(_hub_of(request) or HubEntry()).model}.csv"
    rows, columns = hub_rows(request, regions, values), _hubs_columns(request)
    if request.hub_tasks:
        write_csv(folder / name, list(columns.values()), _select(rows, columns))
    else:
        write_rows(folder / name, study, request, rows, regions[0].by_day)


def write_rows(
    path: Path, study: Study, request: FitRequest, rows: Iterable[Sequence[Cell]], by_day: bool
) -> None:
    """Writes a table that can be scored. With `by_day` it has day numbers too, as the data had."""
    columns: tuple[str, ...] = (_hubs_columns(request)["reference_date"], *HUB_COLUMNS[1:])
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
    rows = hub_rows(request, regions, values)
    write_rows(folder / FORECAST, study, request, rows, regions[0].by_day)
    if _hub_of(request):
        write_hub_file(folder, study, request, regions, values, reference_date(request, regions[0]))
    return describe_forecast(folder / FORECAST, spans_by_target(request))
