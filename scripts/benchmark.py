#!/usr/bin/env python3
"""Time ensemble beside other ways of doing the same jobs, in one run, with answers checked equal.

Needs the "benchmark" extra, g++, Chromium and Linux or macOS. Prints a table for each part.
"""

import compileall
import warnings
from collections.abc import Callable

import click
import jax
from benchmarks.chance import chance
from benchmarks.cluster import command
from benchmarks.common import CORES
from benchmarks.deciding import deciding
from benchmarks.everyday import everyday
from benchmarks.exploring import explorer
from benchmarks.fits import fits
from benchmarks.kernels import engines, models, scenarios, sensitivity, series
from benchmarks.large import large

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
    explorer,
]
PARTS = {part.__name__: part for part in _ALL}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--turns", type=click.IntRange(1), default=3, help="How often each fit is timed.")
def main(parts: tuple[str, ...], turns: int) -> None:
    warnings.simplefilter("ignore", ensemble.EnsembleWarning)
    compileall.compile_dir(ensemble.__path__[0], quiet=1)  # as pip has compiled the peers
    print(f"{CORES} cores, {8 * native.register_bytes()}-bit vectors, JAX {jax.__version__}\n")
    for name in parts or PARTS:
        PARTS[name](turns) if name == "fits" else PARTS[name]()


if __name__ == "__main__":
    main()
