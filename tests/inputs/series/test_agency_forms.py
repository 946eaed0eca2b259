"""Numbered weeks, suppressed cells and line lists. CDC dates are from its MMWR calendars."""

import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from ensemble.errors import InputError
from ensemble.inputs.series.reading import read_series

CASES = "ID,Age,Onset,District\n1,31,03-Mar-22,N\n2,58,05-Mar-22,N\n3,7,05-Mar-22,S\n"
CASES += "4,44,06-Mar-22,N\n5,9,,S\n"


def days(series):
    return [str(day) for day in series.dates]


@pytest.mark.parametrize("form", ["{}{:02}", "{}-{:02}", "{}W{:02}", "{}-W{:02}", "{},{}"])
@pytest.mark.parametrize(
    ("system", "ends"),
    [("cdc", ["2021-01-02", "2021-01-09"]), ("iso", ["2021-01-03", "2021-01-10"])],
)
def test_weeks_in_both_systems(read, form, system, ends):
    header = "year,week" if "," in form else "year_week"
    text = f"{header},cases\n{form.format(2020, 53)},1\n{form.format(2021, 1)},2\n"
    (series,) = read(text, week_system=system)
    assert days(series) == ends and system.upper() in series.notes[0]


@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("year,week,weekly_tests,cases\n2024,40,41250,3\n", "2024-10-06"),
        ("Title\nREGION TYPE,REGION,YEAR,WEEK,cases\nNational,X,2024,40,5\n", "2024-10-05"),
        ("MMWR Year,MMWR Week,cases\n2015,1,5\n", "2015-01-10"),
        ("year,week,cases\n2014,53,5\n", "2015-01-03"),
        ("epiweek,cases\n2020-W04,5\n", "2020-01-26"),
        ("place,2020-12,2020-13\na,1,2\n", "2020-03-22"),
        ("year,week,week_end,cases\n2024,40,2024-10-04,3\n", "2024-10-04"),
        ("checked,Date,cases\n2021-03-09,2021-03-01,5\n", "2021-03-01"),
        ("week_ending,cases\n43852,1\n43859,2\n", "2020-01-22"),
    ],
)
def test_what_dates_the_rows_when_nothing_is_set(read, text, end):
    assert days(read(text)[0])[0] == end


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,week,cases\n2014,53,5\n", {"week_system": "iso"}, "csv:2(.|\n)*only in CDC"),
        ("year,week,cases\n2019,52,5\n2019,53,5\n", {}, "csv:3"),
        ("weekly_tests,cases\n41250,1\n43980,2\n", {}, "no column of dates"),
        ("india,cases\n41250,1\n43980,2\n45110,2\n", {}, "no column of dates"),
        ("doses_to_date,cases\n41250,1\n41251,2\n", {}, "no column of dates"),
        (CASES, {}, "count_rows"),
        ("date,cases\n2020-03-01,many\n", {}, "many"),
        ("date,cases\n2020-03-01,5\n2020-03-02,6\n", {"columns": []}, "--column"),
    ],
)
def test_refusals(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_serial_dates_in_a_1904_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    book.active.append(["date", "cases"])
    book.active.append([(datetime.date(2020, 1, 22) - datetime.date(1904, 1, 1)).days, 5])
    book.save(tmp_path / "a.xlsx")
    assert days(read_series(tmp_path / "a.xlsx", ["cases"])[0]) == ["2020-01-22"]


@pytest.mark.parametrize("mark", ["<5", "< 10", "\u22645", "X", "*", "Suppressed", "1-4", "[c]"])
def test_a_suppressed_cell_is_a_gap(read, mark):
    long = (
        f"date,k,cases\n2024-10-04,b,1\n2024-10-05,a,500\n2024-10-12,a,{mark}\n2024-10-19,a,700\n"
    )
    for text in (long, f"k,2024-10-05,2024-10-12,2024-10-19\nb,1,1,1\na,500,{mark},700\n"):
        (series,) = read(text, where={"k": "a"})
        assert_array_equal(series.values["cases"], [500, np.nan, 700])
        assert "suppressed on 2024-10-12" in series.notes[-1]


@pytest.mark.parametrize("columns", [[], ["ID"]])
def test_a_line_list_is_counted(read, columns):
    (series,) = read(CASES, columns)
    assert_array_equal(*series.values.values(), [1, 0, 2, 1])
    assert days(series)[0] == "2022-03-03" and "not counted: 1" in series.notes[0]


def test_every_region_of_a_line_list_has_all_its_days(read):
    north, south = read(CASES, count_rows=True, region="District")
    assert_array_equal([north.values["cases"], south.values["cases"]], [[1, 0, 1, 1], [0, 0, 1, 0]])
    (chosen,) = read(CASES, count_rows=True, where={"District": "S"})
    assert_array_equal(chosen.values["cases"], [0, 0, 1, 0])
