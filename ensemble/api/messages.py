"""What the commands print."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ensemble.results.wording import (
    counted,
    numerical_error_in_words,
    plain_number,
    plain_range,
)

if TYPE_CHECKING:
    import xarray as xr

    from ensemble.api.checking import CheckedFile
    from ensemble.api.doctor import EngineCheck
    from ensemble.inputs.series.observed import ObservedSeries
    from ensemble.language.model import Model

_MOST_RANKED, _MOST_COLUMNS, _NAME_WIDTH = 20, 4, 14
_MOST_PER_TARGET = 3
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
TableCell = str | tuple[str, str]


def say(text: str, err: bool = False) -> None:
    """Print text. Control characters, which may come from a user's file, are replaced by "?"."""
    click.echo(_CONTROL_CHARACTERS.sub("?", text), err=err)


def warn(message: str) -> None:
    say(f"Warning: {message}", err=True)


def table(
    header: Sequence[str], rows: Iterable[Sequence[TableCell]], text_columns: int = 1
) -> None:
    """Print a table whose first `text_columns` are aligned left, and the others right.

    A cell is text or a pair of a figure and its range. Ranges go on a second line if the table
    would be too wide.
    """
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    listed = list(rows)

    def texts(template: str) -> list[list[str]]:
        return [
            [x if isinstance(x, str) else template.format(*x) if x[1] else x[0] for x in row]
            for row in listed
        ]

    cells = texts("{} ({})")
    if sum(3 + max(map(len, x)) for x in zip(header, *cells, strict=False)) > _width():
        cells = texts("{}\n{}")
    shown = Table(box=SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for i, title in enumerate(header):
        shown.add_column(
            Text(title), justify="left" if i < text_columns else "right", overflow="fold"
        )
    for row in cells:
        shown.add_row(*(Text(_CONTROL_CHARACTERS.sub("?", cell)) for cell in row))
    # In a notebook, rich would display the table apart from the lines around it.
    Console(width=_width(), force_jupyter=False).print("", shown, "")


def _width() -> int:
    from rich.console import Console

    return Console().width if sys.stdout.isatty() else 160


def _table_of_first_columns(header: Sequence[str], rows: Sequence[Sequence[TableCell]]) -> None:
    """Print a table with only as many of its columns of figures as fit the terminal."""
    room, count = _width() - _NAME_WIDTH, 1
    for i, title in list(enumerate(header))[1 : 1 + _MOST_COLUMNS]:
        # A long title is wrapped.
        room -= 3 + max([*map(len, title.split()), *(len(line) for row in rows for line in row[i])])
        count += room >= 0 or i == 1
    table(header[:count], [row[:count] for row in rows])


def show_ending(tree: "xr.DataTree", folder: Path | None) -> None:
    """Print what ends every job: its numerical error, and for a command its warnings and files."""
    if error := numerical_error_in_words(tree.attrs):
        say(error)
    if folder is None:
        return
    for message in json.loads(tree.attrs["warnings"]):
        warn(message)
    files = sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    say(f"In {folder}: {', '.join(files)}")


def interval(statistics: "xr.DataArray") -> str:
    """Format the 95% equal-tailed interval of one variable of a summary."""
    low, high = (float(statistics.sel(statistic=end)) for end in ("eti95_lb", "eti95_ub"))
    return "-" if math.isnan(low) else plain_range(low, high)


def show_sweep(tree: "xr.DataTree", folder: Path | None) -> None:
    from ensemble.results import figures
    from ensemble.results.chance import chance_findings
    from ensemble.results.highlights import headline
    from ensemble.results.vocabulary import Vocabulary

    facts, (baseline, *others) = tree.attrs, figures.scenario_names(tree)
    is_single = facts["draws"] == 1
    runs = "a single run" if is_single else f"{facts['draws']:,} draws"
    say(
        f"{facts['model_name']}: {runs} on the {facts['engine']} engine "
        f"({facts['device']}, {facts['precision']})"
    )
    if people := json.loads(facts["description"]).get("population"):
        say(people)
    if others:
        metrics = figures.compared_metrics(tree)
        say(": ".join(figures.largest_reduction(tree)))
        titles = [figures.title_of(tree, metric) for metric in metrics]
        _table_of_first_columns(["scenario", *titles], figures.scenario_rows(tree, metrics))
        ranges = "Medians with 95% equal-tailed intervals, or shares of draws. " * (not is_single)
        say(f"{ranges}summary.csv has every metric.")
    else:
        header = ["value"] if is_single else ["median", "95% equal-tailed interval"]
        rows = []
        for name in Vocabulary.of(tree).by_importance(headline(tree)):
            statistics = figures.Figures(tree, "summary", name, baseline)
            value, spread = statistics.cell()
            value += " of draws" * (statistics.is_share and not is_single)
            title = figures.title_of(tree, name).removesuffix(": share of draws")
            rows.append([title, value, spread][: 1 + len(header)])
        table(["outcome", *header], rows)
    for subject, text in chance_findings(tree):
        say(f"{subject}: {text}")
    show_ending(tree, folder)


def show_sensitivity(tree: "xr.DataTree", folder: Path | None) -> None:
    from ensemble.results.index_findings import cases, findings
    from ensemble.results.indices import index_cell, indices_of, leading_indices, ranked, ranking_of

    indices = indices_of(tree)
    say(f"{tree.attrs['model_name']}: which unknowns matter, with 95% bootstrap intervals")
    for subject, statement in findings(tree):
        say(f"{subject}: {statement}")
    rows: list[list[TableCell]]
    rankings = [ranking for *_, ranking in ranked(indices) if ranking.sizes["parameter"]]
    if len(rankings) <= len(leading_indices(indices)):
        for ranking in rankings:
            rows = [
                [str(name), *(index_cell(v.isel(parameter=i)) for v in ranking.values())]
                for i, name in enumerate(ranking["parameter_name"].values[:_MOST_RANKED])
            ]
            table([ranking["target_name"].item(), *map(str, ranking.data_vars)], rows)
    else:
        for index in leading_indices(indices):
            rows = []
            for case in cases(tree, index)[:_MOST_RANKED]:
                ranking = ranking_of(indices, (index,), case.scenario, case.target)
                for i, name in enumerate(ranking["parameter_name"].values[:_MOST_PER_TARGET]):
                    cell = index_cell(ranking[index].isel(parameter=i))
                    rows.append(["" if i else case.title, str(name), cell])
            table(["outcome", "leading unknowns", index], rows, text_columns=2)
        say("indices.csv has every index, unknown and scenario.")
    show_ending(tree, folder)


def show_fit(tree: "xr.DataTree", folder: Path | None) -> None:
    from ensemble.results.fit_findings import METHODS, estimates, findings, unknown_in_words

    facts = tree.attrs
    how = METHODS[facts["method"]]
    say(f"{facts['model_name']}: {facts['draws']:,} draws by {how}, on data up to {facts['until']}")
    found, words = estimates(tree), unknown_in_words(tree)
    if (regions := found.sizes.get("region", 1)) > 1:
        header = [f"posterior mean over {regions} regions", "lowest", "median", "highest"]
        rows = [
            [*map(plain_number, v.sel(statistic="mean").quantile([0, 0.5, 1]).values)]
            for v in found.data_vars.values()
        ]
    else:
        checks = [name for name in ("r_hat", "ess_bulk") if name in found.get("statistic", ())]
        header = ["parameter", "mean", "sd", "95% equal-tailed interval", *checks]
        rows = [
            [
                *(plain_number(v.sel(statistic=s).item()) for s in ("mean", "sd")),
                interval(v.squeeze()),
                *(plain_number(v.sel(statistic=s).item(), 4) for s in checks),
            ]
            for v in found.data_vars.values()
        ]
    # The analyst needs the identifier too, to find the prior in the study file.
    names = [words(n) + f" ({n})" * (n not in words(n).split()) for n in map(str, found.data_vars)]
    if names:
        table(header, [[name, *row] for name, row in zip(names, rows, strict=True)])
    for subject, statement in findings(tree):
        say(f"{subject}: {statement}")
    show_ending(tree, folder)


def show_series(series: "ObservedSeries", column: str) -> None:
    values = [str(value).removesuffix(".0") for value in series.values[column].tolist()]
    lines = [
        f"{date},{value}"
        for date, value in zip(series.days if series.by_day else series.dates, values, strict=True)
        if value != "nan"
    ]
    say("\n".join(["day,value" if series.by_day else "date,value", *lines]))
    for note in series.notes:
        say(f"Note: {note}", err=True)


def show_check(path: Path, found: "CheckedFile") -> None:
    from ensemble.study.description import day_zero_in_words, series_in_words
    from ensemble.study.population.sources import data_sources

    study, model = found.study, found.study.model
    if found.is_model:
        say(
            f"{path} is a valid model: {counted(len(model.compartments), 'compartment')}, "
            f"{counted(len(model.flows), 'flow')}."
        )
    else:
        say(
            f"{path} is a valid study of {model.name}: {counted(study.draws, 'draw')}, "
            f"{counted(study.days, 'day')}, {counted(len(study.scenarios), 'scenario')}."
        )
    fit = study.data.get("fit")
    if not (isinstance(fit, dict) and fit.get("from_data")):
        say(day_zero_in_words(study))
    for line in [*series_in_words(study), *data_sources(study.data)]:
        say(line)
    if study.unknowns:
        rows = [
            [
                unknown.name,
                unknown.distribution.describe() if unknown.distribution else "given draws",
            ]
            for unknown in study.unknowns
        ]
        table(["unknown", "drawn from"], rows, text_columns=2)
    for decision in study.decisions:
        say(f"{decision.name} is {decision.describe()}.")
    for message in study.warnings:
        warn(message)


def show_models(models: Sequence["Model"]) -> None:
    table(["model", "about"], [[model.name, model.about] for model in models], text_columns=2)
    say('"ensemble models NAME" describes one, and "ensemble new NAME" prints an example study.')


def show_model(model: "Model") -> None:
    say(f"{model.name}: {model.about}" + (f"\nSource: {model.source}" if model.source else ""))
    say(
        f"Solved by {model.integrator} with {counted(model.steps_per_day, 'step')} a day, for "
        f"{counted(model.days, 'day')}."
    )
    for name, labels in model.strata.items():
        say(f"{name}: {', '.join(labels)}")
    rows = [
        [name, ", ".join(f"{x:.10g}" for x in p.default.flat), f"{p.low:g} to {p.high:g}", p.about]
        for name, p in model.parameters.items()
    ]
    table(["parameter", "default", "range", "meaning"], rows, text_columns=4)
    say(f"Default outputs: {', '.join(model.outputs)}")
    say(f"Other outputs: {', '.join(n for n in model.observable if n not in model.outputs)}")


def show_doctor(machine: Sequence[str], findings: Iterable["EngineCheck"]) -> bool:
    """Print each check as a row of Markdown when it ends, and return whether all passed."""
    say("\n".join(f"- {line}" for line in machine))
    say("\nThe error is float32 against float64, as a share of each curve's peak.")
    say("The speed is a sweep's, with sampling, bands and saving.\n")
    line = "{:<16} | {:<6} | {:<8} | {:>7} | {:>8} | {:>14} | {}".format
    say(line("model", "engine", "device", "error", "start, s", "draws a second", "verdict"))
    say(line(*["---"] * 3, *["--:"] * 3, "---"))
    passed = True
    for check in findings:
        passed = passed and check.passed
        if check.failure:
            say(line(*check[:3], "", "", "", f"FAILED: {check.failure}"))
        else:
            times = f"{check.seconds_to_start:.1f}", f"{check.draws_per_second:,.0f}"
            say(line(*check[:3], f"{check.error:.1e}", *times, "ok" if check.passed else "WRONG"))
    return passed
