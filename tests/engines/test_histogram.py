import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ensemble.engines.cpu.counting import count_rows
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gpu.accelerator import AcceleratorEngine
from ensemble.engines.program import Program
from ensemble.study.distributions.sampling import MAX_DRAWS

LEVELS = np.array([0, 0.025, 0.25, 0.5, 0.975, 1])


def counted(values):
    """The histogram of (series, draw) values."""
    return count_rows(values.T)


def samples(seed, draws):
    random = np.random.default_rng(seed)
    wide = random.lognormal(0, 12, draws)
    mostly_zero = wide * (random.random(draws) < 0.3)
    return np.array(
        [wide, -wide, mostly_zero, 0 * wide, 0 * wide + 31482, random.poisson(3, draws)]
    )


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3000), st.sampled_from([np.float32, np.float64]))
def test_quantiles_are_within_half_a_percent(seed, draws, dtype):
    values = samples(seed, draws).astype(dtype)
    exact = np.quantile(values.astype(float), LEVELS, axis=1)
    found = counted(values).quantiles(LEVELS)
    np.testing.assert_allclose(found, exact, rtol=0.004)
    assert (found[:, 4] == 31482).all()


def test_values_of_both_signs_are_ordered():
    values = np.random.default_rng(0).normal(1, 50, (1, 4001))
    exact = np.quantile(values, LEVELS, axis=1)
    np.testing.assert_allclose(counted(values).quantiles(LEVELS), exact, rtol=0.004)


def test_merging_is_exact_in_any_order():
    values = samples(3, 900)
    parts = [counted(part) for part in np.split(values, [10, 500], axis=1)]
    for order in ([0, 1, 2], [2, 0, 1]):
        merged = copy.deepcopy(parts[order[0]])
        for i in order[1:]:
            merged.add(parts[i])
        np.testing.assert_array_equal(merged.quantiles(LEVELS), counted(values).quantiles(LEVELS))


def test_the_most_draws_of_a_study_fit_in_one_bin():
    merged = counted(np.tile([[1.0, 5.0, 5.0, 5.0]], 8))
    while merged.counts.sum(dtype=np.int64) < MAX_DRAWS:
        merged.add(copy.deepcopy(merged))
    assert merged.counts.max() == 3 * MAX_DRAWS // 4
    np.testing.assert_allclose(merged.quantiles(np.array([0.24, 0.26]))[:, 0], [1, 5], rtol=0.004)


def test_the_counter_grows_when_values_span_many_pages():
    values = np.tile(np.geomspace(1e-30, 1e30, 401), (300, 1))
    found = counted(values).quantiles(LEVELS)
    np.testing.assert_allclose(found, np.quantile(values, LEVELS, axis=1), rtol=0.004)


@pytest.mark.parametrize("make", [FusedEngine, lambda p: AcceleratorEngine(p, jax.devices("cpu"))])
def test_failed_draws_and_padding_are_not_counted(make):
    program = Program(lambda x: (jnp.log(x), x[None]), 1, np.dtype("float32"))
    histogram = make(program).run(np.array([[4.0, -1, 1, 2, -7]]), count=True).histogram
    np.testing.assert_allclose(
        histogram.quantiles(np.array([0, 0.5, 1]))[:, 0], [1, 2, 4], rtol=0.004
    )
