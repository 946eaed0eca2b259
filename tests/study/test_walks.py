"""A fit's walks go on in a study on its draws."""

import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import ensemble
from ensemble.language.model import Parameter
from ensemble.study.given.walks import FittedWalk

FREE, DRAWS = Parameter(np.zeros(()), low=0), 40_000
PAST = np.array([0.3, 0.1, -0.4])


def continued(settings, days=42, bounds=FREE, start=1.0, seed=0):
    steps = np.tile(np.exp(np.diff(PAST, prepend=0)), (DRAWS, 1))
    walk = FittedWalk("R", 7, steps, settings)
    return np.log(walk.steps_until(days, seed, bounds, np.full((1, DRAWS), start))).cumsum(1)


def covariance(sd, return_days):
    lags = np.subtract.outer(np.arange(6), np.arange(6))
    weights = sd * np.tril(np.exp(-abs(lags) * 7 / return_days))
    return weights @ weights.T


def test_the_future_is_the_normal_distribution_given_the_past():
    settings = {"walk_sd": 0.2, "walk_return_days": 10, "shared_sd": 0.1, "walk_drift": 0.01}
    path, trend = continued(settings), 0.07 * np.arange(1, 7)
    prior = covariance(0.2, 10) + covariance(0.1, np.inf)
    gain = np.linalg.solve(prior[:3, :3], prior[:3, 3:]).T
    assert_allclose(path[0, :3], PAST)
    assert_allclose(path[:, 3:].mean(0), trend[3:] + gain @ (PAST - trend[:3]), atol=0.005)
    assert_allclose(np.cov(path[:, 3:].T), prior[3:, 3:] - gain @ prior[:3, 3:], atol=0.003)


def test_a_longer_run_keeps_the_earlier_steps_and_another_seed_does_not():
    short = continued({"walk_sd": 0.2})
    assert_array_equal(continued({"walk_sd": 0.2}, days=70)[:, :6], short)
    assert (continued({"walk_sd": 0.2}, seed=1)[:, 3:] != short[:, 3:]).all()


def test_the_parameter_stays_in_its_range():
    bounds = Parameter(np.zeros(()), low=0.2, high=1)
    values = 0.5 * np.exp(continued({"walk_sd": 1.0}, bounds=bounds, start=0.5))
    assert 0.2 <= values.min() < 0.2001 and 0.9999 < values.max() <= 1


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_plan_allows_for_the_walk_after_the_data(shared, tmp_path):
    ensemble.fit(shared / "cases/posteriors/walk.yaml", output=tmp_path / "walk_fit", report=False)
    plan = shutil.copy(shared / "cases/posteriors/walk_plan.yaml", tmp_path)
    assert ensemble.decide(plan)["decision"]["value"].item() == pytest.approx(0.74, abs=0.05)

    study = yaml.safe_load((tmp_path / "walk_plan.yaml").read_text())
    del study["goal"]
    study |= {"draws_from": str(tmp_path / "walk_fit"), "scenarios": {"baseline": {}, "twin": {}}}
    metrics = ensemble.run(study)["metrics"]
    assert metrics["o_exceeded"].mean() == pytest.approx(0.3, abs=0.07)
    assert_array_equal(*metrics["infectious_peak"].transpose("scenario", ...))


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_study_follows_the_knots_with_one_intervention_for_many(monkeypatch):
    monkeypatch.setattr("ensemble.study.given.fits._STEPS_IN_A_TABLE", 4)
    flow = {"name": "cases", "to": "ill", "people_per_day": "rate"}
    model = {"parameters": {"rate": 9}, "compartments": {"ill": 0}, "flows": [flow]}
    section = {"observe": {"y": "cases"}, "random_walk": {"rate": {"every_days": 3}}}
    study = {"model": model, "parameters": {"rate": {"uniform": [50, 150]}}, "draws": 64}
    data = pd.Series(100, pd.date_range("2024-01-01", periods=7))
    fit = ensemble.fit(study | {"fit": section | {"method": "laplace"}}, data=data)
    # A named flow has no level on day 0, so that report is no misfit.
    assert fit["data_checks"]["reports"].item() == 6 and "does not fit" not in fit.attrs["verdict"]

    later = {"model": model, "draws_from": fit, "days": 20, "outputs": ["cases"]}
    result = ensemble.run(later)
    drawn = {name: x.values.ravel() for name, x in result["prior"].data_vars.items()}
    knots = np.cumprod([drawn["rate"], *(drawn[f"rate.walk[{3 * i}]"] for i in range(7))], 0)
    daily = [np.interp(np.arange(20), 3 * np.arange(8), path) for path in knots.T]
    assert_allclose(result["metrics"]["cases_final"].values.ravel(), np.array(daily)[:, -1], 1e-5)
    assert_allclose(result["metrics"]["cases_peak"].values.ravel(), np.max(daily, 1), 1e-5)
    assert result.attrs["engine"] == "fused"

    held = {"interventions": [{"parameter": "rate", "set": 10}]}
    scenarios = {"started": {"parameters": {"rate": 10}}, "held": held}
    result = ensemble.run(later | {"scenarios": scenarios})
    assert 'started\\", rate only starts from' in result.attrs["warnings"]
    assert_allclose(result["metrics"]["cases_final"].sel(scenario="held"), 10)
