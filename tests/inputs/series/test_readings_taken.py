"""What a file does not settle is stated with its setting, and what it settles is silent."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ensemble.errors import InputError
from ensemble.inputs.series.reading import SeriesFile

pytestmark = pytest.mark.filterwarnings("ignore:.*read as Windows-1252")

FORMS = [
    ("utf-8", ",", "%Y-%m-%d"),
    ("utf-16", "\t", "%d %b %Y"),
    ("cp1252", ";", "%Y/%m/%d"),
    ("utf-8-sig", "|", "%Y%m%d"),
]


def weekly(start, count=8, **columns):
    dates = pd.date_range(start, periods=count, freq="7D")
    return pd.DataFrame({"date": dates, **columns})


def nested(count=8):
    """Metro is a group whose one member is E."""
    own = dict(zip("ABCDEI", np.random.default_rng(0).integers(20, 400, (6, count)), strict=True))
    groups = {"West": own["A"] + own["B"], "East": own["C"] + own["D"], "Metro": own["E"]}
    groups["Mainland"] = sum(groups.values())
    groups["Whole"] = groups["Mainland"] + own["I"]
    rows = weekly("2021-03-07", count, **own, **groups)
    return rows.melt("date", var_name="région", value_name="cases"), groups["Whole"]


@pytest.mark.parametrize(("encoding", "separator", "spelling"), FORMS)
def test_a_group_with_one_member_is_added_once(read, encoding, separator, spelling):
    rows, whole = nested()
    text = rows.sample(frac=1, random_state=1).to_csv(
        index=False, sep=separator, date_format=spelling
    )
    (series,) = read(text, encoding=encoding, add_rows=True)
    assert_array_equal(series.values["cases"], whole)
    assert "do not add up" not in " ".join(series.notes)


@pytest.mark.parametrize("name", ["WHOLE.", "Nation"])
def test_a_total_that_changes_its_label_is_still_one(read, name):
    rows, whole = nested()
    rows.loc[(rows["région"] == "Whole").idxmax(), "région"] = name
    assert_array_equal(read(rows.to_csv(index=False), add_rows=True)[0].values["cases"], whole)


def test_a_line_lists_column_of_dates_is_known_by_its_cells(read):
    text = "date,Beginn\n2021-03-09,2021-03-01\n2021-03-09,2021-03-02\n"
    assert read(text, ["Beginn"], count_rows=True)[0].values["Beginn"].tolist() == [1, 1]


def test_a_sum_is_checked_against_the_files_total(read):
    rows, _ = nested()
    (series,) = read(rows[rows["région"] != "Whole"].to_csv(index=False), add_rows=True)
    assert 'do not add up to "Mainland"' in " ".join(series.notes)
    for total, differs in ((3, False), (4, True)):
        long = f"date,cases\n2021-03-01,1\n2021-03-02,2\nTotal,{total}\n"
        for text in (long, f"k,2021-03-01,2021-03-02,Total\na,1,2,{total}\n"):
            assert ("add up to 3, but" in " ".join(read(text)[0].notes)) == differs


def test_a_total_is_named_by_its_own_label(read):
    rows = weekly("2021-03-07", 3, A=[199, 33, 114], B=[214, 74, 138], week=["W9", "W10", "W11"])
    rows = rows.assign(Country=rows.A + rows.B).melt(["date", "week"], value_name="cases")
    rows = pd.concat(
        [rows, rows.assign(date=rows.date + pd.Timedelta(days=21), week=rows.week + "x")]
    )
    assert 'left out: "Country"' in " ".join(read(rows.to_csv(index=False), add_rows=True)[0].notes)


@pytest.mark.parametrize("word", ["NA", "", "inconnu"])
def test_a_row_without_a_date_is_left_out_openly(read, word):
    text = "DATE,P,cases\n2021-03-13,A,3\n2021-03-13,B,5\n2021-03-14,A,4\n2021-03-14,B,9\n"
    text += f"{word},A,1\n"
    (series,) = read(text, add_rows=True)
    assert (
        series.values["cases"].tolist() == [8, 13] and "1, the first on line 6" in series.notes[0]
    )


def test_dates_in_merged_cells_are_refused(read):
    with pytest.raises(InputError, match="not a date"):
        read("date,P,cases\n2021-03-13,A,3\n,B,5\n2021-03-14,A,4\n,B,9\n", add_rows=True)


@pytest.mark.parametrize(("encoding", "separator", "_"), FORMS)
@pytest.mark.parametrize("header", ["år,veckonummer,cases", "rok,týden,cases"])
def test_years_and_weeks_are_known_by_their_values(read, header, encoding, separator, _):
    text = f"{header}\n2021,10,5\n2021,11,9\n2021,12,14\n2021,13,20\n".replace(",", separator)
    (series,) = read(text, encoding=encoding)
    assert list(map(str, series.dates[[0, -1]])) == ["2021-03-14", "2021-04-04"]
    assert "set week and year" in series.notes[0]
    year, week, _ = header.split(",")
    (series,) = read(text, encoding=encoding, year=year, week=week, week_system="iso")
    assert str(series.dates[0]) == "2021-03-14" and not series.file_notes


@pytest.mark.parametrize(
    "text",
    [
        "år,månad,cases\n2021,10,5\n2021,11,9\n2021,12,14\n",
        "år,månad,dag,cases\n2021,3,12,5\n2021,3,13,9\n2021,3,14,14\n",
    ],
)
def test_months_and_their_days_are_not_taken_for_weeks(read, text):
    with pytest.raises(InputError, match="week and year"):
        read(text)


@pytest.mark.parametrize(
    ("heading", "start", "others", "day", "is_sure"),
    [
        ("data_iniSE", "2024-01-07", {}, "last_day", False),
        ("date", "2024-01-08", {}, "last_day", False),
        ("Datum", "2024-01-06", {}, "last_day", True),
        ("awal minggu", "2024-01-06", {}, "last_day", False),
        ("week_end", "2024-01-06", {}, "last_day", True),
        ("Week Ending Date", "2024-01-07", {}, "last_day", True),
        ("début de semaine", "2024-01-08", {}, "first_day", True),
        ("data_inicio_sintomas", "2024-01-07", {}, "first_day", False),
        ("data_iniSE", "2024-01-07", {"SE": range(202402, 202410)}, "first_day", True),
        ("viikko", "2024-01-07", {"nro": range(1, 9)}, "last_day", True),
        ("viikko", "2026-01-04", {"nro": range(1, 9)}, "last_day", False),
        ("alku", "2024-01-08", {"loppu": weekly("2024-01-14").date}, "first_day", True),
        ("date", "2024-01-06", {"published": weekly("2024-01-12").date}, "last_day", True),
    ],
)
def test_which_day_dates_a_week(read, heading, start, others, day, is_sure):
    rows = weekly(start, cases=range(8), **others).rename(columns={"date": heading})
    (series,) = read(rows.to_csv(index=False), date=heading)
    assert series.dating.of(series.dates, "last_day")[:2] == (day, is_sure)
    assert ("dated_by" in " ".join(series.notes)) == (not is_sure or heading in ("date", "Datum"))
    (series,) = read(rows.to_csv(index=False), date=heading, dated_by="first_day")
    assert series.notes[-1] == "each date is the first day of its week"


@pytest.mark.parametrize("step", ["D", "7D", "MS", "ME"])
def test_dates_without_a_row_as_zeros(read, step):
    counts = [1, 0, 0, 2, 0, 1, 3, 0, 0, 0, 4, 5, 9]
    dates = pd.date_range("2024-01-31", periods=len(counts), freq=step)
    rows = pd.DataFrame({"date": dates, "place": "a", "cases": counts})
    rows = pd.concat([rows, rows.assign(place="b", cases=[0, 0, 0, 1, *[0] * 9])])
    text = rows[rows.cases > 0].to_csv(index=False)
    a, b = read(text, region="place", absent_rows="zero")
    assert a.values["cases"].tolist() == counts and b.values["cases"].sum() == 1
    assert_array_equal(b.dates, dates.to_numpy("M8[D]"))
    assert not a.value_notes
    a, _ = read(text, region="place", absent_rows="zero", running_totals=["cases"])
    assert (a.values["cases"] != 0).all()


def test_weeks_with_a_holiday_get_no_daily_zeros(read):
    rows = weekly("2024-01-06", cases=range(1, 9))
    rows.loc[3, "date"] += pd.Timedelta(days=2)
    assert len(read(rows.to_csv(index=False), absent_rows="zero")[0].dates) == 8


def triangle(seed, size, weeks=10):
    """Each week's newly reported cases, in four versions, with their running totals."""
    new = np.random.default_rng(seed).poisson(size * np.array([0.4, 0.3, 0.2, 0.1]), (weeks, 4))
    rows = pd.concat(
        weekly("2024-02-03", weeks, new=new[:, age], total=new[:, : age + 1].sum(1), age=age)
        for age in range(4)
    )
    return rows.assign(issue=rows.date + pd.to_timedelta(7 * rows.age, "D")), new.sum(1)


