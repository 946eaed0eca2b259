"""The child process of `trial.py`. It runs a small program on the `cuda` engine, on each GPU."""

import os
import resource
import signal
import sys

import jax
import numpy as np

from ensemble.engines.compiler.graph import UnsupportedError
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu import cuda, trial
from ensemble.engines.gpu.batches import first_line
from ensemble.engines.gpu.validation import CpuReference
from ensemble.engines.program import Program


def _growth(inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.lax.scan(lambda y, _: (y * inputs, y), inputs, length=3)


def _mismatch(parents_jax: str) -> str:
    if jax.__version__ != parents_jax:
        return f"JAX {jax.__version__} was installed after {parents_jax} was imported"
    devices = jax.devices("gpu")
    for device in devices:
        np.asarray(jax.device_put(np.zeros(1), device))
    print(f"\n{trial.OPENED}", flush=True)
    program, inputs = Program(_growth, 2, np.dtype("float32")), np.linspace([1, 3], [2, 4], 150).T
    with jax.default_device(jax.devices("cpu")[0]):
        reference = CpuReference(program, FusedEngine(program), inputs)
        for device in devices:
            try:
                cuda.architecture_of([device])
            except UnsupportedError:
                continue  # The parent refuses this GPU by itself.
            if why := reference.mismatch(cuda.CudaEngine(program, [device])):
                return why
    return ""


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.alarm(2 * trial.SECONDS)  # in case the parent is gone
    try:
        why = _mismatch(sys.argv[1])
    except Exception as error:  # A driver, XLA and LLVM each fail in ways of their own.
        why = first_line(error)
        print(error)
    print(f"\n{trial.VERDICT} {why}", flush=True)
    os._exit(0)  # XLA may abort while it releases a GPU that has faulted.
