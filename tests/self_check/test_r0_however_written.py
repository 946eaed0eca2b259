"""R0 where the infected are a remainder, or a stratum that people move into."""

import numpy as np
import pytest
from support import curve, structure_warnings_of

from ensemble.study.reading import read_study
from ensemble.study.reproduction import infection_of, reproduction, undelivered


def seir(force):
    stays = {"E": {"dwell": 3}, "I": {"initial": "population / 100", "dwell": 5}}
    return {
        "integrator": "rk4",
        "parameters": {"R0": 2.5, "population": 1234567.8},
        "kinds": {"population": "amount"},
        "compartments": {"S": "0.79 * population", **stays, "R": "0.2 * population"},
        "flows": [
            {"from": "S", "to": "E", "rate": f"R0 / 5 * ({force})"},
            {"from": "E", "to": "I"},
            {"from": "I", "to": "R"},
        ],
    }


def by_status(*flows, **compartments):
    return {
        "integrator": "rk4",
        "strata": {"status": ["s", "i", "r"]},
        "parameters": {"R0": 2.5, "people": {"by": "status", "default": [790, 10, 200]}},
        "kinds": {"people": "amount"},
        "compartments": {"P": "people", **compartments},
        "flows": list(flows),
    }


def move(label, goal, rate, **more):
    return {"from": "P", "only": {"status": [label]}, "move": {"status": goal}, "rate": rate} | more


RECOVERY = move("i", "r", 0.2)
AGES = {"strata": {"age": {"labels": ["a", "b"], "values": {"population": [3e5, 7e5]}}}}


@pytest.mark.parametrize(
    ("force", "days", "more"),
    [
        ("(N - S - E - R) / N", 5, {}),
        ("(N - S - R) / N", 8, {}),
        ("1 - (S + E + R) / N", 5, {}),
        ("(population - S - E - R) / population", 5, {}),
        ("(N - S - 0.5 * E - R) / N", 6.5, {}),
        ("(I + 0.5 * (N - S - I - R)) / N", 6.5, {}),
        ("mix(stratum_size - S - E - R)", 5, AGES),
        ("1 - mix(S + E + R)", 5, AGES),
    ],
)
def test_the_infectious_as_a_remainder(force, days, more):
    study = read_study({"model": seir(force), **more})
    assert reproduction(study).number == pytest.approx(0.8 * 0.5 * days, rel=1e-5)
    assert bool(undelivered(study)) == (days != 5)
    assert not infection_of(study, arrivals=False).imported


def test_a_remainder_of_hosts_infects_vectors():
    model = {
        "compartments": {"S": 990, "I": {"initial": 10, "dwell": 6}, "R": 0, "U": 3000, "V": 0},
        "populations": {"people": ["S", "I", "R"], "vectors": ["U", "V"]},
        "flows": [
            {"from": "S", "to": "I", "rate": "0.45 * (1 - mix(U))"},
            {"from": "I", "to": "R"},
            {"from": "U", "to": "V", "rate": "0.15 * (N - S - R) / N"},
            {"from": "V", "to": "U", "rate": 0.1},
        ],
    }
    found = reproduction(read_study({"model": model}))
    assert found.alternates and found.number**2 == pytest.approx(0.45 * 0.15 * 60, rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        by_status(move("s", "i", "R0 / 5 * P[i] / N"), RECOVERY),
        by_status(move("s", "next", "R0 / 5 * mix(P * status[i])"), RECOVERY, move("r", "s", 0.01)),
        by_status(move("s", "i", "R0 / 5 * (N - P[s] - P[r]) / N"), RECOVERY),
        by_status(
            {"from": "P", "move": {"status": "i"}, "rate": "R0 / 5 * P[i] / N * status[s]"},
            {"from": "P", "move": {"status": "r"}, "rate": "0.2 * status[i]"},
            {"from": "P", "move": {"status": "s"}, "rate": "0.01 * status[r]"},
        ),
        by_status(
            move("s", "i", "R0 / 2 / mean_days(I) * total(I + P * status[i]) / N", to="I"),
            move("s", "i", "R0 / 2 / mean_days(I) * total(I + P * status[i]) / N"),
            {"from": "I", "to": "P", "move": {"status": "r"}},
            RECOVERY,
            I={"dwell": 5},
        ),
    ],
)
def test_infection_as_a_move(model):
    study = read_study({"model": model})
    assert reproduction(study).facts == pytest.approx({"R0": 2, "growth_rate": 0.2}, rel=1e-5)
    assert "R0" not in structure_warnings_of({"model": model})


def test_a_move_of_several_compartments_grows_as_its_run_does():
    cases = "0.3 * total((P + 3 * Q) * status[i]) / N"
    model = by_status(
        move("s", "i", cases) | {"from": ["P", "Q"]},
        RECOVERY | {"from": ["P", "Q"]},
        {"from": "P", "to": "Q", "rate": 0.1},
        {"from": "Q", "to": "P", "rate": 0.1},
        Q="people",
    )
    study = {"model": model, "parameters": {"people": [1e30, 1, 0]}, "days": 60, "by": ["status"]}
    infected = curve(study)["P"][:, 1]
    measured = np.log(infected[-1] / infected[-2])
    assert reproduction(read_study(study)).growth_rate == pytest.approx(measured, rel=2e-3)


def test_two_strains_that_infections_move_people_into():
    model = seir("0") | {"strata": {"strain": ["none", "a", "b"]}}
    model["flows"][:1] = [
        {"from": "S", "to": "E", "move": {"strain": x}, "rate": f"{beta} * I[{x}] / N"}
        for x, beta in {"a": 0.3, "b": 0.5}.items()
    ]
    study = {"model": model, "parameters": {"population": [1e6, 0, 0]}}
    # The first cases have no strain, and infect nobody.
    assert reproduction(read_study(study)).number == pytest.approx(0.79 * 2.5)


@pytest.mark.parametrize("rate", ["9 * mix(I)", "0.1 * S[yes] / N"])
def test_vaccination_that_follows_the_cases_or_a_fashion_is_no_infection(rate):
    model = seir("mix(I)") | {"strata": {"dose": ["no", "yes"]}}
    model["flows"].append({"from": "S", "move": {"dose": "yes"}, "rate": rate})
    assert reproduction(read_study({"model": model})).number == pytest.approx(2)
