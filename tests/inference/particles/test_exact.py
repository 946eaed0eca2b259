"""Fits with chance, against exact sums over all the states of twelve people."""

import json

import exact_filter as exact
import numpy as np
import pytest
from exact_filter import I, S, binomial_reports, forward, study, table, transitions
from scipy import stats

import ensemble
from ensemble.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*no value on")
ILL = {1: 2, 2: 3, 4: 3, 5: 4, 6: 2, 8: 1}
OF_ILL = {"ill": {"output": "I", "errors": "binomial", "reporting": 0.7}}
USUAL = [transitions(0.8, 0.25)]


@pytest.fixture(autouse=True, scope="module")
def _less_work():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ensemble.inference.particles.fit._LIKELIHOOD_WORK", (2e6, 1e6))
        yield


def assert_likelihood(result, expected):
    error = result.attrs["log_likelihood_se"]
    assert 0 < error < 0.02
    assert result.attrs["log_likelihood"] == pytest.approx(np.log(expected), abs=4 * error)


def assert_share(found, expected):
    assert np.mean(found) == pytest.approx(expected, abs=4.5 * 0.5 / np.sqrt(np.size(found)))


@pytest.fixture(scope="module")
def known():
    """A fit with no unknowns, and the exact chance of each state on its last day."""
    fit = {"forecast": {"days": 3}}
    result = ensemble.fit(study(OF_ILL, fit=fit, draws=8000), data=table(ill=ILL))
    return result, *forward(USUAL * 8, binomial_reports(ILL, 0.7))


def test_the_likelihood_of_levels_with_gaps(known):
    assert_likelihood(known[0], known[1])
    assert "no value on 2021-03-04, 2021-03-08" in known[0].attrs["warnings"]
    assert len(json.loads(known[0].attrs["warnings"])) == 1


def test_the_hidden_course_is_conditioned_on_all_reports(known):
    result, likelihood, last = known
    assert result["filter"]["outbreak_over"] == 0
    assert_share(result["courses"]["last_state"].sel(compartment="I") <= 2, last[I <= 2].sum())
    bands = result["bands"]["I"].isel(date=3)
    for level in (0.025, 0.25, 0.5, 0.75, 0.975):
        value = bands.sel(quantile=level).item()
        below, up_to = (
            forward(USUAL * 8, binomial_reports(ILL, 0.7) | {3: lambda n, x=x: n <= x})[0]
            for x in (value - 1, value)
        )
        assert below / likelihood - 0.02 < level < up_to / likelihood + 0.02


def test_a_forecast_goes_on_from_the_filtered_states(known):
    result, _, last = known
    later = last @ np.linalg.matrix_power(USUAL[0], 3)
    assert_share(result["predictions"]["ill"][..., -1] == 0, later @ 0.3**I)


def on_draws(result, **keys):
    plain = {k: v for k, v in study({}).items() if k not in ("fit", "parameters")}
    return ensemble.run({**plain, "draws_from": result, "days": 14, "keep": 8000, **keys})


def test_a_study_on_the_draws_goes_on_from_them_too(known):
    result, _, last = known
    treat = {"interventions": [{"parameter": "gamma", "set": 0.6, "from_day": 8}]}
    found = on_draws(result, scenarios={"baseline": {}, "treat": treat}, seed=5)
    over = found["summary"]["outbreak_over"].sel(statistic="mean")
    for name, gamma in ("baseline", 0.25), ("treat", 0.6):
        later = last @ np.linalg.matrix_power(transitions(0.8, gamma), 6)
        assert over.sel(scenario=name) == pytest.approx(later[I == 0].sum(), abs=0.025)
    ill = found["prior_predictive"]["I"].sel(scenario="treat").values[0]
    assert (ill[:, list(ILL)] >= list(ILL.values())).all()
    assert "before day 8" not in found.attrs["warnings"]


def test_a_study_that_cannot_retrace_the_fit_says_so(known):
    early = {"interventions": [{"parameter": "beta", "scale": 0.5, "from_day": 2}]}
    with pytest.warns(ensemble.EnsembleWarning, match='"early" changes the outbreak before day 8'):
        on_draws(known[0], scenarios={"baseline": {}, "early": early})
    with pytest.raises(InputError, match="differs from its fit before day 8"):
        on_draws(known[0], step=0.5)
    with pytest.raises(InputError, match="only a study with chance"):
        on_draws(known[0], stochastic=False, transition_probability="linear")


def test_the_first_of_the_draws_are_a_fair_sample(known):
    plain = {k: v for k, v in study({}).items() if k != "fit"}
    found = ensemble.run({**plain, "draws_from": known[0]}, draws=500)
    assert "fair sample" not in found.attrs["warnings"]


