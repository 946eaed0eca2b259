"""The GPU path, as far as it can be tested without a GPU."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from support import CONFIGS

import ensemble
from ensemble.engines import choice
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu import accelerator
from ensemble.engines.gpu.accelerator import AcceleratorEngine
from ensemble.engines.histogram import PAGES
from ensemble.engines.program import Program
from ensemble.execution import simulator
from ensemble.language.reading import built_in_names
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.reading import read_study

DOUBLING = Program(lambda x: (x, 2 * x[None]), 1, np.dtype("float32"))
STUDIES = [
    *(CONFIGS / f"{name}.yaml" for name in [*built_in_names(), "interventions"]),
    {"model": "incubation_queue", "stochastic": True},
    {
        "model": "seir",
        "strata": {"age": ["a", "b"]},
        "contacts": [[2, 1], [1, 3]],
        "dwell": {"exposed": {"gamma": {"mean": {"uniform": [2, 4]}, "sd": 1}}},
        "outputs": "R_t",
    },
]


def assert_no_call_to_the_host(function, *shapes):
    text = jax.export.export(function, platforms=["cuda"])(*shapes).mlir_module()
    assert set(re.findall(r"custom_call @(\w+)", text)) <= {"cu_threefry2x32_ffi"}
    assert not re.search(r"callback|outfeed|infeed|stablehlo\.(send|recv)", text)


@pytest.mark.medium
@pytest.mark.parametrize("source", STUDIES)
def test_the_sweep_lowers_for_cuda(source):
    study = read_study(source)
    dtype = np.dtype(float if study.layout.stochastic else "float32")
    program = Measurement(study, measures_of(study).metrics, measures_of(study).series).program(
        dtype
    )
    engine = AcceleratorEngine(program, jax.devices("cpu"))

    def whole(inputs):
        scalars, _, (keys, in_use, *extremes) = engine._simulate(inputs, 100, count=True)
        assert in_use.shape == (len(keys) * PAGES,)
        return scalars, extremes, accelerator._count_keys(keys, in_use, 4096)

    with program.precision():
        assert_no_call_to_the_host(
            jax.jit(whole), jax.ShapeDtypeStruct((program.inputs, 128), dtype)
        )


def test_the_check_for_host_calls_can_fail():
    def calls_back(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x)

    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_no_call_to_the_host(jax.jit(calls_back), jax.ShapeDtypeStruct((), np.float32))


SEVERAL_DEVICES = """
import jax, sys, xarray as xr, numpy as np, ensemble
from ensemble.engines.gpu import accelerator
from ensemble.engines import choice
used, original = set(), accelerator.AcceleratorEngine._launch
def noting(self, inputs, size, device, *rest):
    used.add(device)
    return original(self, inputs, size, device, *rest)
accelerator.AcceleratorEngine._launch = noting
study = {"model": "age_triage", "days": 400, "draws": 3000, "keep": 600}
study["parameters"] = {"R0": {"uniform": [2, 3]}}
results = []
for count in (0, 1, 3):
    choice.gpus = lambda: jax.devices("cpu")[:count]
    results.append(ensemble.run(study))
fused, one, three = results
assert len(used) == 3 and three.attrs["device"] == "3 x cpu" and three.attrs["engine"] == "xla"
for group in one.children:
    xr.testing.assert_equal(one[group].to_dataset(), three[group].to_dataset())
np.testing.assert_allclose(three["bands"]["dead"], fused["bands"]["dead"], rtol=0.008)
np.testing.assert_allclose(three["metrics/dead_final"], fused["metrics/dead_final"], rtol=1e-4)
"""


@pytest.mark.slow
def test_several_devices_give_the_result_of_one():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    subprocess.run([sys.executable, "-c", SEVERAL_DEVICES], env=environment, check=True)


@pytest.mark.slow
@pytest.mark.usefixtures("fused_self_check")
def test_batches_are_halved_when_memory_runs_out(monkeypatch):
    monkeypatch.setattr(choice, "gpus", lambda: jax.devices("cpu"))
    study = {"model": "sir", "draws": 2048, "keep": 100, "parameters": {"R0": {"uniform": [2, 3]}}}
    with pytest.warns(ensemble.EnsembleWarning, match="needs an NVIDIA GPU"):
        expected = ensemble.run(study)
    original, sizes = AcceleratorEngine._launch, set()

    def with_little_memory(self, inputs, size, *rest):
        sizes.add(size)
        if size > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return original(self, inputs, size, *rest)

    monkeypatch.setattr(AcceleratorEngine, "_launch", with_little_memory)
    room = 256
    found = ensemble.run(study, engine="xla")
    assert {2048, 1024, 512, 256} <= sizes
    assert all(found[group].equals(expected[group]) for group in expected.children)
    room = 0
    engine = AcceleratorEngine(DOUBLING, jax.devices("cpu"))
    with pytest.raises(ensemble.RunError, match="do not fit"):
        engine.run(np.ones((1, 1000)))


def test_a_steps_own_matrix_products_keep_all_their_bits():
    def step(x):
        return jax.lax.cond(x[0] > 0, lambda: x @ jnp.outer(x, x), lambda: x), x[None]

    engine = AcceleratorEngine(Program(step, 4, np.dtype("float32")), jax.devices("cpu"))
    traced = engine.simulate.trace(np.ones((4, 128), np.float32), 128, count=True)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def pose_as_a_gpu(monkeypatch):
    """The fused engine runs what a GPU would. Return a list that gets the size of each batch."""
    sizes = []

    def choose(program, *_):
        engine = FusedEngine(program)
        run = engine.run
        engine.run = lambda inputs, *flags: sizes.append(inputs.shape[1]) or run(inputs, *flags)
        return engine, ""

    monkeypatch.setattr(choice, "gpus", lambda: jax.devices("cpu"))
    monkeypatch.setattr(simulator, "choose_engine", choose)
    return sizes


def test_a_gpu_gets_many_chunks_at_once_and_the_result_is_the_same(monkeypatch):
    study = {"model": "sir", "days": 200, "draws": 70_001, "keep": 10, "record_every_days": 50}
    study["parameters"] = {"R0": {"uniform": [2, 3]}}
    expected, sizes = ensemble.run(study), pose_as_a_gpu(monkeypatch)
    found = ensemble.run(study)
    assert max(sizes) == 4 * 4096
    for group in expected.children:
        compare = xr.testing.assert_allclose if group == "summary" else xr.testing.assert_equal
        compare(found[group].to_dataset(), expected[group].to_dataset())


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_gpu_gets_all_chunks_of_each_sensitivity_method_at_once(monkeypatch):
    parameters = {"R0": {"uniform": [2, 3]}, "infectious_days": {"uniform": [4, 6]}}
    study = {"model": "sir", "days": 60, "parameters": parameters}
    options = {"methods": ["sobol", "morris", "prcc", "shapley", "dgsm"], "draws": 5000}
    expected, sizes = ensemble.sensitivity(study, **options), pose_as_a_gpu(monkeypatch)
    found = ensemble.sensitivity(study, **options)
    assert {size for size in sizes if size > 900} == {5000}
    xr.testing.assert_allclose(found["indices"].dataset, expected["indices"].dataset, rtol=1e-8)


@pytest.mark.skipif(bool(choice.gpus()), reason="this machine has a GPU")
def test_asking_for_a_missing_gpu_is_an_error():
    with pytest.raises(ensemble.InputError, match="JAX finds none"):
        ensemble.run({"model": "sir"}, device="gpu")
