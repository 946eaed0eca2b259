import numpy as np
import pytest
import xarray as xr

from ensemble.errors import InputError
from ensemble.study.reading import read_study

STAN = "# method = sample (Default)\n#\n" * 40 + "#   save_warmup = true\n#   num_warmup = 3\n"
HEADER = "#   thin = 2\nlp__,energy__,R0,y_rep.1,y_rep.2\n-1,1,9,1,1\n-1,1,8,1,1\n"
DRAWS = "-1,1,2.1,nan,1\n-1,1,2.4,1,inf\n# \n#  Elapsed Time: 0.01 seconds\n"
ADAPTED = "# Adaptation terminated\n# 0.5, 0.3, 1, 1, 1, 1, 1\n"


def study_of(path, text=None):
    if text:
        path.write_text(text)
    strata = {"age": ["young", "old"]}
    return read_study({"model": "seir", "days": 2, "strata": strata, "draws_from": str(path)})


def draws(study):
    return {name: values.tolist() for name, values in study.given.items()}


@pytest.mark.parametrize("chains", [1, 2])
@pytest.mark.parametrize("adapted", [ADAPTED, ""])
def test_cmdstan(tmp_path, adapted, chains):
    study = study_of(tmp_path / "d.csv", (STAN + HEADER + adapted + DRAWS) * chains)
    assert draws(study) == {"R0": [2.1, 2.4] * chains}
    notes = " ".join(study.warnings)
    assert "y_rep" in notes
    assert "warm-up" in notes
    assert "energy" not in notes


@pytest.mark.parametrize(
    "text",
    [
        "lp__,population.2,population.1\n-1,200,100",
        '"","population[1]","population[2]",".chain",".iteration",".draw"\n"1",100,200,1,1,1',
        ".draw,population[old],population[young]\n1,200,100",
    ],
)
def test_vectors(tmp_path, text):
    found = draws(study_of(tmp_path / "d.csv", text))
    assert found == {"population[young]": [100], "population[old]": [200]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R0,populaton\n2,100", "not a parameter"),
        ("lp__,population.1,population.2,population.3\n1,2,3,4", "fit no strata"),
        (".draw,R0,.log_weight\n1,2,-1", "weighted"),
        ("lp__,theta\n1,2", "no column is a parameter"),
        ("# a\nlp__,R0\n# b\n1,2\n1,-2", ":5: "),
    ],
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        study_of(tmp_path / "d.csv", text)


@pytest.mark.parametrize(("coords", "old"), [({"group": ["old", "young"]}, 0), ({}, 1)])
def test_arviz(tmp_path, coords, old):
    people = 100 + np.arange(8.0).reshape(2, 2, 2)
    variables = {
        "R0": (("draw", "chain"), [[1.1, 1.3], [1.2, 1.4]]),
        "population": (("chain", "draw", "group"), people),
        "sigma": (("chain", "draw"), np.ones((2, 2))),
    }
    xr.Dataset(variables, coords).to_netcdf(tmp_path / "d", group="posterior", engine="h5netcdf")
    study = study_of(tmp_path / "d")
    assert draws(study)["R0"] == [1.1, 1.2, 1.3, 1.4]
    assert draws(study)["population[old]"] == people[..., old].ravel().tolist()
    assert "sigma" in " ".join(study.warnings)
