"""Tries the launch of our kernels in a child process, and remembers the answer.

The call that launches PTX is internal to XLA, so on another JAX or driver it may fail, abort or
hang. None of that can spoil the process that asks. The child is `trial_launch.py`.
"""

import functools
import hashlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import jax

from ensemble.engines.gpu import installation

SECONDS = 120
# What the child prints once JAX has the GPUs, and before its last words.
OPENED, VERDICT = "ensemble: opened", "ensemble: verdict:"
_CHILD = [sys.executable, "-P", "-m", "ensemble.engines.gpu.trial_launch"]
# The child takes only the memory that it uses, since its parent may hold most of it.
_CHILD_SETTINGS = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_PLATFORMS": "cuda,cpu"}
_SETTINGS = ("XLA_", "JAX_", "CUDA_", "LD_")
_OUT_OF_MEMORY = ("RESOURCE_EXHAUSTED", "OUT_OF_MEMORY", "MemoryError")
_STOPPED_FROM_OUTSIDE = ("SIGKILL", "SIGTERM", "SIGINT", "SIGHUP")
_LONGEST_QUOTE, _LONGEST_RECORD = 200, 4096


class Verdict(NamedTuple):
    """The outcome of a trial.

    Attributes:
        why: Why the `cuda` engine is not to be used, or "" if the launch worked.
        decided: False if the trial says nothing of the launch, as when the GPU was busy.
    """

    why: str
    decided: bool = True


_lock = threading.Lock()
_verdicts: list[Verdict] = []


def verdict(afresh: bool = False) -> Verdict:
    """Return the remembered outcome, or else try the launch. `afresh` always tries it."""
    with _lock:
        if afresh or not _verdicts:
            _verdicts[:] = [_recalled_or_tried(afresh)]
        return _verdicts[0]


@functools.cache
def is_possible() -> bool:
    """Return whether JAX may find an NVIDIA GPU, without making it open one."""
    platforms = set((jax.config.values["jax_platforms"] or "cuda").replace(" ", "").split(","))
    if not (platforms & {"cuda", "gpu"} and installation.cuda_plugins()):
        return False
    return bool(installation.driver().gpus)


def _recalled_or_tried(afresh: bool) -> Verdict:
    key = _key()
    if not afresh and (why := _recall(key)) is not None:
        return Verdict(why)
    if (found := _try()).decided:
        _remember(key, found.why)
    return found


def _key() -> str:
    """Return a digest of all that the outcome may depend on.

    The GPUs' UUIDs are part of it, so that a sick one cannot speak for others that share a home.
    """
    settings = {k: v for k, v in _environment().items() if k.startswith(_SETTINGS)}
    settings.pop("CUDA_VISIBLE_DEVICES", None)
    facts = [jax.__version__, sys.version, installation.driver(), sorted(settings.items())]
    digest = hashlib.sha256(ascii([*facts, sorted(installation.packages().items())]).encode())
    engines = sorted(Path(__file__).parents[1].rglob("*.py"))
    for file in [Path("/proc/driver/nvidia/version"), *engines]:
        with suppress(OSError):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def _environment() -> dict[str, str]:
    path = os.pathsep.join(folder or "." for folder in sys.path)
    return os.environ | _CHILD_SETTINGS | {"PYTHONPATH": path}


def _record(key: str) -> Path:
    for cache in os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser("~/.cache"):  # noqa: PTH111
        if Path(cache).is_absolute():
            return Path(cache, "ensemble", "gpu-trials", key)
    raise FileNotFoundError("there is no home folder")


def _sealed(key: str, why: str) -> bytes:
    """Return a record, whose checksum shows if it is damaged or belongs to another key."""
    return f"{hashlib.sha256(f'{key}{why}'.encode()).hexdigest()}\n{why}".encode()


def _recall(key: str) -> str | None:
    with suppress(OSError), _record(key).open("rb") as file:
        found = file.read(_LONGEST_RECORD)
        why = found.partition(b"\n")[2].decode(errors="replace")
        return why if found == _sealed(key, why) else None
    return None


def _remember(key: str, why: str) -> None:
    """Write the record if that is possible. A reader takes a partly written one for damaged."""
    with suppress(OSError):
        _record(key).parent.mkdir(parents=True, exist_ok=True)
        _record(key).write_bytes(_sealed(key, why))


def _try() -> Verdict:
    try:
        status, lines = _run_child()
    except OSError as error:
        return Verdict(f"its trial launch could not be started ({error})", False)
    except subprocess.TimeoutExpired:
        return Verdict(f"its trial launch did not end within {SECONDS} seconds", False)
    said = [line.removeprefix(VERDICT).strip() for line in lines if line.startswith(VERDICT)]
    if said == [""]:
        return Verdict("")
    ended = next((s.name for s in signal.Signals if s == -status), f"status {status}")
    why = (said[0] if said else f"the process ended with {ended}")[:_LONGEST_QUOTE]
    if OPENED not in lines:
        return Verdict(
            f"a second process could not use the GPU for a trial launch ({why}). If the GPU is "
            'full or in exclusive mode, run "ensemble doctor" once while it is free',
            False,
        )
    if ended in _STOPPED_FROM_OUTSIDE or any(x in line for x in _OUT_OF_MEMORY for line in lines):
        return Verdict(f"its trial launch was cut short ({why})", False)
    return Verdict(
        f"its trial launch failed on JAX {jax.__version__} ({why}). That is remembered, and "
        '"ensemble doctor" tries again'
    )


def _run_child() -> tuple[int, list[str]]:
    """Return the child's exit status and its lines of output."""
    # Not a pipe, and no wait after the kill: a process that hangs in the driver may never end.
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(
            [*_CHILD, jax.__version__],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=_environment(),
        )
        try:
            status = child.wait(SECONDS)
        finally:
            child.kill()
        output.seek(0)
        return status, output.read().decode(errors="replace").splitlines()
