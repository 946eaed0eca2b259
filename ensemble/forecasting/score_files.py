"""Reads a forecast file and a hub's truth file as values by place and day."""

import numpy as np

from ensemble.errors import InputError, shorten, suggest
from ensemble.forecasting.matching import PlaceDay
from ensemble.inference.data.nowcast import nowcasts
from ensemble.inputs.series.cells import read_counts
from ensemble.inputs.series.date_columns import day_column
from ensemble.inputs.series.dates import DateError, parse_dates
from ensemble.inputs.series.layout import Counts
from ensemble.inputs.series.versions import latest_rows, publication_dates, versions_of
from ensemble.inputs.tables.cell_numbers import MISSING
from ensemble.inputs.tables.table import Table, normalise_name

LOCATIONS = ("location", "region")
DATES = ("target_end_date", "date")
_MODELS = ("model_id", "model")
_ADD_DATES = 'Give it a column "date", which for a count is the last day that it covers.'
_VALUES = ("observed", "observation", "oracle_value", "value")
# In a hub's oracle output, the rows of other types hold 0 or 1 for each category.
_PLAIN_OUTPUTS = {"quantile", "mean", "median", "sample", *MISSING}
# Columns that do not divide a place into strata.
_NOT_STRATA = (
    *(*LOCATIONS, *DATES, *_VALUES, *_MODELS, "day", "as_of", "target", "horizon", "location_name"),
    *("reference_date", "origin_date", "forecast_date", "output_type", "output_type_id"),
)


def place_key(text: str) -> str:
    """Gives a place's name without case or leading zeros, since a spreadsheet turns 01 into 1."""
    return text.casefold().lstrip("0")


def scorable(table: Table, target: str | None, notes: list[str]) -> tuple[str | None, Table]:
    """Gives the name and dated quantiles of `target`, or of the only target that has some."""
    kinds = np.array([kind.lower() for kind in table.texts("output_type")], object)
    dates = table.texts(_first_of(table, DATES, _ADD_DATES))
    is_dated = np.array([text.lower() not in MISSING for text in dates], bool)
    texts = np.array(table.texts("target") if table.find("target") else [""] * len(table), object)
    kept = kinds == "quantile"
    for name in dict.fromkeys(texts):
        own, shown = texts == name, f'the target "{shorten(name)}"' if name else "the forecast"
        if (kept & is_dated & own).any():
            continue
        has = shorten(" and ".join(dict.fromkeys(kinds[own])))
        reason = "it has no dates" if (kept & own).any() else f"it has {has} rows, and no quantiles"
        kept &= ~own
        is_named = target is not None and name.casefold() == target.casefold()
        if is_named or not kept.any():
            mend = "Only quantiles of a date's value are scored."
            raise InputError(f"{shown} cannot be scored: {reason}", mend, table.header_location)
        if target is None:
            notes.append(f"{shown[0].upper()}{shown[1:]} cannot be scored: {reason}.")
    return _select_target(table.take(kept), target)


def _select_target(table: Table, target: str | None) -> tuple[str | None, Table]:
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


def truth_of(table: Table, target: str | None) -> Table:
    """Selects the rows that observe the target."""
    if target and table.find("target"):
        texts = table.texts("target")
        is_target = np.array([text.casefold() == target.casefold() for text in texts], bool)
        if not is_target.any():
            cause = (
                f'the target "{shorten(target)}" cannot be scored: this file does not observe it'
            )
            raise InputError(cause, suggest(target, dict.fromkeys(texts)), table.header_location)
        table = table.take(is_target)
    if table.find("output_type"):
        kinds = table.texts("output_type")
        table = table.take(np.array([kind.lower() in _PLAIN_OUTPUTS for kind in kinds], bool))
    return table


def shared_strata(forecast: Table, truth: Table) -> list[str]:
    """Lists the further columns in which both files have the same labels, such as age_group."""
    reserved_names = set(map(normalise_name, _NOT_STRATA))
    return [
        name
        for name in forecast.columns
        if normalise_name(name) not in reserved_names
        and truth.find(name)
        and set(forecast.texts(name)) <= set(truth.texts(name))
    ]


