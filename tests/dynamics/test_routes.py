"""Moves between strata, events and supplies, against closed forms."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from support import ENGINES, cases, curve, curves, structure_warnings_of

import ensemble
from ensemble.study.reading import read_study

RATES = np.array([[0, 0.1, 0.05], [0.2, 0, 0], [0, 0, 0]])


def town(flows=(), dwell=None, **more):
    ends = [{"from": "A", "to": "B"}] if dwell else []
    return {
        "days": 8,
        "strata": {"age": ["young", "adult", "old"]},
        "parameters": {"size": {"by": "age", "default": [600, 300, 100]}, "k": 1},
        "compartments": {"A": {"initial": "size", "dwell": dwell}, "B": 0},
        "flows": [*flows, *ends],
        **more,
    }


def by_age(model, engine="fused", **study):
    return curve({"model": model, "by": ["age"], **study}, engine)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("flow", "rates"),
    [
        ({"move": {"age": "next"}, "rate": 0.1}, np.eye(3, k=1) / 10),
        ({"move": {"age": "adult"}, "rate": 0.1}, np.outer([1, 0, 1], [0, 0.1, 0])),
        ({"move": {"age": {"matrix": RATES.tolist()}}}, RATES),
        ({"move": {"age": "old"}, "rate": 0.1, "only": {"age": "young"}}, np.eye(3, k=2) / 10),
    ],
)
def test_moves_follow_the_matrix_exponential(flow, rates, engine):
    found = by_age(town([{"from": "all", **flow}], integrator="rk4"), engine)["A"][-1]
    exact = [600, 300, 100] @ expm(8 * (rates - np.diag(rates.sum(1))))
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
@pytest.mark.parametrize("dwell", [{"fixed": 5}, {"mean": 6, "order": 3}, {"uniform": [2, 6]}])
def test_people_keep_their_place_in_a_delay(integrator, dwell):
    move = {"from": "A", "move": {"age": "next"}}
    event = [{**move, "share": 0.5, "on_days": [0, 2]}]
    still = by_age(town([], dwell, integrator=integrator))
    moving = by_age(town([{**move, "rate": 0.2}], dwell, integrator=integrator, events=event))
    np.testing.assert_allclose(moving["B_total"], still["B_total"], atol=1e-9)
    assert moving["B"][-1, 0] < still["B"][-1, 0] / 4


def test_moving_through_a_queue_keeps_the_order_of_rk4():
    flows = [
        {"to": "A", "only": {"age": "young"}, "people_per_day": 10},
        {"from": "A", "move": {"age": "old"}, "rate": 0.2},
    ]
    found = by_age(town(flows, {"fixed": 3}, integrator="rk4"))["B"][-1, 0]
    assert found == pytest.approx((600 + 5 * 10) * np.exp(-0.6), rel=1e-4)


def test_moves_events_and_supplies_by_chance_keep_whole_people_and_their_mean():
    flows = [
        {"from": "all", "move": {"age": {"matrix": RATES.tolist()}}},
        {"from": "A", "to": "B", "name": "doses", "supply": 7},
    ]
    events = [{"from": "all", "move": {"age": "next"}, "share": 0.3, "every_days": 3}]
    study = {"model": town(flows, events=events), "by": ["age"], "outputs": ["A", "B", "doses"]}
    found = curves(study | {"stochastic": True, "draws": 64}, "auto")
    assert (found["A_total"] + found["B_total"] == 1000).all()
    assert (found["doses_total"][..., 1:] == 7).all() and (found["A"] % 1 == 0).all()
    np.testing.assert_allclose(found["A"][0].mean(0), curve(study)["A"], atol=7)


@pytest.mark.parametrize(
    ("when", "days"),
    [
        ({"on_days": [0, 2.5, "week"]}, [0, 3, 7]),
        ({"every_days": 3}, [3, 6]),
        ({"every_days": 2.5, "from_day": "k", "until_day": 8}, [1, 4, 6]),
    ],
)
def test_an_event_moves_its_share_on_its_days(when, days):
    events = [{"name": "pulse", "from": "A", "to": "B", "share": 0.25, **when}]
    model = town(events=events, counters={"given": "pulse"}, outputs=["B", "pulse", "given"])
    found = curve({"model": model})
    expected = 1000 * (1 - 0.75 ** np.isin(range(9), days).cumsum())
    for values in (found["B"], found["pulse"].cumsum(), found["given"]):
        np.testing.assert_allclose(values, expected)


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
def test_a_supply_goes_to_the_oldest_first_up_to_the_coverage(integrator):
    flow = {
        "from": "A",
        "to": "B",
        "supply": 50,
        "order": {"age": "last_to_first"},
        "coverage": 0.8,
    }
    found = by_age(town([flow], integrator=integrator), days=20, step=0.25)["B"]
    given = 50 * np.arange(21)[:, None] - [320, 80, 0]
    np.testing.assert_allclose(found, given.clip(0, [480, 240, 80]), atol=1e-9)


def test_gradients_pass_through_moves_events_and_supplies():
    flows = [
        {"from": "all", "move": {"age": "next"}, "rate": "0.1 * k"},
        {"from": "A", "to": "B", "supply": "20 * k", "order": {"age": "last_to_first"}},
    ]
    events = [{"from": "B", "move": {"age": "young"}, "share": "0.2 * k", "on_days": 4}]
    model = town(flows, events=events)
    simulate = ensemble.load_model(model).simulate
    study = {"model": model, "by": ["age"], "scenarios": cases({"k": 1.00001}, {"k": 0.99999})}
    above, below = curves(study)["B"][:, 0, -1, 2]

    def old(k):
        return simulate({"k": k}, by=["age"])["B"][-1, 2]

    with jax.enable_x64(True):
        assert float(jax.jit(jax.grad(old))(1.0)) == pytest.approx((above - below) / 2e-5, rel=1e-6)


def test_labels_in_expressions():
    derived = {
        "one": "A[old]",
        "counted_once": "total(2 * one)",
        "some": "total(A * age[young, old])",
        "met": "mix(A * age[adult])",
        "named": "A[age=adult, north]",
        "cycle": "mod(t - 2, 3) + (not t > 1 or t > 6 and 1)",
    }
    study = {"model": town(derived=derived) | {"outputs": list(derived)}}
    study["model"]["strata"]["place"] = ["north", "south"]
    found = curve(study)
    assert [found[name][0] for name in list(derived)[:5]] == [200, 400, 1400, 0.3, 300]
    assert found["cycle"].tolist() == [2, 3, 0, 1, 2, 0, 1, 3, 1]


def test_a_weekly_rhythm_is_a_switch_in_time():
    model = town([{"from": "A", "to": "B", "rate": "0.1 * (mod(t, week) < 4.5)"}], integrator="rk4")
    assert curve({"model": model})["A"][-1] == pytest.approx(1000 * np.exp(-0.55), rel=1e-6)


def test_an_amount_that_arrives_in_some_strata_arrives_whole():
    flows = [{"to": "B", "only": {"age": "young"}, "people_per_day": "births"}]
    model = town(flows, derived={"births": "12 * k"}, kinds={"k": "amount"})
    found = by_age(model, strata={"sex": ["f", "m"]})["B"][-1]
    np.testing.assert_allclose(found, [96, 0, 0])


def test_exits_can_differ_by_stratum():
    model = town([{"from": "A", "only": {"age": "old"}}], {"fixed": 2})
    np.testing.assert_allclose(by_age(model)["B"][-1], [600, 300, 0])


def test_a_models_own_names_win():
    model = town([{"from": "all", "to": "B", "rate": "week"}])
    model["compartments"]["all"], model["parameters"]["week"] = 1, 0.5
    assert curve({"model": model})["B"][1] == 1.5


def test_recording_every_week_adds_flows_up():
    study = {"model": "seir", "days": 140, "outputs": ["infectious", "infections"]}
    study["start_date"] = "2024-01-06"
    with pytest.warns(ensemble.EnsembleWarning, match="horizon"):
        ensemble.run(study | {"days": 70, "record_every_days": 7})
    daily, weekly = (ensemble.run(study | {"record_every_days": n}) for n in (1, 7))
    rows = daily["prior_predictive"].to_dataset().squeeze()
    found = weekly["prior_predictive"].to_dataset().squeeze()
    assert found["day"].values.tolist() == list(range(0, 141, 7))
    np.testing.assert_allclose(found["infectious"], rows["infectious"][::7], rtol=1e-5)
    sums = rows["infections"].values[1:].reshape(-1, 7).sum(1)
    np.testing.assert_allclose(found["infections"][1:], sums, rtol=1e-5)
    assert weekly["bands"]["infections"].attrs["units"] == "people in 7 days"
    assert weekly["metrics"]["infectious_peak_day"].item() == 128


def test_a_thousand_years():
    model = town([{"from": "A", "to": "B", "rate": "1 / (500 * year)"}], days=365_000)
    found = ensemble.run({"model": model, "record_every_days": 365, "outputs": ["A"]})["bands"]["A"]
    assert found.sizes["day"] == 1001
    assert found.values[0, 0, -1] == pytest.approx(1000 * np.exp(-2), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"flows": [{"from": "A", "move": {"age": "olde"}, "rate": 1}]}, 'mean "old"'),
        ({"flows": [{"from": "A", "move": {"ages": "next"}, "rate": 1}]}, 'mean "age"'),
        ({"flows": [{"from": "A", "move": {"age": {"matrix": [[0]]}}}]}, "has 1 rows"),
        ({"flows": [{"from": "A", "move": {"age": "next"}}]}, "how fast"),
        ({"flows": [{"from": "A", "move": {"age": "next"}, "rate": 2}]}, "step: 1/2"),
        ({"flows": [{"from": ["A", "A"], "rate": 1}]}, "each named once"),
        ({"flows": [{"from": "A", "only": {"age": "yong"}, "rate": 1}]}, 'mean "young"'),
        ({"flows": [{"to": "A", "move": {"age": "old"}, "people_per_day": 1}]}, 'needs "from"'),
        ({"flows": [{"from": "A", "supply": "size"}]}, "cannot differ by stratum"),
        ({"flows": [{"from": "A", "rate": 1, "coverage": 1}]}, "applies to a supply"),
        ({"flows": [{"from": "A", "to": "B", "supply": 1, "coverage": 80}]}, "at most 1"),
        (
            {
                "flows": [
                    {"from": "A", "to": "B", "supply": 1, "coverage": 1},
                    {"from": "B", "rate": 1},
                ]
            },
            "who counts as covered",
        ),
        ({"events": [{"from": "A", "share": 0.5}]}, "on_days"),
        ({"events": [{"from": "A", "share": 2, "on_days": 1}]}, "at most 1"),
        ({"events": [{"from": "A", "share": 1, "every_days": 0}]}, "every 0 days"),
        ({"events": [{"from": "A", "share": 1, "on_days": "B"}]}, "parameters only"),
        ({"derived": {"x": "A[olde]"}}, 'mean "old"'),
        ({"derived": {"x": "N[old]"}}, "does not differ by age"),
        ({"derived": {"x": "mix(A[old])"}}, r"x \* age"),
        ({"derived": {"x": "A[old, young]"}}, "two strata"),
    ],
)
def test_wrong_use_is_refused_with_a_mend(change, message):
    with pytest.raises(ensemble.InputError, match=message):
        read_study({"model": town() | change})


@pytest.mark.parametrize(
    ("births", "warns"),
    [("deaths", 2), ("total(deaths, age)", 1), ("total(total(deaths, age), sex)", 0)],
)
def test_births_that_replace_only_their_own_stratum_get_a_warning(births, warns):
    flows = [
        {"name": "deaths", "from": "all", "rate": 0.01},
        {"to": "A", "only": {"age": "young", "sex": "f"}, "people_per_day": births},
    ]
    model = town(flows)
    model["strata"]["sex"] = ["f", "m"]
    assert structure_warnings_of({"model": model}).count("gets only their own part") == warns


def test_an_amount_that_a_label_would_halve_gets_a_warning():
    model = town(kinds={"size": "amount"})
    model["strata"]["sex"] = ["f", "m"]
    model["compartments"]["A"] = "size * sex[f]"
    assert "spread(size" in structure_warnings_of({"model": model})
    model["compartments"]["A"] = "spread(size, sex[f])"
    assert not structure_warnings_of({"model": model})
    assert curve({"model": model})["A"][0] == 1000
