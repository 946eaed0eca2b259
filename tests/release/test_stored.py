"""Results of format version 1 open whole. The files in format1 must never be remade."""

import json

import numpy as np
import pytest
from support import ROOT, STORED, unpacked

import ensemble
from ensemble.report.page import write_report

SUMS = json.loads((STORED / "sums.json").read_text())


@pytest.mark.parametrize("kind", SUMS)
def test_a_stored_result_opens_whole_and_makes_a_report(tmp_path, kind):
    tree = ensemble.load(unpacked(kind, tmp_path))
    assert (tree.attrs["format_version"], tree.attrs["kind"]) == (1, kind)
    for path, (dims, total) in SUMS[kind].items():
        assert " ".join(tree[path].dims) == dims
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


def test_a_newer_format_is_refused_by_name(tmp_path):
    path = unpacked("sweep", tmp_path) / "result.zarr/.zattrs"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ensemble.InputError, match="format version 99"):
        ensemble.load(tmp_path)
