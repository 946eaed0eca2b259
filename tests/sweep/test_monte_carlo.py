import json

import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from support import CONFIGS, ENGINES, curve

import ensemble
from ensemble.execution import pools
from ensemble.results import bands, summary
from ensemble.results.measurement import measures_of
from ensemble.study.reading import read_study
from ensemble.sweep import chunking

UNKNOWNS = {"R0": {"uniform": [1.8, 3]}, "infectious_days": {"triangular": [6, 9, 10]}}
STUDY = {"model": "sir", "days": 200, "draws": 3000, "parameters": UNKNOWNS}


def assert_same(a, b):
    assert a.children.keys() == b.children.keys()
    for group in a.children:
        xr.testing.assert_equal(a[group].to_dataset(), b[group].to_dataset())


@pytest.mark.filterwarnings("error")
def test_plain_xarray_and_arviz_read_the_store(tmp_path):
    ensemble.run(
        STUDY | {"keep": 500, "start_date": "2020-02-28"},
        output=tmp_path,
        report=False,
        netcdf=True,
    )
    tree = xr.open_datatree(tmp_path / "result.zarr")
    assert tree["prior"]["R0"].dims == ("chain", "draw")
    assert dict(tree["prior_predictive"]["infectious"].sizes) == {
        "chain": 1,
        "draw": 500,
        "scenario": 1,
        "day": 201,
    }
    assert tree["metrics"]["infectious_peak_day"].shape == (1, 3000, 1)
    assert tree["bands"]["infectious"].dims == ("scenario", "quantile", "day")
    assert str(tree["prior_predictive"]["infectious"]["date"].values[2])[:10] == "2020-03-01"
    curves = tree["prior_predictive"]["infectious"]
    for name, expected in {
        "peak": curves.max("day"),
        "peak_day": (curves >= (1 - 8 * np.finfo("f4").eps) * curves.max("day")).argmax("day"),
        "final": curves[..., -1],
    }.items():
        np.testing.assert_array_equal(tree["metrics"][f"infectious_{name}"][:, :500], expected)

    theirs = arviz_stats.summary(
        tree, group="metrics", kind="stats", ci_prob=0.95, ci_kind="eti", round_to="none"
    )
    ours = pd.read_csv(tmp_path / "summary.csv", index_col="variable").loc["infectious_peak"]
    # ArviZ divides by n or by n - 1, according to its version.
    assert ours["sd"] == pytest.approx(tree["metrics"]["infectious_peak"].values.std(), rel=1e-5)
    for column in ("mean", "eti95_lb", "eti95_ub"):
        assert ours[column] == pytest.approx(
            theirs.loc["infectious_peak[baseline]", column], rel=1e-5
        )
    table = pd.read_csv(tmp_path / "bands.csv", dtype={"quantile": str})
    assert list(table["quantile"].unique()) == [
        "0.025",
        "0.05",
        "0.25",
        "0.5",
        "0.75",
        "0.95",
        "0.975",
    ]
    np.testing.assert_allclose(
        table.query("output == 'infectious'").value, tree["bands"]["infectious"].values.ravel()
    )
    assert_same(xr.open_datatree(tmp_path / "result.nc"), tree)


def test_the_attributes_are_enough_to_run_it_again(tmp_path):
    (tmp_path / "people.csv").write_text("age,population\nyoung,6e4\nold,4e4\n")
    (tmp_path / "contacts.csv").write_text("3,1\n1.5,2\n")
    files = {"strata": {"age": tmp_path / "people.csv"}, "contacts": tmp_path / "contacts.csv"}
    first = ensemble.run(STUDY | files | {"by": "age"}, draws=64, seed=7)
    for path in tmp_path.iterdir():
        path.unlink()
    assert_same(ensemble.run(json.loads(first.attrs["study"])), first)
    assert (first.attrs["engine"], first.attrs["precision"], first.attrs["seed"]) == (
        "fused",
        "float32",
        7,
    )
    np.testing.assert_allclose(
        first["metrics"]["recovered_final"].sum("age"),
        first["metrics"]["recovered_total_final"],
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("engine", "sampling"), [("fused", "sobol"), ("xla", "random"), ("fused", "latin_hypercube")]
)
@pytest.mark.usefixtures("fused_self_check")
def test_chunks_threads_and_the_order_of_keys_change_nothing(monkeypatch, engine, sampling):
    study = STUDY | {"keep": 700, "sampling": sampling}
    expected = ensemble.run(study, engine=engine)
    monkeypatch.setattr(chunking, "draws_per_chunk", lambda *_: 331)
    monkeypatch.setattr(pools, "usable_cores", lambda: 3)
    backwards = dict(reversed((study | {"parameters": dict(reversed(UNKNOWNS.items()))}).items()))
    assert_same(ensemble.run(backwards, engine=engine), expected)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.usefixtures("fused_self_check")
