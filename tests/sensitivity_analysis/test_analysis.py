import numpy as np
import pandas as pd
import plain
import pytest
from support import CONFIGS

import ensemble

TRIAGE = CONFIGS / "age_triage.yaml"
THREE = ["R0", "asymptomatic_fraction", "incubation_days"]
NORMALS = {"a": {"normal": [0, 1]}, "b": {"normal": [0, 1]}, "c": {"normal": [0, 2]}}


def formula(text, parameters=NORMALS, **more):
    model = {
        "parameters": dict.fromkeys("abc", 0),
        "compartments": {"x": 1},
        "flows": [],
        "derived": {"y": text},
    }
    return {"model": model, "days": 1, "parameters": parameters, "outputs": "y", **more}


def values(result, index, statistic="estimate", **labels):
    return result["indices"][index].sel(statistic=statistic, **labels).values[0]


def test_the_reference_indices_of_age_triage_and_their_bounds(tmp_path):
    result = ensemble.sensitivity(TRIAGE, methods=["sobol", "dgsm"], output=tmp_path, report=False)
    for target, expected in {
        "dead_final": [0.230, 0.773, 0.000],
        "severe_peak": [0.695, 0.295, 0.026],
        "severe_peak_day": [0.925, 0.003, 0.074],
    }.items():
        total, bound = (
            values(result, i, target=target, parameter=THREE) for i in ("ST", "dgsm_bound")
        )
        assert total == pytest.approx(expected, abs=0.01)
        assert np.isnan(bound).all() if target.endswith("day") else (bound > total).all()
    table = pd.read_csv(tmp_path / "indices.csv")
    assert list(table) == ["scenario", "target", "parameter", "index", "estimate", "low", "high"]
    assert set(table["index"]) == {"S1", "ST", "dgsm_bound"} and table.notna().all(axis=None)


def test_r0_rules_the_early_epidemic_and_the_asymptomatic_fraction_the_end():
    unknowns = {"R0": {"uniform": [1.8, 3]}, "asymptomatic_fraction": {"uniform": [0.15, 0.5]}}
    study = {"model": "age_triage", "parameters": unknowns, "sensitivity": {"daily": "dead"}}
    result = ensemble.sensitivity(study, targets="dead_final", draws=1024)
    daily = result["daily"]["ST"].sel(statistic="estimate").values[0, 0]
    assert np.isnan(daily[0]).all() and daily[250, 0] > 0.9 and daily[730, 1] > 0.7
    np.testing.assert_allclose(daily[730], values(result, "ST", target="dead_final"))


def test_what_one_more_icu_bed_prevents():
    result = ensemble.sensitivity(
        {"model": "age_triage"}, methods="elasticity", targets="dead_final", precision="float64"
    )
    fewer, more = (plain.age_triage(icu_beds=31482 + n)["dead"][-1].sum() for n in (-0.01, 0.01))
    slope = (more - fewer) / 0.02
    assert values(result, "derivative", parameter="icu_beds") == pytest.approx([slope], rel=1e-4)
    assert values(result, "elasticity", parameter="icu_beds") == pytest.approx(
        [slope * 31482 / more], rel=1e-4
    )


CORRELATED = {"correlations": [{"between": ["c", "b"], "correlation": 0.9}]}


def test_shapley_effects_of_correlated_normals(tmp_path):
    covariance = [[1, 0, 0], [0, 1, 1.8], [0, 1.8, 4]]
    draws = np.random.default_rng(0).multivariate_normal([0, 0, 0], covariance, 10_000)
    pd.DataFrame(draws, columns=list("abc")).to_csv(tmp_path / "draws.csv")
    for study in (
        formula("a + b + c", **CORRELATED),
        formula("a + b + c", {}, draws_from=tmp_path / "draws.csv"),
    ):
        result = ensemble.sensitivity(study, methods="shapley", targets="y_final")
        assert values(result, "shapley")[0] == pytest.approx([0.104, 0.418, 0.478], abs=0.02)
        assert result.attrs["warnings"] == "[]"
        with pytest.raises(ensemble.InputError, match="--method shapley"):
            ensemble.sensitivity(study)


def test_given_draws_that_no_copula_describes_get_a_warning(tmp_path):
    a = np.random.default_rng(0).normal(size=2000)
    pd.DataFrame({"a": a, "b": a**2 + 0.1 * a[::-1]}).to_csv(tmp_path / "draws.csv")
    with pytest.warns(ensemble.EnsembleWarning, match="describes the given draws poorly"):
        ensemble.sensitivity(
            formula("b - a^2", {}, draws_from=tmp_path / "draws.csv"),
            methods="shapley",
            targets="y_final",
        )


def test_a_sweep_draws_the_stated_correlation():
    prior = ensemble.run(formula("a + b + c", **CORRELATED), draws=4096)["prior"]
    found = np.corrcoef([prior[name].values[0] for name in "abc"])
    assert [found[0, 1], found[1, 2]] == pytest.approx([0, 0.9], abs=0.01)


