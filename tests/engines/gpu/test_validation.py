"""The check of a GPU against the CPU, and what is chosen when it fails. CPUs pose as the GPUs."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CONFIGS

import ensemble
from ensemble.engines import choice
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu import batches, cuda, trial
from ensemble.engines.gpu.accelerator import AcceleratorEngine
from ensemble.engines.gpu.validation import CpuReference
from ensemble.engines.program import Program
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study


def growth(x):
    last, rows = jax.lax.scan(lambda y, _: (y * x[0], y), x, length=20)
    return jnp.concatenate([jnp.log(x), last]), rows


GROWTH = Program(growth, 1, np.dtype("float32"))
RATES = np.linspace(-0.1, 1.3, 500)[None]


@pytest.fixture(scope="module")
def sound():
    return AcceleratorEngine(GROWTH, jax.devices("cpu")[:1])


@pytest.fixture
def posing(monkeypatch):
    monkeypatch.setattr(choice, "gpus", lambda: jax.devices("cpu")[:1])
    monkeypatch.setattr(choice, "_faults", [])


def prepared(source, dtype="float32"):
    study = read_study(source, draws=200)
    measures = measures_of(study)
    measurement = Measurement(study, measures.metrics, measures.series)
    inputs = measurement.inputs(len(study.scenarios) - 1, Draws(study)(range(200)), np.arange(200))
    return measurement.program(np.dtype(dtype)), inputs


def swap_two_bins(batch):
    counts = batch.histogram.counts
    counts[:] = np.roll(counts, 1, axis=1)


@pytest.mark.parametrize(
    ("damage", "named"),
    [
        (lambda batch: batch.rows[-1, -1].__imul__(1.001), "curves .* in 1 of 150 draws"),
        (lambda batch: batch.rows[128:].fill(np.nan), "curves .* in 22 of 150 draws"),
        (lambda batch: batch.scalars[1].__imul__(1.001), "metrics"),
        (lambda batch: batch.scalars[0].fill(0), "metrics"),
        (lambda batch: batch.histogram.highest.__imul__(2), "counts"),
        (swap_two_bins, "counts"),
    ],
)
def test_each_kind_of_damage_is_found(sound, monkeypatch, damage, named):
    reference, launch = CpuReference(GROWTH, FusedEngine(GROWTH), RATES), sound._launch
    assert reference.mismatch(sound) == ""

    def damaged(*arguments):
        batch = launch(*arguments)
        batch = batch._replace(scalars=batch.scalars.copy(), rows=batch.rows.copy())
        batch.histogram.highest = batch.histogram.highest.copy()
        damage(batch)
        return batch

    monkeypatch.setattr(sound, "_launch", damaged)
    assert re.search(named, reference.mismatch(sound))


@pytest.mark.parametrize("scenarios", [2, 40])
@pytest.mark.parametrize("part", ["scalars", "rows"])
def test_damage_in_the_last_scenario_alone_is_found(sound, monkeypatch, scenarios, part):
    def examples(draws):
        return [np.linspace(0.5, 0.9, draws)[None] + (i == 1) for i in range(scenarios, 0, -1)]

    def damaged(inputs, *rest, launch=sound._launch):
        batch, factor = launch(inputs, *rest), np.where(inputs[0] > 1.4, 1.001, 1)
        factor = factor if part == "scalars" else factor[:, None, None]
        return batch._replace(**{part: (getattr(batch, part) * factor).astype(np.float32)})

    program, cpu = replace(GROWTH, examples=examples), FusedEngine(GROWTH)
    assert CpuReference(program, cpu, RATES).mismatch(sound) == ""
    monkeypatch.setattr(sound, "_launch", damaged)
    assert CpuReference(GROWTH, cpu, RATES).mismatch(sound) == ""
    assert "differed from the CPU's" in CpuReference(program, cpu, RATES).mismatch(sound)


def test_a_studys_examples_are_its_own_draws_in_each_scenario():
    study = read_study(CONFIGS / "interventions.yaml", draws=200)
    measurement = Measurement(study, [], measures_of(study).series)
    examples = measurement.program(np.dtype("float32")).examples(10)
    assert len(examples) == len(study.scenarios) > 1
    for i, example in enumerate(examples):
        whole = measurement.inputs(i, Draws(study)(range(200)), np.arange(200))
        np.testing.assert_array_equal(example, whole[:, :10])


@pytest.mark.slow
@pytest.mark.parametrize("source", [CONFIGS / "interventions.yaml", {"model": "age_triage"}])
def test_other_rounding_is_no_mismatch(source):
    program, inputs = prepared(source)
    engine = AcceleratorEngine(program, jax.devices("cpu")[:1])
    assert CpuReference(program, FusedEngine(program), inputs).mismatch(engine) == ""


@pytest.mark.parametrize(
    ("verdict", "by_itself", "if_named"),
    [
        (trial.Verdict(""), "cuda", "cuda"),
        (trial.Verdict("the GPU was busy", decided=False), "xla", "cuda"),
        (trial.Verdict("it aborted"), "xla", None),
    ],
)
def test_the_trial_decides_on_the_cuda_engine(posing, monkeypatch, verdict, by_itself, if_named):
    monkeypatch.setattr(trial, "verdict", lambda: verdict)
    monkeypatch.setattr(cuda.CudaEngine, "__init__", lambda *_: None)
    monkeypatch.setattr(CpuReference, "mismatch", lambda *_: "")
    engine, why = choice.choose_engine(GROWTH, "auto", "gpu", RATES)
    assert engine.name == by_itself and why.endswith(verdict.why)
    if if_named:
        assert choice.choose_engine(GROWTH, "cuda", "gpu", RATES)[0].name == if_named
    else:
        with pytest.raises(ensemble.InputError, match="it aborted"):
            choice.choose_engine(GROWTH, "cuda", "gpu", RATES)


def test_a_compiler_option_that_jax_has_dropped_is_left_out(monkeypatch):
    ours = dict(batches._COMPILER_OPTIONS)
    monkeypatch.setitem(batches._COMPILER_OPTIONS, "xla_gpu_dropped", True)
    assert batches.compiler_options.__wrapped__(jax.devices("cpu")[0]) == ours


def test_the_cpu_runs_what_no_engine_can_on_the_gpu(posing, monkeypatch):
    def lost(*_):
        raise jax.errors.JaxRuntimeError("INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS\nand much more")

    monkeypatch.setattr(AcceleratorEngine, "_launch", lost)
    engine, why = choice.choose_engine(GROWTH, "auto", "gpu", RATES)
    assert (engine.name, engine.device) == ("fused", "cpu")
    assert why.endswith("first use (INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS)")
    monkeypatch.setattr(AcceleratorEngine, "__init__", lambda *_: pytest.fail("it was used again"))
    engine, why = choice.choose_engine(GROWTH, "auto", "gpu", RATES)
    assert engine.name == "fused" and "out of use after a fault" in why


@pytest.mark.parametrize(("groups", "why"), [(60, "spill heavily"), (2000, "too large")])
def test_a_large_model_is_left_to_xla(monkeypatch, groups, why):
    monkeypatch.setattr(cuda, "architecture_of", lambda devices: "sm_80")

    def decay(x):
        start = x[0] + jnp.arange(8.0 * groups)
        last, _ = jax.lax.scan(lambda y, _: (y * x[0], None), start, length=9)
        return last.sum()[None], x[None]

    with pytest.raises(cuda.UnsupportedError, match=why):
        cuda.CudaEngine(Program(decay, 1, np.dtype("float32")), jax.devices("cpu"))


def test_the_cuda_engine_is_refused_on_a_cpu():
    with pytest.raises(ensemble.InputError, match="runs on a GPU"):
        ensemble.run({"model": "sir"}, engine="cuda", device="cpu")
