"""Scores a hubverse forecast against what was later observed."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.forecasting import score_files
from ensemble.forecasting.matching import ObservationMatcher, PlaceDay, stored_span
from ensemble.inputs.tables.table import Table, read_table

MEASURES = ("wis", "mae", "coverage50", "coverage95")
# Counts that are mostly above this cannot be what a forecast below 1 is about.
_FEW = 5


class Score(NamedTuple):
    """Mean scores over `forecasts` pairs of a location and a date.

    `wis` is the weighted interval score, and `mae` the median's absolute error. An interval's
    coverage is NaN if the forecast lacks its quantiles.
    """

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
    """Returns the scores by horizon and overall, the number of unobserved forecasts, and notes.

    Args:
        target: The target to score. It may be None if the file has only one.
        column: The column of `observed` that holds the values, if it has no usual name.
        span_days: The days that each forecast covers. By default they are looked up or guessed.
    """
    notes: list[str] = []
    table, truth_table = read_table(forecast), read_table(observed)
    target, table = score_files.scorable(table, target, notes)
    truth_table = score_files.truth_of(truth_table, target)
    zero = score_files.day_zero_of(table, truth_table)
    strata = score_files.shared_strata(table, truth_table)
    keys = score_files.keys_of(truth_table, zero, strata)
    truth = score_files.observations(truth_table, column, keys)
    levels, values = table.numbers("output_type_id").round(6), table.numbers("value")
    if not column and not truth_table.find("target"):
        _refuse_shares_against_counts(target, values, truth, truth_table)
    horizons = table.texts("horizon") if table.find("horizon") else [""] * len(table)
    forecasts: dict[tuple[str, PlaceDay], dict[float, float]] = defaultdict(dict)
    for row, key in enumerate(zip(horizons, score_files.keys_of(table, None, strata), strict=True)):
        if levels[row] in forecasts[key] or not 0 < levels[row] < 1:
            raise InputError(
                "this quantile level is repeated, or is not between 0 and 1",
                "Give each location, date and horizon each level once.",
                table.where(row),
            )
        forecasts[key][levels[row]] = values[row]

    medians = {
        place: quantiles[min(quantiles, key=lambda level: abs(level - 0.5))]
        for (_, place), quantiles in forecasts.items()
    }
    matcher, span = ObservationMatcher(medians, truth), span_days or stored_span(forecast, target)
    answers = matcher.observations(target or "", span, stated=bool(span_days)) if medians else {}
    by_horizon: dict[str, list[list[float]]] = defaultdict(list)
    for (horizon, place), quantiles in forecasts.items():
        if place in answers:
            own_levels, own_values = np.array(list(quantiles.items())).T
            measures = quantile_scores(own_levels, own_values, np.array(answers[place]))
            by_horizon[horizon].append(measures.tolist())
    all_rows = [row for rows in by_horizon.values() for row in rows]
    if not all_rows:
        raise InputError(
            "no location and date of the forecast has an observation",
            " ".join(matcher.notes)
            or "Check that the two files name locations alike, and that the dates have passed.",
            Location(str(observed)),
        )
    parts = {h: by_horizon[h] for h in dict.fromkeys(horizons) if h and h in by_horizon}
    parts["all"] = all_rows
    scores = [
        Score(target or "", h, len(rows), *np.mean(rows, axis=0).tolist())
        for h, rows in parts.items()
    ]
    return scores, len(forecasts) - len(all_rows), notes + matcher.notes


def quantile_scores(levels: np.ndarray, values: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Scores the quantiles on the last axis of `values`. The `MEASURES` are on a new first axis.

    The weighted interval score is twice the mean quantile loss (Bracher et al., 2021):

        WIS = 2 mean_k (1[y < q_k] - level_k) (q_k - y)

    A measure is NaN if the observation y, or a quantile q that it needs, is unknown.
    """
    miss = values - seen[..., None]
    wis = 2 * (((miss > 0) - levels) * miss).mean(-1)

    def at(level: float) -> np.ndarray:
        return miss[..., levels == level][..., 0] if level in levels else np.full_like(wis, np.nan)

    def covers(low: float, high: float) -> np.ndarray:
        return np.where(np.isnan(at(low) + at(high)), np.nan, (at(low) <= 0) & (at(high) >= 0))

    return np.array([wis, abs(at(0.5)), covers(0.25, 0.75), covers(0.025, 0.975)])


def _refuse_shares_against_counts(
    target: str | None, values: np.ndarray, truth: Mapping[PlaceDay, float], table: Table
) -> None:
    observed = np.array(list(truth.values()))
    are_shares = len(values) and values.min() >= 0 and values.max() <= 1 and (values % 1).any()
    if are_shares and len(observed) and not (observed % 1).any() and np.median(observed) > _FEW:
        raise InputError(
            f'the target "{shorten(target or "")}" cannot be scored: it is a proportion, and these '
            "observations are counts",
            "Give the file that observes it, or name its column with --column.",
            table.header_location,
        )
