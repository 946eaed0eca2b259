import numpy as np
import pytest
import scipy.stats
from scipy.optimize import brentq
from support import ENGINES, cases, curve, curves

import ensemble

both_engines = pytest.mark.parametrize("engine", ENGINES)


def final_size(r0):
    return brentq(lambda z: 1 - z - np.exp(-r0 * z), 1e-6, 1)


@both_engines
@pytest.mark.parametrize(
    "change",
    [
        {"model": "sir"},
        {"model": "seiir"},
        {"model": "seir", "dwell": {"infectious": {"order": 4}}},
        {"model": "seir", "dwell": {"infectious": {"gamma": {"mean": 6, "sd": 2}}}},
    ],
)
def test_the_final_size_depends_on_r0_alone(engine, change):
    study = {"days": 900, "parameters": {"population": 1e9, "R0": 1.7}, **change}
    assert curve(study, engine)["recovered"][-1] / 1e9 == pytest.approx(final_size(1.7), rel=2e-4)


def test_r0_keeps_its_meaning_when_a_study_changes_a_dwell_time():
    plain, *changed = (
        curve(
            {"model": "age_triage", "days": 1200, "outputs": ["susceptible", "R_t"], "dwell": dwell}
        )
        for dwell in ({}, {"incubating": {"order": 3}}, {"symptomatic": {"uniform": [2, 14]}})
    )
    for found in changed:
        assert found["R_t"][0] == pytest.approx(2.2)
        assert found["susceptible"][-1] == pytest.approx(plain["susceptible"][-1], rel=0.03)
        assert abs(found["susceptible"][300] / plain["susceptible"][300] - 1) > 0.03


@both_engines
def test_the_final_size_and_r_t_with_a_contact_matrix(engine):
    # Row 0 is one person of "a": they meet 1 of "a", 4 of "b" and 0.5 of "c".
    contacts, sizes = np.array([[1, 4, 0.5], [1, 3, 0.2], [0.3, 0.5, 2]]), np.array([1e8, 4e8, 2e8])
    silent = np.array([0.8, 0.4, 0.1])
    study = {
        "model": "seiir",
        "days": 900,
        "strata": {"group": ["a", "b", "c"]},
        "contacts": {"matrix": contacts},
        "parameters": {"population": sizes, "asymptomatic_fraction": silent},
        "outputs": ["susceptible", "R_t"],
        "by": "group",
    }
    found = curve(study, engine)
    generation = contacts * (0.75 * silent + 1 - silent)
    generation *= 2 / np.linalg.eigvals(generation).real.max()
    attacked = np.ones(3)
    for _ in range(500):
        attacked = 1 - np.exp(-generation @ attacked)
    np.testing.assert_allclose(1 - found["susceptible"][-1] / sizes, attacked, rtol=1e-5)
    for day in (0, 200, 260, 900):
        matrix = (found["susceptible"][day] / sizes)[:, None] * generation
        assert found["R_t"][day] == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-6)


@both_engines
def test_the_endemic_level_of_seirs(engine):
    found = curve({"model": "seirs", "days": 2000}, engine)
    assert found["susceptible"][-1] == pytest.approx(50_000, rel=1e-6)
    assert found["infectious"][-1] == pytest.approx(50_000 * 10 / (2.5 + 10 + 100 / 3), rel=1e-6)


def rounded(distribution):
    days = np.arange(1, 200)
    shares = np.diff(distribution.cdf(days + 0.5), prepend=0)
    return days @ shares, days**2 @ shares - (days @ shares) ** 2


def held(dwell, **model):
    """A pulse of one person, who is in the compartment on day 1."""
    return {
        "parameters": {"a": 1, "b": 1},
        "compartments": {
            "waiting": {"initial": 1, "dwell": {"fixed": 1}},
            "held": {"dwell": dwell},
        },
        "flows": [{"from": "waiting", "to": "held"}, {"name": "leaving", "from": "held"}],
        **model,
    }


