"""Submits, follows and cancels the Slurm jobs of a run: one worker a job."""

import os
import re
import subprocess
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ensemble.errors import RunError
from ensemble.execution.cluster_file import ClusterFile
from ensemble.execution.job_script import (
    script_header,
    site_setting,
    slurm_environment,
    worker_command,
)
from ensemble.execution.progress import note

_POLL_SECONDS = 5  # the queue is asked only while workers are missing, and no oftener than this
_COMMAND_SECONDS = 60
_STARTED = re.compile("RUNNING|SUSPENDED|STOPPED|COMPLETING")
_ENDED = re.compile(
    "BOOT_FAIL|CANCELLED|COMPLETED|DEADLINE|FAILED|NODE_FAIL|OUT_OF_MEMORY|PREEMPTED|TIMEOUT"
)
_LASTING_REASON = re.compile("Partition(Time|Node)Limit|PartitionConfig|PerJob|BadConstr|Invalid")


def key_folders(own: Path) -> list[Path]:
    """Return the folders where compute nodes may be able to read the TLS key.

    Not every site mounts home directories, so the run's `own` folder is offered as well.
    """
    if shared_folder := site_setting("shared-temp-directory"):
        return [Path(os.path.expandvars(shared_folder)).expanduser()]
    return [Path(os.path.expanduser("~/.cache")), own]  # noqa: PTH111 (it never raises)


@dataclass
class _Job:
    """What Slurm last said of a job. `cluster` is empty unless it was sent to another one."""

    id: str
    cluster: str
    state: str = "PENDING"
    node: str = ""
    start: str = ""
    reason: str = "None"


