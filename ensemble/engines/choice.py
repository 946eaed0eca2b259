"""Which engine runs a program, and on which device."""

from typing import Any

import jax

from ensemble.engines.compiler.graph import UnsupportedError
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu.accelerator import AcceleratorEngine
from ensemble.engines.program import Engine, Program
from ensemble.engines.xla.engine import XlaEngine
from ensemble.errors import InputError


def gpus() -> list[Any]:
    try:
        return list(jax.devices("gpu"))
    except RuntimeError:
        return []


def devices_for(device: str) -> list[Any]:
    """The GPUs to use. None means the CPU."""
    found = [] if device == "cpu" else gpus()
    if device == "gpu" and not found:
        raise InputError(
            "a GPU was asked for, but JAX finds none",
            'Install the "cuda" extra and run "ensemble doctor", or use --device cpu.',
        )
    return found


def choose_engine(program: Program, engine: str, device: str) -> tuple[Engine, str]:
    """The engine, and the reason if `auto` had to pass over `fused`."""
    if engine != "fused" and (devices := devices_for(device)):
        return AcceleratorEngine(program, devices), ""
    if engine == "xla":
        return XlaEngine(program), ""
    try:
        return FusedEngine(program), ""
    except UnsupportedError as why:
        if engine == "fused":
            raise InputError(
                f"the fused engine cannot run this model, because {why}", "Use --engine xla."
            ) from None
        return XlaEngine(program), f"the fused engine cannot run this model, because {why}"
