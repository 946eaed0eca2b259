"""Binomial and rounded normal errors, against SciPy and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from inference.test_fit import arrivals, series
from scipy import special, stats

import ensemble
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program
from ensemble.errors import InputError
from ensemble.inference.density import likelihoods
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

COUNTS = [0, 1, 2, 7, 8, 9, 40, 700, 1000, 69_000, 1e5, 3e6]
# Rows of (report, output, reporting, noise), with values that float32 holds exactly.
GRID = np.array([*itertools.product(COUNTS, COUNTS, [0, 2**-10, 0.6875, 1], [0, 0.125, 2])]).T


def exact_binomial(value, output, reporting, _):
    return stats.binom.logpmf(value, output, reporting)


@np.errstate(all="ignore")
def exact_rounded_normal(value, output, reporting, noise):
    mean = reporting * output
    sd = np.sqrt(mean * (1 - reporting + noise**2 * mean))
    near, far = (special.log_ndtr((half - np.abs(value - mean)) / sd) for half in (0.5, -0.5))
    found = near + np.log(-np.expm1(np.where(value == 0, -np.inf, far) - near))
    return np.where(sd == 0, np.log(value == mean), found)


FAMILIES = {
    "binomial": (lambda *x: likelihoods.binomial(*x[:3]), exact_binomial),
    "rounded_normal": (likelihoods.rounded_normal, exact_rounded_normal),
}


@pytest.mark.parametrize("errors", FAMILIES)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-4), ("float64", 1e-8)])
def test_the_kernel_is_right_far_into_the_tails_and_never_nan(errors, dtype, tolerance):
    ours, exact = FAMILIES[errors]
    program = Program(lambda x: (ours(*x)[None], jnp.zeros((1, 1))), 4, np.dtype(dtype))
    found = FusedEngine(program).run(GRID.astype(dtype)).scalars[0]
    assert not np.isnan(found).any() and np.isneginf(found).any()
    np.testing.assert_allclose(found, exact(*GRID), rtol=tolerance, atol=tolerance)


@pytest.mark.medium
@pytest.mark.parametrize("errors", FAMILIES)
def test_the_gradient_matches_differences(errors):
    ours = FAMILIES[errors][0]
    points = [(0, 0.4), (0, 30.5), (3, 4.5), (5, 10), (12, 900.2), (2000, 2100.5), (5e4, 1.1e5)]
    value, output = np.array(points).T
    at = [output, np.full(len(value), 0.5), np.full(len(value), 0.2)]
    with jax.enable_x64():
        found = jax.jit(jax.grad(lambda x: ours(value, *x).sum()))(at)
    for i, slope in enumerate(found):
        up, down = (ours(value, *at[:i], at[i] * (1 + h), *at[i + 1 :]) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(slope, (up - down) / (2e-6 * at[i]), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("errors", FAMILIES)
def test_draws_follow_the_density(errors):
    arguments = np.full(50_000, 3.0), 0.4, np.full(1, 2.0), 0.6
    draws = likelihoods.draw_reports(errors, np.random.default_rng(0), *arguments).astype(int)
    masses = np.exp(likelihoods.log_likelihood(errors, np.arange(30.0), 3.0, *arguments[1:]))
    assert masses.sum() == pytest.approx(1)
    np.testing.assert_allclose(np.bincount(draws, minlength=30) / 50_000, masses, atol=0.006)


def counted(errors, **keys):
    return {"cases": {"output": "arriving", "values": "counts", "errors": errors, **keys}}


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize("errors", FAMILIES)
def test_a_fit_matches_quadrature(tmp_path, errors, method):
    reports = np.array([26, 31, 27, 24, 30, 29, 33, 25.0])
    keys = {"reporting": 0.7} | ({"noise": 0.1} if errors == "rounded_normal" else {})
    study = arrivals(counted(errors, **keys), method=method, forecast={"days": 2})
    study["start_date"] = "2020-03-01"
    data = series(tmp_path / "data.csv", range(8), cases=reports)
    result = ensemble.fit(study, data=data, output=tmp_path / "out", report=False)
    rate = np.linspace(33, 60, 2000)[:, None]
    each = exact_rounded_normal(reports, rate, 0.7, 0.1)
    if errors == "binomial":
        each = np.log(special.binom(rate, reports) * 0.7**reports * 0.3 ** (rate - reports))
    weights = special.softmax(each.sum(1) + stats.gamma(2, scale=10).logpdf(rate[:, 0]))
    mean = weights @ rate[:, 0]
    sd, draws = np.sqrt(weights @ (rate[:, 0] - mean) ** 2), result["posterior"]["rate"].values
    assert draws.mean() == pytest.approx(mean, abs=0.15 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.1)
    assert result["predictions"]["cases"].values.mean() == pytest.approx(0.7 * mean, rel=0.02)


@pytest.mark.medium
def test_a_binomial_report_above_every_possible_output_is_named(tmp_path):
    study = arrivals(counted("binomial", reporting=0.7))
    study["parameters"] = {"rate": {"uniform": [1, 40]}}
    data = series(tmp_path / "data.csv", range(4), cases=[20, 22, 45, 21])
    with pytest.raises(InputError, match='"cases" is 45 on 2020-03-04'):
        ensemble.fit(study, data=data, output=tmp_path / "out", report=False)


@pytest.mark.parametrize(
    ("observe", "fit", "message"),
    [
        (counted("binomial"), {}, "must equal the output"),
        (counted("rounded_normal", noise=0), {}, "must equal the output"),
        (counted("binomial", reporting=0.5, noise=1), {}, "no noise to set"),
        (counted("binomial", reporting=70), {}, "is a probability"),
        (counted("rounded_normal", reporting={"exponential": {"mean": 1}}), {}, "is a probability"),
        (counted("rounded_normal", late_reports=True), {}, "late_reports"),
        (counted("binomial", reporting=0.5, weekday_effects=True), {}, "weekday_effects"),
        (counted("rounded_normal"), {"shared": ["rate"], "region": "place"}, "a joint fit"),
    ],
)
def test_what_cannot_work_is_refused(observe, fit, message):
    with pytest.raises(InputError, match=message):
        read_request(read_study(arrivals(observe, **fit)))
