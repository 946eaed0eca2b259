#!/usr/bin/env python3
"""Time ensemble beside other ways of doing the same jobs, in one run, with answers checked equal.

Needs the "benchmark" extra, g++, Chromium and Linux or macOS. Prints a table for each part.
"""

import compileall
import warnings
from collections.abc import Callable
from pathlib import Path

import click
import jax
from benchmarks.chance import chance
from benchmarks.cluster import command
from benchmarks.common import CORES
from benchmarks.deciding import deciding
from benchmarks.everyday import everyday
from benchmarks.exploring import explorer
from benchmarks.filters import filters
from benchmarks.fits import fits
from benchmarks.kernels import engines, models, scenarios, sensitivity, series
from benchmarks.large import large
from benchmarks.wide import wide

import ensemble
from ensemble.engines.cpu import native

_ALL: list[Callable[..., None]] = [
    engines,
    models,
    scenarios,
    series,
    chance,
    large,
    command,
    everyday,
    sensitivity,
    deciding,
    fits,
    filters,
    explorer,
    wide,
]
PARTS = {part.__name__: part for part in _ALL}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--turns", type=click.IntRange(1), default=3, help="How often each fit is timed.")
@click.option(
    "--study",
    "files",
    multiple=True,
    type=click.Path(exists=True, path_type=Path),
    help="A further study for wide, or a folder of them. It may be repeated.",
)
@click.option("--one-process", is_flag=True, help="Run all of wide's studies in this process.")
@click.option(
    "--measles",
    type=click.Path(exists=True, path_type=Path),
    help="For filters: the folder of London's two tables, and of consett_1948.csv.",
)
def main(
    parts: tuple[str, ...],
    turns: int,
    files: tuple[Path, ...],
    one_process: bool,
    measles: Path | None,
) -> None:
    warnings.simplefilter("ignore", ensemble.EnsembleWarning)
    compileall.compile_dir(ensemble.__path__[0], quiet=1)  # as pip has compiled the peers
    print(f"{CORES} cores, {8 * native.register_bytes()}-bit vectors, JAX {jax.__version__}\n")
    studies = [x for f in files for x in (sorted(f.rglob("*.yaml")) if f.is_dir() else [f])]
    arguments: dict[str, list[object]] = {
        "fits": [turns],
        "filters": [measles],
        "wide": [studies, one_process],
    }
    for name in parts or PARTS:
        PARTS[name](*arguments.get(name, []))


if __name__ == "__main__":
    main()
