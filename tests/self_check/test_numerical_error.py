"""Every job measures its numerical error, and refines or warns."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")

LATENT = {
    "integrator": "rk4",
    "step": 0.1,
    "days": 18250,
    "compartments": {"L": 6e7, "I": 0},
    "flows": [{"from": "L", "to": "I", "rate": "1e-4 / 365"}],
}
FAST = {
    "model": "sir",
    "days": 30,
    "parameters": {"R0": {"uniform": [2, 14]}, "infectious_days": 4},
}
CONSERVED = {
    "model": {
        "parameters": {"k": 0.1, "j": 0.1},
        "compartments": {"a": 3e8, "b": 0, "c": 0},
        "flows": [{"from": "a", "to": "b", "rate": "k"}, {"from": "b", "to": "c", "rate": "j"}],
        "derived": {"everyone": "a + b + c", "nearly": "a + b + c * (1 + 1e-7)"},
    },
    "days": 730,
    "step": 1 / 8,
    "draws": 256,
    "parameters": {"k": {"uniform": [0.001, 0.02]}, "j": {"uniform": [0.01, 0.2]}},
}


def warnings_of(result):
    return " ".join(json.loads(result.attrs["warnings"]))


@pytest.mark.medium
def test_a_stock_that_float32_cannot_change():
    result = ensemble.run({"model": LATENT})
    assert result["metrics"]["L_final"].item() == pytest.approx(6e7 * np.exp(-0.005), abs=1)
    fixed = ensemble.run({"model": LATENT}, precision="float32")
    assert fixed.attrs["precision"] == "float32"
    assert "--precision float64" in warnings_of(fixed)


@pytest.mark.parametrize("job", [ensemble.run, ensemble.sensitivity])
def test_a_step_is_refined_or_the_warning_names_one_that_works(job):
    refined, fixed = (job(FAST | step, draws=64) for step in ({}, {"step": 1}))
    steps = refined.attrs["steps_per_day"]
    assert steps > 1 and refined.attrs["numerical_error"] <= 1e-3
    assert "step" not in warnings_of(refined)
    assert fixed.attrs["steps_per_day"] == 1 and fixed.attrs["numerical_error"] > 1e-3
    assert f'"step: 1/{steps}" brings' in warnings_of(fixed)


@pytest.mark.parametrize("job", [ensemble.run, ensemble.sensitivity])
def test_an_euler_step_stays_and_all_jobs_give_the_same_cautions(job):
    model = {
        "days": 5,
        "parameters": {"beta": 0.3},
        "compartments": {"S": 1e6, "I": 1e4, "E": 0},
        "flows": [
            {"from": "S", "to": "I", "rate": "beta * I"},
            {"from": "I", "to": "E", "rate": 0.01},
            {"from": "E", "rate": 0.01},
        ],
    }
    result = job({"model": model, "parameters": {"beta": {"uniform": [0.2, 0.4]}}}, draws=64)
    assert result.attrs["steps_per_day"] == 1
    assert "lacks a division by N" in warnings_of(result) and "step: 1/" not in warnings_of(result)
    assert "peak falls on the last day" in warnings_of(result)


@pytest.mark.parametrize("precision", [None, "float32"])
def test_a_conserved_total_has_no_indices(precision):
    targets, methods = ["everyone_final", "everyone_peak_day", "c_final"], ["sobol", "prcc"]
    options = {"precision": precision} if precision else {}
    found = ensemble.sensitivity(CONSERVED, targets=targets, methods=methods, **options)["indices"]
    for index in ("ST", "prcc"):
        assert found[index].sel(target=targets[:2]).isnull().all()
        assert found[index].sel(target="c_final").notnull().all()


def test_a_faint_effect_is_not_drowned_in_rounding():
    found = ensemble.sensitivity(CONSERVED, targets=["nearly_final", "c_final"])["indices"]["ST"]
    np.testing.assert_allclose(found.isel(target=0), found.isel(target=1), atol=1e-3)


def test_morris_tries_every_value_of_a_discrete_unknown():
    model = CONSERVED["model"] | {"derived": {"y": "k + 100 * (j == 3)"}, "flows": []}
    for prior in ({"integers": [1, 5]}, {"choice": {1: 0.5, 3: 0.01, 4: 0.49}}):
        study = {"model": model, "days": 1, "parameters": {"k": {"uniform": [0, 10]}, "j": prior}}
        found = ensemble.sensitivity(study, methods="morris", targets="y_final", draws=64)
        size = found["indices"]["mu_star"].sel(statistic="estimate").squeeze()
        assert size.sel(parameter="j") > size.sel(parameter="k") == pytest.approx(10)


@pytest.mark.medium
@settings(max_examples=6)
@given(
    r0=st.floats(1.5, 16),
    latent=st.floats(1, 5),
    switch=st.floats(3, 20),
    step=st.sampled_from([{}, {"step": 1}, {"step": 0.5}]),
)
def test_the_reported_error_bounds_the_true_one(r0, latent, switch, step):
    values = {"R0": {"uniform": [1.2, r0]}, "latent_days": latent, "infectious_days": 4}
    cut = {"a": {"interventions": [{"parameter": "R0", "scale": 0.6, "from_day": switch}]}}
    study = {"model": "seir", "days": 40, "parameters": values, "scenarios": cut, **step}
    result = ensemble.run(study, draws=8)
    for draw, drawn in enumerate(result["prior"]["R0"].values[0]):

        def slope(t, y, drawn=drawn):
            new = drawn / 4 * (0.6 if t >= switch else 1) * y[0] * y[2] / 1e5
            return [-new, new - y[1] / latent, y[1] / latent - y[2] / 4]

        exact = solve_ivp(slope, (0, 40), [99990, 0, 10], t_eval=range(41), rtol=1e-11, atol=1e-9).y
        for output, truth in (("susceptible", exact[0]), ("infectious", exact[2])):
            found = result["prior_predictive"][output].values[0, draw, 0]
            assert np.abs(found - truth).max() <= result.attrs["numerical_error"] * truth.max()
    assert step or result.attrs["numerical_error"] <= 1e-3


@pytest.mark.medium
@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("0.1 * (abs(t - 10.375) < 0.12)", 0.024),
        ("exp(-((t - 10.37) / 0.02)^2)", 0.02 * np.sqrt(np.pi)),
        ("if(L > 650, 0.2, 0.05)", -np.log(0.65) + 0.05 * (12 + np.log(0.65) / 0.2)),
    ],
)
def test_what_half_the_step_misses_too_is_found(rate, hazard):
    flows = [{"from": "L", "to": "I", "rate": rate}]
    model = LATENT | {"step": 1, "days": 12, "compartments": {"L": 1000, "I": 0}, "flows": flows}
    result = ensemble.run({"model": model})
    error = abs(result["metrics"]["I_final"].item() / (1000 * -np.expm1(-hazard)) - 1)
    assert error <= max(result.attrs["numerical_error"], 1e-6) < 5e-3


def test_a_bound_from_derivatives_warns_of_a_jump():
    model = CONSERVED["model"] | {"derived": {"y": "k + (j > 0.1)"}}
    study = CONSERVED | {"model": model, "days": 1}
    result = ensemble.sensitivity(study, methods="dgsm", targets="y_final")
    assert "says of j may be wrong" in warnings_of(result)
