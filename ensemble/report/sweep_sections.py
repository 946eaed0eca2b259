"""The sections of a sweep's report."""

import json
from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ensemble.report import sweep_plots as plots
from ensemble.report.parts import Picture, Section, Table
from ensemble.report.style import sentence
from ensemble.results.chance import chance_findings
from ensemble.results.highlights import headline, key_metric, totals
from ensemble.results.wording import (
    numerical_error_in_words,
    plain_number,
    plain_probability,
    plain_range,
)

_MOST_FINDINGS = 6


def _fact(result: xr.DataTree, metric: str, key: str) -> str:
    return result["summary"].dataset[metric].attrs[key]


class _Figures:
    """One metric's statistics in one scenario."""

    def __init__(self, result: xr.DataTree, group: str, metric: str, scenario: str) -> None:
        found = result[group].dataset[metric].sel(scenario=scenario)
        self.of = dict(zip(found["statistic"].values.tolist(), found.values.tolist(), strict=True))
        self.is_share = _fact(result, metric, "metric") == "exceeded"

    def median(self, sign: int = 1) -> str:
        return plain_number(sign * self.of["median"])

    def interval(self, sign: int = 1) -> str:
        low, high = sorted(sign * self.of[end] for end in ("eti95_lb", "eti95_ub"))
        return "" if np.isnan(low) or low == high else plain_range(low, high)

    def spoken(self, sign: int = 1) -> str:
        return self.median(sign) + (f" ({interval})" if (interval := self.interval(sign)) else "")

    def row(self) -> list[str]:
        if self.is_share:
            return [
                plain_probability(self.of["mean"]),
                "",
                f"{100 * np.nan_to_num(self.of['mcse_mean']):.2g}%",
            ]
        return [self.median(), self.interval(), plain_number(self.of["mcse_median"], 2)]


def sweep_sections(result: xr.DataTree) -> Iterator[Section]:
    baseline, *others = map(str, result["bands"].dataset["scenario"].values)
    names = totals(result)
    facts = {output: result["bands"].dataset[name].attrs for output, name in names.items()}
    yield _answer(result, baseline, others)
    if rows := [row for name in [baseline, *others] for row in _use_rows(result, name)]:
        header = ["Scenario", "Intervention", "Days on", "Summed strength"]
        caption = (
            "Medians, with 95% ranges. Strength adds up the size of the change day by day: ten "
            "days at a scale of 0.7 make 3."
        )
        yield Section("How long the measures last", tables=[Table(header, rows, caption)])

    def fans(scenario: str) -> list[Picture]:
        return [
            Picture(
                partial(plots.bands, result, output, scenario),
                f"Bands of {about['long_name']}, {scenario}",
            )
            for output, about in facts.items()
        ]

    yield Section(
        "Over time",
        text=[
            "The shaded bands hold the draws day by day. Because draws peak on different days, "
            "they understate peaks; the dotted lines enclose whole curves, and show them in full."
        ],
        pictures=fans(baseline),
    )
    peaking = [output for output, name in names.items() if f"{name}_peak" in headline(result)]
    if peaking and result.attrs["draws"] > 1:
        pictures = [
            Picture(partial(plots.peaks, result, o), f"Peaks of {facts[o]['long_name']}")
            for o in peaking
        ]
        yield Section("How high, and when", pictures=pictures)
    split = result["breakdown"].data_vars if "breakdown" in result.children else {}
    if summed := [
        o for o, about in facts.items() if about["accumulates"] and f"{o}_final" in split
    ]:
        pictures = [
            Picture(partial(plots.by_stratum, result, o), f"{facts[o]['long_name']} by stratum")
            for o in summed
        ]
        yield Section("Who is affected", pictures=pictures)
    if others:
        yield from _comparison(result, baseline, others)
        yield Section(
            "Each scenario over time", pictures=[p for s in others for p in fans(s)], folded=True
        )


def _use(result: xr.DataTree, scenario: str) -> dict[str, list[_Figures]]:
    """The days on and the strength of each intervention that comes on in this scenario."""
    found: dict[str, list[_Figures]] = {}
    for statistic in ("days_on", "strength"):
        for name, variable in result["summary"].data_vars.items():
            if variable.attrs.get("metric") == statistic:
                figures = _Figures(result, "summary", str(name), scenario)
                found.setdefault(variable.attrs["source"], []).append(figures)
    return {label: both for label, both in found.items() if both[0].of["mean"] > 0}


def _use_rows(result: xr.DataTree, scenario: str) -> list[list[str | tuple[str, str]]]:
    return [
        [scenario, label, *((x.median(), x.interval()) for x in both)]
        for label, both in _use(result, scenario).items()
    ]


