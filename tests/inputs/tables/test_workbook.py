import datetime
import zipfile

import openpyxl
import pytest

from ensemble.errors import InputError
from ensemble.inputs.series.reading import read_series
from ensemble.inputs.tables.table import read_table


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_a_workbook_says_where_its_serial_dates_begin(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in (["A title"], ["date", "cases"], [43831, 1], [43832, 2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx").take([1]).date_epoch == epoch.date()


def with_formula(tmp_path, cell):
    book = openpyxl.Workbook()
    for row in (["day", "cases"], [1, 5], [2, 777]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as old, zipfile.ZipFile(tmp_path / "b", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' t="n"><v>777</v>', cell))
    return read_table(tmp_path / "b")


@pytest.mark.parametrize("value", [b"", b"<v/>", b"<v>0</v>"])
def test_a_formula_without_a_value_is_refused_where_it_is_used(tmp_path, value):
    table = with_formula(tmp_path, b"><f>B2*2</f>" + value)
    assert table.numbers("day").tolist() == [1, 2]
    with pytest.raises(InputError, match=r":3: .*formula with no stored value"):
        table.numbers("cases", allow_missing=True)


def test_a_formula_with_a_value_is_read(tmp_path):
    assert with_formula(tmp_path, b"><f>B2*2</f><v>10</v>").texts("cases") == ["5", "10"]
    assert with_formula(tmp_path, b' t="str"><f>""</f><v></v>').texts("cases") == ["5", ""]


def test_a_column_of_formulas_that_is_not_used_does_no_harm(tmp_path):
    book = openpyxl.Workbook()
    for row in (["date", "cases", "twice"], ["2020-01-01", 1, "=B2*2"], ["2020-01-02", 2, "=B3*2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_series(tmp_path / "a.xlsx", ["cases"])
    with pytest.raises(InputError, match="formula with no stored value"):
        read_series(tmp_path / "a.xlsx", ["twice"])
