import numpy as np
import pytest

from ensemble.errors import InputError
from ensemble.inputs.tables.detection import read_grid
from ensemble.inputs.tables.matrices import labelled_table, read_matrix

AGES = ["0-19", "20+"]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "m.csv").write_bytes(text.encode())
        return tmp_path / "m.csv"

    return save


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("1.5,2\n3,4", None),
        ("1,5;2\n3;4", None),
        ("1.5e+00 2.0e+00\n3.0e+00 4.0e+00", None),
        ("Contacts\n\n1.5,2\n3,4\n\nSource: a survey", None),
        ("X1,X2\n1.5,2\n3,4", None),
        (",0,1\n0,1.5,2\n1,3,4", None),
        ('"V1" "V2"\n"1" 1.5 2\n"2" 3 4', None),
        ("0-19,20+\n1.5,2\n3,4", AGES),
        ("0\u201319,1.5,2\n20+,3,4", AGES),
        ("age,0-19,20+\n20+,3,4\n0-19,1.5,2", AGES),
        (",X0.19,X20.\n0-19,1.5,2\n20+,3,4", AGES),
        (",0-19,20+\n1,1.5,2\n2,3,4", AGES),
        (",0,20\n0,1.5,2\n20,3,4", ["0", "20"]),
        (",Young,Old\nold,3,4\nyoung,1.5,2", ["young", "old"]),
    ],
)
def test_the_same_matrix_however_it_is_labelled(saved, text, labels):
    matrix = read_matrix(saved(text))
    assert (matrix.values.tolist(), matrix.labels) == ([[1.5, 2], [3, 4]], labels)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2\n3,4\n5,6", "not square"),
        ("1.5,2,3\n4.5,5,6", "not square"),
        ("X1,X2,X3\n1,2,3\n4,5,6", "not square|labelled"),
        (",a,b\na,1,2\nb,3,4\nTotal,4,6", "not square"),
        ("1,2\n3,-4", ":2: .*0 or more"),
        ("1,2\n3,", ":2: .*missing"),
        (",2.5,1\n3,4,1\n1,1,1", ":1: .*missing"),
        (",a,b\na,1,2\nc,3,4", "rows are labelled a, c"),
        ("a,a\n1,2\n3,4", "twice"),
        ("0-4,05-Sep\n1,2\n3,4", "is a date"),
        ("0-4,1,2\n2020-05-09,3,4", "is a date"),
    ],
)
def test_faulty_matrices(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(saved(text))


@pytest.mark.parametrize(
    ("text", "column", "labels"),
    [
        ("age,people\n0-19,1200\n20+,2000", "people", AGES),
        ("age,2020\n0-19,1200\n20+,2000", "2020", AGES),
        ("0.000,1200.000\n1.000,2000.000", "population", ["0", "1"]),
        ("0,1200\n1,2000", "population", ["0", "1"]),
        (",n\n0,1200\n1,2000", "n", ["0", "1"]),
        (",age,n\n0,0-19,1200\n1,20+,2000", "n", AGES),
        ("n,age\n1200,0-19\n2000,20+", "n", AGES),
        ("risk: low,1200\nrisk: high,2000", "population", ["risk: low", "risk: high"]),
        ("young;1 200\nold;2 000", "population", ["young", "old"]),
    ],
)
def test_population_tables(saved, text, column, labels):
    table = labelled_table(read_grid(saved(text), None, labelled=True))
    assert table.columns[1:] == [column]
    assert table.texts(table.columns[0]) == labels
    assert table.numbers(column).tolist() == [1200, 2000]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age,n\nyoung,1\nvery old", ":3: .*missing"),
        ("age,n\nyoung,1\n65 years and over,", ":3: .*missing"),
        ("young,\nadult,1\nold,2", ":1: .*missing"),
        ("0-4,#DIV/0!\n5+,1", ":1: .*expected a number"),
        ("young,NA\nadult,1\nold,2", ":1: .*missing"),
        ("age,n\nyoung,1,200\nold,2,000", "3 cells"),
        ("age,n\n0-4,1\nOct-14,2", "is a date"),
    ],
)
def test_no_group_is_lost_or_misread(saved, text, message):
    with pytest.raises(InputError, match=message):
        table = labelled_table(read_grid(saved(text), None, labelled=True))
        table.numbers(table.columns[1])


def test_published_files(shared):
    folder = shared / "data" / "contacts"
    for path in folder.glob("*.csv"):
        has_header = path.read_text()[0].isalpha()
        cells = np.loadtxt(path, str, delimiter=",", skiprows=int(has_header))
        if "population" in path.name:
            table = labelled_table(read_grid(path, None, labelled=True))
            np.testing.assert_array_equal(
                table.numbers(table.columns[1]), cells[:, 1].astype(float)
            )
        else:
            np.testing.assert_array_equal(read_matrix(path).values, cells.astype(float))
    usa = read_matrix(folder / "MUestimates_all_locations_2.xlsx", "United States of America")
    np.testing.assert_allclose(usa.values, read_matrix(folder / "prem2017_usa_all.csv").values)
