"""What a command imports, since imports are most of a small job's time."""

import subprocess
import sys

import pandas as pd
import pytest
from support import CONFIGS

LISTING = """
import atexit, sys
from ensemble.cli import main
atexit.register(lambda: print(*sys.modules))
main()
"""
NEVER_USED = {"arviz", "dask", "fsspec", "matplotlib", "scipy.stats", "zarr"}


def imported(folder, *words):
    command = [sys.executable, "-c", LISTING, *words, "--no-report", "-o", folder / "out"]
    return set(subprocess.check_output(command, text=True).splitlines()[-1].split())


def test_a_plain_run_imports_nothing_heavy_that_it_does_not_use(tmp_path):
    modules = imported(tmp_path, "run", CONFIGS / "age_triage.yaml", "--draws", "16")
    assert {"jax", "xarray"} <= modules
    assert not modules & {*NEVER_USED, "pyarrow", "scipy", "jax.extend", "ensemble.inference"}


@pytest.mark.medium
def test_nor_does_a_fit(tmp_path):
    modules = imported(tmp_path, "fit", CONFIGS / "boarding_school.yaml")
    assert "scipy.optimize" in modules and not modules & {*NEVER_USED, "scipy.interpolate"}


@pytest.mark.medium
def test_a_hidden_extra_is_found_when_a_file_needs_it(tmp_path):
    pd.DataFrame({"R0": [2.0, 3.0]}).to_parquet(tmp_path / "draws.parquet")
    (tmp_path / "study.yaml").write_text("model: sir\ndraws_from: draws.parquet\n")
    assert "pyarrow" in imported(tmp_path, "run", tmp_path / "study.yaml")


@pytest.mark.medium
def test_a_users_own_process_keeps_its_modules_and_its_collector():
    code = (
        "import gc, sys\n"
        "before = gc.get_threshold(), sys.getswitchinterval()\n"
        "import ensemble\n"
        "ensemble.run({'model': 'sir'})\n"
        "assert before == (gc.get_threshold(), sys.getswitchinterval())\n"
        "import dask, fsspec, pyarrow"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
