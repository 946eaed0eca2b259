"""Whole fits, against published posteriors, closed forms and simulated truths."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.integrate import solve_ivp
from support import CONFIGS

import ensemble
from ensemble.inference.data.observations import Observations
from ensemble.inference.data.regions import Region
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.request import read_request
from ensemble.inference.task import FitTask
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
SCHOOL = CONFIGS / "boarding_school.yaml"
ARRIVALS = {
    "parameters": {"rate": {"default": 1, "min": 0}, "size": 1},
    "compartments": {"arrived": 0},
    "flows": [{"name": "arriving", "to": "arrived", "people_per_day": "rate * size"}],
}


def series(path, days, start="2020-03-02", **columns):
    dates = np.datetime64(start) + np.asarray(days)
    pd.DataFrame({"date": dates, **columns}).to_csv(path, index=False)
    return path


def arrivals(observe, **fit):
    prior = {"rate": {"gamma": {"shape": 2, "rate": 0.1}}}
    return {
        "model": ARRIVALS,
        "parameters": prior,
        "fit": {"observe": observe, "method": "laplace", **fit},
    }


def test_the_boarding_school_posterior(tmp_path):
    result = ensemble.fit(SCHOOL, output=tmp_path, report=False)
    assert {
        "posterior",
        "posterior_predictive",
        "sample_stats",
        "log_likelihood",
        "observed_data",
    } <= set(result.children)
    for name, mean, sd in (("beta", 1.735, 0.053), ("gamma", 0.542, 0.045)):
        assert result["posterior"][name].dims == ("chain", "draw")
        assert result["posterior"][name].mean() == pytest.approx(mean, abs=0.005)
        assert result["posterior"][name].std() == pytest.approx(sd, rel=0.07)
        assert result["summary"][name].sel(statistic="r_hat") < 1.01
    assert result.attrs["warnings"] == "[]"
    import arviz_stats

    assert -65 < arviz_stats.loo(result).elpd < -55

    study = {"model": CONFIGS / "models/school_sir.yaml", "draws_from": tmp_path, "outputs": "R0"}
    r0 = ensemble.run(study)["metrics"]["R0_final"]
    assert (r0.mean().item(), r0.std().item()) == pytest.approx((3.222, 0.276), abs=0.02)
    shares = ensemble.sensitivity(study, methods="shapley", targets="R0_final")["indices"][
        "shapley"
    ]
    assert shares.sel(parameter="gamma", statistic="estimate") > 0.7


@pytest.mark.slow
def test_simulation_based_calibration():
    """Truths from the prior, data from SciPy: each truth's rank in its posterior is uniform."""
    base = read_study(SCHOOL)
    # Narrower priors than the study's, under which most outbreaks would never start.
    narrower = {"beta": {"normal": [1.7, 0.2], "min": 0}, "gamma": {"normal": [0.5, 0.1], "min": 0}}
    fit = {**base.data["fit"], "chains": 2, "warmup": 150, "starts": 2}
    study = read_study({**base.data, "parameters": narrower, "fit": fit, "draws": 400})
    random, days, regions, truths = np.random.default_rng(0), np.arange(1, 15), [], []
    for i in range(120):
        beta, gamma, noise = (
            random.normal(1.7, 0.2),
            random.normal(0.5, 0.1),
            random.exponential(0.2),
        )

        def slope(t, y, beta=beta, gamma=gamma):
            return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

        mean = solve_ivp(slope, (0, 14), (762, 1), t_eval=days, rtol=1e-8).y[1]
        counts = random.negative_binomial(1 / noise, 1 / (1 + noise * mean)).astype(float)
        seen = Observations(days, days, counts, 1)
        regions.append(Region(str(i), np.datetime64("1978-01-21"), 14, {}, {"in_bed": seen}))
        truths.append({"beta": beta, "gamma": gamma, "in_bed.noise": noise})
    task = FitTask(Posterior(study, read_request(study), regions), regions)
    fits = [task(range(i, i + 1)) for i in range(120)]
    for name in truths[0]:
        draws = np.array([chunk.fit.posterior[name].ravel()[::4] for chunk in fits])
        truth = np.array([[one[name]] for one in truths])

        def uniformity(draws, truth=truth):
            ranks = (draws < truth).sum(1)
            return scipy.stats.chisquare(np.histogram(ranks, 10, (0, 101))[0]).pvalue

        assert uniformity(draws) > 0.005
        centre = draws.mean(1, keepdims=True)
        assert uniformity(centre + 0.5 * (draws - centre)) < 0.005