def _answer(result: xr.DataTree, baseline: str, others: list[str]) -> Section:
    metrics = _with_costs(result)
    figures = {metric: _Figures(result, "summary", metric, baseline) for metric in metrics}
    key = key_metric(result)
    findings = []
    for metric in sorted(metrics, key=lambda metric: metric != key):
        statistic = _fact(result, metric, "metric")
        stem = metric.removesuffix(statistic)
        if statistic == "final":
            findings.append(
                (sentence(_fact(result, metric, "long_name")), f"{figures[metric].spoken()}.")
            )
        elif statistic == "peak":
            day = figures[f"{stem}peak_day"]
            when = f"around day {day.spoken()}{_date(result, day.of['median'])}"
            name = sentence(result["bands"].dataset[stem[:-1]].attrs["long_name"])
            findings.append((name, f"a peak of {figures[metric].spoken()}, {when}."))
        elif statistic == "exceeded":
            share, first = figures[metric].of["mean"], figures[f"{stem}first_day"]
            name = sentence(_fact(result, metric, "long_name").rpartition(":")[0])
            text = f"in {plain_probability(share)} of draws" if share else "in no draw"
            if share:
                text += f", first around day {first.spoken()}{_date(result, first.of['median'])}"
            findings.insert(1, (name, f"{text}."))
    findings += chance_findings(result)
    findings = findings[:_MOST_FINDINGS]
    if others:
        findings.append(_best_scenario(result, key, baseline, others))
    draws = result.attrs["draws"]
    rows = [
        [sentence(_fact(result, metric, "long_name")), *figures[metric].row()] for metric in metrics
    ]
    return Section(
        f"The answer: {baseline}" if others else "The answer",
        findings=findings,
        text=[
            f"Each figure is the median of {draws:,} draws, with the range that holds 95% of them "
            f"in brackets. {json.loads(result.attrs['description']).get('population', '')}".strip()
        ],
        caution=(
            "These ranges come from the given draws of the parameters and from this model's "
            "structure. This run compared nothing with data."
            if json.loads(result.attrs["study"]).get("draws_from")
            else "These ranges express the assumptions listed below (the priors), not data. "
            "They show what would follow if the model and those assumptions hold, and are not a "
            "forecast."
        ),
        tables=[
            Table(
                ["Outcome", "Median (95% range)", "Sampling error"],
                [
                    [name, (median, interval), f"\u00b1 {error}" if error != "-" else error]
                    for name, median, interval, error in rows
                ],
                "The sampling (Monte Carlo) error is how far the figure could move with other "
                f"draws. {numerical_error_in_words(result.attrs)}".strip(),
            )
        ],
    )


def _with_costs(result: xr.DataTree) -> list[str]:
    metrics = []
    for metric in headline(result):
        metrics.append(metric)
        if _fact(result, metric, "metric") == "days":
            metrics += [
                metric.removesuffix("days") + statistic for statistic in ("longest", "excess")
            ]
    return metrics


def _date(result: xr.DataTree, day: float) -> str:
    if "date" not in result["bands"].coords or np.isnan(day):
        return ""
    return f", in {result['bands'].dataset['date'].values[round(day)].astype('M8[D]').item():%B %Y}"


def _best_scenario(
    result: xr.DataTree, key: str, baseline: str, others: list[str]
) -> tuple[str, str]:
    changes = {name: _Figures(result, "comparison", key, name) for name in others}
    best = min(changes, key=lambda name: changes[name].of["median"])
    what, change = _fact(result, key, "long_name"), changes[best]
    if not change.of["median"] < 0:
        return "Scenarios", f'none has a lower median than "{baseline}" for {what}.'
    share = plain_probability(change.of["probability_lower"])
    costs = "".join(
        f" Its measure {label} is on for {days.spoken()} days."
        for label, (days, _) in list(_use(result, best).items())[:_MOST_FINDINGS]
    )
    return (
        "Largest reduction",
        f'"{best}" lowers {what} by {change.spoken(-1)}, and is the lower in {share} of draws.'
        + costs,
    )


def _comparison(result: xr.DataTree, baseline: str, others: list[str]) -> Iterator[Section]:
    key, tables = key_metric(result), []
    compared = [
        m for m in headline(result) if _fact(result, m, "metric") in ("final", "peak", "days")
    ]
    for metric in sorted(compared, key=lambda metric: metric != key):
        rows: list[list[str | tuple[str, str]]] = []
        for name in [baseline, *others]:
            own = _Figures(result, "summary", metric, name)
            rows.append([name, (own.median(), own.interval()), "", ""])
            if name != baseline:
                change = _Figures(result, "comparison", metric, name)
                rows[-1][2:] = (
                    (change.median(-1), change.interval(-1)),
                    plain_probability(change.of["probability_lower"]),
                )
        header = [
            sentence(_fact(result, metric, "long_name")),
            "Median",
            "Reduction",
            "Chance it is lower",
        ]
        tables.append(Table(header, rows))
    pictures = [Picture(partial(plots.comparison, result), "Reduction by scenario")]
    pictures += [
        Picture(partial(plots.scenarios, result, o), f"{o} by scenario") for o in totals(result)
    ]
    text = (
        "Every scenario runs on the same draws, so a reduction is worked out draw by draw against "
        f'"{baseline}". '
        "A negative reduction is a rise. The small figures are 95% ranges. What a "
        "scenario only puts off beyond the last day counts as a reduction too."
    )
    yield Section("Scenarios compared", text=[text], pictures=pictures, tables=tables[:1])
    if tables[1:]:
        yield Section("Other outcomes by scenario", tables=tables[1:], folded=True)
