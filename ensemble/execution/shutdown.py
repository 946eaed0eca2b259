"""Exits Python safely while worker threads are still computing chunks (ranges of draws).

XLA aborts the process if the interpreter shuts down during a computation.
"""

import atexit
import gc
import io
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from ensemble.execution.progress import note

_abandoned: dict[threading.Thread, int | None] = {}


def abandon_threads(threads: list[threading.Thread]) -> None:
    """Register threads that may outlive the run. The exit hook waits for them or exits at once."""
    for ended in [thread for thread in _abandoned if not thread.is_alive()]:
        del _abandoned[ended]
    _abandoned.update(dict.fromkeys(threads))
    # Registered anew, so that it runs before JAX's own clean-up.
    atexit.unregister(_at_exit)
    atexit.register(_at_exit)


def record_exit_status(status: int) -> None:
    """Record that a signal ended the run, so the exit hook uses `status` and does not wait."""
    _abandoned.update(dict.fromkeys(_abandoned, status))


def _at_exit() -> None:
    running = {thread: status for thread, status in _abandoned.items() if thread.is_alive()}
    if not running:
        return
    if uncaught := getattr(sys, "last_value", None):
        _exit_now(-signal.SIGINT if isinstance(uncaught, KeyboardInterrupt) else 1)
    for status in filter(None, running.values()):
        _exit_now(status)
    # An exit hook cannot read the script's exit status. To preserve that status, wait for the
    # threads and let Python exit normally.
    note("Waiting for the chunks that are under way. Ctrl-C leaves at once.")
    try:
        for thread in running:
            while thread.is_alive():
                thread.join(0.2)  # On Windows, Ctrl-C does not interrupt a longer wait.
    except KeyboardInterrupt:
        _exit_now(-signal.SIGINT)


def _exit_now(status: int) -> NoReturn:
    """Run the exit hooks, flush open files, and exit without finalising the interpreter.

    A negative `status` is a signal to die by.
    """
    atexit.unregister(_at_exit)
    atexit._run_exitfuncs()
    for stream in gc.get_objects():
        if issubclass(type(stream), io.TextIOWrapper | io.BufferedWriter | io.BufferedRandom):
            with suppress(OSError, ValueError):
                stream.flush()
    if status < 0 and os.name == "posix":
        signal.signal(-status, signal.SIG_DFL)
        signal.raise_signal(-status)
    os._exit(128 - status if status < 0 else status)
