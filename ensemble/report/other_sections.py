"""The sections on sensitivity and on a fit, and those that end every report."""

import json
import shlex
from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from ensemble.report import fit_plots, sensitivity_plots
from ensemble.report.diagram import MOST_COMPARTMENTS, flow_diagram
from ensemble.report.parts import Picture, Section, Table
from ensemble.report.style import sentence
from ensemble.results.highlights import single_unknowns
from ensemble.results.indices import ranked
from ensemble.results.wording import plain_number, plain_probability, plain_range
from ensemble.study.description import spoken

_MOST_ROWS, _LONGEST_CELL = 300, 600


def sensitivity_section(result: xr.DataTree) -> Section:
    section = Section("Which unknowns matter")
    indices = result["indices"].to_dataset()
    for scenario, target, found in ranked(indices):
        index = str(next(iter(found.data_vars)))
        if not found.sizes["parameter"]:
            continue
        draw = partial(sensitivity_plots.indices, result, target, scenario, index)
        section.pictures.append(Picture(draw, f"{index} of {target}, {scenario}"))
        subject = sentence(found["target_name"].item())
        if scenario == indices["scenario"][0] and subject not in dict(section.findings):
            name, size = (
                found["parameter"][0].item(),
                found[index].sel(statistic="estimate")[0].item(),
            )
            share = f"it has a part in {plain_probability(min(size, 1))} of the variance"
            how = share if index in ("ST", "shapley") else f"its {index} is {plain_number(size)}"
            section.findings.append((subject, f"{spoken(name)} matters most: {how}."))
    for output in result["daily"].dataset["output"].values if "daily" in result.children else ():
        draw = partial(sensitivity_plots.daily_indices, result, str(output))
        section.pictures.insert(0, Picture(draw, f"Total indices of {output}, day by day"))
    section.text = [
        "An unknown with a large share is the one most worth measuring. The shares depend on the "
        "ranges that were assumed. Black lines are 95% intervals for the sampling error."
    ]
    return section


