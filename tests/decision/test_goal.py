"""How decisions and goals are read, and what follows from their form."""

import numpy as np
import pytest
from support import CONFIGS

import ensemble
from ensemble.api.checking import check_file
from ensemble.decision.goal import read_goal
from ensemble.decision.search_space import is_smooth, search_space_of
from ensemble.study.draws import Draws
from ensemble.study.probing import trial_draws
from ensemble.study.reading import read_study

RANGE = {"decide": [0.2, 0.9]}


def study_with(*interventions, goal="recovered_final", **more):
    goal = {"minimise": goal} if isinstance(goal, str) else goal
    measures = [{"parameter": "R0", "scale": 0.5, **one} for one in interventions]
    scenarios = {"baseline": {}, "plan": {"interventions": measures}}
    return {"model": "sir", "scenarios": scenarios, "goal": goal, **more}


def limited(**constraint):
    return {"minimise": "R0.scale", "subject_to": [constraint]}


def test_decisions_move_no_unknown():
    def drawn(scale, days):
        parameters = {"infectious_days": days, "population": {"uniform": [1e4, 1e5]}}
        later = {"scale": {"uniform": [0.4, 0.6]}, "from_day": {"uniform": [5, 9]}}
        named = {"name": "z", "scale": scale, "from_day": {"uniform": [1, 2]}}
        study = read_study(study_with(later, {"scale": scale}, named, parameters=parameters))
        return study, {name: x.tolist() for name, x in Draws(study)(range(8)).items()}

    study, values = drawn(RANGE, {"decide": [5, 9]})
    assert values == drawn(0.5, 7)[1]
    assert [d.name for d in study.decisions] == ["R0_2.scale", "infectious_days", "z.scale"]
    assert {5, 9} <= {*trial_draws(study, 4)[0]["infectious_days"]}


def test_a_dwell_time_can_be_decided():
    study = read_study({"model": "sir", "dwell": {"infectious": {"mean": {"decide": [5, 9]}}}})
    assert [(d.low, d.high) for d in study.decisions] == [(5, 9)]


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (study_with({"scale": {"decide": [0.9, 0.2]}}), "lower end first"),
        (study_with({"scale": {"decide": 3}}), "two ends"),
        (study_with({"scale": {"decide": [-1, 1]}}), "scale"),
        (study_with(parameters={"initial_infectious": {"decide": [1, 1e6]}}), "susceptible"),
        (study_with({"scale": RANGE}, goal=None), "needs a goal"),
        (study_with({"scale": RANGE}, goal="R0.scal"), 'Did you mean "R0.scale"'),
        (study_with({"scale": RANGE}, goal="recovered"), "recovered_final"),
        (study_with({"scale": RANGE}, goal=limited(mean_of="R0")), "at_most"),
        (study_with({"scale": RANGE}, goal=limited(chance_of="R0", at_most=0.1)), "is a number"),
        (study_with({"scale": RANGE}, goal=limited(chance_of="R0 > 1", at_most=5)), "5%"),
        ({"model": "sir", "goal": {"minimise": "R0"}}, "nothing to choose"),
    ],
)
def test_bad_input_is_refused(study, words):
    with pytest.raises(ensemble.InputError) as caught:
        ensemble.decide(study)
    assert words in str(caught.value)


@pytest.mark.parametrize("job", ["run", "sensitivity", "fit", "backtest"])
def test_other_jobs_say_what_to_do(job):
    with pytest.raises(ensemble.InputError, match="ensemble decide"):
        getattr(ensemble, job)(study_with({"scale": RANGE}))


def test_check_accepts_the_shipped_study():
    study = check_file(CONFIGS / "decide_icu.yaml").study
    assert [d.name for d in study.decisions] == ["lockdown.above", "lockdown.off_below"]


@pytest.mark.parametrize(
    ("study", "smooth"),
    [
        (study_with({"scale": RANGE}), True),
        (study_with({"from_day": {"decide": [0, 50]}}), True),
        (study_with({"from_day": {"decide": [0, 50]}}, integrator="euler"), False),
        (study_with({"scale": RANGE}, goal="infectious_peak_day"), False),
        (study_with({"scale": RANGE}, goal="floor(recovered_final)"), False),
        (study_with({"scale": RANGE, "when": {"output": "infectious", "above": 50}}), False),
    ],
)
def test_smoothness_is_worked_out(study, smooth):
    study = read_study(study)
    assert is_smooth(study, study.scenarios[1], read_goal(study)) == smooth


def test_days_of_an_euler_model_move_by_its_step():
    study = read_study(study_with({"from_day": {"decide": [0.2, 2]}}, integrator="euler", step=0.5))
    plans = search_space_of(study, study.scenarios[1]).plans(np.linspace(0, 1, 50)[:, None])
    assert np.unique(plans).tolist() == [0.5, 1, 1.5, 2]


@pytest.mark.parametrize("alone", [False, True])
def test_a_goal_reads_a_change_and_a_stratum(alone):
    """The old gain R0 * dose over the baseline, so the best dose is half the mean of R0."""
    model = {
        "strata": {"age": ["young", "65/older"]},
        "parameters": {"R0": 1, "dose": 0},
        "compartments": {"a": 1, "b": 0},
        "flows": [{"from": "a", "to": "b", "rate": 0.1}],
        "derived": {"y": "R0 * (5 + dose * (7 - 6 * age[65/older]))"},
        "outputs": ["y"],
        "days": 2,
    }
    plan = {"parameters": {"dose": {"decide": [0, 3]}}}
    result = ensemble.decide(
        {
            "model": model,
            "draws": 256,
            "parameters": {"R0": {"uniform": [1, 3]}},
            "scenarios": {"plan": plan} if alone else {"baseline": {}, "plan": plan},
            "goal": {"maximise": "change(y_final[65/older]) - dose^2"},
        }
    )
    assert result["decision"]["value"].item() == pytest.approx(1, abs=0.01)
    assert result["goal"]["estimate"].values[0] == pytest.approx(1, abs=0.01)
