"""Fits with chance, against independent particle filters of three outbreaks."""

import json

import pandas as pd
import pytest
import yaml
from support import CONFIGS, ROOT

import ensemble

SCHOOL = yaml.safe_load((CONFIGS / "boarding_school_chance.yaml").read_text())
SCHOOL["model"] = str(CONFIGS / SCHOOL["model"])


def assert_likelihood(result, expected, known_to):
    error = result.attrs["log_likelihood_se"]
    assert error < 0.05
    assert result.attrs["log_likelihood"] == pytest.approx(expected, abs=3 * (error + known_to))


@pytest.fixture
def less_work(monkeypatch):
    monkeypatch.setattr("ensemble.inference.particles.fit._LIKELIHOOD_WORK", (3e7, 3e7))


@pytest.mark.medium
@pytest.mark.usefixtures("less_work")
@pytest.mark.parametrize(("chances", "expected"), [("linear", -61.29), ("exponential", -61.73)])
def test_the_likelihood_of_the_school(chances, expected):
    study = SCHOOL | {
        "parameters": {"beta": 1.8, "gamma": 0.5},
        "transition_probability": chances,
        "fit": {"observe": {"in_bed": {"output": "infectious", "noise": 0.1}}},
    }
    assert_likelihood(ensemble.fit(study, data=CONFIGS / "boarding_school.csv"), expected, 0.01)


@pytest.mark.slow
def test_the_posterior_of_the_school():
    result = ensemble.fit(CONFIGS / "boarding_school_chance.yaml")
    assert json.loads(result.attrs["warnings"]) == []
    expected = {"beta": (1.897, 0.157), "gamma": (0.496, 0.035), "in_bed.noise": (0.046, 0.044)}
    for name, (mean, sd) in expected.items():
        found = result["summary"][name].to_series()
        assert found["ess_bulk"] >= 1000
        assert found["mean"] == pytest.approx(mean, abs=0.12 * sd)
        assert found["sd"] == pytest.approx(sd, rel=0.15)


@pytest.mark.medium
@pytest.mark.usefixtures("less_work")
def test_consett(shared):
    weeks = pd.read_csv(shared / "data/measles/consett_1948.csv")[:42]
    data = pd.DataFrame({"day": 7 * weeks["week"], "cases": weeks["cases"]})
    with pytest.warns(ensemble.EnsembleWarning, match="day numbers"):
        result = ensemble.fit(ROOT / "scripts/benchmarks/consett.yaml", data=data)
    assert_likelihood(result, -107.50, 0.03)


@pytest.mark.slow
def test_london(shared):
    data = shared / "data/measles/london_cases.csv"
    result = ensemble.fit(CONFIGS / "london_measles.yaml", data=data)
    assert result.attrs["log_likelihood"] == pytest.approx(-3802, abs=3)
    assert result["filter"]["strayed_courses"] == 0
