"""Compiles our kernels to PTX, which the GPU's driver accepts without a CUDA toolkit."""

import functools

import llvmlite.binding as llvm

from ensemble.engines.compiler.lowering import Lowering
from ensemble.engines.cpu.emission import Kernel
from ensemble.engines.cpu.fused import lower
from ensemble.engines.cpu.native import COMPILING
from ensemble.engines.gpu import counting
from ensemble.engines.gpu.emission import ThreadWriter
from ensemble.engines.program import Program

_TRIPLE = "nvptx64-nvidia-cuda"


def kernel_text(program: Program, architecture: str = "sm_80") -> str:
    """Return the PTX of the kernel that `emission.py` describes. It may raise UnsupportedError."""
    return _compiled(ThreadWriter(kernel_of(program), program.dtype).module(), architecture)


def counting_text(architecture: str = "sm_80") -> str:
    """Return the PTX of the four histogram kernels that `counting.py` describes."""
    return _compiled(counting.source(), architecture)


@functools.lru_cache(maxsize=1)
def kernel_of(program: Program) -> Kernel:
    return lower(program, program.trace(), Lowering(program.dtype))


@functools.lru_cache(maxsize=8)
def _compiled(source: str, architecture: str) -> str:
    with COMPILING:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(architecture, opt=3)
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
        passes = llvm.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        return str(machine.emit_assembly(module))
