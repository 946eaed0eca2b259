"""What fits with chance promise for any model: calibration, the same bits, and their own checks."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from calibrate_chance import calibrate
from exact_filter import study, table
from scipy import stats
from support import everything_in_loops

import ensemble
from ensemble.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
ILL = {"ill": {"output": "I", "errors": "poisson"}}
REPORTS = {1: 2, 2: 3, 3: 3, 4: 2}


@pytest.fixture(autouse=True)
def _less_work(monkeypatch):
    monkeypatch.setattr("ensemble.inference.particles.fit._LIKELIHOOD_WORK", (1e6, 1e5))


@pytest.mark.slow
def test_simulation_based_calibration():
    ranks, warned = calibrate(30)
    assert min(stats.kstest(own, "uniform").pvalue for _, own in ranks.items()) > 0.005
    assert warned <= 4


# It has every kind of state that a run carries, and strata whose sizes are not whole.
RICH = {
    "model": {
        "strata": {"age": ["young", "old"]},
        "step": 0.5,
        "parameters": {
            "beta": {"default": 0.7, "min": 0},
            "latent": {"default": 2, "min": 0},
            "people": {"by": "age", "default": [200.5, 100.25]},
        },
        "compartments": {
            "S": "people",
            "E": {"initial": 0, "dwell": {"gamma": {"mean": "latent", "sd": 0.7}}},
            "I": {"initial": 3.5, "dwell": {"mean": 4, "order": 2}},
            "R": 0,
        },
        "flows": [
            {"name": "infections", "from": "S", "to": "E", "rate": "beta * mix(I)", "noise": 0.2},
            {"from": "E", "to": "I"},
            {"from": "I", "to": "R"},
        ],
        "outputs": ["I", "R"],
    },
    "stochastic": True,
    "start_date": "2024-01-01",
    "draws": 64,
    "scenarios": {
        "baseline": {
            "interventions": [
                {"parameter": "beta", "scale": 0.5, "when": {"output": "I", "above": 15}}
            ]
        }
    },
    "fit": {
        "particles": 64,
        "observe": {
            "old": {"output": "infections[old]", "values": "counts", "weekday_effects": True},
            "ill": {"output": "I", "errors": "rounded_normal", "reporting": 0.8, "noise": 0.2},
        },
    },
}
RICH_DATA = table(old=dict(enumerate([1, 2, 1, 2, 3, 1, 2, 2], 1)), ill={2: 5, 4: 7, 6: 10, 8: 12})


@pytest.mark.medium
@pytest.mark.parametrize("in_loops", [False, True])
def test_every_draw_retraces_its_course_in_the_fit_and_in_a_study(in_loops):
    rich = RICH | {"parameters": {"latent": {"uniform": [1.5, 6]}}}
    with everything_in_loops() if in_loops else np.errstate():
        result = ensemble.fit(rich, data=RICH_DATA)
    assert result["filter"]["strayed_courses"] == 0
    later = {k: v for k, v in RICH.items() if k not in ("fit", "draws")}
    found = ensemble.run(later | {"draws_from": result, "days": 12, "seed": 7})
    ill = result["courses"]["last_state"].sel(compartment="I").transpose("draw", "chain")
    assert (found["prior_predictive"]["I"][0, :, 0, 8].values == ill.values.ravel()).all()


@pytest.mark.slow
def test_a_region_has_the_same_bits_alone_and_on_workers(tmp_path, monkeypatch):
    monkeypatch.undo()  # Workers would not share it.
    data = pd.concat(
        [table(ill=REPORTS).assign(town="a"), table(ill={2: 1, 4: 2, 6: 0}).assign(town="b")]
    )
    data.to_csv(both := tmp_path / "both.csv", index=False)
    priors = {"beta": {"uniform": [0.2, 3]}}
    fitted = study(ILL, priors, {"region": "town"}, draws=200)
    here, spread = ensemble.fit(fitted, data=both), ensemble.fit(fitted, data=both, workers=2)
    alone = ensemble.fit(fitted, data=data[data["town"] == "b"])
    for group in ("posterior", "courses", "filter", "bands"):
        xr.testing.assert_equal(here[group].dataset, spread[group].dataset)
    xr.testing.assert_equal(here["posterior"].sel(region=["b"]).dataset, alone["posterior"].dataset)
    assert here.attrs["log_likelihood"] == here["filter"]["log_likelihood"].sum()


def test_a_collapse_is_dated_and_a_misfit_is_found():
    observe = {"ill": {"output": "I", "errors": "normal", "noise": 0.3}}
    result = ensemble.fit(study(observe), data=table(ill=REPORTS | {3: 12}))
    warnings = " ".join(json.loads(result.attrs["warnings"]))
    assert "collapsed on 2021-03-04" in warnings
    assert 'Misfit of "ill"' in warnings


@pytest.mark.medium
def test_a_likelihood_too_noisy_for_chains_is_refused(monkeypatch):
    monkeypatch.setattr("ensemble.inference.particles.mcmc.MOST_FILTER_WORK", 1)
    observe = {"ill": {"output": "I", "errors": "normal", "noise": 0.1}}
    data = table(ill={1: 2, 2: 9, 3: 0, 4: 9})
    with pytest.raises(InputError, match=r"chains would hardly move.*2021-03-0"):
        ensemble.fit(study(observe, {"beta": {"uniform": [0.2, 0.4]}}), data=data)


@pytest.mark.medium
def test_a_fit_with_no_unknowns_has_its_files_and_report(tmp_path):
    result = ensemble.fit(study(ILL), data=table(ill=REPORTS), output=tmp_path, report=True)
    assert "The hidden course of the outbreak" in (tmp_path / "report.html").read_text()
    for group in result.children:
        ensemble.table(result, group)
    assert ensemble.plots.course(result, "S").axes


@pytest.mark.parametrize(
    ("fit", "keys", "message"),
    [
        ({"method": "laplace"}, {}, "laplace needs gradients"),
        ({"random_walk": {"beta": 0.1}}, {}, "cannot have a random walk"),
        ({"region": "town", "pooled": ["beta"]}, {}, "each region and season alone"),
        ({"particles": 100}, {"stochastic": False}, "is for a model with chance"),
    ],
)
def test_keys_of_the_other_kind_of_fit_are_refused(fit, keys, message):
    with pytest.raises(InputError, match=message):
        ensemble.fit(
            study(ILL, {"beta": {"uniform": [0.2, 3]}}, fit, **keys), data=table(ill=REPORTS)
        )
