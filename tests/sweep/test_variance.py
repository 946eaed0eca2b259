"""What a stochastic sweep reports, against closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq

import ensemble
from ensemble.results.chance import chance_findings

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


def test_the_chance_of_dying_out_is_that_of_the_branching_process():
    # Each step, a case infects Poisson(0.5) people, then recovers with the chance 1/4.
    expected = brentq(lambda q: np.exp(0.5 * (q - 1)) * (0.25 + 0.75 * q) - q, 0, 0.99)
    parameters = {"initial_infectious": 1, "R0": 2, "infectious_days": 4}
    study = {"model": "sir", "stochastic": True, "step": 1, "parameters": parameters}
    result = ensemble.run(study, draws=4096)
    # By the last day the large outbreaks have ended too, and must not count.
    assert (result["metrics"]["infectious_final"] == 0).all()
    assert result["metrics"]["outbreak_died_out"].mean() == pytest.approx(expected, abs=0.027)
    assert not result["metrics"]["outbreak_undecided"].any()
    assert [subject for subject, _ in chance_findings(result)] == ["The outbreak dies out"]


def test_the_share_of_chance_in_a_binomial_with_an_unknown_rate():
    model = {
        "days": 1,
        "parameters": {"p": 0.5},
        "compartments": {"A": 100, "B": 0},
        "flows": [{"from": "A", "to": "B", "rate": "p"}],
    }
    study = {"model": model, "stochastic": True, "parameters": {"p": {"uniform": [0.4, 0.6]}}}
    spread = 0.2**2 / 12
    by_chance, by_unknown = 100 * (0.25 - spread), 100**2 * spread
    result = ensemble.run(study, draws=2048)
    _, low, high = result["share_of_chance"]["B_final"].values[0]
    assert low < by_chance / (by_chance + by_unknown) < high < low + 0.1
    assert "outbreak_died_out" not in result["metrics"]
    assert "for B " in dict(chance_findings(result))["Chance's share of the variance"]
