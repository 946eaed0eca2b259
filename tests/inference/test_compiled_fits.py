"""Fits run on native code that is compiled once, say what they do, and stop when asked."""

import _thread
import io
import json
import signal
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import CONFIGS

import ensemble
from ensemble.engines.gradients.native import NativeFunction
from ensemble.execution import progress
from ensemble.inference.samplers import nuts, time_step
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
SCHOOL = CONFIGS / "boarding_school.yaml"


def outbreak(path, **fit):
    """Writes 70 days of counts in two places, and returns a study with a walk."""
    counts = np.random.default_rng(0).poisson(np.outer([20, 50], np.exp(np.arange(70) / 40)))
    dates = pd.date_range("2020-03-01", periods=70)
    parts = [pd.DataFrame({"date": dates, "place": f"p{i}", "y": y}) for i, y in enumerate(counts)]
    pd.concat(parts).to_csv(path, index=False)
    model = {
        "parameters": {"growth": {"default": 0.1, "min": 0}, "seeds": {"default": 1, "min": 0}},
        "compartments": {"ill": "seeds", "well": 0},
        "flows": [
            {"name": "cases", "to": "ill", "people_per_day": "growth * ill"},
            {"from": "ill", "to": "well", "rate": 0.2},
        ],
    }
    return {
        "model": model,
        "draws": 100,
        "parameters": {
            "growth": {"lognormal": {"median": 0.22, "sigma": 0.2}},
            "seeds": {"lognormal": {"median": 150, "sigma": 1}},
        },
        "fit": {
            "data": str(path),
            "region": "place",
            "observe": {"y": {"output": "cases", "values": "counts"}},
            "random_walk": {"growth": {"every_days": 4, "sd": 0.02}},
            "forecast": {"weeks": 1},
            "starts": 2,
            **fit,
        },
    }


@pytest.mark.medium
@pytest.mark.parametrize(
    ("fit", "kernels"),
    [({"chains": 2, "warmup": 100}, 2), ({"method": "laplace", "pooled": ["growth"]}, 4)],
)
def test_all_rounds_share_their_kernels_and_equal_lone_fits(tmp_path, monkeypatch, fit, kernels):
    made, make = [], NativeFunction.__init__
    monkeypatch.setattr(NativeFunction, "__init__", lambda *given: made.append(1) or make(*given))
    study = outbreak(tmp_path / "y.csv", **fit)
    options = {"report": False, "output": tmp_path / "all"}
    result = ensemble.backtest(study, start="2020-03-07", until="2020-05-02", **options)
    assert (result.attrs["rounds"], result.attrs["engine"], len(made)) == (9, "fused", kernels)
    every = pd.read_csv(tmp_path / "all/forecast.csv")
    for date in ("2020-03-07", "2020-03-28"):
        ensemble.fit(study, until=date, **options | {"output": tmp_path / date})
        alone = pd.read_csv(tmp_path / date / "forecast.csv")
        own = every[every.reference_date == date].reset_index(drop=True)
        pd.testing.assert_frame_equal(own, alone, check_exact=True)


def test_xla_compiles_nothing_and_the_threads_change_no_bit(monkeypatch):
    events, results = [], []

    def listen(event, seconds, **details):
        events.append(event)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for cores in (1, 3):
            monkeypatch.setattr(time_step, "usable_cores", lambda cores=cores: cores)
            results.append(ensemble.fit(SCHOOL, draws=400))
        assert not [event for event in events if "backend_compile" in event]
        jax.jit(lambda x: x + 1)(1)
        assert [event for event in events if "backend_compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    for group in ("posterior", "sample_stats"):
        xr.testing.assert_identical(*(result[group].dataset for result in results))
    stats = results[0]["sample_stats"]
    assert set(stats) >= {"lp", "diverging", "energy", "n_steps", "acceptance_rate"}
    assert stats["diverging"].dtype == bool and stats["lp"].shape == (4, 100)
    # The energy is the kinetic one less the log density, and the first is χ²(3) / 2.
    assert (stats["energy"] + stats["lp"]).mean() == pytest.approx(1.5, abs=0.3)


@pytest.mark.slow
def test_a_step_that_the_compiler_lacks_is_sampled_on_xla_with_a_warning(tmp_path):
    def step(state, parameters, t):
        return {"depth": jnp.sort(jnp.stack([parameters["height"], -100.0]))[1]}

    model = ensemble.StepModel(
        initial=lambda parameters: {"depth": 0.0},
        step=step,
        parameters={"height": 0.0},
        outputs=["depth"],
    )
    values = pd.DataFrame({"date": pd.date_range("2020-03-02", periods=3), "y": [1.0, 2.0, 5.0]})
    values.to_csv(tmp_path / "y.csv", index=False)
    observe = {"y": {"output": "depth", "errors": "normal", "noise": 1}}
    study = {
        "model": model,
        "start_date": "2020-03-01",
        "parameters": {"height": {"normal": [0, 1]}},
    }
    result = ensemble.fit(
        study | {"fit": {"observe": observe, "chains": 2}}, data=tmp_path / "y.csv"
    )
    assert result.attrs["engine"] == "xla"
    assert any("xla engine" in w and '"sort"' in w for w in json.loads(result.attrs["warnings"]))
    height = result["posterior"]["height"]
    assert (height.mean().item(), height.std().item()) == pytest.approx((2, 0.5), abs=0.07)


def test_an_interrupt_ends_the_chains(monkeypatch, request):
    # A shell's background jobs ignore SIGINT.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    densities, whiten = [], nuts.WhitenedDensity
    monkeypatch.setattr(
        nuts, "WhitenedDensity", lambda *x: densities.append(whiten(*x)) or densities[0]
    )
    interrupted = []

    def interrupt_once_sampling(activity):
        if not interrupted and densities[0].draws:
            interrupted.append(threading.current_thread())
            _thread.interrupt_main()
        progress.checkpoint(activity)

    monkeypatch.setattr(nuts, "checkpoint", interrupt_once_sampling)
    study = school_with(warmup=100_000, chains=64)
    with pytest.raises(KeyboardInterrupt):
        ensemble.fit(study)
    assert not interrupted[0].is_alive()
    assert densities[0].draws < 64 * 100_000


def school_with(**fit):
    data = read_study(SCHOOL).data
    return {**data, "fit": {**data["fit"], "data": str(CONFIGS / "boarding_school.csv"), **fit}}


def test_a_notebook_is_shown_the_stages_of_a_fit(monkeypatch):
    stream = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_REFRESHES_A_SECOND", np.inf)
    ensemble.fit(SCHOOL, draws=400)
    shown = stream.getvalue()
    assert all(stage in shown for stage in ("compiling", "best fit", "of 2,400 draws", "1/1"))
