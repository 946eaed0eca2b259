import numpy as np
import pytest
from scipy.optimize import brentq
from support import assert_close_to_peak, curve, curves

import ensemble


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
    assert "random numbers" in few.attrs["warnings"]
    few, more, other = (
        tree["prior_predictive"]["infectious"].values[0] for tree in (few, more, other)
    )
    np.testing.assert_array_equal(more[:, 0], more[:, 1])
    np.testing.assert_array_equal(few, more[:5])
    assert (few != other).any()
