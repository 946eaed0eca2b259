"""People who move in the step in which they also go on through a delay, or end it."""

import numpy as np
import pytest
from scipy.stats import nbinom
from support import ENGINES, curve, curves, everything_in_loops

TRIP = {"name": "trips", "from": "E", "move": {"place": "B"}}


def study(dwell, *flows, **more):
    model = {
        "strata": {"place": ["A", "B"]},
        "compartments": {"E": {"initial": "1000 * place[A]", "dwell": dwell}, "R": 0, "D": 0},
        "flows": [{"name": "ends", "from": "E", "to": "R"}, *flows],
        **more,
    }
    outputs = ["E", "R", "D", "trips", "ends"]
    return {"model": model, "days": 6, "by": ["place"], "outputs": outputs}


def by_chance(study, draws=400):
    found = curves(study | {"stochastic": True, "draws": draws}, "auto")
    assert (found["E_total"] + found["R_total"] + found["D_total"] == 1000).all()
    assert (found["R"] % 1 == 0).all() and (found["E"] >= 0).all()
    return {name: values[0] for name, values in found.items()}


def assert_mean(draws, expected):
    error = draws.std(0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(0) - expected) <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("dwell", "stays", "steps"),
    [
        ({"fixed": 1}, {1: 1}, 1),
        ({"fixed": 2}, {2: 1}, 1),
        ({"fixed": 2}, {2: 1}, 2),
        ({"table": {"1": 0.25, "3": 0.75}}, {1: 0.25, 3: 0.75}, 1),
    ],
)
def test_a_rate_acts_in_every_step_of_a_stay(dwell, stays, steps, engine):
    deaths = {"from": "E", "to": "D", "rate": 0.05}
    found = curve(study(dwell, TRIP | {"rate": 0.1}, deaths, step=1 / steps), engine)
    alive, at_home = (1 - 0.05 / steps) ** steps, (1 - 0.15 / steps) ** steps
    ends = np.zeros((7, 2))
    for days, share in stays.items():
        ends[days] = 1000 * share * np.array([at_home**days, alive**days - at_home**days])
    np.testing.assert_allclose(found["ends"], ends, atol=1e-9)
    np.testing.assert_allclose(found["R"], ends.cumsum(0), atol=1e-9)
    assert found["trips_total"].sum() == pytest.approx((1000 - ends[:, 0].sum()) * 2 / 3)
    np.testing.assert_allclose(found["E_total"] + found["R_total"] + found["D_total"], 1000)


def test_by_chance_too():
    found = by_chance(study({"fixed": 2}, TRIP | {"rate": 0.1}))
    assert (found["ends_total"][:, 2] == 1000).all()
    assert_mean(found["trips_total"][:, 1:4], [100, 90, 0])
    assert_mean(found["R"][:, -1], [810, 190])


@pytest.mark.parametrize("size", ["people_per_day", "supply"])
@pytest.mark.parametrize("dwell", [{"fixed": 4}, {"mean": 4, "order": 4}])
def test_a_number_asked_for_is_moved_in_every_step_of_a_stay(dwell, size):
    """A chain whose stages each last one step is a queue. All enter it on day 1."""
    asked = study(dwell, TRIP | {size: 100}, {"from": "D", "to": "E", "rate": 1})
    asked["model"]["compartments"] |= {"E": {"dwell": dwell}, "D": "1000 * place[A]"}
    for found in (curve(asked), {name: x[0] for name, x in by_chance(asked, 2).items()}):
        np.testing.assert_allclose(found["trips_total"], [0, 0, 100, 100, 100, 100, 0])
        np.testing.assert_allclose(found["ends"][5], [600, 400])


@pytest.mark.parametrize(
    ("size", "moved"),
    [
        ({"rate": 0.25}, 250),
        ({"people_per_day": 900}, 900),
        ({"people_per_day": "0.9 * E"}, 900),
        ({"people_per_day": 1000, "limit": "fuzzy"}, 875),
        ({"supply": 5000}, 1000),
    ],
)
def test_a_chain_gives_up_its_movers_and_keeps_its_stays(size, moved):
    chain = study({"mean": 4, "order": 2}, TRIP | size)
    # Half start one stage from the end and half two, and a stage is left with the chance 1/2.
    gone = sum(500 * nbinom.cdf(np.arange(7) - stages, stages, 0.5) for stages in (1, 2))
    found, drawn = curve(chain), by_chance(chain)
    assert found["trips_total"][1] == pytest.approx(moved)
    assert found["E"][1, 1] + found["R"][1, 1] == pytest.approx(moved)
    np.testing.assert_allclose(found["R_total"], gone, atol=1e-9)
    assert_mean(drawn["trips_total"][:, 1], moved)
    assert_mean(drawn["R_total"], gone)


def test_movers_end_their_stay_by_the_new_exits_with_the_care_that_they_had():
    dying = {"from": "E", "to": "D", "share": {"ward": "0.1 * place[B]", "none": 0.5}}
    capacity = {"pools": {"ward": 400}, "priority": [{"who": "E", "gets": "ward"}]}
    ward = study({"fixed": 1}, TRIP | {"rate": 0.2}, dying, capacity=capacity)
    deaths = [800 * 0.6 * 0.5, 200 * (0.4 * 0.1 + 0.6 * 0.5)]
    with everything_in_loops():
        in_loops = curve(ward)
    for found in (curve(ward), in_loops):
        np.testing.assert_allclose(found["D"][1], deaths)
        np.testing.assert_allclose(found["D"][1] + found["R"][1], [800, 200])
    assert_mean(by_chance(ward)["D"][:, 1], deaths)


def test_a_move_and_an_exit_that_moves_both_happen():
    onward = study({"fixed": 1}, TRIP | {"rate": 0.2}, strata={"place": ["A", "B", "C"]})
    onward["model"]["flows"][0]["move"] = {"place": "next"}
    np.testing.assert_allclose(curve(onward)["R"][1], [0, 800, 200])
