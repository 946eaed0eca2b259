import json
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import dask
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from slurm_support import cluster_file
from support import SIGKILL
from toy_tasks import Squares, assert_squares, chunks, python_path_with, until_seen

from ensemble.errors import InputError, RunError
from ensemble.execution.runner import Placement, Runner
from ensemble.execution.slurm import SlurmJobs, read_cluster_file

EXAMPLES = Path(__file__).parents[2] / "configs" / "cluster"


def script_of(path):
    return SlurmJobs(read_cluster_file(path), None).job("tcp://127.0.0.1:1").job_script()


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
