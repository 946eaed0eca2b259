import gc
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import LINUX_ONLY, SIGKILL
from toy_tasks import OLD_VERSION, Squares, assert_squares, chunks, python_path_with, until_seen

from ensemble.errors import InputError, Location, RunError
from ensemble.execution.journal import Journal
from ensemble.execution.local_workers import share
from ensemble.execution.runner import Placement, Runner

slow = pytest.mark.slow


@pytest.fixture
def dask_command(tmp_path):
    """Starts Dask's own scheduler or worker on loopback, as a user would."""
    with ExitStack() as stack:

        def start(kind, *arguments, **environment):
            command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *arguments]
            command += ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
            command += ["--port=0"] if kind == "scheduler" else ["--no-nanny", "--nthreads=1"]
            process = subprocess.Popen(
                command, stderr=subprocess.PIPE, text=True, env=os.environ | environment
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            ready = "Scheduler at:" if kind == "scheduler" else "Registered to:"
            return next(line for line in process.stderr if ready in line).split()[-1], process

        yield start


@pytest.fixture
def certificate(tmp_path, need):
    need(shutil.which("openssl"), "openssl")
    key, cert = str(tmp_path / "key.pem"), str(tmp_path / "cert.pem")
    make = "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=test".split()  # noqa: SIM905
    subprocess.run([*make, "-keyout", key, "-out", cert], check=True, capture_output=True)
    return key, cert


@given(st.integers(1, 40), st.integers(1, 40))
def test_shares_cover_the_cores_evenly(cores, slots):
    shares = [share(list(range(cores)), slot, slots) for slot in range(slots)]
    used = [core for part in shares for core in part]
    assert set(used) == set(range(cores)) and len(used) == max(cores, slots)
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


@LINUX_ONLY
def test_local_workers(tmp_path, monkeypatch, capfd):
    def refuse(chunk):
        raise InputError("cause", "mend", Location("study.yaml", 3))

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,7")
    journal, me = Journal(tmp_path, "w"), psutil.Process()
    others = {child.pid for child in me.children()}
    with Runner(Placement(workers=2), journal, False) as runner:
        seen = until_seen(runner.map(Squares(0.05), dict, chunks(2000), "first"), "pid", 2)
        workers = {int(result["pid"]): result for result in seen}
        assert len({int(result["copy"]) for result in seen}) == 2
        assert {int(result["gpu"]) for result in seen} == {4, 7}
        cores = sorted(core for result in workers.values() for core in result["cores"])
        assert cores == sorted(os.sched_getaffinity(0)) or len(os.sched_getaffinity(0)) == 1
        processes = [me, *map(psutil.Process, workers)]
        sockets = [found for process in processes for found in process.net_connections()]
        assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}

        assert_squares(list(runner.map(Squares(), dict, chunks(30), "second")), 30)
        assert len(journal) <= len(seen) + 8 + 30
        assert_squares(list(runner.map(refuse, dict, chunks(30), "second")), 30)
        with pytest.raises(InputError, match=r"^study\.yaml:3: cause\nmend$"):
            list(runner.map(refuse, dict, chunks(3), "third"))
    assert {child.pid for child in me.children()} <= others
    assert capfd.readouterr() == ("", "second: resuming, with 30 of 30 chunks already saved\n")


@slow
def test_a_killed_worker_is_replaced_and_changes_nothing(capfd):
    with Runner(Placement(workers=1), None, False) as runner:
        results = runner.map(Squares(0.05), dict, chunks(20), "toy")
        first = next(results)
        os.kill(int(first["pid"]), SIGKILL)
        assert_squares([first, *results], 20)
    assert capfd.readouterr().err.count("\n") == 1


@slow
def test_a_joined_worker_that_froze_before_the_run_is_passed_over_and_may_wake(
    dask_command, capfd, monkeypatch
):
    monkeypatch.setattr("ensemble.execution.roster.SILENT_SECONDS", 4)
    address, _ = dask_command("scheduler")
    _, frozen = dask_command("worker", address, "--name=sick")
    dask_command("worker", address, "--name=well")
    frozen.send_signal(signal.SIGSTOP)
    with Runner(Placement(scheduler=address), None, False) as runner:
        for label in ("first", "second"):
            assert_squares(list(runner.map(Squares(), dict, chunks(20), label)), 20)
        frozen.send_signal(signal.SIGCONT)
        taken = until_seen(runner.map(Squares(0.05), dict, chunks(2000), "third"), "pid", 2)
        assert_squares(taken, len(taken))
    assert capfd.readouterr().err.count('"sick"') == 1


@slow
def test_a_frozen_worker_is_replaced_but_a_slow_chunk_is_no_alarm(capfd, monkeypatch):
    monkeypatch.setattr("ensemble.execution.roster.SILENT_SECONDS", 9)
    monkeypatch.setattr("ensemble.execution.roster.PATIENCE_SECONDS", 9)
    monkeypatch.setattr("ensemble.execution.assignment.OVERDUE_SECONDS", 1)
    with Runner(Placement(workers=1), None, False) as runner:
        (slow,) = runner.map(Squares(12), dict, chunks(1), "slow")
        assert capfd.readouterr().err == ""
        os.kill(int(slow["pid"]), signal.SIGSTOP)
        assert_squares(list(runner.map(Squares(), dict, chunks(5), "toy")), 5)
        assert not psutil.pid_exists(int(slow["pid"]))
    assert f"process {slow['pid']} was silent" in capfd.readouterr().err


