"""Tables with several columns of labels, and matrices of moves. pandas gives the right sums."""

import numpy as np
import pandas as pd
import pytest

import ensemble
from ensemble.errors import InputError
from ensemble.study.reading import read_study

AGES, SEXES, PLACES = ["0-19", "20-64", "65+"], ["m", "f"], ["North", "South"]
CELLS = pd.MultiIndex.from_product([PLACES, AGES, SEXES], names=["province", "age", "sex"])
PEOPLE = pd.Series(np.random.default_rng(0).integers(1000, 90_000, 12), CELLS, name="population")
ROWS = PEOPLE.reset_index()


@pytest.fixture
def study_of(tmp_path):
    def read(rows, strata, **more):
        path = tmp_path / "people.csv"
        path.write_text(rows if isinstance(rows, str) else rows.to_csv(index=False))
        strata = {
            k: {"table": str(path), **x} if isinstance(x, dict) else x for k, x in strata.items()
        }
        return read_study({"model": "seir", "strata": strata, **more})

    return read


def people(study):
    index = pd.MultiIndex.from_product(study.model.strata.values(), names=study.model.strata)
    return pd.Series(study.scenarios[0].parameters["population"].ravel(), index).to_dict()


def summed(rows, *keys):
    sums = rows.groupby(list(keys)).population.sum()
    return {(key if len(keys) > 1 else (key,)): value for key, value in sums.items()}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("strata", "right"),
    [
        ({"age": {"add_rows": True}}, summed(ROWS, "age")),
        ({"age": {"add_rows": True, "where": {"sex": "f"}}}, summed(ROWS[1::2], "age")),
        ({"age": {"by": ["sex", "province"]}}, summed(ROWS, "age", "province", "sex")),
        ({"age": {}, "province": {}, "sex": {}}, summed(ROWS, "age", "province", "sex")),
        ({"sex": {"by": "age", "add_rows": True}}, summed(ROWS, "age", "sex")),
        ({"age": {"by": "sex", "add_rows": True}, "sex": ["f", "m"]}, summed(ROWS, "age", "sex")),
        ({"area": {"label_column": "province", "add_rows": True}}, summed(ROWS, "province")),
    ],
)
def test_rows_are_chosen_added_or_kept_in_any_order(study_of, strata, right, seed):
    rows = ROWS.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed)
    study = study_of(rows, strata)
    assert people(study) == pytest.approx(right) and not study.warnings
    assert people(read_study(study.data)) == pytest.approx(right)


def test_contacts_may_be_over_the_second_stratification(study_of):
    contacts = {"over": "sex", "matrix": [[0.6, 0.4], [0.4, 0.6]]}
    study = study_of(ROWS, {"age": {"by": "sex", "add_rows": True}}, contacts=contacts)
    assert study.model.contacts[0].over == "sex"


def test_the_refusal_names_the_column_and_the_three_mends(study_of):
    text = "age,sex,pop\n0-19,m,100\n20+,m,310\n0-19,f,95\n20+,f,330\n"
    entry = {"columns": {"population": "pop"}}
    with pytest.raises(InputError, match=r'(?s)csv:4.*"sex" tells.*where.*add_rows.*by: sex'):
        study_of(text, {"age": entry})
    assert people(study_of(text, {"age": entry | {"add_rows": True}})) == {
        ("0-19",): 195,
        ("20+",): 640,
    }


def test_merged_cells_and_foreign_headings(study_of):
    text = "Provinz;Alter;Total\nNorth;0-19;195\n;20+;640\nSouth;0-19;120\n;20+;410\n"
    study = study_of(
        text, {"age": {"columns": {"population": "Total"}, "where": {"Provinz": "South"}}}
    )
    assert people(study) == {("0-19",): 120, ("20+",): 410}
    study = study_of(text, {"age": {"columns": {"population": "Total"}, "add_rows": True}})
    assert people(study) == {("0-19",): 315, ("20+",): 1050} and not study.warnings


