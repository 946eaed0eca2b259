"""The sections of a sweep's report."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr

from ensemble.report.parts import Picture, ReportTable, Section, TableCell
from ensemble.report.scenario_sections import (
    caution_of,
    comparison_section,
    scenario_details,
    what_figures_are,
)
from ensemble.report.sweep_charts import SweepCharts
from ensemble.results.chance import chance_findings
from ensemble.results.figures import Figures, fact_of, scenario_names, title_of
from ensemble.results.highlights import headline, totals
from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import (
    numerical_error_in_words,
    plain_probability,
    sentence,
)

_MOST_FINDINGS = 6


def sweep_sections(result: xr.DataTree) -> Iterator[Section]:
    baseline, *others = scenario_names(result)
    names, charts = totals(result), SweepCharts(result)
    facts = {output: result["bands"].dataset[name].attrs for output, name in names.items()}
    if others:
        yield comparison_section(result, charts)
    yield _answer(result, baseline, others)

    def fans(scenario: str) -> list[Picture]:
        return [
            Picture(
                partial(charts.bands, output, scenario),
                f"Bands of {about['long_name']}, {scenario}",
            )
            for output, about in facts.items()
        ]

    how_to_read = (
        "The shaded bands hold the draws day by day. Because draws peak on different days, "
        "they understate peaks; the dotted lines enclose whole curves, and show them in full."
    )
    yield Section(
        "Each scenario over time" if others else "Over time",
        text=[how_to_read] * (result.attrs["draws"] > 1),
        pictures=[picture for name in [baseline, *others] for picture in fans(name)],
        folded=bool(others),
    )
    yield from scenario_details(result)
    peaking = [output for output, name in names.items() if f"{name}_peak" in headline(result)]
    if peaking and result.attrs["draws"] > 1:
        pictures = [
            Picture(partial(charts.peaks, o), f"Peaks of {facts[o]['long_name']}") for o in peaking
        ]
        yield Section("How high, and when", pictures=pictures, folded=bool(others))
    split = result["breakdown"].data_vars if "breakdown" in result.children else {}
    if summed := [
        o for o, about in facts.items() if about["accumulates"] and f"{o}_final" in split
    ]:
        pictures = [
            Picture(partial(charts.by_stratum, o), f"{facts[o]['long_name']} by stratum")
            for o in summed
        ]
        yield Section("Who is affected", pictures=pictures, folded=bool(others))


def _answer(result: xr.DataTree, baseline: str, others: list[str]) -> Section:
    metrics = Vocabulary.of(result).by_importance(_reported_metrics(result))
    figures = {metric: Figures(result, "summary", metric, baseline) for metric in metrics}
    is_single = result.attrs["draws"] == 1
    findings = []
    for metric in metrics:
        statistic = fact_of(result, metric, "metric")
        stem = metric.removesuffix(statistic)
        if statistic == "final":
            findings.append(
                (sentence(fact_of(result, metric, "long_name")), f"{figures[metric].spoken()}.")
            )
        elif statistic == "peak":
            day = figures[f"{stem}peak_day"]
            when = f"{'on' if is_single else 'around'} {_day(result, day)}"
            name = sentence(fact_of(result, metric, "long_name").removesuffix(", at the peak"))
            findings.append((name, f"a peak of {figures[metric].spoken()}, {when}."))
        elif statistic == "exceeded":
            share, first = figures[metric].of["mean"], figures[f"{stem}first_day"]
            name = sentence(fact_of(result, metric, "long_name").rpartition(":")[0])
            when = _day(result, first)
            if is_single:
                text = f"from {when}" if share else "never"
            elif share:
                text = f"in {plain_probability(share)} of draws, first around {when}"
            else:
                text = "in no draw"
            findings.insert(1, (name, f"{text}."))
    findings += chance_findings(result)
    header = (
        ["Outcome", "Value"] if is_single else ["Outcome", "Median (95% range)", "Sampling error"]
    )
    rows: list[Sequence[TableCell]] = [
        (sentence(title_of(result, metric)), figure.cell(), figure.sampling_error())[: len(header)]
        for metric, figure in figures.items()
    ]
    sampling = (
        "The sampling (Monte Carlo) error is how far the figure could move with other draws. "
    )
    caption = sampling * (not is_single) + numerical_error_in_words(result.attrs)
    section = Section(
        f"The baseline in full: {baseline}" if others else "The answer",
        findings=findings[:_MOST_FINDINGS],
        tables=[ReportTable(header, rows, caption.strip())],
        folded=bool(others),
    )
    if not others:
        section.text, section.caution = [what_figures_are(result)], caution_of(result)
    return section


def _reported_metrics(result: xr.DataTree) -> list[str]:
    """Return the headline metrics, with the longest spell and the excess of each threshold."""
    metrics = []
    for metric in headline(result):
        metrics.append(metric)
        if fact_of(result, metric, "metric") == "days":
            metrics += [
                metric.removesuffix("days") + statistic for statistic in ("longest", "excess")
            ]
    return metrics


def _day(result: xr.DataTree, figures: Figures) -> str:
    text, day = f"day {figures.spoken()}", figures.of["median"]
    if "date" not in result["bands"].coords or np.isnan(day):
        return text
    first = result["bands"].dataset["date"].values[0].astype("M8[D]")
    return f"{text}, in {(first + np.timedelta64(round(day), 'D')).item():%B %Y}"
