import numpy as np
import pytest

from ensemble.errors import InputError
from ensemble.study.population.totals import Totals
from ensemble.study.reading import read_study


def study_of(tmp_path, text, contacts=None, **entry):
    (tmp_path / "people.csv").write_text(text)
    data = {"model": "seir", "days": 2}
    data["strata"] = {"age": {"table": str(tmp_path / "people.csv"), **entry}}
    if contacts:
        (tmp_path / "contacts.csv").write_text(contacts)
        data["contacts"] = str(tmp_path / "contacts.csv")
    return read_study(data)


def people(study):
    strata = study.data["strata"]["age"]
    return dict(zip(strata["labels"], strata["values"]["population"], strict=True))


def totals_of(rows):
    labels, numbers = zip(*(row.split("=") for row in rows.split(",")), strict=True)
    return labels, Totals(labels, np.array(numbers, float))


@pytest.mark.parametrize(
    ("rows", "left_out"),
    [
        ("All ages=6000,0-19=1000,20-64=3000,65+=2000", "All ages"),
        ("0=100,1=200,2=300,999=600", "999"),
        ("0-19=100,Razem=200,20+=100", "Razem"),
        ("a=1234,Wales=5801,b=4567", "Wales"),
        ("UK=67.1,a=12.3,b=40.2,c=14.5", "UK"),
        ("a=1203417,b=4000000,Land=5200000", "Land"),
        ("0=6013,1=2950,2=3063", "0"),
        ("m=100,f=100,Both sexes=200", "Both sexes"),
        ("0-64=900,65+=300,65-74=200,75+=100", "65+"),
        ("0-5=10,5-10=20,0-10=30,10+=30", "0-10"),
        ("0-14=30,15-19=10,20+=60,18+=64,Under 18=36,Total=100", "18+,Under 18,Total"),
        ("UK=1000,N=300,a=100,b=200,S=700,c=300,d=400", "UK,N,S"),
        ("a=100,b=200,N=300,c=300,d=400,S=700", "N,S"),
        ("x=70001,N=35802,a=12345,b=23457,y=9113", "N"),
        ("US=90011,E=40005,W=50006,a=20001,b=30002,c=20004,d=20004", "US,E,W"),
        ("m=500,f=500", ""),
        ("Total=2000,a=1000,b=500,c=300,d=200", "Total"),
        ("Total=1000,m=490,f=510,a=200,b=300,c=500", "Total,m,f"),
        ("a=100,b=100,c=200", ""),
        ("a=100,b=100,c=100,d=100", ""),
        ("0-19=1234,20-64=5801,65+=4567", ""),
    ],
)
def test_totals(rows, left_out):
    labels, totals = totals_of(rows)
    assert ",".join(labels[row] for row in sorted(totals.left_out)) == left_out


def test_a_total_is_found_anywhere_and_nothing_else_is():
    random = np.random.default_rng(1)
    for _ in range(300):
        counts = random.lognormal(11, 1, random.integers(2, 40)).round()
        labels = [f"place {i}" for i in range(len(counts) + 1)]
        assert not Totals(labels[1:], counts).left_out
        at = int(random.integers(len(labels)))
        assert list(Totals(labels, np.insert(counts, at, counts.sum())).left_out) == [at]


@pytest.mark.parametrize("label", ["All ages", "999", ""])
def test_the_study_says_what_was_left_out(tmp_path, label):
    study = study_of(tmp_path, f"age,population\n0-19,1000\n20+,3000\n{label},4000\n")
    assert people(study) == {"0-19": 1000, "20+": 3000}
    assert any(f'"{label}"' in note and "Left out" in note for note in study.warnings)


def test_labels_settle_a_doubt(tmp_path):
    text = "place,population\na,100\nb,100\nc,200\n"
    assert any("Kept as a stratum" in note for note in study_of(tmp_path, text).warnings)
    assert people(study_of(tmp_path, text, labels=["b", "a"])) == {"a": 100, "b": 100}
    text = "place,population\na,1234\nb,4567\nc,5801\n"
    assert sum(people(study_of(tmp_path, text, labels=["a", "b", "c"])).values()) == 11602


def test_a_label_is_used_once(tmp_path):
    with pytest.raises(InputError, match="used twice"):
        study_of(tmp_path, "age,population\na,10\na,30\n")


@pytest.mark.parametrize(
    ("text", "entry"),
    [
        ("0-4,5-9,10+\n100,250,700", {}),
        ("country,code,Total,0-4,5-9,0-9,10+\nPeru,604,1050,100,250,350,700", {}),
        ("name,0,1,2+\nPeru,100,250,700", {}),
        (
            "Index,Region,Year,0-4,5-9,10+\n1,Peru,2019,1,2,4\n2,Peru,2020,100,250,700\n"
            "3,Chad,2020,5,6,7",
            {"columns": {"population": "Peru 2020"}},
        ),
    ],
)
def test_ages_across_the_header(tmp_path, text, entry):
    assert list(people(study_of(tmp_path, text, **entry)).values()) == [100, 250, 700]


def test_several_rows_under_ages_need_a_choice(tmp_path):
    text = "place,0-4,5+\nPeru,10,20\nChad,30,40"
    with pytest.raises(InputError, match="Say which row"):
        study_of(tmp_path, text)
    assert people(study_of(tmp_path, text, columns={"population": "5+"})) == {
        "Peru": 20,
        "Chad": 40,
    }


AGES = "age,population\n0-4,1000\n5+,3000"


@pytest.mark.parametrize(
    ("text", "person"),
    [
        ("from,to,contacts\n5+,5+,4\n0-4,0-4,1\n0-4,5+,6\n5+,0-4,2", "from"),
        ("contact_age,age,n\n0-4,0-4,1\n5+,0-4,6\n0-4,5+,2\n5+,5+,4", "age"),
        (",a,b,n\n0,0-4,0-4,1\n1,0-4,5+,6\n2,5+,0-4,2\n3,5+,5+,4", "a"),
        ("0-4,0-4,1\n0-4,5+,6\n5+,0-4,2\n5+,5+,4", "column 1"),
    ],
)
def test_a_matrix_by_pairs(tmp_path, text, person):
    study = study_of(tmp_path, AGES, text)
    assert study.model.contacts[0].matrix.tolist() == [[1, 6], [2, 4]]
    assert not study.warnings  # Only this reading is reciprocal.
    even = study_of(tmp_path, AGES.replace("3000", "1000"), text)
    stated = any(f'"{person}" was taken as the one person' in note for note in even.warnings)
    assert stated == (person != "from")


@pytest.mark.parametrize(
    ("more", "message"), [("", "no row gives"), ("5+,5+,1\n5+,5+,2", ":6: .*twice")]
)
def test_each_pair_is_given_once(tmp_path, more, message):
    with pytest.raises(InputError, match=message):
        study_of(tmp_path, AGES, f"from,to,n\n0-4,0-4,1\n0-4,5+,6\n5+,0-4,2\n{more}")
