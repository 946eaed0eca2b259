"""Scores of a hubverse forecast against what was later observed."""

from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, suggest
from ensemble.inference.observed_spans import Key, Matcher, stored_span
from ensemble.inputs.series.cells import read_counts
from ensemble.inputs.series.dates import DateError, parse_dates
from ensemble.inputs.series.dating import day_column
from ensemble.inputs.tables.table import Table, read_table

_LOCATIONS = ("location", "region")
_DATES = ("target_end_date", "date")
_VALUES = ("observed", "observation", "oracle_value", "value")


class Score(NamedTuple):
    """Means over `forecasts` pairs of a location and a date. Coverage is NaN without its levels."""

    target: str
    horizon: str
    forecasts: int
    wis: float
    mae: float
    coverage50: float
    coverage95: float


def score(
    forecast: Path,
    observed: Path,
    target: str | None,
    column: str | None,
    span_days: int | None = None,
) -> tuple[list[Score], int, list[str]]:
    """Scores by horizon and overall, the number of forecasts with no observation, and notes."""
    table, truth_table = read_table(forecast), read_table(observed)
    table = table.take(
        np.array([kind.lower() == "quantile" for kind in table.texts("output_type")], bool)
    )
    target, table = _of_one_target(table, target)
    if target and truth_table.find("target"):
        _, truth_table = _of_one_target(truth_table, target)
    zero = _day_zero(table, truth_table)
    truth = _observations(truth_table, column, zero)
    levels, values = table.numbers("output_type_id").round(6), table.numbers("value")
    horizons = table.texts("horizon") if table.find("horizon") else [""] * len(table)
    forecasts: dict[tuple[str, Key], dict[float, float]] = defaultdict(dict)
    for row, key in enumerate(zip(horizons, _keys(table), strict=True)):
        if levels[row] in forecasts[key] or not 0 < levels[row] < 1:
            raise InputError(
                "this quantile level is repeated, or is not between 0 and 1",
                "Give each location, date and horizon each level once.",
                table.where(row),
            )
        forecasts[key][levels[row]] = values[row]

    middles = {
        place: quantiles[min(quantiles, key=lambda level: abs(level - 0.5))]
        for (_, place), quantiles in forecasts.items()
    }
    matcher, span = Matcher(middles, truth), span_days or stored_span(forecast, target)
    answers = matcher.observations(target or "", span, stated=bool(span_days)) if middles else {}
    by_horizon: dict[str, list[list[float]]] = defaultdict(list)
    for (horizon, place), quantiles in forecasts.items():
        if place in answers:
            by_horizon[horizon].append(_scores(quantiles, answers[place]))
    every = [row for rows in by_horizon.values() for row in rows]
    if not every:
        raise InputError(
            "no location and date of the forecast has an observation",
            " ".join(matcher.notes)
            or "Check that the two files name locations alike, and that the dates have passed.",
            Location(str(observed)),
        )
    groups = {**{h: rows for h, rows in by_horizon.items() if h}, "all": every}
    found = [
        Score(target or "", h, len(rows), *np.mean(rows, axis=0).tolist())
        for h, rows in groups.items()
    ]
    return found, len(forecasts) - len(every), matcher.notes


def _scores(quantiles: dict[float, float], seen: float) -> list[float]:
    """Twice the mean quantile loss equals the weighted interval score (Bracher et al., 2021)."""
    losses = [((seen < value) - level) * (value - seen) for level, value in quantiles.items()]

    def covers(low: float, high: float) -> float:
        return (
            float(quantiles[low] <= seen <= quantiles[high])
            if {low, high} <= quantiles.keys()
            else np.nan
        )

    error = abs(quantiles.get(0.5, np.nan) - seen)
    return [2 * float(np.mean(losses)), error, covers(0.25, 0.75), covers(0.025, 0.975)]


def _of_one_target(table: Table, target: str | None) -> tuple[str | None, Table]:
    if not table.find("target"):
        return target, table
    texts = table.texts("target")
    targets = {text.casefold(): text for text in texts}
    if target is None and len(targets) <= 1:
        return next(iter(texts), None), table
    if target is None or target.casefold() not in targets:
        cause = "there are several targets" if target is None else f'there is no target "{target}"'
        mend = f"Name one with --target. {suggest(target or '', targets.values())}"
        raise InputError(cause, mend, table.header_location)
    return target, table.take(np.array([text.casefold() == target.casefold() for text in texts]))


def _first_of(table: Table, names: tuple[str, ...], mend: str) -> str:
    for name in names:
        if table.find(name):
            return name
    raise InputError(f"no column is named {' or '.join(names)}", mend, table.header_location)


def _day_zero(forecast: Table, observed: Table) -> int | None:
    """Its date, as days since 1970, where the observations have day numbers and no dates."""
    if not day_column(observed) or any(map(observed.find, set(_DATES) - {"day"})):
        return None
    if len(forecast) and day_column(forecast):
        return _dates(forecast)[0] - int(forecast.numbers("day")[0])
    raise InputError(
        "the observations have day numbers, but the forecast has only dates",
        "Give the observations dates.",
        observed.header_location,
    )


def _dates(table: Table) -> list[int]:
    column = _first_of(table, _DATES, "Rename the column of dates.")
    try:
        dates = parse_dates(table.texts(column), epoch=table.date_epoch)
    except DateError as error:
        raise InputError(
            error.cause, "Write dates as 2020-05-16.", table.where(error.index)
        ) from None
    return list(np.array(dates, "M8[D]").astype(int).tolist())


def _keys(table: Table, day_zero: int | None = None) -> list[Key]:
    days = _dates(table) if day_zero is None else (day_zero + table.numbers("day")).tolist()
    named = next(filter(table.find, _LOCATIONS), None)
    # A spreadsheet turns the code 01 into 1.
    places = (
        [text.casefold().lstrip("0") for text in table.texts(named)]
        if named
        else ["all"] * len(table)
    )
    return list(zip(places, map(int, days), strict=True))


def _observations(table: Table, column: str | None, day_zero: int | None) -> dict[Key, float]:
    column = column or _first_of(table, _VALUES, "Name the column of observations with --column.")
    truth: dict[Key, float] = {}
    for row, (key, value) in enumerate(
        zip(_keys(table, day_zero), read_counts(table, [column])[0][:, 0], strict=True)
    ):
        if not np.isnan(value) and truth.setdefault(key, value) != value:
            raise InputError(
                "this location and date has another value above", "Keep one.", table.where(row)
            )
    return truth
