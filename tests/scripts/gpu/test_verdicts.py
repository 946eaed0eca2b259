"""The GPU check must be able to fail, and must say what it lacks."""

import launch
import numpy as np
import pytest
import xarray as xr
from gpu import stand_in
from gpu.comparison import compare

CURVES = xr.Dataset(
    {"dead": (("draw", "day"), [[0.0, 50, 100 - 1e-5, 100]])}, coords={"day": [0, 1, 2, 3]}
)


def result(day=3.0, peak=100.0, curves=1.0, bands=()):
    metrics = xr.Dataset({"dead_peak_day": ("draw", [day]), "dead_peak": ("draw", [peak])})
    band = xr.Dataset({"dead": ("day", np.r_[bands, np.ones(1000 - len(bands))])})
    groups = {"metrics": metrics, "prior_predictive": CURVES * curves, "bands": band}
    return xr.DataTree.from_dict(groups)


@pytest.mark.parametrize("change", [{"day": 2}, {"peak": 100.00001}, {"bands": [1.007]}])
def test_rounding_passes_unless_the_run_must_be_exact(change):
    assert not compare(result(**change), result(), CURVES, exact=False).problems
    assert compare(result(**change), result(), CURVES, exact=True).problems


@pytest.mark.parametrize(
    "change",
    [
        *({"day": day} for day in (1, 2.5, np.nan)),
        *({"peak": peak} for peak in (100.1, np.nan, np.inf)),
        {"curves": 1.0001},
        {"bands": [1.02]},
        {"bands": [1.007] * 20},
    ],
)
def test_any_other_difference_fails(change):
    assert len(compare(result(**change), result(), CURVES, exact=False).problems) == 1


def test_a_missing_group_fails():
    assert compare(result().drop_nodes("bands"), result(), CURVES, exact=False).problems


def test_missing_tools_are_named(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(stand_in, "TOOLS", tmp_path)
    with pytest.raises(SystemExit, match="2"):
        stand_in.require_tools()
    assert "jax-cuda12-pjrt" in capsys.readouterr().err


def test_only_the_gpu_scripts_make_the_launcher_install_cuda():
    assert launch.needs_gpu_tools(["python", "scripts/check_gpu.py"])
    assert not launch.needs_gpu_tools(["ensemble", "run", "study.yaml", "--device", "gpu"])