def models_of(table: Table) -> list[str]:
    """Gives the name of each row's model, or "" for all if the file does not name any."""
    if column := next(filter(table.find, _MODELS), None):
        return list(table.texts(column))
    if table.find("team_abbr") and table.find("model_abbr"):
        return list(map("{}-{}".format, table.texts("team_abbr"), table.texts("model_abbr")))
    return [""] * len(table)


def _first_of(table: Table, names: tuple[str, ...], mend: str) -> str:
    for name in names:
        if table.find(name):
            return name
    raise InputError(f"no column is named {' or '.join(names)}", mend, table.header_location)


def day_zero_of(forecast: Table, observed: Table) -> int | None:
    """Gives the date of day 0, as days since 1970, if the observations have only day numbers."""
    if not has_day_numbers(observed):
        return None
    if len(forecast) and day_column(forecast):
        return _dates(forecast)[0] - int(forecast.numbers("day")[0])
    raise InputError(
        "the observations have day numbers, but the forecast has only dates",
        "Give the observations dates.",
        observed.header_location,
    )


def has_day_numbers(table: Table) -> bool:
    return bool(day_column(table)) and not any(map(table.find, DATES))


def _dates(table: Table) -> list[int]:
    column = _first_of(table, DATES, _ADD_DATES)
    try:
        dates = parse_dates(table.texts(column), epoch=table.date_epoch)
    except DateError as error:
        raise InputError(
            error.cause, "Write dates as 2020-05-16.", table.where(error.index)
        ) from None
    return list(np.array(dates, "M8[D]").astype(int).tolist())


def keys_of(
    table: Table, day_zero: int | None, strata: list[str], region: str | None = None
) -> list[PlaceDay]:
    """Gives each row's place and day. Its labels in the columns `strata` are part of the place."""
    days = _dates(table) if day_zero is None else (day_zero + table.numbers("day")).tolist()
    column = next(filter(table.find, [*LOCATIONS, *filter(None, [region])]), None)
    places = list(map(place_key, table.texts(column))) if column else ["all"] * len(table)
    for name in strata:
        places = [f"{a}\n{b.casefold()}" for a, b in zip(places, table.texts(name), strict=True)]
    return list(zip(places, map(int, days), strict=True))


def observations(
    table: Table, column: str | None, keys: list[PlaceDay], cumulative: bool = False
) -> tuple[dict[PlaceDay, float], set[PlaceDay]]:
    """Reads the observed value of each key, from the latest version if there are several.

    It also gives the keys whose values have yet to change, judging by earlier versions.
    """
    column = column or _first_of(table, _VALUES, "Name the column of observations with --column.")
    values, unfinished = read_counts(table, [column])[0][:, 0], set()
    if (published := publication_dates(table)) is not None:
        unfinished = _unfinished(keys, values, published, cumulative)
        codes = {key: code for code, key in enumerate(dict.fromkeys(keys))}
        values = np.where(
            latest_rows(np.array([codes[k] for k in keys]), published), values, np.nan
        )
    truth: dict[PlaceDay, float] = {}
    for row, (key, value) in enumerate(zip(keys, values, strict=True)):
        if not np.isnan(value) and truth.setdefault(key, value) != value:
            raise InputError(
                "this location and date has another value above", "Keep one.", table.where(row)
            )
    return truth, unfinished


def _unfinished(
    keys: list[PlaceDay], values: np.ndarray, published: np.ndarray, cumulative: bool
) -> set[PlaceDay]:
    places, codes = np.unique([place for place, _ in keys], return_inverse=True)
    days = np.array([day for _, day in keys]).astype("M8[D]")
    rows = Counts(np.arange(len(keys)), days, values, np.zeros(len(keys), bool))
    by_place = [rows.only(codes == code) for code in range(len(places))]
    dates = [np.unique(own.dates) for own in by_place]
    versions = [
        versions_of(own, published, None, own_dates)
        for own, own_dates in zip(by_place, dates, strict=True)
    ]
    found = nowcasts(dates, versions, cumulative, counted=False) or []
    return {
        (place, day)
        for place, nowcast in zip(places.tolist(), found, strict=False)
        for day in nowcast.dates[nowcast.unfinished].astype(int).tolist()
    }
