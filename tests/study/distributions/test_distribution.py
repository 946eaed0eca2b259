import json
import math
import pickle

import jsonschema
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ensemble.errors import InputError
from ensemble.inputs.place import Place
from ensemble.study.distributions.distribution import (
    JSON_SCHEMA,
    KINDS,
    is_distribution,
    parse_distribution,
)

LEVELS = np.array([2.0**-31, 0.001, 0.025, 0.3, 0.5, 0.9, 0.999])
VALIDATOR = jsonschema.Draft202012Validator(JSON_SCHEMA)


def parse(**raw):
    return parse_distribution(raw, Place("study"))


REFERENCES = [
    ({"uniform": ["15%", "5E-1"]}, stats.uniform(0.15, 0.35)),
    ({"uniform": [0, 10], "min": 2, "max": 50}, stats.uniform(2, 8)),
    ({"loguniform": ["1e-3", "1_000"]}, stats.loguniform(1e-3, 1e3)),
    ({"normal": [5.2, 0.7]}, stats.Normal(mu=5.2, sigma=0.7)),
    ({"normal": [5, 2], "min": 2, "max": 6}, stats.truncnorm(-1.5, 0.5, 5, 2)),
    ({"normal": [0, 1], "min": 30}, stats.truncnorm(30, np.inf)),
    ({"normal": [0, 1], "max": -30}, stats.truncnorm(-np.inf, -30)),
    ({"lognormal": {"median": 5, "sigma": 0.4}}, stats.exp(stats.Normal(mu=np.log(5), sigma=0.4))),
    ({"gamma": {"shape": 1.5, "scale": 2}}, stats.chi2(3)),
    ({"gamma": {"shape": 2, "rate": 0.5}}, stats.chi2(4)),
    ({"beta": [3, 1]}, stats.powerlaw(3)),
    ({"triangular": [1, 2, 5]}, stats.trapezoid(0.25, 0.25, 1, 4)),
    ({"exponential": {"rate": 0.5}}, stats.chi2(2)),
    ({"exponential": {"mean": 2}, "min": 400}, stats.expon(400, 2)),
]


@pytest.mark.parametrize(("raw", "reference"), REFERENCES)
def test_continuous_kinds_match_their_references(raw, reference):
    VALIDATOR.validate(raw)
    distribution = parse(**raw)
    x = (getattr(reference, "ppf", None) or reference.icdf)(LEVELS)
    assert_allclose(distribution.quantile(LEVELS), x, rtol=1e-9)
    assert_allclose(distribution.cdf(x), LEVELS, atol=1e-9)
    assert_allclose(distribution.pdf(x), reference.pdf(x), rtol=1e-9)
    assert_allclose([distribution.low, distribution.high], reference.support())
    assert not distribution.discrete and not distribution.whole


@pytest.mark.parametrize(
    ("raw", "reference"),
    [
        ({"lognormal": {"median": 5, "sigma": 0.4}}, stats.lognorm(0.4, scale=5)),
        ({"normal": [1, 2]}, stats.norm(1, 2)),
        *(({"gamma": {"shape": k, "scale": 2}}, stats.gamma(k, scale=2)) for k in (0.5, 1, 3)),
        *(({"weibull": {"shape": k, "scale": 2}}, stats.weibull_min(k, 0, 2)) for k in (0.5, 1, 3)),
        *(({"beta": pair}, stats.beta(*pair)) for pair in ([1, 3], [2, 1], [0.5, 0.5], [300, 2])),
        *(({"triangular": [1, top, 5]}, stats.triang((top - 1) / 4, 1, 4)) for top in (1, 2, 5)),
    ],
)
@np.errstate(all="ignore")
def test_densities_are_scipys_out_to_the_ends(raw, reference):
    x = reference.ppf([0, *LEVELS, 1])
    expected = np.zeros_like(x)
    expected[np.isfinite(x)] = reference.pdf(x[np.isfinite(x)])
    assert_allclose(parse(**raw).pdf(x), expected, rtol=1e-9)


def test_nothing_lies_outside_a_cut():
    distribution = parse(gamma={"mean": 5, "sd": 2}, min=3, max=6)
    assert_array_equal(distribution.pdf([2.9, 6.1]), [0, 0])
    assert_array_equal(distribution.cdf([2.9, 6.1]), [0, 1])


@pytest.mark.parametrize("kind", ["normal", "lognormal", "gamma", "beta"])
def test_mean_and_sd_are_those_asked_for(kind):
    x = parse(**{kind: {"mean": 0.3, "sd": 0.08}}).quantile((np.arange(20_000) + 0.5) / 20_000)
    assert_allclose([x.mean(), x.std()], [0.3, 0.08], rtol=1e-3)


@pytest.mark.parametrize("kind", ["normal", "lognormal", "gamma", "beta"])
@pytest.mark.parametrize("ends", [(0.2, 0.5), (1e-7, 3e-7), (0.001, 0.999), (0.9, 0.9001)])
def test_an_interval_gives_its_quantiles(kind, ends):
    assert_allclose(parse(**{kind: {"interval95": ends}}).quantile([0.025, 0.975]), ends, rtol=1e-7)