@pytest.mark.parametrize("label", ["Total", "Båda", ""])
def test_totals_in_each_column_are_counted_once(study_of, label):
    rows = ROWS
    for key, name in (("sex", label), ("age", "All ages")):
        others = [other for other in CELLS.names if other != key]
        rows = pd.concat(
            [rows, rows.groupby(others).population.sum().reset_index().assign(**{key: name})]
        )
    study = study_of(rows, {"age": {"add_rows": True}})
    assert people(study) == summed(ROWS, "age")
    assert len(study.warnings) == 2 and all("Left out" in text for text in study.warnings)


def test_ages_across_the_header(study_of):
    wide = PEOPLE.unstack("age").reset_index()
    study = study_of(wide, {"age": {"where": {"province": "North"}, "by": "sex"}})
    assert people(study) == pytest.approx(summed(ROWS[:6], "age", "sex"))


@pytest.mark.parametrize(
    ("text", "entry", "warning"),
    [
        ("age,population\n0-19,1234\n20-64,5678\nTotal,9911\n", {}, 'add up to 6,912, but "Total"'),
        ("name,0-19,20-64,Total\nPeru,1234,5678,9911\n", {}, 'add up to 6,912, but "Total"'),
        (
            "age,y,population\na,2020,5\na,2021,6\n",
            {"add_rows": True, "columns": {"population": "population"}},
            "years 2020, 2021",
        ),
        (ROWS[1:].to_csv(index=False), {"add_rows": True}, "3 of the 4 rows"),
        ("x,y,population\na,c,5\na,d,7\nb,c,13\nb,d,17\n", {"add_rows": True}, "label_column"),
    ],
    ids=range(5),
)
def test_a_doubtful_sum_gets_a_warning(study_of, text, entry, warning):
    assert warning in " ".join(study_of(text, {"age": entry}).warnings)


def test_a_rate_is_not_added_up(study_of):
    rows = ROWS.assign(R0=np.where(ROWS.age == "65+", 1.5, 2))
    study = study_of(rows, {"age": {"add_rows": True}})
    assert study.scenarios[0].parameters["R0"].tolist() == [2, 2, 1.5]
    with pytest.raises(InputError, match="R0 is no amount"):
        study_of(rows, {"sex": {"add_rows": True}})


def test_a_joint_table_is_independent_of_a_third_stratification(study_of):
    total = float(PEOPLE.sum())
    risk = {
        "table": None,
        "labels": ["low", "high"],
        "values": {"population": [0.75 * total, 0.25 * total]},
    }
    study = study_of(ROWS, {"age": {"by": "sex", "add_rows": True}, "risk": risk})
    assert people(study)["65+", "high", "f"] == pytest.approx(PEOPLE[:, "65+", "f"].sum() / 4)


TRAVEL = [[0, 0.1, 0.02], [0.3, 0, 0.04], [0.05, 0, 0]]
PAIRS = "A,B,0.1\nA,C,0.02\nB,A,0.3\nB,C,0.04\nC,A,0.05\n"
BACKWARDS = "A,A,0\nB,A,0.1\nC,A,0.02\nA,B,0.3\nC,B,0.04\nA,C,0.05\n"
COLUMNS_LEAVE = ",A,B,C\nA,-0.12,0.3,0.05\nB,0.1,-0.34,0\nC,0.02,0.04,-0.05\n"


def travel(tmp_path, text, **keys):
    (path := tmp_path / "travel.csv").write_text(text)
    move = {"from": "people", "move": {"place": {"matrix": str(path), **keys}}}
    model = {"strata": {"place": list("ABC")}, "compartments": {"people": 1}, "flows": [move]}
    study = read_study({"model": model | {"integrator": "rk4"}})
    return study.model.flows[0].move.matrix.tolist(), " ".join(study.warnings)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "text",
    [
        "origin,destination,rate\n" + PAIRS,
        "destination,origin,rate\n" + BACKWARDS,
        ",A,B,C\nA,,0.1,0.02\nB,0.3,,0.04\nC,0.05,0,\n",
        ",A,B,C\nC,0.05,0,-0.05\nA,-0.12,0.1,0.02\nB,0.3,-0.34,0.04\n",
        "a,b,q\n" + PAIRS + "A,A,-0.12\nB,B,-0.34\nC,C,-0.05\n",
    ],
    ids=range(5),
)
def test_a_matrix_of_moves_in_any_form(tmp_path, text, separator):
    assert travel(tmp_path, text.replace(",", separator)) == (TRAVEL, "")


