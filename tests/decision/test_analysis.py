"""Whole decisions against closed forms."""

import json

import numpy as np
import pytest
from scipy import optimize, stats
from support import CONFIGS, command
from toy_decisions import covering, figure, plan, rows, toy

import ensemble
from ensemble.decision import in_sample
from ensemble.decision.goal import read_goal
from ensemble.engines.gradients.native import NativeFunction
from ensemble.execution.simulator import ComputeSettings
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


@pytest.mark.slow
def test_the_least_cut_that_keeps_an_sir_peak_under_a_level():
    def peak(r):
        return 1e5 * (1 - (1 + np.log(r * 0.9999)) / r)

    cut = {"name": "contacts", "parameter": "R0", "scale": {"decide": [0.4, 1]}}
    study = {
        "model": "sir",
        "draws": 1024,
        "parameters": {"R0": {"uniform": [2, 3]}},
        "thresholds": {"full": {"output": "infectious", "above": 10_000}},
        "scenarios": {"baseline": {"interventions": [cut]}},
        "goal": {
            "minimise": "1 - contacts.scale",
            "subject_to": [{"chance_of": "full_exceeded", "at_most": "5%"}],
        },
    }
    result = ensemble.decide(study)
    highest = optimize.brentq(lambda r: peak(r) - 10_000, 1.1, 3)
    assert plan(result)["contacts.scale"] == pytest.approx(highest / 2.95, rel=1e-3)
    assert result["metrics"]["full_exceeded"].sel(scenario="without the plan").all()


def test_the_best_number_of_beds_for_a_linear_cost_follows_gradients():
    parameters = {"a": {"normal": [100, 20]}, "x": {"decide": [0, 300]}}
    result = ensemble.decide(toy({"minimise": "x + 5 * y_final"}, parameters, "max(a - x, 0)"))
    score = stats.norm.ppf(1 - 1 / 5)
    assert plan(result)["x"] == pytest.approx(100 + 20 * score, abs=0.2)
    assert figure(result, "estimate") == pytest.approx(100 + 100 * stats.norm.pdf(score), abs=0.2)
    assert result.attrs["method"] == "SLSQP with exact gradients"


@pytest.mark.medium
def test_a_smooth_constraint_is_met_exactly():
    goal = {"maximise": "a + 2 * b", "subject_to": [{"mean_of": "y_final", "at_most": 5}]}
    result = ensemble.decide(toy(goal, {k: {"decide": [0, 3]} for k in "ab"}, "a^2 + b^2"))
    assert plan(result) == pytest.approx({"a": 1, "b": 2}, abs=3e-3)
    assert figure(result, "verdict", "constraint 1") == "met"


@pytest.mark.parametrize("jump", ["", " + (x > 9.5)"])
def test_the_better_of_two_optima_is_found_though_it_is_narrower(jump):
    wells = f"-exp(-(x - 4)^2 / 8) - 1.5 * exp(-(x - 8.8)^2 / 0.05){jump}"
    result = ensemble.decide(toy({"minimise": "y_final"}, {"x": {"decide": [0, 10]}}, wells))
    assert plan(result)["x"] == pytest.approx(8.8, abs=0.01)
    assert ("evolution" in result.attrs["method"]) == bool(jump)


@pytest.mark.medium
def test_many_decisions_are_found_in_reverse_mode(monkeypatch):
    runs, run = [], NativeFunction.run
    monkeypatch.setattr(NativeFunction, "run", lambda *given: runs.append(1) or run(*given))
    best = {f"p{i}": 1 + i / 2 for i in range(7)}
    distance = " + ".join(f"({name} - x * {value})^2" for name, value in best.items())
    ranges = {name: {"decide": [0, 5]} for name in best}
    study = toy({"minimise": "y_final"}, ranges | {"x": {"uniform": [0.5, 1.5]}}, distance)
    study["model"]["parameters"] |= dict.fromkeys(best, 0)
    assert plan(ensemble.decide(study)) == pytest.approx(best, abs=0.01)
    assert runs


def test_whole_numbers_stay_whole():
    result = ensemble.decide(toy({"minimise": "(n - 137.4)^2"}, {"n": {"decide": [0, 500]}}))
    assert plan(result) == {"n": 137}


