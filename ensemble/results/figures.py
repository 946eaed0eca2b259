"""A sweep's headline figures as text, for the terminal, the report and the explorer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.results.highlights import headline, key_metric
from ensemble.results.measurement import DIED_OUT_METRIC, OVER_METRIC
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import plain_number, plain_probability, plain_range, sentence

_MOST_MEASURES = 6


class Estimate(NamedTuple):
    """A figure and, if it varies between draws, its 95% range."""

    value: str
    interval: str = ""


_OF_OUTBREAK = {
    DIED_OUT_METRIC: "the outbreak dies out: share of draws",
    OVER_METRIC: "the outbreak is over: share of draws",
}


class Figures:
    """One metric's statistics in one scenario, from the group "summary" or "comparison"."""

    def __init__(self, result: xr.DataTree, group: str, metric: str, scenario: str) -> None:
        variables = result.children[group].variables  # Labelled arrays are slow to make.
        variable = variables[metric]
        row = variable.values[variables["scenario"].values.tolist().index(scenario)]
        self.of = dict(zip(variables["statistic"].values.tolist(), row.tolist(), strict=True))
        self.is_share = variable.attrs["metric"] == "exceeded" or metric in _OF_OUTBREAK
        self._is_single = result.attrs["draws"] == 1

    def median(self, sign: int = 1) -> str:
        return plain_number(sign * self.of["median"])

    def interval(self, sign: int = 1) -> str:
        low, high = sorted(sign * self.of[end] for end in ("eti95_lb", "eti95_ub"))
        return "" if np.isnan(low) or low == high else plain_range(low, high)

    def spoken(self, sign: int = 1) -> str:
        """Return the median, followed by its 95% interval in brackets if it has one."""
        return self.median(sign) + (f" ({interval})" if (interval := self.interval(sign)) else "")

    def cell(self, sign: int = 1) -> Estimate:
        if not self.is_share:
            return Estimate(self.median(sign), self.interval(sign))
        share = self.of["mean"]
        return Estimate(("no", "yes")[share > 0] if self._is_single else plain_probability(share))

    def sampling_error(self) -> str:
        if self.is_share:
            return f"\u00b1 {100 * np.nan_to_num(self.of['mcse_mean']):.2g}%"
        error = self.of["mcse_median"]
        return "-" if np.isnan(error) else f"\u00b1 {plain_number(error, 2)}"


def fact_of(result: xr.DataTree, metric: str, key: str) -> str:
    """Return one attribute of a metric in the result's summary."""
    return result.children["summary"].variables[metric].attrs[key]


def title_of(result: xr.DataTree, metric: str) -> str:
    name = _OF_OUTBREAK.get(metric) or fact_of(result, metric, "long_name")
    if result.attrs["draws"] == 1:
        return name.removesuffix(": share of draws")
    if fact_of(result, metric, "metric") == "first_day":
        chances = result["summary"].dataset[metric.removesuffix("first_day") + "exceeded"]
        if (chances.sel(statistic="mean") < 1).any():
            name += ", only of the draws that pass it"
    return name


def scenario_names(result: xr.DataTree) -> list[str]:
    return [str(name) for name in result.children["summary"].variables["scenario"].values]


def compared_metrics(result: xr.DataTree, most: int | None = None) -> list[str]:
    """Return the metrics to compare scenarios by: the key one, probabilities, totals, peaks."""

    def of_kind(*statistics: str) -> list[str]:
        return [name for name in headline(result) if fact_of(result, name, "metric") in statistics]

    # After a fit, whether the outbreak stayed small is mostly known.
    outbreak = [name for name in _OF_OUTBREAK if name in result["summary"].dataset][-1:]
    chances = [*outbreak, *of_kind("exceeded")]
    return list(dict.fromkeys([key_metric(result), *chances, *of_kind("final", "peak")]))[:most]


def scenario_rows(result: xr.DataTree, metrics: Sequence[str]) -> list[list[Estimate]]:
    """Return a table row for each scenario: its name, then its estimate of each metric."""
    return [
        [Estimate(name), *(Figures(result, "summary", metric, name).cell() for metric in metrics)]
        for name in scenario_names(result)
    ]


def intervention_use(result: xr.DataTree, scenario: str) -> dict[str, list[Figures]]:
    """Return the days on and the strength of each intervention that comes on in a scenario."""
    usage: dict[str, list[Figures]] = {}
    for statistic in ("days_on", "strength"):
        for name, variable in result.children["summary"].variables.items():
            if variable.attrs.get("metric") == statistic:
                figures = Figures(result, "summary", str(name), scenario)
                usage.setdefault(variable.attrs["source"], []).append(figures)
    return {label: both for label, both in usage.items() if both[0].of["mean"] > 0}


def largest_reduction(result: xr.DataTree) -> tuple[str, str]:
    """Name the outcome that matters most, and say which scenario lowers it most, at what cost."""
    key, (baseline, *others) = key_metric(result), scenario_names(result)
    changes = {name: Figures(result, "comparison", key, name) for name in others}
    best = min(changes, key=lambda name: changes[name].of["median"])
    what, change = sentence(fact_of(result, key, "long_name")), changes[best]
    before, after = (Figures(result, "summary", key, name) for name in (baseline, best))
    text = f'{before.spoken()} with "{baseline}"'
    if not change.of["median"] < 0:
        return what, f"{text}. No other scenario is typically lower."
    text += f', and {after.spoken()} with "{best}"' + ", which lowers it most" * (len(others) > 1)
    text += f". That is {change.spoken(-1)} less"
    if result.attrs["draws"] > 1:
        text += f", and it is lower in {plain_probability(change.of['probability_lower'])} of draws"
    words, used = Vocabulary.of(result), intervention_use(result, best)
    for label, (days, _) in list(used.items())[:_MOST_MEASURES]:
        measure = "its measure" if len(used) == 1 else words.the_measure(label)
        text += f". {sentence(measure)} is in force for {days.spoken()} days"
    return what, f"{text}."
