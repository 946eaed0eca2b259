"""Scores a hubverse forecast against what was later observed."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from ensemble.errors import InputError, Location, shorten
from ensemble.forecasting import score_files
from ensemble.forecasting.matching import ObservationMatcher, PlaceDay, stored_span
from ensemble.forecasting.ranking import relative_scores
from ensemble.inputs.series.notes import date_notes
from ensemble.inputs.tables.table import Table, read_table

MEASURES = ("wis", "mae", "coverage50", "coverage95")
# Counts that are mostly above this cannot be what a forecast below 1 is about.
_FEW = 5


class Score(NamedTuple):
    """Mean scores over `forecasts` pairs of a location and a date.

    `wis` is the weighted interval score, and `mae` the median's absolute error. An interval's
    coverage is NaN if the forecast lacks its quantiles. `model` is named if it is one of several.
    """

    target: str
    horizon: str
    forecasts: int
    wis: float
    mae: float
    coverage50: float
    coverage95: float
    relative_wis: float = np.nan
    model: str = ""


# The quantiles by their level, for each horizon, place and day.
_Forecasts = dict[tuple[str, PlaceDay], dict[float, float]]


def score(
    forecast: Path,
    observed: Path,
    target: str | None,
    column: str | None,
    span_days: int | None = None,
) -> tuple[list[Score], int, list[str]]:
    """Returns the scores by horizon and overall, the number of unobserved forecasts, and notes.

    A file of several models gives each one's overall score instead, with the best first.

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
    truth, unfinished = score_files.observations(truth_table, column, keys)
    if not column and not truth_table.find("target"):
        _refuse_shares_against_counts(target, table.numbers("value"), truth, truth_table)
    by_model = _read_forecasts(table, strata)

    central: dict[PlaceDay, list[float]] = defaultdict(list)
    for forecasts in by_model.values():
        for (_, place), quantiles in forecasts.items():
            central[place].append(quantiles[min(quantiles, key=lambda level: abs(level - 0.5))])
    medians = {place: median(values) for place, values in central.items()}
    matcher, span = ObservationMatcher(medians, truth), span_days or stored_span(forecast, target)
    answers = matcher.observations(target or "", span, stated=bool(span_days)) if medians else {}
    if not answers.keys() & medians.keys():
        raise InputError(
            "no location and date of the forecast has an observation",
            " ".join(matcher.notes)
            or "Check that the two files name locations alike, and that the dates have passed.",
            Location(str(observed)),
        )
    early = sorted({np.datetime64(day, "D") for _, day in unfinished & medians.keys()})
    before = "Earlier versions show that observations have yet to change on "
    notes += map(str, date_notes("", before, early, ", so these scores are provisional."))
    unmatched = sum(place not in answers for own in by_model.values() for _, place in own)
    scores = {name: _by_horizon(target or "", own, answers) for name, own in by_model.items()}
    if len(by_model) == 1:
        return next(iter(scores.values())), unmatched, notes + matcher.notes
    notes += [f'"{shorten(name)}" has no forecast to score.' for name in scores if not scores[name]]
    skill = relative_scores({k: _losses(own, answers) for k, own in by_model.items() if scores[k]})
    overall = [scores[name][-1]._replace(model=name, relative_wis=skill[name]) for name in skill]
    overall.sort(
        key=lambda own: (np.isnan(own.relative_wis), np.nan_to_num(own.relative_wis), own.wis)
    )
    return overall, unmatched, notes + matcher.notes


def _read_forecasts(table: Table, strata: list[str]) -> dict[str, _Forecasts]:
    levels, values = table.numbers("output_type_id").round(6).tolist(), table.numbers("value")
    horizons = table.texts("horizon") if table.find("horizon") else [""] * len(table)
    tasks = zip(horizons, score_files.keys_of(table, None, strata), strict=True)
    by_model: dict[str, _Forecasts] = defaultdict(lambda: defaultdict(dict))
    for row, (model, task) in enumerate(zip(score_files.models_of(table), tasks, strict=True)):
        quantiles = by_model[model][task]
        if levels[row] in quantiles or not 0 < levels[row] < 1:
            raise InputError(
                "this quantile level is repeated, or is not between 0 and 1",
                "Give each location, date and horizon each level once. If the file holds several "
                'models, name them in a column "model_id".',
                table.where(row),
            )
        quantiles[levels[row]] = values[row]
    return by_model


def _by_horizon(
    target: str, forecasts: _Forecasts, answers: Mapping[PlaceDay, float]
) -> list[Score]:
    """Averages one model's scores for each horizon, and last for all. It may have none."""
    parts: dict[str, list[np.ndarray]] = {horizon: [] for horizon, _ in forecasts}
    for (horizon, place), quantiles in forecasts.items():
        if place in answers:
            levels, values = np.array(list(quantiles.items())).T
            parts[horizon].append(quantile_scores(levels, values, np.array(answers[place])))
    parts["all"] = [row for rows in parts.values() for row in rows]
    return [
        Score(target, horizon, len(rows), *np.mean(rows, axis=0).tolist())
        for horizon, rows in parts.items()
        if horizon and rows
    ]


def _losses(forecasts: _Forecasts, answers: Mapping[PlaceDay, float]) -> dict[Hashable, float]:
    """Gives each quantile's loss, so that two models are compared on the levels that both have."""
    return {
        (horizon, place, level): ((value > answers[place]) - level) * (value - answers[place])
        for (horizon, place), quantiles in forecasts.items()
        if place in answers
        for level, value in quantiles.items()
    }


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
