import gc
import os
import signal
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from slurm_support import nobody, slurm, slurm_daemons  # noqa: F401

ROOT = Path(__file__).parent.parent

# As in the command. Tracing makes many objects and little garbage, and the cores are already full.
gc.set_threshold(200_000, 100, 100)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy is imported
# Or each process that a test starts would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A shell's background job ignores Ctrl-C, and so would the processes that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # A full collection then passes over all that was imported.


@pytest.fixture(scope="session", autouse=True)
def xla_cache(tmp_path_factory):
    """XLA compiles each program once in this process. Nothing is kept for the next session."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("xla")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    compilation_cache.reset_cache()


@pytest.fixture
def fused_self_check(monkeypatch):
    """A job on the xla engine compiles only its own kernel with XLA, and not the self-check's."""
    from ensemble.self_check import reruns

    def simulator(program, compute, make=reruns.Simulator):
        return make(program, replace(compute, engine="auto"))

    monkeypatch.setattr(reruns, "Simulator", simulator)


@pytest.fixture(scope="session")
def need():
    """`need(found, what)` skips the test in a user's clone, and fails it in CI."""

    def check(found, what):
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")

    return check


@pytest.fixture(scope="module")
def browser(need):
    from browser import chromium, chromium_path

    need(chromium_path(), "Chromium")
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="session")
def shared(need):
    """The folder of public data and peer programs that lies beside the project."""
    folder = ROOT.parent / "shared"
    need((folder / "data").is_dir(), "the public data in ../shared")
    return folder
