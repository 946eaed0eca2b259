"""The stored files, and names that a disk of macOS or Windows takes for one."""

import json
import unicodedata
from pathlib import Path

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
    mkdir = Path.mkdir

    def make_folder(path, *arguments, **options):
        for other in list(path.parent.iterdir()) if path.parent.is_dir() else []:
            if fold(other.name) == fold(path.name) and not path.exists():
                path.symlink_to(other)
        mkdir(path, *arguments, **options)

    monkeypatch.setattr(Path, "mkdir", make_folder)
    monkeypatch.setattr("ensemble.results.store.disk_confuses", lambda _, a, b: fold(a) == fold(b))


def stored(folder, dataset):
    store = Store(folder)
    store.write("group", dataset)
    store.finish({})
    return folder


def test_the_files_are_those_that_the_zarr_library_writes(tmp_path, monkeypatch):
    monkeypatch.setattr("ensemble.results.store._CHUNK_BYTES", 100)
    random = np.random.default_rng(0)
    variables = {
        "ragged": (("chain", "draw", "x"), random.random((2, 7, 3), "f4"), {"low": np.nan}),
        "transposed": (("x", "draw"), random.integers(9, size=(7, 3)).T),
        "flags": ("draw", random.random(7) < 0.5),
        "single": ((), 2.5),
        "word": ((), "caf\u00e9"),
        "empty": (("none", "x"), np.zeros((0, 3))),
    }
    dataset = xr.Dataset(variables, {"x": np.array(["a", "", "long"], object)}, {"n": 1})
    ours, theirs = stored(tmp_path, dataset) / "result.zarr", tmp_path / "theirs"
    root = zarr.create_group(theirs, zarr_format=2, attributes={"format_version": 1})
    group = root.create_group("group", attributes=dataset.attrs)
    for name, array in zarr.open_group(ours, use_consolidated=False)["group"].arrays():
        options = {"attributes": dict(array.attrs), "config": {"write_empty_chunks": True}}
        zarr.create_array(
            theirs,
            name=f"{group.path}/{name}",
            shape=array.shape,
            dtype=array.dtype,
            chunks=array.chunks,
            compressors=array.compressors,
            fill_value=None,
            zarr_format=2,
            **options,
        )[...] = dataset[name].values
    zarr.consolidate_metadata(theirs, zarr_format=2)

    def contents(store):
        return {
            file.relative_to(store): json.loads(file.read_bytes(), parse_constant=str)
            if file.name.startswith(".")
            else file.read_bytes()
            for file in store.rglob("*")
            if file.is_file()
        }

    assert contents(ours) == contents(theirs) and Path("group/ragged/0.1.0") in contents(ours)
    xr.testing.assert_identical(ensemble.load(tmp_path)["group"].to_dataset(), dataset)


@pytest.mark.parametrize("name", ["..", "../up", ""])
def test_no_name_leads_out_of_its_group(tmp_path, name):
    with pytest.raises(ValueError, match="cannot name"):
        stored(tmp_path, xr.Dataset({name: ("x", [1])}))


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