@pytest.mark.parametrize(
    "text",
    [
        "nach,von,q\n" + BACKWARDS,
        COLUMNS_LEAVE,
        "destination,A,B,C\nA,0,0.3,0.05\nB,0.1,0,0\nC,0.02,0.04,0\n",
    ],
    ids=range(3),
)
def test_a_direction_in_doubt_is_stated(tmp_path, text):
    matrix, warning = travel(tmp_path, text)
    assert '"transpose: true"' in warning
    assert travel(tmp_path, text, transpose=False) == (matrix, "")
    assert travel(tmp_path, text, transpose=True) == (TRAVEL, "")


def test_the_column_of_rates_can_be_named(tmp_path):
    text = "from,to,q,km\n" + PAIRS.replace("\n", ",7\n")
    with pytest.raises(InputError, match='"column"'):
        travel(tmp_path, text)
    assert travel(tmp_path, text, column="q") == (TRAVEL, "")
    with pytest.raises(InputError, match="csv:3: rates of moving"):
        travel(tmp_path, ",A,B,C\nA,,1,1\nB,-1,,1\nC,1,1,\n")


def test_a_row_that_is_there_twice_is_named(study_of):
    (warning,) = study_of(pd.concat([ROWS, ROWS[:1]]), {"age": {"add_rows": True}}).warnings
    assert "line 14 repeats line 2" in warning


def test_the_names_of_both_axes_settle_the_direction(tmp_path):
    text = "to\\from,A,B,C\nA,0,0.3,0.05\nB,0.1,0,0\nC,0.02,0.04,0\n"
    assert travel(tmp_path, text) == travel(tmp_path, text, transpose=True) == (TRAVEL, "")
    assert travel(tmp_path, text, transpose=False) == (np.transpose(TRAVEL).tolist(), "")


def test_contacts_follow_their_ages_and_axes_in_any_order():
    matrix = pd.DataFrame(TRAVEL, *[["[0,20)", "[20,65)", "65+"]] * 2)
    pairs = matrix.rename_axis(index="participant", columns="contact").stack()
    for form in (matrix.iloc[::-1, ::-1], pairs.unstack(0), pairs.to_xarray().T):
        study = read_study({"model": "sir", "strata": {"age": AGES}, "contacts": form})
        assert study.model.contacts[0].matrix.tolist() == TRAVEL


@pytest.mark.parametrize(
    "more",
    [
        {"contacts": {"matrix": np.diag([1.0, 2, 3]).tolist()}},
        {"parameters": {"R0": [1, 2, 3]}},
        {"scenarios": {"a": {"parameters": {"R0": [1, 2, 3]}}}},
    ],
)
def test_values_without_labels_beside_ages_sorted_as_text(study_of, more):
    text = "age,population\n0-4,110\n10+,970\n5-9,130\n"
    (warning,) = study_of(text, {"age": {}}, **more).warnings
    assert "labels: [0-4, 5-9, 10+]" in warning
    mended = study_of(text, {"age": {"labels": ["0-4", "5-9", "10+"]}}, **more)
    assert list(people(mended).values()) == [110, 130, 970] and not mended.warnings


def test_load_model_says_how_tables_were_read():
    rows = pd.Series({"0-19": 1234, "20+": 5678, "Total": 6912})
    with pytest.warns(ensemble.EnsembleWarning, match="Total"):
        ensemble.load_model({"model": "sir", "strata": {"age": rows}})
