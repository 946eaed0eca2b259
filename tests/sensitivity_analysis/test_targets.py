"""Targets that are expressions: changes, strata and costs, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from support import said

import ensemble
from ensemble.sensitivity_analysis.request import read_request
from ensemble.study.reading import read_study

UNIT = {"uniform": [0, 1]}
CUT = {"name": "cut", "parameter": "k", "scale": {"uniform": [0.5, 1]}}


def study_of(formula, scenarios=None, parameters=None, **more):
    model = {
        "strata": {"age": ["young", "85+"]},
        "parameters": {"a": 0, "b": 0, "c": 0, "k": 1},
        "compartments": {"x": 1, "z": 0},
        "flows": [{"from": "x", "to": "z", "rate": "0.1 * k"}],
        "derived": {"y": formula},
        "days": 2,
    }
    parameters = {"a": UNIT, "b": UNIT} if parameters is None else parameters
    scenarios = {"baseline": {}, **({"other": scenarios} if scenarios else {})}
    study = {"model": model, "parameters": parameters, "scenarios": scenarios}
    return study | {"outputs": "y", "draws": 4096, **more}


def found(result, index, target, parameters="ab", scenario="other", statistic="estimate"):
    table = result["indices"][index].sel(target=target, scenario=scenario, statistic=statistic)
    return table.sel(parameter=list(parameters)).values


def warnings_of(result):
    return " ".join(json.loads(result.attrs["warnings"]))


@pytest.mark.medium
def test_a_change_and_a_stratum_by_every_method():
    """Among the old, y is 10 a + k (a + 2 b). So with k = 2 its change is a + 2 b."""
    old, change = "y_final[85+]", "change(y_final[85+])"
    formula = "age[85+] * (10 * a + k * (a + 2 * b)) + age[young] * 50 * k * b"
    methods = ["sobol", "shapley", "morris", "prcc", "dgsm", "elasticity"]
    study = study_of(formula, {"parameters": {"k": 2}})
    study["sensitivity"] = {"daily": "change(y[85+])"}
    result = ensemble.sensitivity(study, methods=methods, targets=[old, change])
    for index in ("S1", "ST", "shapley"):
        assert found(result, index, change) == pytest.approx([0.2, 0.8], abs=0.01)
        assert found(result, index, old) == pytest.approx([0.9, 0.1], abs=0.01)
        daily = result["daily"][index].sel(scenario="other", statistic="estimate")
        np.testing.assert_allclose(daily[0, :, :2], [[0.2, 0.8]] * 3, atol=0.01)
    assert found(result, "mu_star", change) == pytest.approx([1, 2], rel=1e-4)
    assert found(result, "derivative", change, "abk") == pytest.approx([1, 2, 1.5], rel=1e-3)
    bound = 12 / np.pi**2 * np.array([0.2, 0.8])
    assert found(result, "dgsm_bound", change) == pytest.approx(bound, rel=0.01)
    assert 0.9 < found(result, "prcc", change)[0] < found(result, "prcc", change)[1]
    baseline = result["indices"].dataset.sel(scenario="baseline", target=change)
    assert all(index.isnull().all() for index in baseline.values()) and not warnings_of(result)


def test_a_change_has_the_unknowns_of_both_scenarios_at_the_same_quantile():
    """The scenario fixes b, and draws a from three times the range: the change is 2 a - b."""
    other = {"parameters": {"a": {"uniform": [0, 3]}, "b": 0}}
    result = ensemble.sensitivity(study_of("a + b", other), methods=["sobol", "dgsm"])
    assert result["indices"]["target"].values.tolist() == ["y_peak", "y_peak_day", "change(y_peak)"]
    assert found(result, "S1", "change(y_peak)") == pytest.approx([0.8, 0.2], abs=0.01)
    bound = 12 / np.pi**2 * np.array([0.8, 0.2])
    assert found(result, "dgsm_bound", "change(y_peak)") == pytest.approx(bound, rel=0.01)
    np.testing.assert_allclose(found(result, "S1", "y_peak"), [1, np.nan], atol=0.01)


def test_what_a_measure_costs():
    """Its strength is 2 (1 - scale), which has the variance of a."""
    targets = ["cut_strength + 2 * a", "y_final / cut.scale", "cut_strength"]
    study = study_of("k * b + 0 * a", {"interventions": [CUT]})
    result = ensemble.sensitivity(study, methods=["sobol", "elasticity"], targets=targets)
    names = ["a", "b", "cut.scale"]
    assert found(result, "S1", targets[0], names) == pytest.approx([0.8, 0, 0.2], abs=0.01)
    assert found(result, "derivative", targets[0], names) == pytest.approx([2, 0, -2], abs=1e-4)
    assert found(result, "ST", targets[1], names) == pytest.approx([0, 1, 0], abs=0.01)
    assert found(result, "elasticity", targets[1], names) == pytest.approx([0, 1, 0], abs=1e-4)
    assert not warnings_of(result)


@pytest.mark.medium
def test_a_change_on_given_draws(tmp_path):
    """For a + b of equal variance, symmetry gives each half, whatever their correlation."""
    draws = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 4096)
    pd.DataFrame(draws, columns=list("ab")).to_csv(tmp_path / "draws.csv")
    study = study_of("9 * a + k * (a + b)", {"parameters": {"k": 2}}, {})
    study |= {"draws_from": tmp_path / "draws.csv", "sensitivity": {"daily": "change(y)"}}
    result = ensemble.sensitivity(study, methods="shapley", targets="change(y_final)")
    assert found(result, "shapley", "change(y_final)") == pytest.approx([0.5, 0.5], abs=0.02)
    assert len(ensemble.plots.daily_indices(result).axes[0].lines) == 2
    assert not warnings_of(result)


@pytest.mark.medium
def test_with_chance_a_change_shares_its_random_numbers():
    """The chance in z cancels, and would otherwise take most of the variance."""
    study = study_of("total(z) + k * (a + 2 * b)", {"parameters": {"k": 2}}, stochastic=True)
    study["model"]["flows"][0]["rate"] = 0.1
    study["model"]["compartments"]["x"] = 1000
    result = ensemble.sensitivity(study, targets="change(y_final)")
    assert found(result, "S1", "change(y_final)") == pytest.approx([0.2, 0.8], abs=0.01)


@pytest.mark.medium
def test_a_small_change_is_not_drowned_in_rounding_and_rounding_is_no_change():
    study = study_of("1000 * (a + b) + 1e-5 * k * b + c", {"parameters": {"k": 2}})
    result = ensemble.sensitivity(study, targets="change(y_final)")
    assert found(result, "ST", "change(y_final)") == pytest.approx([0, 1], abs=0.01)
    study["scenarios"]["other"] = {"parameters": {"c": 0.1}}
    result = ensemble.sensitivity(study, targets="change(y_final)")
    assert np.isnan(found(result, "ST", "change(y_final)")).all()


def test_what_cannot_vary_is_told_from_what_did_not():
    study = study_of("(a > 1 - 1e-9) * b + k", {"parameters": {"c": 1}}, draws=256)
    result = ensemble.sensitivity(study, targets=["z_final", "y_final", "change(y_final)"])
    assert 'In "baseline", z_final cannot vary' in warnings_of(result)
    assert 'In "baseline", y_final did not vary in 256 draws' in warnings_of(result)
    assert "z_final, change(y_final) cannot vary" in warnings_of(result)


@pytest.mark.parametrize(
    ("target", "method", "words"),
    [
        ("change(y)", "sobol", "Write y_final or y_peak"),
        ("chnage(y_final)", "sobol", 'Did you mean "change"'),
        ("change(change(y_final))", "sobol", "inside another"),
        ("y_final[85]", "sobol", r'Did you mean "85\+"'),
        ("y_fnal[85+]", "sobol", 'Did you mean "y_final"'),
        ("cut_days_on[85+]", "sobol", "must follow an output"),
        ("total(y_final)", "sobol", "across strata"),
        ("change(cut.scale)", "sobol", 'no single value in the scenario "baseline"'),
        ("3", "sobol", "same in every draw"),
        ("y_final > 1", "dgsm", "moves in jumps"),
        ("change(y_peak_day)", "elasticity", "moves in jumps"),
    ],
)
def test_bad_targets_are_refused(target, method, words):
    study = read_study(study_of("x * k * a * b", {"interventions": [CUT]}))
    with pytest.raises(ensemble.InputError, match=words):
        read_request(study, [method], [target])


def test_a_change_needs_two_scenarios():
    with pytest.raises(ensemble.InputError, match="needs two scenarios"):
        read_request(read_study(study_of("a + b")), targets=["change(y_final)"])


@pytest.mark.medium
def test_what_drives_the_deaths_averted(shared, tmp_path):
    path = shared / "cases/questions/averted.yaml"
    shown = said("sensitivity", path, "-o", tmp_path)
    result, names = ensemble.load(tmp_path), ["distancing.scale", "R0"]
    first = found(result, "S1", "change(dead_final)", names, "distancing")
    assert first == pytest.approx([0.52, 0.30], abs=0.02) and not warnings_of(result)
    for text in (shown, (tmp_path / "report.html").read_text(encoding="utf-8")):
        assert text.index("Deaths by day 730") < text.index("strength of distancing matters most")


@pytest.mark.slow
def test_the_deaths_of_the_oldest_are_those_that_a_sweep_gives(shared):
    """S1 is the variance of the conditional mean, here from bins of a sweep's draws."""
    path, names = shared / "cases/questions/averted.yaml", ["R0", "asymptomatic_fraction"]
    result = ensemble.sensitivity(path, targets="dead_final[85+]")
    sweep = ensemble.run(read_study(path).data | {"by": ["age"], "keep": 0})
    dead = sweep["metrics"]["dead_final"].sel(scenario="baseline", age="85+", chain=0).to_series()
    means = [dead.groupby(pd.qcut(sweep["prior"][x].values[0], 32).codes).mean() for x in names]
    expected = [mean.var(ddof=0) / dead.var(ddof=0) for mean in means]
    first = found(result, "S1", "dead_final[85+]", names, "baseline")
    assert first == pytest.approx(expected, abs=0.01)