@pytest.mark.parametrize("size", [30, 700])
@pytest.mark.parametrize("seed", range(3))
def test_versions_that_hold_only_the_newly_reported(read, seed, size):
    rows, final = triangle(seed, size)
    text = rows.to_csv(index=False)
    for column, warns in (("new", True), ("total", False)):
        (series,) = read(text, [column], as_of="issue")
        assert ("versions: add" in " ".join(series.notes)) == warns
    (series,) = read(text, ["new"], as_of="issue", versions="add")
    assert_array_equal(series.values["new"], final)
    assert not series.file_notes


def test_added_versions_are_those_of_the_totals(tmp_path):
    rows, final = triangle(0, 700)
    rows.rename(columns={"issue": "as_of"}).to_csv(path := tmp_path / "a.csv", index=False)
    (added,) = SeriesFile(path, ["new"], versions="add").series(versions=True)
    (whole,) = SeriesFile(path, ["total"]).series(versions=True)
    assert_array_equal(added.versions["new"].values, whole.versions["total"].values)

    later = rows[rows.issue >= "2024-02-24"].rename(columns={"issue": "as_of"})
    later.to_csv(path, index=False)
    (cut,) = SeriesFile(path, ["new"], versions="add").series()
    assert_array_equal(cut.values["new"], final[3:])
    assert "lacks their earlier reports" in cut.notes[0]
    later.assign(new=later.new.where(later.as_of > "2024-02-24", later.total)).to_csv(path)
    assert_array_equal(SeriesFile(path, ["new"], versions="add").series()[0].values["new"], final)


