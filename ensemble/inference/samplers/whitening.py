"""The log density in whitened coordinates, as C functions that nutpie calls without Python.

position = mode + L z,   gradient by z = L' (gradient by position)
"""

import numpy as np

from ensemble.engines.cpu import native
from ensemble.inference.density.compiled import CompiledPosterior
from ensemble.inference.samplers.optimiser import Mode

_BLOCK = 8
# The fields of the array of i64 that both functions are given.
_FIELDS = (
    *("draws", "stopped", "kernel", "data", "room", "coordinates"),
    *("centre", "forward", "forward_width", "zeros", "backward", "backward_width"),
)
_POINTERS = {"kernel", "data", "centre", "forward", "zeros", "backward"}
_LOADS = "\n".join(
    f"%{name}.at = getelementptr i64, ptr %fields, i64 {i}\n"
    f"%{name} = load volatile {'ptr' if name in _POINTERS else 'i64'}, ptr %{name}.at"
    for i, name in enumerate(_FIELDS)
)
_VECTOR = f"<{_BLOCK} x double>"
# nutpie takes a result of 1 for a divergence. Once it is stopped, the density is so low that a
# trajectory ends at its next step. An error would do that too, but nutpie prints a panic for it.
_SOURCE = f"""
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

; y = start + x @ matrix
define internal void @affine(ptr %y, ptr %start, ptr %x, ptr %matrix, i64 %rows, i64 %width) {{
entry:
  br label %block
block:
  %j = phi i64 [0, %entry], [%j.next, %block.end]
  %start.at = getelementptr double, ptr %start, i64 %j
  %first = load {_VECTOR}, ptr %start.at, align 8
  br label %row
row:
  %i = phi i64 [0, %block], [%i.next, %row]
  %cell = phi i64 [%j, %block], [%cell.next, %row]
  %sum = phi {_VECTOR} [%first, %block], [%sum.next, %row]
  %x.at = getelementptr double, ptr %x, i64 %i
  %one = load <1 x double>, ptr %x.at, align 8
  %factor = shufflevector <1 x double> %one, <1 x double> poison, <{_BLOCK} x i32> zeroinitializer
  %matrix.at = getelementptr double, ptr %matrix, i64 %cell
  %entries = load {_VECTOR}, ptr %matrix.at, align 8
  %term = fmul {_VECTOR} %factor, %entries
  %sum.next = fadd {_VECTOR} %sum, %term
  %cell.next = add i64 %cell, %width
  %i.next = add i64 %i, 1
  %i.more = icmp slt i64 %i.next, %rows
  br i1 %i.more, label %row, label %block.end
block.end:
  %y.at = getelementptr double, ptr %y, i64 %j
  store {_VECTOR} %sum.next, ptr %y.at, align 8
  %j.next = add i64 %j, {_BLOCK}
  %j.more = icmp slt i64 %j.next, %width
  br i1 %j.more, label %block, label %done
done:
  ret void
}}

define i64 @log_density(i64 %size, ptr %z, ptr %gradient, ptr %value, ptr %fields) {{
  {_LOADS}
  %bytes = mul i64 %size, 8
  %stop = icmp ne i64 %stopped, 0
  br i1 %stop, label %give_up, label %evaluate
give_up:
  call void @llvm.memcpy.p0.p0.i64(ptr %gradient, ptr %z, i64 %bytes, i1 false)
  store double -1.0e30, ptr %value
  ret i64 0
evaluate:
  %inputs = alloca double, i64 %room
  %outputs = alloca double, i64 %room
  call void @affine(ptr %inputs, ptr %centre, ptr %z, ptr %forward, i64 %size, i64 %forward_width)
  call void %kernel(ptr %inputs, ptr %outputs, ptr %data, i64 1)
  %by_position = getelementptr double, ptr %outputs, i64 1
  call void @affine(
    ptr %inputs, ptr %zeros, ptr %by_position, ptr %backward, i64 %coordinates, i64 %backward_width)
  call void @llvm.memcpy.p0.p0.i64(ptr %gradient, ptr %inputs, i64 %bytes, i1 false)
  %density = load double, ptr %outputs
  store double %density, ptr %value
  ; Each element of the whitened gradient depends on all of the other, so one of them tells.
  %slope = load double, ptr %inputs
  %both = fadd double %density, %slope
  %nothing = fsub double %both, %both
  %failed = fcmp une double %nothing, 0.0
  %status = zext i1 %failed to i64
  ret i64 %status
}}
"""
_KEEP_DRAW = """
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)

define i64 @keep_draw(i64 %size, i64 %kept, ptr %z, ptr %draw, ptr %fields) {
  %bytes = mul i64 %size, 8
  call void @llvm.memcpy.p0.p0.i64(ptr %draw, ptr %z, i64 %bytes, i1 false)
  %before = atomicrmw add ptr %fields, i64 1 monotonic
  ret i64 0
}
"""


class WhitenedDensity:
    """Holds the two functions' addresses, and all the memory that they read.

    Attributes:
        log_density: The address of the function that gives the log density and its gradient.
        keep_draw: That of the function that copies each draw for the sampler, and counts it.
        fields: That of their last argument.
    """

    def __init__(self, compiled: CompiledPosterior, mode: Mode, data: np.ndarray) -> None:
        density, size = compiled.density, len(mode.position)
        coordinates = compiled.padded.dimensions
        wide, narrow = (-(-n // _BLOCK) * _BLOCK for n in (density.inputs, size))
        centre, backward = np.zeros(wide), np.zeros((wide, narrow))
        # The cotangent of the log density follows the position, and is 1.
        centre[compiled.slots], centre[coordinates] = mode.position, 1.0
        backward[compiled.slots, :size] = mode.sqrt_covariance
        arrays = {"data": data, "centre": centre, "zeros": np.zeros(narrow)}
        arrays |= {"forward": backward.T.copy(), "backward": backward}
        values = {name: array.ctypes.data for name, array in arrays.items()}
        values |= {"draws": 0, "stopped": 0, "kernel": density.address, "coordinates": coordinates}
        values |= {"room": wide + density.SPARE, "forward_width": wide, "backward_width": narrow}
        self._fields = np.array([values[name] for name in _FIELDS], np.int64)
        functions = (
            native.compile_function(_SOURCE, "log_density", "ipppp", returns=True),
            native.compile_function(_KEEP_DRAW, "keep_draw", "iippp", returns=True),
        )
        self._kept_alive = arrays, density, functions
        self.log_density, self.keep_draw = map(native.address_of, functions)
        self.fields = self._fields.ctypes.data

    @property
    def draws(self) -> int:
        """How many draws all chains have made, in the warm-up and after it."""
        return int(self._fields[_FIELDS.index("draws")])

    def stop(self) -> None:
        """Ends each chain's trajectory at its next step, so that it sees an abort at once."""
        self._fields[_FIELDS.index("stopped")] = 1