def test_a_constant_output_has_undefined_indices():
    methods = ["sobol", "shapley", "prcc", "dgsm"]
    with pytest.warns(ensemble.EnsembleWarning, match="undefined"):
        result = ensemble.sensitivity(
            formula("a + b + c"), methods=methods, targets="x_final", draws=512
        )
    assert all(variable.isnull().all() for variable in result["indices"].data_vars.values())
    with pytest.warns(ensemble.EnsembleWarning, match="undefined"):
        ensemble.sensitivity(
            formula("(100 + a / 3) - a / 3 + 0 * b * c"), targets="y_final", draws=512
        )


def test_too_few_draws_give_wide_intervals_and_a_warning():
    with pytest.warns(ensemble.EnsembleWarning, match="too few draws"):
        result = ensemble.sensitivity(formula("a + b + c"), targets="y_final", draws=16)
    assert (values(result, "S1", "high") - values(result, "S1", "low")).max() > 0.5


def test_draws_double_until_the_intervals_are_narrow_enough():
    study = formula("a + b + c", sensitivity={"interval_width": 0.05, "groups": {"ab": ["a", "b"]}})
    result = ensemble.sensitivity(study, targets="y_final", draws=256)
    assert 4096 <= result.attrs["sobol_draws"] <= 16_384
    assert (values(result, "ST", "high") - values(result, "ST", "low")).max() <= 0.05
    assert values(result, "ST")[0] == pytest.approx([1 / 6, 1 / 6, 4 / 6, 2 / 6], abs=0.01)


def test_more_draws_than_doubling_would_reach_are_used_as_they_are(monkeypatch):
    for module in ("analysis", "methods"):
        monkeypatch.setattr(f"ensemble.sensitivity_analysis.{module}.DOUBLING_LIMIT", 1024)
    study = formula("a + b + c", sensitivity={"interval_width": 1})
    assert ensemble.sensitivity(study, targets="y_final", draws=1500).attrs["sobol_draws"] == 1500


def test_morris_takes_no_infinite_sample_from_an_unbounded_prior():
    result = ensemble.sensitivity(
        formula("a + b + c"), methods="morris", targets="y_final", draws=256
    )
    size = values(result, "mu_star")[0]
    assert size == pytest.approx(size[0] * np.array([1, 1, 2]), rel=1e-5) and 3 < size[0] < 4


def test_morris_screens_parameters_by_bracket_and_scenario():
    by_bracket = {"20-44": {"uniform": [0.04, 0.06]}, "65-74": {"uniform": [0.2, 0.3]}}
    scenarios = {"baseline": {}, "no beds": {"parameters": {"icu_beds": 0}}}
    study = {
        "model": "age_triage",
        "parameters": {"death_severe_icu": by_bracket},
        "scenarios": scenarios,
    }
    size = ensemble.sensitivity(study, methods="morris", targets="dead_final", draws=64)["indices"][
        "mu_star"
    ]
    assert list(size["parameter"].values) == ["death_severe_icu[20-44]", "death_severe_icu[65-74]"]
    assert (size[0, 0, :, 0] > 100).all() and not size[1].any()


def test_a_derivative_bound_for_a_peak_day_is_refused():
    with pytest.raises(ensemble.InputError, match="moves in jumps"):
        ensemble.sensitivity(TRIAGE, methods="dgsm", targets="severe_peak_day")


def test_failed_draws_never_make_an_index_nan():
    methods = ["sobol", "morris", "prcc", "shapley", "dgsm", "elasticity"]
    with pytest.warns(ensemble.EnsembleWarning) as warned:
        result = ensemble.sensitivity(
            formula("sqrt(a + 1.9) + b + c"), methods=methods, targets="y_final", draws=1024
        )
    assert (
        sum("left out" in str(w.message) and "For example: a = -" in str(w.message) for w in warned)
        == 6
    )
    assert all(np.isfinite(variable).all() for variable in result["indices"].data_vars.values())


def test_a_total_over_strata_is_a_target_under_the_name_that_a_sweep_gives_it():
    study = formula("x * (a + b * age[old] + 0 * c)", by=["age"])
    study["model"]["strata"] = {"age": ["young", "old"]}
    result = ensemble.sensitivity(study, targets="y_total_final", draws=2048)
    # The total is 2a + b.
    np.testing.assert_allclose(values(result, "S1")[0], [0.8, 0.2, 0], atol=0.02)


def test_with_chance_the_indices_are_shares_of_all_the_variance_and_say_so():
    model = {
        "parameters": {"p": 0.5},
        "compartments": {"x": 12, "y": 0},
        "flows": [{"from": "x", "to": "y", "rate": "p"}],
    }
    study = {"model": model, "days": 1, "parameters": {"p": {"uniform": [0, 0.5]}}}
    with pytest.warns(ensemble.EnsembleWarning, match="includes chance"):
        result = ensemble.sensitivity(study | {"stochastic": True}, targets="y_final", draws=16384)
    # Of a binomial, Var(np) = 3 and E[np(1 - p)] = 2.
    assert values(result, "S1").item() == pytest.approx(3 / 5, abs=0.03)
