"""The faults of `test_cases.py` in other forms."""

import re

import numpy as np
import pytest
from support import curve, structure_warnings_of, warnings_of

import ensemble

AGES = {"age": {"labels": ["a", "b"], "values": {"population": [2e4, 8e4]}}}


def vaccinated(start, force="0.5 * mix(I)", **study):
    model = {
        "integrator": "rk4",
        "strata": {"vax": ["no", "yes"]},
        "parameters": {"population": 1e5, "first": 1000},
        "kinds": {"population": "amount", "first": "amount"},
        "compartments": {
            "S": start,
            "I": {"initial": "spread(first, vax[no])", "dwell": 5},
            "R": 0,
        },
        "derived": {"others": "population - first"},
        "flows": [
            {"from": "S", "to": "I", "rate": force},
            {"from": "I", "to": "R"},
            {"from": "S", "move": {"vax": "yes"}, "rate": 0.02},
        ],
    }
    return {"model": model, "days": 2, "outputs": ["stratum_size"], **study}


@pytest.mark.parametrize("people", ["population - first", "others"])
@pytest.mark.parametrize("total", [{}, {"population": 2e5}])
def test_spread_keeps_the_people_of_each_age(people, total):
    study = vaccinated(f"spread({people}, vax[no])", strata=AGES, by=["age"], parameters=total)
    sizes = curve(study)["stratum_size"][0]
    everyone = total.get("population", 1e5)
    np.testing.assert_allclose(sizes, (everyone - 1000) * np.array([0.2, 0.8]) + 500)
    assert not structure_warnings_of(study)


def test_a_table_of_first_cases_gives_the_shares_of_a_drawn_total():
    values = {"population": [2e4, 8e4], "initial_infectious": [10, 0]}
    study = {"model": "sir", "days": 1, "strata": {"age": {"labels": ["a", "b"], "values": values}}}
    study |= {"scenarios": {"baseline": {"parameters": {"initial_infectious": 30}}}, "by": ["age"]}
    np.testing.assert_allclose(curve(study)["infectious"][0], [30, 0])


def test_parts_that_an_if_drops_are_mended():
    warning = structure_warnings_of(vaccinated("if(vax[yes], 0, population - first)"))
    mended = vaccinated(re.search('write "(.*?)"', warning)[1])
    assert curve(mended)["stratum_size"][0] == pytest.approx(1e5)
    assert not structure_warnings_of(mended)


@pytest.mark.parametrize(
    ("force", "warns"),
    [
        ("0.5 * I / N", True),
        ("I * (1 / total(S + I + R)) / 2", True),
        ("0.5 * total(I) / N", False),
        ("0.5 * I / stratum_size", False),
        ("5e-6 * I", False),
    ],
)
def test_mass_action_in_the_models_own_strata(force, warns):
    warning = structure_warnings_of(vaccinated("spread(others, vax[no])", force))
    assert ("weakens transmission" in warning) == warns


def test_a_net_move_from_an_empty_place():
    flow = {
        "from": "A",
        "only": {"p": "a"},
        "move": {"p": "b"},
        "people_per_day": "(A[a] - A[b]) / 9",
    }
    model = {"strata": {"p": ["a", "b"]}, "compartments": {"A": "1000 * p[b]"}, "flows": [flow]}
    assert "should move back" in warnings_of({"model": model, "days": 9, "by": ["p"]})


def test_a_ratio_that_starts_at_one():
    model = {
        "strata": {"age": ["a", "b"]},
        "parameters": {
            "k": {"by": "age", "default": [0.01, 0.05]},
            "f": {"by": "age", "default": [0, 0.1]},
        },
        "compartments": {"S": 1000, "R": 0, "D": 0},
        "flows": [
            {"from": "S", "to": "R", "rate": "k * (1 - f)"},
            {"from": "S", "to": "D", "rate": "k * f"},
        ],
        "derived": {"fatality": "1 - R / (D + R)"},
        "kinds": {"fatality": "intensity"},
    }
    study = {"model": model, "days": 9, "outputs": ["fatality"]}
    assert "1 - total(R) / total(D + R)" in structure_warnings_of(study)


@pytest.mark.parametrize(
    ("labels", "meant"),
    [
        (["0-5m", "1-4y", "5y+", "6-11m"], "[0-5m, 6-11m, 1-4y, 5y+]"),
        (["a0_4", "a10_14", "a5_9"], "[a0_4, a5_9, a10_14]"),
        (["dose1", "dose2", "dose3"], ""),
        (["0-5m", "6-11m", "1-4y"], ""),
    ],
)
def test_ages_sorted_as_text(labels, meant):
    flows = [{"from": "S", "move": {"age": "next"}, "rate": 0.1}]
    model = {"strata": {"age": labels}, "compartments": {"S": 9}, "flows": flows}
    warning = structure_warnings_of({"model": model})
    assert meant in warning and bool(warning) == bool(meant)


@pytest.mark.medium
def test_one_first_case_in_a_later_scenario():
    study = {"model": "sir", "dwell": {"infectious": {"order": 4}}, "stochastic": True, "days": 100}
    study["scenarios"] = {"baseline": {"initial_infectious": 50}, "one": {"initial_infectious": 1}}
    study["scenarios"] = {name: {"parameters": own} for name, own in study["scenarios"].items()}
    assert "start: fresh" in structure_warnings_of(study)


def test_a_threshold_that_is_passed_between_days():
    model = {"step": 0.25, "compartments": {"S": 1}, "flows": [], "derived": {"y": "sin(pi * t)"}}
    study = {"model": model, "days": 2, "thresholds": {"high": {"output": "y", "above": 0.9}}}
    assert "peaks: every_step" in warnings_of(study)
    metrics = ensemble.run(study | {"peaks": "every_step"})["metrics"]
    assert (metrics["high_exceeded"].item(), metrics["high_first_day"].item()) == (1, 0.5)
