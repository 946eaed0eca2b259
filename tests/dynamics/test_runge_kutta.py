"""Switches in time, queues and counters keep the integrator's order."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from support import cases, curve, curves

import ensemble
from ensemble.study.reading import read_study


def draining(rate, days=20, **parameters):
    return {
        "integrator": "rk4",
        "days": days,
        "parameters": parameters,
        "compartments": {"S": 1000, "V": None},
        "flows": [{"from": "S", "to": "V", "rate": rate}],
        "counters": {"hazard": rate},
        "outputs": ["S", "V", "hazard"],
    }


def orders(study, output, exact, steps=(1, 2, 4)):
    errors = [np.abs(curve({**study, "step": 1 / n})[output] - exact).max() for n in steps]
    return np.log2(np.array(errors[:-1]) / errors[1:])


@pytest.mark.parametrize("test", ["t >= 10", "t > 10", "10 < t", "floor(t / 10) == 1"])
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_nobody_moves_before_a_switch(test, precision):
    moved = curve({"model": draining(f"if({test}, 0.5, 0)", 11)}, precision=precision)["V"]
    assert (moved[:11] == 0).all()
    assert moved[11] == pytest.approx(1000 * (1 - np.exp(-0.5)), rel=1e-3)


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("0.3 * (t > 4.3)", lambda t: 0.3 * np.maximum(t - 4.3, 0)),
        ("0.3 * (t > 4.3) * (t < 4.45)", lambda t: 0.3 * np.clip(t - 4.3, 0, 0.15)),
        (
            "0.3 * (t - 7 * floor(t / 7) < 2.2)",
            lambda t: 0.3 * (t // 7 * 2.2 + (t % 7).clip(0, 2.2)),
        ),
        ("0.3 * floor(t / 12.7)", lambda t: 0.3 * np.maximum(t - 12.7, 0)),
    ],
)
@pytest.mark.parametrize("engine", ["fused", "xla"])
def test_a_switch_between_steps_is_met_exactly(rate, hazard, engine):
    found, exact = curve({"model": draining(rate)}, engine), hazard(np.arange(21.0))
    np.testing.assert_allclose(found["hazard"], exact, atol=1e-9)
    np.testing.assert_allclose(found["S"], 1000 * np.exp(-exact), atol=0.05)


def test_a_drawn_switch_in_each_stratum():
    model = draining("0.3 * (t > start)", start={"by": "place", "default": [1, 2.6]})
    study = {"model": {**model, "strata": {"place": ["a", "b"]}}, "by": ["place"], "draws": 2}
    study["scenarios"] = {"x": {}, "y": {"parameters": {"start": [2.1, 2.9]}}}
    found = curves(study)["hazard"][:, 0, -1]
    np.testing.assert_allclose(found, 0.3 * (20 - np.array([[1, 2.6], [2.1, 2.9]])))


def test_interventions_and_their_ramps_keep_the_order():
    change = {"parameter": "k", "scale": 3, "from_day": 2.3, "ramp_days": 4.4, "until_day": 9.1}
    study = {"model": draining("k", k=0.1), "scenarios": {"a": {"interventions": [change]}}}

    def rate(t):
        return 0.1 * (1 + 2 * np.clip((t - 2.3) / 4.4, 0, 1) * (t < 9.1))

    hazard = [quad(rate, 0, day, points=np.minimum([2.3, 6.7, 9.1], day))[0] for day in range(21)]
    assert orders(study, "S", 1000 * np.exp(-np.array(hazard))).min() > 3.5


@pytest.mark.parametrize("test", ["t > start", "t >= start"])
def test_the_day_of_a_switch_has_its_gradient(test):
    model = ensemble.load_model(draining(f"0.1 * ({test})", start=0))
    slope = jax.jit(jax.grad(lambda day: model.simulate({"start": day})["S"][-1]))
    for start in (4.0, 4.3):
        assert slope(start) == pytest.approx(100 * np.exp(-0.1 * (20 - start)), rel=1e-4)


def test_an_instant_gets_a_warning():
    assert "an instant" in read_study({"model": draining("t == 10")}).warnings[0]
    assert not read_study({"model": draining("floor(t) == 10")}).warnings


def test_a_rate_out_of_a_fixed_stay():
    model = {
        "integrator": "rk4",
        "compartments": {"ward": {"initial": 1000, "dwell": {"fixed": 4}}, "home": 0, "dead": 0},
        "flows": [
            {"from": "ward", "to": "dead", "rate": 0.25},
            {"from": "ward", "to": "home", "name": "discharges"},
        ],
        "counters": {"days_and_discharges": "1 + discharges"},
    }
    found = curve({"model": model, "days": 6, "outputs": ["dead", "ward", "days_and_discharges"]})
    assert found["dead"][-1] == pytest.approx(1000 * (1 - np.exp(-1)), rel=1e-4)
    assert found["days_and_discharges"][-1] == pytest.approx(6 + 1000 * np.exp(-1), rel=1e-4)
    assert (found["ward"][4:] == 0).all()


def test_a_fixed_stay_that_ends_between_steps_delays_a_flow_without_smearing_it():
    model = {
        "integrator": "rk4",
        "parameters": {"stay": 2},
        "compartments": {"waiting": {"dwell": {"fixed": "stay"}}, "done": 0},
        "flows": [
            {"to": "waiting", "people_per_day": "exp(0.3 * t)"},
            {"from": "waiting", "to": "done"},
        ],
    }
    stays = np.array([1.1, 2.5, 3.9, 4.0])
    scenarios = cases(*({"stay": stay} for stay in stays.tolist()))
    found = curves({"model": model, "days": 12, "scenarios": scenarios})["done"][:, 0]
    exact = np.expm1(0.3 * np.maximum(np.arange(13) - stays[:, None], 0)) / 0.3
    np.testing.assert_allclose(found, exact, rtol=1e-3, atol=1e-3)


def test_an_epidemic_with_a_fixed_infectious_period_keeps_the_order():
    model = {
        "integrator": "rk4",
        "compartments": {"S": 990, "I": {"initial": 10, "dwell": {"fixed": 4}}, "R": 0, "D": 0},
        "flows": [
            {"from": "S", "to": "I", "rate": "0.7 * I / N"},
            {"from": "I", "to": "D", "rate": 0.1},
            {"from": "I", "to": "R"},
        ],
    }
    # The delay equation, solved one period at a time.
    state, before, exact, survive = [990.0, 10.0], None, [990.0], np.exp(-0.4)
    for start in range(0, 24, 4):

        def slope(t, y, before=before):
            new = 0.7e-3 * y[0] * y[1]
            ending = survive * 0.7e-3 * before(t - 4).prod() if before else 0
            return [-new, new - 0.1 * y[1] - ending]

        solved = solve_ivp(
            slope, (start, start + 4), state, rtol=1e-12, atol=1e-12, dense_output=True
        )
        before, state = solved.sol, solved.y[:, -1] - [0, 10 * survive * (start == 0)]
        exact += list(before(np.arange(start + 1, start + 5))[0])
    assert orders({"model": model, "days": 24}, "S", np.array(exact)).min() > 3.5


def test_a_fast_counter_is_followed_or_refused():
    model = draining(0) | {"counters": {"B": "S - loss"}, "derived": {"loss": "B / (5 / 24)"}}
    study = {"model": model | {"outputs": ["B"]}}
    assert curve(study)["B"][-1] == pytest.approx(1000 / 4.8)
    for fixed in ({"step": 1}, {"integrator": "euler"}):
        with pytest.raises(ensemble.InputError, match="step: 1/5"):
            read_study(study | fixed)


def test_births_can_equal_deaths():
    model = draining(0.1) | {"outputs": ["S", "V"]}
    model["flows"] += [
        {"name": "deaths", "from": "V", "rate": 0.2},
        {"to": "S", "people_per_day": "deaths"},
    ]
    for chance in (False, True):
        found = curves({"model": model, "stochastic": chance, "draws": 2}, "auto")
        np.testing.assert_allclose(found["S"] + found["V"], 1000)
