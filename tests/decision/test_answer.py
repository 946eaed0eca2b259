"""The plan beside doing nothing, the least change among equals, and the answer's words."""

import json

import pytest
from toy_decisions import figure, plan, toy

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


def answer(result):
    return " ".join(json.loads(result.attrs["answer"]))


def acting(**numbers):
    return {"interventions": [{"name": "school closure", "parameter": "b", **numbers}]}


@pytest.mark.medium
def test_the_case_of_a_measure_after_every_peak_changes_nothing(shared):
    with pytest.warns(ensemble.EnsembleWarning, match="The goal is flat"):
        result = ensemble.decide(shared / "cases/questions/flat_goal.yaml")
    assert plan(result) == {"contacts.scale": 1}
    assert result.attrs["flat"] and figure(result, "baseline") == figure(result, "estimate")
    assert answer(result).startswith("The decision changes nothing")


@pytest.mark.parametrize("side", [1, -1])
def test_on_a_plateau_each_number_moves_as_near_to_its_default_as_it_can(side):
    ranges = {"x": {"decide": [-10, 10]}, "b": {"decide": [-3, 5]}}
    result = ensemble.decide(
        toy({"minimise": "y_final"}, ranges, f"max(4 - {side} * x, 0) + 0 * b")
    )
    assert plan(result) == pytest.approx({"x": 4 * side, "b": 0}, abs=0.02)
    assert (figure(result, "estimate"), figure(result, "baseline")) == (0, 4)
    assert "does not depend on b" in answer(result) and not result.attrs["flat"]


@pytest.mark.medium
def test_a_large_constant_makes_no_goal_flat():
    result = ensemble.decide(toy({"minimise": "1e6 + (x - 3)^2"}, {"x": {"decide": [0, 10]}}))
    assert plan(result)["x"] == pytest.approx(3, abs=0.01)


@pytest.mark.medium
@pytest.mark.parametrize("order", [1, -1])
def test_of_equal_scenarios_the_mildest_wins_and_doing_nothing_is_added(order):
    scenarios = dict([("hard", acting(scale=0.2)), ("soft", acting(scale=0.7))][::order])
    goal = {"minimise": "max(y_final, 8)"}
    result = ensemble.decide(toy(goal, {"b": 10}, "b + 0 * S", scenarios=scenarios))
    assert (result.attrs["scenario"], result.attrs["baseline"]) == ("soft", "without the plan")
    assert figure(result, "baseline") == 10


def test_the_answer_says_when_doing_nothing_is_better():
    scenarios = {"baseline": {}, "act": {"parameters": {"x": {"decide": [1, 2]}}}}
    with pytest.warns(ensemble.EnsembleWarning, match="Doing nothing does better"):
        result = ensemble.decide(toy({"minimise": "y_final"}, {}, "x", scenarios=scenarios))
    assert answer(result).startswith("Doing nothing does better")


def test_the_answer_is_an_instruction_in_the_models_labels():
    measure = acting(scale={"decide": [0, 1]}, when={"output": "R", "above": 5, "off_below": 1})
    goal = {
        "minimise": "1 - school closure.scale",
        "subject_to": [{"mean_of": "y_final", "at_most": 6}],
    }
    study = toy(goal, {"b": 10}, "b + 0 * S", scenarios={"baseline": {}, "act": measure})
    study["model"]["labels"] = {"R": "pupils off sick", "b": "contact rate", "y": "risk"}
    result = ensemble.decide(study)
    assert answer(result).startswith(
        "Start the school closure measure when there are more than 5 pupils off sick, and lift it "
        "below 1. It should cut the contact rate by 40%."
    )
    assert "risk on day 2 is 10. That misses the limit." in answer(result)
    assert figure(result, "baseline") == 0
    assert figure(result, "statistic", "constraint 1") == "the mean of y_final"


def test_a_tie_is_named_and_the_goal_is_put_into_words_that_read_one_way():
    scenarios = {"baseline": {}} | {x: acting(name="cut", scale=0.5) for x in ("one", "two")}
    goal = {"minimise": "y_final / 4 + cut_strength"}
    said = answer(ensemble.decide(toy(goal, {"b": 10}, "b + 0 * S", scenarios=scenarios)))
    assert 'It ties with "two".' in said and "(y on day 2) / 4" in said
    assert "Summed strength adds up" in said


def test_doing_nothing_says_so_if_a_range_leaves_out_the_default():
    result = ensemble.decide(toy({"maximise": "y_final"}, {"x": {"decide": [2, 3]}}, "x"))
    assert "so x is 2, not the model's 0." in answer(result)
