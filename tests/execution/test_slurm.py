import json
import os
import shlex
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from slurm_support import cluster_file
from support import SIGKILL
from toy_tasks import Squares, assert_squares, chunks, python_path_with, until_seen

from ensemble.errors import InputError, RunError
from ensemble.execution.cluster_file import read_cluster_file
from ensemble.execution.job_script import slurm_environment
from ensemble.execution.runner import Placement, Runner
from ensemble.execution.slurm import SlurmJobs, _Job

EXAMPLES = Path(__file__).parents[2] / "configs" / "cluster"


def script_of(path):
    return SlurmJobs(read_cluster_file(path)).script("tcp://127.0.0.1:1", "slurm-1")


def run_on(path):
    with Runner(Placement(cluster=path), None, False) as runner:
        return list(runner.map(Squares(), dict, chunks(5), "toy"))


@pytest.mark.parametrize(
    ("name", "directives"),
    [
        ("slurm_cpu", ["-p compute", "--cpus-per-task=16", "--mem=16G", "-t 01:00:00"]),
        ("slurm_gpu", ["-p gpu", "--gres=gpu:1", "--mem=32G"]),
    ],
)
def test_the_examples_make_job_scripts(tmp_path, name, directives):
    path = tmp_path / "cluster.yaml"
    path.write_text((EXAMPLES / f"{name}.yaml").read_text().replace("ib0", "lo"))
    assert {f"#SBATCH {directive}" for directive in directives} <= set(script_of(path).splitlines())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"jobs": 0}, ":1: jobs must be"),
        ({"cores": "1e9"}, ":2: cores must be"),
        ({"memory": 8}, ":3: .* like 8G"),
        ({"walltime": "2:00"}, ":4: .* like 02:30:00"),
        ({"interface": "loo"}, ':5: .*Did you mean "lo"'),
        ({"interface": None}, "interface"),
        ({"partiton": "a"}, ':6: .*Did you mean "partition"'),
        ({"account": r'"a\ntouch x"'}, ":6: .* not a form"),
        ({"qos": "a --wrap=x"}, ":6: .* not a form"),
        ({"logs": r'"a\ntouch x"'}, ":6: .* line break"),
    ],
)
def test_mistakes_are_refused_with_their_line(tmp_path, change, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read_cluster_file(cluster_file(tmp_path, **change))


@settings(max_examples=60)
@given(
    st.sampled_from(["partition", "account", "qos", "gres", "constraint", "logs"]),
    st.text("ab1 \n\r\"'\\$`;|&(#", max_size=4),
)
def test_a_value_is_refused_or_stays_one_word_of_a_directive(tmp_path, key, value):
    try:
        script = script_of(cluster_file(tmp_path, **{key: json.dumps(f"zq{value}z")}))
    except InputError:
        return
    (line,) = [line for line in script.splitlines() if "zq" in line.replace(sys.executable, "")]
    assert line.startswith("#SBATCH ") and f"zq{value}z" in shlex.split(line)[-1]


def test_dasks_configuration_adds_directives_but_overrides_nothing(tmp_path, capsys):
    extra = ["--mail-type=FAIL --mem-per-cpu 1G", "-c8", "--mem-bind=local", "-J x", "--qos=low"]
    theirs = {"job-cpu": 64, "job-mem": "1M", "cores": 9, "memory": "1GB", "processes": 3}
    theirs |= {"job-extra-directives": extra, "job-script-prologue": ["module load x"]}
    theirs |= {"worker-extra-args": ["--nthreads", "7"]}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in theirs.items()}):
        script = script_of(cluster_file(tmp_path, cores=2))
    directives = {line[8:] for line in script.splitlines() if line.startswith("#SBATCH -")}
    kept = {"--mail-type=FAIL", "--mem-bind=local", "--qos=low"}
    assert kept | {"--cpus-per-task=2", "--mem=2G"} <= directives
    assert not {"-c8", "-J x"} & directives and "--nthreads 7" not in script
    assert "module load x" in script
    assert "--mem-per-cpu 1G, -c8, -J x, job-cpu: 64, job-mem: 1M" in capsys.readouterr().err


def test_a_site_may_leave_out_the_memory_but_not_silently(tmp_path, capsys):
    with dask.config.set({"jobqueue.slurm.job-directives-skip": ["--mem"]}):
        assert "--mem=" not in script_of(cluster_file(tmp_path))
    assert "do not ask for --mem=2G" in capsys.readouterr().err


