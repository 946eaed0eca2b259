"""A study on a fit's draws gives the fit's own curves, or says what differs."""

import json

import numpy as np
import pytest

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
MODEL = {
    "strata": {"age": ["young", "old"]},
    "parameters": {"rate": {"default": 1, "min": 0}, "size": {"by": "age", "default": 1}},
    "compartments": {"arrived": 0},
    "flows": [{"name": "arriving", "to": "arrived", "people_per_day": "rate * size"}],
    "outputs": "arriving",
}
CUT = {"parameter": "rate", "scale": {"uniform": [0.1, 1]}, "from_day": 5}
SURGE = {"parameter": "rate", "scale": 3, "from_day": 8}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """Made with 10 x (2 + 8) arrivals a day, a fifth of them from day 5, and thrice from day 8."""
    folder = tmp_path_factory.mktemp("fit")
    counts = [0] + [100] * 5 + [20] * 3 + [60] * 2
    rows = [f"2020-03-{day + 1:02},{n}" for day, n in enumerate(counts)]
    (folder / "n.csv").write_text("\n".join(["date,n", *rows]))
    observe = {"n": {"output": "arriving", "values": "counts", "errors": "poisson"}}
    study = {
        "model": MODEL,
        "parameters": {"rate": {"uniform": [1, 50]}, "size": [2, 8]},
        "scenarios": {"baseline": {"interventions": [CUT, SURGE]}},
        "fit": {"observe": observe, "method": "laplace", "starts": 1},
    }
    ensemble.fit(study, data=folder / "n.csv", output=folder / "out", draws=100, report=False)
    return folder / "out"


def sweep(fit, scenarios, **more):
    scenarios = {name: {"interventions": changes} for name, changes in scenarios.items()}
    study = {"model": MODEL, "days": 10, "draws_from": fit, "scenarios": scenarios, **more}
    result = ensemble.run(study, precision="float64")
    return result, " ".join(json.loads(result.attrs["warnings"]))


def test_fixed_strata_and_repeated_interventions_give_the_fits_curves(fit):
    later = CUT | {"scale": {"uniform": [0.8, 0.9]}, "from_day": 9}
    scenarios = {"baseline": [CUT, SURGE], "never": [], "more": [CUT, SURGE, later]}
    result, warnings = sweep(fit, scenarios)
    bands = result["bands/arriving"]
    expected = ensemble.load(fit)["bands/arriving"]
    np.testing.assert_allclose(bands.sel(scenario="baseline"), expected, rtol=1e-9)
    last = bands.sel(quantile=0.5, day=10)
    np.testing.assert_allclose(last.sel(scenario=list(scenarios)), [60, 100, 51], rtol=0.08)
    assert "fit" not in warnings
    assert set(result["prior"].data_vars) == {"rate", "rate.scale", "rate.scale.2"}


@pytest.mark.parametrize("changes", [[], [CUT], [CUT | {"from_day": 6}, SURGE]])
def test_a_fitted_intervention_that_no_scenario_repeats_gets_a_warning(fit, changes):
    assert "The fit had an intervention on rate" in sweep(fit, {"baseline": changes})[1]


def test_the_study_may_replace_a_fixed_value(fit):
    result, _ = sweep(fit, {"baseline": []}, parameters={"size": {"old": 3}})
    assert result["bands/arriving"].sel(quantile=0.5, day=1).item() == pytest.approx(50, rel=0.05)


def test_other_contacts_and_other_strata_get_a_warning(fit):
    assert "its fit in: contacts." in sweep(fit, {}, contacts={"matrix": [[1, 0], [0, 1]]})[1]
    strata = {"age": {"labels": ["a", "b"], "values": {"size": [1, 1]}}}
    assert "values of size are not used" in sweep(fit, {}, strata=strata)[1]


@pytest.mark.parametrize(("rate", "warned"), [(5, True), ({"uniform": [1, 50]}, False)])
def test_a_value_that_the_posterior_replaces_gets_a_warning(fit, rate, warned):
    assert ("replace rate" in sweep(fit, {}, parameters={"rate": rate})[1]) == warned
