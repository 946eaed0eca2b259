import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from ensemble.study.distributions.families import family

THEIRS = {
    "normal": stats.norm,
    "lognormal": lambda median, sigma: stats.lognorm(sigma, 0, median),
    "gamma": lambda shape, scale: stats.gamma(shape, 0, scale),
    "beta": stats.beta,
    "exponential": lambda mean: stats.expon(0, mean),
    "triangular": lambda a, m, b: stats.triang((m - a) / (b - a), a, b - a),
}


@pytest.mark.parametrize("kind", THEIRS)
def test_tails_and_quantiles_are_scipys_to_the_bit(kind):
    random = np.random.default_rng(0)
    p = np.concatenate([[0, 1, 2.0**-31, 1 - 2.0**-31], random.random(300)])
    cases = random.lognormal(0, 2, (30, {"exponential": 1, "triangular": 3}.get(kind, 2)))
    if kind == "triangular":
        cases = [*np.sort(cases), np.array([1.0, 1, 3]), np.array([1.0, 3, 3])]
    for arguments in cases:
        ours, theirs = family(kind, tuple(arguments.tolist())), THEIRS[kind](*arguments)
        x = np.concatenate([[-np.inf, -1, np.inf], theirs.ppf(p)])
        assert_array_equal(ours.inverse(p, False), theirs.ppf(p))
        assert_array_equal(ours.inverse(p, True), theirs.isf(p))
        assert_array_equal(ours.tail(x, False), theirs.cdf(x))
        assert_array_equal(ours.tail(x, True), theirs.sf(x))
