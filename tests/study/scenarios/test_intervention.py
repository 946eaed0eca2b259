import itertools

import numpy as np
import plain
import pytest
from support import ENGINES, assert_close_to_peak, curve, curves

import ensemble
from ensemble.engines import choice

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")


def acting(*interventions):
    return {"interventions": list(interventions)}


def trigger(above, off_below, ramp=0):
    since = None

    def policy(day, severe, base):
        nonlocal since
        since = (since or day) if severe > above else None if severe < off_below else since
        done = 0 if since is None else min(1, (day - since) / ramp) if ramp else 1
        return {"R0": base["R0"] * (1 - 0.7 * done)}

    return policy


WHEN = {
    "parameter": "R0",
    "scale": 0.3,
    "when": {"output": "severe", "above": 2e4, "off_below": 5e3},
}
SCENARIOS = {
    "baseline": {},
    "step": acting({"parameter": "R0", "scale": 0.6, "from_day": 250, "until_day": 400}),
    "dated": acting(
        {"parameter": "R0", "scale": 0.6, "from_date": "2020-09-07", "until_date": "2021-02-04"}
    ),
    "ramp": acting(
        {"parameter": "symptomatic_contact", "set": 0.2, "from_day": 200, "ramp_days": 40}
    ),
    "in order": acting(
        {"parameter": "R0", "set": 3, "from_day": 100},
        {"parameter": "R0", "scale": 0.5, "from_day": 200},
    ),
    "beds": acting(
        {"parameter": "icu_beds", "set": ".inf", "from_day": 280, "until_day": 310},
        {"parameter": "icu_beds", "scale": 0, "from_day": 300, "until_day": 320},
    ),
    "trigger": acting(WHEN),
    "slow trigger": acting(WHEN | {"ramp_days": 10}),
}


def policies():
    def step(day, _, base):
        return {"R0": 2.2 * (0.6 if 250 <= day < 400 else 1)}

    return [
        lambda *_: {},
        step,
        step,
        lambda day, *_: {"symptomatic_contact": np.interp(day, [200, 240], [1, 0.2])},
        lambda day, *_: {"R0": 2.2 if day < 100 else 3 if day < 200 else 1.5},
        lambda day, *_: {
            "icu_beds": np.inf if 280 <= day < 300 else 0 if 300 <= day < 320 else 31482
        },
        trigger(2e4, 5e3),
        trigger(2e4, 5e3, 10),
    ]


@pytest.mark.parametrize("engine", ENGINES)
def test_interventions_match_a_plain_loop(engine):
    study = {"model": "age_triage", "start_date": "2020-01-01", "scenarios": SCENARIOS}
    found = curves(study, engine)
    for i, policy in enumerate(policies()):
        expected = plain.age_triage(policy=policy)
        for name in ("severe", "dead"):
            np.testing.assert_allclose(found[name][i, 0], expected[name].sum(1), rtol=1e-9)
    assert found["dead"][1, 0, -1] == pytest.approx(6_441_223.1, abs=0.06)
    assert np.count_nonzero(np.diff(found["severe"][6, 0] > 2e4)) >= 4, "the trigger must cycle"
    assert_close_to_peak(curves(study, engine, "float32")["dead"][:6], found["dead"][:6], 1e-4)


def test_beds_cut_below_occupancy_lose_nobody():
    compartments = list(ensemble.load_model("age_triage")._model.compartments)
    surge = {
        "parameter": "icu_beds",
        "scale": 20,
        "from_day": 250,
        "until_day": 310,
        "ramp_days": 20,
    }
    cut = {"parameter": "icu_beds", "set": 1000, "from_day": 310}
    outputs = [*compartments, "icu_occupied"]
    found = curve(
        {"model": "age_triage", "outputs": outputs, "scenarios": {"a": acting(surge, cut)}}
    )
    beds = np.interp(np.arange(731), [250, 270, 309, 310], [31482, 629640, 629640, 1000])
    assert (found["icu_occupied"] <= beds * (1 + 1e-12)).all()
    assert found["icu_occupied"][[309, 310]].tolist() == pytest.approx([629640, 1000])
    np.testing.assert_allclose(sum(found[name] for name in compartments), 327_140_010, rtol=1e-12)


