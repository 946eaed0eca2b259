"""A private Slurm for tests."""

import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import contextmanager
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

    @contextmanager
    def full(self):
        """Take the whole node, so that other jobs must queue."""
        command = ["sbatch", "--parsable", "-c4", "-o/dev/null", "--wrap=exec sleep 600"]
        job = subprocess.check_output(command, text=True).strip()
        while job not in self.jobs("running"):
            time.sleep(0.1)
        try:
            yield
        finally:
            self.cancel(job)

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


def _link(source, target):
    try:
        os.link(os.path.realpath(source), target)
    except OSError:
        shutil.copy2(source, target)


class Nobody:
    """Runs Python as a user who is not root, from a copy that this user can read.

    The interpreter, its packages and the checkout may each lie in a folder that only root enters.
    """

    def __init__(self, folder):
        folder.chmod(0o755)
        self.home, self._python = folder / "home", folder / "bin" / "python"
        for made in (self.home, self._python.parent):
            made.mkdir()
        shutil.chown(self.home, "nobody")
        library, packages = Path(sysconfig.get_path("stdlib")), folder / "packages"
        unused = shutil.ignore_patterns("site-packages", "test", "tests", "nvidia", "playwright")
        for source, target in (
            (library, folder / library.relative_to(sys.base_prefix)),
            (sysconfig.get_path("purelib"), packages),
            (ROOT / "ensemble", folder / "project" / "ensemble"),
        ):
            shutil.copytree(source, target, ignore=unused, copy_function=_link)
        _link(sys.executable, self._python)
        for shared in library.parent.glob("libpython*.so*"):
            _link(shared, folder / "bin" / shared.name)
        self._environment = {
            "HOME": str(self.home),
            "LD_LIBRARY_PATH": str(folder / "bin"),
            "PYTHONHOME": str(folder),
            "PYTHONPATH": f"{folder / 'project'}{os.pathsep}{packages}",
        }

    @contextmanager
    def python(self, *arguments, **variables):
        import pwd

        inherited = {name: os.environ[name] for name in ("PATH", "SLURM_CONF")}
        with subprocess.Popen(
            [self._python, *map(str, arguments)],
            user="nobody",
            group=pwd.getpwnam("nobody").pw_gid,
            extra_groups=[],
            cwd=self.home,
            env=inherited | self._environment | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield process
            finally:
                process.terminate()


@pytest.fixture(scope="module")
def nobody(slurm_daemons):
    with tempfile.TemporaryDirectory() as folder:
        yield Nobody(Path(folder))
