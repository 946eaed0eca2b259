"""What users write in a model file at their first try."""

import json

import numpy as np
import pytest
from support import curve, said

import ensemble
from ensemble.errors import InputError
from ensemble.results.wording import numerical_error_in_words
from ensemble.study.reading import read_study

STILL = {"compartments": {"S": 100, "V": 0}, "flows": [{"from": "S", "to": "V", "rate": 0}]}


def test_and_or_not_bind_as_in_python():
    formulas = ["t > 1 and t < 4", "t < 1 or t > 2 and not t == 4", "not (t > 1 or t < 1) and 1"]
    derived = {f"x{i}": formula for i, formula in enumerate(formulas)}
    found = curve({"model": STILL | {"derived": derived}, "days": 5, "outputs": list(derived)})
    assert [values.tolist() for values in found.values()] == [
        [0, 0, 1, 1, 0, 0],
        [1, 0, 0, 1, 0, 1],
        [0, 1, 0, 0, 0, 0],
    ]


def test_those_words_can_still_be_names():
    model = STILL | {"parameters": {"and": 2, "or": 3, "not": 5}}
    model |= {"derived": {"x": "not - and * or + max(not, or) * not"}}
    assert curve({"model": model, "days": 1, "outputs": ["x"]})["x"][0] == 24


def turnover(last_flow):
    flows = [{"name": "deaths", "from": "S", "rate": 0.1}, last_flow]
    return {"model": STILL | {"flows": flows}, "days": 5, "outputs": ["N", "V"]}


def test_births_may_equal_deaths():
    found = curve(turnover({"to": "V", "people_per_day": "deaths"}))
    np.testing.assert_allclose(found["N"], 100)
    np.testing.assert_allclose(found["V"], 100 * (1 - 0.9 ** np.arange(6)))


@pytest.mark.parametrize(
    "flow",
    [
        {"from": "V", "to": "S", "people_per_day": "deaths"},
        {"name": "births", "to": "V", "people_per_day": "births"},
    ],
)
def test_other_flows_cannot_read_a_flow(flow):
    with pytest.raises(InputError, match="reads the flow"):
        read_study(turnover(flow))


def test_a_model_holds_its_matrix(tmp_path):
    (tmp_path / "meet.csv").write_text("10,2\n1,3\n")
    model = {
        "strata": {"risk": ["high", "low"]},
        "contacts": "meet.csv",
        "compartments": {"S": 99, "I": 1},
        "flows": [{"name": "new", "from": "S", "to": "I", "rate": "0.01 * mix(I)"}],
        "outputs": ["new"],
    }
    (path := tmp_path / "model.yaml").write_text(json.dumps(model))
    study, expected = {"model": str(path), "days": 1}, 99 * 0.01 * (12 + 4) / 100
    assert ensemble.load_model(path).simulate(days=1)["new"][1] == pytest.approx(expected)
    assert curve(study | {"contacts": [[1, 0], [0, 1]]})["new"][1] == pytest.approx(expected / 8)
    stored = read_study(study).data
    (tmp_path / "meet.csv").unlink()
    assert curve(stored)["new"][1] == pytest.approx(expected)


def test_run_and_check_state_the_population(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "town.yaml").write_text("model: sir\ndays: 3\nstrata: {sex: [f, m]}\n")
    for action in ("check", "run"):
        assert "Population on day 0: 100,000" in said(action, path)
    folder = tmp_path / "results" / "town"
    assert ensemble.load(folder).attrs["population"] == pytest.approx(100_000)
    assert "Population on day 0: 100,000" in (folder / "report.html").read_text()


def test_a_numerical_error_is_said_only_where_it_was_measured():
    assert "up to 0.023% of" in numerical_error_in_words({"numerical_error": 2.3e-4})
    assert not numerical_error_in_words({})