def test_a_trade_off_follows_the_quantiles_and_is_judged_on_other_draws(tmp_path):
    study = covering(["10%", "30%", "0.1%"], high=2, sampling="random")
    result = ensemble.decide(study, output=tmp_path, report=False)
    traded = result["trade_off"]
    assert traded["value"].values[:, 0] == pytest.approx([*stats.norm.isf([0.1, 0.3]), 2], abs=0.12)
    assert traded["feasible"].values.tolist() == [1, 1, 0]
    assert traded["verdict"].values[2] == "missed"
    chosen, fresh = plan(result)["x"], figure(result, "estimate", "constraint 1")
    assert fresh == (result["prior"]["a"].values > chosen).mean()
    assert fresh != figure(result, "search", "constraint 1") <= 0.1
    assert rows(tmp_path / "decision.csv") == [["decision", "value"], ["x", str(chosen)]]


def test_without_a_plan_that_meets_the_constraints_the_nearest_is_shown():
    with pytest.warns(ensemble.EnsembleWarning, match="No plan meets the constraints"):
        result = ensemble.decide(covering(high=0.5))
    assert plan(result)["x"] == pytest.approx(0.5, abs=0.01)
    assert not result.attrs["feasible"]


def test_failed_draws_are_counted_and_never_help():
    # Past x = a the run fails, which would otherwise hide the draws that break the limit.
    goal = {"maximise": "x", "subject_to": [{"chance_of": "y_final < -99", "at_most": "3%"}]}
    study = toy(goal, {"a": {"uniform": [0, 1]}, "x": {"decide": [0, 1]}}, "sqrt(a - x * t / 2)")
    with pytest.warns(ensemble.EnsembleWarning, match="draws failed"):
        result = ensemble.decide(study)
    assert plan(result)["x"] == pytest.approx(0.03, abs=0.005)
    assert result.attrs["failed_runs"] == pytest.approx(0.03 * 2048, abs=8)


@pytest.mark.slow
def test_a_plan_under_which_many_draws_fail_cannot_win_on_the_others():
    goal = {"maximise": "x + 0 * y_final"}
    study = toy(goal, {"a": {"uniform": [0, 1]}, "x": {"decide": [0, 1]}}, "sqrt(a - x * t / 2)")
    assert plan(ensemble.decide(study))["x"] == pytest.approx(0.05, abs=0.005)


def test_never_passing_a_threshold_is_later_than_any_day():
    # y = x t passes 1 on day 1 if x > 1, on day 2 if x > 0.5, and else never.
    thresholds = {"full": {"output": "y", "above": 1}}
    goal = {"maximise": "full_first_day + x / 10"}
    study = toy(goal, {"x": {"decide": [0, 2]}}, "x * t", thresholds=thresholds)
    result = ensemble.decide(study)
    assert plan(result)["x"] == pytest.approx(0.5, abs=0.01)
    assert figure(result, "estimate") == pytest.approx(3.05, abs=0.002)


def test_a_reported_trigger_never_switches_off_above_where_it_switches_on():
    trigger = {"output": "y", "above": {"decide": [1, 2]}, "off_below": {"decide": [1.9, 9]}}
    measure = {"name": "cut", "parameter": "b", "set": 1, "when": trigger}
    scenarios = {"baseline": {}, "act": {"interventions": [measure]}}
    study = toy({"minimise": "y_final"}, {}, "b + S / 50", scenarios=scenarios)
    found = plan(ensemble.decide(study))
    assert found["cut.off_below"] <= found["cut.above"]


def test_the_value_of_information_for_normal_unknowns(tmp_path):
    unknowns = {"a": {"normal": [1, 3]}, "b": {"normal": [0, 4]}, "n": {"integers": [1, 9]}}
    scenarios = {"wait": {}, "act": {"parameters": {"x": 1}}}
    study = toy({"maximise": "y_final"}, unknowns, "x * (a + b)", scenarios=scenarios, draws=8192)
    result = ensemble.decide(study, output=tmp_path, report=False)

    def worth(sd):
        return sd * stats.norm.pdf(1 / sd) - stats.norm.sf(1 / sd)

    header, *values = rows(tmp_path / "information.csv")
    assert header == ["unknown", "value"]
    expected = {"all": worth(5), "a": worth(3), "b": worth(4), "n": 0}
    assert {name: float(x) for name, x in values} == pytest.approx(expected, rel=0.01)
    ranking = result["ranking"].to_dataset().sel(scenario=["wait", "act"])
    assert ranking["chance_best"].values == pytest.approx(stats.norm.cdf([-0.2, 0.2]), abs=0.005)
    assert ranking["regret"].values == pytest.approx([1 + worth(5), worth(5)], rel=0.01)
    assert rows(tmp_path / "decision.csv")[1:] == [["scenario", "act"]]


