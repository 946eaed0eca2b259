import numpy as np
import pandas as pd
import pytest
from support import ENGINES, curve, curves

from ensemble.errors import InputError
from ensemble.study.reading import read_study


def two_groups(matrix, **more):
    strata = {"group": {"labels": ["few", "many"], "values": {"population": [1e5, 9e5]}}}
    return {"model": "sir", "strata": strata, "contacts": {"matrix": matrix, **more}}


def test_a_row_is_one_person_and_a_column_whom_they_meet():
    # The few meet the many, but the many meet only each other. The cases start among the many.
    study = two_groups([[0, 3], [0, 1]]) | {"integrator": "euler", "days": 1, "by": "group"}
    study |= {"outputs": "infections", "parameters": {"initial_infectious": [0, 90]}}
    beta = 2 / 10
    assert curve(study)["infections"][1] == pytest.approx(
        [beta * 3 * 1e-4 * 1e5, beta * 1e-4 * 899_910]
    )


def test_a_matrix_that_looks_transposed_gets_a_warning():
    right = np.array([[2, 9], [1, 5]])
    assert not read_study(two_groups(right)).warnings
    assert "looks transposed" in read_study(two_groups(right.T)).warnings[0]
    mended = read_study(two_groups(right.T, transpose=True))
    assert not mended.warnings
    np.testing.assert_array_equal(mended.model.contacts[0].matrix, right)


def test_reciprocal_contacts_balance():
    matrix = read_study(two_groups([[2, 7], [1, 5]], reciprocal=True)).model.contacts[0].matrix
    assert matrix[0, 1] * 1e5 == pytest.approx(matrix[1, 0] * 9e5) == pytest.approx(8e5)


def test_a_labelled_matrix_is_put_in_the_order_of_the_strata(tmp_path):
    (path := tmp_path / "contacts.csv").write_text(";Many;Few\nMany;5,5;1\nFew;9;2\n")
    assert read_study(two_groups(path)).model.contacts[0].matrix.tolist() == [[2, 9], [1, 5.5]]


def test_strata_that_mix_in_proportion_add_up_to_the_whole():
    whole = curve({"model": "seir_testing", "parameters": {"exposed_found_per_day": 5}})
    strata = {"age": ["a", "b", "c"], "sex": ["f", "m"]}
    parameters = {"population": [6e5, 0, 4e5], "exposed_found_per_day": 5}
    split = curve({"model": "seir_testing", "strata": strata, "parameters": parameters})
    for name, values in whole.items():
        np.testing.assert_allclose(split[name], values, rtol=1e-9)


def test_a_table_gives_brackets_and_their_values(tmp_path):
    (path := tmp_path / "people.csv").write_text(
        "age,Population,death_fraction,source\nyoung,6e5,1%,census\nold,4e5,20%,\n"
    )
    study = {"model": "seiird", "strata": {"age": path}, "days": 900, "by": "age"}
    found = curve(study)
    ever_ill = 0.6 * (found["dead"][-1] + found["recovered"][-1]) + 0.4 * np.array([6, 4])
    assert found["dead"][-1] / ever_ill == pytest.approx([0.01, 0.2])
    path.write_text("age,population,death_fraction\nyoung,6e5,0.01\nold,4e5,20\n")
    with pytest.raises(InputError, match=r"people\.csv:3: death_fraction must be at most 1"):
        read_study(study)
    path.write_text("age,population,deth_fraction\nyoung,6e5,0.01\n")
    with pytest.raises(InputError, match='Did you mean "death_fraction"'):
        read_study(study)


def test_given_draws_are_used_in_order(tmp_path):
    (path := tmp_path / "draws.csv").write_text(
        "draw;r0;severe_fraction[85+];Remarks\n0;2,2;0,29;usual\n1;3;0,1;\n"
    )
    found = curves({"model": "age_triage", "draws_from": path})["dead"][0, :, -1]
    second = curve(
        {"model": "age_triage", "parameters": {"R0": 3, "severe_fraction": {"85+": 0.1}}}
    )
    assert found == pytest.approx([10_400_712.8, second["dead"][-1]], rel=1e-8)
    path.write_text("R0\n2\n-1\n")
    with pytest.raises(InputError, match=r"draws\.csv:3: R0 must be at least 0"):
        read_study({"model": "age_triage", "draws_from": path})


