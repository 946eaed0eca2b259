import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ensemble.errors import InputError
from ensemble.inputs.series.dates import DateError, parse_dates
from ensemble.inputs.series.reading import read_series

WIDE = """Province,Country,People,1/12/20,1/13/20,1/14/20
,Avia,100,1,2,3
Isle,Avia,10,0,1,1
,Borea,50,5,,7
"""


def days(series):
    return [str(day) for day in series.dates]


@pytest.mark.parametrize(
    "text",
    [
        *("2020-01-22", "2020/1/22", "2020-01-22T23:30:00-05:00", "2020-01-22 18:00:00.000Z"),
        *("1/22/20", "22.01.2020", "22. 1. 2020", "01/22/2020 12:00:00 AM", "X1.22.20"),
        *("22-Jan-20", "22JAN2020", "Wednesday, January 22nd, 2020", "22 de enero de 2020"),
        *("20200122", "43852", "43852.75", "2020-W04-3", "2020\u5e741\u670822\u65e5"),
    ],
)
def test_spellings_of_one_date(text):
    assert parse_dates([text]) == [datetime.date(2020, 1, 22)]


@given(
    st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1)),
    st.integers(1, 40),
    st.sampled_from([1, 7]),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d.%m.%y", "%d %B %Y", "%G-W%V-%u"]),
)
def test_dates_are_read_rightly_or_refused_as_ambiguous(first, count, step, spelling):
    dates = [first + datetime.timedelta(step * i) for i in range(count)]
    texts = [day.strftime(spelling) for day in dates]
    assert parse_dates(texts, "mdy" if spelling.startswith("%m") else "dmy") == dates
    try:
        assert parse_dates(texts) == dates
    except DateError as error:
        assert "date_order" in error.mend


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/02/2020", "01/03/2020"], "csv:2.*1 February 2020 or 2 January(.|\n)*date_order"),
        (["13/02/2020", "02/14/2020"], "csv:3.*month first"),
        (["20-01-22", "20-01-23"], "year first"),
        (["2020-12-03", "13/03/2020"], "swapped"),
        (["2020-02-28", "2020-02-30"], "csv:3.*not a date"),
        (["22-Jan", "23-Jan"], "Give the year"),
        (["2020-03-01", ""], "csv:3.*not a date"),
        (["1", "2"], "not a date"),
        (["2020-03-01", "2020-03-01"], "lines 2 and 3 would be merged"),
    ],
)
def test_doubtful_dates_are_refused(read, dates, message):
    with pytest.raises(InputError, match=message):
        read("date,cases\n" + "".join(f"{date},1\n" for date in dates))


def test_other_regions_rows_settle_the_order_of_a_date(read):
    text = "date,place,cases\n01/02/2020,a,1\n13/02/2020,b,1\n"
    assert days(read(text, where={"place": "a"})[0]) == ["2020-02-01"]


def test_regions_newest_first_with_a_gap(read):
    text = "Weekly report\n\nDay;Code;People;Cases\n"
    text += "14.03.2020;01;90;4,5\n14.03.2020;NA;70;9\n12.03.2020;01;;2\n11.03.2020;01;90;1\n"
    first, second = read(text, encoding="utf-16", region="code", constants=["people"])
    assert (first.region, second.region) == ("01", "NA")
    assert days(first) == ["2020-03-11", "2020-03-12", "2020-03-13", "2020-03-14"]
    assert_array_equal(first.values["cases"], [1, 2, np.nan, 4.5])
    assert (first.constants, second.constants) == ({"people": 90}, {"people": 70})
    assert (first.notes, second.notes) == (["cases: no value on 2020-03-13"], [])


def test_corrections_are_noted_and_kept(read):
    rows = zip(range(1, 7), [1, 5, 9, 8, 12, 20], [4, 1, 5, 2, 6, 3], strict=True)
    text = "week,cases,new\n" + "".join(f"2020-W0{w},{a},{b}\n" for w, a, b in rows)
    (series,) = read(text + "Total,55,21\n", ["cases", "new"])
    assert_array_equal(series.values["cases"], [1, 5, 9, 8, 12, 20])
    assert series.notes == [
        "the total on line 8 is left out",
        "each ISO week is dated by its last day, a Sunday",
        "the dates are weekly",
        "cases: looks cumulative, but falls on 2020-01-26",
    ]


def test_a_stray_year_is_noted_and_not_filled_in(read):
    (series,) = read("date,cases\n2020-03-01,1\n2020-03-02,2\n2030-03-03,3\n")
    assert len(series.dates) == 3 and "after 2020-03-02" in series.notes[0]


def test_wide_rows_are_chosen_or_added_but_never_merged_unasked(read):
    with pytest.raises(InputError, match=r'lines 2 and 3(.|\n)*where "Province="(.|\n)*add_rows'):
        read(WIDE, region="Country")
    (main,) = read(WIDE, where={"country": "avia", "Province": ""})
    assert days(main) == ["2020-01-12", "2020-01-13", "2020-01-14"]
    assert_array_equal(main.values["cases"], [1, 2, 3])
    avia, borea = read(WIDE, region="Country", add_rows=True, constants=["People"])
    assert_array_equal([avia.values["cases"], borea.values["cases"]], [[1, 3, 4], [5, np.nan, 7]])
    assert avia.constants == {"People": 110}
    (both,) = read(WIDE, ["Isle", "Borea"])
    assert_array_equal(list(both.values.values()), [[0, 1, 1], [5, np.nan, 7]])


