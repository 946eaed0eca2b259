"""A private Slurm for tests."""

import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
WITH_SLURM = ROOT / "scripts" / "with-slurm"


def cluster_file(folder, **changes):
    """Write a file for two one-core jobs on loopback. A key set to None is left out."""
    keys = {"jobs": 2, "cores": 1, "memory": "2G", "walltime": "00:10:00", "interface": "lo"}
    lines = [f"{key}: {value}\n" for key, value in (keys | changes).items() if value is not None]
    path = folder / "cluster.yaml"
    path.write_text("".join(lines))
    return path


class Slurm:
    cluster_file = staticmethod(cluster_file)

    def jobs(self, states="pending,running"):
        command = ["squeue", "--noheader", "--format=%i", f"--states={states}"]
        return subprocess.check_output(command, text=True).split()

    def cancel(self, job):
        subprocess.run(["scancel", job], check=True)

    def wait_until_empty(self):
        for _ in range(300):
            if not self.jobs():
                return
            time.sleep(0.1)
        pytest.fail("jobs were left in the queue")


@pytest.fixture(scope="module")
def slurm_daemons(need):
    """The path of the running Slurm's configuration."""
    path = f"{os.environ['PATH']}:/usr/sbin"
    found = all(
        shutil.which(name, path=path) for name in ("slurmctld", "slurmd", "sbatch", "munged")
    )
    need(found and os.geteuid() == 0, "root, and Slurm's and munge's packages")
    command = [WITH_SLURM, "sh", "-c", 'echo "$SLURM_CONF"; cat']  # lives until its input closes
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as host:
        configuration = host.stdout.readline().strip()
        assert configuration, "Slurm did not start"
        yield configuration


@pytest.fixture
def slurm(slurm_daemons, monkeypatch):
    """Points this process and its children at the private Slurm."""
    monkeypatch.setenv("SLURM_CONF", slurm_daemons)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)  # jobs run this checkout
    queue = Slurm()
    yield queue
    for job in queue.jobs():
        queue.cancel(job)
