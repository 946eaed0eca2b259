"""The tables of the other built-in models, in float32 to 1e-4 of each curve's peak."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import ENGINES, assert_close_to_peak, cases, curve, curves

import ensemble

both_engines = pytest.mark.parametrize("engine", ENGINES)


def assert_peak(values, height, day):
    assert values.max() == pytest.approx(height, rel=1e-4, abs=0.05)
    assert values.argmax() == day


@pytest.mark.parametrize(
    ("model", "peak", "day", "susceptible"),
    [
        ("sir", 15_345.8, 91, 20_315.4),
        ("seir", 12_230.9, 128, 20_315.5),
        ("seirs", 16_043.1, 136, 50_023.7),
        ("seiir", 12_229.1, 126, 20_314.7),
        ("seiird", 12_229.1, 126, 20_314.7),
    ],
)
@both_engines
def test_the_seir_family(engine, model, peak, day, susceptible):
    found = curve({"model": model}, engine, "float32")
    assert_peak(found["infectious"], peak, day)
    assert found["susceptible"][364] == pytest.approx(susceptible, rel=1e-4)
    if model == "seiird":
        assert found["dead"][364] == pytest.approx(4_781.5, rel=1e-4)


@both_engines
def test_seir_follows_scipy(engine):
    def slope(t, y):
        s, e, i = y
        return -0.2 * s * i / 1e5, 0.2 * s * i / 1e5 - e / 2.5, e / 2.5 - i / 10

    exact = solve_ivp(slope, (0, 365), (99_990, 0, 10), t_eval=range(366), rtol=1e-11, atol=1e-9).y
    found = curve({"model": "seir"}, engine, "float32")
    assert_close_to_peak(found["infectious"], exact[2], 1e-4)


@both_engines
def test_seir_testing(engine):
    table = {
        (1, 0, 0): (124_151.0, 145, 0),
        (3, 0, 0): (160_681.1, 125, 0),
        (9, 0, 0): (178_950.6, 119, 0),
        (3, 5, 2): (159_790.9, 159, 1_883.0),
        (3, 500, 0): (5.9, 1, 107.1),
    }
    names = "delay_order", "exposed_found_per_day", "infectious_found_per_day"
    scenarios = cases(*(dict(zip(names, key, strict=True)) for key in table))
    found = curves({"model": "seir_testing", "scenarios": scenarios}, engine, "float32")
    for i, (peak, day, quarantined) in enumerate(table.values()):
        assert_peak(found["infectious"][i, 0], peak, day)
        assert found["quarantined"][i, 0, 365] == pytest.approx(quarantined, rel=1e-4, abs=0.05)


@pytest.mark.parametrize(("mean", "modes"), [(5, [0.25, 3.5, 4.25, 4.5]), (6, [0.25, 4, 5, 5.5])])
@both_engines
def test_the_modes_of_a_pulse(engine, mean, modes):
    # Time is counted in quarters of a day, so that each step is an output.
    model = {
        "parameters": {"order": {"default": 1, "min": 1, "max": 9, "whole": True}},
        "compartments": {"held": {"dwell": {"mean": 4 * mean, "order": "order"}}, "gone": 0},
        "flows": [
            {"to": "held", "people_per_day": "if(t < 1, 100, 0)"},
            {"name": "leaving", "from": "held", "to": "gone"},
        ],
    }
    scenarios = cases(*({"order": order} for order in (1, 3, 6, 9)))
    study = {"model": model, "days": 60, "outputs": "leaving", "scenarios": scenarios}
    rates = curves(study, engine)["leaving"][:, 0, 1:]
    first_highest = np.argmax(rates > (1 - 1e-12) * rates.max(1, keepdims=True), axis=1)
    assert (first_highest / 4).tolist() == modes


@both_engines
def test_incubation_queue(engine):
    table = {
        (0.3, 2, 14): (331_874.8, 59, 109_277.6),
        (0.3, 5, 5): (109_446.1, 73, 406_465.5),
        (1, 2, 14): (849_002.3, 19, 2.4),
    }
    names = "max_multiplier", "incubation_min_days", "incubation_max_days"
    study = {
        "model": "incubation_queue",
        "outputs": ["susceptible", "incubating", "infections", "infection_probability"],
        "scenarios": cases(*(dict(zip(names, key, strict=True)) for key in table)),
    }
    found = {name: values[:, 0] for name, values in curves(study, engine, "float32").items()}
    for i, (peak, day, susceptible) in enumerate(table.values()):
        assert_peak(found["incubating"][i], peak, day)
        assert found["susceptible"][i, 200] == pytest.approx(susceptible, rel=1e-4, abs=0.05)
    chance = found["infections"][0, 1:] / found["susceptible"][0, :-1]
    np.testing.assert_allclose(found["infection_probability"][0, 1:], chance, rtol=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.usefixtures("fused_self_check")
def test_delphi_matches_its_published_forecasts(engine, shared):
    published = pd.read_csv(shared / "data/delphi/published.csv")
    study = {
        "model": "delphi",
        "draws_from": shared / "data/delphi/draws.csv",
        "days": published.day.max(),
    }
    with pytest.warns(ensemble.EnsembleWarning, match="horizon"):
        found = ensemble.run(study, engine=engine)["prior_predictive"]
    assert published.draw.nunique() == found.sizes["draw"] == 197
    for name in published.columns[3:]:
        ours = found[name].values[0, published.draw, 0, published.day]
        np.testing.assert_allclose(ours, published[name], rtol=0.002, atol=1)
