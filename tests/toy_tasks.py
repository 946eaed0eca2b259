"""Toy work for the tests of clusters."""

import os
import sys
import time
from pathlib import Path

import cloudpickle
import numpy as np

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import the tests


def chunks(count):
    return [range(start, start + 3) for start in range(0, 3 * count, 3)]


class Squares:
    """Also reports where it ran, and which copy of itself did."""

    def __init__(self, seconds=0.0):
        self.seconds = seconds

    def __setstate__(self, state):
        vars(self).update(state, copy=time.monotonic_ns())

    def __call__(self, chunk):
        time.sleep(self.seconds)
        return {
            "x": np.array(chunk, np.float32) ** 2,
            "pid": np.array(os.getpid()),
            "copy": np.array(self.copy),
            "cores": np.array(sorted(os.sched_getaffinity(0))),
            "gpu": np.array(int(os.environ.get("CUDA_VISIBLE_DEVICES") or -1)),
            "job": np.array(int(os.environ.get("SLURM_JOB_ID", -1))),
        }


def assert_squares(results, count):
    found = np.concatenate([result["x"] for result in results])
    assert found.dtype == np.float32
    assert found.tolist() == [i * i for i in range(3 * count)]


def until_seen(results, key, count):
    """Take results until `key` has had `count` different values."""
    taken = []
    while len({int(result[key]) for result in taken}) < count:
        taken.append(next(results))
    return taken


def python_path_with(folder, code):
    """A PYTHONPATH under which every new Python first runs `code`."""
    (folder / "site").mkdir()
    (folder / "site" / "sitecustomize.py").write_text(code)
    return f"{folder / 'site'}{os.pathsep}{Path(__file__).parent.parent}"


OLD_VERSION = "import ensemble.version; ensemble.version.__version__ = '0.0.1'"
