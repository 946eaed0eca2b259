"""The subcommands of `ensemble`. Their docstrings are the text of `--help`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ensemble.cli.flags import FLAGS, PATH, job_flags, job_options
from ensemble.version import __version__

T = TypeVar("T")


def _watched(job: Callable[..., T], *arguments: object) -> T:
    """Run a job, and show on a terminal what it is doing."""
    from ensemble.execution.progress import status_line

    with status_line():
        return job(*arguments)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ensemble")
def ensemble() -> None:
    """Uncertainty for epidemic models.

    \b
    To begin:  ensemble new age_triage > study.yaml
               ensemble run study.yaml
    """


@ensemble.command()
@job_flags()
def run(study: Path, **flags: Any) -> None:
    """Sweep a study: credible bands, metrics and a report."""
    from ensemble.api.jobs import sweep_job
    from ensemble.api.messages import show_sweep

    options = job_options(study, flags)
    show_sweep(_watched(sweep_job, study, options), options.output)


@ensemble.command()
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="M",
    help="sobol (the default), morris, prcc, dgsm, elasticity or shapley. May be repeated.",
)
@click.option("--target", "targets", multiple=True, metavar="T", help="Such as change(dead_final).")
@job_flags("draws_as")
def sensitivity(
    study: Path, methods: tuple[str, ...], targets: tuple[str, ...], **flags: Any
) -> None:
    """Find which unknowns drive the outcome."""
    from ensemble.api.jobs import SENSITIVITY_FOLDER, sensitivity_job
    from ensemble.api.messages import show_sensitivity

    options = job_options(study, flags, SENSITIVITY_FOLDER)
    show_sensitivity(_watched(sensitivity_job, study, methods, targets, options), options.output)


@ensemble.command()
@click.option("--data", type=PATH, metavar="FILE", help="Replaces the study's data file.")
@click.option("--until", metavar="DATE", help="Use nothing after this date (YYYY-MM-DD).")
@job_flags("engine", "precision", "device")
def fit(study: Path, data: Path | None, until: str | None, **flags: Any) -> None:
    """Fit a study to data: a posterior, and a forecast."""
    from ensemble.api.jobs import fit_job
    from ensemble.api.messages import show_fit

    options = job_options(study, flags, "fit")
    show_fit(_watched(fit_job, study, data, until, options), options.output)


@ensemble.command()
@click.option("--data", type=PATH, metavar="FILE", help="Replaces the study's data file.")
@click.option("--from", "start", metavar="DATE", help="The first round (YYYY-MM-DD).")
@click.option("--until", metavar="DATE", help="The last round.")
@click.option(
    "--observed", type=PATH, metavar="FILE", help="Score against this, not the data's last version."
)
@job_flags("engine", "precision", "device", "draws_as")
def backtest(
    study: Path,
    data: Path | None,
    start: str | None,
    until: str | None,
    observed: Path | None,
    **flags: Any,
) -> None:
    """Forecast again at past dates, and score the forecasts."""
    from ensemble.api.backtest_job import backtest_job
    from ensemble.api.score_messages import show_backtest

    options = job_options(study, flags, "backtest")
    show_backtest(
        _watched(backtest_job, study, data, start, until, observed, options), options.output
    )


@ensemble.command()
@job_flags()
def decide(study: Path, **flags: Any) -> None:
    """Find the best plan, and what is worth finding out."""
    from ensemble.api.decide_job import decide_job
    from ensemble.api.decision_messages import show_decision

    options = job_options(study, flags, "decide")
    show_decision(_watched(decide_job, study, options), options.output)


@ensemble.command()
@click.argument("study", type=PATH)
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="By default, a free one."
)
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
@click.option("--draws", metavar="N", help="By default the study's, up to 4,096.")
@FLAGS["seed"]
def explore(study: Path, port: int, no_browser: bool, draws: str | None, seed: str | None) -> None:
    """Open a page on which the bands follow a study's controls."""
    import threading
    import webbrowser

    from ensemble.api.messages import say
    from ensemble.errors import import_extra

    import_extra("bokeh", "explore")
    from ensemble.explorer.exploration import Exploration
    from ensemble.explorer.server import listen, serve

    def announce(url: str) -> None:
        say("The page is at this address, until you press Ctrl+C:", err=True)
        say(url)
        if not no_browser:  # A browser in the terminal would not return.
            threading.Thread(target=webbrowser.open, args=[url], daemon=True).start()

    sockets = listen(port)
    say("Compiling the model for every control.", err=True)
    serve(Exploration(study, draws, seed), sockets, announce)


