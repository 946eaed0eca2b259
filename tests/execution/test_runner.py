import errno
import os
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import POSIX_ONLY

from ensemble.errors import InputError, RunError
from ensemble.execution import cores
from ensemble.execution.folder import OutputFolder
from ensemble.execution.journal import Journal
from ensemble.execution.runner import Placement, Runner

CHUNKS = [range(start, start + 5) for start in range(0, 100, 5)]

SCRIPT = """
import os, pathlib, sys, time
import numpy as np
from ensemble.execution.folder import OutputFolder
from ensemble.execution.runner import Placement, Runner

def task(chunk):
    os.write(1, b"started\\n")
    time.sleep(float(sys.argv[2]))
    return {"x": np.array(chunk) ** 2}

with OutputFolder(pathlib.Path(sys.argv[1]), "s", "w") as folder:
    with Runner(Placement(), folder.journal, True) as runner:
        chunks = [range(i, i + 2) for i in range(0, 60, 2)]
        results = runner.map(task, dict, chunks, "toy", threads=2)
        squares = np.concatenate([result["x"] for result in results])
    np.save(folder.staging / "squares.npy", squares)
    folder.publish()
assert not {"dask", "distributed", "jax", "rich"} & set(sys.modules)
"""


def start(path, seconds):
    command = [sys.executable, "-c", SCRIPT, path, str(seconds)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def squares(chunk):
    return {"x": np.array(chunk) ** 2}


def gather(task, journal=None, chunks=CHUNKS, label="toy", threads=None):
    with Runner(Placement(), journal, False) as runner:
        return [x for result in runner.map(task, dict, chunks, label, threads) for x in result["x"]]


@settings(max_examples=20)
@given(st.lists(st.integers(0, 3), max_size=12), st.integers(1, 5))
def test_results_come_in_order(delays, threads):
    def task(chunk):
        time.sleep(delays[chunk.start] / 1000)
        return squares(chunk)

    chunks = [range(i, i + 1) for i in range(len(delays))]
    assert gather(task, chunks=chunks, threads=threads) == [i * i for i in range(len(delays))]


def test_a_slow_chunk_lets_only_a_few_others_run_ahead_and_they_are_saved(tmp_path):
    journal, ahead = Journal(tmp_path, "w"), []

    def task(chunk):
        if chunk.start == 0:
            while len(journal) < 8:
                time.sleep(0.01)
            time.sleep(0.3)
            ahead.append(len(journal))
        return squares(chunk)

    gather(task, journal, threads=2)
    assert ahead == [8]


def test_saved_chunks_are_read_and_damaged_ones_computed(tmp_path, capsys):
    journal, computed = Journal(tmp_path, "w"), []
    gather(squares, journal, CHUNKS[:15])
    (file,) = tmp_path.rglob("*-10-15.chunk")
    file.write_bytes(file.read_bytes()[:-1])

    def task(chunk):
        computed.append(chunk.start)
        return squares(chunk)

    assert gather(task, journal) == [i * i for i in range(100)]
    assert sorted(computed) == [10, 75, 80, 85, 90, 95]
    message = capsys.readouterr().err
    assert "15 of 20 chunks" in message and "10-15 is damaged" in message
    assert gather(lambda chunk: {"x": np.array(chunk)}, journal, label="other") == [*range(100)]


@pytest.mark.parametrize("error", [InputError("cause", "mend"), RunError("cause")])
def test_a_task_error_passes_through_and_leaves_no_threads(error):
    def task(chunk):
        raise error

    with pytest.raises(type(error)) as caught:
        gather(task)
    assert caught.value is error
    assert "ensemble-chunks" not in [thread.name for thread in threading.enumerate()]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_runner_works_outside_the_main_thread():
    found = []
    thread = threading.Thread(target=lambda: found.extend(gather(squares)))
    thread.start()
    thread.join()
    assert found == [i * i for i in range(100)]


def test_a_disk_that_fills_while_chunks_are_saved(tmp_path, monkeypatch):
    def save_until_full(journal, files, drafts, real=Journal._write):
        if any("-50-55" in name for name in files):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(journal, files, drafts)

    monkeypatch.setattr(Journal, "_write", save_until_full)
    with pytest.raises(RunError, match="is full"), OutputFolder(tmp_path, "s", "w") as folder:
        gather(squares, folder.journal)
    assert all(folder.journal.load("toy", chunk) for chunk in CHUNKS[:10])


@pytest.mark.medium
@pytest.mark.parametrize(
    ("number", "status"),
    [(signal.SIGTERM, 143), pytest.param(signal.SIGINT, -2, marks=pytest.mark.slow)],
)
@POSIX_ONLY
def test_a_signal_ends_the_run_even_in_an_endless_chunk(tmp_path, number, status):
    with start(tmp_path / "out", 600) as process:
        process.stdout.readline()
        process.send_signal(number)
        assert process.wait(60) == status
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 10))]
)
def test_a_killed_run_resumes_and_repeats_only_the_chunks_under_way(tmp_path, seed):
    with start(tmp_path, 0.01) as process:
        for _ in range(moment := random.Random(seed).randint(3, 30)):
            process.stdout.readline()
        process.kill()
        first = moment + len(process.stdout.readlines())
    finished = (tmp_path / "squares.npy").exists()
    with start(tmp_path, 0) as process:
        second = len(process.stdout.readlines())
    assert process.returncode == 0
    assert finished or first + second <= 30 + 2
    assert np.load(tmp_path / "squares.npy").tolist() == [i * i for i in range(60)]


@pytest.mark.parametrize("wanted", [True, False])
def test_a_terminal_gets_a_bar_if_wanted(capsys, monkeypatch, wanted):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with Runner(Placement(), None, wanted) as runner:
        list(runner.map(squares, dict, CHUNKS, "[/b]"))
    out, err = capsys.readouterr()
    assert (out, "100/100" in err, "[/b]" in err) == ("", wanted, wanted)


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2, "scheduler": "tcp://a:1"}])
def test_bad_placements(options):
    with pytest.raises(InputError, match="--workers"):
        Placement(**options)


def test_cores_follow_affinity_and_slurm(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: {1, 3, 5}, raising=False)
    monkeypatch.setattr(cores, "cgroup_quotas", lambda: [4])
    for allotted, expected in [("", 3), ("2", 2), ("64", 3), ("2(x3)", 3)]:
        monkeypatch.setenv("SLURM_CPUS_PER_TASK", allotted)
        assert cores.usable_cores() == expected


def test_quotas_of_both_cgroup_versions(tmp_path):
    for name, text in {
        "proc/self/cgroup": "2:cpu,cpuacct:/old\n1:memory:/\n0::/a/b",
        "sys/fs/cgroup/a/b/cpu.max": "max 100000",
        "sys/fs/cgroup/a/cpu.max": "150000 100000",
        "sys/fs/cgroup/cpu/old/cpu.cfs_quota_us": "300000",
        "sys/fs/cgroup/cpu/old/cpu.cfs_period_us": "100000",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert list(cores.cgroup_quotas(tmp_path)) == [3, 2]
