"""The days on and the strength of interventions, against a counter that the model integrates."""

import pytest

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
CUT = {"parameter": "k", "scale": 0.7}
SCENARIOS = {
    "baseline": [],
    "dated": [{**CUT, "from_day": 2.25, "until_day": 7.5}],
    "ramped": [{**CUT, "from_day": 4, "ramp_days": 8}],
    "triggered": [{**CUT, "when": {"output": "clock", "above": 4.5}, "for_days": 3}],
    "set": [{"parameter": "k", "set": 0.25, "from_day": 18, "until_day": 99}],
    "two": [{**CUT, "until_day": 3}, {**CUT, "from_day": 10}],
    "named": [{**CUT, "name": "x", "until_day": 3}, {**CUT, "name": "x", "from_day": 10}],
}


@pytest.mark.parametrize(
    ("engine", "integrator", "dated"),
    [
        ("fused", "rk4", 5.25),
        ("fused", "euler", 5),
        pytest.param("xla", "euler", 5, marks=pytest.mark.slow),
    ],
)
def test_days_on_and_strength(engine, integrator, dated):
    model = {
        "days": 20,
        "integrator": integrator,
        "step": 0.5,
        "parameters": {"k": 1},
        "compartments": {"S": {"initial": 100}, "R": None},
        "flows": [{"from": "S", "to": "R", "rate": "k / 10"}],
        "counters": {"lost": "1 - k", "clock": 1},
        "outputs": ["lost"],
    }
    scenarios = {name: {"interventions": own} for name, own in SCENARIOS.items()}
    result = ensemble.run({"model": model, "scenarios": scenarios}, engine=engine)
    found = {name: x.values[0, 0] for name, x in result["metrics"].data_vars.items()}
    assert found["k_days_on"].tolist() == [0, dated, 16, 3, 2, 3, 0]
    assert found["k_2_days_on"].tolist() == [0, 0, 0, 0, 0, 10, 0]
    assert found["x_days_on"].tolist() == [0, 0, 0, 0, 0, 0, 13]
    strength = found["k_strength"] + found["k_2_strength"] + found["x_strength"]
    assert strength == pytest.approx(found["lost_final"], rel=1e-5)
