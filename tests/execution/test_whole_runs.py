"""Real studies in real processes: wherever they run and whatever dies, the result is the same."""

import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from support import COMMAND, CONFIGS, ROOT, command
from toy_tasks import python_path_with

import ensemble
from ensemble.execution.cores import usable_cores

pytestmark = pytest.mark.slow
# With so few series, a long run has sixteen chunks.
STUDY = (CONFIGS / "age_triage.yaml").read_text() + "keep: 100\nrecord_every_days: 2\n"
LONG = 2**20


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    (path := tmp_path_factory.mktemp("study") / "study.yaml").write_text(STUDY)
    return path


def arguments(study, folder, *flags, job="run", draws=LONG):
    return [job, study, "-o", folder, "--draws", draws, "--no-report", *flags]


def finish(*words):
    done = command(*words)
    assert done.returncode == 0, done.stderr
    return done


@contextmanager
def started(*words):
    with subprocess.Popen([*COMMAND, *map(str, words)], stderr=subprocess.PIPE, text=True) as run:
        try:
            yield run
        finally:
            run.terminate()


def saved(folder):
    """A file for each chunk whose blocks are written."""
    return set(folder.glob(".ensemble/journal/*/*.receipt"))


def wait_for_chunks(run, folder, count):
    while len(saved(folder)) < count:
        assert run.poll() is None, run.stderr.read()
        time.sleep(0.01)


def assert_same(folder, expected):
    assert ensemble.load(folder).identical(ensemble.load(expected))
    for table in expected.glob("*.csv"):
        assert (folder / table.name).read_bytes() == table.read_bytes()


@pytest.fixture(scope="module")
def undisturbed(study, tmp_path_factory):
    finish(*arguments(study, folder := tmp_path_factory.mktemp("undisturbed")))
    return folder


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("job", "draws"), [("run", 20_000), ("sensitivity", 8192)])
def test_one_process_local_workers_and_slurm_agree_to_the_bit(
    study,
    tmp_path,
    slurm,
    job,
    draws,
    precision,
):
    places = {"alone": (), "local": ("--workers", 2)}
    places["slurm"] = "--cluster", slurm.cluster_file(tmp_path)
    for name, flags in places.items():
        flags = (*flags, "--precision", precision)
        finish(*arguments(study, tmp_path / name, *flags, job=job, draws=draws))
        assert_same(tmp_path / name, tmp_path / "alone")
    if job == "run":
        deaths = ensemble.load(tmp_path / "slurm")["metrics"]["dead_final"].values
        assert (deaths != deaths.astype("float32")).any() == (precision == "float64")
    slurm.wait_until_empty()


def test_sixteen_small_workers_give_one_processes_sweep(study, tmp_path, undisturbed):
    finish(*arguments(study, tmp_path, "--workers", 16))
    assert_same(tmp_path, undisturbed)


def test_sixteen_small_workers_give_one_processes_indices(study, tmp_path):
    for name, flags in (("alone", ()), ("many", ("--workers", 16))):
        finish(*arguments(study, tmp_path / name, *flags, job="sensitivity", draws=8192))
    assert_same(tmp_path / "many", tmp_path / "alone")


def test_workers_that_cannot_see_the_folder_send_their_blocks(
    study, tmp_path, undisturbed, monkeypatch
):
    blind = "from ensemble.execution.journal import Journal as J; J.is_accessible = lambda _: 0"
    monkeypatch.setenv("PYTHONPATH", python_path_with(tmp_path, blind))
    finish(*arguments(study, tmp_path / "out", "--workers", 2))
    assert_same(tmp_path / "out", undisturbed)


def test_a_run_needs_little_more_disk_than_its_result(study, tmp_path):
    def size():
        total = 0
        for folder, _, names in os.walk(tmp_path):
            for name in names:
                with suppress(FileNotFoundError):
                    total += Path(folder, name).stat().st_size
        return total

    most = 0
    with started(*arguments(study, tmp_path, draws=4 * LONG)) as run:
        while run.poll() is None:
            most = max(most, size())
            time.sleep(0.1)
    assert run.returncode == 0 and most < 1.4 * size()


def test_a_killed_worker_changes_nothing(study, tmp_path, undisturbed):
    with started(*arguments(study, tmp_path, "--workers", 2)) as run:
        wait_for_chunks(run, tmp_path, 2)
        children = psutil.Process(run.pid).children()
        max(children, key=lambda child: child.memory_info().rss).kill()
        assert "worker" in run.stderr.read() and run.wait() == 0
    assert_same(tmp_path, undisturbed)


def test_a_frozen_worker_is_named_and_changes_nothing(study, tmp_path, undisturbed):
    with started(*arguments(study, tmp_path, "--workers", 2)) as run:
        wait_for_chunks(run, tmp_path, 4)
        frozen = max(psutil.Process(run.pid).children(), key=lambda child: child.memory_info().rss)
        frozen.suspend()
        assert f"(process {frozen.pid}) has not answered" in run.communicate(timeout=280)[1]
    assert run.returncode == 0 and not frozen.is_running()
    assert_same(tmp_path, undisturbed)


