"""The likelihoods and the priors' transforms, against SciPy."""

import jax
import numpy as np
import pytest
import scipy.stats

from ensemble.engines.gradients.native import NativeFunction
from ensemble.inference.density import likelihoods, priors
from ensemble.inputs.place import Place
from ensemble.study.distributions.distribution import parse_distribution


@pytest.mark.parametrize(
    ("errors", "exact"),
    [
        ("poisson", scipy.stats.poisson(12)),
        ("negative_binomial", scipy.stats.nbinom(5, 5 / 17)),
        ("normal", scipy.stats.norm(12, 0.2)),
        ("lognormal", scipy.stats.lognorm(0.2, scale=12)),
    ],
)
def test_errors_agree_with_scipy(errors, exact):
    found = likelihoods.log_likelihood(errors, 11.0, 12.0, 0.2, 1.0)
    assert float(found) == pytest.approx(
        (exact.logpdf if "normal" in errors else exact.logpmf)(11), rel=1e-4
    )
    draws = likelihoods.draw_reports(
        errors, np.random.default_rng(0), np.full(50_000, 12.0), 0.2, np.ones(1)
    )
    assert (draws.mean(), draws.std()) == pytest.approx((exact.mean(), exact.std()), rel=0.015)


@pytest.mark.parametrize(
    "raw",
    [
        {"uniform": [1, 3]},
        {"loguniform": [1, 50]},
        {"normal": [1, 2]},
        {"normal": [1, 2], "max": 2},
        {"lognormal": {"mean": 2, "sd": 1}, "min": 1},
        {"gamma": {"shape": 2, "scale": 3}},
        {"beta": [2, 5]},
        {"triangular": [0, 1, 4]},
        {"exponential": {"mean": 2}, "max": 5},
    ],
)
def test_priors_keep_their_distribution_on_the_real_line(raw):
    prior, z = parse_distribution(raw, Place("test")), np.linspace(-14, 14, 20_001)
    with jax.enable_x64():
        x, log_density = map(np.asarray, priors.constrain(prior, z))
        middle = slice(9_000, 11_000, 100)
        scores = priors.normal_score(prior, x[middle])
    shares = np.exp(log_density).cumsum() / np.exp(log_density).sum()
    np.testing.assert_allclose(shares if x[0] < x[-1] else 1 - shares, prior.cdf(x), atol=1e-3)
    np.testing.assert_allclose(priors.unconstrain(prior, x[middle]), z[middle], atol=1e-9)
    np.testing.assert_allclose(scores, scipy.stats.norm.ppf(prior.cdf(x[middle])), atol=1e-7)


@pytest.mark.parametrize(
    "raw",
    [
        {"normal": [1, 2], "min": 0},
        {"lognormal": {"median": 2, "sigma": 0.5}},
        {"gamma": {"shape": 2, "scale": 3}},
        {"triangular": [0, 1, 4]},
    ],
)
def test_a_copulas_normal_score_and_its_slope(raw):
    prior, scores = parse_distribution(raw, Place("test")), np.array([-4, -0.5, 0, 1e-3, 2, 4.5])
    x = prior.quantile(scipy.stats.norm.cdf(scores))
    compiled = NativeFunction(lambda x, _: priors.normal_score(prior, x), 6, None, True, False)
    found, slopes = compiled.unflatten(
        compiled.run(np.append(x, np.ones(6))[None], compiled.pack(()))
    )
    np.testing.assert_allclose(found[0], scores, atol=1e-9)
    np.testing.assert_allclose(slopes[0], prior.pdf(x) / scipy.stats.norm.pdf(scores), rtol=1e-8)