def test_given_draws_are_dealt_between_the_search_and_the_judging(tmp_path):
    given = np.linspace(0, 1, 1000)
    np.savetxt(tmp_path / "draws.csv", given, header="a", comments="")
    study = covering(draws_from=str(tmp_path / "draws.csv"), draws=1000)
    del study["parameters"]["a"]
    result = ensemble.decide(study)
    searched = np.setdiff1d(given, result["prior"]["a"].values)
    assert len(searched) == 500
    assert plan(result)["x"] == pytest.approx(np.sort(searched)[449], abs=0.003)


@pytest.mark.slow
def test_with_chance_the_binomial_decides():
    goal = {"minimise": "x", "subject_to": [{"chance_of": "S_final > 50", "at_most": "10%"}]}
    study = toy(goal, {"x": {"decide": [0, 0.9]}}, stochastic=True, outputs=["S"])
    study["model"] |= {"days": 1, "flows": [{"from": "S", "to": "R", "rate": "x"}]}
    result = ensemble.decide(study)
    staying = result["metrics"]["S_final"].sel(scenario="baseline").mean().item() / 100
    assert stats.binom.sf(50, 100, staying) == pytest.approx(0.1, abs=0.025)
    assert figure(result, "search", "constraint 1") != figure(result, "estimate", "constraint 1")


def test_a_stopped_search_carries_on(tmp_path, monkeypatch):
    run, rounds = in_sample.PlanEvaluator.__call__, []
    ran, experiment = [], in_sample.PlanKernel.run

    def stopping(self, *arguments):
        rounds.append(1)
        if len(rounds) == 4:
            raise KeyboardInterrupt
        return run(self, *arguments)

    def counting(self, scenario, plans, *rest):
        ran.extend(plans)
        return experiment(self, scenario, plans, *rest)

    whole = ensemble.decide(covering(draws=256))
    monkeypatch.setattr(in_sample.PlanEvaluator, "__call__", stopping)
    monkeypatch.setattr(in_sample.PlanKernel, "run", counting)
    with pytest.raises(KeyboardInterrupt):
        ensemble.decide(covering(draws=256), output=tmp_path, report=False)
    resumed = ensemble.decide(covering(draws=256), output=tmp_path, report=False)
    assert plan(resumed) == plan(whole)
    assert len(ran) == whole.attrs["plans_tried"]


@pytest.mark.slow
def test_workers_find_the_same_plan():
    assert plan(ensemble.decide(covering(), workers=2)) == plan(ensemble.decide(covering()))


@pytest.mark.slow
def test_the_command_reports_the_plan_then_bands_the_trade_off_and_the_ranking(tmp_path):
    scenarios = {"<b>": {}, "other": {"parameters": {"a": 3}}}
    study = covering(["10%", "30%"], scenarios=scenarios)
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    done = command("decide", tmp_path / "study.yaml", "-o", tmp_path / "out", "--netcdf")
    assert done.stdout.startswith('The best plan is the scenario "<b>". Set x to 1.28.'), (
        done.stderr
    )
    page = (tmp_path / "out/report.html").read_text()
    titles = ["The best plan is", "Over time", "The trade-off", "What is worth finding out"]
    assert sorted(titles, key=page.index) == titles
    assert "&lt;b&gt;" in page


@pytest.mark.slow
def test_no_point_of_a_grid_beats_the_shipped_trigger():
    result = ensemble.decide(CONFIGS / "decide_icu.yaml")
    study, levels = read_study(CONFIGS / "decide_icu.yaml"), np.linspace(500, 20_000, 40)
    experiment = in_sample.PlanKernel(study, read_goal(study), ComputeSettings())
    grid = [np.array([[on, off] for off in levels if off <= on]) for on in levels]
    days, chance, _ = np.vstack([experiment.run(1, plans).figures for plans in grid]).T
    assert figure(result, "search") <= days[chance <= 0.05].min() + figure(result, "mcse")
    assert figure(result, "verdict", "constraint 1") != "missed"
