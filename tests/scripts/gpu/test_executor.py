"""The stand-in driver on PTX written for the purpose, with results known from PTX's manual."""

import ctypes
import math
import shutil
import sys

import numpy as np
import pytest
from gpu import stand_in

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux" or not shutil.which("gcc"), reason="needs gcc"),
]
INVALID_PTX, FAULTED = 218, 700
MODULE = """.version 7.0
.target sm_80
.address_size 64
{outside}
.visible .entry kernel(.param .u64 array) .maxntid 128, 1, 1
{{
  .reg .pred %p<3>; .reg .b16 %h<2>; .reg .b32 %r<8>; .reg .b64 %d<4>, %array;
  ld.param.u64 %array, [array];
  {body}
  ret;
}}"""


class Device:
    def __init__(self, library):
        self.cuda = library

    def run(self, body, array, blocks=1, threads=1, outside="", launch_on=1):
        """The driver's status. The kernel's one argument is a copy of `array`, and is read back."""
        cuda, size, host = self.cuda, ctypes.c_size_t(array.nbytes), array.ctypes
        module, function, memory = (ctypes.c_void_p() for _ in range(3))
        cuda.cuCtxSetCurrent(ctypes.c_long(1))
        text = MODULE.format(body=body, outside=outside).encode()
        if status := cuda.cuModuleLoadData(ctypes.byref(module), text):
            return status
        assert not cuda.cuModuleGetFunction(ctypes.byref(function), module, b"kernel")
        assert not cuda.cuMemAlloc_v2(ctypes.byref(memory), size)
        assert not cuda.cuMemcpyHtoD_v2(memory, host, size)
        arguments = ctypes.pointer(ctypes.pointer(memory))
        cuda.cuCtxSetCurrent(ctypes.c_long(launch_on))
        status = cuda.cuLaunchKernel(function, blocks, 1, 1, threads, 1, 1, 0, None, arguments)
        assert cuda.cuMemcpyDtoH_v2(host, memory, size) == status
        cuda.cuDevicePrimaryCtxReset_v2(launch_on - 1)
        return status


