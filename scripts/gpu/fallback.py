"""`python -m gpu.fallback NAME` compiles the xla engine for an A100, with ptxas and no driver."""

import re
import sys

import jax
import numpy as np
from jax.experimental import topologies

from ensemble.engines.gpu.accelerator import AcceleratorEngine
from gpu.assembly import program_of, studies

_DRAWS, _PAGES_IN_USE = 2**17, 2**14
_A100 = f"""
platform_name: "CUDA" device_description_str: "NVIDIA A100"
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41 memory_bandwidth: {2039 * 10**9}
  device_memory_size: {80 << 30} l2_cache_size: {40 << 20}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: {48 << 10} shared_memory_per_core: {164 << 10}
  shared_memory_per_block_optin: {163 << 10}
  block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}"""


def compile_for_a100(name: str) -> str:
    """The optimised HLO of the time loop and of the counting."""
    found = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    a100 = jax.NamedSharding(jax.sharding.Mesh(np.array(found.devices), ("gpu",)), jax.P())
    program = program_of(studies()[name])
    engine = AcceleratorEngine(program, jax.devices("cpu"))
    with program.precision():
        inputs = jax.ShapeDtypeStruct((program.inputs, _DRAWS), program.dtype, sharding=a100)
        loop = engine.simulate.lower(inputs, _DRAWS, count=True)
        survey = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=a100) for x in loop.out_info[2]]
        counting = engine.count_keys.lower(*survey[:2], _PAGES_IN_USE)
        return "".join(str(each.compile().as_text()) for each in (loop, counting))


if __name__ == "__main__":
    hlo = compile_for_a100(sys.argv[1])
    if re.search(r"= pred\[\S* scatter\(", hlo):
        sys.exit("it scatters into booleans, which is a compare-and-swap loop for each value")
    print(f"{hlo.count(' fusion(')} fused kernels, {hlo.count(' custom-call(')} library calls")
