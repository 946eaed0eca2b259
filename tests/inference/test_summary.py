"""The summary of a posterior, against ArviZ's."""

import arviz_stats
import numpy as np
import pytest
import scipy.signal
import xarray as xr

from ensemble.inference.summary import summarise


@pytest.mark.parametrize("length", [7, 20, 501])
def test_the_summary_equals_that_of_arviz(length):
    noise = np.random.default_rng(length).normal(size=(4, length))
    sticky, bouncing = (scipy.signal.lfilter([1], [1, -rho], noise) for rho in (0.95, -0.6))
    kinds = [noise, sticky, bouncing, noise.round(), np.exp(noise) + np.arange(4)[:, None]]
    draws = xr.Dataset({"x": (("chain", "draw", "kind"), np.stack(kinds, -1))})
    found = summarise(draws, sampled=True)["x"]
    assert found.dims == ("kind", "statistic")
    expected = arviz_stats.summary(
        draws, fmt="xarray", ci_prob=0.95, ci_kind="eti", round_to="none"
    )
    expected = expected["x"].transpose("kind", "summary")
    assert list(found["statistic"].values) == list(expected["summary"].values)
    # Releases of ArviZ differ in the sd and its standard error.
    expected[:, 1] = draws["x"].std(["chain", "draw"], ddof=1).values
    np.testing.assert_allclose(found[:, :-1], expected[:, :-1], rtol=1e-9, atol=1e-12)
    xr.testing.assert_equal(summarise(draws, sampled=False)["x"], found[:, :4])


def test_the_standard_error_of_the_sd_is_its_scatter():
    noise = np.random.default_rng(0).normal(size=(4, 500, 200))
    draws = xr.Dataset(
        {"x": (("chain", "draw", "run"), scipy.signal.lfilter([1], [1, -0.7], noise, 1))}
    )
    found = summarise(draws, sampled=True)["x"]
    # The scatter of 200 runs is itself uncertain by 5%.
    assert found.sel(statistic="mcse_sd").mean() == pytest.approx(
        found.sel(statistic="sd").std().item(), rel=0.15
    )
