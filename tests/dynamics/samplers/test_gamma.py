"""The gamma sampler against SciPy, as the engines run it."""

import numpy as np
import pytest
from dynamics.samplers.test_counts import LEVEL, sample
from scipy import stats

from ensemble.dynamics.samplers.gamma import unit_gamma
from ensemble.engines.xla.engine import XlaEngine

SHARES = np.array([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 1 - 1e-3, 1 - 1e-4])


def p_value(found, shape):
    """Pearson's test. Values that underflow share the lowest class."""
    exact = stats.gamma(shape, scale=1 / shape)
    edges = np.unique(np.maximum(exact.ppf(SHARES), 1e-300))
    observed = np.bincount(np.searchsorted(edges, found), minlength=len(edges) + 1)
    return stats.chisquare(observed, np.diff([0, *exact.cdf(edges), 1]) * len(found)).pvalue


@pytest.mark.parametrize("shape", [1e-3, 0.02, 0.355, 0.999, 1, 1.001, 2.5, 40, 1e4, 1e8, 1e16])
def test_gamma_variates_match_scipy(shape):
    found = sample(unit_gamma, 1 / shape)
    assert np.isfinite(found).all() and found.min() >= 0
    if shape > 1e8:  # Past what SciPy's quantiles can do.
        assert stats.kstest((found - 1) * shape**0.5, "norm").pvalue > LEVEL
    else:
        assert p_value(found, shape) > LEVEL


def test_the_same_test_rejects_the_candidates_before_rejection():
    normal = np.random.default_rng(0).standard_normal(2**19)
    assert p_value(2 / 3 * (1 + normal / 6**0.5) ** 3, 1) < LEVEL


def test_no_variance_gives_exactly_one_and_a_wrong_one_nan():
    found = sample(unit_gamma, np.array([0, 1e-300, -1, np.inf, np.nan, 1e300]), draws=6)
    np.testing.assert_array_equal(found, [1, 1, np.nan, np.nan, np.nan, 0])


def test_the_engines_draw_the_same_variates():
    variances = np.geomspace(1e-8, 10, 4096)
    fused, xla = (sample(unit_gamma, variances, draws=4096, **x) for x in ({}, {"kind": XlaEngine}))
    np.testing.assert_allclose(fused, xla, rtol=1e-9)
