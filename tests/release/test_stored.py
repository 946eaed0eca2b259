"""Results of format version 1 open whole. The files in format1 must never be remade."""

import functools
import json

import numpy as np
import pytest
from support import ROOT, STORED, unpacked

import ensemble
from ensemble.report.page import write_report

SUMS = json.loads((STORED / "sums.json").read_text())
KINDS = {"chance": "sweep", "pooled": "fit"}
JOBS = {
    "chance": (ensemble.run, "bands comparison summary"),
    "decide": (ensemble.decide, "bands decision goal information ranking trade_off"),
    "pooled": (ensemble.fit, "bands forecast summary"),
    "backtest": (
        functools.partial(ensemble.backtest, start="2024-12-14", until="2024-12-21"),
        "forecast scores summary",
    ),
}


@pytest.mark.parametrize("kind", SUMS)
def test_a_stored_result_opens_whole_and_makes_a_report(tmp_path, kind):
    tree = ensemble.load(unpacked(kind, tmp_path))
    assert (tree.attrs["format_version"], tree.attrs["kind"]) == (1, KINDS.get(kind, kind))
    for path, (dims, total) in SUMS[kind].items():
        assert " ".join(tree[path].dims) == dims
        if isinstance(total, list):
            assert tree[path].values.tolist() == total
        else:
            assert np.nansum(tree[path].values.astype(float)) == pytest.approx(total, rel=1e-12)
    write_report(tree, tmp_path / "report.html")
    assert "How to run it again" in (tmp_path / "report.html").read_text(encoding="utf-8")
    reference = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    assert all(f"`{group}`" in reference for group in tree.children)


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_stored_fit_gives_draws_and_a_stored_sweep_runs_again(tmp_path):
    fit = unpacked("fit", tmp_path / "fit")
    assert ensemble.run({"model": "sir", "days": 5, "draws_from": fit}).attrs["draws"] == 16
    before = ensemble.load(unpacked("sweep", tmp_path / "sweep"))
    # Left open, the step would be refined: this fast epidemic is 0.1% off at a whole day.
    again = ensemble.run(json.loads(before.attrs["study"]) | {"step": 1})
    for name, values in before["metrics"].data_vars.items():
        np.testing.assert_allclose(again["metrics"][name], values, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_a_stored_fit_with_chance_is_retraced_by_todays_samplers(tmp_path):
    fit = ensemble.load(unpacked("fit_with_chance", tmp_path))
    model = json.loads(fit.attrs["study"])["model"]
    again = ensemble.run({"model": model, "stochastic": True, "draws_from": tmp_path})
    stored = fit["courses"]["last_state"].sel(compartment="I").values.T.ravel()
    np.testing.assert_array_equal(again["prior_predictive"]["I"][0, :, 0, 12], stored)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
@pytest.mark.parametrize("kind", JOBS)
def test_a_new_result_has_all_that_the_stored_one_has(tmp_path, monkeypatch, kind):
    monkeypatch.chdir(unpacked(kind, tmp_path))
    stored, (job, tables) = ensemble.load("."), JOBS[kind]
    new = job(json.loads(stored.attrs["study"]), output="again", report=False)
    assert set(new.attrs) >= set(stored.attrs)
    assert {path.stem for path in tmp_path.glob("again/*.csv")} >= set(tables.split())
    for name, group in stored.children.items():
        for key, variable in group.variables.items():
            assert new[name][key].sizes == variable.sizes
            assert set(new[name][key].attrs) >= set(variable.attrs)


def test_a_newer_format_is_refused_by_name(tmp_path):
    path = unpacked("sweep", tmp_path) / "result.zarr/.zattrs"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ensemble.InputError, match="format version 99"):
        ensemble.load(tmp_path)
