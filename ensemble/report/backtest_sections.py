"""The sections on a backtest."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ensemble.report.backtest_plots import coverage_by_horizon, forecasts_over_outcomes
from ensemble.report.parts import Picture, ReportTable, Section
from ensemble.results.fit_findings import backtest_findings, day_in_words
from ensemble.results.wording import counted, plain_number, plain_probability

_MOST_ROWS = 300
_HEADER = ["Scored", "WIS", "Relative WIS", "50% coverage", "95% coverage"]


def backtest_sections(result: xr.DataTree) -> Iterator[Section]:
    facts, scores = result.attrs, result["scores"].to_dataset().load()
    targets = scores["target"].values.tolist()
    first, last = (day_in_words(np.datetime64(facts[k])) for k in ("first_round", "last_round"))
    dates = f"{counted(facts['rounds'], 'date')} from {first} to {last}"
    yield Section(
        "The answer",
        findings=backtest_findings(result["summary"].to_dataset().load()),
        text=[
            f"We tested the model on the past. On {first if first == last else dates}, it forecast "
            "from the data known then, and each forecast was compared with what was reported later."
        ],
        caution="Scores flatter a study that was developed on these same dates.",
    )
    yield Section(
        "Scores by horizon",
        text=[
            "A lower weighted interval score (WIS) is better. The relative WIS is over that of a "
            "baseline, which carries the last report forward, with the spread of its past changes."
        ],
        tables=[_score_table(scores, target, "horizon") for target in targets],
    )
    yield Section(
        "Coverage by horizon",
        text=["Intervals that hold lie on their dotted lines. Below them, they are too narrow."],
        pictures=[
            Picture(partial(coverage_by_horizon, result, t), f"Coverage of {t} by horizon")
            for t in targets
        ],
    )
    pictures = []
    for target in targets:
        sizes = np.nan_to_num(scores["wis"].sel(target=target).sum(["round", "horizon"]).values)
        pictures += [
            Picture(
                partial(forecasts_over_outcomes, result, target, region),
                f"Forecasts of {target} over outcomes: {region}",
            )
            for region in scores["region"].values[np.argsort(-sizes, kind="stable")].tolist()
        ]
    yield Section(
        "Forecasts over outcomes",
        text=["Rounds that would overlap are not drawn. The largest errors come first."],
        pictures=pictures,
    )
    for dim in ("round", "region"):
        if scores.sizes[dim] > 1:
            tables = [_score_table(scores, target, dim) for target in targets]
            yield Section(f"Scores by {dim}", tables=tables, folded=True)


def _score_table(scores: xr.Dataset, target: str, dim: str) -> ReportTable:
    """Tabulate a target's mean scores by `dim`, which is "horizon", "round" or "region"."""
    subset = scores.sel(target=target)
    others = [other for other in subset.dims if other != dim]
    means, counts = subset.mean(others), subset["wis"].count(others).values
    shared = subset.where(subset["wis"].notnull() & subset["baseline_wis"].notnull()).sum(others)
    ratios = (shared["wis"] / shared["baseline_wis"].where(shared["baseline_wis"] > 0)).values
    labels = subset[dim].values.astype("M8[D]") if dim == "round" else subset[dim].values
    rows = [
        [
            str(label),
            f"{counts[i]:,}",
            *map(plain_number, (means["wis"].values[i], ratios[i])),
            *(plain_probability(means[name].values[i]) for name in ("coverage50", "coverage95")),
        ]
        for i, label in enumerate(labels[:_MOST_ROWS])
    ]
    return ReportTable([dim.title(), *_HEADER], rows, f"{target}. scores.csv has every forecast.")