class SlurmJobs:
    """The `WorkerJobs` of `--cluster`. Jobs are followed and cancelled by their ids.

    Args:
        settings: The cluster file.
        keys: The copies of the TLS key, one of which each worker must be able to read.
    """

    def __init__(self, settings: ClusterFile, keys: Sequence[Path] = ()) -> None:
        self.count, self._cores, self._keys = settings.jobs, settings.cores, keys
        self.advice = (
            f"Their logs are in {settings.logs}."
            if settings.logs
            else 'Set "logs" in the cluster file to keep their output.'
        ) + f' The nodes must be able to run {sys.executable} and reach "{settings.interface}".'
        if keys:
            self.advice += f" They must see {' or '.join(str(key.parents[1]) for key in keys)}."
        self._job_name = f"ensemble-{uuid.uuid4().hex[:12]}"
        self._header = script_header(settings, self._job_name)
        self._environment = slurm_environment(settings)
        self._live: dict[str, _Job] = {}  # by the name of its worker
        self._given_up: list[_Job] = []
        self._submitted = self._unanswered = 0
        self._said: set[str] = set()
        self._next_poll, self._next_submission = time.monotonic() + _POLL_SECONDS, 0.0

    def script(self, address: str, name: str) -> str:
        return self._header + worker_command(address, name, self._cores, self._keys)

    def start_missing(self, address: str) -> None:
        while len(self._live) < self.count and time.monotonic() >= self._next_submission:
            self._submitted += 1
            name = f"slurm-{self._submitted}"
            try:
                with tempfile.TemporaryDirectory(prefix="ensemble-") as folder:
                    script = Path(folder, "job.sh")
                    script.write_bytes(os.fsencode(self.script(address, name)))
                    self._live[name] = self._submit(script)
            except RunError as error:
                if not self._live:
                    raise
                # Sites limit how many jobs a user may queue; those we have can do the work.
                note(f"{error}\nGoing on with {len(self._live)} of {self.count} jobs for now.")
                self._next_submission = time.monotonic() + 600

    def reap(self) -> list[str]:
        if time.monotonic() < self._next_poll:
            return []
        try:
            self._update_states()
        except (OSError, subprocess.SubprocessError) as error:
            # A busy controller says nothing about the jobs.
            self._say_once("squeue", f"squeue failed, and will be tried again: {_said(error)}")
            return []
        finally:
            self._next_poll = time.monotonic() + _POLL_SECONDS
        self._explain_waiting()
        ended = [n for n, job in self._live.items() if not job.state or _ENDED.match(job.state)]
        jobs = [self._live.pop(name) for name in ended]
        if not self._live:
            self._next_submission = 0.0
        return [f"Slurm job {job.id} ended ({job.state or 'state unknown'})" for job in jobs]

    def started(self) -> dict[str, str]:
        return {
            name: f"Slurm job {job.id} on {job.node}"
            for name, job in self._live.items()
            if _STARTED.match(job.state) and job.reason != "Prolog"
        }

    def is_suspended(self, name: str) -> bool:
        return name in self._live and self._live[name].state in ("SUSPENDED", "STOPPED")

    def end(self, name: str) -> None:
        self._given_up.append(self._live.pop(name))
        self._next_submission = 0.0
        with suppress(OSError, subprocess.SubprocessError):  # `close` tries again.
            self._cancel(self._given_up)
            self._given_up.clear()

    def close(self) -> None:
        try:
            self._cancel([*self._live.values(), *self._given_up])
            if self._unanswered:  # Slurm may have a job whose id we never learnt.
                self._ask("scancel", f"--name={self._job_name}")
        except (OSError, subprocess.SubprocessError):
            note(f"Slurm's jobs could not be ended. Run: scancel --name={self._job_name}")

    def _submit(self, script: Path) -> _Job:
        self._unanswered += 1
        try:
            answer = self._ask("sbatch", "--parsable", str(script))
        except subprocess.TimeoutExpired as error:
            raise RunError(f"sbatch did not answer within {_COMMAND_SECONDS} seconds") from error
        except OSError as error:
            self._unanswered -= 1
            raise RunError(
                "sbatch was not found\nRun this on the cluster's login node, or use --workers."
            ) from error
        except subprocess.CalledProcessError as error:
            raise RunError(
                f"sbatch did not accept the job:\n{_said(error)}\n"
                "Check the cluster file against your site's rules."
            ) from error
        # A site's wrapper may print more, or lose the option.
        found = re.search(r"^(?:Submitted batch job )?(\d+)(?:;(\S+))?\s*$", answer, re.MULTILINE)
        if not found:
            raise RunError(f"sbatch gave no job id, but said:\n{answer.strip()}")
        self._unanswered -= 1
        return _Job(found[1], found[2] or "")

    def _update_states(self) -> None:
        """Ask for each job's state. It is empty if Slurm has forgotten the job."""
        options = ["--noheader", "--all", "--states=all", "--format=%i|%T|%N|%S|%r"]
        for where, jobs in _by_cluster(self._live.values()).items():
            ids = ",".join(job.id for job in jobs)
            try:
                answer = self._ask("squeue", *where, *options, f"--jobs={ids}")
            except subprocess.CalledProcessError as error:
                if "Invalid job id" not in error.stderr:
                    raise
                answer = ""
            rows = [line.strip().split("|", 4) for line in answer.splitlines()]
            found = {row[0]: row[1:] for row in rows if len(row) == 5}
            for job in jobs:
                job.state, job.node, job.start, job.reason = found.get(job.id, [""] * 4)

    def _explain_waiting(self) -> None:
        waiting = defaultdict(list)
        for job in self._live.values():
            if job.state == "PENDING" and job.reason != "None":
                waiting[job.reason].append(job)
        for reason, (first, *others) in waiting.items():
            who = f"and {len(others)} more are" if others else "is"
            message = f"Slurm job {first.id} {who} waiting. Slurm's reason: {reason}."
            if _LASTING_REASON.search(reason):
                message += " Check the cluster file against your site's limits."
            elif first.start != "N/A":
                message += f" It expects a start at {first.start}."
            self._say_once(reason, message)

    def _say_once(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            note(message)

    def _cancel(self, jobs: Iterable[_Job]) -> None:
        for where, found in _by_cluster(jobs).items():
            self._ask("scancel", *where, "--quiet", *(job.id for job in found))

    def _ask(self, *command: str) -> str:
        return subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            env=self._environment,
            capture_output=True,
            text=True,
            errors="replace",
            check=True,
            timeout=_COMMAND_SECONDS,
        ).stdout


def _by_cluster(jobs: Iterable[_Job]) -> dict[tuple[str, ...], list[_Job]]:
    """Group jobs by the options that point a command at their cluster."""
    groups: dict[tuple[str, ...], list[_Job]] = defaultdict(list)
    for job in jobs:
        groups[(f"--clusters={job.cluster}",) if job.cluster else ()].append(job)
    return groups


def _said(error: Exception) -> str:
    if isinstance(error, subprocess.TimeoutExpired):
        return f"no answer within {_COMMAND_SECONDS} seconds"
    return str(getattr(error, "stderr", error)).strip()
