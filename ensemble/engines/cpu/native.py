"""JIT-compiles LLVM IR for this processor through llvmlite, so no C compiler is needed."""

import ctypes
import functools
import math
import platform
import threading
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numpy as np

_CACHE_LINE = 64
COMPILING = threading.Lock()
_KINDS = {"p": ctypes.c_void_p, "i": ctypes.c_int64}


@functools.cache
def _features() -> str:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot list them on some systems; the processor's name will do.
        return ""


def register_bytes() -> int:
    features = _features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def tuning() -> str:
    """Return a kernel's attribute for ordering its instructions.

    LLVM's model of any AVX-512 processor spaces dependent operations further apart than its model
    of Zen does, which is a tenth faster on Zen too.
    """
    return '"tune-cpu"="x86-64-v4"' if register_bytes() == 64 else ""


def flushing_denormals() -> tuple[str, str, str]:
    """Return the IR to declare, enable and restore the mode that flushes denormals to zero.

    The strings are empty except on x86, where denormals are very slow.
    """
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return "", "", ""
    return (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
        """%csr.saved = alloca i32
        %csr.flushing = alloca i32
        call void @llvm.x86.sse.stmxcsr(ptr %csr.saved)
        %csr.before = load i32, ptr %csr.saved
        %csr.after = or i32 %csr.before, u0x8040
        store i32 %csr.after, ptr %csr.flushing
        call void @llvm.x86.sse.ldmxcsr(ptr %csr.flushing)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %csr.saved)",
    )


@functools.lru_cache(maxsize=32)
def compile_function(
    source: str, name: str, arguments: str, returns: bool = False
) -> Callable[..., Any]:
    """Compile the IR in `source`, and return its function `name`. A call releases the GIL.

    `arguments` has a "p" for each pointer and an "i" for each i64. With `returns`, the function
    returns an i64.
    """
    with COMPILING:
        features = _features()
        target = llvm.Target.from_default_triple()
        machine = target.create_target_machine(llvm.get_host_cpu_name(), features, opt=2, jit=True)
        module = llvm.parse_assembly(source)
        module.verify()
        owner = llvm.create_mcjit_compiler(module, machine)
        owner.finalize_object()
        signature = ctypes.CFUNCTYPE(
            _KINDS["i"] if returns else None, *map(_KINDS.__getitem__, arguments)
        )
        function: Any = signature(owner.get_function_address(name))
    function.owner = owner  # The machine code lives as long as its engine.
    return function


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return an uninitialised array that starts on a cache line."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    skip = -raw.ctypes.data % _CACHE_LINE
    return raw[skip : skip + size].view(dtype).reshape(shape)
