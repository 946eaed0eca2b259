"""Our kernels, launched. Without a GPU, the first test runs the others on the stand-in."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from support import CONFIGS, ROOT

import ensemble
from ensemble.engines import choice
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu import counting, ptx, trial
from ensemble.engines.gpu.cuda import CudaEngine
from ensemble.engines.program import Program
from ensemble.results.measurement import FIRST_METRIC, Measurement, columns_of, measures_of
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

pytestmark = pytest.mark.slow
TYPES = pytest.mark.parametrize("dtype", [np.dtype("float32"), np.dtype("float64")], ids=str)


def test_the_others_pass_on_the_stand_in(need):
    if choice.gpus():
        pytest.skip("they run on this machine's GPU")
    stand_in = [sys.executable, ROOT / "scripts/gpu/stand_in.py"]
    tests = [sys.executable, "-m", "pytest", "-n0", "-q", "-m", "slow", __file__]
    done = subprocess.run([*stand_in, *tests], capture_output=True, text=True, check=False)
    need("The stand-in GPU needs" not in done.stderr, "the tools of the stand-in GPU")
    assert done.returncode == 0 and " passed, 1 skipped" in done.stdout, done.stdout + done.stderr


@pytest.fixture
def gpu():
    if not choice.gpus():
        pytest.skip("runs on the stand-in")
    with jax.default_device(jax.devices("cpu")[0]):
        yield lambda program: CudaEngine(program, choice.gpus())


@TYPES
def test_functions_of_the_c_library_and_of_the_host(gpu, dtype):
    def of_all(library, gamma, x, y):
        ordinary = [getattr(library, name)(x) for name in ("log", "log1p", "expm1", "tanh", "sin")]
        return library.array([*ordinary, library.cos(x), x**y, library.fmod(x, y), gamma(abs(y))])

    random = np.random.default_rng(1)
    inputs = random.lognormal(0, 2, (2, 900)).clip(max=9) * random.choice([-1, 1], (2, 900))
    inputs[:, :6] = [[0, -1, np.inf, np.nan, -2, 28], [0, 0.5, 2, 1, 3, 7]]
    inputs = inputs.astype(dtype).astype(float)
    program = Program(lambda x: (of_all(jnp, jax.lax.lgamma, *x), x[None]), 2, dtype)
    with np.errstate(all="ignore"):
        expected = of_all(np, special.gammaln, *inputs)
    rtol = 1e-7 if dtype == np.float32 else 2e-14
    np.testing.assert_allclose(gpu(program).run(inputs).scalars, expected, rtol=rtol)


@TYPES
def test_an_index_stays_within_its_table(gpu, dtype):
    tables = np.arange(40.0) ** 2, 1 / np.arange(1.0, 8.0)

    def read(x):
        def step(index, _):
            whole = index[0].astype(int)
            found = [jnp.take(jnp.asarray(t, dtype), whole, mode="clip") for t in tables]
            return index + 1, jnp.array(found)

        return x, jax.lax.scan(step, x, length=5)[1]

    starts = np.array([[-1e9, -3, 0, 4, 37, 1e9]])
    indices = (starts.T + np.arange(5)).astype(int)
    expected = np.stack([table.take(indices, mode="clip") for table in tables], -1)
    found = gpu(Program(read, 1, dtype)).run(starts, keep=True).rows
    np.testing.assert_array_equal(found, expected.astype(dtype))


def test_derivatives_pass_through_a_matrix_in_the_time_loop(gpu):
    matrix = np.random.default_rng(2).random((9, 9)) * (np.arange(9) != 4)

    def total(rate):
        state, _ = jax.lax.scan(lambda y, _: (rate * y @ matrix, None), jnp.ones(9), length=6)
        return state.sum()

    def with_slope(x):
        return jnp.array(jax.jvp(total, (x[0],), (1.0,))), jnp.zeros((1, 0))

    rates, size = np.linspace(0.1, 0.4, 131), np.linalg.matrix_power(matrix, 6).sum()
    found = gpu(Program(with_slope, 1, np.dtype(float))).run(rates[None], keep=True, count=True)
    np.testing.assert_allclose(found.scalars, [size * rates**6, 6 * size * rates**5], rtol=1e-13)


@TYPES
@pytest.mark.parametrize("draws", [1, 257, 1500])
def test_bands_over_many_pages_leave_out_failed_draws(gpu, dtype, draws):
    random = np.random.default_rng(draws)
    wide = random.lognormal(0, 15, draws) * random.choice([-1, 1], draws)
    inputs = np.array([np.arange(draws) % 7 != 3, wide, wide * (wide > 1), 0 * wide + 31482])
    engine = gpu(Program(lambda x: (1 / x[:1], x[None, 1:]), 4, dtype))
    engine.batch = 1024
    histogram, sound = engine.run(inputs, count=True).histogram, inputs[1:, inputs[0] > 0]
    assert draws < 1000 or len(histogram.pages) > 4 * counting.WINDOW
    assert histogram.counts.sum() == sound.size
    ranks = np.arange(sound.shape[1]) / max(1, sound.shape[1] - 1)
    exact = np.quantile(sound, ranks, axis=1)
    np.testing.assert_allclose(histogram.quantiles(ranks), exact, rtol=0.004, atol=1e-12)
    assert np.isnan(engine.run(0 * inputs, count=True).histogram.quantiles(ranks)).all()


def test_only_the_peak_day_of_a_flat_curve_differs_from_the_cpus(gpu):
    study, draws = read_study(CONFIGS / "age_triage.yaml"), range(130)
    measures = measures_of(study)
    measurement = Measurement(study, measures.metrics, measures.series)
    program = measurement.program(np.dtype("float32"))
    inputs = measurement.inputs(0, Draws(study)(draws), np.array(draws))
    found, cpu = gpu(program).run(inputs), FusedEngine(program).run(inputs, keep=True)
    curves = {v.name: cpu.rows[..., at.start] for v, at in columns_of(measures.series)}
    for metric, at in columns_of(measures.metrics, FIRST_METRIC):
        if metric.statistic == "peak_day":
            curve, days = curves[metric.source], found.scalars[at.start].astype(int)
            # A peak day is within 12 units of rounding of the peak, on its own engine.
            np.testing.assert_allclose(curve[draws, days], curve.max(1), rtol=2e-6)
        else:
            np.testing.assert_allclose(found.scalars[at], cpu.scalars[at], rtol=1e-4)


def test_derivative_indices_are_the_cpus(gpu):
    study = {"model": "sir", "days": 200, "draws": 256, "parameters": {"R0": {"uniform": [2, 3]}}}
    found, expected = (
        ensemble.sensitivity(study, methods=["dgsm"], device=device) for device in ("gpu", "cpu")
    )
    assert found.attrs["engine"] == "cuda"
    for name, values in expected["indices"].data_vars.items():
        np.testing.assert_allclose(found["indices"][name], values, rtol=1e-4)


@pytest.mark.parametrize(
    ("function", "sound", "broken", "named"),
    [
        ("kernel_text", "mul.f", "add.f", "metrics"),
        ("counting_text", "add.u32", "or.b32", "counts"),
    ],
)
def test_a_broken_kernel_gives_way_to_xla(gpu, monkeypatch, function, sound, broken, named):
    text = getattr(ptx, function)
    monkeypatch.setattr(ptx, function, lambda *given: text(*given).replace(sound, broken))
    program = Program(lambda x: (math.pi * x, x[None]), 1, np.dtype("float32"))
    inputs = np.linspace(1, 1.1, 200)[None]
    engine, why = choice.choose_engine(program, "auto", "gpu", inputs)
    assert engine.name == "xla" and engine.device != "cpu" and f"its {named}" in why
    np.testing.assert_allclose(engine.run(inputs).scalars, math.pi * inputs, rtol=1e-6)


def test_a_launch_that_does_nothing_fails_the_trial(gpu, monkeypatch, tmp_path):
    if "stand-in" not in choice.gpus()[0].device_kind:
        pytest.skip("only the stand-in's launches can be spoilt")
    monkeypatch.setenv("STAND_IN_LAUNCH", "idles")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(trial, "_verdicts", [])
    why, decided = trial.verdict()
    assert decided and "differed from the CPU's" in why


def test_each_thread_iterates_to_its_own_reproduction_number(gpu):
    ages = {"labels": list("abc"), "values": {"population": [1000] * 3}}
    matrix = np.array([[5.0, 1, 1], [1, 3, 1], [1, 1, 2]])
    study = read_study(
        {
            "model": "sir",
            "days": 40,
            "strata": {"age": ages},
            "contacts": matrix.tolist(),
            "parameters": {"R0": {"uniform": [1, 5]}},
            "outputs": ["R_t", "susceptible"],
            "by": ["age"],
        }
    )
    measurement, values = Measurement(study, [], measures_of(study).series), Draws(study)(range(40))
    engine = gpu(measurement.program(np.dtype("float32")))
    rows = engine.run(measurement.inputs(0, values, np.arange(40)), keep=True).rows
    radius = np.abs(np.linalg.eigvals(matrix * rows[:, :, None, 1:4] / 1000)).max(-1)
    expected = values["R0"][:, None] * radius / np.linalg.eigvalsh(matrix).max()
    np.testing.assert_allclose(rows[..., 0], expected, rtol=1e-5)
