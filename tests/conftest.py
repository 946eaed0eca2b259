import os
from pathlib import Path

import pytest
from browser import chromium, chromium_path
from hypothesis import HealthCheck, settings
from slurm_support import slurm, slurm_daemons  # noqa: F401

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def need():
    """`need(found, what)` skips the test in a user's clone, and fails it in CI."""

    def check(found, what):
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")

    return check


@pytest.fixture(scope="module")
def browser(need):
    need(chromium_path(), "Chromium")
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="session")
def shared(need):
    """The folder of public data and peer programs that lies beside the project."""
    folder = ROOT.parent / "shared"
    need((folder / "data").is_dir(), "the public data in ../shared")
    return folder
