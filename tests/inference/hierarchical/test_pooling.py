"""Regions and seasons fitted together, against closed forms and simulated truths."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats
from scipy.optimize import approx_fprime

import ensemble
from ensemble.forecasting.fitting import prepare
from ensemble.inference.data.reading import read_regions
from ensemble.inference.density import priors
from ensemble.inference.hierarchical.block_arrow import BlockArrow
from ensemble.inference.hierarchical.prior import HierarchicalPrior
from ensemble.inference.hierarchical.processes import walk_covariance, yearly_covariance
from ensemble.inference.request import read_request
from ensemble.inference.samplers.importance import importance_check, is_poor
from ensemble.inputs.place import Place
from ensemble.study.distributions.distribution import parse_distribution
from ensemble.study.reading import read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
LEVEL = {
    "parameters": {"height": 0, "slope": 0, "factor": {"default": 1, "min": 0}},
    "compartments": {"people": 0},
    "flows": [{"to": "people", "people_per_day": 1}],
    "derived": {"line": "height + slope * t", "size": "factor * people / max(people, 1e-9)"},
}
SIR = {
    "parameters": {"R": 1.5, "days_ill": {"default": 4, "min": 1}, "seeds": 100},
    "compartments": {"susceptible": "1e6 - seeds", "infectious": "seeds", "recovered": 0},
    "flows": [
        {
            "name": "cases",
            "from": "susceptible",
            "to": "infectious",
            "rate": "R / days_ill * infectious / N",
        },
        {"from": "infectious", "to": "recovered", "rate": "1 / days_ill"},
    ],
}


def table(path, values, days, start="2020-03-01"):
    """`values` is (region, day)."""
    dates = np.datetime64(start) + np.asarray(days)
    parts = [
        pd.DataFrame({"place": f"r{i:02}", "date": dates, "y": own}) for i, own in enumerate(values)
    ]
    pd.concat(parts).dropna().to_csv(path, index=False)
    return path


def lines(**fit):
    return {
        "model": LEVEL,
        "draws": 4000,
        "parameters": {"height": {"normal": [1, 2]}, "slope": {"normal": [0, 1]}},
        "fit": {
            "region": "place",
            "observe": {"y": {"output": "line", "errors": "normal", "noise": 0.5}},
            "method": "laplace",
            **fit,
        },
    }


def sizes(walk, **fit):
    study = lines(random_walk={"factor": walk}, **fit)
    study["parameters"] = {"factor": {"lognormal": {"median": 1, "sigma": 1}}}
    study["fit"]["observe"] = {"y": {"output": "size", "errors": "lognormal", "noise": 0.05}}
    return study


def posterior_of(source, data):
    study = read_study(source, None, None)
    request = read_request(study, data)
    return prepare(study, request, read_regions(study, request))


@pytest.mark.parametrize(
    "raw",
    [{"gamma": {"shape": 2, "rate": 0.1}}, {"uniform": [2, 5]}, {"normal": [1, 2], "min": 0}],
)
def test_a_normal_score_gives_the_priors_quantile(raw):
    prior, scores = parse_distribution(raw, Place("test")), np.array([-3.01, -0.4, 0.0, 1.31, 3.3])
    exact = prior.quantile(scipy.stats.norm.cdf(scores))
    assert priors.at_normal_score(prior, scores) == pytest.approx(exact, rel=1e-3)


def test_walks_have_the_variances_of_their_processes():
    assert walk_covariance(3, 7, 2.0) == pytest.approx(4 * np.minimum.outer([1, 2, 3], [1, 2, 3]))
    kept = np.exp(-7 / 20)
    settled = walk_covariance(60, 7, 2.0, 20)[-1, -2:]
    assert settled == pytest.approx(4 / (1 - kept**2) * np.array([kept, 1]))
    ring, lags = yearly_covariance(52, 7, 2.0)[0], np.arange(52)
    assert 2 * (ring[0] - ring) == pytest.approx(4 * lags * (1 - lags / 52), rel=1e-3)  # A bridge.


def test_the_block_arrow_agrees_with_the_dense_problem(tmp_path):
    prior = {"lognormal": {"median": 20, "sigma": 1}}
    walk = {"every_days": 60, "return_days": prior, "shared": {"return_days": prior}, "yearly": 0.3}
    data = table(tmp_path / "y.csv", np.ones((3, 12)), 50 * np.arange(12))
    posterior = posterior_of(sizes(walk, pooled=["factor"], seasons="02-01"), data)
    hierarchy, random = HierarchicalPrior(posterior), np.random.default_rng(0)
    count, size = len(posterior.groups), posterior.dimensions
    designs, targets = random.normal(size=(count, 4, size)), random.normal(size=(count, 4))
    loadings = np.zeros((count, size, hierarchy.size))
    for g in range(count):
        loadings[g][:, hierarchy.columns[g]] = hierarchy.loadings[g]
    loadings, design = loadings.reshape(count * size, -1), scipy.linalg.block_diag(*designs)

    def dense(scores):
        own, common = hierarchy.covariances(scores)
        prior = np.kron(np.eye(count), own) + loadings @ common @ loadings.T
        return prior, design @ prior @ design.T + np.eye(4 * count)

    def log_posterior(scores):
        marginal = scipy.stats.multivariate_normal(cov=dense(scores)[1])
        return marginal.logpdf(targets.ravel()) - scores @ scores / 2

    scores = random.normal(size=len(posterior.hyperpriors))
    solved, (prior, marginal) = (
        BlockArrow(hierarchy, scores, designs, targets, 0 * designs[:, 0]),
        dense(scores),
    )
    mean = prior @ design.T @ np.linalg.solve(marginal, targets.ravel())
    assert (solved.own + hierarchy.common_effects(solved.common)).ravel() == pytest.approx(mean)
    covariance = prior - prior @ design.T @ np.linalg.solve(marginal, design @ prior)
    tilted = BlockArrow(hierarchy, scores, designs, targets, designs[:, 0] ** 2)
    assert (tilted.own + hierarchy.common_effects(tilted.common)).ravel() == pytest.approx(
        mean + covariance @ designs[:, 0].ravel() ** 2
    )
    evidence = solved.evidence()
    assert evidence.influences[0] == pytest.approx((design @ covariance)[:4, :size])
    assert evidence.gradient == pytest.approx(approx_fprime(scores, log_posterior, 1e-6), abs=1e-3)
    assert np.concatenate(evidence.leverages) == pytest.approx(1 - np.diag(np.linalg.inv(marginal)))


@pytest.mark.slow
def test_a_shared_slope_has_the_posterior_of_a_regression(tmp_path):
    days, random = np.arange(5), np.random.default_rng(1)
    values = random.normal(np.add.outer([0, 2, 3], 0.3 * days), 0.5)
    result = ensemble.fit(lines(shared=["slope"]), data=table(tmp_path / "y.csv", values, days))
    design = np.column_stack([np.kron(np.eye(3), np.ones((5, 1))), np.tile(days, 3)])
    covariance = np.linalg.inv(design.T @ design / 0.25 + np.diag([0.25, 0.25, 0.25, 1]))
    mean = covariance @ (design.T @ values.ravel() / 0.25 + [0.25, 0.25, 0.25, 0])
    height, slope = (result["posterior"][name].values[0] for name in ("height", "slope"))
    assert np.ptp(slope, axis=1).max() < 1e-9
    drawn, sd = np.column_stack([height, slope[:, 0]]), np.sqrt(np.diag(covariance))
    assert (drawn.mean(0) - mean) / sd == pytest.approx(0, abs=0.06)
    assert np.cov(drawn.T) / np.outer(sd, sd) == pytest.approx(
        covariance / np.outer(sd, sd), abs=0.08
    )
    assert "far from" not in result.attrs["warnings"]


def epidemics(random, regions, days):
    """R, the seeds and the daily cases, by Euler steps written out here."""
    r = 1.5 * np.exp(random.normal(0, 0.08, regions))
    seeds = 100 * np.exp(random.normal(0, 0.5, regions))
    susceptible, infectious, cases = 1e6 - seeds, seeds, []
    for _ in range(days):
        cases.append(susceptible * r / 4 * infectious / 1e6)
        susceptible, infectious = susceptible - cases[-1], infectious * 0.75 + cases[-1]
    return r, seeds, np.transpose(cases)


@pytest.mark.slow
def test_pooled_intervals_cover_the_truth_of_simulated_regions(tmp_path):
    covered, spreads, errors = [], [], []
    for seed in range(3):
        random = np.random.default_rng(seed)
        r, seeds, cases = epidemics(random, 60, 70)
        weekly = 0.1 * cases.reshape(60, 10, 7).sum(2)
        counts = random.poisson(random.gamma(20, weekly / 20)).astype(float)
        ahead = counts[:, 8].copy()
        counts[:20, 1:7] = np.nan  # These regions have two reports, and lean on the others.
        noise = {"lognormal": {"median": 0.1, "sigma": 1}}
        seen = {"output": "cases", "values": "counts", "covers": 7, "reporting": 0.1}
        study = lines(
            observe={"y": seen | {"noise": noise}},
            pooled=["R", "seeds"],
            shared=["days_ill", "y.noise"],
            forecast={"weeks": 1, "ending": "sunday"},
        ) | {"model": SIR, "draws": 1000, "start_date": "2020-03-01"}
        study["parameters"] = {
            "R": {"lognormal": {"median": 1.3, "sigma": 0.3}},
            "seeds": {"lognormal": {"median": 50, "sigma": 1}, "max": 1e5},
            "days_ill": {"lognormal": {"median": 5, "sigma": 0.3}, "min": 1},
        }
        data = table(tmp_path / "y.csv", counts[:, :8], 7 * np.arange(1, 9))
        result = ensemble.fit(study, data=data)
        drawn = {name: v.values[0] for name, v in result["posterior"].data_vars.items()}
        forecast = result["predictions"]["y"].values[0, ..., 0]
        # Every R errs with the one days_ill, so regions are separate trials only of their growth.
        growth = (drawn["R"] - 1) / drawn["days_ill"]
        assert abs(drawn["days_ill"].mean() - 4) < 2.5 * drawn["days_ill"].std()
        for values, truth in ((growth, (r - 1) / 4), (drawn["seeds"], seeds), (forecast, ahead)):
            low, high = np.quantile(values, [0.025, 0.975], axis=0)
            covered.append(((low <= truth) & (truth <= high)).mean())
        spreads.append([0.3 * drawn["R.spread"].mean(), drawn["seeds.spread"].mean()])
        errors.append([drawn["days_ill"].mean() / 4, drawn["y.noise"].mean() / 0.05])
    coverage = np.reshape(covered, (-1, 3)).mean(0)
    print("coverage", coverage, np.mean(spreads, 0), np.mean(errors, 0))
    assert ((coverage >= 0.9) & (coverage <= 0.99)).all()
    assert np.mean(spreads, 0) == pytest.approx([0.08, 0.5], rel=0.2)
    assert np.mean(errors, 0) == pytest.approx([1, 1], abs=0.12)


@pytest.mark.slow
def test_earlier_seasons_foretell_a_turn_and_the_result_can_be_used(tmp_path):
    days = np.arange(7, 365 * 2 + 150, 7)
    curve = np.exp(1 - np.abs(days % 365 - 147) / 100)  # It peaks on the last day of the data.
    values = np.outer([1, 2, 4], curve) * np.random.default_rng(0).lognormal(0, 0.05, len(days))
    study = sizes({"sd": 0.01, "yearly": 0.1}, seasons="03-01", forecast={"days": 30})
    data = table(tmp_path / "y.csv", values, days, "2021-03-01")
    result = ensemble.fit(study | {"draws": 200}, data=data, output=tmp_path / "fit", report=False)
    last = result["predictions"]["y"].median(["chain", "draw"]).values[:, -1]
    truth = np.exp(1 - abs(days[-1] % 365 + 30 - 147) / 100)
    assert last == pytest.approx(truth * np.array([1, 2, 4]), rel=0.12)
    source = {"path": str(tmp_path / "fit"), "region": "r01"}
    again = ensemble.run({"model": LEVEL, "draws_from": source, "days": 100, "outputs": ["size"]})
    assert "not used" not in again.attrs["warnings"]
    middle = again["bands"]["size"].sel(quantile=0.5).values.ravel()[100]
    assert middle == pytest.approx(2 * np.exp(0.53), rel=0.1)


@pytest.mark.slow
def test_a_shared_walk_follows_the_calendar_and_fills_a_gap(tmp_path):
    days = np.arange(1, 71)
    values = np.outer([1, 2, 3, 4], np.exp(np.sin(days / 12)))
    truth = values[3, 44]
    values[3, :10] = values[3, 25:65] = np.nan  # It begins later, so its knots are elsewhere.
    study = sizes({"sd": 0.01, "shared": 0.4}) | {"draws": 200, "start_date": None}
    study["fit"]["observe"]["y"]["output"] = "factor_now"
    study["model"] = LEVEL | {"derived": {"factor_now": "factor * (1 + 0 * people)"}}
    result = ensemble.fit(study, data=table(tmp_path / "y.csv", values, days))
    band = result["bands"]["factor_now"].sel(region="r03", quantile=0.5, date="2020-04-15")
    assert band.item() == pytest.approx(truth, rel=0.08)


@pytest.mark.slow
def test_a_lone_regions_walk_returns_to_its_mean(tmp_path):
    study = sizes({"every_days": 1, "sd": 0.2, "return_days": 3}, forecast={"days": 40})
    result = ensemble.fit(study, data=table(tmp_path / "y.csv", np.ones((1, 5)), range(5)))
    far = np.log(result["posterior"]["factor.walk"].values[0, :, 0]).sum(1)
    assert far.std() == pytest.approx(0.2 / np.sqrt(1 - np.exp(-2 / 3)), rel=0.06)


def test_seasons_are_cut_at_their_start_and_leave_periods_out(tmp_path):
    data = table(tmp_path / "y.csv", np.ones((1, 1000)), range(1000), "2020-01-01")
    period = {"first": "2021-09-03", "last": "2021-09-12"}
    seasons = {"start": "09-01", "days": 100, "leave_out": [period]}
    groups = posterior_of(lines(seasons=seasons), data).groups
    assert [str(group.day_zero) for group in groups] == ["2020-09-01", "2021-09-01", "2022-09-01"]
    assert [len(group.observations["y"].end) for group in groups] == [101, 91, 26]


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"shared": ["slop"]}, 'Did you mean "slope"'),
        ({"shared": ["slope"], "pooled": ["slope"]}, "twice"),
        ({"pooled": ["slope"], "method": "nuts"}, "method: laplace"),
        ({"pooled": ["slope"], "region": None}, "one series"),
        ({"seasons": "02-29"}, "every year has"),
        ({"random_walk": {"factor": {"yearly": 0}}}, "above 0"),
    ],
)
def test_a_bad_request_is_refused(fit, message):
    with pytest.raises(ensemble.InputError, match=message):
        read_request(read_study(lines(**fit), None, None))


@pytest.mark.parametrize(("sd", "poor"), [(1.0, False), (1.1, False), (0.9, False), (3.0, True)])
def test_the_check_tells_a_poor_approximation_from_a_good_one(sd, poor):
    """A standard normal stands for a normal with this sd, in each of three dimensions."""
    draws = np.random.default_rng(0).standard_normal((20_000, 3))
    found = importance_check((draws**2).sum(1) * (1 - sd**-2) / 2, 1)
    k, efficiency = found["pareto_k"][0], found["importance_efficiency"][0]
    assert is_poor(k, efficiency).item() == poor
    if poor:
        assert k == pytest.approx(1 - sd**-2, abs=0.2)
    else:
        assert efficiency == pytest.approx((sd**2 * (2 - sd**2)) ** 1.5, abs=0.02)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_tail(shape):
    ratios = scipy.stats.genpareto.rvs(shape, size=400_000, random_state=0)
    # The tail has 1,900 ratios, so the standard error is (1 + shape) / 44.
    found = importance_check(np.log(ratios), 1)["pareto_k"].item()
    assert found == pytest.approx(shape, abs=3 * (1 + shape) / 44)