def fit_sections(result: xr.DataTree) -> Iterator[Section]:
    facts, summary = result.attrs, result["summary"].to_dataset()
    regions = summary["region"].values.tolist() if "region" in summary.dims else [None]
    single = single_unknowns(summary)
    checks = {
        k: v
        for k, v in (("r_hat", "R-hat"), ("ess_bulk", "Effective draws"))
        if k in summary["statistic"]
    }
    statistics = summary["statistic"].values.tolist()
    rows: list[list[str | tuple[str, str]]] = []
    for i, region in enumerate(regions[: max(1, _MOST_ROWS // len(single))]):
        for name, values in single.data_vars.items():
            of = dict(zip(statistics, values.values.reshape(-1, len(statistics))[i], strict=True))
            interval = plain_range(of["eti95_lb"], of["eti95_ub"])
            label = f"{region}: {name}" if region else str(name)
            rows.append(
                [
                    label,
                    (plain_number(of["mean"]), interval),
                    *(plain_number(of[k], 4) for k in checks),
                ]
            )
    table = Table(
        ["Parameter", "Mean (95% credible interval)", *checks.values()],
        rows,
        "summary.csv has every row.",
    )
    how = (
        "sampled by NUTS"
        if facts["method"] == "nuts"
        else "approximated by a normal distribution (Laplace)"
    )
    answer = Section(
        "The answer",
        text=[
            f"The model was fitted to data up to {facts['until']}. The posterior was {how}, with "
            f"{facts['draws']:,} draws."
        ],
        caution="These ranges show what the data allow if the model and its priors are right.",
    )
    if "predictions" in result.children:
        answer.tables.append(_forecast_table(result, regions))
    if len(regions) == 1:
        answer.tables.append(table)
    yield answer
    views = [False, True] if "predictions" in result.children else [False]
    pictures = [
        Picture(
            partial(fit_plots.fit, result, str(column), region, forecast),
            f"Fit to {column} {region or ''}",
        )
        for region in regions
        for column in result["observed_data"].data_vars
        for forecast in views
    ]
    yield Section("The fit and the data", text=list(_spans_in_words(result)), pictures=pictures)
    if len(regions) > 1:
        yield Section("Parameters by region", tables=[table], folded=True)


def _spans_in_words(result: xr.DataTree) -> Iterator[str]:
    for spans in result["span_days"].data_vars.values() if "span_days" in result.children else ():
        if spans.size:
            least, most = int(spans.min()), int(spans.max())
            days = f"{least} to {most}" if least < most else str(most)
            yield (
                f'Each fitted count of "{spans.attrs["column"]}" covers {days} '
                f"{'day' if most == 1 else 'days'}, and is drawn at the last."
            )


def _forecast_table(result: xr.DataTree, regions: list[str | None]) -> Table:
    rows: list[list[str | tuple[str, str]]] = []
    for variable in result["predictions"].data_vars.values():
        values = variable.values.reshape(-1, len(regions), variable.sizes["date"])
        for i, region in enumerate(regions[:_MOST_ROWS]):
            for last in np.flatnonzero(np.isfinite(values[0, i]))[-1:]:
                low, middle, high = np.quantile(values[:, i, last], [0.025, 0.5, 0.975])
                name, date = (
                    variable.attrs["column"],
                    str(variable["date"].values[last].astype("M8[D]")),
                )
                if variable.attrs.get("span_days") == 7:
                    date = f"week ending {date}"
                rows.append(
                    [
                        f"{region}: {name}" if region else name,
                        date,
                        (plain_number(middle), plain_range(low, high)),
                    ]
                )
    return Table(
        ["Forecast", "Date", "Median (95% range)"],
        rows,
        "forecast.csv has every date and quantile.",
    )


def closing_sections(result: xr.DataTree) -> Iterator[Section]:
    facts, described = result.attrs, json.loads(result.attrs["description"])
    model = Section(
        f"The model: {facts['model_name']}", text=[described["about"]] if described["about"] else []
    )
    model.text += [f"Source: {described['source']}."] if described["source"] else []
    model.text += ["People in the orange boxes compete for beds."] if described["limited"] else []
    if 0 < len(described["compartments"]) <= MOST_COMPARTMENTS:
        model.pictures.append(
            Picture(partial(flow_diagram, result), "The model's compartments and flows")
        )
    yield model

    def rows(uncertain: bool) -> list[list[str | tuple[str, str]]]:
        chosen = [p for p in described["parameters"] if p["uncertain"] == uncertain]
        return [[(p["name"], p["about"]), p["value"][:_LONGEST_CELL]] for p in chosen[:_MOST_ROWS]]

    assumptions = Section(
        "Assumptions", tables=[Table(["Unknown", "Drawn from"], rows(True), numeric=False)]
    )
    assumptions.text = [
        f"{a} and {b} have a correlation of {r:g}."
        for a, b, r in described["correlations"][:_MOST_ROWS]
    ]
    assumptions.text += ["People move one by one, at random."] * described["stochastic"]
    if any(described["scenarios"].values()):
        changes = [
            [k, "; ".join(v)[:_LONGEST_CELL] or "none"] for k, v in described["scenarios"].items()
        ]
        assumptions.tables.append(Table(["Scenario", "Changes"], changes, numeric=False))
    yield assumptions
    yield Section(
        "Fixed values",
        tables=[Table(["Parameter", "Value"], rows(False), numeric=False)],
        folded=True,
    )

    versions = ", ".join(
        f"{name} {version}" for name, version in json.loads(facts["versions"]).items()
    )
    yield Section(
        "How to run it again",
        text=[
            f"This ran on the {facts['engine']} engine ({facts['device']}, {facts['precision']}) "
            f"with {versions}.",
            'The store holds the whole study too, in its attribute "study".',
        ],
        code=_command(result),
    )


def _command(result: xr.DataTree) -> str:
    facts, study = result.attrs, json.loads(result.attrs["study"])
    words = [
        "ensemble",
        "run" if facts["kind"] == "sweep" else facts["kind"],
        facts["study_file"] or "STUDY",
    ]
    words += ["--draws", study["draws"], "--seed", facts["seed"]]
    if facts["kind"] == "fit":
        words += ["--data", facts["data"], "--until", facts["until"]]
    else:
        words += [
            "--precision",
            facts["precision"],
            *(["--engine", "xla"] * (facts["engine"] == "xla")),
        ]
    if facts["kind"] == "sensitivity":
        words += [word for method in facts["methods"].split() for word in ("--method", method)]
        words += [
            word for target in json.loads(facts["chosen_targets"]) for word in ("--target", target)
        ]
    return shlex.join(map(str, words))
