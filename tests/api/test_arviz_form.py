"""ArviZ's own functions, in whichever version is installed."""

import tarfile

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats
import xarray as xr
from support import ROOT

import ensemble

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
ARRIVALS = {
    "parameters": {"rate": {"default": 1, "min": 0}},
    "compartments": {"arrived": 0},
    "flows": [{"name": "arriving", "to": "arrived", "people_per_day": "rate"}],
}


@pytest.fixture
def arviz():
    matplotlib.use("agg")
    import arviz
    from matplotlib import pyplot

    yield arviz
    pyplot.close("all")


def released(kind, folder):
    with tarfile.open(ROOT / f"tests/release/format1/{kind}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return ensemble.load(folder)


def elpd_and_count(loo):
    return (loo.elpd_loo if isinstance(loo, pd.Series) else loo.elpd), loo.n_data_points


def assert_summarised_and_traced(arviz, data, name, draws):
    from matplotlib import pyplot

    table = arviz.summary(data, round_to="none")
    assert table.loc[name, "mean"] == pytest.approx(draws.mean().item(), rel=1e-5)
    arviz.plot_trace(data)
    lines = [line.get_ydata() for axes in pyplot.gcf().axes for line in axes.lines]
    assert any(np.array_equal(line, draws[0]) for line in lines)


@pytest.mark.parametrize(("kind", "group"), [("fit", "posterior"), ("sweep", "prior")])
@pytest.mark.slow
def test_results_of_the_first_release(arviz, tmp_path, kind, group):
    result = released(kind, tmp_path)
    assert_summarised_and_traced(arviz, ensemble.to_arviz(result), "R0", result[group]["R0"])
    xr.testing.assert_identical(result, ensemble.load(tmp_path))


@pytest.mark.slow
def test_loo_of_a_stored_fit(arviz, tmp_path):
    # Later versions of ArviZ refuse as few draws as this fit has.
    result = released("fit", tmp_path).map_over_datasets(
        lambda d: (
            d.isel(draw=np.tile(range(8), 30)).assign_coords(draw=range(240))
            if "draw" in d.dims
            else d
        )
    )
    result["log_likelihood"]["ill"] += np.random.default_rng(0).normal(0, 1e-3, (2, 240, 8))
    result["log_likelihood"]["ill"].values[..., 0] = -2.5  # as of a fixed initial state
    each = result["log_likelihood"]["ill"].values.reshape(480, 8)
    assert np.ptp(each[:, 0]) == 0
    plain = (np.log(480) - scipy.special.logsumexp(-each, axis=0)).sum()
    found = elpd_and_count(arviz.loo(ensemble.to_arviz(result)))
    assert found == (pytest.approx(plain, abs=0.5), 8)


@pytest.mark.slow
@pytest.mark.parametrize("unknowns", [{"R0": {"uniform": [2, 3]}}, {}])
def test_a_sweep(arviz, unknowns):
    result = ensemble.run({"model": "sir", "days": 9, "parameters": unknowns}, draws=64)
    data, peaks = ensemble.to_arviz(result), result["metrics"]["infectious_peak"]
    table = arviz.summary(data, round_to="none")
    assert table.loc["infectious_peak[baseline]", "mean"] == pytest.approx(peaks.mean().item())
    if unknowns:
        assert_summarised_and_traced(arviz, data, "R0", result["prior"]["R0"])


@pytest.mark.slow
@pytest.mark.parametrize(("columns", "regions"), [("a", "xy"), ("ab", "xy"), ("ab", "x")])
def test_loo_with_uneven_dates_is_that_of_the_conjugate_model(arviz, tmp_path, columns, regions):
    rng, days = np.random.default_rng(0), {"x": np.arange(20), "y": np.arange(8, 22)}
    table = pd.concat(
        pd.DataFrame({"date": np.datetime64("2020-03-02") + days[region], "place": region})
        for region in regions
    ).reset_index(drop=True)
    for column in columns:
        table[column] = rng.poisson(30, len(table)).astype(float)
    table.loc[5, columns[-1]] = np.nan
    table.to_csv(tmp_path / "data.csv", index=False)
    entry = {"output": "arriving", "values": "levels", "errors": "poisson"}
    fit = {"observe": dict.fromkeys(columns, entry), "method": "laplace"}
    study = {
        "model": ARRIVALS,
        "start_date": "2020-03-01",
        "parameters": {"rate": {"gamma": {"shape": 2, "rate": 0.1}}},
        "fit": fit | ({"region": "place"} if len(regions) > 1 else {}),
    }
    result = ensemble.fit(study, data=tmp_path / "data.csv")
    data = ensemble.to_arviz(result)

    exact = {column: [] for column in columns}
    for _, rows in table.groupby("place"):
        counts = rows[list(columns)]
        rate = 0.1 + counts.count().sum() - 1
        for column in columns:
            seen = counts[column].dropna()
            shape = 2 + counts.sum().sum() - seen
            exact[column] += list(scipy.stats.nbinom.logpmf(seen, shape, rate / (rate + 1)))
    if len(columns) > 1:
        exact["all_columns"] = exact["a"] + exact["b"]
    for name, terms in exact.items():
        loo = arviz.loo(data, var_name=name if len(columns) > 1 else None)
        assert elpd_and_count(loo) == (pytest.approx(sum(terms), abs=0.3), len(terms))
    rates = result["posterior"]["rate"]
    if len(regions) > 1:
        assert_summarised_and_traced(arviz, data, "rate[y]", rates.sel(region="y"))
        assert data.observed_data["a"].sel(a_observation="y 2020-03-10") == table["a"][20]
    else:
        assert_summarised_and_traced(arviz, data, "rate", rates)


def test_what_has_no_draws_is_refused(tmp_path):
    with pytest.raises(ensemble.InputError, match="no draws"):
        ensemble.to_arviz(released("sensitivity", tmp_path))
    with pytest.raises(ensemble.InputError, match="not a str"):
        ensemble.to_arviz("results")
