"""The functions' keywords, and results as tables."""

import inspect
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import CONFIGS, said, unpacked

import ensemble
from ensemble.api.options import Options
from ensemble.results import exports

COMPUTE = {"engine", "precision", "device"}
WITHOUT = {
    "run": set(),
    "decide": set(),
    "sensitivity": {"draws_as"},
    "fit": COMPUTE,
    "backtest": {*COMPUTE, "draws_as"},
}
pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


@pytest.mark.parametrize("name", WITHOUT)
def test_options_are_described_keywords_with_the_commands_defaults(name):
    function = getattr(ensemble, name)
    parameters = inspect.signature(function).parameters
    assert Options.model_fields.keys() - parameters.keys() == WITHOUT[name]
    for key, parameter in parameters.items():
        assert function.__doc__.count(f"    {key}: ") == 1
        if key in Options.model_fields:
            assert parameter.default == Options.model_fields[key].default
    with pytest.raises(ensemble.InputError, match='Did you mean "output"'):
        function({}, ouptut="a")
    for key in WITHOUT[name]:
        with pytest.raises(ensemble.InputError, match="does not apply"):
            function({}, **{key: "cpu"})


def test_the_package_says_that_it_is_typed():
    assert Path(ensemble.__file__).with_name("py.typed").is_file()


@pytest.mark.medium
@pytest.mark.parametrize("kind", ["sweep", "sensitivity", "fit", "pooled", "backtest", "decide"])
def test_every_group_is_a_table_and_equals_its_file(kind, tmp_path):
    result = ensemble.load(unpacked(kind, tmp_path))
    for name, group in result.children.items():
        table = ensemble.table(result, name)
        assert len(table) and table.columns.is_unique
        if name != "decision":  # As in its file, the first value may be the winner's name.
            assert all(table[x].dropna().map(type).nunique() <= 1 for x in table), name
        if name == "forecasts":
            cell = table.iloc[-1]
            own = group.to_dataset().sel({dim: cell[dim] for dim in group.dims})
            assert (cell["forecast"], cell["as_of"]) == (own["forecast"], own["as_of"].values)
        if (path := tmp_path / f"{name}.csv").exists():
            table.to_csv(tmp_path / "table", index=False)
            found, written = pd.read_csv(tmp_path / "table"), pd.read_csv(path)
            assert list(found) == list(written)
            found, written = (x.sort_values(list(x), ignore_index=True) for x in (found, written))
            pd.testing.assert_frame_equal(found, written, check_dtype=False)
        elif "draw" in group.dims:
            total = sum(np.nansum(v.values, dtype=float) for v in group.data_vars.values())
            columns = [column for column in table if column.partition("[")[0] in group.data_vars]
            assert np.nansum(table[columns].to_numpy(float)) == pytest.approx(total)
    with pytest.raises(ensemble.InputError, match="has no group"):
        ensemble.table(tmp_path, "band")


@pytest.mark.medium
def test_draws_are_written_as_csv_and_parquet(tmp_path, monkeypatch):
    monkeypatch.setattr(exports, "_BLOCK_VALUES", 100)
    monkeypatch.setattr("ensemble.report.page.write_report", lambda _, path, __: path.touch())
    study = {
        "model": "sir",
        "days": 3,
        "start_date": "2021-01-01",
        "strata": {"age": ["young", "old"]},
        "by": ["age"],
        "parameters": {"R0": stats.invgamma(9, scale=20)},
        "scenarios": {"a": {}, "=1+1": {"parameters": {"infectious_days": 4}}},
    }
    result = ensemble.run(study, draws=9, output=tmp_path, report=False, draws_as="csv")
    said("report", tmp_path, "--draws-as", "parquet")
    for name in ("prior", "metrics", "prior_predictive"):
        table = ensemble.table(result, name)
        pd.testing.assert_frame_equal(
            pd.read_parquet(tmp_path / f"{name}.parquet"), table, check_dtype=False
        )
        written = pd.read_csv(tmp_path / f"{name}.csv", parse_dates=["date"] * ("date" in table))
        table = table.replace({"=1+1": "'=1+1"})
        pd.testing.assert_frame_equal(written, table, check_dtype=False)
    for name in ("bands", "summary", "comparison"):  # Even the rows' order is that of the file.
        table = ensemble.table(result, name).replace({"=1+1": "'=1+1"})
        written = pd.read_csv(tmp_path / f"{name}.csv", parse_dates=["date"] * ("date" in table))
        pd.testing.assert_frame_equal(written, table, check_dtype=False)
    table = ensemble.table(result, "prior_predictive")
    row = table.query("draw == 7 and scenario == 'a' and day == 2").iloc[-1]
    curve = result["prior_predictive"]["infectious"].sel(chain=0, draw=7, scenario="a", day=2)
    assert row["infectious[old]"] == curve.sel(age="old") and row["date"] == pd.Timestamp(
        "2021-01-03"
    )


@pytest.mark.slow
def test_tables_and_results_in_memory_reach_workers_and_equal_those_on_disk(tmp_path):
    priors = {"beta": stats.weibull_min(3, scale=2), "gamma": stats.gamma(4, scale=0.1)}
    study = {
        "model": CONFIGS / "models/school_sir.yaml",
        "start_date": "1978-01-21",
        "days": 20,
        "parameters": priors,
        "fit": {"observe": {"in_bed": "infectious"}, "method": "laplace"},
    }
    path, options = CONFIGS / "boarding_school.csv", {"draws": 64, "report": False}
    counts = pd.read_csv(path, index_col=0, parse_dates=True, comment="#")["in_bed"]
    on_disk = ensemble.fit(study, data=path, output=tmp_path, **options)
    in_memory = ensemble.fit(study, data=counts[::-1], workers=1, **options)
    assert in_memory["posterior"].equals(on_disk["posterior"])

    stored = json.loads(in_memory.attrs["study"])
    with pytest.raises(ensemble.InputError, match="stored study lacks the DataFrame in memory"):
        ensemble.fit(stored)
    with pytest.raises(ensemble.InputError, match="--overwrite"):
        ensemble.fit(study, data=counts + 1, output=tmp_path, **options)

    scenarios = {"a": {}, "b": {"parameters": {"gamma": stats.invgamma(40, scale=20)}}}
    first, second = (
        ensemble.run(study | {"draws_from": fit, "scenarios": scenarios}, workers=workers)
        for fit, workers in ((tmp_path, None), (in_memory, 1))
    )
    assert first["metrics"].equals(second["metrics"])
