"""The trial launch and its record, with small scripts in place of the child."""

import sys

import jax
import pytest

from ensemble.engines.gpu import installation, trial
from ensemble.engines.gpu.installation import Driver, Gpu

OPENS = f"print({trial.OPENED!r}, flush=True);"
NO_CORE = "import resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0));"


def says(why):
    return f"print({trial.VERDICT!r}, {why!r})"


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """`new_process(child)` gives the verdict that a new process gets, and whether the child ran."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(installation, "driver", lambda: Driver(12090, [Gpu("00", (8, 0))]))

    def verdict(child=None, afresh=False):
        ran = tmp_path / "ran"
        ran.unlink(missing_ok=True)
        script = f"import os; open({str(ran)!r}, 'w');{child or OPENS + says('')}"
        monkeypatch.setattr(trial, "_CHILD", [sys.executable, "-IS", "-c", script])
        monkeypatch.setattr(trial, "_verdicts", [])
        return trial.verdict(afresh), ran.exists()

    return verdict


@pytest.mark.parametrize(
    ("child", "named", "decided"),
    [
        (OPENS + says(""), "", True),
        (OPENS + says("No FFI handler"), "No FFI handler", True),
        (OPENS + NO_CORE + "os.abort()", "SIGABRT", True),
        (OPENS + "os._exit(0)", "status 0", True),
        (says("CUDA_ERROR_DEVICE_UNAVAILABLE"), "exclusive mode", False),
        ("import a_missing_module", "could not use the GPU", False),
        (OPENS + says("RESOURCE_EXHAUSTED: Out of memory"), "cut short", False),
        (OPENS + "os.kill(os.getpid(), 9)", "SIGKILL", False),
    ],
)
def test_only_an_outcome_of_the_launch_itself_is_remembered(new_process, child, named, decided):
    first, _ = new_process(child)
    assert named in first.why and bool(first.why) == bool(named) and first.decided == decided
    assert new_process() == ((first, False) if decided else (trial.Verdict(""), True))


def test_a_child_that_hangs_or_cannot_start_decides_nothing(new_process, monkeypatch):
    monkeypatch.setattr(trial, "SECONDS", 0.2)
    found, _ = new_process(OPENS + "import time; time.sleep(600)")
    assert "did not end" in found.why and not found.decided
    monkeypatch.setattr(sys, "executable", "/no/such/python")
    found, _ = new_process()
    assert "could not be started" in found.why and not found.decided


def test_trying_afresh_replaces_the_record(new_process):
    new_process(OPENS + says("a passing fault"))
    assert new_process(afresh=True) == (trial.Verdict(""), True)
    assert new_process() == (trial.Verdict(""), False)


def test_the_child_does_not_preallocate(new_process, monkeypatch):
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "true")
    checks = "assert os.environ['XLA_PYTHON_CLIENT_PREALLOCATE'] == 'false';"
    assert not new_process(checks + OPENS + says(""))[0].why


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.setattr(jax, "__version__", "0.99.0"),
        lambda m: m.setattr(installation, "packages", lambda: {"jax-cuda13-pjrt": "1"}),
        lambda m: m.setattr(installation, "driver", lambda: Driver(13000, [Gpu("00", (8, 0))])),
        lambda m: m.setattr(installation, "driver", lambda: Driver(12090, [Gpu("01", (8, 0))])),
        lambda m: m.setenv("XLA_FLAGS", "--xla_gpu_autotune_level=1"),
        lambda m: m.setenv("LD_LIBRARY_PATH", "/opt/another/cuda"),
    ],
)
def test_another_installation_has_its_own_record(new_process, monkeypatch, change):
    new_process(OPENS + says("it fails here"))
    with monkeypatch.context() as patch:
        change(patch)
        assert new_process() == (trial.Verdict(""), True)
    found, ran = new_process()
    assert "it fails here" in found.why and not ran


@pytest.mark.parametrize("kept", [0, 30, 65, -1, None])
def test_a_damaged_record_is_replaced(new_process, tmp_path, kept):
    new_process(OPENS + says("it fails"))
    (record,) = (tmp_path / "cache/ensemble/gpu-trials").iterdir()
    record.write_bytes(b"\xff\n\xfe" if kept is None else record.read_bytes()[:kept])
    assert [new_process()[1], new_process()[1]] == [True, False]


def test_a_cache_that_cannot_be_written_only_costs_a_trial(new_process, tmp_path):
    (tmp_path / "cache").write_text("not a folder")
    assert new_process() == new_process() == (trial.Verdict(""), True)