@ensemble.command()
@click.argument("file", type=PATH)
@click.option("--column", metavar="NAME", help="The column of values. A line list needs none.")
@click.option("--date", metavar="NAME", help="The column of dates, if it is not plain which.")
@click.option("--week", metavar="NAME", help="The column of weeks' numbers, in place of dates.")
@click.option("--year", metavar="NAME", help="The column of those weeks' years.")
@click.option(
    "--dated-by",
    type=click.Choice(["first_day", "last_day"]),
    help="Which day of its week or month a date is.",
)
@click.option("--as-of", metavar="NAME", help="The column of the dates of publication.")
@click.option(
    "--versions",
    type=click.Choice(["replace", "add"]),
    help="Whether a version replaces the earlier ones, or holds only the newly reported.",
)
@click.option("--where", multiple=True, metavar="NAME=VALUE", help="Keep only these rows.")
@click.option("--date-order", type=click.Choice(["dmy", "mdy"]), help="For dates like 03/04/2020.")
@click.option("--week-system", type=click.Choice(["cdc", "iso"]), help="For numbered weeks.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the file in a zip.")
@click.option("--add-rows", is_flag=True, help="Add up rows of one date, such as provinces.")
@click.option("--keep-totals", is_flag=True, help="Also add rows that look like totals.")
@click.option("--count-rows", is_flag=True, help="Count the rows of each date: each is a case.")
@click.option(
    "--absent-rows",
    type=click.Choice(["missing", "zero"]),
    default="missing",
    help="What a row that the file lacks stands for.",
)
def data(file: Path, column: str | None, where: tuple[str, ...], **choices: Any) -> None:
    """Print a series from a data file as it was understood."""
    from ensemble.api.messages import show_series
    from ensemble.inputs.series.reading import read_series

    conditions = dict(condition.partition("=")[::2] for condition in where)
    if len(conditions) < len(where) or not all("=" in condition for condition in where):
        raise click.UsageError("--where takes NAME=VALUE, once for each NAME.")
    (series,) = read_series(file, [column] if column else [], where=conditions, **choices)
    show_series(series, *series.values)


@ensemble.command()
@click.argument("forecast", type=PATH)
@click.argument("observed", type=PATH)
@click.option("--target", metavar="T", help="Which of the forecast's targets, if it has several.")
@click.option("--column", metavar="NAME", help="The column of observations.")
@click.option(
    "--span-days",
    type=click.IntRange(1, 10_000),
    metavar="N",
    help="Each forecast is a count over N days. With 1, observations are taken as they are.",
)
def score(forecast: Path, observed: Path, **choices: Any) -> None:
    """Score a hubverse forecast: WIS, MAE and coverage."""
    from ensemble.api.messages import warn
    from ensemble.api.score_messages import show_scores
    from ensemble.forecasting import scoring

    scores, unmatched, notes = scoring.score(forecast, observed, **choices)
    show_scores(scores, unmatched)
    for note in notes:
        warn(note)


@ensemble.command()
@click.argument("folder", metavar="DIR", type=PATH)
@FLAGS["netcdf"]
@FLAGS["draws_as"]
@click.option("--overwrite", is_flag=True, help="Replace a file that you have changed.")
def report(folder: Path, netcdf: bool, draws_as: str | None, overwrite: bool) -> None:
    """Write report.html for a finished result."""
    from ensemble.api.jobs import report_job
    from ensemble.api.messages import say

    written = _watched(report_job, folder, netcdf, overwrite, draws_as)
    say(f"Wrote {' and '.join(map(str, written))}")


@ensemble.command()
@click.argument("file", type=PATH)
def check(file: Path) -> None:
    """Check a study file or a model file without running it."""
    from ensemble.api.checking import check_file
    from ensemble.api.messages import show_check

    show_check(file, _watched(check_file, file))


@ensemble.command()
@click.argument("name", required=False)
@click.option("--source", is_flag=True, help="Print the model's file, to copy and change.")
def models(name: str | None, source: bool) -> None:
    """List the built-in models, or one model's parameters and outputs."""
    from ensemble.api.messages import show_model, show_models
    from ensemble.inputs.place import Place
    from ensemble.language.reading import built_in_names, model_path, read_model

    def path_of(reference: str) -> Path:
        return model_path(reference, Path(), Place("ensemble models"))

    if name is None:
        if source:
            raise click.UsageError("--source needs a model's name.")
        show_models([read_model(path_of(other)) for other in built_in_names()])
    elif source:
        click.echo("\n".join(read_model(path_of(name)).place.lines))  # type: ignore[arg-type]
    else:
        show_model(read_model(path_of(name)))


@ensemble.command()
@click.argument("name")
def new(name: str) -> None:
    """Print an example study of a built-in model, to save and change."""
    from ensemble.inputs.place import Place
    from ensemble.language.checks import check_known
    from ensemble.language.reading import built_in_names, example_study

    check_known(name, built_in_names(), "model", Place("ensemble new"))
    click.echo(example_study(name).read_text(encoding="utf-8"), nl=False)


@ensemble.command()
def doctor() -> int:
    """Prove this machine: run every built-in model on each engine and device."""
    from ensemble.api.doctor import check_engines, describe_machine
    from ensemble.api.messages import show_doctor

    return 0 if show_doctor(describe_machine(), check_engines()) else 1
