import pytest

from ensemble.study.reading import read_study
from ensemble.study.reproduction import infection_of


def sir(infection, *flows, **more):
    return {
        "compartments": {"S": 99, "I": 1, "R": 0, "U": 9, "V": 0},
        "flows": [
            {"from": "S", "to": "I", "rate": infection},
            {"from": "I", "to": "R", "rate": 0.1},
            {"from": "R", "to": "S", "rate": 0.1},
            {"to": "S", "people_per_day": "0.01 * (S + I + R)"},
            *flows,
        ],
        **more,
    }


@pytest.mark.parametrize(
    ("model", "infected", "flows"),
    [
        ("seirs", "exposed infectious", 1),
        ("seiird", "asymptomatic exposed symptomatic", 1),
        ("seir_testing", "exposed infectious", 1),
        ("incubation_queue", "incubating", 1),
        ("delphi", "exposed infectious", 1),
        (sir("I / (S + I + R)", {"from": "S", "to": "R", "rate": "if(I > 10, 0.1, 0)"}), "I", 1),
        (sir("I / N * (1 + R / N) * exp(-R / 100)"), "I", 1),
        (sir("1 - exp(-I / N)"), "I", 1),
        (sir("V / N", {"from": "U", "to": "V", "rate": "I / N"}), "I V", 2),
        (sir("B / (B + 9)", counters={"B": "I - B / 5"}), "B I", 1),
        (sir("(I + V) / N", {"from": "I", "to": "V", "rate": "V / N"}), "I V", 1),
        (sir("I / N + 1e-4"), "I", 1),
        (sir("I * (S + R) / N^2"), "I", 1),
        (sir("(N - S - R - U - V) / N"), "I", 1),
        (sir("I / N", {"from": "S", "to": "R", "rate": "1 / (S + I)"}), "I", 1),
        (sir("I / N", {"from": "I", "to": "R", "rate": "1 / (1 + I^2)"}), "I", 1),
        (sir("0.01"), "", 0),
    ],
)
def test_the_infected_are_those_who_can_still_infect(model, infected, flows):
    infecting, found, *_ = infection_of(read_study({"model": model}), arrivals=False)
    assert (sorted(found), len(infecting)) == (infected.split(), flows)
