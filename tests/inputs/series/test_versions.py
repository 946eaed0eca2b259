"""A file with `as_of`, seen as it stood on a date."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ensemble.errors import InputError
from ensemble.inputs.series.reading import SeriesFile

REVISED = """as_of,week_end,n,people
2021-01-06,2021-01-02,10,100
2021-01-13,2021-01-02,12,110
2021-01-13,2021-01-09,20,110
2021-01-20,2021-01-09,25,120
2021-01-20,2021-01-16,30,120
"""


@pytest.fixture
def opened(tmp_path):
    def run(text, **choices):
        (tmp_path / "data.csv").write_text(text)
        return SeriesFile(tmp_path / "data.csv", ["n"], **choices)

    return run


def january(day):
    return datetime.date(2021, 1, day)


@pytest.mark.parametrize(
    ("until", "values", "people"),
    [(january(12), [10], 100), (january(13), [12, 20], 110), (None, [12, 25, 30], 120)],
)
def test_each_date_has_its_latest_published_value(opened, until, values, people):
    (series,) = opened(REVISED, constants=["people"]).series(until)
    assert (series.values["n"].tolist(), series.constants) == (values, {"people": people})


def test_earlier_versions_stand_until_they_are_replaced(opened):
    (series,) = opened(REVISED).series(versions=True)
    expected = [[10, np.nan, np.nan], [12, 20, np.nan], [12, 25, 30]]
    assert_array_equal(series.versions["n"].values, expected)


@pytest.mark.parametrize("seed", range(4))
def test_sums_of_shuffled_changes_agree_with_pandas(opened, seed):
    random, days = np.random.default_rng(seed), pd.date_range("2021-01-01", periods=9)
    rows = pd.DataFrame(
        (as_of, date, place, age, random.integers(10, 1000))
        for as_of in days
        for date in days[days <= as_of]
        for place in "ab"
        for age in ("young", "old")
        if date == as_of or random.random() < 0.4
    ).set_axis(["as_of", "date", "place", "age", "n"], axis=1)
    text = rows.sample(frac=1, random_state=seed).to_csv(index=False)
    known = rows[rows.as_of <= "2021-01-07"].groupby(["place", "date", "age"]).n.last()
    found = opened(text, region="place", add_rows=True).series(january(7), versions=True)
    assert len(found) == 2
    for series in found:
        expected = known[series.region].groupby("date").sum()
        assert_array_equal(series.values["n"], expected)
        assert_array_equal(series.versions["n"].values[-1], expected)


def test_a_region_that_came_later_is_not_there_yet(opened):
    text = "as_of,date,place,n\n2021-01-09,2021-01-01,b,1\n2021-01-02,2021-01-01,a,2\n"
    assert [own.region for own in opened(text, region="place").series(january(5))] == ["a"]
    text = text.replace("n\n", "n\n" + "2021-01-09,2021-01-02,A,1\n2021-01-09,2021-01-03,A,1\n", 1)
    assert [own.region for own in opened(text, region="place").series(january(5))] == ["a"]


def test_what_cannot_be_known_is_refused(opened):
    with pytest.raises(InputError, match="nothing had been published by 2021-01-05"):
        opened(REVISED).series(january(5))
    with pytest.raises(InputError, match="would be merged"):
        opened(REVISED + "2021-01-20,2021-01-16,31,120\n").series()
    with pytest.raises(InputError, match='column "as_of"') as caught:
        opened(REVISED + "soon,2021-01-23,31,120\n")
    assert "data.csv:7" in str(caught.value)


def test_files_without_versions_keep_their_meaning(opened):
    (series,) = opened("as_of,n\n2021-01-01,1\n2021-01-02,2\n").series(january(1))
    assert series.values["n"].tolist() == [1]
    (series,) = opened("as_of,date,n\n2022-01-01,2021-01-01,1\n").series(january(1))
    assert series.values["n"].tolist() == [1] and "only version" in series.notes[0]


@pytest.mark.parametrize(
    "rows", [["3,1", "3,2", "4,2", "4,3", "9,8"], ["3,1", "3,2", "4,1", "4,2", "4,2", "4,3", "9,1"]]
)
def test_a_line_list_has_new_cases_or_all_of_them_in_each_version(opened, rows):
    text = "as_of,date\n" + "".join(f"2021-01-0{row[0]},2021-01-0{row[2]}\n" for row in rows)
    (series,) = opened(text, count_rows=True).series(january(5), versions=True)
    assert series.values["n"].tolist() == [1, 2, 1]
    assert series.versions["n"].values.tolist() == [[1, 1, 0], [1, 2, 1]]


def test_a_few_small_counts_do_not_look_cumulative(opened):
    cases = "date\n2021-01-01\n" + "2021-01-04\n" * 3
    counts = "date,n\n" + "".join(f"2021-01-0{i + 1},{n}\n" for i, n in enumerate([1, 0, 0, 3]))
    for (series,) in (opened(cases, count_rows=True).series(), opened(counts).series()):
        assert series.values["n"].tolist() == [1, 0, 0, 3]
        assert not any("cumulative" in note for note in series.notes)
