"""The correction for late reports, on data whose delays are known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from revised_data import FINAL, SATURDAYS, study_of, vintages

import ensemble
from ensemble.inference.data.nowcast import Arrival
from ensemble.inference.data.observations import Observations
from ensemble.inference.data.reading import read_regions
from ensemble.inference.predictive import draw_forecast, outstanding
from ensemble.inference.request import read_request
from ensemble.inference.schema import ObserveEntry
from ensemble.study.reading import read_study


@pytest.fixture
def regions_of(tmp_path):
    def run(rows, until=None, **observe):
        study = read_study(study_of(rows, tmp_path / "data.csv", **observe))
        return read_regions(study, read_request(study, until=until))

    return run


def scaled_up(region):
    """The observations over the shares that have arrived, and the relative variances of those."""
    seen = region.observations["cases"]
    share, variance = region.arrivals["cases"].over(seen)
    return seen.value / share, variance


def test_each_region_gets_its_own_steady_delay_back(regions_of):
    slow, prompt = regions_of(vintages({"slow": [0.6, 0.9], "prompt": []}))
    assert slow.reports["cases"].value[-1] == round(0.6 * FINAL[-1])
    for region in (slow, prompt):
        assert_allclose(scaled_up(region)[0], FINAL[-5:], rtol=0.002)
        assert scaled_up(region)[1].max() < 1e-5


def test_running_totals_are_corrected_by_their_increases(regions_of):
    rows = vintages({"a": [0.6]})
    rows["cases"] = rows.groupby("as_of").cases.cumsum()
    (region,) = regions_of(rows, values="cumulative")
    assert_allclose(scaled_up(region)[0], FINAL[-5:], rtol=0.002)


def test_proportions_are_corrected_like_counts(regions_of):
    rows = vintages({"a": [0.5]})
    (region,) = regions_of(rows.assign(cases=rows.cases / 1e6), values="levels", errors="lognormal")
    assert_allclose(scaled_up(region)[0], FINAL[-5:] / 1e6, rtol=0.002)


def test_a_missing_version_does_not_pass_for_a_larger_revision(regions_of):
    rows = vintages({"a": [0.6, 0.9]})
    (region,) = regions_of(rows[rows.as_of != "2024-12-18"])
    assert_allclose(scaled_up(region)[0], FINAL[-5:], rtol=0.002)


def test_the_stated_uncertainty_is_that_of_the_errors(regions_of):
    regions = regions_of(vintages({f"p{i}": [0.7] for i in range(100)}, scatter=0.15))
    values, variances = np.array([scaled_up(region) for region in regions])[:, :, -1].T
    errors, sd = values / FINAL[-1] - 1, np.sqrt(variances)
    # Three standard errors of 100 values.
    assert abs(errors.mean()) < 0.045 and 0.79 < (errors / sd).std() < 1.21
    assert sd.mean() == pytest.approx(0.15, rel=0.15)


@pytest.mark.parametrize("last_age", [2, 6])
def test_a_version_on_another_weekday_is_corrected_for_its_own_age(regions_of, last_age):
    published = SATURDAYS + pd.to_timedelta([4] * (len(SATURDAYS) - 1) + [last_age], "D")
    rows = [
        (as_of, date, "a", round(final * -np.expm1(-(as_of - date).days / 6)))
        for as_of in published
        for date, final in zip(SATURDAYS, FINAL, strict=True)
        if date < as_of
    ]
    (region,) = regions_of(pd.DataFrame(rows, columns=["as_of", "date", "place", "cases"]))
    error = np.log(scaled_up(region)[0][-1] / FINAL[-1])
    with_usual_factor = np.log(np.expm1(-last_age / 6) / np.expm1(-4 / 6))
    assert abs(error) < min(abs(with_usual_factor) / 2, np.sqrt(scaled_up(region)[1][-1]))
    assert any("2 days" in str(note) and "less sure" in str(note) for note in region.notes)


@pytest.mark.medium
@pytest.mark.parametrize("values", ["counts", "cumulative"])
def test_a_forecast_that_holds_incomplete_reports_is_as_unsure_as_they_are(tmp_path, values):
    random, days, rows = np.random.default_rng(1), pd.date_range("2024-10-06", periods=55), []
    for place in range(100):
        for last in range(30, len(days)):
            counts = np.full(last + 1, 1000.0)
            counts[-1] *= 0.5 * random.lognormal(0, 0.15)
            counts = (counts.cumsum() if values == "cumulative" else counts).round()
            columns = {"date": days[: last + 1], "place": f"p{place}", "cases": counts}
            rows.append(pd.DataFrame({"as_of": days[last], **columns}))
    source = study_of(pd.concat(rows), tmp_path / "data.csv", values=values)
    study = read_study(source)
    request = read_request(study)
    entry, forecast = request.section.observe["cases"], request.section.forecast
    # The data end on a Friday. With nothing expected on Saturday, only the revision is open.
    truth, expected = 1000 * (55 if values == "cumulative" else 6), np.zeros((400, 60))
    expected[:, :36] = 1000
    vague = np.full((400, 1), 100.0)
    drawn = np.array(
        [
            draw_forecast("cases", entry, forecast, region, expected, vague, random)[:, 0]
            for region in read_regions(study, request)
        ]
    )
    assert 0.79 < ((drawn.mean(1) - truth) / drawn.std(1)).std() < 1.21


def by_chance(mean, shares, places, seed=0):
    """Daily Poisson counts in daily versions, where `shares` of the cases are in at each lag."""
    random, days, rows = np.random.default_rng(seed), pd.date_range("2024-10-06", periods=40), []
    for place in range(places):
        arriving = random.poisson(mean * np.diff([0, *shares, 1]), (len(days), len(shares) + 1))
        for last in range(12, len(days)):
            lags = np.minimum(last - np.arange(last + 1), len(shares))
            counts = arriving.cumsum(1)[np.arange(last + 1), lags]
            columns = {"date": days[: last + 1], "place": f"p{place}", "cases": counts}
            rows.append(pd.DataFrame({"as_of": days[last], **columns}))
    return pd.concat(rows)


def test_the_shares_are_right_however_small_the_counts_are(regions_of):
    regions = regions_of(by_chance(2, [0, 0.1, 0.5, 0.8], 20))
    shares = np.mean([region.arrivals["cases"].share[-5:] for region in regions], 0)
    assert_allclose(shares, [1, 0.8, 0.5, 0.1, 0], atol=0.035)


@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_rest_of_a_count_is_that_of_a_simulation(noise):
    random, entry = np.random.default_rng(0), ObserveEntry(output="_", values="counts")
    final = random.poisson(random.gamma(1 / noise, 20 * noise, 10**6) if noise else 20, 10**6)
    rest = final[random.binomial(final, 0.3) == 3] - 3
    seen = Observations(np.array([0]), np.array([1]), np.array([3.0]), 1)
    arrival = Arrival(seen.end, np.array([0.3]), np.zeros(1))
    mean, sd = outstanding(entry, seen, arrival, np.array([[0, 20.0]]), np.array([[noise]]))
    assert mean.item() == pytest.approx(rest.mean(), rel=0.01)
    # The linear estimate has one variance for all that may have arrived.
    assert sd.item() == pytest.approx(rest.std(), rel=0.2 if noise else 0.01)


def test_a_young_zero_says_nothing(shared):
    result = ensemble.fit(shared / "cases/posteriors/not_yet_reported.yaml", progress=False)
    assert result["posterior"]["r"].mean() == pytest.approx(0, abs=5e-4)
    assert_allclose(result["predictions"]["cases"].mean(["chain", "draw"]), 100, rtol=0.03)
    assert_allclose(result["observed_data"]["cases"], 100, rtol=0.01)
    assert result["reported"]["cases"].values[-4:].tolist() == [80, 50, 0, 0]


def test_late_reports_that_the_study_ignores_get_a_note(regions_of):
    rows = vintages({"a": [0.6, 0.9]})
    (note,) = map(str, regions_of(rows, late_reports=None)[0].notes)
    assert "2024-12-28" in note and "2025-01-04" in note and "late_reports: true" in note
    assert regions_of(rows, late_reports=False)[0].notes == []
    assert regions_of(vintages({"a": [1.0]}, scatter=0.02), late_reports=None)[0].notes == []


def test_an_incomplete_last_count_is_no_sign_of_a_running_total(regions_of):
    (region,) = regions_of(vintages({"a": [0.6]}))
    assert region.notes == []


def test_data_published_after_their_round_are_warned_of(regions_of):
    rows = vintages({"a": [0.6]})
    (region,) = regions_of(rows.assign(as_of=rows.as_of + pd.Timedelta(days=7)))
    assert any("published after the reference date" in str(note) for note in region.notes)


def test_later_versions_change_nothing(regions_of):
    rows = vintages({"a": [0.6], "b": [0.8]}, scatter=0.1)
    altered = rows.assign(cases=rows.cases.where(rows.as_of <= "2024-12-07", rows.cases * 3))
    for first, second in zip(*(regions_of(r, "2024-12-07") for r in (rows, altered)), strict=True):
        np.testing.assert_equal(first.identity, second.identity)
        assert scaled_up(first)[0][-1] > first.reports["cases"].value[-1]


def test_without_earlier_versions_it_says_so(regions_of):
    rows = vintages({"a": [0.6]})
    last = rows[rows.as_of == rows.as_of.max()]
    for own in (last, last.drop(columns="as_of")):
        (region,) = regions_of(own)
        assert region.observations["cases"].value[-1] == round(0.6 * FINAL[-1])
        assert any("not corrected for late reports" in str(note) for note in region.notes)


def steady_reports(shares):
    days = pd.date_range("2024-01-06", periods=30, freq="7D")
    rows = [
        (
            str(days[v].date()),
            str(days[i].date()),
            "a",
            round(600 * [*shares, 1][min(v - i, len(shares))]),
        )
        for v in range(len(days))
        for i in range(v + 1)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "place", "cases"])


@pytest.mark.parametrize(("weeks", "missed"), [(9, []), (12, [("25%",)])])
def test_reports_that_outlast_the_nowcast_are_noted(regions_of, weeks, missed):
    (region,) = regions_of(steady_reports(np.arange(1, weeks) / weeks))
    assert [note.items for note in region.notes if "still grow" in note.before] == missed


def test_reports_that_are_all_too_young_are_not_fitted(tmp_path):
    raw = study_of(steady_reports([0, 0, 0, 0]), tmp_path / "data.csv")
    raw["fit"]["window_days"] = 14
    with pytest.raises(ensemble.InputError, match="yet to arrive"):
        ensemble.fit(raw)
