"""The samplers against SciPy, as the fused engine runs them."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from ensemble.dynamics.samplers import bits, counts
from ensemble.dynamics.samplers.philox import Address, philox, uniforms
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program
from ensemble.engines.xla.engine import XlaEngine

DRAWS = 2**19
# Over some hundreds of cases, a right sampler would fail one by chance under 1 seed in 1,000.
LEVEL = 1e-6
TRIALS = [1, 2, 7, 20, 21, 100, 1000, 1e5, 1e7, 8e9]
CHANCES = [1e-12, 1e-9, 1e-8, 1e-6, 1e-4, 0.0099, 0.01, 0.1, 0.47, 0.5, 0.53, 0.9, 1 - 1e-9]
MEANS = [*[1e-12, 1e-4, 0.3, 1, 9.999, 10, 10.5, 14.2, 33, 1000.7, 1e6], 79.9, 80]


@functools.cache
def engine(kind, sampler):
    def function(inputs):
        draw, site, *arguments = inputs
        count = sampler(Address(7, 0, draw, 3, 2, site), *arguments)
        return count[None], jnp.zeros((1, 1))

    inputs = 4 if sampler is counts.binomial else 3
    return kind(Program(function, inputs, np.dtype(float), random=True))


def sample(sampler, *arguments, draws=DRAWS, kind=FusedEngine):
    site = hash(tuple(np.nan_to_num(np.ravel(x)[0]) for x in arguments)) % 2**32
    inputs = np.array(np.broadcast_arrays(np.arange(draws), site, *arguments), float)
    return engine(kind, sampler).run(inputs).scalars[0]


def p_value(found, exact):
    """Pearson's test, on classes that reach far into both tails and each expect at least 20."""
    if exact.var() * len(found) < 100:  # Too few are unusual for classes, so they are counted.
        usual = round(exact.mean())
        unusual = exact.cdf(usual - 1) + exact.sf(usual)
        return stats.binomtest(int((found != usual).sum()), len(found), unusual).pvalue
    edges = np.unique(np.floor(exact.mean() + exact.std() * np.linspace(-6, 6, 49)))
    kept, below = [], [0.0]
    for edge, share in zip(edges, exact.cdf(edges), strict=True):
        if min(share - below[-1], 1 - share) * len(found) >= 20:
            kept.append(edge)
            below.append(share)
    observed = np.bincount(np.searchsorted(kept, found), minlength=len(below))
    return stats.chisquare(observed, np.diff([*below, 1]) * len(found)).pvalue


@pytest.mark.parametrize("trials", TRIALS)
def test_binomials_match_scipy(trials):
    for chance in CHANCES:
        found = sample(counts.binomial, trials, chance)
        assert (found == found.round()).all() and 0 <= found.min() <= found.max() <= trials
        assert p_value(found, stats.binom(int(trials), chance)) > LEVEL, chance


@pytest.mark.parametrize("mean", MEANS)
def test_poisson_counts_match_scipy(mean):
    found = sample(counts.poisson, mean)
    assert (found == found.round()).all() and found.min() >= 0
    assert p_value(found, stats.poisson(mean)) > LEVEL


@pytest.mark.parametrize(
    ("trials", "chance"),
    [(1, 0.1), (20, 0.5), (1000, 0.1), (1e7, 1e-4), (8e9, 1e-12), (8e9, 1e-9), (8e9, 1e-7)],
)
def test_the_same_test_rejects_a_normal_approximation(trials, chance):
    exact, random = stats.binom(int(trials), chance), np.random.default_rng(0)
    normal = random.normal(exact.mean(), exact.std(), DRAWS).round().clip(0, trials)
    assert p_value(normal, exact) < LEVEL
    assert p_value(random.binomial(int(trials), chance, DRAWS), exact) > LEVEL


@pytest.mark.parametrize("chance", [1e-15, 1e-14, 1e-12])
def test_rare_events_among_9e15_are_poisson(chance):
    assert p_value(sample(counts.binomial, 9e15, chance), stats.poisson(9e15 * chance)) > LEVEL


@pytest.mark.parametrize("arguments", [(9e15, 0.5), (9e15, 0.3), (9e15, 0.99), (8e9,), (8.9e15,)])
def test_the_largest_counts_are_normal_and_keep_their_last_digits(arguments):
    found = sample(counts.binomial if arguments[1:] else counts.poisson, *arguments)
    mean = math.prod(arguments)
    deviation = math.sqrt(mean * (1 - sum(arguments[1:])))
    assert stats.kstest((found - mean) / deviation, "norm").pvalue > LEVEL
    assert stats.chisquare(np.bincount((found % 16).astype(int), minlength=16)).pvalue > LEVEL


def hats():
    """Each with the logarithm of SciPy's masses, on its scale."""
    means = [*np.arange(80, 100, 0.37), 155.5, 300.2, 1e4]
    for mean in means:
        scale = math.log(2 * math.pi * mean) / 2
        yield counts.poisson_hat(mean), stats.poisson(mean), scale
    cases = [(math.ceil(mean / p), p) for mean in means for p in (1e-9, 0.05, 0.3, 0.5)]
    for n, p in [*cases, (8 * 10**9, 0.3)]:
        hat, exact = counts.binomial_hat(float(n), p), stats.binom(n, p)
        yield hat, exact, -math.log(exact.pmf(float(hat.centre)))


