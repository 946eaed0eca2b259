"""The days that counts cover, from agencies' files to the fit and the score."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from ensemble.errors import InputError
from ensemble.forecasting.scoring import score
from ensemble.inference.data.reading import read_regions
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

SATURDAY = np.datetime64("2021-01-02")
DAILY = np.round(100 * np.exp(0.02 * np.arange(100)))


def counts(edges, **labels):
    values = np.diff(DAILY.cumsum()[list(edges)])
    return pd.DataFrame({"date": SATURDAY + np.array(edges)[1:], "n": values, **labels})


def region_of(tmp_path, rows, observe=(("values", "counts"),), **fit):
    rows.to_csv(tmp_path / "a.csv", index=False)
    fit |= {"data": str(tmp_path / "a.csv")}
    fit |= {"observe": {"n": {"output": "infections", **dict(observe)}}}
    study = {"model": "seir", "start_date": str(SATURDAY), "fit": fit}
    study = read_study(study | {"parameters": {"R0": {"uniform": [1, 3]}}})
    return read_regions(study, read_request(study))[0]


def seen(region):
    return np.transpose(region.observations["n"][:3]).tolist()


@pytest.mark.parametrize(
    ("first", "second", "lost"),
    [
        (range(57), [*range(28), *range(28, 57, 7)], None),
        (range(60), range(0, 57, 7), None),
        ([*range(31), *range(32, 57)], range(0, 57, 7), 35),
    ],
)
def test_parts_with_different_rhythms_are_added_over_common_spans(tmp_path, first, second, lost):
    one = counts(range(max(first) + 1), place="a").iloc[np.array(first)[1:] - 1]
    region = region_of(tmp_path, pd.concat([one, counts(second, place="b")]), add_rows=True)
    spans = [(a, b) for a, b in pairwise(second) if b != lost]
    assert seen(region) == [[a, b, 2 * DAILY[a + 1 : b + 1].sum()] for a, b in spans]
    assert "common spans" in " ".join(map(str, region.notes))


def test_numbered_weeks_cover_seven_days_across_gaps(tmp_path):
    rows = pd.DataFrame({"year": 2021, "week": [1, 3, 5, 6], "n": [10, 20, "<5", 30]})
    region = region_of(tmp_path, rows, week_system="cdc")
    assert seen(region) == [[0, 7, 10], [14, 21, 20], [35, 42, 30]]


def test_the_reading_of_weekly_dates_is_stated_until_it_is_set(tmp_path):
    rows = counts(range(1, 30, 7)).rename(columns={"date": "data_iniSE"})
    region = region_of(tmp_path, rows)
    assert seen(region)[0][:2] == [1, 8] and "dated_by: first_day" in str(*region.notes)
    region = region_of(tmp_path, rows, {"values": "counts", "dated_by": "first_day"})
    assert seen(region)[0][:2] == [7, 14] and not region.notes


def test_days_without_a_row_are_fitted_as_zeros(tmp_path):
    rows = pd.DataFrame({"date": SATURDAY + np.arange(1, 11), "n": [0, 0, 1, 0, 0, 2, 0, 1, 3, 4]})
    region = region_of(tmp_path, rows[rows.n > 0], absent_rows="zero")
    assert seen(region) == seen(region_of(tmp_path, rows)) and not region.notes


@pytest.mark.parametrize("place", ["06", "California"])
def test_a_regions_population_comes_from_a_second_table(tmp_path, place):
    path = tmp_path / "locations.csv"
    path.write_text("location,name,population\nUS,US,3e8\n1,Alabama,5e6\n6,California,4e7\n")
    fit = {"region": "location", "from_data": {"population": {"table": str(path)}}}
    region = region_of(tmp_path, counts(range(9), location=place), **fit)
    assert region.constants == {"population": 4e7} and not region.notes
    rows = pd.concat([counts(range(9), location=name) for name in ("Atlantis", place)])
    assert "no value" in region_of(tmp_path, rows, **fit).failure
    path.write_text(f"location,year,population\n{place},2020,3e7\n{place},2021,4e7\n")
    with pytest.raises(InputError, match=r"(?s)csv:3.*where"):
        region_of(tmp_path, rows, **fit)
    fit["from_data"]["population"]["where"] = {"year": 2021}
    assert region_of(tmp_path, rows[8:], **fit).constants == {"population": 4e7}


def test_a_line_list_is_fitted_as_daily_counts(tmp_path):
    rows = pd.DataFrame({"onset": SATURDAY + np.array([1, 3, 3, 4]), "people": 500})
    region = region_of(tmp_path, rows, (), count_rows=True, from_data={"population": "people"})
    assert seen(region) == [[0, 1, 1], [1, 2, 0], [2, 3, 2], [3, 4, 1]]
    assert region.constants == {"population": 500}


@pytest.mark.parametrize(
    ("edges", "weekday", "shift"),
    [([d for d in range(60) if d % 7 > 1], "friday", -1), (range(3, 60, 7), "tuesday", 3)],
)
def test_weeks_that_counts_run_over_name_an_ending_that_scores(tmp_path, edges, weekday, shift):
    counts(edges).to_csv(tmp_path / "seen.csv", index=False)

    def scored(ends):
        rows = [f"{SATURDAY + e},quantile,0.5,{DAILY[e - 6 : e + 1].sum() + 4}\n" for e in ends]
        header = "target_end_date,output_type,output_type_id,value\n"
        (tmp_path / "forecast.csv").write_text(header + "".join(rows))
        return score(tmp_path / "forecast.csv", tmp_path / "seen.csv", None, "n", 7)[0][-1]

    with pytest.raises(InputError, match=f"ending: {weekday}"):
        scored([28, 35])
    assert scored([28 + shift, 35 + shift]).mae == 4


def test_saturdays_are_stated_to_end_their_weeks_without_a_warning(tmp_path):
    rows = counts(range(0, 29, 7))
    region = region_of(tmp_path, rows)
    assert "dated_by: first_day" in region.datings["n"] and not region.notes
    assert not region_of(tmp_path, rows.rename(columns={"date": "week_end"})).datings
    foreign = region_of(tmp_path, rows.rename(columns={"date": "awal minggu"}))
    assert "dated_by: first_day" in str(*foreign.notes)


@pytest.mark.parametrize("dated_by", [None, "first_day"])
def test_named_months_cover_their_own_days(tmp_path, dated_by):
    rows = pd.DataFrame({"month": ["2021-02", "2021-03", "2021-04"], "n": [280, 310, 300]})
    region = region_of(tmp_path, rows, {"values": "counts", "dated_by": dated_by})
    assert seen(region) == [[29, 57, 280], [57, 88, 310], [88, 118, 300]] and not region.notes


def test_only_an_amount_is_added_up_over_rows(tmp_path):
    def region(days, people):
        rows = [
            counts(range(9), place=x, days=d, people=n)
            for x, d, n in zip("ab", days, people, strict=True)
        ]
        taken = {"infectious_days": "days", "population": "people"}
        return region_of(tmp_path, pd.concat(rows), add_rows=True, from_data=taken)

    assert region([4, 4], [1e4, 3e4]).constants == {"infectious_days": 4, "population": 4e4}
    assert "differ in infectious_days" in region([4, 6], [1e4, 3e4]).failure
    assert "population is the same" in str(region([4, 4], [1e4, 1e4]).notes)


def test_a_sum_of_rows_for_an_intensity_is_noted(tmp_path):
    rows = pd.concat([counts(range(9), place=x) for x in "ab"])
    assert "R_t is a share or a rate" in str(
        region_of(tmp_path, rows, {"output": "R_t"}, add_rows=True).notes
    )
