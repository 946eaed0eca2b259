"""Which rounds a backtest has, what they are scored against, and the baseline."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from revised_data import study_of, vintages
from scipy import stats

from ensemble.errors import InputError
from ensemble.forecasting.backtesting.baseline import flat_forecast
from ensemble.forecasting.backtesting.outcomes import values_at
from ensemble.forecasting.backtesting.rounds import read_rounds
from ensemble.forecasting.hub_files import HUB_LEVELS
from ensemble.inference.data.observations import Observations
from ensemble.inference.data.reading import open_data
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

ROWS = vintages({"a": [0.8]})


@pytest.fixture
def rounds_of(tmp_path):
    def run(rows, start, until):
        study = read_study(study_of(rows, tmp_path / "data.csv"))
        request, start = read_request(study, until=until), datetime.date.fromisoformat(start)
        rounds, warnings = read_rounds(study, request, open_data(study, request), start)
        return [f"{own.as_of:%d} for {own.reference:%d}" for own in rounds], warnings

    return run


@pytest.mark.parametrize("dates", [("2024-12-11", "2024-12-18"), ("2024-12-14", "2024-12-21")])
def test_a_round_is_chosen_by_its_version_or_its_reference_date(rounds_of, dates):
    assert rounds_of(ROWS, *dates) == (["11 for 14", "18 for 21"], [])


@pytest.mark.parametrize(("again", "used"), [("2024-12-13", "13"), ("2024-12-16", "11")])
def test_a_second_version_of_a_week_counts_only_if_it_is_in_time(rounds_of, again, used):
    extra = ROWS[ROWS.as_of == "2024-12-11"].assign(as_of=again).to_csv(index=False, header=False)
    rows = pd.read_csv(io.StringIO(ROWS.to_csv(index=False) + extra))
    rounds, warnings = rounds_of(rows, "2024-12-14", "2024-12-17")
    assert rounds == [f"{used} for 14"]
    assert ["A hub closes sooner" in warning for warning in warnings] == [True] * (used == "13")


def test_without_versions_rounds_are_weekly_and_warned_of(rounds_of):
    rows = ROWS[ROWS.as_of == ROWS.as_of.max()].drop(columns="as_of")
    rounds, (warning,) = rounds_of(rows, "2024-12-07", "2024-12-20")
    assert rounds == ["07 for 14", "14 for 21"] and "no earlier versions" in warning


@pytest.mark.parametrize("dates", [("2024-12-21", "2024-12-14"), ("2025-06-01", "2025-07-01")])
def test_dates_without_a_round_are_refused(rounds_of, dates):
    with pytest.raises(InputError, match=r"after its end|no round"):
        rounds_of(ROWS, *dates)


def test_an_outcome_needs_its_whole_span():
    ends = np.array([*range(1, 15), 16, 17, 18, 19, 20, 21, 29])
    reports = Observations(np.append(ends[:-1] - 1, 21), ends, ends * 1.0, 1)
    found = values_at(reports, np.array([0, 7, 14, 21, 28, 29, 35]), 7)
    assert_array_equal(found, [np.nan, 28, 77, np.nan, np.nan, np.nan, np.nan])


def test_the_baseline_of_a_random_walk_widens_with_the_root_of_the_horizon():
    ends = 7 * np.arange(-3000, 1)
    values = 1e5 + np.random.default_rng(0).normal(0, 10, len(ends)).cumsum()
    found = flat_forecast(Observations(ends - 7, ends, values, 7), np.array([7, 28]), 7, 7, False)
    assert_allclose(found[:, 11], values[-1])
    for row, sd in zip(found, (10, 20), strict=True):
        assert_allclose(row - values[-1], stats.norm.ppf(HUB_LEVELS, 0, sd), atol=0.15 * sd)


def test_the_baseline_of_a_running_total_keeps_its_last_increase():
    days = np.arange(-30, 1)
    found = flat_forecast(
        Observations(days, days, 500 + 3.0 * days, 1), np.array([5, 12]), 7, 0, True
    )
    assert_allclose(found, np.repeat([[515], [536]], 23, 1))
