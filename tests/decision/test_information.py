"""The value of information against closed forms, where the choice depends on what is learned."""

import json

import numpy as np
import pytest
from scipy import stats
from toy_decisions import covering, rows, toy

import ensemble
from ensemble.decision.information import Options, value_of_information
from ensemble.decision.statistics import Statistic

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")

Z = stats.norm.isf(0.1)
NORMALS = {"a": {"normal": [0, 3]}, "b": {"normal": [0, 4]}, "n": {"integers": [1, 9]}}
COVERED = {"chance_of": "y_final > 0", "at_most": "10%"}


def values(result):
    found = result["information"]["value"]
    return dict(zip(found["unknown"].values.tolist(), found.values.tolist(), strict=True))


def notes(result):
    return " ".join(json.loads(result["information"].attrs["notes"]))


def covering_a_sum(constraint):
    goal = {"minimise": "x", "subject_to": [constraint]}
    return toy(goal, NORMALS | {"x": {"decide": [-100, 100]}}, "a + b - x")


@pytest.mark.medium
@pytest.mark.parametrize(
    "constraint",
    [
        COVERED,
        {"chance_of": "y_final < 0", "at_least": "90%"},
        {"quantile": "90%", "of": "y_final", "at_most": 0},
        {"quantile": "10%", "of": "-y_final", "at_least": 0},
    ],
)
def test_a_margin_of_safety_shrinks_to_what_is_left_unknown(constraint):
    found = values(ensemble.decide(covering_a_sum(constraint)))
    assert found["all"] == pytest.approx(5 * Z, rel=0.02)
    assert found == pytest.approx({"all": 5 * Z, "a": Z, "b": 2 * Z, "n": 0}, rel=0.07)


def test_a_scenario_that_misses_a_limit_is_chosen_once_it_is_known_to_be_safe():
    scenarios = {"baseline": {"parameters": {"x": 3}}, "high": {"parameters": {"x": 30}}}
    goal = {"minimise": "x", "subject_to": [COVERED]}
    found = values(ensemble.decide(toy(goal, NORMALS, "a + b - x", scenarios=scenarios)))
    safe = stats.norm.cdf([3 / 5, (3 - 4 * Z) / 3, (3 - 3 * Z) / 4, -np.inf])
    assert found == pytest.approx(dict(zip(["all", *"abn"], 27 * safe, strict=True)), rel=0.04)


@pytest.mark.medium
def test_the_newsvendor_pays_in_proportion_to_the_spread_that_is_left():
    parameters = NORMALS | {"x": {"decide": [-30, 30]}}
    result = ensemble.decide(toy({"minimise": "x + 5 * y_final"}, parameters, "max(a + b - x, 0)"))
    cost = 5 * stats.norm.pdf(stats.norm.ppf(0.8))
    expected = {"all": 5 * cost, "a": cost, "b": 2 * cost, "n": 0}
    assert values(result) == pytest.approx(expected, rel=0.04)


@pytest.mark.medium
def test_a_limit_on_a_mean_holds_at_each_value_learned():
    goal = {"maximise": "x", "subject_to": [{"mean_of": "y_final", "at_most": 1}]}
    unknowns = {"a": {"uniform": [1, 3]}, "b": {"uniform": [0.5, 1.5]}}
    result = ensemble.decide(toy(goal, unknowns | {"x": {"decide": [0, 3]}}, "a * b * x"))
    one = (np.log(3) - 1) / 2
    expected = {"all": (np.log(3) ** 2 - 1) / 2, "a": one, "b": one}
    assert values(result) == pytest.approx(expected, rel=0.07)


@pytest.mark.medium
def test_two_numbers_follow_a_limit_that_lies_across_both():
    ranges = {"a": {"uniform": [1, 2]}, "b": {"decide": [0, 5]}, "x": {"decide": [0, 5]}}
    goal = {"minimise": "x^2 + b^2", "subject_to": [COVERED]}
    found = values(ensemble.decide(toy(goal, ranges, "a - x - b")))
    assert found == pytest.approx(dict.fromkeys(["all", "a"], (1.9**2 - 7 / 3) / 2), rel=0.01)


def test_a_value_that_cannot_be_worked_out_is_empty_and_explained(tmp_path):
    result = ensemble.decide(covering("80%", draws=256), output=tmp_path, report=False)
    assert rows(tmp_path / "information.csv")[1:] == [["all", ""], ["a", ""]]
    assert "cannot be worked out for all the unknowns and a" in notes(result)


@pytest.mark.medium
def test_a_limit_on_the_worst_draws_gives_only_the_value_of_knowing_all():
    result = ensemble.decide(covering_a_sum({"worst": "10%", "of": "y_final", "at_most": 0}))
    expected = {"all": 50 * stats.norm.pdf(Z)} | dict.fromkeys("abn", np.nan)
    assert values(result) == pytest.approx(expected, rel=0.01, nan_ok=True)
    assert "worst draws" in notes(result)


@pytest.mark.medium
def test_the_case_of_a_mild_measure_that_is_safe_in_some_draws(shared):
    result = ensemble.decide(shared / "cases/questions/information.yaml")
    assert values(result) == pytest.approx({"all": 39, "R0": 39}, abs=0.5)


def test_an_option_that_fails_for_some_values_of_an_unknown_is_open_for_the_others():
    """The second option gains 1 where it runs, which is for x < 1/2."""
    x, other = np.random.default_rng(0).random((2, 1024))
    outcomes = np.array([[np.ones(1024)], [np.where(x < 0.5, other - 0.5, np.nan)]])
    mean = Statistic("mean", None, 1)
    found = value_of_information([mean], [], Options(outcomes, {"x": x, "other": other})).values
    assert found == pytest.approx({"all": 0.5, "x": 0.5, "other": 0}, abs=0.04)


def test_one_rare_event_does_not_show_that_an_unknown_is_worthless():
    x, other = np.random.default_rng(0).random((2, 128))
    outcomes = np.array([[np.where(x == x.max(), 100.0, 0)], [np.full(128, 2.0)]])
    options = Options(outcomes, {"x": x, "other": other})
    found = value_of_information([Statistic("mean", None, 1)], [], options)
    assert found.values["all"] == pytest.approx(98 / 128)
    assert found.values["x"] != 0 and "too few draws" in found.why_not["other"]
