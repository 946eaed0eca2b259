"""The batch script of a worker, and the environment in which Slurm's commands run.

A site has two ways to set options for every job: Dask's configuration, and variables that sbatch
ranks above the script. Both apply, except where the cluster file says otherwise.
"""

import os
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask

from ensemble.execution.cluster_file import ClusterFile
from ensemble.execution.progress import note

# For each key: how we ask for it, every option of sbatch that competes (up to its value), and
# every SBATCH_ variable that does. The first of those variables means the same as the key.
_KEYS = {
    "cores": (
        "--cpus-per-task={}",
        r"-[cnN] ?|--(?:cpus-per-task|cpus-per-gpu|ntasks|ntasks-per-node|nodes)[= ]",
        "CPUS_PER_TASK CPUS_PER_GPU TRES_PER_TASK OVERCOMMIT",
    ),
    "memory": ("--mem={}", r"--mem(?:-per-[cg]pu)?[= ]", "MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU"),
    "walltime": ("-t {}", r"-t ?|--time[= ]", "TIMELIMIT"),
    "partition": ("-p {}", r"-p ?|--partition[= ]", "PARTITION"),
    "account": ("-A {}", r"-A ?|--account[= ]", "ACCOUNT"),
    "qos": ("--qos={}", r"-q ?|--qos[= ]", "QOS"),
    "reservation": ("--reservation={}", r"--reservation[= ]", "RESERVATION"),
    "gres": (
        "--gres={}",
        r"-G ?|--(?:gres|gpus|gpus-per-(?:node|socket|task))[= ]",
        "GRES GPUS GPUS_PER_NODE GPUS_PER_SOCKET GPUS_PER_TASK",
    ),
    "constraint": ("--constraint={}", r"-C ?|--constraint[= ]", "CONSTRAINT"),
    "logs": ('--output="{}/ensemble-%j.log"', r"-[oe] ?|--(?:output|error)[= ]", "OUTPUT ERROR"),
}
# Whatever the file says, a job is one worker, has the run's name and environment, and runs once.
_OWN_OPTIONS = r"-[Ja] ?|--(?:job-name|array)[= ]"
_OWN_VARIABLES = "JOB_NAME ARRAY_INX WAIT REQUEUE EXPORT"
# Filters that would hide our jobs, and the description of a job within which the run itself is.
_NOT_INHERITED = re.compile(
    r"SQUEUE_|SCANCEL_|SLURM_(?:JOB|STEP|ARRAY|HET|MEM|CPU|GPU|TRES|N?TASK|NPROCS|N?NODE|THREADS"
    r"|HOSTFILE|DIST|EXPORT_ENV|EXIT_ERROR)"
)


def site_setting(*keys: str) -> Any:
    """Return the first of these settings of dask-jobqueue that Dask's configuration has.

    The package itself is not imported. That would replace the handler of Ctrl-C, and fails on any
    thread but the main one.
    """
    return next(filter(None, (dask.config.get(f"jobqueue.slurm.{k}", None) for k in keys)), None)


def _site_lines(*keys: str) -> list[str]:
    lines = site_setting(*keys) or []
    return [lines] if isinstance(lines, str) else [str(line) for line in lines if line]


def slurm_environment(settings: ClusterFile) -> dict[str, str]:
    """Return this process's environment, without the variables that would overrule the run."""
    ours = dict.fromkeys(_OWN_VARIABLES.split()) | {"EXPORT": "ALL"}
    for key, (form, _, variables) in _KEYS.items():
        if (value := getattr(settings, key)) and not _is_skipped(form.format(value)):
            same, *others = variables.split()
            ours |= {same: str(value), **dict.fromkeys(others)}
    overruled = {
        name: value
        for name, value in os.environ.items()
        if name.startswith("SBATCH_") and ours.get(name.removeprefix("SBATCH_"), value) != value
    }
    if overruled:
        listed = ", ".join(f"{name}={value}" for name, value in sorted(overruled.items()))
        note(f"The cluster file takes the place of the environment's {listed}.")
    return {
        name: value
        for name, value in os.environ.items()
        if name not in overruled and not _NOT_INHERITED.match(name)
    }


def script_header(settings: ClusterFile, job_name: str) -> str:
    """Return the lines that the scripts of all jobs start with."""
    logs = site_setting("log-directory")
    if logs and not settings.logs:
        Path(logs).mkdir(parents=True, exist_ok=True)
    defaults = {
        "-p {}": not settings.partition and site_setting("queue"),
        "-A {}": not settings.account and site_setting("account", "project"),
        f'-e "{{}}/{job_name}-%J.err"': not settings.logs and logs,
        "--output={}": not settings.logs and "/dev/null",
    }
    asked = {form: getattr(settings, key) for key, (form, _, _) in _KEYS.items()}
    directives = [f"-J {job_name}"]
    for form, value in {"-n {}": 1, **asked, **{f: v for f, v in defaults.items() if v}}.items():
        if value and not _is_skipped(line := form.format(value)):
            directives.append(line)
        elif value and asked.get(form):
            note(f"Jobs do not ask for {line}, because Dask's job-directives-skip leaves it out.")
    directives += [*_site_directives(settings), "--no-requeue"]
    lines = [site_setting("shebang") or "#!/usr/bin/env bash"]
    lines += [f"#SBATCH {directive}" for directive in directives]
    return "\n".join([*lines, *_site_lines("job-script-prologue", "env-extra"), ""])


def worker_command(address: str, name: str, cores: int, keys: Sequence[Path]) -> str:
    words = [sys.executable, "-P", "-m", "ensemble.execution.worker", address, f"--name={name}"]
    words += [f"--nthreads={cores}", *(f"--key={key}" for key in keys)]
    if seconds := site_setting("death-timeout"):
        words.append(f"--death-timeout={seconds}")
    return f"exec {shlex.join(words)}\n"


def _is_skipped(directive: str) -> bool:
    skipped = _site_lines("job-directives-skip", "header-skip")
    return any(skip in f"#SBATCH {directive}" for skip in skipped)


def _site_directives(settings: ClusterFile) -> list[str]:
    """Return the #SBATCH directives in Dask's configuration, except those that we set."""
    ours = [
        options
        for key, (form, options, _) in _KEYS.items()
        if (value := getattr(settings, key)) and not _is_skipped(form.format(value))
    ]
    setting = re.compile(rf"(?<!\S)(?:{'|'.join([_OWN_OPTIONS, *ours])})\s*\S+")
    directives = _site_lines("job-extra-directives", "job-extra")
    overruled = [option for directive in directives for option in setting.findall(directive)]
    for key, our_value in (("job-cpu", settings.cores), ("job-mem", settings.memory)):
        if (value := site_setting(key)) and str(value) != str(our_value):
            overruled.append(f"{key}: {value}")
    if overruled:
        note(f"The cluster file takes the place of Dask's settings {', '.join(overruled)}.")
    return [rest for directive in directives if (rest := setting.sub("", directive).strip())]
