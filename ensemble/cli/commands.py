"""The commands."""

from pathlib import Path
from typing import Any

import click

from ensemble.cli.flags import PATH, job_flags, job_options
from ensemble.version import __version__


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
    from ensemble.cli.messages import show_sweep

    options = job_options(study, flags)
    show_sweep(sweep_job(study, options), options.output)


@ensemble.command()
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="M",
    help="sobol (the default), morris, prcc, dgsm, elasticity or shapley. May be repeated.",
)
@click.option(
    "--target", "targets", multiple=True, metavar="T", help="A metric, such as dead_final."
)
@job_flags()
def sensitivity(
    study: Path, methods: tuple[str, ...], targets: tuple[str, ...], **flags: Any
) -> None:
    """Find which unknowns drive the outcome."""
    from ensemble.api.jobs import sensitivity_job
    from ensemble.cli.messages import show_sensitivity

    options = job_options(study, flags, "sensitivity")
    show_sensitivity(sensitivity_job(study, methods, targets, options), options.output)


@ensemble.command()
@click.argument("file", type=PATH)
def check(file: Path) -> None:
    """Check a study file or a model file without running it."""
    from ensemble.api.checking import check_file
    from ensemble.cli.messages import show_check

    show_check(file, check_file(file))


@ensemble.command()
@click.argument("name", required=False)
@click.option("--source", is_flag=True, help="Print the model's file, to copy and change.")
def models(name: str | None, source: bool) -> None:
    """List the built-in models, or one model's parameters and outputs."""
    from ensemble.cli.messages import show_model, show_models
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
    from ensemble.language.reading import BUILT_IN_FOLDER, built_in_names

    check_known(name, built_in_names(), "model", Place("ensemble new"))
    example = BUILT_IN_FOLDER / "examples" / f"{name}.yaml"
    click.echo(example.read_text(encoding="utf-8"), nl=False)


@ensemble.command()
def doctor() -> int:
    """Prove this machine: run every built-in model on each engine and device."""
    from ensemble.api.doctor import describe_machine, examine
    from ensemble.cli.messages import show_doctor

    return 0 if show_doctor(describe_machine(), examine()) else 1
