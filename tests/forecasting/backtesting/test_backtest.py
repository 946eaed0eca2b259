"""Whole backtests: what they may know, how they are scored, and where they run."""

import io
import subprocess
import sys

import pandas as pd
import pytest
import xarray as xr
from revised_data import FINAL, SATURDAYS, study_of, vintages
from support import CONFIGS, command

import ensemble
from ensemble.forecasting.backtesting.task import RoundTask
from ensemble.forecasting.scoring import score

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")]

ROWS = vintages({"a": [0.6, 0.9], "b": [0.8]}, scatter=0.03)
DATES = {"start": "2024-12-07", "until": "2024-12-21"}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("backtest")
    study = study_of(ROWS, folder / "data.csv")
    return study, folder / "out", ensemble.backtest(study, output=folder / "out", **DATES)


def test_altering_what_was_published_later_changes_nothing_in_a_round(done, tmp_path):
    late = ROWS.as_of > "2024-12-14"
    newcomer = ROWS[late & (ROWS.place == "a")].assign(place="c")
    altered = pd.concat([newcomer, ROWS.assign(cases=ROWS.cases.where(~late, 3 * ROWS.cases))])
    other = ensemble.backtest(study_of(altered, tmp_path / "data.csv"), **DATES)
    for name in ("forecast", "baseline"):
        ours, theirs = (r["forecasts"][name].sel(region=["a", "b"]) for r in (done[2], other))
        xr.testing.assert_identical(ours.isel(round=[0, 1]), theirs.isel(round=[0, 1]))
        assert (theirs.isel(round=2) > ours.isel(round=2)).sel(quantile=0.5).all()


def test_a_round_is_the_fit_up_to_its_reference_date(done, tmp_path):
    study, folder, _ = done
    ensemble.fit(study, until="2024-12-14", output=tmp_path / "fit", report=False)
    name = "2024-12-14-ensemble-fit.csv"
    assert (tmp_path / "fit" / name).read_text() == (folder / "rounds" / name).read_text()


def test_scores_are_of_the_last_version_and_agree_with_the_file(done):
    _, folder, result = done
    outcome = result["forecasts"]["outcome"].sel(round="2024-12-07", region="a", horizon=0)
    assert outcome.item() == FINAL[SATURDAYS.get_loc("2024-12-07")]
    # In the last version, a tenth of this week's count has yet to arrive.
    finished = ROWS[(ROWS.place != "a") | (ROWS.date != "2024-12-28")]
    finished.rename(columns={"place": "location"}).to_csv(truth := folder.parent / "truth.csv")
    expected = score(folder / "forecast.csv", truth, None, "cases")[0][-1]
    found = result["summary"].dataset.sel(target="cases", horizon="all")
    assert [found[name].item() for name in expected._fields[2:7]] == pytest.approx(expected[2:7])
    # Steady growth is what the model has, and a flat line lacks.
    assert found["relative_wis"] < 0.6 and found["forecasts"] == 11
    page = (folder / "report.html").read_text()
    assert "Coverage by horizon" in page and "Forecasts of cases over outcomes: b" in page


def test_a_round_of_a_joint_fit_knows_nothing_later_either(tmp_path):
    dates = {"start": "2024-12-14", "until": "2024-12-14", "report": False}
    study = study_of(ROWS, tmp_path / "data.csv")
    study["fit"]["pooled"] = ["R0"]
    ensemble.backtest(study, output=tmp_path / "all", **dates)
    ROWS[ROWS.as_of <= "2024-12-14"].to_csv(tmp_path / "data.csv", index=False)
    ensemble.fit(study, output=tmp_path / "then", report=False)
    assert (tmp_path / "all/forecast.csv").read_text() == (
        tmp_path / "then/forecast.csv"
    ).read_text()


def test_a_stopped_backtest_carries_on(done, tmp_path, monkeypatch, capsys):
    study, folder, _ = done
    forecast, is_first_try = RoundTask.__call__, True

    def failing(task, chunk):
        if is_first_try and chunk.start == 2:
            raise KeyboardInterrupt
        return forecast(task, chunk)

    monkeypatch.setattr(RoundTask, "__call__", failing)
    with pytest.raises(KeyboardInterrupt):
        ensemble.backtest(study, output=tmp_path / "out", report=False, **DATES)
    is_first_try = False
    ensemble.backtest(study, output=tmp_path / "out", report=False, **DATES)
    assert "rounds: resuming" in capsys.readouterr().err
    assert (tmp_path / "out/forecast.csv").read_text() == (folder / "forecast.csv").read_text()


def test_a_cluster_gives_the_same(done):
    result = ensemble.backtest(done[0], workers=1, **DATES)
    xr.testing.assert_equal(result["scores"].to_dataset(), done[2]["scores"].to_dataset())


def test_three_rounds_of_flusight_agree_with_an_independent_scorer(tmp_path, shared):
    data = shared / "data/flusight"
    flags = ["--data", data / "vintages.csv.gz", "--observed", data / "observed.csv"]
    flags += ["--from", "2024-01-06", "--until", "2024-01-20", "-o", tmp_path / "out"]
    run = command("backtest", CONFIGS / "flusight.yaml", *flags)
    assert run.returncode == 0, run.stderr
    scorer = [sys.executable, shared / "tools/score_season.py", *tmp_path.glob("out/rounds/*")]
    printed = subprocess.check_output(scorer, text=True)
    print(printed)
    theirs = pd.read_csv(io.StringIO(printed), sep=r"\s+", skiprows=[1]).iloc[0]
    ours = pd.read_csv(tmp_path / "out/summary.csv").iloc[-1]
    assert theirs.rounds == 3
    assert [ours.wis, ours.coverage95] == pytest.approx([theirs.wis, theirs.coverage95], abs=0.001)
    assert ours.relative_wis == pytest.approx(theirs.to_baseline, rel=0.1)


@pytest.mark.parametrize("from_truth_file", [False, True])
def test_unfinished_outcomes_are_not_scored(shared, from_truth_file):
    cases = shared / "cases/posteriors"
    observed = cases / "unfinished.csv" if from_truth_file else None
    with pytest.warns(ensemble.EnsembleWarning, match="yet to change on 2024-04-13, 2024-04-20"):
        result = ensemble.backtest(
            cases / "unfinished.yaml", start="2024-03-30", until="2024-04-13", observed=observed
        )
    scores = result["summary"].sel(horizon="all")
    assert (scores["forecasts"].item(), scores["coverage95"].item()) == (1, 1)