@pytest.fixture(scope="module")
def device(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand in")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in stand_in.build_driver(folder).items():
            patch.setenv(name, value)
        yield Device(ctypes.CDLL(str(folder / "libstand_in.so")))


def f32(x):
    return f"0f{int(np.float32(x).view(np.uint32)):08X}"


def f64(x):
    return f"0d{int(np.float64(x).view(np.uint64)):016X}"


NAN, ONE, ULP, TINY = f32(math.nan), f32(1), 2.0**-23, 2.0**-140
BIG, OTHER = 0xD2E7470EE14C6C93, 0xCA5A826395121157
# The result is in %r0, %d0 or %p0.
KNOWN = {
    "add.s32 %r0, 2147483647, 1": np.int32(-(2**31)),
    "div.s32 %r0, -7, 2": np.int32(-3),
    "rem.s32 %r0, -7, 2": np.int32(-1),
    "div.u32 %r0, -1, 2": np.uint32(2**31 - 1),
    "min.u32 %r0, -1, 2": np.uint32(2),
    "min.s32 %r0, -1, 2": np.int32(-1),
    "mul.hi.s32 %r0, -2, 3": np.int32(-1),
    "mul.wide.s32 %d0, -2000000000, 3": np.int64(-6 * 10**9),
    "mad.wide.u32 %d0, -1, -1, 5": np.uint64((2**32 - 1) ** 2 + 5),
    f"mul.hi.u64 %d0, {BIG}, {OTHER}": np.uint64(BIG * OTHER >> 64),
    f"mul.lo.s64 %d0, {BIG}, {OTHER}": np.uint64(BIG * OTHER % 2**64),
    "add.cc.u32 %r1, -1, 1; addc.u32 %r0, 2, 3": np.uint32(6),
    "sub.cc.u64 %d1, 0, 1; subc.u64 %d0, 5, 3": np.uint64(1),
    "mad.lo.cc.u32 %r1, -1, -1, -1; madc.hi.u32 %r0, -1, -1, 0": np.uint32(2**32 - 1),
    "shl.b32 %r0, 1, 32": np.uint32(0),
    "shr.s32 %r0, -8, 70": np.int32(-1),
    "shr.u64 %d0, -8, 61": np.uint64(7),
    "shf.l.wrap.b32 %r0, 0x80000001, 0x80000001, 36": np.uint32(0x18),
    "shf.r.clamp.b32 %r0, 1, 2, 36": np.uint32(2),
    "bfe.s32 %r0, 0xF00, 8, 4": np.int32(-1),
    "bfe.u32 %r0, 0xABCD, 4, 8": np.uint32(0xBC),
    "bfi.b32 %r0, 0x12, 0xFFFF, 4, 8": np.uint32(0xF12F),
    "prmt.b32 %r0, 0x33221180, 0x77665544, 0x8751U": np.uint32(0xFF775511),
    "clz.b64 %r0, 255": np.uint32(56),
    "clz.b32 %r0, 255": np.uint32(24),
    "popc.b32 %r0, -1": np.uint32(32),
    "mov.b64 %d1, 0x100000002; mov.b64 {%r1, %r2}, %d1; mov.b64 %d0, {%r2, %r1}": np.uint64(
        2**33 + 1
    ),
    "cvt.s64.s32 %d0, -5": np.int64(-5),
    "cvt.u64.u32 %d0, -1": np.uint64(2**32 - 1),
    f"cvt.rzi.s32.f32 %r0, {f32(-3e9)}": np.int32(-(2**31)),
    f"cvt.rzi.u64.f64 %d0, {f64(1e30)}": np.uint64(2**64 - 1),
    f"cvt.rmi.s64.f64 %d0, {f64(-2.5)}": np.int64(-3),
    f"cvt.rzi.s32.f32 %r0, {NAN}": np.int32(0),
    f"cvt.rni.f32.f32 %r0, {f32(2.5)}": np.float32(2),
    f"cvt.sat.f32.f32 %r0, {f32(2.5)}": np.float32(1),
    "cvt.rn.f64.u64 %d0, -1": np.float64(2.0**64),
    f"cvt.rz.f32.f64 %r0, {f64(1 + 0.9 * ULP)}": np.float32(1),
    f"fma.rn.f32 %r0, {f32(1 + ULP)}, {f32(1 - ULP)}, {f32(-1)}": np.float32(-(ULP**2)),
    f"mul.rn.f32 %r1, {f32(1 + ULP)}, {f32(1 - ULP)}; sub.rn.f32 %r0, %r1, {ONE}": np.float32(0),
    f"mov.f32 %r1, {ONE}; add.rp.f32 %r0, %r1, {f32(1e-20)}": np.float32(1 + ULP),
    f"fma.rm.f32 %r0, {ONE}, {ONE}, {f32(-1e-20)}": np.float32(1 - ULP / 2),
    f"mul.f32 %r0, {f32(TINY)}, {ONE}": np.float32(TINY),
    f"mul.ftz.f32 %r0, {f32(-TINY)}, {f32(2**30)}": np.float32(-0.0),
    f"max.f32 %r0, {NAN}, {ONE}": np.float32(1),
    f"max.NaN.f32 %r1, {NAN}, {ONE}; setp.nan.f32 %p0, %r1, %r1": True,
    f"min.f32 %r0, {f32(0)}, {f32(-0.0)}": np.float32(-0.0),
    f"copysign.f32 %r0, {f32(-1)}, {f32(3)}": np.float32(-3),
    f"ex2.approx.f32 %r0, {f32(-3)}": np.float32(0.125),
    f"sqrt.rn.f64 %d0, {f64(2)}": np.float64(math.sqrt(2)),
    f"div.rn.f64 %d0, {f64(1)}, {f64(3)}": np.float64(1 / 3),
    f"setp.ne.f32 %p0, {NAN}, {ONE}": False,
    f"setp.ltu.f32 %p0, {NAN}, {ONE}": True,
    "setp.lt.u32 %p0, -1, 0": False,
    "setp.lt.s32 %p1, -1, 0; not.pred %p0, %p1": False,
    "mov.pred %p1, -1; setp.lt.and.s32 %p0, -1, 0, !%p1": False,
    "mov.pred %p1, 0; mov.u32 %r0, 1; @%p1 mov.u32 %r0, 2; @!%p1 add.u32 %r0, %r0, 4": np.uint32(5),
}


def test_single_instructions(device):
    body = ""
    for i, (text, expected) in enumerate(KNOWN.items()):
        width, to = (64, "%d0") if "%d0" in text else (32, "%r0")
        as_number = "selp.u32 %r0, 1, 0, %p0;" * isinstance(expected, bool)
        body += f"{text}; {as_number} st.global.b{width} [%array+{8 * i}], {to};\n"
    found = np.zeros(len(KNOWN), np.uint64)
    assert device.run(body, found) == 0
    bits = [int.from_bytes(np.asarray(x).tobytes(), "little") for x in KNOWN.values()]
    assert dict(zip(KNOWN, found.tolist(), strict=True)) == dict(zip(KNOWN, bits, strict=True))


def test_calls_loops_tables_and_local_memory(device):
    outside = """.global .align 2 .b8 table[4] = {254, 255, 20, 0};
    .func (.param .b64 result) factorial(.param .b64 n) {
      .reg .pred %p; .reg .b64 %n, %product;
      ld.param.u64 %n, [n]; mov.u64 %product, 1;
      $again: mul.lo.s64 %product, %product, %n; add.s64 %n, %n, -1;
      setp.gt.s64 %p, %n, 1; @%p bra $again;
      st.param.b64 [result+0], %product; ret;
    }"""
    body = """.local .align 16 .b8 depot[16];
    ld.global.nc.s16 %d1, [table]; ld.global.u16 %d2, [table+2];
    { .param .b64 param0; .param .b64 retval0; st.param.b64 [param0], %d2;
      call.uni (retval0), factorial, (param0); ld.param.b64 %d2, [retval0]; }
    mov.u64 %d0, depot; st.local.v2.b64 [%d0], {%d1, %d2}; cvta.local.u64 %d0, %d0;
    add.s64 %d0, %d0, 16; ld.b64 %d3, [%d0+-8]; ld.b64 %d2, [%d0+-16];
    st.global.v2.b64 [%array], {%d3, %d2};"""
    found = np.zeros(2, np.int64)
    assert device.run(body, found, outside=outside) == 0
    assert found.tolist() == [math.factorial(20), -2]


# Each warp adds up its threads' numbers, then the block its warps', and the grid its blocks'.
SUM = """.shared .align 4 .b8 total[4];
mov.u32 %r0, %tid.x; mov.u32 %r1, %ctaid.x; mov.u32 %r2, %ntid.x; mad.lo.s32 %r3, %r1, %r2, %r0;
setp.eq.s32 %p0, %r0, 0; @%p0 st.shared.u32 [total], 0;
bar.sync 0;
mov.u32 %r4, 16;
$halve: shfl.sync.down.b32 %r5, %r3, %r4, 31, -1; add.s32 %r3, %r3, %r5; shr.u32 %r4, %r4, 1;
setp.ne.s32 %p1, %r4, 0; @%p1 bra $halve;
mov.u32 %r6, %laneid; setp.eq.s32 %p1, %r6, 0; mov.u64 %d0, total; cvta.shared.u64 %d0, %d0;
@%p1 atom.add.u32 %r7, [%d0], %r3;
barrier.sync 0;
ld.shared.u32 %r7, [total]; @%p0 red.global.add.u32 [%array], %r7;
atom.global.add.u32 %r7, [%array+4], 1; atom.global.max.s32 %r7, [%array+8], %r7;
setp.lt.u32 %p2, %r6, 5; vote.sync.ballot.b32 %r7, %p2, -1;
atom.global.cas.b32 %r7, [%array+12], 0, %r7;
"""


def test_shared_memory_barriers_shuffles_and_atomics(device):
    found = np.zeros(4, np.uint32)
    assert device.run(SUM, found, 3, 96) == 0
    assert found.tolist() == [sum(range(288)), 288, 287, 0b11111]


@pytest.mark.parametrize(
    ("reduction", "expected"), [("add.s32", 400), ("min.s32", -3), ("max.u32", -1), ("or.b32", -1)]
)
def test_a_warp_reduces_its_lanes(device, reduction, expected):
    body = f"""mov.u32 %r0, %laneid; sub.s32 %r0, %r0, 3; redux.sync.{reduction} %r1, %r0, -1;
    st.global.u32 [%array], %r1;"""
    found = np.zeros(1, np.int32)
    assert device.run(body, found, 1, 32) == 0 and found[0] == expected


@pytest.mark.parametrize("barrier", ["bar.sync 0;", "barrier.sync 0;"])
def test_a_missing_barrier_shows(device, barrier):
    found = np.zeros(4, np.uint32)
    assert device.run(SUM.replace(barrier, ""), found, 3, 96) == 0
    assert found[0] != sum(range(288))


@pytest.mark.parametrize(
    ("body", "options", "status", "said"),
    [
        ("sad.u32 %r0, 1, 2, 3;", {}, INVALID_PTX, "line 9: unknown instruction: sad.u32"),
        ("add.sat.s32 %r0, 1, 2;", {}, INVALID_PTX, "unknown modifier .sat"),
        ("cvt.rn.f16.f32 %h0, %r0;", {}, INVALID_PTX, "line 9"),
        ("mov.u32 %r0, %clock;", {}, INVALID_PTX, "clock"),
        ("st.global.u8 [%array+12], 1;", {}, FAULTED, "out of bounds"),
        ("ld.global.u64 %d0, [%array+8];", {}, FAULTED, "out of bounds"),
        ("ld.u32 %r0, [%array+-4];", {}, FAULTED, "out of bounds"),
        ("ld.global.u32 %r0, [%array+2];", {}, FAULTED, "misaligned"),
        ("ld.global.u32 %r0, [%array];", {"launch_on": 2}, FAULTED, "out of bounds"),
        (
            ".shared .b32 a[2]; .shared .b32 b; bar.sync 0; st.shared.u32 [a+8], 1;",
            {},
            FAULTED,
            "bounds",
        ),
        (".local .b32 a[2]; st.local.u32 [a+8], 1;", {}, FAULTED, "out of bounds"),
        ("trap;", {}, FAULTED, "trap"),
        ("", {"threads": 256}, FAULTED, "too large"),
    ],
)
def test_faults_are_loud(device, capfd, body, options, status, said):
    assert device.run(body, np.zeros(3, np.uint32), **options) == status
    assert said in capfd.readouterr().err
