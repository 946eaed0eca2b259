"""Makes Python start and end quickly. Only the command may do so, as it owns its process."""

import atexit
import ctypes
import gc
import os
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import NoReturn

from ensemble.errors import hidden_extras

_CLUSTER_FLAGS = ("--workers", "--scheduler", "--cluster")
# xarray, zarr and pandas import these whenever they are installed, which costs a third of a small
# run. Each is hidden from them unless one of its flags is given.
_NEEDED_BY = {"dask": _CLUSTER_FLAGS, "fsspec": _CLUSTER_FLAGS, "pyarrow": ("--draws-as",)}
# Options of glibc's malloc, by their numbers in malloc.h.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


class _HidingFinder(PathFinder):
    """Finds modules as Python does, but treats the hidden extras as not installed.

    None in `sys.modules` would not do, since xarray takes a name there for an imported module.
    """

    @classmethod
    def find_spec(
        cls, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return None if name in hidden_extras else super().find_spec(name, path, target)


def tune_interpreter(arguments: Sequence[str]) -> None:
    """Prepare the process for the command that has these arguments."""
    # Importing makes many objects and no garbage, so the first collection comes after it.
    gc.set_threshold(1_000_000)
    gc.callbacks.append(lambda phase, counts: gc.set_threshold(200_000, 100, 100))
    # A kernel that has ended should not wait long for an importing thread to yield.
    sys.setswitchinterval(0.001)
    # The draws already fill the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if "run" in arguments[:1] and sys.platform == "linux":
        _reuse_freed_memory()
    given = {argument.partition("=")[0] for argument in arguments}
    hidden_extras.update(name for name, flags in _NEEDED_BY.items() if given.isdisjoint(flags))
    sys.meta_path[:] = [_HidingFinder if f is PathFinder else f for f in sys.meta_path]


def _reuse_freed_memory() -> None:
    """Keep large arrays in one heap, so that each chunk does not fault in new pages."""
    with suppress(AttributeError, OSError):  # Another C library may have no such options.
        for option, value in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**30)):
            ctypes.CDLL(None).mallopt(option, value)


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