@both_engines
@pytest.mark.parametrize(
    ("dwell", "a", "b", "moments"),
    [
        ("a", 6, 0, (6, 36 - 6)),
        ({"mean": "a", "order": "b"}, 8, 4, (8, 64 / 4 - 8)),
        ({"fixed": "a"}, 7, 0, (7, 0)),
        ({"fixed": "a"}, 5.25, 0, (5.25, 0.25 * 0.75)),
        ({"uniform": ["a", "b"]}, 2, 14, (8, (13**2 - 1) / 12)),
        ({"gamma": {"mean": "a", "sd": "b"}}, 6, 2, rounded(scipy.stats.gamma(9, scale=2 / 3))),
        (
            {"lognormal": {"mean": "a", "sd": "b"}, "longest": 80},
            6,
            3,
            rounded(scipy.stats.lognorm(np.log(1.25) ** 0.5, scale=6 / 1.25**0.5)),
        ),
        ({"table": {2: "a", 5: "b", 14: "1 - a - b"}}, 0.3, 0.6, (5, 35.8 - 25)),
    ],
)
def test_the_mean_and_variance_of_every_delay(engine, dwell, a, b, moments):
    # A second scenario makes the parameters inputs of the kernel, as drawn ones are.
    other = {"a": a / 2, "b": b / 2 or 1}
    study = {"model": held(dwell), "days": 300, "outputs": ["leaving", "held"]}
    found = curves(study | {"scenarios": cases({"a": a, "b": b}, other)}, engine)
    shares, stay = found["leaving"][0, 0], np.arange(301) - 1
    assert shares.sum() == pytest.approx(1)
    assert (stay @ shares, (stay - moments[0]) ** 2 @ shares) == pytest.approx(
        moments, rel=1e-4, abs=1e-9
    )
    assert found["held"][0, 0].sum() == pytest.approx(moments[0], rel=1e-4)


@both_engines
def test_erlang_under_rk4_has_the_gamma_distribution(engine):
    model = held({"mean": 8, "order": 4}, integrator="rk4", step=0.125)
    model["compartments"]["waiting"] = {"initial": 1, "dwell": 2}
    found = curve({"model": model, "days": 40, "outputs": "leaving"}, engine)
    exact = scipy.stats.gamma(5, scale=2).cdf(np.arange(41))
    np.testing.assert_allclose(found["leaving"].cumsum(), exact, atol=1e-6)


@pytest.mark.parametrize("model", [{"step": 0.25}, {"integrator": "rk4", "step": 0.5}])
def test_a_queue_holds_whole_days_whatever_the_step(model):
    found = curve({"model": held({"uniform": [3, 3]}, **model), "days": 6, "outputs": "held"})
    assert found["held"].tolist() == pytest.approx([0, 1, 1, 1, 0, 0, 0], abs=1e-12)


def test_a_drawn_order_gives_each_draw_its_own_delay():
    dwell = {"incubating": {"order": {"integers": [1, 4]}}}
    result = ensemble.run({"model": "age_triage", "dwell": dwell, "draws": 16}, precision="float64")
    orders = result["prior"]["incubating_order"].values[0]
    assert set(orders) == {1, 2, 3, 4}
    fixed = curve({"model": "age_triage", "dwell": {"incubating": {"order": 3}}})
    drawn = result["prior_predictive"]["dead"].values[0, np.argmax(orders == 3), 0]
    np.testing.assert_allclose(drawn, fixed["dead"], rtol=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("rk4", 4)])
def test_halving_the_step_shows_the_order(engine, integrator, order):
    study = {"model": "delphi", "days": 30, "integrator": integrator, "outputs": "detected_cases"}
    a, b, c = (curve(study | {"step": 1 / n}, engine)["detected_cases"][-1] for n in (4, 8, 16))
    assert np.log2((a - b) / (b - c)) == pytest.approx(order, abs=0.15)


@both_engines
def test_the_hard_and_fuzzy_limits_on_a_second_outflow(engine):
    def found(limit):
        model = {
            "step": 1,
            "parameters": {"asked": 0},
            "compartments": {"held": {"initial": 100, "dwell": {"mean": 10, "order": 2}}},
            "flows": [
                {"from": "held"},
                {"name": "taken", "from": "held", "people_per_day": "asked", "limit": limit},
            ],
        }
        scenarios = cases(*({"asked": asked} for asked in (20, 60, 80, 100, 500)))
        study = {"model": model, "days": 1, "outputs": "taken", "scenarios": scenarios}
        return curves(study, engine)["taken"][:, 0, 1].tolist()

    assert found("hard") == pytest.approx([20, 60, 80, 80, 80])
    assert found("fuzzy") == pytest.approx([20, 57.5, 70, 77.5, 80])


@both_engines
def test_time_births_and_counters(engine):
    model = {
        "integrator": "rk4",
        "step": 0.25,
        "compartments": {"alive": 100},
        "flows": [{"to": "alive", "people_per_day": "0.03 * N"}, {"from": "alive", "rate": 0.01}],
        "counters": {"wave": {"initial": 2, "change": "cos(t / 5)"}},
        "derived": {"week": "floor(t / 7)", "forty_nine": "floor(t / 49)"},
        "outputs": ["alive", "wave", "week", "forty_nine"],
    }
    found, t = curve({"model": model, "days": 200}, engine), np.arange(201)
    np.testing.assert_allclose(found["alive"], 100 * np.exp(0.02 * t), rtol=1e-9)
    np.testing.assert_allclose(found["wave"], 2 + 5 * np.sin(t / 5), atol=1e-7)
    np.testing.assert_array_equal([found["week"], found["forty_nine"]], [t // 7, t // 49])
