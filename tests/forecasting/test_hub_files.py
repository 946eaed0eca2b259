"""Files for a hub, from draws that are given."""

import json

import numpy as np
import pandas as pd
import pytest
from revised_data import study_of, vintages

from ensemble.errors import InputError
from ensemble.forecasting.hub_files import HUB_LEVELS, write_forecast
from ensemble.forecasting.scoring import score
from ensemble.inference.data.reading import read_regions
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

DRAWS = np.linspace([0, 1000], [10, 1010], 101)[None]


@pytest.fixture
def written(tmp_path):
    def run(hub, scale=1.0, **observe):
        rows = vintages({"01": [], "02": []})
        rows = rows[(rows.place == "01") | (rows.date < "2025-01-04")]
        rows = rows.assign(cases=rows.cases * scale)
        study = read_study(study_of(rows, tmp_path / "data.csv", hub, **observe))
        request = read_request(study)
        regions = read_regions(study, request)
        write_forecast(tmp_path, study, request, regions, [{"cases": DRAWS * scale}] * 2)
        return pd.read_csv(tmp_path / "forecast.csv", dtype={"location": str})

    return run


def dates(rows):
    columns = ["location", "reference_date", "horizon", "target_end_date"]
    return rows[columns].drop_duplicates().to_numpy().tolist()


def test_a_hub_has_one_reference_date_even_for_a_region_that_is_behind(written, tmp_path):
    rows = written({"model": "team-model", "samples": 3})
    weeks = [["2025-01-11", 0, "2025-01-11"], ["2025-01-11", 1, "2025-01-18"]]
    assert dates(rows) == [[place, *week] for place in ("01", "02") for week in weeks]
    assert rows.value.dtype.kind == "i"
    paths = rows[rows.output_type == "sample"].groupby("output_type_id").value.agg(list)
    assert paths.tolist() == [[0, 1000], [5, 1005], [10, 1010]] * 2
    copy = tmp_path / "2025-01-11-team-model.csv"
    assert copy.read_bytes() == (tmp_path / "forecast.csv").read_bytes()


def test_without_a_hub_each_region_has_its_own_dates(written):
    assert dates(written(False))[::2] == [
        ["01", "2025-01-04", 1, "2025-01-11"],
        ["02", "2024-12-28", 1, "2025-01-04"],
    ]


@pytest.mark.parametrize("hub", [True, False])
def test_small_proportions_keep_their_digits(written, hub):
    rows = written(hub, 1.23e-7, errors="lognormal")
    np.testing.assert_allclose(rows.value[:23], HUB_LEVELS * 1.23e-6, rtol=1e-5)


def tasks(maximum=5000, levels=HUB_LEVELS, samples=3, **changes):
    ids = {
        "reference_date": {"optional": ["2025-01-11"]},
        "target": {"optional": ["cases"]},
        "horizon": {"optional": [0, 1]},
        "location": {"required": None, "optional": ["01", "02"]},
        "target_end_date": {"optional": ["2025-01-11", "2025-01-18"]},
    }
    limits = {"min_samples_per_task": samples, "max_samples_per_task": samples}
    outputs = {
        "quantile": {"output_type_id": {"required": list(levels)}, "value": {"maximum": maximum}},
        "sample": {"output_type_id_params": limits, "value": {"type": "integer"}},
    }
    task = {"task_ids": ids | changes, "output_type": outputs}
    return json.dumps({"rounds": [{"model_tasks": [task]}]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (tasks(target={"optional": ["case"]}), 'no target "cases"'),
        (tasks(horizon={"optional": [1, 2]}), 'no horizon "0"'),
        (tasks(location={"required": ["US"], "optional": ["01", "02"]}), 'the location "US"'),
        (tasks(age_group={"required": ["0-130"]}), "have the columns"),
        (tasks(levels=["low"]), "levels differ"),
        (tasks(samples=100), "100 samples, not 3"),
        (tasks(maximum=1), "from -inf to 1"),
        ("{", "not JSON"),
        ("[1]", "no hub's tasks"),
        ("[" * 100_000, "too deep"),
    ],
    ids=range(10),
)
def test_what_a_hub_would_reject_is_refused(written, tmp_path, text, cause):
    hub = {"samples": 3, "tasks": str(path := tmp_path / "tasks.json")}
    path.write_text(tasks())
    assert len(written(hub)) == 2 * 2 * 26
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        written(hub)


