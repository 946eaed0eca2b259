"""The flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path)

FLAGS = {
    "output": click.option("-o", "--output", type=PATH, metavar="DIR", help="Where results go."),
    "draws": click.option("--draws", metavar="N", help="Replaces the study's number of draws."),
    "seed": click.option("--seed", metavar="N", help="Replaces the study's seed."),
    "engine": click.option(
        "--engine",
        type=click.Choice(["auto", "xla", "fused", "cuda"]),
        help="auto picks the fastest.",
    ),
    "precision": click.option("--precision", type=click.Choice(["float32", "float64"])),
    "device": click.option(
        "--device",
        type=click.Choice(["auto", "cpu", "gpu"]),
        help="auto takes a GPU if there is one.",
    ),
    "workers": click.option("--workers", metavar="N", help="Start a local Dask cluster."),
    "scheduler": click.option(
        "--scheduler", metavar="ADDRESS", help="Join a running Dask cluster."
    ),
    "cluster": click.option("--cluster", type=PATH, metavar="FILE", help="Start Slurm jobs."),
    "report": click.option(
        "--no-report", "report", flag_value=False, default=True, help="Skip the plot and the page."
    ),
    "netcdf": click.option("--netcdf", is_flag=True, help="Also write result.nc."),
    "draws_as": click.option(
        "--draws-as",
        type=click.Choice(["csv", "parquet"]),
        help="Also write each group of draws as a table.",
    ),
    "overwrite": click.option("--overwrite", is_flag=True, help="Replace other results in DIR."),
}


def job_flags(*without: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Return a decorator that adds the STUDY argument and all of `FLAGS` but those named."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for name, flag in reversed(FLAGS.items()):
            command = command if name in without else flag(command)
        return click.argument("study", type=PATH)(command)

    return decorate


def job_options(study: Path, flags: dict[str, Any], subfolder: str = "") -> Any:
    """Validate the flags. The output folder defaults to results/STUDY/`subfolder`."""
    from ensemble.api.options import read_options

    set_flags = {name: value for name, value in flags.items() if value is not None}
    return read_options({"output": Path("results", study.stem, subfolder), **set_flags})
