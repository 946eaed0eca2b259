"""An amount that a study gives for some strata only."""

import pytest
from support import curve

from ensemble.errors import InputError
from ensemble.study.reading import read_study

TOWN = {"model": "seir", "days": 1, "strata": {"age": ["young", "adult", "old"]}, "by": ["age"]}


@pytest.mark.parametrize("name", ["initial_infectious", "population"])
def test_it_is_refused_at_its_line_with_the_missing_strata(tmp_path, name):
    path = tmp_path / "study.yaml"
    path.write_text(
        "model: seir\nstrata: {age: [young, adult, old], sex: [f, m]}\n"
        f"parameters:\n  R0: 2\n  {name}: {{adult: 20}}\n"
    )
    with pytest.raises(InputError, match=rf"study.yaml:5: {name} .* others: young, old\n"):
        read_study(path)


def test_a_long_list_is_cut_short():
    strata = {"age": [f"a{i}" for i in range(30)]}
    with pytest.raises(InputError, match="a20 and 9 more"):
        read_study(TOWN | {"strata": strata, "parameters": {"population": {"a0": 5}}})


@pytest.mark.parametrize("seeds", [{"young": 0, "adult": 1, "old": 0}, [0, 1, 0]])
def test_the_mend_seeds_one_stratum(seeds):
    found = curve(TOWN | {"parameters": {"initial_infectious": seeds, "population": [5, 6, 7]}})
    assert found["infectious"][0].tolist() == [0, 1, 0]
    assert found["susceptible"][0].tolist() == [5, 5, 7]