@pytest.mark.slow
def test_the_hats_cover_masses_that_are_scipys():
    """Together these make rejection exact, to far finer a degree than a sample can show."""
    u = np.linspace(-0.499, 0.499, 20_001)
    s = 0.5 - np.abs(u)
    with jax.enable_x64():
        for hat, exact, scale in hats():
            centre, a, b, c, height = map(float, hat[:5])
            d = np.floor((2 * a / s + b) * u + c)
            distinct, each = np.unique(d, return_inverse=True)
            masses = exact.pmf(centre + distinct)
            seen = masses > 1e-30
            found = np.asarray(hat.log_mass(np.resize(distinct, len(u))))[: len(distinct)]
            np.testing.assert_allclose(found[seen], np.log(masses[seen]) + scale, 0, 1e-8)
            kept = masses[each] * math.exp(scale) * (a / s**2 + b) / height
            assert kept.max() <= 1 and kept.mean() > 2 / 3, exact.args


def test_certainties_and_impossible_arguments():
    nan, inf = math.nan, math.inf
    cases = [(0, 0.3, 0), (0, 1, 0), (1, 1, 1), (8e9, 1, 8e9), (9e15, 0, 0), (5, 1e-320, 0)]
    cases += [(n, 0.3, nan) for n in (nan, inf, -1)] + [(50, p, nan) for p in (nan, inf, -1, 2)]
    trials, chances, expected = np.array(cases).T
    found = sample(counts.binomial, trials, chances, draws=len(cases))
    np.testing.assert_array_equal(found, expected)
    found = sample(counts.poisson, [0, nan, inf, -1, 1e300], draws=5)
    np.testing.assert_array_equal(found, [0, nan, nan, nan, 1e300])


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [counts.binomial, counts.poisson])
def test_engines_and_lanes_draw_the_same_numbers(sampler):
    random, draws = np.random.default_rng(1), 2**15
    trials = np.floor(10 ** random.uniform(0, 15.9, draws))
    chances = 10 ** -(12 * random.random(draws) ** 3)
    trials[::97], chances[::89] = np.nan, np.nan
    arguments = (trials, chances) if sampler is counts.binomial else (trials * chances,)
    fused, *others = (
        sample(sampler, *arguments, draws=draws, kind=kind)
        for kind in (FusedEngine, functools.partial(FusedEngine, lanes=2), XlaEngine)
    )
    for other in others:
        np.testing.assert_array_equal(other, fused)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("0 0 0 0 0 0", "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 6, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0",
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox_gives_its_authors_known_answers(given, expected):
    words = [np.uint64(int(word, 16)) for word in given.split()]
    assert " ".join(f"{word:08x}" for word in philox(words[:4], words[4:])) == expected


@pytest.mark.parametrize("part", Address._fields)
def test_every_part_of_an_address_gives_fresh_uniforms(part):
    at = Address(*np.ones((6, 2**14)))._replace(**{part: np.arange(2.0**14)})
    with jax.enable_x64():
        found = np.array([*uniforms(at, np.zeros(2**14)), *uniforms(at, np.ones(2**14))])
    assert len(np.unique(found)) == found.size
    assert stats.kstest(found.ravel(), "uniform").pvalue > LEVEL
    assert stats.kstest(found.ravel() * 2**40 % 1, "uniform").pvalue > LEVEL  # below 1e-12
    assert np.abs(np.corrcoef([*found[:, 1:], found[0, :-1]]) - np.eye(5)).max() < 5 / 2**7


def test_logarithms_are_numpys():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 4001), np.linspace(0.01, 3, 4001)])
    above_minus_one = np.concatenate([x, -x[x < 1]])
    with jax.enable_x64():
        np.testing.assert_allclose(jax.jit(bits.log)(x), np.log(x), 1e-15)
        found = jax.jit(bits.log1p)(above_minus_one)
    np.testing.assert_allclose(found, np.log1p(above_minus_one), 1e-15)


@pytest.mark.parametrize("mean", [1e-3, 3.3, 79.9])
def test_inversion_gives_scipys_quantiles_to_the_ends_of_the_uniforms(mean, monkeypatch):
    levels = np.array([2.0**-53, 1e-9, 0.3, 0.5, 0.999, 1 - 1e-11, 1 - 2.0**-53])
    monkeypatch.setattr(counts, "uniforms", lambda at: (at, at))
    with jax.enable_x64():
        found = jax.vmap(lambda u: counts._invert(u, True, math.exp(-mean), mean, 0.0))(levels)
    found, expected = np.asarray(found), stats.poisson.ppf(levels[:-1], mean)
    assert (found[:-1] == expected).all()
    assert expected[-1] <= found[-1] < mean + 12 * math.sqrt(mean) + 12
