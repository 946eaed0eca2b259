import jax
import numpy as np
import plain
import pytest
from support import (
    CONFIGS,
    ENGINES,
    assert_close_to_peak,
    cases,
    curve,
    curves,
)

import ensemble

CASES = [
    {},
    {"hospital_beds": np.inf, "icu_beds": np.inf},
    {"hospital_beds": 0, "icu_beds": 0},
    {"asymptomatic_fraction": 0.15},
    {"symptomatic_contact": 0.6, "patient_contact": 0.3, "R0": 2.9, "incubation_days": 4.1},
]
OUTPUTS = ["nonsevere", "severe", "dead", "infections"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_single_runs_match_a_plain_loop_and_the_reference(engine, precision):
    study = {"model": "age_triage", "outputs": OUTPUTS, "by": "age", "scenarios": cases(*CASES)}
    found = {name: values[:, 0] for name, values in curves(study, engine, precision).items()}
    for i, case in enumerate(CASES):
        for name, expected in plain.age_triage(**case).items():
            if precision == "float64":
                np.testing.assert_allclose(found[name][i], expected, rtol=1e-9, atol=1e-12)
            assert_close_to_peak(found[f"{name}_total"][i], expected.sum(1), 1e-4)

    close = {"rel": 1e-4} if precision == "float32" else {"abs": 0.06}
    dead = found["dead_total"]
    assert dead[:4, -1] == pytest.approx(
        [10_400_712.8, 2_780_038.1, 11_807_602.9, 18_496_502.3], **close
    )
    assert dead[0, [100, 200, 300]] == pytest.approx([10.845, 3_470.789, 2_588_512.3], **close)
    by_age = [0, 663_925, 887_805, 2_217_980, 2_954_394, 2_494_117, 1_182_491]
    assert found["dead"][0, -1] == pytest.approx(
        by_age, rel=1e-4 if precision == "float32" else 1e-6
    )
    for name, peak, day in (("nonsevere", 2_898_655.7, 316), ("severe", 1_747_061.1, 318)):
        assert found[f"{name}_total"][0].max() == pytest.approx(peak, **close)
        assert found[f"{name}_total"][0].argmax() == day


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.usefixtures("fused_self_check")
def test_the_sweep_gives_the_reference_quantiles(engine):
    metrics = ensemble.run(CONFIGS / "age_triage.yaml", engine=engine)["metrics"]
    for name, expected in {
        "dead_final": [10.01e6, 14.78e6, 20.01e6],
        "severe_peak": [1.374e6, 2.507e6, 3.880e6],
        "severe_peak_day": [228, 301, 448],
    }.items():
        assert np.quantile(metrics[name], [0.025, 0.5, 0.975]) == pytest.approx(expected, rel=0.01)


def test_shortage_deaths_are_those_that_unlimited_beds_prevent():
    outputs = [
        "dead",
        "shortage_deaths",
        "severe",
        "severe_in_icu",
        "severe_in_ward",
        "severe_unserved",
    ]
    found = curves({"model": "age_triage", "outputs": outputs, "scenarios": cases(*CASES[:2])})
    np.testing.assert_allclose(
        found["shortage_deaths"][0], found["dead"][0] - found["dead"][1], atol=1e-5
    )
    assert not found["shortage_deaths"][1].any()
    np.testing.assert_allclose(
        sum(found[name] for name in outputs[3:]), found["severe"], rtol=1e-12
    )


def test_flows_add_up_to_the_change_in_stocks():
    found = curve(
        {"model": "age_triage", "outputs": ["infections", "susceptible", "deaths", "dead"]}
    )
    assert found["infections"][0] == 0
    np.testing.assert_allclose(found["deaths"].cumsum(), found["dead"], rtol=1e-12)
    np.testing.assert_allclose(found["infections"][1:], -np.diff(found["susceptible"]), atol=1e-6)


def test_a_longer_horizon_leaves_earlier_days_unchanged():
    short, long = (
        curve({"model": "age_triage", "days": n}, precision="float32") for n in (300, 500)
    )
    np.testing.assert_array_equal(short["dead"], long["dead"][:301])


def deaths(parameters):
    return ensemble.load_model("age_triage").simulate(parameters, outputs=["dead"])["dead"][-1]


@pytest.mark.medium
def test_the_gradient_agrees_with_finite_differences():
    point = ensemble.load_model("age_triage").parameters
    with jax.enable_x64():
        value, gradient = jax.jit(deaths), jax.jit(jax.grad(deaths))(point)
        for name, values in point.items():
            for cell in np.ndindex(np.shape(values)):
                # One-sided, to second order, since some values lie at an end of their range.
                step = (-1e-6 if values[cell] == 1 else 1e-6) * (values[cell] or 1)
                nudge = np.zeros(np.shape(values))
                nudge[cell] = step
                at = [float(value(point | {name: values + k * nudge})) for k in range(3)]
                expected = (4 * at[1] - 3 * at[0] - at[2]) / (2 * step)
                noise = 1e-6 / abs(step)
                assert float(gradient[name][cell]) == pytest.approx(
                    expected, rel=1e-4, abs=noise
                ), (name, cell)
    assert float(gradient["icu_beds"]) < 0 and float(gradient["hospital_beds"]) < 0


@pytest.mark.medium
def test_values_and_gradients_are_finite_at_the_edges_under_vmap():
    point = ensemble.load_model("age_triage").parameters
    edges = [
        *CASES[1:3],
        {"population": plain.POPULATION * [1, 1, 0, 1, 1, 1, 0]},
        {"initial_incubating": np.zeros(7)},
        {"R0": 0.0},
        {"population": np.zeros(7), "initial_incubating": np.zeros(7)},
    ]
    batch = {name: np.array([(point | edge)[name] for edge in edges], float) for name in point}
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(deaths)))(batch)
    assert all(np.isfinite(x).all() for x in [values, *gradients.values()])
    assert values[:2].tolist() == pytest.approx([2_780_038.1, 11_807_602.9], rel=1e-4)
    assert values[3] == 0