def public_matrices(folder):
    def bands(country):
        return {"table": folder / "population_16_bands.csv", "columns": {"population": country}}

    workbook = folder / "MUestimates_all_locations_2.xlsx"
    return [
        {"matrix": folder / "prem2017_usa_all.csv", "bands": bands("usa")},
        {"matrix": folder / "prem2017_italy_all.csv", "bands": bands("italy")},
        {"matrix": workbook, "sheet": "United States of America", "bands": bands("usa")},
        {
            "matrix": folder / "mistry_US_M_overall_85.csv",
            "bands": folder / "mistry_US_population_85.csv",
        },
        {
            "matrix": folder / "mistry_US_M_overall_18.csv",
            "bands": folder / "mistry_US_population_18.csv",
            "band_years": 5,
        },
    ]


@pytest.mark.medium
@pytest.mark.parametrize("which", range(5))
def test_public_matrices_run_whole_and_merged(shared, which):
    contacts = public_matrices(shared / "data/contacts")[which]
    whole = {key: value for key, value in contacts.items() if key in ("matrix", "sheet")}
    studies = [
        {"model": "age_triage", "contacts": contacts | {"reciprocal": True}},
        {"model": "seir", "strata": {"age": contacts["bands"]}, "contacts": whole},
    ]
    for study, r0 in zip(studies, (2.2, 2), strict=True):
        assert not read_study(study).warnings
        found = curve(study | {"outputs": ["R_t", "infections"], "days": 400}, "auto")
        assert found["R_t"][0] == pytest.approx(r0, rel=1e-5)
        # The epidemic turns when R(t) passes 1.
        assert abs(found["infections"].argmax() - np.argmax(found["R_t"] < 1)) < 15


@pytest.mark.slow
def test_every_sheet_of_the_workbook_runs(shared):
    contacts = public_matrices(shared / "data/contacts")[2]
    for sheet in pd.ExcelFile(contacts["matrix"]).sheet_names:
        found = curve({"model": "age_triage", "contacts": contacts | {"sheet": sheet}, "days": 400})
        assert found["dead"][-1] > 1e5


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_the_85_bands_run_on_both_engines(shared, engine):
    contacts = public_matrices(shared / "data/contacts")[3]
    study = {"model": "sir", "strata": {"age": contacts["bands"]}, "contacts": contacts["matrix"]}
    found = curve(study | {"integrator": "euler", "days": 600}, engine, "float32")
    assert 0.5 < found["recovered"][-1] / found["susceptible"][0] < 0.8


def test_numbered_bands_are_not_taken_for_ages(shared):
    contacts = public_matrices(shared / "data/contacts")[4] | {"band_years": None}
    with pytest.raises(InputError, match="band_years"):
        read_study({"model": "age_triage", "contacts": contacts})


def test_a_given_total_replaces_values_by_stratum(tmp_path):
    (path := tmp_path / "draws.csv").write_text("initial_infectious\n6\n")
    strata = {"age": {"labels": ["a", "b"], "values": {"population": [100, 200]}}}
    study = {"model": "sir", "days": 1, "strata": strata, "draws_from": path, "by": "age"}
    found = curves(study | {"parameters": {"initial_infectious": [1, 0]}})
    assert found["infectious"][0, 0, 0].tolist() == pytest.approx([2, 4])


def test_given_draws_may_set_a_stratum_of_any_stratification(tmp_path):
    (path := tmp_path / "draws.csv").write_text("infectious_days[south]\n4\n")
    study = {"model": "sir", "days": 20, "strata": {"age": ["a", "b"], "zone": ["north", "south"]}}
    stated = curve(study | {"parameters": {"infectious_days": {"south": 4}}})["recovered"]
    assert curve(study | {"draws_from": path})["recovered"] == pytest.approx(stated)
    assert curve(study)["recovered"] != pytest.approx(stated)