def test_an_intervention_on_chosen_strata_shields_them_alone():
    shield = {"parameter": "R0", "scale": 0, "strata": {"age": ["75-84", "85+"]}, "from_day": 200}
    study = {"model": "age_triage", "outputs": "infections", "by": "age"}
    found = curves(study | {"scenarios": {"none": {}, "shield": acting(shield)}})["infections"][
        :, 0
    ]
    np.testing.assert_array_equal(found[0, :202, :5], found[1, :202, :5])
    assert found[1, 200, 5:].all() and not found[1, 201:, 5:].any()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.usefixtures("fused_self_check")
def test_threshold_metrics_match_a_plain_loop(engine):
    thresholds = {
        "wave": {"output": "severe", "above": 15_000},
        "icu": {"output": "severe", "above": "icu_beds"},
        "never": {"output": "severe", "above": 1e9},
    }
    scenarios = {name: SCENARIOS[name] for name in ("trigger", "beds")}
    study = {"model": "age_triage", "thresholds": thresholds, "scenarios": scenarios}
    metrics = ensemble.run(study, engine=engine, precision="float64")["metrics"].to_dataset()
    beds = np.array([policies()[5](day)["icu_beds"] for day in range(731)])
    for scenario, name, policy, level in (("trigger", "wave", 6, 15_000), ("beds", "icu", 5, beds)):
        over = plain.age_triage(policy=policies()[policy])["severe"].sum(1) - level
        stretches = [len(list(days)) for above, days in itertools.groupby(over > 0) if above]
        assert len(stretches) > 1
        expected = [1, np.argmax(over > 0), sum(stretches), max(stretches), over[over > 0].sum()]
        names = [f"{name}_{s}" for s in ("exceeded", "first_day", "days", "longest", "excess")]
        assert [metrics[n].sel(scenario=scenario).item() for n in names] == pytest.approx(
            expected, rel=1e-9
        )
    assert not metrics["never_exceeded"].any() and metrics["never_first_day"].isnull().all()


def test_scenarios_are_compared_draw_by_draw_on_one_kernel(monkeypatch):
    built, engine = [], choice.FusedEngine
    monkeypatch.setattr(choice, "FusedEngine", lambda program: built.append(1) or engine(program))
    uncertain = acting(
        {"parameter": "R0", "scale": {"uniform": [0.7, 1.1]}, "from_day": {"uniform": [20, 40]}}
    )
    scenarios = {
        "a": uncertain,
        "baseline": {},
        "b": uncertain,
        "same": {"parameters": {"latent_days": 2.5}},
    }
    study = {"model": "seir", "parameters": {"R0": {"uniform": [1.8, 3]}}, "scenarios": scenarios}
    result = ensemble.run(study, draws=4096)
    assert len(built) == 1 + 2  # The self-check has two more.
    assert set(result["prior"].data_vars) == {"R0", "R0.scale", "R0.from_day"}
    final, found = result["metrics"]["recovered_final"], result["comparison"]["recovered_final"]
    np.testing.assert_array_equal(final.sel(scenario="a"), final.sel(scenario="b"))
    assert not found.sel(
        scenario="same", statistic=["eti95_lb", "eti95_ub", "probability_lower"]
    ).any()
    change = (final.sel(scenario="a") - final.sel(scenario="baseline")).values
    statistics = ["eti95_lb", "median", "eti95_ub", "probability_lower"]
    expected = [*np.quantile(change, [0.025, 0.5, 0.975]), (change < 0).mean()]
    assert found.sel(scenario="a", statistic=statistics).values == pytest.approx(expected, rel=1e-5)
    assert expected[-1] == pytest.approx(0.75, abs=0.01)


def test_a_dated_intervention_in_a_moving_window_is_pointed_to_a_series():
    closure = {"parameter": "R0", "scale": 0.5, "from_date": "2024-01-10"}
    study = {"model": "sir", "scenarios": {"baseline": {"interventions": [closure]}}}
    with pytest.raises(ensemble.InputError, match="follow a series with dates"):
        ensemble.run(study | {"fit": {"window_days": 28}})
