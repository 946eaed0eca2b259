"""Names that a disk of macOS or Windows takes for one."""

import json
import unicodedata

import numpy as np
import pytest
import xarray as xr
import zarr

import ensemble
from ensemble.results.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


def fold(name):
    return unicodedata.normalize("NFD", name).casefold()


def copy_as_to_a_laptop(source, target):
    """The first spelling of a name makes the folder, and any other leads to the same one."""
    target.mkdir(exist_ok=True)
    for entry in sorted(source.iterdir()):
        twins = [other for other in target.iterdir() if fold(other.name) == fold(entry.name)]
        if twins and not (target / entry.name).exists():
            (target / entry.name).symlink_to(twins[0])
        if entry.is_dir():
            copy_as_to_a_laptop(entry, target / entry.name)
        else:
            (target / entry.name).write_bytes(entry.read_bytes())
    return target


@pytest.fixture
def laptop_disk(monkeypatch):
    """A new array's name leads to an existing folder that differs only in case or form."""
    create = zarr.Group.create_array

    def create_array(group, name, **options):
        folder = group.store.root / group.path
        for other in list(folder.iterdir()):
            if fold(other.name) == fold(name) and not (folder / name).exists():
                (folder / name).symlink_to(other)
        return create(group, name, **options)

    monkeypatch.setattr(zarr.Group, "create_array", create_array)
    monkeypatch.setattr("ensemble.results.store.disk_confuses", lambda _, a, b: fold(a) == fold(b))


def stored(folder, dataset):
    store = Store(folder)
    store.write("group", dataset)
    store.finish({})
    return folder


@pytest.mark.parametrize(
    "names", [["I", "i", "i+2", "I+2"], ["caf\u00e9", "cafe\u0301", "CAF\u00c9"], ["Date", "DAY"]]
)
def test_variables_and_coordinates_keep_their_names(tmp_path, laptop_disk, names):
    dates = np.datetime64("2020-03-01", "ns") + np.arange(2).astype("m8[D]")
    dataset = xr.Dataset(
        {name: (("day", f"{name}_of"), np.full((2, 1), i)) for i, name in enumerate(names)},
        {"day": [0, 1], "date": ("day", dates), **{f"{name}_of": [name] for name in names}},
    )
    here = stored(tmp_path / "here", dataset)
    for folder in (here, copy_as_to_a_laptop(here, tmp_path / "copy")):
        tree = ensemble.load(folder)
        xr.testing.assert_identical(tree["group"].to_dataset(), dataset)
        assert tree.attrs == {"format_version": 1}


def test_names_that_meet_in_no_group_are_stored_as_they_are(tmp_path):
    store = Store(tmp_path)
    for group, name in (("a", "I"), ("b", "i")):
        store.write(group, xr.Dataset({name: ("x", [1])}))
    store.finish({})
    assert json.loads((store.path / ".zattrs").read_text()) == {"format_version": 1}
    assert list(xr.open_datatree(store.path)["b"].data_vars) == ["i"]


def test_stand_ins_are_used_only_where_the_disk_needs_them(tmp_path):
    (tmp_path / "probe").mkdir()
    folds = (tmp_path / "PROBE").exists()
    stored(tmp_path, xr.Dataset({"I": ("x", [1]), "i": ("x", [2])}))
    plain = xr.open_datatree(tmp_path / "result.zarr")["group"]
    assert {k: v.item() for k, v in plain.data_vars.items()} == {"I": 1, "i+2" if folds else "i": 2}
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["probe", "result.zarr"]


def test_an_older_store_opens_where_it_is_whole_and_is_refused_where_it_is_not(tmp_path):
    tree = xr.DataTree.from_dict({"bands": xr.Dataset({"I": ("x", [1]), "i": ("x", [2])})})
    if (tmp_path.parent / tmp_path.name.upper()).exists():
        pytest.skip("needs a disk that tells case apart")
    tree.attrs["format_version"] = 1
    tree.to_zarr(tmp_path / "linux/result.zarr", zarr_format=2)
    assert ensemble.load(tmp_path / "linux")["bands"]["i"].item() == 2
    with pytest.raises(ensemble.InputError, match="in one folder"):
        ensemble.load(copy_as_to_a_laptop(tmp_path / "linux", tmp_path / "laptop"))


@pytest.mark.slow
def test_a_sweep_with_outputs_and_unknowns_that_differ_in_case(tmp_path, laptop_disk):
    model = {
        "parameters": {"K": 1, "k": 1},
        "compartments": {"I": 0, "i": 0},
        "flows": [{"to": "I", "people_per_day": "K"}, {"to": "i", "people_per_day": "k"}],
    }
    unknowns = {"K": {"uniform": [10, 20]}, "k": {"uniform": [1, 2]}}
    study = {"model": model, "parameters": unknowns, "days": 4, "outputs": ["I", "i"]}
    ensemble.run(study, draws=64, output=tmp_path / "here")
    tree = ensemble.load(copy_as_to_a_laptop(tmp_path / "here", tmp_path / "copy"))
    for output, rate, mean in (("I", "K", 15), ("i", "k", 1.5)):
        finals = tree["metrics"][f"{output}_final"].squeeze("scenario")
        np.testing.assert_allclose(finals, 4 * tree["prior"][rate], rtol=1e-5)
        found = tree["summary"][f"{output}_final"].sel(statistic="mean")
        assert found.item() == pytest.approx(4 * mean, rel=0.01)