def test_a_sensitivity_analysis_ranks_the_unknowns_and_not_the_courses(known):
    treat = {"parameter": "gamma", "scale": {"uniform": [1, 9]}, "from_day": 8}
    plain = {k: v for k, v in study({}).items() if k != "fit"} | {"draws_from": known[0]}

    def analyse(method, interventions):
        asked = {"targets": ["I_final"], "methods": [method]}
        keys = {"scenarios": {"baseline": {"interventions": interventions}}, "sensitivity": asked}
        return ensemble.table(ensemble.sensitivity(plain | keys, draws=512), "indices")

    for method in "sobol", "shapley":
        with pytest.raises(InputError, match="--method prcc"):
            analyse(method, [treat])
    with pytest.raises(InputError, match="nothing in this study is uncertain"):
        analyse("prcc", [])
    found = analyse("prcc", [treat])
    assert found["parameter"].tolist() == ["gamma.scale"]
    assert found["high"].item() < 0


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_study_that_adds_strata_goes_on_from_its_fit():
    strata = {"strata": {"house": ["east", "west"]}}
    result = ensemble.fit(study(OF_ILL, draws=64, **strata), data=table(ill=ILL))
    found = ensemble.table(on_draws(result, days=8, **strata), "metrics")["I_final"]
    assert found.mean() == result["courses"]["last_state"].sel(compartment="I").mean()


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_the_likelihood_is_not_taken_between_two_modes():
    infection, recovery = exact.MODEL["flows"]
    flows = [infection | {"rate": "abs(beta) * I / N"}, recovery]
    model = exact.MODEL | {"parameters": {"beta": 0.8, "gamma": 0.25}, "flows": flows}
    priors = {"beta": {"uniform": [-3, 3]}}
    result = ensemble.fit(study(OF_ILL, priors, model=model, draws=400), data=table(ill=ILL))
    reports = binomial_reports(ILL, 0.7)
    best = max(forward([transitions(b, 0.25)] * 8, reports)[0] for b in np.arange(0.2, 3, 0.2))
    assert np.log(best) - 1 < result.attrs["log_likelihood"] < np.log(best) + 0.1
    assert "collapsed" not in result.attrs["warnings"]


def test_a_model_in_a_file_is_the_same_as_in_python(known, tmp_path):
    (path := tmp_path / "model.yaml").write_text(json.dumps(exact.MODEL))
    assert "differs" not in on_draws(known[0], model=str(path)).attrs["warnings"]


def test_a_restart_gives_new_outbreaks(known):
    found = on_draws({"path": known[0], "restart": True}, days=8)
    assert_share(found["prior_predictive"]["S"][0, :, 0, -1] > 5, forward(USUAL * 8)[1] @ (S > 5))


def test_two_columns_with_spans_a_series_and_an_intervention():
    counts = {(0, 2): 1, (2, 4): 2, (6, 8): 0}
    observe = {
        "ill": {"output": "I", "errors": "poisson", "reporting": 0.8},
        "new": {"output": "infections", "values": "counts", "covers": 2, "noise": 0.5},
    }
    levels = {0: 1, 3: 2, 8: 1}
    gammas = [0.1, 0.1, 0.2, 0.2, 0.3, 0.3, 0.5, 0.5, 0.5]
    closed = {"baseline": {"interventions": [{"parameter": "beta", "scale": 0.4, "from_day": 5}]}}
    result = ensemble.fit(
        study(observe, {"gamma": {"series": dict(enumerate(gammas))}}, scenarios=closed),
        data=table(ill=levels, new={end: y for (_, end), y in counts.items()}),
    )
    expected, _ = forward(
        [transitions(0.8 if day < 5 else 0.32, gammas[day]) for day in range(8)],
        {day: lambda n, y=y: stats.poisson.pmf(y, 0.8 * n) for day, y in levels.items()},
        {k: lambda n, y=y: stats.nbinom.pmf(y, 2, 2 / (2 + n)) for k, y in counts.items()},
    )
    assert_likelihood(result, expected)


def test_steps_of_several_days_with_running_totals():
    totals = {0: 0, 3: 2, 6: 5, 9: 5}
    observe = {"so_far": OF_ILL["ill"] | {"output": "infections", "values": "cumulative"}}
    result = ensemble.fit(study(observe), data=table(so_far=totals))
    assert result["courses"]["step_days"] == 3
    counts = binomial_reports({(0, 3): 2, (3, 6): 3, (6, 9): 0}, 0.7)
    expected, last = forward(USUAL * 9, counts=counts)
    assert_likelihood(result, expected)
    assert result["filter"]["outbreak_over"] == pytest.approx(last[I == 0].sum(), abs=0.04)


def test_the_posterior():
    priors = {"beta": {"uniform": [0.2, 3]}, "gamma": {"choice": [0.15, 0.3, 0.6]}}
    result = ensemble.fit(study(OF_ILL, priors, draws=4000), data=table(ill=ILL))
    betas, gammas = 0.2 + 2.8 * (np.arange(40) + 0.5) / 40, [0.15, 0.3, 0.6]
    reports = binomial_reports(ILL, 0.7)
    mass = np.array([[forward([transitions(b, g)] * 8, reports)[0] for g in gammas] for b in betas])
    mass /= mass.sum()
    beta, summary = result["posterior"]["beta"].values, result["summary"]["beta"]
    assert summary.sel(statistic="ess_bulk") > 2000
    mean, error = mass.sum(1) @ betas, summary.sel(statistic="mcse_mean")
    assert beta.mean() == pytest.approx(mean, abs=4 * error.item())
    assert beta.std() == pytest.approx(np.sqrt(mass.sum(1) @ (betas - mean) ** 2), rel=0.06)
    shares = [(result["posterior"]["gamma"].values == x).mean() for x in gammas]
    assert shares == pytest.approx(mass.sum(0), abs=0.04)
    assert_likelihood(result, forward([transitions(beta.mean(), 0.3)] * 8, reports)[0])


@pytest.mark.parametrize("priors", [{}, {"beta": {"uniform": [0.2, 3]}}])
def test_an_impossible_report_is_named(priors, monkeypatch):
    monkeypatch.setattr("ensemble.inference.particles.mcmc.MOST_FILTER_WORK", 1)
    data = table(ill=ILL | {5: exact.PEOPLE + 1})
    with pytest.raises(InputError, match='on 2021-03-06, "ill" is 13, which no simulated'):
        ensemble.fit(study(OF_ILL, priors), data=data)
