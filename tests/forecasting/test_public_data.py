"""The shipped studies on public data, scored on what happened after their last day."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from support import CONFIGS, command

import ensemble

pytestmark = pytest.mark.slow


def forecast(study, data, folder, *flags):
    done = command("fit", CONFIGS / study, "--data", data, "-o", folder, "--no-report", *flags)
    assert done.returncode == 0, done.stderr
    assert ensemble.load(folder).attrs["engine"] == "fused"
    return folder / "forecast.csv"


def test_delphi_against_its_authors_errors(tmp_path, shared):
    series = shared / "data/delphi/backtest_series.csv"
    authors = pd.read_csv(shared / "data/delphi/backtest_errors.csv", index_col="region")
    rows = pd.read_csv(forecast("delphi_fit.yaml", series, tmp_path, "--until", "2020-04-24"))
    rows = rows[rows.output_type_id == 0.5].merge(
        pd.read_csv(series), left_on=["location", "target_end_date"], right_on=["region", "date"]
    )
    assert (rows.date.min(), rows.date.max()) == ("2020-04-25", "2020-05-09")
    errors = {}
    for column in ("cases", "deaths"):
        own = rows[(rows.target == f"cum {column[:-1]}") & (rows[column] > 0)]
        by_region = (100 * (own.value / own[column] - 1).abs()).groupby(own.region).mean()
        errors[column] = by_region[authors.index].median(skipna=False)
    print(errors)
    assert errors["deaths"] < 7.1
    assert errors["cases"] < 3.9, "worse than the figure in docs/validation.md"
    if errors["cases"] >= 3.2:
        pytest.xfail(f"cases are {errors['cases']:.2f}% off, and the authors' were 3.2% off")


@pytest.mark.parametrize("day", ["2020-05-11", "2020-05-18"])
def test_us_deaths_against_the_forecast_hub(tmp_path, shared, day):
    folder = shared / "data/hub" / day
    path = forecast("us_state_deaths.yaml", folder / "known.csv", tmp_path)
    scorer = [sys.executable, shared / "tools/score_round.py", folder, path]
    scores = json.loads(subprocess.check_output(scorer))
    print(scores)
    ours = scores["forecast"]
    assert ours["mae"] < min(scores["delphi"]["mae"], scores["hub_baseline"]["mae"])
    assert ours["coverage95"] >= 0.85 and ours["wis"] <= 1.15 * scores["hub_ensemble"]["wis"]


def test_italys_wards_intensive_care_and_deaths_fit_together(tmp_path, shared):
    forecast("italy.yaml", next(shared.glob("data/series/italy*")), tmp_path)
    result = ensemble.load(tmp_path)
    for column, seen in result["observed_data"].data_vars.items():
        ends = [0.025, 0.975]
        low, high = result["posterior_predictive"][column].quantile(ends, ["chain", "draw"])
        assert ((low <= seen) & (seen <= high)).mean() > 0.85 and (high / low).median() < 3
    spread = result["bands"]["R_t"].sel(quantile=0.5)
    assert spread.sel(date="2020-03-03") > 2 and spread.sel(date="2020-04-15") < 1
