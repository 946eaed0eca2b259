import pytest

from ensemble.language.outbreak import infection_flows
from ensemble.study.reading import read_study

OWN = {
    "compartments": {"S": 99, "I": 1, "R": 0},
    "flows": [
        {"from": "S", "to": "I", "people_per_day": "0.3 * S * I / (S + I + R)"},
        {"from": "I", "to": "R", "rate": 0.1},
        {"from": "R", "to": "S", "rate": 0.1},
        {"from": "S", "to": "R", "rate": "if(I > 10, 0.1, 0)"},
    ],
}


@pytest.mark.parametrize(
    ("model", "infected"),
    [
        ("seirs", "exposed infectious"),
        ("seiird", "asymptomatic exposed symptomatic"),
        ("seir_testing", "exposed infectious"),
        ("incubation_queue", "incubating"),
        ("delphi", "exposed infectious"),
        (OWN, "I"),
    ],
)
def test_the_infected_are_those_who_can_still_infect(model, infected):
    (found,) = infection_flows(read_study({"model": model}).model).values()
    assert sorted(found) == infected.split()
