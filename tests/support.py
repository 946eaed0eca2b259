"""Short ways to run studies in tests."""

import os
import signal
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from click.testing import CliRunner

from ensemble.cli.commands import ensemble as commands
from ensemble.engines.choice import choose_engine
from ensemble.execution.simulator import ComputeSettings
from ensemble.results.measurement import Measurement, columns_of, measures_of
from ensemble.self_check.check import check, review
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study
from ensemble.sweep.monte_carlo import series_to_check

ROOT = Path(__file__).parent.parent
CONFIGS = ROOT / "configs"
STORED = ROOT / "tests/release/format1"
ENGINES = ["fused", pytest.param("xla", marks=pytest.mark.medium)]
COMMAND = [sys.executable, "-m", "ensemble"]
LINUX_ONLY = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
POSIX_ONLY = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's signals and fork")
SIGKILL = getattr(signal, "SIGKILL", None)  # Windows has none, but must collect the tests.


def curves(study, engine="fused", precision="float64"):
    """Each output as (scenario, draw, day, ...), straight from an engine, with no store."""
    study = read_study(study)
    series, draws = measures_of(study).series, range(study.draws)
    measurement = Measurement(study, [], series)
    runner, _ = choose_engine(measurement.program(np.dtype(precision)), engine, "cpu")
    values = Draws(study)(draws)
    rows = np.array(
        [
            runner.run(measurement.inputs(i, values, np.array(draws)), keep=True).rows
            for i in range(len(study.scenarios))
        ]
    )
    return {
        v.name: rows[..., at].reshape(*rows.shape[:3], *v.shape) for v, at in columns_of(series)
    }


def curve(study, engine="fused", precision="float64"):
    """Each output of a study that has one scenario and one draw."""
    return {name: values[0, 0] for name, values in curves(study, engine, precision).items()}


@contextmanager
def everything_in_loops():
    """Compile even the smallest arrays as a large model's are."""
    with (
        mock.patch("ensemble.engines.cpu.fused.MAX_UNROLLED_OPERATIONS", 0),
        mock.patch("ensemble.engines.compiler.array_lowering._MAX_UNROLLED_ELEMENTS", 1),
    ):
        yield


def warnings_of(study):
    """The warnings of reading a study and of its self-check, as one text."""
    study = read_study(study)
    series = series_to_check(study, measures_of(study))
    checked = check(study, ComputeSettings(precision="float64"), series, may_widen=False)
    return " ".join([*study.warnings, *checked.warnings])


def structure_warnings_of(study):
    """The same without the numerical check and the ledger, so a sound study compiles nothing."""
    study = read_study(study)
    outputs = [v.source for v in series_to_check(study, measures_of(study))]
    return " ".join([*study.warnings, *review(study, outputs)])


def cases(*parameter_sets):
    """Scenarios for these parameters, in order. They share one compiled kernel."""
    return {f"case {i:02}": {"parameters": values} for i, values in enumerate(parameter_sets)}


def assert_close_to_peak(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def command(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False, **options
    )


def said(*arguments):
    """What a command prints, run in this process. An error is raised, not turned into a status."""
    return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False).stdout


def unpacked(name, folder):
    with tarfile.open(STORED / f"{name}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder
