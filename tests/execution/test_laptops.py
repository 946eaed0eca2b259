"""Files that another program holds, disks without locks, and scripts that are stopped."""

import errno
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import ensemble
from ensemble.execution.folder import OutputFolder, add_file
from ensemble.execution.journal import Journal

NAMES = ("result.zarr/.zattrs", "summary.csv", "bands.csv")


def publish(path, text, study="a", overwrite=False):
    with OutputFolder(path, study, "work", overwrite) as folder:
        (folder.staging / "result.zarr").mkdir()
        for name in NAMES:
            (folder.staging / name).write_text(text)
        folder.publish()


def texts(path):
    return "".join((path / name).read_text() for name in NAMES)


def refuse_renames(patch, refused):
    def replace(source, target, real=Path.replace):
        if refused(source, target):
            raise PermissionError(errno.EACCES, "Permission denied", str(source))
        return real(source, target)

    patch.setattr(Path, "replace", replace)


@pytest.mark.parametrize("failing", range(6))
def test_a_refused_rename_keeps_both_results_and_whose_they_are(tmp_path, monkeypatch, failing):
    publish(tmp_path, "1")
    count = itertools.count()
    with monkeypatch.context() as patch:
        refuse_renames(patch, lambda a, b: "record" not in a.name and next(count) == failing)
        with pytest.raises(ensemble.RunError, match=r"cannot replace .*\.(csv|zarr): Permission"):
            publish(tmp_path, "2", "b", overwrite=True)
    assert (texts(tmp_path), texts(tmp_path / ".ensemble/unpublished")) == ("111", "222")
    with pytest.raises(ensemble.InputError, match="another study"):
        publish(tmp_path, "3", "b")
    publish(tmp_path, "3")
    assert texts(tmp_path) == "333"
    assert not list((tmp_path / ".ensemble").rglob("*.csv"))


def test_what_cannot_be_put_back_is_kept_and_named(tmp_path, monkeypatch):
    publish(tmp_path, "1")
    refuse_renames(monkeypatch, lambda source, target: target.parent == tmp_path)
    with pytest.raises(ensemble.RunError, match="could not be put back") as caught:
        publish(tmp_path, "2")
    (aside,) = (tmp_path / ".ensemble/replaced").iterdir()
    assert texts(aside) == "111" and str(aside) in str(caught.value)


def test_a_single_file_that_is_held_open_is_named(tmp_path, monkeypatch):
    publish(tmp_path, "1")
    refuse_renames(monkeypatch, lambda source, target: target.name == "bands.csv")
    with pytest.raises(ensemble.RunError, match=r"bands\.csv"):
        add_file(tmp_path, "bands.csv", lambda path: path.write_text("2"))
    assert texts(tmp_path) == "111"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_the_same_run_then_finishes_from_its_saved_chunks(tmp_path, monkeypatch):
    study = {"model": "sir", "days": 9, "parameters": {"R0": {"uniform": [2, 3]}}}
    ensemble.run(study, draws=32, output=tmp_path, report=False)
    with monkeypatch.context() as patch:
        refuse_renames(patch, lambda *paths: tmp_path / "summary.csv" in paths)
        with pytest.raises(ensemble.RunError, match=r"summary\.csv"):
            ensemble.run(study, draws=64, output=tmp_path, report=False)
    assert ensemble.load(tmp_path).attrs["draws"] == 32
    kept = ensemble.load(tmp_path / ".ensemble/unpublished").load()
    monkeypatch.setattr(Journal, "pack", lambda *_: pytest.fail("a chunk was computed again"))
    again = ensemble.run(study, draws=64, output=tmp_path, report=False)
    assert again["metrics"].equals(kept["metrics"]) and again.attrs["draws"] == 64


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP])
def test_a_disk_without_locks_gets_a_warning(tmp_path, monkeypatch, number):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    for text in "12":
        with pytest.warns(ensemble.EnsembleWarning, match="no file locks"):
            publish(tmp_path, text)
        assert texts(tmp_path) == text * 3
    assert not (tmp_path / ".ensemble/staging").exists()


WORKER = """
import os, stat, sys, threading
from ensemble.execution import worker

def start(thread, real=threading.Thread.start):
    print("numpy" in sys.modules, stat.S_ISFIFO(os.fstat(0).st_mode), flush=True)
    real(thread)
    thread.join()

threading.Thread.start = start
sys.argv[1:] = ["-", "--name=a", "--nthreads=1"]
worker.main()
"""


def test_a_worker_has_no_thread_on_standard_input_and_leaves_with_its_parent():
    pytest.importorskip("distributed")
    # The worker leaves when the pipe closes, before it would use the address.
    done = subprocess.run(
        [sys.executable, "-c", WORKER], input=b'["unused"]\n', capture_output=True, timeout=60
    )
    assert (done.returncode, done.stdout.split()) == (0, [b"True", b"False"])


SCRIPT = """
import atexit, signal, sys, time
import jax, jax.numpy as jnp
from ensemble.execution import pools
from ensemble.execution.runner import Placement, Runner

signal.signal(signal.SIGINT, signal.default_int_handler)
pools._GRACE_SECONDS = 0.01
atexit.register(print, "tidied")
notes = open(sys.argv[1], "w")
notes.write("mine")
spin = jax.jit(lambda x: jax.lax.fori_loop(0, 20_000, lambda i, v: jnp.sin(v) + 1, x))
spin(jnp.ones(8)).block_until_ready()

def task(chunk):
    print("started", flush=True)
    end = time.monotonic() + float(sys.argv[2])
    while time.monotonic() < end:
        spin(jnp.ones(8)).block_until_ready()

try:
    with Runner(Placement(), None, False) as runner:
        list(runner.map(task, object, [range(1)], "spinning"))
except KeyboardInterrupt:
    if sys.argv[2] == "2":
        sys.exit(7)
    raise
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "seconds", "status"),
    [(signal.SIGTERM, 600, 143), (signal.SIGINT, 600, -2), (signal.SIGINT, 2, 7)],
)
def test_a_script_stopped_inside_xla_leaves_in_good_order(tmp_path, number, seconds, status):
    words = [sys.executable, "-c", SCRIPT, tmp_path / "notes", str(seconds)]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as script:
        try:
            script.stdout.readline()
            script.send_signal(number)
            assert script.wait(30) == status
        finally:
            script.kill()
        assert script.stdout.read() == "tidied\n"
    assert (tmp_path / "notes").read_text() == "mine"
