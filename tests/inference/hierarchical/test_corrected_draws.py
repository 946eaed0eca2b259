"""Joint fits that are far from normal, against quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from scipy.special import expit

import ensemble
from ensemble.inference import task
from ensemble.inference.hierarchical.exact_draws import JointDensity
from ensemble.inference.hierarchical.processes import Process
from ensemble.inference.samplers import hamiltonian
from ensemble.inference.samplers.optimiser import NoModeError

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
MODEL = {
    "parameters": {"base": {"default": 1, "min": 0}},
    "compartments": {"people": 0},
    "flows": [{"name": "new", "to": "people", "people_per_day": "base"}],
}
DAYS, ENDS = 10, [0.025, 0.5, 0.975]


def fit(folder, levels, reporting=1, **keys):
    """Fits a constant daily count in each region. Returns the draws and the warnings."""
    dates = pd.date_range("2024-01-02", periods=DAYS)
    parts = [pd.DataFrame({"place": f"r{i}", "date": dates, "y": y}) for i, y in enumerate(levels)]
    pd.concat(parts).to_csv(folder / "y.csv", index=False)
    seen = {"output": "new", "values": "counts", "errors": "poisson", "reporting": reporting}
    study = {
        "model": MODEL,
        "start_date": "2024-01-01",
        "parameters": {"base": {"lognormal": {"median": 100, "sigma": 1}}},
        "fit": {"region": "place", "observe": {"y": seen}, "method": "laplace", **keys},
    }
    result = ensemble.fit(study, data=folder / "y.csv")
    drawn = {name: values.values[0] for name, values in result["posterior"].data_vars.items()}
    return drawn, " ".join(json.loads(result.attrs["warnings"]))


def levels_of(draws, grid, density):
    """The exact distribution function at the draws' quantiles."""
    cumulative = (np.cumsum(density) - density / 2) / density.sum()
    return np.interp(np.quantile(draws, ENDS), grid, cumulative)


def assert_exact(draws, grid, density):
    errors = np.sqrt(np.multiply(ENDS, ENDS[::-1]) / 1000)
    assert (levels_of(draws, grid, density) - ENDS) / errors == pytest.approx(0, abs=3.5)


def poisson(level, means):
    return scipy.stats.poisson.pmf(DAYS * level, DAYS * means)


@pytest.mark.parametrize("process", [Process(), Process(5, 7), Process(6, 60, yearly=True)])
def test_a_process_has_the_density_of_its_covariance(process):
    x = np.random.default_rng(0).normal(size=(2, process.knots))

    def exact(x, sd, days):
        return scipy.stats.multivariate_normal(cov=process.covariance(sd, days)).logpdf(x).sum()

    h, found = 1e-6, process.log_density(x[None], np.array([0.7]), np.array([90.0]))
    at = exact(x, 0.7, 90)
    assert found[0] == pytest.approx(at + x.size * np.log(2 * np.pi) / 2)
    moved = [(x + h * x**2, 0.7, 90), (x, 0.7 * (1 + h), 90), (x, 0.7, 90 * (1 + h))]
    slopes = [(found[1] * x**2).sum(), found[2].item(), found[3].item()]
    assert slopes == pytest.approx([(exact(*m) - at) / h for m in moved], abs=1e-3)


@pytest.mark.medium
def test_the_joint_density_has_the_gradient_of_its_values(tmp_path, monkeypatch):
    def check(search):
        joint = JointDensity(search)
        normals = np.random.default_rng(0).normal(size=(2, len(joint.mode.position)))
        at, direction = normals @ joint.mode.sqrt_covariance.T
        points = joint.mode.position + at + np.outer([-1e-5, 0, 1e-5], direction)
        values, gradients = joint.gradients(points)
        assert gradients[1] @ direction == pytest.approx((values[2] - values[0]) / 2e-5, rel=1e-5)
        raise NoModeError("it was only checked")

    monkeypatch.setattr(task, "ExactDraws", check)
    days = {"lognormal": {"median": 20, "sigma": 1}}
    walk = {"every_days": 4, "return_days": days, "shared": 0.1, "yearly": {"return_days": days}}
    with pytest.raises(ensemble.InputError, match="only checked"):
        fit(tmp_path, [30, 50], pooled=["base"], random_walk={"base": walk})


@pytest.mark.medium
@pytest.mark.parametrize("levels", [(3, 4, 4), (30, 100, 45)])
def test_the_spread_of_three_regions_is_that_of_quadrature(tmp_path, levels):
    drawn, warnings = fit(tmp_path, levels, pooled=["base"])
    scores, typical = np.linspace(-6, 3, 3001), np.linspace(-6, 3, 601)
    spreads = 0.4 * np.exp(0.8 * np.linspace(-4.5, 4.5, 91))
    each = np.array([poisson(y, 100 * np.exp(scores)) for y in levels])
    apart = np.subtract.outer(scores, typical)
    joint = np.array([(each @ scipy.stats.norm.pdf(apart, 0, s)).prod(0) for s in spreads])
    density = (
        joint @ scipy.stats.norm.pdf(typical) * scipy.stats.norm.pdf(np.linspace(-4.5, 4.5, 91))
    )
    assert_exact(drawn["base.spread"][:, 0], spreads, density)
    assert "from normal" not in warnings


def ridge(level, regions=1):
    """The marginal posterior of base, where only base times a Beta(2, 5) reporting is seen."""
    bases, shares = np.geomspace(10, 5000, 1500), expit(np.linspace(-7, 5, 3000))
    prior = shares**2 * (1 - shares) ** 5
    likelihood = poisson(regions * level, regions * np.outer(bases, shares))
    return bases, likelihood @ prior * np.exp(-(np.log(bases / 100) ** 2) / 2)


@pytest.mark.medium
def test_a_ridge_of_shared_unknowns_is_followed(tmp_path, monkeypatch):
    keys = {"reporting": {"beta": [2, 5]}, "shared": ["base", "y.reporting"]}
    drawn, warnings = fit(tmp_path, [30] * 4, **keys)
    assert_exact(drawn["base"][:, 0], *ridge(30, 4))
    assert "from normal" not in warnings
    # A large fit only bends its normal draws onto the ridge.
    monkeypatch.setattr(task, "is_small", lambda search: False)
    drawn, warnings = fit(tmp_path, [30] * 4, **keys)
    seen = (drawn["base"] * drawn["y.reporting"])[:, 0]
    exact = scipy.stats.gamma(1200, scale=1 / 40).ppf(ENDS)
    assert (
        np.quantile(seen, ENDS) == pytest.approx(exact, abs=0.4) and "from normal" not in warnings
    )
    assert levels_of(drawn["base"][:, 0], *ridge(30, 4)) == pytest.approx(ENDS, abs=0.03)


@pytest.mark.medium
def test_a_large_fit_corrects_each_regions_own_ridge_or_says_that_it_could_not(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(task, "is_small", lambda search: False)
    keys = {"reporting": {"beta": [2, 5]}, "random_walk": {"base": {"sd": 1e-4, "shared": 1e-4}}}
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(task, "usable_cores", lambda cores=cores: cores)
        results.append(fit(tmp_path, [30, 100], **keys))
    drawn, warnings = results[0]
    assert_exact(drawn["base"][:, 0], *ridge(30))
    assert_exact(drawn["base"][:, 1], *ridge(100))
    assert "from normal" not in warnings and (drawn["base"] == results[1][0]["base"]).all()
    monkeypatch.setattr(hamiltonian, "_MAX_GRADIENTS", 5)
    assert "still drifting" in fit(tmp_path, [30, 100], **keys)[1]
