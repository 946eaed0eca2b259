"""Peak days of level curves, and the warning of a horizon that is too near."""

import warnings

import numpy as np
import pytest
from support import ENGINES

import ensemble
from ensemble.results.figures import title_of

PRECISIONS = ["float32", "float64"]


def done(job, study, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ensemble.EnsembleWarning)
        return job(study, progress=False, **options)


def is_cut_off(result):
    return "horizon" in str(result.attrs["warnings"])


def formulas(days=40, **derived):
    model = {"parameters": {"k": 1}, "compartments": {"x": 1}, "flows": [], "derived": derived}
    drawn = {"k": {"uniform": [1, 2]}}
    return {"model": model, "days": days, "draws": 64, "parameters": drawn, "outputs": [*derived]}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_level_top_has_its_first_day(engine, precision):
    one = "(sin(k * t)^2 + cos(k * t)^2)"
    study = formulas(top=f"k * min(t, 7) * {one}", low=f"-k * {one}", hill="k - (t - 9)^2 / 1e4")
    result = done(ensemble.run, study, engine=engine, precision=precision)
    curves = result["prior_predictive"]
    assert (curves["top"].argmax("day") > 7).any()
    for name, day in {"top": 7, "low": 0, "hill": 9}.items():
        assert (result["metrics"][f"{name}_peak_day"] == day).all()
        np.testing.assert_array_equal(result["metrics"][f"{name}_peak"], curves[name].max("day"))
    assert not is_cut_off(result)


@pytest.mark.parametrize("job", [ensemble.run, ensemble.sensitivity])
@pytest.mark.parametrize(
    ("formula", "warns"),
    [
        ("k * (1 + 1e-6 * t)", True),
        ("k * (1e-6 * t - 1)", True),
        # A unit of rounding a day, as when errors pile up.
        ("k + 1.2e-7 * t", False),
    ],
)
def test_only_a_rise_beyond_rounding_is_cut_off(job, formula, warns):
    assert is_cut_off(done(job, formulas(y=formula), precision="float32")) == warns


def test_a_rise_too_slow_to_see_in_a_day_still_moves_the_peak_day():
    result = done(ensemble.run, formulas(400, y="k + 1e-7 * min(t, 300)"), precision="float32")
    assert (np.abs(result["metrics"]["y_peak_day"] - 290) <= 12).all()


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_a_full_ward_peaks_on_the_day_that_it_fills(engine):
    study = {"model": "age_triage", "draws": 64, "outputs": ["severe", "severe_in_icu"]}
    result = done(ensemble.run, study | {"parameters": {"R0": {"uniform": [2, 3]}}}, engine=engine)
    in_icu = result["prior_predictive"]["severe_in_icu"]
    full = in_icu > (1 - 1e-6) * in_icu.max("day")
    assert (full.sum("day") > 20).all()
    np.testing.assert_array_equal(result["metrics"]["severe_in_icu_peak_day"], full.argmax("day"))


def sis(days, **more):
    infection = {"name": "cases", "from": "S", "to": "I", "rate": "beta * mix(I)"}
    model = {
        "parameters": {"beta": 0.3},
        "compartments": {"S": 9900, "I": {"initial": 100, "dwell": 5}},
        "flows": [infection, {"from": "I", "to": "S"}],
        "counters": {"ever": {"change": "cases"}},
    }
    drawn = {"beta": {"uniform": [0.27, 0.4]}}
    study = {"model": model, "days": days, "draws": 256, "parameters": drawn}
    return study | {"outputs": ["I", "ever"], **more}


@pytest.mark.parametrize(
    ("job", "more"),
    [
        (ensemble.run, {}),
        pytest.param(ensemble.run, {"stochastic": True}, marks=pytest.mark.medium),
        pytest.param(ensemble.sensitivity, {}, marks=pytest.mark.medium),
    ],
)
def test_an_endemic_equilibrium_is_not_cut_off(job, more):
    assert not is_cut_off(done(job, sis(160, **more)))
    assert is_cut_off(done(job, sis(40, **more)))


def test_a_first_day_is_said_to_count_only_the_draws_that_pass():
    levels = {"some": {"output": "y", "above": 1.5}, "every": {"output": "y", "above": 0}}
    result = done(ensemble.run, formulas(y="k") | {"thresholds": levels})
    assert "only of the draws that pass" in title_of(result, "some_first_day")
    assert "only" not in title_of(result, "every_first_day")