def test_bands_are_exact_while_draws_are_kept_and_close_beyond(engine):
    exact, streamed, unkept = (
        ensemble.run(STUDY | {"keep": n}, engine=engine) for n in (3000, 100, 0)
    )
    assert (exact["bands"].attrs["method"], streamed["bands"].attrs["method"]) == (
        "exact",
        "histogram",
    )
    for name, values in exact["prior_predictive"].data_vars.items():
        expected = np.quantile(values.values[0, :, 0].astype(float), bands.LEVELS, axis=0)
        np.testing.assert_allclose(exact["bands"][name][0], expected, rtol=1e-12)
        np.testing.assert_allclose(streamed["bands"][name][0], expected, rtol=0.005)
    xr.testing.assert_equal(unkept["bands"].to_dataset(), streamed["bands"].to_dataset())


def test_counting_each_scenario_at_once_gives_the_bands_of_merged_histograms(monkeypatch):
    places = {"place": {"labels": ["a", "b"], "values": {"population": [1e4, 1e5]}}}
    study = STUDY | {"keep": 150, "strata": places, "by": "place", "draws": 2500}
    study["scenarios"] = {"a": {}, "b": {"parameters": {"R0": 1.5}}}
    read = read_study(study)
    assert chunking.Chunking(read, measures_of(read), np.dtype("float32")).recounts
    recounted = ensemble.run(study)
    monkeypatch.setattr(chunking, "_RECOUNTED_DRAWS", 0)
    assert_same(ensemble.run(study), recounted)


@pytest.mark.parametrize("keep", [1024, 16])
def test_failed_draws_are_counted_and_left_out(keep):
    model = {
        "parameters": {"x": 1},
        "compartments": {"a": 1},
        "flows": [],
        "derived": {"y": "sqrt(x + t)"},
    }
    study = {"model": model, "days": 3, "outputs": "y", "draws": 1024, "keep": keep}
    with pytest.warns(ensemble.EnsembleWarning) as warned:
        result = ensemble.run(study | {"parameters": {"x": {"uniform": [-1, 3]}}})
    assert str(warned[0].message).startswith("256 of 1,024 runs") and "(x = -0." in str(
        warned[0].message
    )
    assert result.attrs["failed_runs"] == result["metrics"]["y_final"].isnull().sum() == 256
    np.testing.assert_allclose(
        result["bands"]["y"][0, :, 3], np.sqrt(3 * bands.LEVELS + 3), rtol=0.005
    )
    assert result["summary"]["y_final"].sel(statistic="draws") == 768
    assert np.isfinite(result["curve_bands"]["y"]).all()
    with pytest.raises(ensemble.InputError, match="1,024 of 1,024"):
        ensemble.run(study | {"parameters": {"x": -9}})


def test_each_stratums_bands_leave_out_the_failed_draws():
    model = {
        "parameters": {"x": 1},
        "strata": {"place": ["a", "b"]},
        "compartments": {"people": 1},
        "flows": [],
        "derived": {"y": "sqrt(x) * people / (1 + t)"},
    }
    study = {"model": model, "days": 3, "outputs": "y", "by": "place", "draws": 64}
    with pytest.warns(ensemble.EnsembleWarning, match="16 of 64"):
        result = ensemble.run(study | {"parameters": {"x": {"uniform": [-1, 3]}}})
    values = result["prior_predictive"]["y"].values[0, :, 0].astype(float)
    np.testing.assert_allclose(result["bands"]["y"][0], np.nanquantile(values, bands.LEVELS, 0))


@pytest.mark.parametrize("output", ["infectious", "recovered"])
def test_a_horizon_that_cuts_the_epidemic_off_gets_a_warning(output):
    with pytest.warns(ensemble.EnsembleWarning, match="cuts the epidemic off"):
        ensemble.run({"model": "sir", "days": 50, "outputs": output})
    assert ensemble.run({"model": "sir", "outputs": output}).attrs["warnings"] == "[]"


def test_a_capped_rate_gets_a_warning():
    with pytest.warns(ensemble.EnsembleWarning, match="was capped"):
        result = ensemble.run({"model": "sir", "integrator": "euler", "parameters": {"R0": 40}})
    assert result["prior_predictive"]["susceptible"].min() >= 0


def test_the_curve_based_band_holds_the_peak_that_the_daily_band_misses():
    days, shifts = np.arange(300), np.random.default_rng(0).integers(50, 250, (500, 1))
    copies = np.exp(-(((days - shifts) / 8) ** 2))
    daily, whole = bands.daily_bands(copies), bands.curve_bands(copies)
    assert daily[bands.LEVELS == 0.75].max() < 0.1 and daily[-1].max() < 0.99
    assert whole[0, 1].max() == 1
    for (low, high), level in zip(whole, bands.CURVE_LEVELS, strict=True):
        assert level <= ((low <= copies) & (copies <= high)).all(1).mean() < level + 0.1


