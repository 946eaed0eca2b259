import pytest
from support import curve

import ensemble
from ensemble.study.reading import read_study

MODEL = {
    "strata": {"age": ["young", "old"]},
    "parameters": {"imports": 0},
    "kinds": {"imports": "amount"},
    "compartments": {"S": 100},
    "flows": [{"name": "arrivals", "to": "S", "people_per_day": "imports"}],
    "outputs": ["arrivals"],
}


@pytest.mark.parametrize(
    ("heading", "keys", "first_days", "is_stated"),
    [
        ("week_ending", {}, ["-7", "0"], False),
        ("target_end_date", {}, ["-7", "0"], False),
        ("vecka_slut", {}, ["-1", "6"], True),
        ("vecka_slut", {"dated_by": "last_day"}, ["-7", "0"], False),
        ("date", {"dated_by": "first_day"}, ["-1", "6"], False),
    ],
)
def test_the_day_from_which_a_weeks_value_holds(tmp_path, heading, keys, first_days, is_stated):
    (path := tmp_path / "weeks.csv").write_text(f"{heading},imports\n2021-03-06,1\n2021-03-13,2\n")
    series = {"imports": {"series": str(path), **keys}}
    study = read_study(
        {"model": MODEL, "days": 7, "start_date": "2021-03-07", "parameters": series}
    )
    assert list(study.data["parameters"]["imports"]["series"]) == first_days
    assert ("dated_by" in " ".join(study.warnings)) == is_stated


def test_the_value_of_a_week_ending_holds_from_the_weeks_first_day(tmp_path):
    (tmp_path / "weeks.csv").write_text("week_ending,imports\n2021-01-16,2\n2021-01-23,3\n")
    series = {"imports": {"series": str(tmp_path / "weeks.csv")}}
    found = curve({"model": MODEL, "days": 14, "start_date": "2021-01-10", "parameters": series})
    assert found["arrivals"][1:].tolist() == [2] * 7 + [3] * 7


def test_an_amount_is_by_stratum_on_all_days_or_on_none():
    series = {"series": {0: {"young": 1, "old": 2}, 3: 8}}
    with pytest.raises(ensemble.InputError, match="Give each stratum its part"):
        curve({"model": MODEL, "parameters": {"imports": series}})
