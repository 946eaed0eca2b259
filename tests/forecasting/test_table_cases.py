"""The agencies' tables in ../shared/cases, each with the result that it should give."""

import numpy as np
import pandas as pd
import pytest
import yaml
from click.testing import CliRunner

import ensemble
from ensemble.cli.commands import ensemble as commands
from ensemble.forecasting.hub_files import write_forecast
from ensemble.inference.data.reading import read_regions
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study


@pytest.fixture
def case(shared, monkeypatch):
    def load(name):
        path = shared / "cases" / name
        monkeypatch.chdir(path.parent)
        return yaml.safe_load(path.read_text(encoding="utf-8"))

    return load


def regions_of(data):
    study = read_study(data)
    return read_regions(study, read_request(study))


@pytest.mark.parametrize(
    ("arguments", "rows", "note"),
    [
        ("city_state cases --add-rows", "2021-03-07,1135 2021-03-14,1318", '"WithIsland"'),
        ("undated CASES --add-rows", "2021-03-13,8 2021-03-14,13", "without a date"),
        ("swedish_weeks fall", "2021-03-14,5 2021-03-21,9", "ISO"),
        ("swedish_weeks fall --year år --week veckonummer", "2021-04-04,20", "ISO"),
        ("total_and_week cases --add-rows", "2021-03-07,1100", 'left out: "Country"'),
        ("sundays casos", "2024-01-07,20", "dated_by: first_day"),
        ("sundays casos --dated-by first_day", "2024-01-07,20", "is the first day"),
    ],
)
def test_what_the_data_command_prints(shared, arguments, rows, note):
    name, *flags = arguments.split()
    path = str(shared / f"cases/tables/{name}.csv")
    result = CliRunner().invoke(commands, ["data", path, "--column", *flags])
    assert rows in " ".join(result.stdout.split()) and note in result.stderr


@pytest.mark.parametrize(
    "form", ["square", "destination_first", "no_diagonal", "blank_diagonal", "generator"]
)
def test_travel(case, form):
    data = case("tables/travel.yaml")
    data["model"]["flows"][0]["move"]["place"]["matrix"] = f"travel_{form}.csv"
    study = read_study(data)
    right = [[0, 0.1, 0.02], [0.3, 0, 0.04], [0.05, 0.06, 0]]
    assert study.model.flows[0].move.matrix.tolist() == right and not study.warnings


def test_sundays(case):
    data = case("tables/sundays.yaml")
    assert "dated_by" in str(*regions_of(data)[0].notes)
    data["fit"]["observe"]["casos"]["dated_by"] = "first_day"
    (region,) = regions_of(data)
    assert str(region.date_of(region.last_day)) == "2024-03-02" and not region.notes


def test_weekly_series(case):
    study = read_study(case("tables/weekly_series.yaml"))
    assert study.data["parameters"]["R0"]["series"]["0"] == 2 and not study.warnings


@pytest.mark.parametrize(
    ("name", "column", "keys", "people"),
    [
        ("age_and_sex", "pop", {"add_rows": True}, [195, 640]),
        ("age_and_sex", "pop", {"by": "sex"}, [[100, 95], [310, 330]]),
        ("age_and_province", "Total", {"where": {"Province": "South"}}, [120, 410]),
        ("age_and_province", "Total", {"by": "province"}, [[195, 120], [640, 410]]),
    ],
)
def test_two_columns_of_labels(case, name, column, keys, people):
    data = case("tables/age_and_sex.yaml")
    data["strata"]["age"] = {"table": f"{name}.csv", "columns": {"population": column}, **keys}
    study = read_study(data)
    assert study.scenarios[0].parameters["population"].tolist() == people and not study.warnings


def test_two_targets(case, tmp_path):
    request = read_request(study := read_study(case("tables/two_targets.yaml")))
    draws = [dict.fromkeys(["admissions", "ed"], np.ones((1, 400, 4)))] * 2
    write_forecast(tmp_path, study, request, read_regions(study, request), draws)
    samples = pd.read_csv(tmp_path / "forecast.csv").query("output_type == 'sample'")
    assert samples.groupby("output_type_id").size().tolist() == [4] * 400


def test_increments(case):
    data = case("posteriors/increments.yaml")
    assert "versions: add" in " ".join(map(str, regions_of(data)[0].notes))
    data["fit"]["versions"] = "add"
    assert regions_of(data)[0].reports["cases"].value.tolist() == [700] * 7 + [630, 490, 280]


@pytest.mark.medium
def test_zeros_left_out(case):
    draws = ensemble.fit(case("posteriors/zeros_left_out.yaml"))["posterior"]["R0"]
    assert np.quantile(draws, [0.025, 0.5, 0.975]) == pytest.approx([2.341, 2.395, 2.45], abs=0.012)
