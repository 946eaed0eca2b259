"""The sections of a sweep's report that compare its scenarios."""

import json
from collections.abc import Iterator, Sequence
from functools import partial

import xarray as xr

from ensemble.report import sweep_plots as plots
from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.report.style import sentence
from ensemble.results.figures import (
    Figures,
    compared_metrics,
    fact_of,
    scenario_names,
    scenario_rows,
    title_of,
)
from ensemble.results.highlights import headline, key_metric, totals
from ensemble.results.wording import plain_probability

_MOST_MEASURES, _MOST_COLUMNS, _MOST_LEADING_OUTPUTS = 6, 4, 3


def what_figures_are(result: xr.DataTree) -> str:
    draws, described = result.attrs["draws"], json.loads(result.attrs["description"])
    text = f"Each figure is the median of {draws:,} draws, with the range that holds 95% of them."
    text = "These figures are from a single run." if draws == 1 else text
    return f"{text} {described.get('population', '')}".strip()


def caution_of(result: xr.DataTree) -> str:
    if result.attrs["draws"] == 1:
        return (
            "One run shows no uncertainty. It is what would follow from this model and the values "
            "listed below, and is not a forecast."
        )
    if json.loads(result.attrs["study"]).get("draws_from"):
        return (
            "These ranges come from the given draws of the parameters and from this model's "
            "structure. This run compared nothing with data."
        )
    return (
        "These ranges express the assumptions listed below (the priors), not data. They show what "
        "would follow if the model and those assumptions hold, and are not a forecast."
    )


def comparison_section(result: xr.DataTree) -> Section:
    baseline, *others = scenario_names(result)
    key, metrics, names = (
        key_metric(result),
        compared_metrics(result, _MOST_COLUMNS),
        totals(result),
    )
    header = ["Scenario", *(sentence(title_of(result, metric)) for metric in metrics)]
    compared = dict.fromkeys(fact_of(result, metric, "source") for metric in metrics)
    outputs = [output for output in compared if output in names][:_MOST_LEADING_OUTPUTS]
    pictures = [Picture(partial(plots.comparison, result), "Reduction by scenario")]
    pictures += [
        Picture(partial(plots.scenario_bands, result, o), f"{o} by scenario") for o in outputs
    ]
    paired = (
        f'Every scenario runs on the same draws, so a reduction against "{baseline}" is worked out '
        "draw by draw. "
    )
    return Section(
        "Scenarios compared",
        findings=[_best_scenario(result, key, baseline, others)],
        text=[what_figures_are(result)],
        caution=caution_of(result),
        pictures=pictures,
        tables=[
            ReportTable(
                header,
                scenario_rows(result, metrics),
                paired
                * (result.attrs["draws"] > 1)
                + "A negative reduction is a rise. What a scenario only puts off beyond the last "
                "day counts as a reduction too.",
            )
        ],
        tables_first=True,
    )


def scenario_details(result: xr.DataTree) -> Iterator[Section]:
    names = scenario_names(result)
    if len(names) > 1:
        key = key_metric(result)
        kinds = ("final", "peak", "days")
        compared = [m for m in headline(result) if fact_of(result, m, "metric") in kinds]
        tables = [_reductions(result, m) for m in sorted(compared, key=lambda m: m != key)]
        yield Section("Each outcome by scenario", tables=tables, folded=True)
    rows: list[Sequence[TableCell]] = [
        [name, label, *(figures.cell() for figures in both)]
        for name in names
        for label, both in _intervention_use(result, name).items()
    ]
    if rows:
        header = ["Scenario", "Intervention", "Days on", "Summed strength"]
        caption = "Medians, with 95% ranges. " * (result.attrs["draws"] > 1) + (
            "Strength adds up the size of the change day by day: ten days at a scale of 0.7 make 3."
        )
        table = ReportTable(header, rows, caption)
        yield Section("How long the measures last", tables=[table], folded=len(names) > 1)


def _intervention_use(result: xr.DataTree, scenario: str) -> dict[str, list[Figures]]:
    """Return the days on and the strength of each intervention that comes on in a scenario."""
    usage: dict[str, list[Figures]] = {}
    for statistic in ("days_on", "strength"):
        for name, variable in result["summary"].data_vars.items():
            if variable.attrs.get("metric") == statistic:
                figures = Figures(result, "summary", str(name), scenario)
                usage.setdefault(variable.attrs["source"], []).append(figures)
    return {label: both for label, both in usage.items() if both[0].of["mean"] > 0}


def _best_scenario(
    result: xr.DataTree, key: str, baseline: str, others: list[str]
) -> tuple[str, str]:
    changes = {name: Figures(result, "comparison", key, name) for name in others}
    best = min(changes, key=lambda name: changes[name].of["median"])
    what, change = fact_of(result, key, "long_name"), changes[best]
    is_single = result.attrs["draws"] == 1
    if not change.of["median"] < 0:
        return (
            "Scenarios",
            f'none has a lower {"value" if is_single else "median"} than "{baseline}" for {what}.',
        )
    share = f", and is the lower in {plain_probability(change.of['probability_lower'])} of draws"
    costs = "".join(
        f" Its measure {label} is on for {days.spoken()} days."
        for label, (days, _) in list(_intervention_use(result, best).items())[:_MOST_MEASURES]
    )
    lowers = f'"{best}" lowers {what} by {change.spoken(-1)}'
    return "Largest reduction", f"{lowers}{share * (not is_single)}.{costs}"


def _reductions(result: xr.DataTree, metric: str) -> ReportTable:
    header = [sentence(title_of(result, metric)), "Median", "Reduction", "Chance it is lower"]
    if result.attrs["draws"] == 1:
        header[1:] = "Value", "Reduction"
    rows: list[Sequence[TableCell]] = []
    for i, (name, cell) in enumerate(scenario_rows(result, [metric])):
        row: list[TableCell] = [name, cell, "", ""]
        if i:
            change = Figures(result, "comparison", metric, name.value)
            row[2:] = change.cell(-1), plain_probability(change.of["probability_lower"])
        rows.append(row[: len(header)])
    return ReportTable(header, rows)
