"""Scores of a forecast file alone. That of a point forecast is its absolute error."""

import numpy as np
import pandas as pd
import pytest
from revised_data import FINAL, SATURDAYS, vintages

from ensemble.forecasting.scoring import score

SATURDAY = np.datetime64("2021-01-02")
DAILY = dict.fromkeys(range(1, 22), 100)


@pytest.fixture
def scored(tmp_path):
    def run(forecast, observed, target="cases", span_days=None):
        """The number scored, their mean error, and the notes."""
        rows = {"target_end_date": SATURDAY + list(forecast), "value": list(forecast.values())}
        rows |= {"target": target, "output_type": "quantile", "output_type_id": 0.5}
        pd.DataFrame(rows).to_csv(tmp_path / "forecast.csv", index=False)
        seen = {"date": SATURDAY + list(observed), "observed": list(observed.values())}
        pd.DataFrame(seen).to_csv(tmp_path / "seen.csv", index=False)
        files = tmp_path / "forecast.csv", tmp_path / "seen.csv"
        scores, _, notes = score(*files, None, None, span_days)
        return scores[-1].forecasts, scores[-1].wis, " ".join(notes)

    return run


def test_days_are_added_up_for_a_weekly_count_and_a_flag_overrules(scored):
    forecast = {14: 710, 21: 710}
    count, error, notes = scored(forecast, DAILY)
    assert (count, error) == (2, 10) and "--span-days 1" in notes
    assert scored(forecast, DAILY, span_days=7) == (2, 10, "")
    assert scored(forecast, DAILY, span_days=1) == (2, 610, "")
    assert scored({14: 90}, DAILY, "wk inc flu hosp")[:2] == (1, 610)


def test_levels_and_running_totals_are_not_added_up(scored):
    count, error, notes = scored({14: 110, 21: 110}, DAILY)
    assert (count, error) == (2, 10) and "--span-days 7" in notes
    assert scored({14: 700, 21: 700}, DAILY, "cum death") == (2, 600, "")


@pytest.mark.parametrize("lost", [15, 18, 21])
def test_a_partly_observed_week_is_left_out(scored, lost):
    count, error, notes = scored({14: 710, 21: 0}, {d: n for d, n in DAILY.items() if d != lost})
    assert (count, error) == (1, 10) and "2021-01-23 are only partly observed" in notes


@pytest.mark.parametrize("days", [(14,), (14, 21), (7, 21), (0, 7, 14, 28)])
def test_weekly_observations_are_taken_as_they_are(scored, days):
    forecast = dict.fromkeys((7, 14, 21, 28), 710)
    assert scored(forecast, dict.fromkeys(days, 700))[:2] == (len(set(days) - {0}), 10)


def test_observations_that_turn_weekly(scored):
    observed = dict.fromkeys(range(1, 15), 100) | {21: 700, 28: 700}
    assert scored({14: 710, 21: 710, 28: 710}, observed)[:2] == (3, 10)


def test_models_are_ranked_on_the_forecasts_that_they_share(tmp_path):
    """The timid model skips the hard week, so its mean error is the lowest, but it is second."""
    errors = {"timid": {7: 4}, "poor": {7: 8, 14: 80}, "good": {7: 2, 14: 20}, "lone": {21: 1}}
    rows = [
        (model, SATURDAY + day, "quantile", 0.5, 100 + error)
        for model, own in errors.items()
        for day, error in own.items()
    ]
    columns = ["model_id", "target_end_date", "output_type", "output_type_id", "value"]
    pd.DataFrame(rows, columns=columns).to_csv(tmp_path / "all.csv", index=False)
    seen = pd.DataFrame({"date": SATURDAY + np.array([7, 14, 21]), "observed": 100})
    seen.to_csv(tmp_path / "seen.csv", index=False)
    scores = score(tmp_path / "all.csv", tmp_path / "seen.csv", None, None)[0]
    assert [(own.model, own.wis) for own in scores] == [
        ("good", 11),
        ("timid", 4),
        ("poor", 44),
        ("lone", 1),
    ]
    assert [own.relative_wis for own in scores] == pytest.approx([0.5, 1, 2, np.nan], nan_ok=True)


def test_observations_that_have_yet_to_change_are_named(tmp_path):
    vintages({"a": [0.6]}).rename(columns={"place": "location"}).to_csv(tmp_path / "seen.csv")
    rows = {"target_end_date": SATURDAYS[-2:], "location": "a", "value": FINAL[-2:]}
    rows |= {"output_type": "quantile", "output_type_id": 0.5}
    pd.DataFrame(rows).to_csv(tmp_path / "forecast.csv", index=False)
    (note,) = score(tmp_path / "forecast.csv", tmp_path / "seen.csv", None, "cases")[2]
    assert "provisional" in note and "2025-01-04" in note and "2024-12-28" not in note
