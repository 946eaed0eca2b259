"""The kinds of processor that made a result. Two kinds may round differently."""

import functools
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import llvmlite.binding as llvm

GPU = "GPU "  # starts the name of a kind of GPU
# A virtual machine may hide these, and the compilers then choose other instructions.
_FEATURES = ("avx", "avx2", "avx512f", "fma", "sve")
_recorded: ContextVar[set[str] | None] = ContextVar("processors", default=None)


@functools.cache
def this_processor() -> str:
    """Describe this machine's kind of CPU, such as "x86_64 znver3 (avx, avx2, fma)"."""
    kind = f"{platform.machine()} {llvm.get_host_cpu_name()}"
    with suppress(RuntimeError):  # LLVM cannot list the features on some systems.
        if features := [*filter(llvm.get_host_cpu_features().get, _FEATURES)]:
            kind += f" ({', '.join(features)})"
    return kind


@contextmanager
def recording_processors() -> Iterator[set[str]]:
    """Yield the set to which `record_processors` adds, on this thread and within this block."""
    before, processors = _recorded.get(), set[str]()
    _recorded.set(processors)
    try:
        yield processors
    finally:
        _recorded.set(before)


def record_processors(*kinds: str) -> None:
    if (processors := _recorded.get()) is not None:
        processors.update(kinds)


def recorded_processors() -> list[str]:
    """Return the processors that ran the chunks, or this one if the work was not in chunks."""
    return sorted(_recorded.get() or [this_processor()])


def mixture_warnings(processors: list[str], device: str) -> list[str]:
    """Warn if chunks ran on several kinds of CPU, of GPU, or some on each, as `device` lists."""
    gpus = sum(kind.startswith(GPU) for kind in processors)
    if gpus < 2 and len(processors) - gpus < 2 and "," not in device:
        return []
    return [
        f"Chunks ran on several kinds of processor: {'; '.join(processors)}. They may "
        "round differently, so a repeat need not give the same bits. For that, run on one kind "
        'from start to end, as with "constraint" in a cluster file.'
    ]
