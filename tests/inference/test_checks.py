"""The checks of a fit: on known predictive distributions, and on whole fits of simulated data."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import validate_fits as simulated
import xarray as xr
import yaml
from scipy import stats
from support import said

import ensemble
from ensemble.inference.checks import priors, residuals
from ensemble.inference.checks.measuring import with_faults
from ensemble.inference.data.reading import read_regions
from ensemble.inference.request import read_request
from ensemble.report.fit_unknowns import trade_offs
from ensemble.results.fit_findings import backtest_findings, findings
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
DAYS = np.arange(42)
MEAN = 20 * np.exp(0.08 * DAYS)
ANYWHERE = -np.inf, np.inf


def faults(p_values, dim, tests):
    """The fault of each region, given its p-values."""
    table = {"p_value": (("region", dim, "test"), np.array(p_values)[:, None])}
    return with_faults(xr.Dataset(table, {"test": list(tests)}))["fault"].values[:, 0].tolist()


def p_values(observed, errors, draws=400):
    replicates = errors.rvs((draws, len(observed)), random_state=1)
    density = errors.logpmf if hasattr(errors.dist, "pmf") else errors.logpdf
    log_likelihood = np.tile(density(observed), (draws, 1))
    return residuals.check_series(observed, DAYS, replicates, log_likelihood).p_value


def fault_in(observed, errors):
    return faults([p_values(observed, errors)], "column", residuals.TESTS)[0]


@pytest.mark.medium
@pytest.mark.parametrize(
    "errors",
    [stats.poisson(MEAN / 200), stats.nbinom(0.5, 1 / (1 + 2 * MEAN)), stats.lognorm(2, 0, MEAN)],
    ids=["mostly zeros", "skewed counts", "heavy tail"],
)
def test_data_from_the_predictive_distribution_seldom_fail(errors):
    found = [fault_in(errors.rvs(random_state=seed), errors) for seed in range(2, 102)]
    assert sum(map(bool, found)) <= 8


def test_each_fault_is_told_from_the_others():
    random, poisson = np.random.default_rng(0), stats.poisson(MEAN)
    backlog = random.poisson(MEAN * np.where(DAYS == 20, 3, 1))
    trials = {
        "impossible": (backlog, stats.poisson(np.where(DAYS < 2, 1e-8, MEAN))),
        "runs": (random.poisson(MEAN * (1 + 0.3 * np.sin(DAYS / 5))), poisson),
        "weekdays": (random.poisson(MEAN * np.where(DAYS % 7, 1.05, 0.6)), poisson),
        "uneven": (random.normal(MEAN, 0.1 * MEAN), stats.norm(MEAN, 20)),
        "outliers": (backlog, poisson),
        "too_wide": (random.negative_binomial(10, 10 / (10 + MEAN)), poisson),
        "too_narrow": (random.normal(MEAN, 1), stats.norm(MEAN, 5)),
    }
    assert [fault_in(*trial) for trial in trials.values()] == list(trials)


def test_one_bad_region_among_many_is_named_and_chance_is_not():
    errors = stats.poisson(MEAN)
    sound = [p_values(errors.rvs(random_state=seed), errors) for seed in range(2, 210)]
    for group in np.split(np.array(sound), 4):
        assert not any(faults(group, "column", residuals.TESTS))
    bad = p_values(stats.nbinom(20, 20 / (20 + MEAN)).rvs(random_state=0), errors)
    assert faults([bad, *sound[:51]], "column", residuals.TESTS) == ["too_wide"] + [""] * 51


def test_posteriors_against_their_priors():
    def fault(prior, posterior, limits=ANYWHERE):
        check = priors.check_prior(prior, posterior.rvs(2000, random_state=0), limits)
        return faults([check.p_value], "unknown", priors.TESTS)[0]

    uniform = Distribution("uniform", (0, 1), 0, 1)
    normal = Distribution("normal", (0, 1), *ANYWHERE)
    beyond = stats.truncnorm(-np.inf, -3, 1.15, 0.05)
    assert fault(uniform, beyond) == "upper_bound"
    assert fault(uniform, beyond, limits=(0, 1)) == ""
    assert fault(uniform, stats.norm(1e-4, 1e-5)) == ""
    assert fault(uniform, stats.uniform()) == fault(normal, stats.norm(1.5, 0.1)) == ""
    assert fault(normal, stats.norm(-3.5, 0.1)) == "lower_tail"


def test_truths_from_a_bounded_prior_seldom_press_on_it():
    random, uniform, found = np.random.default_rng(0), Distribution("uniform", (0, 1), 0, 1), []
    for seen in random.normal(random.random(300), 0.06):
        draws = stats.truncnorm.ppf(random.random(400), -seen / 0.06, (1 - seen) / 0.06, seen, 0.06)
        found.append(priors.check_prior(uniform, draws, ANYWHERE).p_value.min())
    assert np.mean(np.array(found) < 0.025) <= 0.04


def test_only_correlated_pairs_trade_off():
    a, b, c = np.random.default_rng(0).normal(size=(3, 500, 1))
    (pair,) = trade_offs({"a": a, "b": b, "c": np.exp(0.3 * c - a)})
    assert pair[:2] == ("a", "c")
    assert pair.correlation == pytest.approx(stats.spearmanr(a, 0.3 * c - a).statistic)


def test_a_backtest_in_words():
    means = {"forecasts": 200, "mae": 31.4, "relative_wis": 0.64, "coverage95": 0.7}
    summary = xr.Dataset(means).expand_dims(target=["cases"], horizon=["all"])
    ((_, words),) = backtest_findings(summary)
    assert all(x in words for x in ("off by 31 ", "36% better", "70% of 200", "surer than"))


def test_a_few_noisy_levels_are_not_taken_for_a_running_total(tmp_path):
    levels = {"date": simulated.START + np.arange(5), "y": [20, 27, 25, 41, 55]}
    pd.DataFrame(levels).to_csv(tmp_path / "y.csv", index=False)
    known = simulated.KINDS["two series"].priors
    study = read_study(
        {"model": simulated.SIR, "parameters": known, "fit": {"observe": {"y": "I"}}}
    )
    (region,) = read_regions(study, read_request(study, tmp_path / "y.csv"))
    assert not region.notes


def case(shared, tmp_path, name, **observe):
    shutil.copy(shared / f"cases/posteriors/{name}.csv", tmp_path)
    study = yaml.safe_load((shared / f"cases/posteriors/{name}.yaml").read_text())
    study["fit"]["observe"]["cases"] |= observe
    (path := tmp_path / "study.yaml").write_text(yaml.safe_dump(study))
    return path


@pytest.mark.medium
def test_overdispersed_counts_get_a_verdict_and_a_mend_that_works(shared, tmp_path):
    printed = said("fit", case(shared, tmp_path, "overdispersed"), "-o", tmp_path / "fit")
    result = ensemble.load(tmp_path / "fit")
    (warning,) = json.loads(result.attrs["warnings"])
    assert "errors: negative_binomial" in warning
    assert result["data_checks"]["coverage95"].item() == pytest.approx(0.2, abs=0.06)
    page = (tmp_path / "fit/report.html").read_text(encoding="utf-8")
    assert all("does not fit the data" in x for x in (printed, page, result.attrs["verdict"]))
    assert "Prior and posterior of base, r" in page
    assert "Pairs that trade off" in page
    mended = ensemble.fit(case(shared, tmp_path, "overdispersed", errors="negative_binomial"))
    assert mended.attrs["warnings"] == "[]"
    assert mended["data_checks"]["coverage95"].item() > 0.9


@pytest.mark.medium
def test_rates_are_not_taken_for_counts(shared, tmp_path):
    result = ensemble.fit(case(shared, tmp_path, "rates"))
    assert "not a whole number" in result.attrs["warnings"]
    assert "see the warnings" in result.attrs["verdict"]
    mended = ensemble.fit(case(shared, tmp_path, "rates", errors="lognormal"))
    assert mended.attrs["warnings"] == "[]"
    assert mended["predictions"]["cases"].median() == pytest.approx(3.23, abs=0.05)


@pytest.mark.medium
def test_impossible_data_a_repeated_prior_and_derived_values(tmp_path):
    """One region has nobody infected. Its counts come in halves, which add up to whole numbers."""
    days = 7 * np.arange(13)
    mean = np.diff(-simulated.sir(0.5, 0.25, 20, days, False)[0])
    rows = {"date": simulated.START + days[1:], "y": np.random.default_rng(0).poisson(mean) / 2}
    tables = [
        pd.DataFrame(rows).assign(place=place, first=first, half=half)
        for place, first in (("seeded", 10), ("empty", 0))
        for half in "ab"
    ]
    pd.concat(tables).to_csv(tmp_path / "y.csv", index=False)
    model = simulated.SIR | {"derived": {"stay": "1 / gamma"}, "labels": {"idle": "idle share"}}
    model["parameters"] = model["parameters"] | {"idle": 0.5}
    observe = {"y": {"output": "infections", "values": "counts", "errors": "poisson"}}
    fit = {"region": "place", "from_data": {"first": "first"}, "add_rows": True, "observe": observe}
    known = simulated.KINDS["two series"].priors | {"idle": {"normal": [0, 1]}}
    study = {"model": model, "parameters": known, "start_date": str(simulated.START), "draws": 500}
    result = ensemble.fit(study | {"fit": fit | {"method": "laplace"}}, data=tmp_path / "y.csv")
    (warning,) = [w for w in json.loads(result.attrs["warnings"]) if "Misfit" in w]
    assert '"y" (empty): the model expects 0 on 2024-01-13' in warning
    assert "whole number" not in result.attrs["warnings"]
    assert dict(findings(result))["Assumed, not learned"].endswith(": idle share.")
    beta, gamma = (result["posterior"][n].sel(region="seeded") for n in ("beta", "gamma"))
    derived = result["derived"].dataset.sel(region="seeded", statistic="mean")
    assert derived["R0"] == pytest.approx(1.0002 * (beta / gamma).mean().item(), rel=1e-4)
    assert derived["stay"] == pytest.approx((1 / gamma).mean().item())


@pytest.mark.slow
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_part_of_the_validation(method):
    table = simulated.trials("daily counts", method, sound=24, wrong=6)
    sound, wrong = table[:24], table[24:]
    assert (sound["found"] != "").sum() <= 3
    assert sound["held"].sum() >= 0.85 * sound["intervals"].sum()
    for found, expected in zip(wrong["found"], ["too_wide", "runs", "upper_tail"] * 2, strict=True):
        assert expected in found


@pytest.mark.slow
def test_a_joint_fit_names_its_one_bad_region():
    wrong = [simulated.ERRORS] + [""] * 11
    result, _ = simulated.fit_simulated("daily counts", "laplace", wrong, pooled=["base", "r"])
    (warning,) = [w for w in json.loads(result.attrs["warnings"]) if "Misfit" in w]
    assert '"y" (s000): the data scatter more' in warning
    assert "in 1 of 12 regions (s000)" in result.attrs["verdict"]


def under_reported_levels(tmp_path):
    """A tenth of a stock that grows by 1,000 a day is reported."""
    (tmp_path / "y.csv").write_text("day,y\n" + "".join(f"{d},{100 * d}\n" for d in range(1, 11)))
    flows = [{"to": "x", "people_per_day": "k"}]
    observe = {"y": {"output": "x", "reporting": 0.1, "errors": "poisson"}}
    return {
        "model": {"parameters": {"k": 1}, "compartments": {"x": 0}, "flows": flows, "days": 10},
        "start_date": "2024-01-01",
        "draws": 400,
        "parameters": {"k": {"uniform": [500, 5000]}},
        "fit": {"data": str(tmp_path / "y.csv"), "method": "laplace", "observe": observe},
    }


@pytest.mark.medium
def test_under_reported_levels_are_described_on_the_scale_of_the_reports(tmp_path):
    course = dict(findings(ensemble.fit(under_reported_levels(tmp_path))))["Y"]
    expected = course.partition("expects about ")[2].split()[0]
    assert float(expected.replace(",", "")) == pytest.approx(1000, rel=0.02)


@pytest.mark.medium
def test_scenarios_beside_a_fit_say_that_they_ran_on_the_priors(tmp_path):
    study = under_reported_levels(tmp_path)
    assert "priors" not in ensemble.run(study).attrs["warnings"]
    stop = {"parameter": "k", "scale": 0, "from_date": "2024-01-06"}
    study["scenarios"] = {"baseline": {}, "stop": {"interventions": [stop]}}
    assert "come from the priors" in ensemble.run(study).attrs["warnings"]
    ensemble.fit(study, output=tmp_path / "fit", report=False)
    mended = ensemble.run(study | {"draws_from": str(tmp_path / "fit")})
    assert "priors" not in mended.attrs["warnings"]
    change = mended["comparison"]["x_final"].sel(statistic="mean").item()
    assert change == pytest.approx(-5000, rel=0.02)
    assert "from day 5 (2024-01-06)" in mended.attrs["description"]