@pytest.mark.slow
def test_every_form_of_one_series_gives_the_conjugate_posterior(tmp_path):
    counts = np.random.default_rng(0).poisson(30, 28)
    exact = scipy.stats.gamma(2 + counts.sum(), scale=1 / (0.1 + 28))
    running, gappy = np.cumsum([100, *counts]), np.cumsum([100.0, *counts])
    gappy[5:9], gappy[20] = np.nan, gappy[21] + 9
    forms = [
        ("arriving", "counts", range(1, 29), counts),
        ("arrived", "counts", range(7, 29, 7), counts.reshape(4, 7).sum(1)),
        ("arrived", "cumulative", range(28, -1, -1), running[::-1]),
        ("arriving", "cumulative", range(29), gappy),
    ]
    for output, values, days, numbers in forms:
        study = arrivals({"n": {"output": output, "values": values, "errors": "poisson"}})
        result = ensemble.fit(
            study | {"start_date": "2020-03-02"}, data=series(tmp_path / "n.csv", days, n=numbers)
        )
        rate = result["posterior"]["rate"]
        assert (rate.mean().item(), rate.std().item()) == pytest.approx(
            (exact.mean(), exact.std()), abs=0.08
        )
        assert result["observed_data"]["n"].sum() == counts.sum()
    assert (
        "Downward corrections" in result.attrs["warnings"]
        and "far from" not in result.attrs["warnings"]
    )


def test_weekday_effects_and_a_reporting_fraction(tmp_path):
    effects = np.array([1.3, 1.2, 1.1, 1, 1, 0.8, 0.6])
    counts = np.random.default_rng(0).poisson(0.25 * 20 * 500 * np.tile(effects, 8))
    observe = {
        "output": "arriving",
        "values": "counts",
        "errors": "poisson",
        "reporting": 0.25,
        "weekday_effects": True,
    }
    study = arrivals({"n": observe})
    study["parameters"]["size"] = 500
    posterior = ensemble.fit(study, data=series(tmp_path / "n.csv", range(56), n=counts))[
        "posterior"
    ]
    assert posterior["rate"].mean() == pytest.approx(20, rel=0.01)
    np.testing.assert_allclose(posterior["n.weekday"].mean(["chain", "draw"]), effects, atol=0.03)
    assert posterior["weekday"][0] == "monday"


@pytest.mark.slow
def test_a_random_walk_follows_a_change_and_carries_into_a_sweep(tmp_path):
    truth = np.interp(np.arange(43), [14, 21], [20, 40])
    counts = np.random.default_rng(0).poisson(1000 * np.append(0, truth[:-1]))
    study = arrivals(
        {"n": {"output": "arriving", "values": "counts", "errors": "poisson"}},
        random_walk={"rate": 0.4},
    )
    study["parameters"]["size"], study["outputs"] = 1000, "arriving"
    fit = ensemble.fit(
        study,
        data=series(tmp_path / "n.csv", range(43), n=counts),
        output=tmp_path / "fit",
        report=False,
    )
    fitted = fit["bands"]["arriving"].values
    np.testing.assert_allclose(fitted[3, 1:], 1000 * truth[:-1], rtol=0.02)
    swept = ensemble.run(
        {"model": ARRIVALS, "outputs": "arriving", "days": 42, "draws_from": tmp_path / "fit"},
        precision="float64",
    )
    np.testing.assert_allclose(swept["bands"]["arriving"][0], fitted, rtol=1e-9)
    assert str(swept["bands"]["date"].values[0])[:10] == "2020-03-02"


@pytest.mark.slow
def test_a_walk_drifts_on_after_the_data_and_stops_at_the_end_of_its_range(tmp_path):
    model = ARRIVALS | {"parameters": {"rate": 1, "size": {"default": 0.5, "min": 0, "max": 1}}}
    observe = {"n": {"output": "arriving", "values": "counts", "errors": "poisson"}}
    walk = {"size": {"sd": 1e-6, "drift": 0.02, "every_days": 1}}
    study = arrivals(observe, random_walk=walk, forecast={"days": 50})
    study |= {"model": model, "outputs": "arriving", "draws": 20}
    data = series(tmp_path / "n.csv", range(5), n=[10] * 5)
    fit = ensemble.fit(study, data=data, output=tmp_path / "fit", report=False)
    again = {"model": model, "outputs": "arriving", "days": 54, "draws_from": tmp_path / "fit"}
    for daily in (fit["bands/arriving"][3], ensemble.run(again)["bands/arriving"][0, 3]):
        expected = np.minimum(np.exp(0.02 * np.arange(54)), 2)
        np.testing.assert_allclose(daily.values[1:] / daily.values[1], expected, rtol=1e-4)


