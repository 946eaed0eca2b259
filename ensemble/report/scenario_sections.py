"""The sections of a sweep's report that compare its scenarios."""

import json
from collections.abc import Iterator, Sequence
from functools import partial

import xarray as xr

from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.report.sweep_charts import SweepCharts, comparison
from ensemble.results.figures import (
    Figures,
    compared_metrics,
    fact_of,
    intervention_use,
    largest_reduction,
    scenario_names,
    scenario_rows,
    title_of,
)
from ensemble.results.highlights import headline, key_metric, totals
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import WHAT_A_DRAW_IS, plain_probability, sentence

_MOST_COLUMNS, _MOST_LEADING_OUTPUTS = 4, 3


def what_figures_are(result: xr.DataTree) -> str:
    draws, described = result.attrs["draws"], json.loads(result.attrs["description"])
    text = (
        f"Each figure is the median of {draws:,} draws, followed by the range that holds 95% of "
        f"them. {WHAT_A_DRAW_IS}"
    )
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


def comparison_section(result: xr.DataTree, charts: SweepCharts) -> Section:
    baseline, names = scenario_names(result)[0], totals(result)
    metrics = compared_metrics(result, _MOST_COLUMNS)
    header = ["Scenario", *(sentence(title_of(result, metric)) for metric in metrics)]
    compared = dict.fromkeys(fact_of(result, metric, "source") for metric in metrics)
    outputs = [output for output in compared if output in names][:_MOST_LEADING_OUTPUTS]
    pictures = [Picture(partial(comparison, result), "Reduction by scenario")]
    pictures += [Picture(partial(charts.scenario_bands, o), f"{o} by scenario") for o in outputs]
    paired = (
        f'Every scenario runs on the same draws, so a reduction against "{baseline}" is worked out '
        "draw by draw. "
    )
    return Section(
        "Scenarios compared",
        findings=[largest_reduction(result)],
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
    names, words = scenario_names(result), Vocabulary.of(result)
    if len(names) > 1:
        key = key_metric(result)
        kinds = ("final", "peak", "days")
        compared = [m for m in headline(result) if fact_of(result, m, "metric") in kinds]
        tables = [_reductions(result, m) for m in sorted(compared, key=lambda m: m != key)]
        yield Section("Each outcome by scenario", tables=tables, folded=True)
    rows: list[Sequence[TableCell]] = [
        [name, sentence(words.measure(label)), *(figures.cell() for figures in both)]
        for name in names
        for label, both in intervention_use(result, name).items()
    ]
    if rows:
        header = ["Scenario", "Intervention", "Days on", "Summed strength"]
        caption = "Medians, with 95% ranges. " * (result.attrs["draws"] > 1) + (
            "Strength adds up the size of the change day by day: ten days at a scale of 0.7 make 3."
        )
        table = ReportTable(header, rows, caption)
        yield Section("How long the measures last", tables=[table], folded=len(names) > 1)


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
