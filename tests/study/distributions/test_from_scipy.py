"""SciPy's distributions as priors, and Weibull's as a prior and a stay, against SciPy itself."""

import json
import pickle

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from support import curve, curves, warnings_of

import ensemble
from ensemble.inference.density.priors import constrain, normal_score
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

LEVELS = np.linspace(0.001, 0.999, 21)
WRITTEN = [
    stats.weibull_min(3, scale=2),
    stats.weibull_min(c=0.7),
    stats.truncnorm(-1, 2, 2.5, 0.5),
    stats.halfnorm(1, 2),
    stats.uniform(1, 2),
    stats.triang(0.25, 1, 2),
    stats.loguniform(1, 3, scale=2),
    stats.lognorm(0.3, scale=2),
    stats.gamma(a=4, scale=0.5),
    stats.chi2(3, scale=0.5),
    stats.beta(2, 5),
    stats.expon(1, 2),
]
OTHERS = [
    stats.invgamma(5, scale=8),
    stats.gamma(2, loc=1),
    stats.beta(2, 5, scale=4),
    stats.rv_histogram(([1, 3], [1, 2, 3]), density=False),
]


def study_of(prior, **more):
    return {"model": "sir", "parameters": {"R0": prior}, **more}


def prior_of(study):
    return read_study(study).unknowns[0].distribution


@pytest.mark.parametrize("frozen", WRITTEN + OTHERS)
def test_a_prior_is_scipys(frozen):
    prior, x = pickle.loads(pickle.dumps(prior_of(study_of(frozen)))), frozen.ppf(LEVELS)
    np.testing.assert_allclose(prior.quantile(LEVELS), x, rtol=1e-10)
    np.testing.assert_allclose(prior.cdf(x), LEVELS, rtol=1e-10)
    np.testing.assert_allclose(prior.pdf(x), frozen.pdf(x), rtol=1e-10)
    read = read_study(study_of(frozen, fit={"observe": {"cases": "infectious"}}))
    stored = json.loads(json.dumps(read.data, default=str))
    if frozen in WRITTEN:
        assert prior_of(stored) == prior
        read_request(read)
    else:
        with pytest.raises(ensemble.InputError, match="stored study lacks SciPy's"):
            read_study(stored)
        with pytest.raises(ensemble.InputError, match="a fit needs its density's gradient"):
            read_request(read)


def test_cuts_and_scipys_newer_distributions():
    for frozen in (stats.t(4, 2), stats.norm(2)):
        with pytest.raises(ensemble.InputError, match='"scipy": frozen, "min": 0'):
            read_study(study_of(frozen))
        cut = prior_of(study_of({"scipy": frozen, "min": 1}))
        np.testing.assert_allclose(cut.quantile(LEVELS), frozen.isf((1 - LEVELS) * frozen.sf(1)))
    newer = stats.truncate(stats.Normal(mu=2, sigma=1), 1)
    np.testing.assert_allclose(prior_of(study_of(newer)).quantile(LEVELS), cut.quantile(LEVELS))


def test_a_studys_identity_follows_the_distribution():
    first, same, other = (read_study(study_of(stats.invgamma(a))).identity for a in (3, 3, 4))
    assert first == same != other


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (stats.poisson(2), "is discrete"),
        (stats.gamma, "not frozen"),
        (stats.gamma(-1), "not valid"),
        (stats.gamma([1, 2]), "several distributions"),
    ],
)
def test_what_is_no_continuous_distribution_is_refused(wrong, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        read_study(study_of(wrong))


def test_the_forms_of_a_weibull_prior_and_its_density_in_a_fit():
    frozen = stats.weibull_min(2.5, scale=3)
    for form in (
        {"mean": frozen.mean(), "sd": frozen.std()},
        {"interval95": frozen.interval(0.95)},
    ):
        prior = prior_of(study_of({"weibull": form}))
        np.testing.assert_allclose(prior.arguments, (2.5, 3))
    z = np.linspace(-2, 1.5, 5)
    with jax.enable_x64():
        x, log_density = constrain(prior, z)
        np.testing.assert_allclose(log_density, frozen.logpdf(x) + z)
        np.testing.assert_allclose(normal_score(prior, x), stats.norm.ppf(frozen.cdf(x)), 1e-7)


def staying(dwell, **more):
    model = {
        "parameters": {"sd": {"default": 2, "min": 0.01, "max": 9}},
        "compartments": {"A": {"initial": 1, "dwell": dwell}, "B": 0},
        "flows": [{"from": "A", "to": "B"}],
    }
    return {"model": model, "days": 20, **more}


def still_there(mean, sd):
    """The share of Weibull stays, rounded to whole days, that outlast each of days 1 to 20."""
    ratio = 1 + (sd / mean) ** 2
    u = optimize.brentq(lambda u: special.binom(2 * u, u) - ratio, 1e-4, 9, xtol=1e-15)
    return stats.weibull_min(1 / u, scale=mean / special.gamma(1 + u)).sf(np.arange(1, 21) + 0.5)


def test_a_weibull_stay():
    frozen = stats.weibull_min(2.7, scale=5.6)
    for dwell in ({"weibull": {"mean": frozen.mean(), "sd": frozen.std()}}, frozen):
        left = curve(staying(dwell))["A"][1:]
        np.testing.assert_allclose(left, still_there(frozen.mean(), frozen.std()), atol=1e-5)
    with pytest.raises(ensemble.InputError, match="or a shape and a scale"):
        read_study(staying({"weibull": {"mean": 5, "shape": 2}}))


@pytest.mark.medium
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-7), ("float32", 1e-3)])
def test_a_weibull_stay_with_a_drawn_sd(precision, error):
    sds = [0.05, 0.15, 0.5, 2, 5, 9]
    scenarios = {str(sd): {"parameters": {"sd": sd}} for sd in sds}
    study = staying({"weibull": {"mean": 5.48, "sd": "sd"}, "longest": 25}, scenarios=scenarios)
    left = curves(study, precision=precision)["A"][:, 0, 1:]
    np.testing.assert_allclose(left, [still_there(5.48, sd) for sd in sds], atol=error)


@pytest.mark.medium
def test_rounding_a_short_weibull_stay_is_reported():
    warnings = warnings_of(
        {
            "model": "seir",
            "days": 60,
            "parameters": {"infectious_days": 2},
            "dwell": {"exposed": {"weibull": {"shape": 1, "scale": 0.7}}},
        }
    )
    assert "turns a mean of 0.7 and an sd of 0.7 into" in warnings
