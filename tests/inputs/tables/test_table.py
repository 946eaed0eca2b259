import csv
import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ensemble.errors import InputError
from ensemble.inputs.tables import grid, workbook
from ensemble.inputs.tables.csv_output import write_csv
from ensemble.inputs.tables.table import read_table


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(text):
        path.write_bytes(text.encode())
        return read_table(path)

    return read


def contents(table):
    return {name: table.numbers(name).tolist() for name in table.columns}


def save_workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n0.5,1200\n2,30\n",
        "a;b\r\n0,5;1.200\r\n2;30",
        "a\tb\n50%\t1 200\n2\t30",
        "a | b\n0.5 | 1'200\n2 | 30",
        "a   b\n0.5 1200\n  2   30 ",
        'a,b\n0.5,"1,200"\n2,30',
        '"a", "b" \n"0,5", "1200" \n2,30',
        "sep=;\na;b\n5E-01;1,2E+03\n2;30",
        "Draws; final\n\na,b\n0.5,1200\n\n,\n2,30\n\nSource: a survey, 2020\n* rounded",
        "Draws, final;;\nUpdated:;2020-05-01;\n;;\n;a;b\n;0,5;1200\n;2;30\nAll of it is rounded",
        "Draws, final\n\na,b\n0.5,1200\n2,30",
        ",a,,b,\n0,0.5,,1200,\n1,2,,30,",
        '"a" "b"\n"1" 0.5 1200\n"2" 2 30',
        "# a,b\n0.5,1200\n2,30",
        "# seed = 1\na,b\n# warmed up\n0.5,1200\n2,30\n# done",
    ],
)
def test_the_same_table_however_it_was_saved(read, text):
    assert contents(read(text)) == {"a": [0.5, 2], "b": [1200, 30]}


@pytest.mark.parametrize(
    "text",
    ["a\n2.5\n3", "a\n2,5\n3,0", 'a\n"2,5"\n3', "My draws, final\na\n2.5\n3", ",a\n0,2.5\n1,3"],
)
def test_one_column(read, text):
    assert contents(read(text)) == {"a": [2.5, 3]}


@given(
    st.lists(st.tuples(*[st.integers(-(10**10), 10**10)] * 2), min_size=1, max_size=6),
    st.sampled_from([",", ";", "\t", "|"]),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_any_locale_reads_back(read, rows, separator, marks):
    def spell(cents):
        text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
        return f'"{text}"' if separator in text else text

    lines = [separator.join("ab"), *(separator.join(map(spell, row)) for row in rows)]
    a, b = (np.array(rows) / 100).T.tolist()
    assert contents(read("\n".join(lines))) == {"a": a, "b": b}


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("a;b\n7;1\n1.234;2", 3, '"1.234" is ambiguous'),
        ("a\tb\n1,234\t2", 2, '"1,234" is ambiguous'),
        ('a,b\n"1,234",2', 2, '"1,234" is ambiguous'),
        ("a;b\n1,5;1\n2.5;2", 3, "does not fit"),
        ("a,b\n1,5,2,5\n1,5,2,5", 2, "4 cells, but the header has 2"),
        ("a,b\n1,2\n\n3,1,200", 4, "3 cells, but the header has 2"),
        ("a,b\n1,2\n3", 3, "missing"),
        ("a,b\n1,2\nNaN,3", 3, "missing"),
        ("a\nabout 2\n1", 2, "expected a number"),
        ("a\n#DIV/0!\n1", 2, "expected a number"),
        ("a\n1\n#DIV/0!", 3, "expected a number"),
        ("a,b\n1,2\n\na,b\n3,4", 4, "expected a number"),
        ("a,b\nx,y\n3,4", 2, "expected a number"),
        ('a,b\n1,"2\n3,4', 2, "never closed"),
        ("a,a\n1,2", 1, "2 columns are named"),
        ("1,2\n3,4", 1, "no header"),
        (" \n,,\n", None, "empty"),
    ],
)
def test_doubt_is_named_at_its_line(read, text, line, message):
    with pytest.raises(InputError, match=message) as caught:
        contents(read(text))
    assert caught.value.where.line == line


def test_names_rows_and_gaps(read):
    table = read('Region;ICU beds\n"a\nb";1,234\nc;NA\nd;0,5\n')
    assert table.column("icu_beds") == "ICU beds"
    assert table.find("beds") is None
    with pytest.raises(InputError, match='Did you mean "Region"'):
        table.column("regoin")
    part = table.take([1, 0])
    assert part.texts("region") == ["c", "a\nb"]
    assert part.where(0).line == 4
    np.testing.assert_equal(part.numbers("icubeds", allow_missing=True), [np.nan, 1.234])
    assert part.take(np.array([False, True])).numbers("icu beds").tolist() == [1.234]
    assert len(part.take([])) == 0


def test_a_workbook_keeps_stored_numbers_apart_from_text(tmp_path):
    rows = [["Title"], [], ["day", "n"], [datetime.date(2020, 3, 1), 1.234], ["x", "2,5"]]
    table = read_table(save_workbook(tmp_path / "t.xlsx", data=rows))
    assert table.texts("day") == ["2020-03-01", "x"]
    assert table.numbers("n").tolist() == [1.234, 2.5]
    assert table.where(1).line == 5


def test_several_sheets_need_a_choice(tmp_path):
    path = save_workbook(tmp_path / "t.xlsx", Italy=[["a"], [1]], Spain=[["a"], [2]])
    assert contents(read_table(path, "spain")) == {"a": [2]}
    with pytest.raises(InputError, match="2 sheets: Italy, Spain"):
        read_table(path)
    with pytest.raises(InputError, match='Did you mean "Italy"'):
        read_table(path, "Itlay")


def test_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="columns"):
        read("a," * grid.MAX_COLUMNS + "a\n1")
    with pytest.raises(InputError, match="rows"):
        read("a" + "\n1" * (grid.MAX_ROWS + 1))
    with pytest.raises(InputError, match="cells"):
        read("1,2\n" * 2000 + "1," * (grid.MAX_COLUMNS - 1))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 1001)
    with pytest.raises(InputError, match="unpacked"):
        read_table(tmp_path / "t.xlsx")


@pytest.mark.slow
def test_a_million_draws_read_exactly(read):
    draws = np.random.default_rng(0).uniform(1, 3, (1_000_000, 2))
    table = read("a,b\n" + "".join(f"{a},{b}\n" for a, b in draws.tolist()))
    np.testing.assert_array_equal(np.c_[table.numbers("a"), table.numbers("b")], draws)


def test_written_cells_are_exact_and_never_formulas(tmp_path):
    numbers = [0.15, np.float32(0.1), -2.0, np.int64(-3), np.nan, None, 0.1 + 0.2]
    texts = ["=1+1", " @x", "-a", "+1+1", "a,é", "b\r=1", "-1.5"]
    write_csv(tmp_path / "t.csv", texts, [numbers])
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=1+1", "' @x", "'-a", "'+1+1", "a,é", "b\n=1", "-1.5"],
            ["0.15", "0.1", "-2", "-3", "", "", "0.30000000000000004"],
        ]
