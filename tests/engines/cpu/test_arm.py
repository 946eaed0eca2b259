"""The fused engine's machine code for Apple's and Arm's processors, run under QEMU."""

import ctypes
import platform
import shutil
import subprocess
import sys

import llvmlite.binding as llvm
import numpy as np
import pytest

from ensemble.engines.cpu import counting, native, untiling
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.xla.engine import XlaEngine
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

QEMU, LINKER = "qemu-aarch64", "aarch64-linux-gnu-gcc"
KERNEL = 1  # stands for the kernel's address
# Each argument is a size and that many bytes, or -1 and a number. The bytes are sent back.
DRIVER = """
#include <stdio.h>
#include <stdlib.h>
long FUNCTION();
long kernel() __attribute__((weak));
int main(void) {
  long size[12], a[12] = {0}, n = 0;
  for (; fread(size + n, 8, 1, stdin); n++) {
    if (size[n] == -2) a[n] = (long) kernel;
    else if (size[n] == -1) fread(a + n, 8, 1, stdin);
    else fread((void *) (a[n] = (long) aligned_alloc(64, size[n] + 64)), 1, size[n], stdin);
  }
  long result = FUNCTION(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10], a[11]);
  fwrite(&result, 8, 1, stdout);
  for (long i = 0; i < n; i++) if (size[i] > 0) fwrite((void *) a[i], 1, size[i], stdout);
}
"""


def word(number):
    return int(number).to_bytes(8, "little", signed=True)


def sizes_of_arrays(frame):
    """A call passes bare addresses, so the sizes come from the caller's arrays."""
    values = [x for v in frame.f_locals.values() for x in (v if isinstance(v, tuple) else [v])]
    return {x.ctypes.data: x.nbytes for x in values if isinstance(x, np.ndarray)}


def emulator(processor, folder, called):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = llvm.Target.from_triple("aarch64-unknown-linux-gnu")
    machine = target.create_target_machine(processor, opt=2, reloc="pic", codemodel="small")
    (folder / "driver.c").write_text(DRIVER)

    def compile_function(source, name, arguments, returns=False):
        (folder / f"{name}.o").write_bytes(machine.emit_object(llvm.parse_assembly(source)))
        parts = ["driver.c", *{f"{name}.o", "kernel.o"}, "-lm"]
        words = [LINKER, "-std=gnu11", "-w", "-static", f"-DFUNCTION={name}", "-o", name, *parts]
        subprocess.run(words, cwd=folder, check=True)

        def call(*values):
            sizes, sent, arrays = sizes_of_arrays(sys._getframe(1)), b"", []
            for kind, value in zip(arguments, values, strict=True):
                if kind == "i" or not value:
                    sent += word(-1) + word(value)
                elif value == KERNEL:
                    sent += word(-2)
                else:
                    sent += word(sizes[value]) + ctypes.string_at(value, sizes[value])
                    arrays.append(value)
            back = subprocess.check_output([QEMU, "-cpu", "max", folder / name], input=sent)
            at = 8
            for address in arrays:
                ctypes.memmove(address, back[at : at + sizes[address]], sizes[address])
                at += sizes[address]
            called.add(name)
            return int.from_bytes(back[:8], "little")

        return call

    return compile_function


@pytest.mark.slow
@pytest.mark.parametrize("processor", ["apple-m1", "neoverse-v2"])
@pytest.mark.parametrize(
    ("source", "precision", "tolerance"),
    [
        ({"model": "age_triage"}, "f4", 1e-4),
        ({"model": "seir"}, "f8", 1e-11),
        ({"model": "sir", "stochastic": True, "step": 1}, "f8", 0),
    ],
)
def test_arm_kernels_agree_with_xla(
    need, tmp_path, monkeypatch, processor, source, precision, tolerance
):
    need(shutil.which(QEMU) and shutil.which(LINKER), f"{QEMU} and {LINKER}")
    study = read_study({**source, "days": 60, "parameters": {"R0": {"uniform": [2, 3]}}})
    measurement, draws = Measurement(study, [], measures_of(study).series), range(45)
    program = measurement.program(np.dtype(precision))
    inputs = measurement.inputs(0, Draws(study)(draws), np.array(draws))
    expected = XlaEngine(program).run(inputs, keep=True).rows

    called = set()
    with monkeypatch.context() as patch:
        patch.setattr(platform, "machine", lambda: "arm64")
        patch.setattr(untiling, "_FEWEST_VALUES", 0)
        patch.setattr(native, "register_bytes", lambda: 16)
        patch.setattr(native, "address_of", lambda function: KERNEL)
        patch.setattr(native, "compile_function", emulator(processor, tmp_path, called))
        for module, name in (
            (counting, "_packer"),
            (counting, "_counter"),
            (untiling, "_transposer"),
        ):
            patch.setattr(module, name, getattr(module, name).__wrapped__)  # past their caches
        engine = FusedEngine(program)
        rows, counted = engine.run(inputs, keep=True).rows, engine.run(inputs, count=True).histogram
    assert called == {"kernel", "transpose", "pack", "count"}
    peaks = np.abs(expected).max(axis=(0, 1)) + 1
    np.testing.assert_allclose(rows / peaks, expected / peaks, rtol=0, atol=tolerance)
    np.testing.assert_equal(vars(counted), vars(counting.count_rows(rows)))