@pytest.mark.parametrize(("origin", "first"), [("2025-01-11", 0), ("2025-01-04", 1)])
def test_the_levels_and_columns_are_the_hubs_own(written, tmp_path, origin, first):
    text = tasks(
        levels=[0.025, 0.5, 0.875],
        reference_date={"optional": [origin]},
        horizon={"optional": [first, first + 1]},
    )
    text = text.replace("reference_date", "origin_date").replace("target_end_date", "target_date")
    (path := tmp_path / "tasks.json").write_text(text)
    ours = written({"model": "a-b", "samples": 3, "tasks": str(path)})
    rows = pd.read_csv(tmp_path / f"{origin}-a-b.csv")
    assert list(rows)[:4] == ["origin_date", "target", "horizon", "target_date"]
    assert rows.output_type_id[:3].tolist() == [0.025, 0.5, 0.875]
    assert rows.value[:6].tolist() == [0, 5, 9, 0, 5, 10]
    ahead = pd.to_datetime(rows.target_date) - pd.to_datetime(rows.origin_date)
    assert (ahead.dt.days == 7 * rows.horizon).all() and rows.horizon.min() == first
    assert ours.target_end_date.equals(rows.target_date)


@pytest.mark.parametrize(("compound", "paths"), [(["location", "target"], 12), (["location"], 6)])
def test_sample_ids_are_shared_only_within_a_compound_task(tmp_path, compound, paths):
    rules = json.loads(tasks(target={"optional": ["cases", "more"]}))
    sample = rules["rounds"][0]["model_tasks"][0]["output_type"]["sample"]
    sample["output_type_id_params"]["compound_taskid_set"] = compound
    (path := tmp_path / "tasks.json").write_text(json.dumps(rules))
    rows = vintages({"01": [], "02": []})
    hub = {"samples": 3, "tasks": str(path)}
    data = study_of(rows.assign(more=rows.cases), tmp_path / "data.csv", hub)
    observe = data["fit"]["observe"]
    observe["more"] = observe["cases"]
    request = read_request(study := read_study(data))
    draws = [dict.fromkeys(observe, DRAWS)] * 2
    write_forecast(tmp_path, study, request, read_regions(study, request), draws)
    samples = pd.read_csv(tmp_path / "forecast.csv").query("output_type == 'sample'")
    by_id = samples.groupby("output_type_id")
    assert len(by_id) == paths and (by_id[compound].nunique() == 1).all(axis=None)


def test_a_model_name_stays_out_of_paths(written):
    with pytest.raises(InputError, match="TEAM-MODEL"):
        written("../a-b")


FORECAST = """target,horizon,target_end_date,location,age_group,output_type,output_type_id,value
share,0,2025-01-11,01,young,quantile,0.5,0.0004
share,0,2025-01-11,01,old,quantile,0.5,0.0008
trend,0,2025-01-11,01,old,pmf,up,1
peak,NA,NA,01,old,quantile,0.5,7
"""
VERSIONS = """as_of,target,target_end_date,location,age_group,observation
2025-01-22,share,2025-01-11,01,young,0.0005
2025-01-15,share,2025-01-11,01,young,0.9
2025-01-15,share,2025-01-11,01,old,0.0005
2025-01-22,other,2025-01-11,01,old,44
"""
ORACLE = """target,target_end_date,location,age_group,output_type,output_type_id,oracle_value
share,2025-01-11,01,young,quantile,NA,0.0005
share,2025-01-11,01,old,quantile,NA,0.0005
share,2025-01-11,01,old,cdf,0.1,1
"""


@pytest.fixture
def scored(tmp_path):
    def run(truth, target=None, parquet=False):
        (tmp_path / "forecast.csv").write_text(FORECAST)
        (path := tmp_path / "truth.csv").write_text(truth)
        if parquet:
            rows = pd.read_csv(path, dtype={"location": str}, parse_dates=["target_end_date"])
            rows.to_parquet(path := path.with_suffix(".parquet"))
        return score(tmp_path / "forecast.csv", path, target, None)

    return run


@pytest.mark.parametrize("parquet", [False, True])
@pytest.mark.parametrize("truth", [VERSIONS, ORACLE], ids=["versions", "oracle"])
def test_a_hubs_truth_files_are_read_as_they_are(scored, truth, parquet):
    scores, unmatched, notes = scored(truth, parquet=parquet)
    assert (scores[-1].forecasts, unmatched, scores[-1].mae) == (2, 0, pytest.approx(0.0002))
    assert [note.split('"')[1] for note in notes if "cannot be scored" in note] == ["trend", "peak"]


@pytest.mark.parametrize(
    ("truth", "target", "reason"),
    [
        (VERSIONS, "trend", "no quantiles"),
        (VERSIONS, "peak", "no dates"),
        (VERSIONS.replace("share", "more"), "share", "does not observe it"),
        ("date,location,value\n2025-01-11,01,250\n", "share", "is a proportion"),
    ],
    ids=range(4),
)
def test_a_target_that_cannot_be_scored_is_named(scored, truth, target, reason):
    with pytest.raises(InputError, match=f'"{target}" cannot be scored: .*{reason}'):
        scored(truth, target)
