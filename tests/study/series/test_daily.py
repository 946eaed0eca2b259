"""Parameters that follow series, against sums and integrals worked out by hand."""

import json
import pickle

import numpy as np
import pytest

import ensemble
from ensemble.decision.goal import read_goal
from ensemble.engines.choice import choose_engine
from ensemble.errors import InputError
from ensemble.forecasting.scoring import score
from ensemble.results.measurement import Measurement, measures_of
from ensemble.study.reading import read_study

INFLOW = {
    "parameters": {"q": {"default": 1, "min": 0, "max": 100}, "k": {"default": 1, "min": 0}},
    "compartments": {"X": 0},
    "flows": [{"to": "X", "people_per_day": "k * q"}],
    "outputs": ["X"],
}
AGES = {"strata": {"age": {"labels": ["young", "old"]}}, "by": ["age"]}


def study(q, days=6, **more):
    return {"model": INFLOW, "days": days, "parameters": {"q": q}, **more}


def curve(source, engine="fused", scenario=0):
    read = pickle.loads(pickle.dumps(read_study(source)))
    measurement = Measurement(read, [], measures_of(read).series)
    runner = choose_engine(measurement.program(np.dtype(float)), engine, "cpu")[0]
    return runner.run(measurement.inputs(scenario, {}, np.arange(1)), keep=True).rows[0].squeeze()


@pytest.mark.parametrize("engine", ["fused", "xla"])
@pytest.mark.parametrize(
    ("q", "each_day"),
    [
        ({"series": {0: 1, 2: 5}}, [1, 1, 5, 5, 5, 5]),
        ({"series": {-1: 1, 1: 5}, "repeat_days": 3}, [1, 5, 1, 1, 5, 1]),
        ({"series": {0: 0, 4: 8}, "between": "linear"}, [1, 3, 5, 7, 8, 8]),
        ({"series": {0: 0, 2: 4}, "between": "linear", "repeat_days": 4}, [1, 3, 3, 1, 1, 3]),
    ],
)
def test_rk4_integrates_a_series_exactly(engine, q, each_day):
    found = curve(study(q, integrator="rk4", step=0.5), engine)
    np.testing.assert_allclose(np.diff(found), each_day, atol=1e-12)


@pytest.mark.slow
def test_chance_draws_alike_for_a_series_and_an_intervention():
    base = {"model": "seir", "days": 30, "draws": 16, "stochastic": True, "step": 1}
    plan = {"baseline": {"interventions": [{"parameter": "R0", "set": 1, "from_day": 15}]}}
    first, second = (
        ensemble.run(base | own, progress=False)["bands"].to_dataset()
        for own in (
            {"parameters": {"R0": {"series": {0: 4, 15: 1}}}},
            {"parameters": {"R0": 4}, "scenarios": plan},
        )
    )
    assert first.equals(second)


def test_scenarios_follow_their_own_with_interventions_on_top():
    scenarios = {
        "baseline": {"interventions": [{"parameter": "q", "scale": 2, "from_day": 3}]},
        "flat": {"parameters": {"q": 1}},
        "other": {"parameters": {"q": {"series": {0: 1, 1: 7}}}},
    }
    source = study({"series": {0: 1, 2: 5}}, 4, scenarios=scenarios)
    found = [np.diff(curve(source, scenario=i)) for i in range(3)]
    np.testing.assert_allclose(found, [[1, 1, 5, 10], [1, 1, 1, 1], [1, 7, 7, 7]])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("day,old,young\n0,2,1\n2,4,3\n", {}),
        (
            "date,age,v\n2020-03-03,old,4\n2020-03-01,old,2\n2020-03-01,young,1\n2020-03-03,young,3\n",
            {"by": "age"},
        ),
    ],
)
def test_tables_by_stratum_are_stored_with_the_study(tmp_path, text, keys):
    (path := tmp_path / "q.csv").write_text(text)
    read = read_study(study({"series": path, **keys}, 4, start_date="2020-03-01", **AGES))
    path.unlink()
    stored = json.loads(json.dumps(read.data))
    np.testing.assert_allclose(
        np.diff(curve(stored)[:, :2], axis=0), [[1, 2], [1, 2], [3, 4], [3, 4]]
    )
    with pytest.raises(InputError, match="ends on day 4"):
        read_study(stored | {"days": 5})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("day,q\n0,1\n1,1\n", "ends on day 2"),
        ("day,q\n1,1\n9,1\n", "starts on day 1"),
        ("day,q\n0,1\n3,\n9,1\n", "lacks a value"),
        ("day,q\n0,1\n0,2\n9,1\n", "second row"),
        ("day,q\n0,1\n9,101\n", "at most 100"),
        ("date,q\n2020-01-01,1\n", "start_date"),
    ],
)
def test_wrong_tables_are_refused(tmp_path, text, complaint):
    (path := tmp_path / "q.csv").write_text(text)
    with pytest.raises(InputError, match=complaint):
        read_study(study({"series": path}))


def test_a_scale_is_checked_against_the_values_that_it_meets():
    def scaled(until):
        plan = [{"parameter": "q", "scale": 2, "until_day": until}]
        return study({"series": {0: 1, 2: 60, 3: 1}}, scenarios={"a": {"interventions": plan}})

    assert curve(scaled(2))[-1] == 67
    with pytest.raises(InputError, match="at most 100, not 120"):
        read_study(scaled(5))


@pytest.mark.slow
def test_a_fit_to_day_numbers_follows_a_series_and_hands_it_on(tmp_path):
    totals = 3 * np.cumsum([10] * 5 + [50] * 9)
    rows = "".join(f"{day},{x}\n" for day, x in enumerate(totals, 1))
    (truth := tmp_path / "all.csv").write_text("day,x\n" + rows)
    (data := tmp_path / "x.csv").write_text("day,x\n" + "".join(rows.splitlines(True)[:12]))
    observe = {"x": {"output": "X", "errors": "normal", "noise": 0.1}}
    section = {"data": data, "observe": observe, "method": "laplace", "forecast": {"days": 2}}
    source = study({"series": {0: 10, 5: 50}}, fit=section, draws=40)
    source["parameters"]["k"] = {"uniform": [1, 5]}
    with pytest.warns(ensemble.EnsembleWarning, match="nominal"):
        result = ensemble.fit(source, output=tmp_path / "fit", progress=False)
    assert float(result["posterior"]["k"].mean()) == pytest.approx(3, rel=1e-3)
    assert score(tmp_path / "fit" / "forecast.csv", truth, None, "x")[0][-1].mae < 1
    later = read_study({"model": INFLOW, "draws_from": tmp_path / "fit"})
    assert later.start_date is None
    assert later.data["parameters"]["q"]["series"] == {"0": 10, "5": 50}


def test_a_goal_cannot_read_a_parameter_that_follows_a_series():
    more = {"scenarios": {"a": {}, "b": {"parameters": {"k": 2}}}, "goal": {"minimise": "q * k"}}
    with pytest.raises(InputError, match='"q" follows a series'):
        read_goal(read_study(study({"series": {0: 1, 2: 5}}, **more)))