def test_regions_forecasts_and_one_failure(tmp_path):
    names, sizes = ["01", "=1+1", "../a", "late"], [1, 10, 100, 1]
    table = pd.concat(
        pd.DataFrame(
            {
                "date": pd.date_range("2020-05-01" if name != "late" else "2020-06-01", periods=30),
                "place": name,
                "size": size,
                "n": 20 * size * np.arange(30),
            }
        )
        for name, size in zip(names, sizes, strict=True)
    )
    observe = {
        "output": "arrived",
        "values": "cumulative",
        "errors": "poisson",
        "forecast_as": "cum death",
    }
    study = arrivals(
        {"n": observe}, region="place", from_data={"size": "size"}, forecast={"weeks": 4}
    )
    forecasts = []
    for i, rows in enumerate([table, table[table.date <= "2020-05-18"].iloc[::-1]]):
        rows.to_csv(tmp_path / "n.csv", index=False)
        result = ensemble.fit(
            study,
            data=tmp_path / "n.csv",
            until="2020-05-18",
            output=tmp_path / str(i),
            report=False,
        )
        forecasts.append(
            pd.read_csv(
                tmp_path / str(i) / "forecast.csv", dtype={"location": str, "output_type_id": str}
            )
        )
        assert i or json.loads(result.attrs["failed_regions"]) == {
            "late": "it has no data up to 2020-05-18"
        }
    # Neither later data nor the order of the regions has any effect.
    forecast, other = (
        f.sort_values(["location", "horizon"], kind="stable").reset_index(drop=True)
        for f in forecasts
    )
    pd.testing.assert_frame_equal(forecast, other)
    assert list(forecast) == [
        "reference_date",
        "target",
        "horizon",
        "target_end_date",
        "location",
        "output_type",
        "output_type_id",
        "value",
    ]
    assert set(forecast.location) == {"01", "'=1+1", "../a"}
    assert list(forecast.output_type_id[:23]) == [
        "0.01",
        "0.025",
        *(f"0.{n:02}".rstrip("0") for n in range(5, 100, 5)),
        "0.975",
        "0.99",
    ]
    medians = forecast.query("location == '../a' and output_type_id == '0.5'")
    assert list(medians.target_end_date) == ["2020-05-23", "2020-05-30", "2020-06-06", "2020-06-13"]
    np.testing.assert_allclose(medians.value, 2000 * np.array([22, 29, 36, 43]), rtol=0.002)
    assert not (tmp_path / "a").exists()
    swept = ensemble.run(
        {"model": ARRIVALS, "days": 10, "draws_from": {"path": tmp_path / "0", "region": "=1+1"}}
    )
    assert swept["metrics"]["arrived_final"].mean() == pytest.approx(2000, rel=0.01)


def test_icu_use_above_the_modelled_beds_gets_a_warning(tmp_path):
    study = {
        "model": "age_triage",
        "parameters": {"R0": {"uniform": [2, 3]}, "icu_beds": 100},
        "draws": 20,
    }
    study["fit"] = {"observe": {"icu": "icu_occupied"}, "method": "laplace", "starts": 1}
    with pytest.warns(ensemble.EnsembleWarning, match="contradict the capacity"):
        ensemble.fit(
            study, data=series(tmp_path / "icu.csv", range(0, 100, 20), icu=[0, 1, 10, 90, 150])
        )


@pytest.mark.slow
def test_chains_that_disagree_get_a_warning(tmp_path):
    study = arrivals({"n": {"output": "arriving", "values": "counts"}}, method="nuts", warmup=100)
    with pytest.warns(ensemble.EnsembleWarning) as warned:
        ensemble.fit(study, data=series(tmp_path / "n.csv", range(5), n=[1, 9, 2, 30, 0]), draws=24)
    assert all(
        words in " ".join(str(w.message) for w in warned) for words in ("R-hat", "independent")
    )


def test_correlated_priors_stay_correlated_where_the_data_are_silent(tmp_path):
    study = arrivals({"n": {"output": "arrived", "errors": "normal", "noise": 1e6}})
    study["parameters"] = {
        "rate": {"lognormal": {"median": 2, "sigma": 0.3}},
        "size": {"normal": [9, 1]},
    }
    study["correlations"] = [{"between": ["rate", "size"], "correlation": 0.8}]
    posterior = ensemble.fit(study, data=series(tmp_path / "n.csv", range(3), n=[0, 1, 2]))[
        "posterior"
    ]
    assert np.corrcoef(np.log(posterior["rate"][0]), posterior["size"][0])[0, 1] == pytest.approx(
        0.8, abs=0.03
    )