def test_a_region_typed_in_two_ways_is_one_region(read):
    text = "date,place,cases\n2020-03-01,AVIA.,1\n2020-03-02,Avia,2\n2020-03-03,Avia,4\n"
    (series,) = read(text, region="place")
    assert (series.region, series.notes) == ("Avia", ['"AVIA." is read as "Avia"'])
    assert_array_equal(series.values["cases"], [1, 2, 4])
    assert_array_equal(read(text, where={"place": "Avia"})[0].values["cases"], [1, 2, 4])


def test_a_sum_that_lacks_a_row_is_a_gap_unless_absent_rows_are_zero(read):
    text = "date,age,cases\n2020-03-01,a,1\n2020-03-01,b,2\n2020-03-02,a,4\n"
    (series,) = read(text, add_rows=True)
    assert_array_equal(series.values["cases"], [3, np.nan])
    assert "rows are missing on 2020-03-02" in series.notes[1] and "absent_rows" in series.notes[1]
    (series,) = read(text, add_rows=True, absent_rows="zero")
    assert_array_equal(series.values["cases"], [3, 4])
    assert "cases: fewer rows are added up on 2020-03-02" in series.notes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE, {"where": {"Country": "Boria"}}, 'mean "Borea"'),
        (WIDE, {"columns": ["Isle", "Boria"]}, 'mean "Borea"'),
        (WIDE, {"columns": ["Isle"], "where": {"Country": "Borea"}}, "leaves out"),
        (WIDE.replace("Isle", "Borea"), {"columns": ["Borea"]}, "labels some rows"),
        (WIDE.replace("1/13/20", "1/33/20"), {}, "1/33/20.*not a date"),
        (WIDE.replace("1/13/20", "01/12/20"), {}, "both for 2020-01-12"),
        (WIDE, {"date_order": "dmy"}, "in the order dmy"),
        (WIDE + ",Total,160,6,3,11\n", {"add_rows": True}, "csv:5.*twice"),
        ("date,cases\n", {}, "no rows"),
        ("date,case\n2020-03-01,1\n", {}, 'mean "case"'),
        ("date,cases\n2020-03-01,inf\n", {}, "infinite"),
        ("onset,report,cases\n2020-03-01,2020-03-02,1\n", {}, "onset, report"),
        ("tests,cases\n43900,1\n", {}, "no column of dates"),
        ("date,n,cases\n2020-03-01,5,1\n2020-03-02,6,1\n", {"constants": ["n"]}, "csv:3.*constant"),
        ("date,n,cases\n2020-03-01,,1\n", {"constants": ["n"]}, "no value"),
    ],
)
def test_mistakes_are_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_workbook_with_real_dates(tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("counts")
    for row in (["when", "fips", "cases"], [datetime.datetime(2020, 2, 1, 9), 1, 1234]):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    (series,) = read_series(tmp_path / "a.xlsx", ["cases"], sheet="counts", where={"fips": "01"})
    assert days(series) == ["2020-02-01"] and series.values["cases"] == [1234]


@pytest.mark.parametrize(
    ("file", "date", "region", "column"),
    [
        ("series/italy_dpc-covid19-ita-andamento-nazionale.csv", "data", "stato", "casi_testati"),
        ("delphi/backtest_series.csv", "date", "region", "deaths"),
        ("hub/2020-05-11/known.csv", "date", "location", "cases"),
        ("hub/2020-05-18/known.csv", "date", "location", "deaths"),
        ("hub/2020-05-11/outcomes.csv", "target_end_date", "location", "observed"),
    ],
)
def test_published_long_files_read_as_pandas_reads_them(shared, file, date, region, column):
    groups = pd.read_csv(shared / "data" / file, dtype={region: str}).groupby(region, sort=False)
    found = read_series(shared / "data" / file, [column], region=region)
    for series, (name, rows) in zip(found, groups, strict=True):
        assert series.region == name
        expected = rows.set_index(rows[date].str[:10])[column]
        assert set(expected.index) <= set(days(series))
        assert_array_equal(series.values[column], expected.reindex(days(series)))


@pytest.mark.parametrize("kind", ["confirmed", "deaths"])
def test_published_wide_files_read_as_pandas_reads_them(shared, kind):
    path = shared / f"data/series/jhu_time_series_covid19_{kind}_global.csv"
    expected = pd.read_csv(path).groupby("Country/Region", sort=False).sum().iloc[:, 3:]
    found = read_series(path, [kind], region="Country/Region", add_rows=True)
    assert [series.region for series in found] == list(expected.index)
    assert_array_equal([series.values[kind] for series in found], expected)
    assert_array_equal(found[0].dates, pd.to_datetime(expected.columns, format="%m/%d/%y"))
