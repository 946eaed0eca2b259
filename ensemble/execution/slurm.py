"""The cluster file, and the Slurm jobs that it describes: one worker a job."""

import getpass
import os
import re
import shlex
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask
import psutil
from dask_jobqueue.slurm import SLURMJob

from ensemble.errors import RunError, shorten, suggest
from ensemble.execution.progress import note
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.inputs.yaml.schema import Strict, Text, Whole, validate

MAX_JOBS = 2000
MAX_CORES = 1024
_POLL_SECONDS = 5  # the queue is asked only while workers are missing, and no oftener than this
_COMMAND_SECONDS = 60

# No form admits a space, a quote or a line break, so each value stays one word of an #SBATCH line.
_NAMES = r"\w[\w.,:@+/-]{0,200}"
_MEMORY = r"([1-9]\d{0,8}) ?([MGT])(?:i?B)?"
_FORMS = {
    "memory": (_MEMORY, "8G or 500M"),
    "walltime": (r"(\d{1,3}-)?\d{1,4}:[0-5]\d:[0-5]\d", "02:30:00, or 1-00:00:00 for a day"),
    "partition": (_NAMES, "compute"),
    "account": (_NAMES, "epi-lab"),
    "qos": (_NAMES, "normal"),
    "reservation": (_NAMES, "outbreak"),
    "gres": (_NAMES, "gpu:1 or gpu:a100:1"),
    "constraint": (r"[\w.,:&|*()\[\]-]{1,200}", "avx512 or icelake|milan"),
}
# The options of sbatch that each key stands for, up to their values. A run finds its jobs by name.
_OPTIONS = {
    "jobs": r"-J ?|--job-name[= ]",
    "cores": r"-[cnN] ?|--(?:cpus-per-task|cpus-per-gpu|ntasks|ntasks-per-node|nodes)[= ]",
    "memory": r"--mem(?:-per-[cg]pu)?[= ]",
    "walltime": r"-t ?|--time[= ]",
    "partition": r"-p ?|--partition[= ]",
    "account": r"-A ?|--account[= ]",
    "qos": r"-q ?|--qos[= ]",
    "reservation": r"--reservation[= ]",
    "gres": r"--gres[= ]",
    "constraint": r"-C ?|--constraint[= ]",
    "logs": r"-o ?|--output[= ]",
}


class ClusterFile(Strict):
    jobs: Whole
    cores: Whole
    memory: Text
    walltime: Text
    interface: Text
    partition: Text | None = None
    account: Text | None = None
    qos: Text | None = None
    reservation: Text | None = None
    gres: Text | None = None
    constraint: Text | None = None
    logs: Text | None = None


def read_cluster_file(path: Path) -> ClusterFile:
    data, place = read_yaml(path)
    settings = validate(ClusterFile, data, place)
    for key, most in (("jobs", MAX_JOBS), ("cores", MAX_CORES)):
        if not 1 <= (count := getattr(settings, key)) <= most:
            raise (place / key).error(f"{key} must be from 1 to {most}, not {count}")
    for key, (form, example) in _FORMS.items():
        value = getattr(settings, key)
        if value is not None and not re.fullmatch(form, value, re.ASCII | re.IGNORECASE):
            raise (place / key).error(
                f"{shorten(value)!r} is not a form that {key} can take", f"Write it like {example}."
            )
    interfaces = [
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(address.family.name == "AF_INET" for address in addresses)
    ]
    if settings.interface not in interfaces:
        raise (place / "interface").error(
            f'this machine has no IPv4 network interface "{shorten(settings.interface)}"',
            suggest(settings.interface, interfaces),
        )
    logs = settings.logs and _log_folder(path.parent, settings.logs, place / "logs")
    memory = re.sub(_MEMORY, r"\1\2", settings.memory, flags=re.IGNORECASE).upper()
    return settings.model_copy(update={"logs": logs, "memory": memory})


