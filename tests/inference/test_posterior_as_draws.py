"""A study on a fit's draws gives the fit's own curves, or says what differs."""

import json
import shutil

import numpy as np
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.study.reading import read_study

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


NAMED = CUT | {"name": "stay home"}


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    return fitted(tmp_path_factory, [CUT, SURGE])


@pytest.fixture(scope="module")
def named_fit(tmp_path_factory):
    """The cut is written as two periods of one intervention."""
    return fitted(tmp_path_factory, [NAMED | {"until_day": 7}, SURGE, NAMED | {"from_day": 7}])


@pytest.fixture(scope="module")
def twin_fit(tmp_path_factory):
    """Two unknowns with one prior, which are 0.2 and 0.6, and an end that the data do not see."""
    second = CUT | {"from_day": 8, "until_day": {"uniform": [20, 30]}}
    return fitted(tmp_path_factory, [CUT | {"until_day": 8}, second])


def fitted(tmp_path_factory, interventions):
    """Made with 10 x (2 + 8) arrivals a day, a fifth of them from day 5, and thrice from day 8."""
    folder = tmp_path_factory.mktemp("fit")
    counts = [0] + [100] * 5 + [20] * 3 + [60] * 2
    rows = [f"2020-03-{day + 1:02},{n}" for day, n in enumerate(counts)]
    (folder / "n.csv").write_text("\n".join(["date,n", *rows]))
    observe = {"n": {"output": "arriving", "values": "counts", "errors": "poisson"}}
    study = {
        "model": MODEL,
        "parameters": {"rate": {"uniform": [1, 50]}, "size": [2, 8]},
        "scenarios": {"baseline": {"interventions": interventions}},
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


@pytest.mark.parametrize("changes", [[], [CUT], [CUT | {"scale": 0.2}, SURGE]])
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


def taken(fit, *lists, key="size"):
    """For each scenario, the fitted unknown that each drawn number is, and then the warnings."""
    scenarios = {f"s{i}": {"interventions": changes} for i, changes in enumerate(lists)}
    study = read_study({"model": MODEL, "days": 10, "draws_from": fit, "scenarios": scenarios})
    found = [
        [
            "prior" if number.distribution else number.name
            for slot in scenario.intervention_places
            if not isinstance(number := scenario.interventions[slot][key], float)
        ]
        for scenario in study.scenarios
    ]
    return found, " ".join(study.warnings)


def test_a_fitted_intervention_keeps_its_strength_on_other_dates(fit):
    sooner = [SURGE, CUT | {"from_day": 2, "for_days": 3}]
    result, warnings = sweep(fit, {"baseline": [CUT, SURGE], "sooner": sooner})
    arriving = result["bands/arriving"].sel(quantile=0.5, scenario="sooner", day=[1, 4, 7])
    np.testing.assert_allclose(arriving, [100, 20, 100], rtol=0.15)
    assert set(result["prior"].data_vars) == {"rate", "rate.scale"}
    assert "fit" not in warnings


def test_a_name_carries_the_fitted_strength(named_fit):
    moved = NAMED | {"from_day": 1, "ramp_days": 2}
    found, warnings = taken(named_fit, [SURGE, NAMED], [moved, NAMED], [CUT])
    assert found == [["stay home.scale"], ["stay home.scale"] * 2, ["stay home.scale"]]
    assert not warnings
    with pytest.raises(InputError, match="scales rate in the fit, but scales size here"):
        taken(named_fit, [NAMED | {"parameter": "size"}])


def test_a_name_may_be_added_after_the_fit(fit):
    assert taken(fit, [NAMED, SURGE], [NAMED | {"from_day": 1}]) == ([["rate.scale"]] * 2, "")
    found, warnings = taken(fit, [NAMED | {"from_day": 1}, SURGE])
    assert found == [["rate.scale"]] and 'no intervention named "stay home"' in warnings


@pytest.mark.parametrize(
    "changes",
    [
        [NAMED | {"scale": {"uniform": [0.1, 0.9]}}],
        [NAMED | {"name": "stay hom"}],
        [CUT | {"scale": {"uniform": [0.1, 0.9]}}],
        [NAMED, CUT | {"from_day": 9}],
    ],
)
def test_no_intervention_falls_back_to_its_prior_silently(named_fit, changes):
    found, warnings = taken(named_fit, [NAMED, SURGE], changes)
    assert found[1][-1] == "prior"
    assert 'In "s1", "scale" of' in warnings and '"s0"' not in warnings


def test_no_parameter_falls_back_to_its_prior_silently(fit):
    scenarios = {
        "a": {"parameters": {"rate": {"uniform": [1, 50]}}},
        "b": {"parameters": {"rate": 3}},
    }
    warnings = " ".join(
        read_study({"model": MODEL, "draws_from": fit, "scenarios": scenarios}).warnings
    )
    assert 'In "a", rate is drawn from its prior' in warnings and '"b"' not in warnings


def test_two_fitted_interventions_with_one_prior_are_told_apart(twin_fit):
    first = CUT | {"until_day": 8}
    second = CUT | {"from_day": 8, "until_day": {"uniform": [20, 30]}}
    lists = [second, first], [second], [first, second | {"from_day": 9, "until_day": 12}]
    found, warnings = taken(twin_fit, *lists)
    names = ["rate.scale", "rate.scale.2"]
    assert (found, warnings) == ([names[::-1], names[1:], names], "")
    ends = taken(twin_fit, *lists, key="until_day")[0]
    assert ends == [["rate.until_day"], ["rate.until_day"], []]
    found, warnings = taken(twin_fit, [first, second], [CUT | {"from_day": 9}])
    assert found[1] == names[1:] and "could be several" in warnings


@pytest.mark.slow
def test_the_fitted_lockdown_a_week_sooner(shared, tmp_path):
    folder = shutil.copytree(shared / "cases" / "scenarios", tmp_path / "case")
    ensemble.fit(
        folder / "fit_lockdown.yaml", output=folder / "results/fit_lockdown/fit", report=False
    )
    final = ensemble.run(folder / "earlier.yaml")["metrics"]["recovered_final"]
    assert final.sel(scenario="a week earlier").median().item() == pytest.approx(9_700, rel=0.05)