def test_versions_under_another_heading_are_not_added_in_silence(read):
    text = triangle(0, 700)[0][["date", "issue", "total"]].to_csv(index=False)
    with pytest.raises(InputError, match='as_of to "issue"'):
        read(text, ["total"])
    assert 'as_of to "issue"' in " ".join(read(text, ["total"], add_rows=True)[0].notes)


@pytest.mark.parametrize("spelling", ["{:02}/2021", "KW {}/2021", "Week {}, 2021"])
def test_a_weeks_number_may_come_before_its_year(read, spelling):
    rows = pd.DataFrame({"week": map(spelling.format, (9, 10)), "cases": [3, 4]})
    (series,) = read(rows.to_csv(index=False), week_system="iso")
    assert list(map(str, series.dates)) == ["2021-03-07", "2021-03-14"]


def test_days_of_the_year_are_not_taken_for_weeks(read):
    with pytest.raises(InputError, match="no column of dates"):
        read("year,day,cases\n" + "".join(f"2021,{day},100\n" for day in range(1, 20)))


@pytest.mark.parametrize(
    ("dates", "first", "is_noted"),
    [
        (weekly("2021-03-06", 3).date, "2021-03-06", False),
        (weekly("2021-03-20", 3).date, "2021-03-20", True),
        ("2021-04-01", "2021-03-07", True),
    ],
)
def test_dates_that_lie_outside_the_weeks_beside_them(read, dates, first, is_noted):
    rows = pd.DataFrame({"year": 2021, "week": [9, 10, 11], "updated": dates, "cases": 5})
    (series,) = read(rows.to_csv(index=False))
    assert str(series.dates[0]) == first
    assert ("are not in the weeks" in " ".join(series.notes)) == is_noted
    (series,) = read(rows.to_csv(index=False), date="week", week_system="iso")
    assert str(series.dates[0]) == "2021-03-07" and not series.file_notes


@pytest.mark.parametrize(
    ("weeks", "is_noted"),
    [
        ({"a": [*range(40, 53), *range(1, 21)]}, True),
        ({"a": [52, 1, 2, 3], "b": [52, 1, 2, 3]}, True),
        ({"a": range(1, 53), "b": range(1, 53)}, False),
        ({"a": range(5, 53), "b": range(1, 53)}, False),
        ({"a": range(1, 53), "b": range(1, 9), "c": range(40, 53), "d": range(1, 9)}, False),
        ({"a": [*range(1, 21), *range(40, 53)]}, False),
    ],
)
def test_weeks_under_the_year_of_their_season(read, weeks, is_noted):
    rows = [f"{place},2022,{week},5\n" for place, own in weeks.items() for week in own]
    series = read("place,year,week,cases\n" + "".join(rows), region="place")[0]
    assert ("follows its week 52" in " ".join(series.notes)) == is_noted


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y/%m", "%m/%Y", "%Y%m", "%YM%m", "%B %Y", "%b-%Y"])
@pytest.mark.parametrize("heading", ["date", "month", "Monat"])
def test_months_without_a_day_are_dated_by_their_last(read, spelling, heading):
    ends = pd.date_range("2019-11-30", periods=5, freq="ME")
    rows = pd.DataFrame({heading: ends.strftime(spelling), "cases": [5, 9, 4, 8, 2]})
    wide = rows.set_index(heading).T.rename_axis("what").to_csv()
    for text in (rows.to_csv(index=False), wide):
        (series,) = read(text, dated_by="first_day")
        assert_array_equal(series.dates, ends.values.astype("M8[D]"))
        assert series.notes == ["the dates are monthly", "each date is the last day of its month"]


def test_months_that_could_be_weeks_are_noted(read):
    text = "date,cases\n2021-01,5\n2021-02,6\n2021-03,7\n"
    assert "set week_system" in read(text)[0].notes[0]
    assert str(read(text, week_system="iso")[0].dates[0]) == "2021-01-10"
    assert not read(text.replace("date", "month"))[0].file_notes
    with pytest.raises(InputError, match='"2021-0x" is not a month'):
        read(f"{text}2021-0x,8\n")


def test_a_line_list_by_month_has_a_count_for_each_month(read):
    (series,) = read("id,month\n1,2021-01\n2,2021-03\n3,2021-03\n", count_rows=True)
    assert series.values["cases"].tolist() == [1, 0, 2]
