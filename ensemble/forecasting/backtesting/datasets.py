"""Scores a backtest's forecasts and baseline, and labels the arrays as xarray datasets."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ensemble.forecasting.backtesting.baseline import flat_forecast
from ensemble.forecasting.backtesting.outcomes import Outcomes
from ensemble.forecasting.backtesting.rounds import Round
from ensemble.forecasting.backtesting.task import RoundForecast
from ensemble.forecasting.hub_files import HUB_LEVELS, spans_by_target, targets_of
from ensemble.forecasting.scoring import MEASURES, quantile_scores
from ensemble.inference.data.regions import target_days
from ensemble.inference.request import FitRequest

_CASES = ("target", "round", "region", "horizon")


def backtest_datasets(
    request: FitRequest, rounds: Sequence[Round], results: Sequence[RoundForecast], final: Outcomes
) -> dict[str, xr.Dataset]:
    forecast, targets, spans = (
        request.section.forecast,
        targets_of(request),
        spans_by_target(request),
    )
    assert forecast
    names = list(dict.fromkeys(name for result in results for name in result.regions))
    horizons = np.arange(forecast.days or forecast.weeks or 0) + (not forecast.hub)
    shape, step = (len(rounds), len(names), len(horizons)), 1 if forecast.days else 7
    quantiles, baseline = np.full((2, len(targets), *shape, len(HUB_LEVELS)), np.nan)
    ends = np.full(shape, np.datetime64("NaT", "D"))
    for r, (round_, result) in enumerate(zip(rounds, results, strict=True)):
        for i, region in enumerate(result.fitted(round_)):
            place, days = names.index(region.name), target_days(forecast, region)
            ends[r, place] = region.date_of(days)
            for t, (column, target) in enumerate(targets.items()):
                quantiles[t, r, place] = result.values[column][i, :, : len(HUB_LEVELS)]
                is_total = request.section.observe[column].values == "cumulative"
                history = region.history[column]
                baseline[t, r, place] = flat_forecast(history, days, step, spans[target], is_total)

    has_forecast = ~np.isnat(ends)
    # With the weeks between the rounds, and a few before them, to be drawn.
    lead = np.arange(ends[has_forecast].min() - 4 * step, ends[has_forecast].max(), step)
    dates = np.union1d(ends[has_forecast], lead)
    reported = np.array([final.on(column, names, dates.astype(int)) for column in targets])
    position = np.searchsorted(dates, np.where(has_forecast, ends, dates[0]))
    outcomes = np.where(has_forecast, reported[:, np.arange(len(names))[:, None], position], np.nan)
    scores = dict(zip(MEASURES, quantile_scores(HUB_LEVELS, quantiles, outcomes), strict=True))
    scores["baseline_wis"] = quantile_scores(HUB_LEVELS, baseline, outcomes)[0]

    series = {"target": list(targets.values()), "region": [name or "all" for name in names]}
    references = np.array([round_.reference for round_ in rounds], "M8[s]")
    cases = {**series, "round": references, "horizon": horizons}
    scored = xr.Dataset({name: (_CASES, values) for name, values in scores.items()}, cases)
    forecasts = {
        "forecast": ((*_CASES, "quantile"), quantiles),
        "baseline": ((*_CASES, "quantile"), baseline),
        "outcome": (_CASES, outcomes),
        "days_ahead": (_CASES[1:], (ends - references[:, None, None]) / np.timedelta64(1, "D")),
        "as_of": ("round", np.array([round_.as_of for round_ in rounds], "M8[s]")),
    }
    return {
        "forecasts": xr.Dataset(forecasts, {**cases, "quantile": HUB_LEVELS}),
        "reported": xr.Dataset(
            {"value": (("target", "region", "date"), reported)},
            {**series, "date": dates.astype("M8[s]")},
        ),
        "scores": scored,
        "summary": _summary(scored),
    }


def _summary(scores: xr.Dataset) -> xr.Dataset:
    """Averages the scores by target and horizon, the last of which is "all".

    The relative WIS is over the cases in which both the forecast and the baseline were scored.
    """
    parts = {str(h): scores.sel(horizon=[h]) for h in scores["horizon"].values} | {"all": scores}
    rows = []
    for part in parts.values():
        paired = part.where(part["wis"].notnull() & part["baseline_wis"].notnull()).mean(_CASES[1:])
        means = part[list(MEASURES)].mean(_CASES[1:])
        baseline = paired["baseline_wis"]
        extra = {
            "baseline_wis": baseline,
            "relative_wis": paired["wis"] / baseline.where(baseline > 0),
        }
        rows.append(means.assign(extra).assign(forecasts=part["wis"].count(_CASES[1:])))
    return xr.concat(rows, "horizon").assign_coords(horizon=list(parts)).transpose("target", ...)
