"""Makes Python start and end quickly. Only the command may do so, as it owns its process."""

import atexit
import gc
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from ensemble.errors import hide_extra

_CLUSTER_FLAGS = ("--workers", "--scheduler", "--cluster")
# xarray, zarr and pandas import these whenever they are installed, which costs a third of a small
# run. Each is hidden from them unless one of its flags is given.
_NEEDED_BY = {"dask": _CLUSTER_FLAGS, "fsspec": _CLUSTER_FLAGS, "pyarrow": ("--draws-as",)}


def tune_interpreter(arguments: Sequence[str]) -> None:
    """Prepare the process for the command that has these arguments."""
    # Importing makes many objects and no garbage, so the first collection comes after it.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda phase, counts: gc.set_threshold(200_000, 100, 100))
    # A kernel that has ended should not wait long for an importing thread to yield.
    sys.setswitchinterval(0.001)
    # The draws already fill the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    given = {argument.partition("=")[0] for argument in arguments}
    for module, flags in _NEEDED_BY.items():
        if given.isdisjoint(flags):
            hide_extra(module)


def end_process(status: int) -> NoReturn:
    """Exit without taking the interpreter apart, which would free each object in turn."""

    def leave() -> NoReturn:
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
        os._exit(status)

    def leave_after_other_hooks() -> NoReturn:
        atexit.unregister(leave_after_other_hooks)
        atexit._run_exitfuncs()
        leave()

    if status and threading.active_count() > 1:
        leave()  # A chunk may still be inside XLA, which crashes if JAX cleans up around it.
    atexit.register(leave_after_other_hooks)
    sys.exit(status)