def test_a_machine_without_slurm(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RunError, match="sbatch was not found"):
        run_on(cluster_file(tmp_path))


def test_a_notebook_keeps_its_ctrl_c_and_may_run_on_another_thread(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    before = signal.getsignal(signal.SIGINT)
    with ThreadPoolExecutor(1) as pool, pytest.raises(RunError, match="sbatch was not found"):
        pool.submit(run_on, cluster_file(tmp_path)).result()
    assert signal.getsignal(signal.SIGINT) is before and "dask_jobqueue" not in sys.modules


def test_only_variables_that_disagree_with_the_file_are_overruled(tmp_path, monkeypatch, capsys):
    kept = {"SBATCH_ACCOUNT": "lab", "SBATCH_PARTITION": "main", "SLURM_CONF": "x"}
    for name, value in (kept | {"SLURM_MEM_PER_CPU": "1", "SQUEUE_STATES": "R"}).items():
        monkeypatch.setenv(name, value)
    settings = read_cluster_file(cluster_file(tmp_path, partition="main", gres="gpu:1"))
    found = slurm_environment(settings)
    assert kept.items() <= found.items() and not {"SLURM_MEM_PER_CPU", "SQUEUE_STATES"} & {*found}
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("SBATCH_GPUS", "4")
    assert "SBATCH_GPUS" not in slurm_environment(settings)
    assert "SBATCH_GPUS=4" in capsys.readouterr().err


@pytest.mark.slow
def test_a_cancelled_job_is_replaced_and_changes_nothing(slurm, tmp_path):
    path = cluster_file(tmp_path, logs="my logs; $(x)", memory="2 GB")
    with Runner(Placement(cluster=path), None, False) as runner:
        results = runner.map(Squares(0.2), dict, chunks(1000), "toy")
        taken = until_seen(results, "job", 2)
        (key,) = runner.journal.folder.rglob("key.pem")
        ask = ["scontrol", "write", "batch_script", str(taken[-1]["job"]), "-"]
        script = subprocess.check_output(ask, text=True)
        assert "tls://" in script and key.read_text().splitlines()[1] not in script
        slurm.cancel(str(taken[-1]["job"]))
        while len({int(result["job"]) for result in taken}) < 3:
            taken.append(next(results))
        assert_squares(taken, len(taken))
        assert len({int(result["copy"]) for result in taken}) == 3
    assert slurm.jobs() == [] and not key.exists()
    assert len(list((tmp_path / "my logs; $(x)").iterdir())) == 3


@pytest.mark.slow
def test_a_suspended_job_is_named_passed_over_and_cancelled(slurm, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("ensemble.execution.roster.SILENT_SECONDS", 9)
    with Runner(Placement(cluster=cluster_file(tmp_path)), None, False) as runner:
        results = runner.map(Squares(0.2), dict, chunks(2000), "toy")
        taken = until_seen(results, "job", 2)
        job = str(taken[-1]["job"])
        subprocess.run(["scontrol", "suspend", job], check=True)
        said = ""
        while "has not answered" not in said:
            taken.append(next(results))
            said += capfd.readouterr().err
        assert_squares(taken, len(taken))
    assert f"Slurm job {job} on" in said and slurm.jobs("pending,running,suspended") == []


@pytest.mark.slow
def test_a_failing_sbatch_is_quoted(slurm, tmp_path):
    with pytest.raises(RunError, match=r"(?s)did not accept.*invalid partition.*nowhere"):
        run_on(cluster_file(tmp_path, partition="nowhere"))


@pytest.mark.slow
def test_jobs_that_keep_dying_are_an_error(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr("ensemble.execution.slurm._POLL_SECONDS", 0)
    monkeypatch.setenv("PYTHONPATH", python_path_with(tmp_path, "import os; os._exit(3)"))
    with pytest.raises(RunError, match=r'(?s)keep dying.*FAILED.*Set "logs"'):
        run_on(cluster_file(tmp_path, jobs=1))
    assert slurm.jobs() == []


@pytest.mark.slow
@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGTERM, 2), (SIGKILL, 1)])
def test_jobs_end_with_the_run(slurm, tmp_path, number, jobs):
    script = (
        "import pathlib, sys, time\nfrom ensemble.execution.runner import Placement, Runner\n"
        "with Runner(Placement(cluster=pathlib.Path(sys.argv[1])), None, False) as runner:\n"
        " task = lambda chunk: time.sleep(chunk.start) or {}\n"
        " for _ in runner.map(task, dict, [range(1), range(600, 601)], 'toy'): print(flush=True)"
    )
    # Each job takes the whole node, so a second one waits in the queue.
    command = [sys.executable, "-c", script, cluster_file(tmp_path, jobs=jobs, cores=4)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        assert len(slurm.jobs()) == jobs
        os.kill(process.pid, number)
    slurm.wait_until_empty()


AS_A_USER = """
import os, pathlib, subprocess, sys
from ensemble.execution import slurm
from ensemble.execution.runner import Placement, Runner

def task(chunk):
    ask = ["scontrol", "--all", "show", "job", os.environ["SLURM_JOB_ID"]]
    return {"job": subprocess.check_output(ask, text=True), "user": os.getuid()}

slurm._POLL_SECONDS = 0.2
with Runner(Placement(cluster=pathlib.Path(sys.argv[1])), None, False) as runner:
    print(*next(runner.map(task, dict, [range(1)], "toy")).values())
"""
SITE = {
    "SBATCH_JOB_NAME": "mine",
    "SBATCH_PARTITION": "short",
    "SBATCH_TIMELIMIT": "1",
    "SBATCH_MEM_PER_NODE": "100M",
    "SBATCH_OVERCOMMIT": "1",
    "SBATCH_ARRAY_INX": "1-3",
    "SBATCH_WAIT": "1",
    "SBATCH_EXPORT": "NONE",
}
FILTERS = {
    "SQUEUE_PARTITION": "main",
    "SQUEUE_STATES": "running",
    "SQUEUE_USERS": "root",
    "SQUEUE_NAMES": "other",
    "SCANCEL_PARTITION": "main",
    "SCANCEL_STATE": "running",
    "SCANCEL_INTERACTIVE": "true",
    "SLURM_MEM_PER_CPU": "1",
    "SLURM_HOSTFILE": "/nonexistent",
}


def read_until(stream, text):
    said = ""
    while text not in said:
        line = stream.readline()
        assert line, said
        said += line
    return said


@pytest.mark.slow
def test_a_users_queued_jobs_are_followed_explained_and_cancelled(slurm, nobody):
    # Each job takes the whole node, so the second is still in the queue at the end.
    path = cluster_file(nobody.home, partition="hidden", cores=4)
    with nobody.python("-c", AS_A_USER, path, **SITE, **FILTERS) as run:
        with slurm.full():
            said = read_until(run.stderr, "Slurm's reason: Resources")
            assert len(slurm.jobs("pending")) == 2
            ask = "import os; os.system('squeue --noheader --format=%P')"
            with nobody.python("-c", ask) as plain:
                assert plain.stdout.read().split() == ["main"]  # The partition is hidden indeed.
        job, rest = run.communicate(timeout=280)
    assert run.returncode == 0 and "Replacing" not in said + rest, said + rest
    asked = {"Partition=hidden", "TimeLimit=00:10:00", "MinMemoryNode=2G", "NumCPUs=4"}
    assert asked <= {*job.split()} and int(job.split()[-1]) != 0
    assert all(f"{name}={value}" in said for name, value in SITE.items())
    assert slurm.jobs() == []


@pytest.mark.slow
def test_a_variable_applies_where_the_file_is_silent_and_a_lasting_wait_says_so(slurm, nobody):
    path = cluster_file(nobody.home)
    with nobody.python("-c", AS_A_USER, path, SBATCH_PARTITION="short") as run:
        with slurm.full():
            said = read_until(run.stderr, "PartitionTimeLimit")
        assert "your site's limits" in said and "takes the place" not in said
    assert slurm.jobs() == []


@pytest.mark.slow
def test_jobs_that_slurm_has_forgotten_have_ended(slurm, tmp_path, monkeypatch):
    monkeypatch.setattr("ensemble.execution.slurm._POLL_SECONDS", 0)
    for count in (1, 2):  # squeue fails on one unknown id, and passes over several.
        jobs = SlurmJobs(read_cluster_file(cluster_file(tmp_path)))
        jobs._live = {str(i): _Job(str(900_000 + i), "") for i in range(count)}
        jobs.close()
        assert [ending.partition(" (")[2] for ending in jobs.reap()] == ["state unknown)"] * count
