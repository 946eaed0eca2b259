"""Which engine runs a program, and on which device."""

import re
from collections.abc import Sequence
from contextlib import ExitStack, suppress

import jax
import numpy as np

from ensemble.engines.compiler.graph import UnsupportedError
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.function import CompiledFunction, Function
from ensemble.engines.gpu import installation, trial
from ensemble.engines.gpu.batches import first_line
from ensemble.engines.program import Engine, Program
from ensemble.engines.xla.engine import XlaEngine
from ensemble.errors import InputError

# Matches sticky CUDA errors. Failing to load a kernel or to allocate does no lasting harm.
_FAULT = re.compile(r"CUDA_ERROR_(?!\w*(PTX|JIT|IMAGE|BINARY|NOT_FOUND|OUT_OF))")
# After a fault the driver refuses all work from this process, and XLA would then abort it.
_faults: list[str] = []


def gpus() -> list[jax.Device]:
    try:
        return list(jax.devices("gpu"))
    except RuntimeError:
        return []


def devices_for(device: str) -> list[jax.Device]:
    """Return the GPUs that `device` selects. An empty list means that the CPU is used.

    `device` is "auto", "cpu", "gpu", or such as "gpu:1" for the second GPU alone.
    """
    found = [] if device == "cpu" else gpus()
    if device == "gpu" and not found:
        mend = 'Install the "cuda12" or "cuda13" extra and run "ensemble doctor"'
        if installation.cuda_plugins():  # An extra could put a second one beside it.
            mend = 'JAX has a CUDA plugin, so check the driver with "nvidia-smi"'
        raise InputError(
            "a GPU was asked for, but JAX finds none",
            installation.plugin_problem() or f"{mend}, or use --device cpu.",
        )
    return [found[int(device[4:])]] if device.startswith("gpu:") else found


def try_launch_early(engine: str, device: str) -> None:
    """Settle the trial launch now, if the `cuda` engine may be chosen.

    JAX opens every GPU at its first computation, even one on the CPU. A GPU in exclusive mode would
    then refuse the trial's process.
    """
    if engine in ("auto", "cuda") and device != "cpu" and trial.is_possible():
        trial.verdict()


def choose_engine(
    program: Program, engine: str, device: str, inputs: np.ndarray | None = None
) -> tuple[Engine, str]:
    """Build an engine for the program. Also return why a faster one was rejected, or "".

    Args:
        program: What the engine is to run.
        engine: "auto", "fused", "xla" or "cuda".
        device: As for `devices_for`.
        inputs: Real inputs, as (input, draw). A GPU is checked against the CPU on some of them.
    """
    try_launch_early(engine, device)
    with ExitStack() as stack:
        with suppress(RuntimeError):  # JAX may have been told to use a GPU alone.
            # Tracing and lowering compute a little, which is not worth a GPU's compilations.
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        if engine != "fused" and (devices := devices_for(device)):
            assert inputs is not None
            return _on_gpus(program, engine, devices, inputs)
        return _on_cpu(program, engine)


def compile_function(
    function: Function, size: int, data: object, gradient: bool, batched: bool
) -> tuple[CompiledFunction, str]:
    """Compile a function for the CPU. Also return why the fused engine was rejected, or "".

    The arguments are those of `NativeFunction`.
    """
    from ensemble.engines.gradients.native import NativeFunction
    from ensemble.engines.xla.function import XlaFunction

    try:
        with jax.default_device(jax.devices("cpu")[0]):
            return NativeFunction(function, size, data, gradient, batched), ""
    except UnsupportedError as why:
        return XlaFunction(function, size, data, gradient, batched), _not_fused(why)


def _not_fused(why: UnsupportedError) -> str:
    return f"the fused engine cannot run this model, because {why}"


def _on_cpu(program: Program, engine: str) -> tuple[Engine, str]:
    if engine == "xla":
        return XlaEngine(program), ""
    try:
        return FusedEngine(program), ""
    except UnsupportedError as why:
        if engine == "fused":
            raise InputError(_not_fused(why), "Use --engine xla.") from None
        return XlaEngine(program), _not_fused(why)


def _on_gpus(
    program: Program, engine: str, devices: Sequence[jax.Device], inputs: np.ndarray
) -> tuple[Engine, str]:
    """Return the first GPU engine that reproduces the CPU's results, or else a CPU engine."""
    from ensemble.engines.gpu.accelerator import AcceleratorEngine
    from ensemble.engines.gpu.cuda import CudaEngine
    from ensemble.engines.gpu.validation import CpuReference

    cpu, reasons = _on_cpu(program, "auto")[0], list[str]()
    reference = CpuReference(program, cpu, inputs)
    if _faults:
        reasons.append(f"the GPU is out of use after a fault ({_faults[0]})")
    kinds: list[type[CudaEngine | AcceleratorEngine]] = [CudaEngine, AcceleratorEngine]
    for kind in (kind for kind in kinds if engine in ("auto", kind.name)):
        if _faults:
            break
        try:
            candidate = kind(program, devices)
            if kind is CudaEngine:
                why, decided = trial.verdict()
                if why and (decided or engine == "auto"):
                    raise UnsupportedError(why)
            if not (why := reference.mismatch(candidate)):
                return candidate, "; ".join(reasons)
        except UnsupportedError as error:
            why = str(error)
        except Exception as error:  # A driver, XLA and LLVM each fail in ways of their own.
            why = f"it failed on first use ({first_line(error)})"
            if _FAULT.search(str(error)):
                _faults.append(first_line(error))
        reasons.append(f"the {kind.name} engine was not used on the GPU, because {why}")
    if engine == "cuda":
        raise InputError(reasons[0], "Leave out --engine, and another is chosen.")
    return XlaEngine(program) if engine == "xla" else cpu, "; ".join(reasons)
