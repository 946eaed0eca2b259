from pathlib import Path

import pytest

from ensemble.errors import InputError
from ensemble.inputs.place import Place
from ensemble.language.names import Names
from ensemble.language.reading import build_model


def kind_of(formula, **more):
    data = {
        "strata": {"age": ["young", "old"]},
        "parameters": {"beta": 0.5, "sigma": 0.2, "stay": 4, "rho": 0.3, "size": 1000},
        "compartments": {"S": "size - 1", "E": 1, "I": {"dwell": "stay"}, "R": 0},
        "flows": [
            {"name": "infections", "from": "S", "to": "E", "rate": "beta * total(I) / N"},
            {"from": "E", "to": "I", "rate": "sigma"},
            {"from": "I", "to": "R"},
        ],
        "counters": {"cases": "infections", "virus": "I - 0.5 * virus"},
        "derived": {"x": formula},
    }
    return Names(build_model(data | more, Place("model"), "model", Path())).kind_of("x")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("E + I", (True, "stock", False)),
        ("virus", (True, "stock", False)),
        ("I / stay", (True, "flow", False)),
        ("rho * sigma * E", (True, "flow", False)),
        ("0.3 * sigma * E", (True, "flow", False)),
        ("beta * S * I / N", (True, "flow", False)),
        ("beta * S * mix(I)", (True, "flow", False)),
        ("rho * total(infections)", (True, "flow", True)),
        ("R", (True, "total", False)),
        ("rho * cases + R", (True, "total", False)),
        ("cases - R", (True, "stock", False)),
        ("0.2 * E", (True, None, False)),
        ("I / N", (True, "stock", False)),
        ("I / stratum_size", (False, None, False)),
        ("1e5 * I / size", (False, None, False)),
        ("total(I) / N", (False, None, False)),
        ("infections / stratum_size", (False, None, True)),
        ("rho", (None, None, False)),
    ],
)
def test_kinds_follow_from_dimensions(formula, expected):
    kind = kind_of(formula)
    assert (kind.adds_up, kind.timing, kind.daily_sum) == expected


def test_a_model_file_settles_what_dimensions_leave_open():
    assert kind_of("0.2 * E", kinds={"x": "flow"}).timing == "flow"


@pytest.mark.parametrize("kinds", [{"S": "intensity"}, {"y": "flow"}, {"x": "rate"}])
def test_impossible_kinds_are_refused(kinds):
    with pytest.raises(InputError):
        kind_of("E", kinds=kinds)
