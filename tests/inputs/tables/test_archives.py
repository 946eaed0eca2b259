import datetime
import decimal
import gzip
import io
import runpy
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ensemble.errors import InputError
from ensemble.inputs.tables import detection
from ensemble.inputs.tables.matrices import read_matrix
from ensemble.inputs.tables.table import read_table

CSV = b"a,b\n1,2\n3,4\n"


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


def parquet(**columns):
    content = io.BytesIO()
    pq.write_table(pa.table(columns), content, row_group_size=1000)
    return content.getvalue()


def workbook():
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in (["a", "b"], [1, 2], [3, 4]):
        book.active.append(row)
    book.save(content)
    return content.getvalue()


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "table").write_bytes(content)
        return tmp_path / "table"

    return write


PACKED = {
    "gzip": gzip.compress(CSV),
    "joined gzip": gzip.compress(CSV[:6]) + gzip.compress(CSV[6:]),
    "zip": zipped({"d/t.csv": CSV, "__MACOSX/d/._t.csv": b"\0", "README.txt": b"Hello"}),
    "zipped workbook": zipped({"t.xlsx": workbook()}),
    "zipped gzip": zipped({"t.csv.gz": gzip.compress(CSV)}),
    "parquet": parquet(a=[1, 3], b=[2.0, 4.0]),
}


@pytest.mark.parametrize("kind", PACKED)
def test_packing_changes_nothing(file, kind):
    assert read_table(file(PACKED[kind])).numbers("b").tolist() == [2, 4]
    assert read_matrix(file(PACKED[kind])).values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("kind", PACKED)
def test_a_cut_file_is_refused(file, kind):
    with pytest.raises(InputError, match="damaged"):
        read_table(file(PACKED[kind][:-5]))


def test_several_files_need_a_choice(file):
    path = file(zipped({"x.csv": b"b\n9", "y.csv": CSV}))
    with pytest.raises(InputError, match=r"2 files: x\.csv, y\.csv"):
        read_table(path)
    assert read_table(path, "y.csv").numbers("b").tolist() == [2, 4]


@pytest.mark.parametrize(
    "content",
    [gzip.compress(CSV * 9000), zipped({"t": CSV * 9000}), parquet(a=["x" * 200] * 1000)],
    ids=["gzip", "zip", "parquet"],
)
def test_the_limit_is_on_the_unpacked_size(file, monkeypatch, content):
    monkeypatch.setattr(detection, "MAX_TABLE_BYTES", 50_000)
    with pytest.raises(InputError, match="50,000 bytes unpacked"):
        read_table(file(content))


def test_parquet_keeps_its_values(file):
    noon, floats = datetime.datetime(2020, 3, 1, 12), [1.234, 0.1 + 0.2, 5e-324]
    content = parquet(
        day=[noon.date(), None, noon.date()],
        time=[noon, noon.replace(hour=0), None],
        tokyo=pa.array([noon.replace(hour=15)] * 3, pa.timestamp("ns", "+09:00")),
        place=pa.array(["Note: a", None, "b"]).dictionary_encode(),
        x=floats,
        n=[None, 2, 3],
        money=[decimal.Decimal("1.100")] * 3,
        lists=[[1], [2], []],
    )
    table = read_table(file(content))
    assert table.texts("day") == ["2020-03-01", "", "2020-03-01"]
    assert table.texts("time") == ["2020-03-01T12:00:00", "2020-03-01", ""]
    assert table.texts("tokyo") == ["2020-03-02"] * 3
    assert table.texts("place") == ["Note: a", "", "b"]
    assert table.numbers("x").tolist() == floats
    assert table.numbers("money").tolist() == [1.1] * 3
    np.testing.assert_array_equal(table.numbers("n", allow_missing=True), [np.nan, 2, 3])


def test_the_index_of_pandas_labels_a_matrix(tmp_path):
    pd.DataFrame([[3, 4], [1, 2]], ["old", "young"], ["young", "old"]).to_parquet(tmp_path / "m")
    matrix = read_matrix(tmp_path / "m")
    assert (matrix.values.tolist(), matrix.labels) == ([[1, 2], [3, 4]], ["young", "old"])


def test_the_launcher_installs_what_parquet_needs():
    extras_for = runpy.run_path(str(Path(__file__).parents[3] / "scripts/launch.py"))["extras_for"]
    assert extras_for(["ensemble", "fit", "--data=a.parquet"]) == ["fit", "parquet"]
    assert extras_for(["ensemble", "data", "a.csv"]) == []


def test_the_limit_on_titles_is_named(file):
    assert read_table(file(b"A title\n" * 49 + CSV)).columns == ["a", "b"]
    for titles in (50, 300):
        with pytest.raises(InputError, match=f"{titles} title rows.*limit.*first 50"):
            read_table(file(b"A title\n" * titles + CSV))