def test_integers_include_both_ends_equally_often():
    die = parse(integers=[0, 9], min=0.5, max=6.5)
    assert die == parse(integers=[1, 6]) and die.whole and die.discrete
    assert_array_equal(die.quantile((np.arange(60) + 0.5) / 60), np.repeat(np.arange(1, 7), 10))
    x = [0, 1, 2.5, 6, 7]
    assert_allclose(die.cdf(x), stats.randint(1, 7).cdf(x))
    assert_allclose(die.pdf(x), stats.randint(1, 7).pmf(x))


def test_a_choice_follows_its_weights_in_any_order():
    choice = parse(choice={"5": "1", "2": "3", "7": "0", "9": "4"}, max=8)
    assert choice == parse(choice=[2, 5, 2, 2]) and choice.whole
    assert_array_equal(choice.quantile([0, 0.74, 0.76, 1]), [2, 2, 5, 5])
    assert_allclose(choice.pdf([1, 2, 3, 5]), [0, 0.75, 0, 0.25])
    assert_allclose(choice.cdf([1, 2, 3, 5]), [0, 0.75, 0.75, 1])
    assert not parse(choice=[1, 2.5]).whole


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        ({"uniform": [1.8, 3]}, "uniform from 1.8 to 3"),
        ({"normal": [5.2, 0.7], "min": 2}, "normal (mean 5.2, sd 0.7), at least 2"),
        ({"choice": {1: 3, 2: 1}}, "one of 1 (75%), 2 (25%)"),
    ],
)
def test_descriptions(raw, words):
    assert parse(**raw).describe() == words


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        ({"uniform": [3, 1]}, "reversed"),
        ({"uniform": [3, 3]}, "write just 3"),
        ({"uniform": [1, 8, 3, 0]}, "point, not a comma"),
        ({"uniform": [1, ".inf"]}, "finite"),
        ({"uniform": [1, "many"]}, "many"),
        ({"uniform": "12"}, "list of 2"),
        ({"unifrom": [1, 2]}, 'mean "uniform"'),
        ({"min": 1, "max": 2}, "For a range"),
        ({"uniform": [1, 2], "normal": [1, 2]}, "Keep one"),
        ({"loguniform": [0, 1]}, "above 0"),
        ({"normal": [1, -1]}, "sd must be above 0"),
        ({"normal": {"mean": 1, "std": 1}}, 'mean "sd"'),
        ({"normal": [0, 1], "min": 2, "max": 1}, "Swap"),
        ({"normal": [0, 1], "min": 50}, "leave nothing"),
        ({"lognormal": [1, 2]}, "needs names(.|\n)*median"),
        ({"gamma": [1, 2]}, "needs names(.|\n)*rate"),
        ({"gamma": {"shape": 1, "sd": 2}}, "cannot be set"),
        ({"exponential": 3}, "needs names"),
        ({"beta": {"mean": 15, "sd": 2}}, "15%"),
        ({"beta": {"mean": 0.5, "sd": 0.6}}, "below 0.5"),
        ({"triangular": [1, 5, 3]}, "out of order"),
        ({"integers": [1, 2.5]}, "whole"),
        ({"choice": []}, "needs values"),
        ({"choice": {"1": 1, "1.0": 2}}, "twice"),
        ({"choice": {1: -1, 2: 2}}, "negative"),
    ],
)
def test_mistakes_are_named(raw, message):
    with pytest.raises(InputError, match=message):
        parse(**raw)


def test_an_error_points_at_its_line():
    place = Place(
        "s.yaml", line_of={("normal",): 1, ("min",): 2}, lines=["normal: [0, 1]", "min: x"]
    )
    with pytest.raises(InputError, match=r"s\.yaml:2"):
        parse_distribution({"normal": ["0", "1"], "min": "x"}, place)


def test_recognising_a_distribution():
    assert is_distribution({"min": 1, "normal": [1, 2]})
    assert not is_distribution({"young": 1}) and not is_distribution(["normal"])
    assert not VALIDATOR.is_valid({"gamma": [1, 2]}) and not VALIDATOR.is_valid({"min": 1})


numbers = st.floats(0.01, 1) | st.integers(-2, 9) | st.sampled_from([1e-300, 1e300, math.inf, None])
pairs = st.lists(numbers, min_size=2, max_size=3)
named = [("mean", "sd"), ("shape", "rate"), ("median", "sigma"), ("rate",)]
forms = st.one_of(
    pairs,
    st.fixed_dictionaries({"interval95": pairs}),
    *(st.fixed_dictionaries(dict.fromkeys(names, numbers)) for names in named),
)


@settings(max_examples=500)
@given(
    st.sampled_from(KINDS),
    forms,
    st.just({}) | st.dictionaries(st.sampled_from(["min", "max"]), numbers),
)
def test_any_input_is_refused_or_survives_saving_and_stays_in_its_support(kind, form, cuts):
    try:
        distribution = parse(**{kind: form}, **cuts)
    except InputError:
        return
    data = json.loads(json.dumps(distribution.as_data(), allow_nan=False))
    VALIDATOR.validate(data)
    assert len({distribution, parse(**data), pickle.loads(pickle.dumps(distribution))}) == 1
    with np.errstate(over="ignore"):
        x = distribution.quantile(LEVELS)
    assert (distribution.low <= x).all() and (x <= distribution.high).all()
    assert (x[1:] >= x[:-1]).all()
