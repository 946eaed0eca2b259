import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from ensemble.study.distributions.sampling import EDGE, MAX_DRAWS, METHODS, Sampler
from ensemble.study.distributions.sobol_numbers import scrambled_directions

CORRELATION = np.array([[1, 0, 0.7, -0.3], [0, 1, 0, 0], [0.7, 0, 1, 0], [-0.3, 0, 0, 1]])


@pytest.mark.parametrize(("dimensions", "draws"), [(1, 1), (2, 2), (3, 1025), (2000, 16)])
def test_sobol_points_are_scipys_at_cell_midpoints(dimensions, draws):
    expected = stats.qmc.Sobol(dimensions, rng=7).random_base2((draws - 1).bit_length())[:draws]
    assert_array_equal(Sampler("sobol", dimensions, draws, 7).unit(0, draws), expected.T + EDGE)


@pytest.mark.parametrize("draws", [2**20 + 9, pytest.param(MAX_DRAWS, marks=pytest.mark.slow)])
def test_the_last_sobol_points_are_scipys(draws):
    expected = stats.qmc.Sobol(1, rng=3).fast_forward(draws - 20).random(20)
    assert_array_equal(Sampler("sobol", 1, draws, 3).unit(draws - 20, draws), expected.T + EDGE)


@settings(max_examples=60)
@given(st.sampled_from(METHODS), st.lists(st.integers(0, 300), max_size=5), st.booleans())
def test_cutting_the_range_changes_no_bit(method, cuts, correlated):
    sampler = Sampler(method, 4, 300, 1, CORRELATION if correlated else None)
    ends, copy = [0, *sorted(cuts), 300], pickle.loads(pickle.dumps(sampler))
    with ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(copy.unit, ends[:-1], ends[1:]))
    assert_array_equal(np.hstack(parts), sampler.unit(0, 300))


@pytest.mark.parametrize("method", ["sobol", "random"])
def test_more_draws_keep_the_earlier_ones(method):
    assert_array_equal(
        Sampler(method, 3, 50, 1).unit(0, 50), Sampler(method, 3, 999, 1).unit(0, 50)
    )


@pytest.mark.parametrize("method", METHODS)
def test_points_are_uniform_and_independent_across_dimensions_and_seeds(method):
    n = 20_000
    points = np.vstack([Sampler(method, 3, n, seed).unit(0, n) for seed in (0, 1)])
    assert points.min() >= EDGE and points.max() <= 1 - EDGE
    assert not np.array_equal(points[:3], points[3:])
    assert all(stats.kstest(row, "uniform").pvalue > 1e-3 for row in points)
    counts = np.histogramdd(points[:3].T, bins=6, range=[(0, 1)] * 3)[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-3
    if method != "sobol":
        shifted = np.vstack([points[:, 1:], points[:, :-1]])
        assert np.abs(np.corrcoef(shifted) - np.eye(12)).max() < 4 / np.sqrt(n)


@given(st.integers(1, 600), st.integers(0, 2**70))
def test_a_latin_hypercube_has_one_point_in_each_slice(draws, seed):
    slices = np.floor(Sampler("latin_hypercube", 2, draws, seed).unit(0, draws) * draws)
    assert (np.sort(slices) == np.arange(draws)).all()


def test_a_small_latin_hypercube_takes_every_order_equally_often():
    orders = np.argsort(Sampler("latin_hypercube", 4800, 4, 1).unit(0, 4))
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 24 and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("method", ["random", "latin_hypercube"])
def test_memory_does_not_grow_with_the_draws(method):
    tracemalloc.start()
    Sampler(method, 3, MAX_DRAWS, 1).unit(MAX_DRAWS - 100, MAX_DRAWS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@pytest.mark.parametrize("method", METHODS)
def test_the_copula_gives_its_correlation_and_leaves_the_rest_alone(method):
    n = 2**14
    points = Sampler(method, 4, n, 2, CORRELATION).unit(0, n)
    assert_allclose(np.corrcoef(stats.norm.ppf(points)), CORRELATION, atol=4 / np.sqrt(n))
    assert stats.kstest(points[3], "uniform").pvalue > 1e-3
    assert_array_equal(points[1], Sampler(method, 4, n, 2).unit(0, n)[1])


@pytest.mark.parametrize("method", METHODS)
def test_nothing_to_draw(method):
    assert Sampler(method, 0, 9, 1, np.eye(0)).unit(2, 7).shape == (0, 5)


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="cannot all hold"):
        Sampler("random", 3, 9, 1, np.full((3, 3), -0.9) + 1.9 * np.eye(3))
    with pytest.raises(ValueError, match="number of draws"):
        Sampler("sobol", 1, MAX_DRAWS + 1, 1)
    with pytest.raises(ValueError, match="not among"):
        Sampler("sobol", 1, 8, 1).unit(0, 9)


@pytest.mark.parametrize(("dimensions", "seed"), [(1, 0), (3, 1), (1200, 2**40)])
def test_every_direction_number_is_scipys(dimensions, seed):
    theirs = stats.qmc.Sobol(dimensions, bits=30, rng=seed)
    origin, directions = scrambled_directions(dimensions, seed)
    np.testing.assert_array_equal(origin, theirs._shift)
    np.testing.assert_array_equal(directions, theirs._sv)