@slow
def test_workers_that_keep_dying_are_an_error():
    with (
        pytest.raises(RunError, match=r"keep dying.*status 7"),
        Runner(Placement(workers=1), None, False) as runner,
    ):
        list(runner.map(lambda chunk: os._exit(7), dict, chunks(3), "toy"))


@slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, SIGKILL])
def test_workers_end_with_the_run(number):
    script = (
        "import os, sys, time\nfrom ensemble.execution.runner import Placement, Runner\n"
        "def task(chunk): print(os.getpid(), flush=True); time.sleep(600)\n"
        "try:\n with Runner(Placement(workers=1), None, False) as runner:\n"
        "  list(runner.map(task, dict, [range(1)], 'toy'))\nexcept KeyboardInterrupt: sys.exit(130)"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert int(process.stdout.readline()) != process.pid
        process.send_signal(number)
        # The worker holds these pipes too, so they close only when it has gone.
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (-9 if number == SIGKILL else 128 + number)


def dask_threads():
    return {thread for thread in threading.enumerate() if thread.name == "IO loop"}


# Without certificates, Dask refuses a TLS address by another path than a closed port.
@pytest.mark.parametrize("scheme", ["", "tls://"])
def test_a_closed_port_is_an_error_that_leaves_no_client_open(monkeypatch, scheme):
    monkeypatch.setattr("ensemble.execution.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"{scheme}127.0.0.1:{unused.getsockname()[1]}"
        before = dask_threads()
        with pytest.raises(RunError, match=f"cannot connect .*{address}"):
            Runner(Placement(scheduler=address), None, False).__enter__()
        assert dask_threads() <= before


def test_a_failed_client_may_be_collected_while_the_next_one_starts(monkeypatch):
    failures = []

    def collect_then_choose_a_loop():
        failures.clear()
        gc.collect()

    monkeypatch.setattr("distributed.utils.get_loop_factory", collect_then_choose_a_loop)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        placement = Placement(scheduler=f"tls://127.0.0.1:{unused.getsockname()[1]}")
        for _ in range(2):
            try:
                Runner(placement, None, False).__enter__()
            except RunError as error:
                failures.append(error)  # and, through its traceback, the client
    assert "cannot connect" in str(failures[0])


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:0", "127.0.0.1:99999"])
def test_what_is_no_address_is_bad_input(address):
    with pytest.raises(InputError, match="not a scheduler's address"):
        Runner(Placement(scheduler=address), None, False).__enter__()


@slow
def test_another_version_is_refused_whenever_it_joins(dask_command, tmp_path):
    address, _ = dask_command("scheduler")
    refusal = r'"stale" at .* has ensemble 0\.0\.1'
    with Runner(Placement(scheduler=address), None, False) as runner:
        old = python_path_with(tmp_path, OLD_VERSION)
        dask_command("worker", address, "--name=stale", PYTHONPATH=old)
        with pytest.raises(RunError, match=refusal):
            list(runner.map(Squares(), dict, chunks(3), "toy"))
    with pytest.raises(RunError, match=refusal):
        Runner(Placement(scheduler=address), None, False).__enter__()


@slow
def test_a_running_scheduler_with_tls_is_used_left_running_and_missed(dask_command, certificate):
    key, cert = certificate
    flags = [f"--tls-ca-file={cert}", f"--tls-cert={cert}", f"--tls-key={key}", "--protocol=tls"]
    address, scheduler = dask_command("scheduler", *flags)
    dask_command("worker", address, *flags)
    placement, before = Placement(scheduler=address), dask_threads()
    with pytest.raises(RunError, match="TLS"):
        Runner(placement, None, False).__enter__()
    tls = {"ca-file": cert, "client.cert": cert, "client.key": key}
    with dask.config.set({f"distributed.comm.tls.{name}": file for name, file in tls.items()}):
        with Runner(placement, None, False) as runner:
            assert_squares(list(runner.map(Squares(), dict, chunks(10), "toy")), 10)
        with pytest.raises(RunError, match="was lost"), Runner(placement, None, False) as runner:
            for _ in runner.map(Squares(0.05), dict, chunks(100), "toy"):
                scheduler.kill()
    assert dask_threads() <= before


@slow
def test_local_workers_honour_the_tls_settings(certificate, monkeypatch):
    def address_is_tls(chunk):
        from distributed import get_worker

        return {"tls": np.array(get_worker().address.startswith("tls://127.0.0.1"))}

    key, cert = certificate
    roles = {role: {"cert": cert, "key": key} for role in ("scheduler", "worker", "client")}
    settings = {"require-encryption": True, "tls": {"ca-file": cert, **roles}}
    file = Path(key).with_name("dask.json")
    file.write_text(json.dumps({"distributed": {"comm": settings}}))
    monkeypatch.setenv("DASK_CONFIG", str(file))
    with (
        dask.config.set(dask.config.merge(dask.config.config, json.loads(file.read_text()))),
        Runner(Placement(workers=1), None, False) as runner,
    ):
        assert next(runner.map(address_is_tls, dict, chunks(1), "toy"))["tls"]