def test_a_cancelled_job_changes_nothing(study, tmp_path, undisturbed, slurm):
    with started(*arguments(study, tmp_path, "--cluster", slurm.cluster_file(tmp_path))) as run:
        wait_for_chunks(run, tmp_path, 2)
        slurm.cancel(slurm.jobs("running")[0])
        assert run.wait() == 0, run.stderr.read()
    assert_same(tmp_path, undisturbed)


def test_ten_kills_lose_no_saved_work_and_change_nothing(study, tmp_path, undisturbed):
    """Each moment is a random wait after a random chunk, so most fall while work is under way."""
    moments = random.Random(0)

    def kill(words, folder, after_chunks, within_seconds):
        with started(*words) as run:
            wait_for_chunks(run, folder, after_chunks)
            time.sleep(moments.uniform(0, within_seconds))
            run.kill()
            assert run.wait() == -signal.SIGKILL
            said = run.stderr.read()
        with pytest.raises(ensemble.InputError, match="no finished result"):
            ensemble.load(folder)
        return len(saved(folder)), said

    def assert_resumed(said, chunks, damaged=0):
        resumed = int(re.findall(r"resuming, with (\d+) of|$", said)[0] or 0)
        assert said.count("damaged") == damaged, said
        # A kill may fall between a chunk's receipt and its record, on each thread.
        assert chunks - usable_cores() <= resumed + damaged <= chunks

    for attempt in range(5):
        words = arguments(study, folder := tmp_path / str(attempt))
        first, _ = kill(words, folder, moments.randint(3, 5), 0.1)
        chunks, said = kill(words, folder, first + moments.randint(1, 3), 0.3)
        assert_resumed(said, first)
        if truncate := attempt % 3 == 0:
            block = min(folder.glob(".ensemble/journal/*/blocks/*/0.0.0.0"))
            os.truncate(block, block.stat().st_size // 2)
        # On another number of cores, too.
        done = command(*words, env=os.environ | {"SLURM_CPUS_PER_TASK": str(1 + attempt % 3)})
        assert done.returncode == 0, done.stderr
        assert_resumed(done.stderr, chunks, truncate)
        assert_same(folder, undisturbed)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_carries_on(study, tmp_path, undisturbed, number):
    # A shell's background jobs ignore SIGINT, and would pass that on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with started(*arguments(study, folder := tmp_path)) as run:
        signal.signal(signal.SIGINT, before)
        wait_for_chunks(run, folder, 3)
        run.send_signal(number)
        assert "Traceback" not in run.stderr.read() and run.wait() != 0
    assert "resuming" in finish(*arguments(study, folder)).stderr
    assert_same(folder, undisturbed)


def test_a_closed_port_is_a_prompt_error(study, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        done = command(*arguments(study, tmp_path, "--scheduler", address), timeout=60)
    assert done.returncode and address in done.stderr and "Traceback" not in done.stderr


def test_a_write_that_the_disk_refuses_is_a_clear_error(study, tmp_path, undisturbed):
    # Set by a shell, since `preexec_fn` would fork a process that has threads.
    small_files = ["sh", "-c", 'ulimit -f 512 && exec "$@"', "sh", *COMMAND]
    words = map(str, arguments(study, tmp_path))
    done = subprocess.run([*small_files, *words], capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    finish(*arguments(study, tmp_path))
    assert_same(tmp_path, undisturbed)


def test_memory_stays_flat_with_ten_times_the_draws(tmp_path):
    def peak(draws):
        words = arguments(CONFIGS / "age_triage.yaml", tmp_path / str(draws), draws=draws)
        measure = [sys.executable, ROOT / "scripts/measure.py", *COMMAND, *map(str, words)]
        return float(subprocess.check_output(measure).split()[1])

    assert peak(10 * 2**19) < 1.5 * peak(2**19)


def test_a_plain_run_imports_nothing_that_it_does_not_use(study, tmp_path):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = command(*arguments(study, tmp_path, draws=1000), env=environment)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "xarray" in imported
    unused = "scipy.stats", "arviz", "matplotlib", "distributed"
    assert not [name for name in imported if name.startswith(unused)]


def test_regions_fit_alike_on_a_cluster(tmp_path):
    rows = [
        f"2020-03-{d:02},{name},{d * n}" for name, n in (("a", 9), ("b", 3)) for d in range(1, 15)
    ]
    (tmp_path / "n.csv").write_text("\n".join(["date,place,n", *rows]))
    (tmp_path / "fit.yaml").write_text(
        "model: sir\nparameters: {R0: {uniform: [1, 9]}}\n"
        "fit: {data: n.csv, region: place, observe: {n: infectious}, method: laplace}"
    )
    for name, flags in (("alone", ()), ("local", ("--workers", 2))):
        finish(*arguments(tmp_path / "fit.yaml", tmp_path / name, *flags, job="fit", draws=50))
    assert_same(tmp_path / "local", tmp_path / "alone")
