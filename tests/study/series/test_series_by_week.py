import pytest
from support import curve

import ensemble

MODEL = {
    "strata": {"age": ["young", "old"]},
    "parameters": {"imports": 0},
    "kinds": {"imports": "amount"},
    "compartments": {"S": 100},
    "flows": [{"name": "arrivals", "to": "S", "people_per_day": "imports"}],
    "outputs": ["arrivals"],
}


def test_the_value_of_a_week_ending_holds_from_the_weeks_first_day(tmp_path):
    (tmp_path / "weeks.csv").write_text("week_ending,imports\n2021-01-16,2\n2021-01-23,3\n")
    series = {"imports": {"series": str(tmp_path / "weeks.csv")}}
    found = curve({"model": MODEL, "days": 14, "start_date": "2021-01-10", "parameters": series})
    assert found["arrivals"][1:].tolist() == [2] * 7 + [3] * 7


def test_an_amount_is_by_stratum_on_all_days_or_on_none():
    series = {"series": {0: {"young": 1, "old": 2}, 3: 8}}
    with pytest.raises(ensemble.InputError, match="Give each stratum its part"):
        curve({"model": MODEL, "parameters": {"imports": series}})
