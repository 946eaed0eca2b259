import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_close_to_peak, curve, curves

import ensemble
from ensemble.engines.cpu import fused


def random_curves(study):
    return curves({"stochastic": True, **study}, "auto")


@pytest.mark.parametrize(
    "study",
    [
        {"model": "incubation_queue", "parameters": {"population": 8e9 + 1, "max_multiplier": 0.6}},
        {
            "model": "seir_testing",
            "parameters": {"population": 8e9 + 1, "R0": 9, "exposed_found_per_day": 5},
        },
        pytest.param(
            {
                "model": "age_triage",
                "parameters": {"R0": 9, "population": [2e9 - 9, *[1e9] * 6]},
                "dwell": {"severe": {"order": 2}},
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_eight_billion_people_are_conserved_to_the_person(study):
    compartments = list(ensemble.load_model(study["model"])._model.compartments)
    found = random_curves({**study, "days": 120, "draws": 8, "outputs": compartments})
    stocks = np.array(list(found.values()))
    assert (stocks.sum(0) == 8e9 + 1).all()
    assert (stocks >= 0).all() and (stocks == stocks.round()).all()
    assert (found["susceptible"][..., -1] < 4e9).all()
    assert len(np.unique(found["susceptible"][..., 100])) == 8


@pytest.mark.parametrize(
    ("model", "first", "output", "tolerance"),
    [
        ("incubation_queue", "initial_incubating", "incubating", 1e-3),
        ("seir", "initial_infectious", "infectious", 0.01),
    ],
)
def test_the_mean_approaches_the_deterministic_curve(model, first, output, tolerance):
    study = {"model": model, "days": 110, "outputs": output}
    errors = []
    for scale in (1, 1e4):
        study["parameters"] = {"population": 2000 * scale, first: 10 * scale}
        mean, exact = random_curves(study | {"draws": 128})[output][0].mean(0), curve(study)[output]
        errors.append(np.abs(mean - exact).max())
        errors[-1] /= exact.max()
    assert_close_to_peak(mean, exact, tolerance)
    assert errors[1] < errors[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stay", "waiting"),
    [({"fixed": 1.1}, [1, 0.4, 0, 0]), ({"table": {1: 0.25, 3: 0.75}}, [1, 0.75, 0.75, 0])],
)
def test_newcomers_to_a_queue_with_short_steps_stay_as_stated(stay, waiting):
    model = {
        "compartments": {"A": 10_000, "Q": {"dwell": stay}, "B": 0},
        "flows": [{"from": "Q", "to": "B"}],
        "events": [{"from": "A", "to": "Q", "share": 1, "on_days": [1]}],
    }
    found = curves({"model": model, "step": 0.25, "stochastic": True, "days": 4, "draws": 64})
    assert (found["Q"] + found["B"])[0, :, 1:].min() == 10_000
    # The mean's standard error is at most 0.0006.
    np.testing.assert_allclose(found["Q"][0, :, 1:].mean(0) / 10_000, waiting, atol=0.003)


def test_early_extinction_matches_branching_theory():
    # Each step, a case infects Poisson(0.5) people, then recovers with the chance 1/4.
    def next_generation(q):
        return np.exp(0.5 * (q - 1)) * (0.25 + 0.75 * q)

    expected, draws = brentq(lambda q: next_generation(q) - q, 0, 0.99), 8192
    parameters = {"population": 1e12, "initial_infectious": 1, "R0": 2, "infectious_days": 4}
    study = {"model": "sir", "step": 1, "days": 50, "draws": draws, "parameters": parameters}
    died_out = (random_curves(study)["infectious"][0, :, -1] == 0).mean()
    error = np.sqrt(expected * (1 - expected) / draws)
    assert died_out == pytest.approx(expected, abs=3.5 * error)
    # The test can tell this scheme from continuous time, where the share is 1 / R0.
    assert abs(expected - 0.5) > 7 * error


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.slow
def test_chance_is_keyed_by_seed_and_draw_and_shared_by_scenarios():
    study = {
        "model": "sir",
        "step": 1,
        "days": 60,
        "stochastic": True,
        "scenarios": {"a": {}, "b": {}},
    }
    few, more, other = (
        ensemble.run(study, draws=draws, seed=seed) for draws, seed in ((5, 1), (300, 1), (5, 2))
    )
    assert few.attrs["precision"] == "float64"
    assert few.attrs["engine"] == "fused" and "engine" not in few.attrs["warnings"]
    few, more, other = (
        tree["prior_predictive"]["infectious"].values[0] for tree in (few, more, other)
    )
    np.testing.assert_array_equal(more[:, 0], more[:, 1])
    np.testing.assert_array_equal(few, more[:5])
    assert (few != other).any()


MIXED = {
    "days": 25,
    "strata": {"age": list("abc")},
    "compartments": {
        "S": {"initial": 300.5},
        "E": {"initial": 40, "dwell": {"gamma": {"mean": 3, "sd": 1}}},
        "V": {"dwell": {"mean": 9, "order": 2}},
    },
    "flows": [
        {"from": "S", "to": "E", "rate": "0.3 * E / N"},
        {"from": "S", "to": "V", "people_per_day": 2.5},
        {"from": "E", "to": "V"},
        {"from": "V", "to": "S"},
        {"to": "S", "people_per_day": "t"},
    ],
    "outputs": ["S", "E", "V"],
}


@pytest.mark.slow
def test_the_engines_draw_the_same_epidemics():
    study = {"model": MIXED, "stochastic": True, "step": 0.5, "draws": 64, "seed": 2**62 + 5}
    np.testing.assert_equal(
        *(curves(study | {"by": ["age"]}, engine) for engine in ("fused", "xla"))
    )


@pytest.mark.slow
def test_loops_over_arrays_draw_what_written_out_code_draws(monkeypatch):
    model = MIXED | {"strata": {"age": list("abcdefghijklmn")}}
    study = {"model": model, "stochastic": True, "step": 0.5, "draws": 32, "by": ["age"]}
    found = []
    for limit in (0, np.inf):
        monkeypatch.setattr(fused, "MAX_UNROLLED_OPERATIONS", limit)
        found.append(curves(study))
    np.testing.assert_equal(*found)


def test_strata_steps_and_seeds_have_their_own_chance():
    model = {
        "days": 2,
        "strata": {"age": list("ab")},
        "compartments": {"S": 0},
        "flows": [{"to": "S", "people_per_day": 60}],
        "outputs": ["S"],
    }
    study, draws = {"model": model, "step": 0.5, "by": ["age"], "draws": 4096}, 4096
    runs = [random_curves(study | {"seed": seed})["S"][0] for seed in (0, 1, 2**32)]
    arrivals = np.hstack([np.diff(run, axis=1).reshape(draws, -1) for run in runs])
    covariance = np.cov(arrivals.T) / arrivals.mean()
    np.testing.assert_allclose(covariance, np.eye(12), atol=5 * np.sqrt(2 / draws))


def test_a_step_of_ones_own_gets_a_key_and_says_why_it_is_not_fused():
    def step(state, parameters, day, key):
        return {"x": state["x"] + jax.random.normal(key)}

    model = ensemble.StepModel(
        initial=lambda parameters: {"x": 0.0}, step=step, parameters={}, outputs=["x"]
    )
    study = {"model": model, "days": 9, "draws": 1024}
    assert random_curves(study)["x"][0, :, -1].var() == pytest.approx(9, rel=0.2)
    with pytest.raises(ensemble.InputError, match=r"random numbers from jax\.random"):
        curves(study | {"stochastic": True}, "fused")