def _log_folder(base: Path, text: str, place: Place) -> str:
    try:
        folder = (base / Path(text).expanduser()).absolute()
    except (RuntimeError, ValueError) as error:
        raise place.error(f"cannot find the folder for logs: {error}") from error
    if not str(folder).isprintable() or set(str(folder)) & set('"\\%'):
        raise place.error(
            "Slurm cannot write logs to a path with a line break, a quote, \\ or %",
            "Choose another folder.",
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise place.error(f"cannot make the folder {folder}: {error.strerror}") from error
    return str(folder)


def key_folders(own: Path) -> list[Path]:
    """Return the folders where compute nodes may be able to read the TLS key.

    Not every site mounts home directories, so the run's `own` folder is offered as well.
    """
    if shared_folder := _dask_setting("shared-temp-directory"):
        return [Path(os.path.expandvars(shared_folder)).expanduser()]
    return [Path(os.path.expanduser("~/.cache")), own]  # noqa: PTH111 (it never raises)


def _dask_setting(key: str) -> Any:
    return dask.config.get(f"jobqueue.slurm.{key}", None)


def _site_directives(settings: ClusterFile) -> list[str]:
    """Return the #SBATCH directives in Dask's configuration, except those that we set."""
    our_options = "|".join(options for key, options in _OPTIONS.items() if getattr(settings, key))
    setting = re.compile(rf"(?<!\S)(?:{our_options})\s*\S+")
    directives = _dask_setting("job-extra-directives") or _dask_setting("job-extra") or []
    directives = [directives] if isinstance(directives, str) else [*map(str, directives)]
    overruled = [option for directive in directives for option in setting.findall(directive)]
    for key, our_value in (("job-cpu", settings.cores), ("job-mem", settings.memory)):
        if (value := _dask_setting(key)) and str(value) != str(our_value):
            overruled.append(f"{key}: {value}")
    if overruled:
        note(f"The cluster file takes the place of Dask's settings {', '.join(overruled)}.")
    skipped = _dask_setting("job-directives-skip") or _dask_setting("header-skip") or []
    for line in (f"--cpus-per-task={settings.cores}", f"--mem={settings.memory}"):
        if any(skip in f"#SBATCH {line}" for skip in skipped):
            note(f"Jobs do not ask for {line}, because Dask's job-directives-skip leaves it out.")
    return [rest for directive in directives if (rest := setting.sub("", directive).strip())]


class SlurmJobs:
    """The `WorkerJobs` of `--cluster`: dask-jobqueue submits each job, and `reap` polls squeue.

    Args:
        settings: The cluster file.
        wait_for: Runs a coroutine function to completion, as `Client.sync` does.
        keys: The copies of the TLS key, one of which each worker must be able to read.
    """

    def __init__(
        self, settings: ClusterFile, wait_for: Callable[..., Any], keys: Sequence[Path] = ()
    ) -> None:
        self._settings, self._wait_for, self._keys = settings, wait_for, keys
        self._site_directives = _site_directives(settings)
        self.count = settings.jobs
        self.advice = (
            f"Their logs are in {settings.logs}."
            if settings.logs
            else 'Set "logs" in the cluster file to keep their output.'
        ) + f' The nodes must be able to run {sys.executable} and reach "{settings.interface}".'
        if keys:
            self.advice += f" They must see {' or '.join(str(key.parents[1]) for key in keys)}."
        self._name = f"ensemble-{uuid.uuid4().hex[:12]}"
        self._live: set[str] = set()
        self._submitted = 0
        self._next_poll = self._next_submission = 0.0

    def start_missing(self, address: str) -> None:
        while len(self._live) < self.count and time.monotonic() >= self._next_submission:
            self._submitted += 1
            job = self.job(address)
            try:
                self._wait_for(job.start, callback_timeout=_COMMAND_SECONDS)
            except (OSError, RuntimeError, ValueError) as error:
                cause = _submission_failure(error)
                if not self._live:
                    raise RunError(cause) from error
                # Sites limit how many jobs a user may queue; those we have can do the work.
                note(f"{cause}\nGoing on with {len(self._live)} of {self.count} jobs for now.")
                self._next_submission = time.monotonic() + 600
            else:
                self._live.add(job.job_id)

    def job(self, address: str) -> SLURMJob:
        settings = self._settings
        output = f'"{settings.logs}/ensemble-%j.log"' if settings.logs else "/dev/null"
        directives = [f"--output={output}", *self._site_directives, "--no-requeue"] + [
            f"--{key}={value}"
            for key in ("qos", "reservation", "gres", "constraint")
            if (value := getattr(settings, key))
        ]
        return SLURMJob(
            scheduler=address,
            name=f"slurm-{self._submitted}",
            job_name=self._name,
            queue=settings.partition,
            account=settings.account,
            walltime=settings.walltime,
            cores=settings.cores,
            processes=1,
            memory=f"{settings.memory}iB",
            job_cpu=settings.cores,
            job_mem=settings.memory,
            job_extra_directives=directives,
            # Never empty, or Dask's configuration would fill it.
            worker_extra_args=[
                f"--nthreads={settings.cores}",
                *(shlex.quote(f"--key={key}") for key in self._keys),
            ],
            python=f"exec {shlex.quote(sys.executable)} -P",
            worker_command="ensemble.execution.worker",
        )

    def reap(self) -> list[str]:
        if time.monotonic() < self._next_poll:
            return []
        self._next_poll = time.monotonic() + _POLL_SECONDS
        try:
            active = self._queue()
            states = self._queue("--states=all") if self._live - active.keys() else {}
        except (OSError, subprocess.SubprocessError):
            return []  # a busy controller says nothing about the jobs
        ended = sorted(self._live - active.keys())
        self._live -= set(ended)
        if not self._live:
            self._next_submission = 0.0
        return [f"Slurm job {job} ended ({states.get(job, 'state unknown')})" for job in ended]

    def close(self) -> None:
        """Cancel the jobs by name, which also finds one that was submitted as the run stopped."""
        try:
            if self._submitted:
                self._ask("scancel")
        except (OSError, subprocess.SubprocessError):
            if self._live:
                note(f"Slurm's jobs could not be ended. Run: scancel --name={self._name}")

    def _queue(self, *options: str) -> dict[str, str]:
        lines = self._ask("squeue", "--noheader", "--format=%i %T", *options).splitlines()
        return {job: state for job, _, state in (line.partition(" ") for line in lines)}

    def _ask(self, *command: str) -> str:
        return subprocess.run(
            [*command, f"--name={self._name}", f"--user={getpass.getuser()}"],
            capture_output=True,
            text=True,
            check=True,
            timeout=_COMMAND_SECONDS,
        ).stdout


def _submission_failure(error: Exception) -> str:
    if isinstance(error, FileNotFoundError) and error.filename == "sbatch":
        return "sbatch was not found\nRun this on the cluster's login node, or use --workers."
    if isinstance(error, TimeoutError):
        return f"sbatch did not answer within {_COMMAND_SECONDS} seconds"
    said = str(error).rpartition("stderr:\n")[2].strip()
    return (
        f"sbatch did not accept the job:\n{said}\nCheck the cluster file against your site's rules."
    )
