import datetime
from typing import Annotated, Literal

import jsonschema
import pytest
import yaml
from pydantic import Field

from ensemble.errors import InputError
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.inputs.yaml.schema import Day, Flag, Names, Number, Strict, Text, Whole, validate


class Flow(Strict):
    source: Text = Field(alias="from")
    rate: Number = 1


class File(Strict):
    draws: Annotated[Whole, Field(ge=1)] = 10
    stochastic: Flag = False
    start: Day | None = None
    outputs: Names = Field([], max_length=2)
    method: Literal["euler", "rk4"] = "euler"
    groups: dict[Text, list[Flow]] = Field(default_factory=dict)


GOOD = """\
draws: 1e6
stochastic: Yes
outputs: 2020
groups:
  north:
    - {from: no, rate: 15%}
"""


def load(tmp_path, text):
    (tmp_path / "f.yaml").write_text(text)
    return validate(File, *read_yaml(tmp_path / "f.yaml"))


def test_text_takes_the_type_of_its_key(tmp_path):
    assert load(tmp_path, GOOD + "start: 2020-03-01\nmethod:\n").model_dump() == {
        "draws": 1_000_000,
        "stochastic": True,
        "start": datetime.date(2020, 3, 1),
        "outputs": ["2020"],
        "method": "euler",
        "groups": {"north": [{"source": "no", "rate": 0.15}]},
    }


def test_the_json_schema_accepts_what_an_editor_sees():
    jsonschema.validate(yaml.safe_load(GOOD), File.model_json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"drwas": 1}, File.model_json_schema())


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("draws: x\ndrwas:", 2, 'unknown key "drwas"(?s:.*)Did you mean "draws"'),
        ("groups:\n  a:\n    - rate: 1\n    - form: S", 4, 'Did you mean "from"'),
        ("groups:\n  a:\n    - source: S", 3, 'unknown key "source" in item 1 of "a"'),
        ("groups:\n  a:\n    - from: S\n    - rate: 1", 4, 'item 2 of "a" needs "from"'),
        ("groups:\n  a:\n    - from: S\n      rate: 1,5", 4, '"rate": "1,5" is ambiguous'),
        ("groups:\n  a:5", 1, 'space is missing after "a:"'),
        ("draws: 2.5", 1, "whole number"),
        ("draws: 0", 1, '"draws" must be at least 1, not 0'),
        ("stochastic: maybe", 1, "true or false"),
        ("start: 01/02/2020", 1, "year-month-day"),
        ("start: 2021-02-29", 1, "not a day"),
        ("outputs: [a, b, c]", 1, "at most 2 entries"),
        ("method: RK4", 1, 'Did you mean "rk4"'),
        ("- a", 1, "must be a mapping"),
    ],
)
def test_faults_in_plain_words(tmp_path, text, line, message):
    with pytest.raises(InputError, match=message) as caught:
        load(tmp_path, text)
    assert caught.value.where.line == line


def test_a_fault_in_python_data_shows_its_path():
    with pytest.raises(InputError, match=r"study: groups\.a\.0\.rate: .*not true"):
        validate(File, {"groups": {"a": [{"from": 1, "rate": True}]}}, Place("study"))
