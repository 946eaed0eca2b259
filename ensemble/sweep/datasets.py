"""The summary datasets of a sweep: bands, threshold levels, summaries and comparisons."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import xarray as xr

from ensemble.engines.histogram import RELATIVE_ERROR
from ensemble.language.expressions import Expression
from ensemble.results import bands, summary
from ensemble.results.cautions import headline_metrics
from ensemble.results.measurement import Measures, Variable, columns_of
from ensemble.study.captions import captions, is_running_total, metric_in_words
from ensemble.study.probing import daily_values
from ensemble.study.study import Study


def coordinates(study: Study, variables: Sequence[Variable], daily: bool) -> dict[str, Any]:
    coords: dict[str, Any] = {"scenario": [scenario.name for scenario in study.scenarios]}
    if daily:
        coords["day"] = study.recorded_days
        if study.start_date:
            dates = np.datetime64(study.start_date) + coords["day"].astype("m8[D]")
            coords["date"] = "day", dates.astype("M8[s]")
    return coords | {dim: list(study.model.strata[dim]) for v in variables for dim in v.dims}


def labelled_bands(
    study: Study, measures: Measures, quantiles: np.ndarray, exact: bool = True
) -> xr.Dataset:
    """Label quantiles of the shape (scenario, level, day, column) as the dataset "bands"."""
    series = measures.series
    method = {
        "method": "exact" if exact else "histogram",
        "relative_error": 0.0 if exact else RELATIVE_ERROR,
        "draws": study.draws,
    }
    variables = {
        v.name: (
            ("scenario", "quantile", "day", *v.dims),
            quantiles[..., columns].reshape(*quantiles.shape[:3], *v.shape),
            {
                **method,
                **captions(study, v.source, study.record_every_days),
                "output": v.source,
                "accumulates": int(is_running_total(study, v.source)),
            },
        )
        for v, columns in columns_of(series)
    }
    return xr.Dataset(
        variables, coordinates(study, series, True) | {"quantile": bands.LEVELS}, method
    )


def medians(daily: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the median of each output's total over strata, as (scenario, day)."""
    totals = [variable for variable in daily.data_vars.values() if variable.ndim == 3]
    middle = bands.LEVELS.tolist().index(0.5)
    return {v.attrs["output"]: v.values[:, middle] for v in totals}


def labelled_curve_bands(study: Study, envelopes: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label the envelopes of the most central kept trajectories of each output's total."""
    dims = "scenario", "level", "bound", "day"
    return xr.Dataset(
        {name: (dims, values) for name, values in envelopes.items()},
        coordinates(study, [], True) | {"level": bands.CURVE_LEVELS, "bound": ["low", "high"]},
        {"draws": study.keep},
    )


def threshold_levels(study: Study) -> xr.Dataset:
    """Return each threshold's daily level, with unknowns at their medians and triggers off."""
    variables = {}
    for name, threshold in study.thresholds.items():
        level, days = Expression("", threshold.level, study.place), study.recorded_days
        values = [daily_values(study, i, level, days) for i in range(len(study.scenarios))]
        facts = {
            "output": threshold.output,
            "long_name": captions(study, threshold.level)["long_name"]
            if isinstance(threshold.level, str)
            else "threshold",
        }
        variables[name] = ("scenario", "day"), np.array(values), facts
    return xr.Dataset(variables, coordinates(study, [], True))


def submit_summary(
    study: Study,
    measures: Measures,
    variables: Sequence[Variable],
    pool: Executor,
    first_draws: Callable[[str, str], np.ndarray],
    later: Mapping[str, np.ndarray],
    paired: bool,
) -> Callable[[], xr.Dataset]:
    """Start summarising metrics and unknowns on `pool`.

    Args:
        first_draws: Takes a group and a name, and returns that variable's values in the first
            `summary.INTERVAL_DRAWS` draws.
        later: Each variable's tally of the remaining draws.
        paired: Whether to summarise each metric's difference from the baseline in the same draw.

    Returns:
        A function that waits for the work and returns the dataset.
    """
    statistics = [*summary.STATISTICS, *(summary.SIGNS if paired else ())]

    def summarise(v: Variable) -> xr.Variable:
        first = first_draws("metrics" if v.statistic else "prior", v.name)
        if paired:
            first = first[:, 1:] - first[:, :1]
        stats = summary.summary_statistics(first.reshape(len(first), -1).T, later.get(v.name, 0))
        values = np.stack([stats[name] for name in statistics], axis=-1)
        if not v.statistic:
            return xr.Variable("statistic", values[0])
        name, units = metric_in_words(study, v.source, v.statistic)
        facts = {"long_name": name, "units": units, "source": v.source, "metric": v.statistic}
        dims = "scenario", *v.dims, "statistic"
        return xr.Variable(dims, values.reshape(-1, *v.shape, len(statistics)), facts)

    described = zip((v.name for v in variables), pool.map(summarise, variables), strict=True)
    labels = coordinates(study, variables, False) | {"statistic": statistics}
    attributes = {
        "interval_draws": min(study.draws, summary.INTERVAL_DRAWS),
        "headline": json.dumps(headline_metrics(study, measures.series)),
    }
    if paired:
        attributes["baseline"], *labels["scenario"] = labels["scenario"]
    return lambda: xr.Dataset(dict(described), labels, attributes)