def test_monte_carlo_errors_match_theory_and_means_use_every_block():
    values = np.random.default_rng(0).normal(size=(40_000, 50))
    found = summary.summary_statistics(values.T)
    for name, level in (("mcse_median", 0.5), ("mcse_eti95_ub", 0.975)):
        expected = np.sqrt(level * (1 - level) / 40_000) / scipy.stats.norm.pdf(
            scipy.stats.norm.ppf(level)
        )
        assert found[name].mean() == pytest.approx(expected, rel=0.05)
    assert found["mcse_mean"].mean() == pytest.approx(1 / 200, rel=0.01)
    np.testing.assert_allclose(
        summary.summary_statistics(values[:9].T, summary.tally(values[9:].T))["mean"],
        values.mean(0),
        atol=1e-14,
    )


@pytest.mark.medium
@pytest.mark.parametrize("keep", [0, 300, 512])
def test_means_and_probabilities_cover_the_draws_past_the_first(monkeypatch, keep):
    monkeypatch.setattr(summary, "INTERVAL_DRAWS", 100)
    monkeypatch.setattr(
        chunking, "draws_per_chunk", lambda _, __, most=512, *more: min(256, int(most) // 2)
    )
    scenarios = {"a": {}, "b": {"parameters": {"R0": 2.2}}, "c": {"parameters": {"R0": 2.7}}}
    result = ensemble.run(STUDY | {"keep": keep, "scenarios": scenarios})
    assert (result["metrics"]["draw"] == np.arange(3000)).all()
    peaks = result["metrics"]["infectious_peak"].values[0].astype(float)
    found = result["summary"]["infectious_peak"]
    np.testing.assert_allclose(found.sel(statistic="mean"), peaks.mean(0), rtol=1e-13)
    np.testing.assert_allclose(found.sel(statistic="median"), np.median(peaks[:100], 0))
    lower = result["comparison"]["infectious_peak"].sel(statistic="probability_lower")
    np.testing.assert_array_equal(lower, (peaks[:, 1:] < peaks[:, :1]).mean(0))


@pytest.mark.parametrize("draws", [1, 10_000, 10_001, 3_000_001, 2**30])
def test_chunks_fill_whole_blocks_and_ignore_the_machine(monkeypatch, draws):
    study = read_study(CONFIGS / "age_triage.yaml", draws)
    measures = measures_of(study)
    planned = chunking.Chunking(study, measures, np.dtype("float32"))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert chunking.Chunking(study, measures, np.dtype("float64")).chunks == planned.chunks
    edges = [0, *(chunk.stop for chunk in planned.chunks)]
    assert [chunk.start for chunk in planned.chunks] == edges[:-1] and edges[-1] == draws
    for column in planned.columns.values():
        own = [c for c in planned.chunks if c.start < column.draws]
        assert all(c.start % column.block == 0 or planned.is_in_pieces(column, c) for c in own)


def own_sir():
    def step(state, p, day):
        s, i = state["people"]
        new = p["R0"] / 10 * s * i / 1e5
        return {"people": jnp.array([s - new, i + new - i / 10]), "infectious": i + new - i / 10}

    return ensemble.StepModel(
        initial=lambda p: {"people": jnp.array([99_990, 10]), "infectious": 10},
        step=step,
        parameters={"R0": {"default": 2, "min": 0}},
        outputs=["infectious"],
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_a_users_own_step_gets_the_same_sweep(engine):
    halved = {"interventions": [{"parameter": "R0", "scale": 0.5, "from_day": 60}]}
    study = {
        "parameters": {"R0": UNKNOWNS["R0"]},
        "draws": 64,
        "outputs": "infectious",
        "scenarios": {"a": {}, "b": halved},
    }
    own = ensemble.run(study | {"model": own_sir()}, engine=engine, precision="float64")
    filed = ensemble.run(study | {"model": "sir", "integrator": "euler"}, precision="float64")
    xr.testing.assert_allclose(own["bands"].to_dataset(), filed["bands"].to_dataset(), rtol=1e-10)


def test_the_pure_function_takes_traced_delays():
    model = ensemble.load_model("seir_testing")
    found = jax.vmap(lambda n: model.simulate({"delay_order": n})["infectious"])(
        jnp.array([1.0, 9.0])
    )
    assert found.max(1).tolist() == pytest.approx([124_151.0, 178_950.6], rel=1e-4)
    expected = curve({"model": "incubation_queue"})["incubating"]
    queue = jax.jit(
        lambda n: ensemble.load_model("incubation_queue").simulate({"incubation_max_days": n})
    )
    np.testing.assert_allclose(queue(14.0)["incubating"], expected, atol=30)
    with pytest.raises(ensemble.InputError, match='Did you mean "R0"'):
        model.simulate({"r0": 2})
