"""A cluster that the run starts admits only holders of its certificate."""

import os
import signal
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import psutil
import pytest
from distributed import Security
from support import SIGKILL
from toy_tasks import chunks

from ensemble.errors import RunError
from ensemble.execution import tls
from ensemble.execution.dask_client import SelfClosingClient
from ensemble.execution.runner import Placement, Runner


@pytest.mark.slow
def test_a_client_without_the_certificate_is_refused(tmp_path, monkeypatch, capfd):
    def where(chunk):
        from distributed import get_worker

        return {"scheduler": get_worker().scheduler.address, "pid": os.getpid()}

    def workers_seen(address, security):
        with closing(
            SelfClosingClient(address, security=security, timeout=1, set_as_default=False)
        ) as c:
            return len(c.nthreads())

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with Runner(Placement(workers=1), None, False) as runner:
        found = next(runner.map(where, dict, chunks(1), "toy"))
        address, worker = found["scheduler"], psutil.Process(found["pid"])
        assert address.startswith("tls://127.0.0.1:")
        (key,) = tmp_path.rglob("key.pem")
        assert [stat.S_IMODE(path.stat().st_mode) for path in (key, key.parent)] == [0o600, 0o700]
        secret = key.read_text().splitlines()[1]
        assert secret not in f"{worker.cmdline()} {worker.environ()} {capfd.readouterr()}"

        assert workers_seen(address, tls.security_from_file(key)) == 1
        with pytest.raises(OSError, match=r"closed|Timed out"):
            workers_seen(address.replace("tls", "tcp"), Security())
        # This one trusts the scheduler, so it is the scheduler that says no.
        stranger = Security.temporary()
        stranger.tls_ca_file = str(key)
        with pytest.raises(OSError):
            workers_seen(address, stranger)
    assert not list(tmp_path.rglob("key.pem"))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, SIGKILL])
def test_the_key_goes_with_the_run(tmp_path, number):
    script = (
        "import time\nfrom ensemble.execution.runner import Placement, Runner\n"
        "def task(chunk): print(flush=True); time.sleep(600)\n"
        "with Runner(Placement(workers=1), None, False) as runner:\n"
        " list(runner.map(task, dict, [range(1)], 'toy'))"
    )
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
        process.stdout.readline()
        assert list(tmp_path.rglob("key.pem"))
        process.send_signal(number)
        process.communicate(timeout=60)  # The worker holds the pipe too.
    assert not list(tmp_path.rglob("key.pem"))


def test_only_keys_of_runs_that_are_gone_are_swept_up(tmp_path, monkeypatch):
    with ExitStack() as stack:
        (first,), (second,) = (tls.cluster_security(stack, [tmp_path])[1] for _ in range(2))
        assert first.read_text() != second.read_text()
        monkeypatch.setattr(psutil, "pid_exists", lambda _: False)
        assert tls.cluster_security(stack, [tmp_path])[1] == [*tmp_path.rglob("key.pem")]


def test_no_key_is_written_to_a_disk_that_ignores_permissions(tmp_path, monkeypatch):
    monkeypatch.setattr(
        Path, "touch", lambda path, *_, **__: path.open("w").close() or path.chmod(0o777)
    )
    with ExitStack() as stack:
        with pytest.raises(RunError, match="cannot be kept private"):
            tls.cluster_security(stack, [tmp_path])
        assert [file.read_text() for file in tmp_path.rglob("key.pem")] == [""]
