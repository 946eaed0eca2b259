import datetime

import openpyxl
import pytest

from ensemble.inputs.tables.table import read_table


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
def test_a_workbook_says_where_its_serial_dates_begin(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = epoch
    for row in (["A title"], ["date", "cases"], [43831, 1], [43832, 2]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx").take([1]).date_epoch == epoch.date()
