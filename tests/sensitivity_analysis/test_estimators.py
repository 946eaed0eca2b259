"""The estimators against analytic indices and against SALib."""

import numpy as np
import pytest
import scipy.stats
from SALib.analyze import morris as salib_morris
from SALib.analyze import sobol as salib_sobol

from ensemble.inputs.place import Place
from ensemble.sensitivity_analysis.derivatives import poincare_weight
from ensemble.sensitivity_analysis.morris import Morris
from ensemble.sensitivity_analysis.prcc import Prcc
from ensemble.sensitivity_analysis.sobol import Sobol
from ensemble.study.distributions.distribution import parse_distribution
from ensemble.study.distributions.sampling import Sampler

G_WEIGHTS = np.array([0, 1, 4.5, 9, 99])


def ishigami(unit, _=None):
    x = np.pi * (2 * unit - 1)
    return (np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2)[None]


def sobol_g(unit, _=None):
    return np.prod((np.abs(4 * unit - 2) + G_WEIGHTS[:, None]) / (1 + G_WEIGHTS[:, None]), 0)[None]


def analytic(function):
    if function is ishigami:
        v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
        return np.array([[v1, v2, 0], [v1 + v13, v2, v13]]) / (v1 + v2 + v13)
    parts = 1 / 3 / (1 + G_WEIGHTS) ** 2
    return np.array([parts, parts * np.prod(1 + parts) / (1 + parts)]) / (np.prod(1 + parts) - 1)


def estimates(method, draws, chunk=4096):
    total = None
    for first in range(0, draws, chunk):
        total = method.merge(total, method.chunk(range(first, min(draws, first + chunk))))
    return {name: estimate.values[:, 0] for name, estimate in method.estimates(total).items()}


def problem(size):
    return {"num_vars": size, "names": list("abcde")[:size], "bounds": [[0, 1]] * size}


@pytest.mark.medium
@pytest.mark.parametrize("function", [ishigami, sobol_g])
@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_intervals_cover_the_analytic_indices(function, sampling):
    exact, covered = analytic(function), []
    names = problem(exact.shape[1])["names"]
    for seed in range(200):
        found = estimates(
            Sobol(function, names, Sampler(sampling, 2 * len(names), 1024, seed), seed), 1024
        )
        _, low, high = np.array([found["S1"], found["ST"]]).transpose(2, 0, 1)
        covered.append((low <= exact) & (exact <= high))
    # With independent draws the intervals are exact, so they must not be too wide either.
    assert (
        (np.mean(covered, 0) >= 0.9).all()
        if sampling == "sobol"
        else 0.92 < np.mean(covered) < 0.97
    )
    found = estimates(Sobol(function, names, Sampler("sobol", 2 * len(names), 2**14, 0), 0), 2**14)
    np.testing.assert_allclose([found["S1"][:, 0], found["ST"][:, 0]], exact, atol=0.005)


def recording(function, seen):
    return lambda unit, _: seen.append(unit.copy()) or function(unit)


@pytest.mark.parametrize("second_order", [False, True])
def test_sobol_agrees_with_salib(second_order):
    seen = []
    method = Sobol(
        recording(sobol_g, seen), "abcde", Sampler("sobol", 10, 1000, 1), 1, None, second_order
    )
    ours = estimates(method, 1000)
    _, a, b, *mixed = seen
    values = np.array([sobol_g(unit)[0] for unit in (a, *mixed, b)]).T.ravel()
    theirs = salib_sobol.analyze(problem(5), values, calc_second_order=second_order)
    for name, found in ours.items():
        expected = theirs[name][np.triu_indices(5, 1)] if name == "S2" else theirs[name]
        np.testing.assert_allclose(found[:, 0], expected, atol=1e-12)
    np.testing.assert_allclose(estimates(method, 1000, 128)["ST"], ours["ST"], atol=1e-12)


def test_groups_and_pairs_of_the_ishigami_function():
    found = estimates(
        Sobol(ishigami, "abc", Sampler("sobol", 6, 2**14, 0), 0, {"ac": [0, 2]}, True), 2**14
    )
    first, total = analytic(ishigami)
    assert [found["S1"][3, 0], found["ST"][3, 0]] == pytest.approx([1 - first[1]] * 2, abs=0.005)
    assert found["S2"][:, 0] == pytest.approx([0, total[2], 0], abs=0.01)


def test_morris_agrees_with_salib():
    def function(unit):
        return ishigami(0.9 * unit) + unit[3] * unit[0]

    seen = []
    ours = estimates(
        Morris(
            recording(function, seen),
            "abcd",
            Sampler("sobol", 8, 100, 1),
            1,
            [np.arange(4) / 3] * 4,
        ),
        100,
    )
    samples = np.array(seen).transpose(2, 0, 1).reshape(-1, 4)
    theirs = salib_morris.analyze(problem(4), samples, function(samples.T)[0], num_levels=4)
    for name, found in ours.items():
        np.testing.assert_allclose(found[:, 0], theirs[name], rtol=1e-10)


def test_prcc_agrees_with_regression_residuals():
    random = np.random.default_rng(0)
    x = random.normal(size=(3, 500))
    x[2] = np.round(x[2] + x[0])
    y = np.exp(x[0]) - x[2] + random.normal(size=500)
    ours = estimates(Prcc(lambda draws: (x[:, draws], y[None, draws]), "abc", 0), 500, 128)["prcc"]
    ranks = scipy.stats.rankdata([*x, y], axis=1)
    for i in range(3):
        others = np.vstack([np.ones(500), np.delete(ranks[:3], i, 0)]).T
        residuals = [r - others @ np.linalg.lstsq(others, r)[0] for r in ranks[[i, 3]]]
        assert ours[i, 0] == pytest.approx(np.corrcoef(residuals)[0, 1], abs=1e-10)
        assert ours[i, 1] < ours[i, 0] < ours[i, 2]


def test_the_poincare_constants():
    def weight(raw, x):
        return poincare_weight(parse_distribution(raw, Place("test")), np.array(x))

    assert weight({"uniform": [2, 5]}, 3.0) == pytest.approx(9 / np.pi**2)
    assert weight({"normal": [2, 5]}, 9.0) == pytest.approx(25)
    assert weight({"lognormal": {"median": 2, "sigma": 0.5}}, 3.0) == pytest.approx(0.25 * 9)


@pytest.mark.parametrize(
    "raw",
    [
        {"loguniform": [1, 50]},
        {"normal": [1, 2], "min": 0},
        {"gamma": {"shape": 2, "scale": 1}},
        {"beta": [2, 5]},
        {"triangular": [0, 1, 4]},
        {"exponential": {"mean": 2}},
    ],
)
def test_the_weight_bounds_the_variance_and_is_not_slack(raw):
    distribution = parse_distribution(raw, Place("test"))
    x = distribution.quantile((np.arange(20_000) + 0.5) / 20_000)
    pairs = (x, 1), (np.log1p(x), 1 / (1 + x)), (np.sin(x), np.cos(x))
    ratios = [
        np.mean(poincare_weight(distribution, x) * slope**2) / np.var(y) for y, slope in pairs
    ]
    assert 1 <= min(ratios) < 1.3
