"""What a step clips or rounds is reported by every job, and only if an output moves."""

import json
import re

import numpy as np
import pytest
import yaml
from support import curve, warnings_of

import ensemble
from ensemble.explorer.exploration import Exploration

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")

LEAKY = {
    "parameters": {"ve": {"default": 0.5, "min": 0, "max": 2}},
    "compartments": {"V": 1000, "I": {"initial": 10, "dwell": 5}, "R": 0},
    "flows": [{"from": "V", "to": "I", "rate": "(1 - ve) * mix(I)"}, {"from": "I", "to": "R"}],
    "days": 40,
}


def stay(*shares, outputs=("D",)):
    exits = [{"from": "H", "to": to, "share": x} for to, x in zip("DT", shares, strict=False)]
    compartments = {"H": {"initial": 100, "dwell": 5}, "D": 0, "T": 0, "R": 0}
    model = {"compartments": compartments, "flows": [*exits, {"from": "H", "to": "R"}]}
    return {"model": model, "days": 20, "outputs": list(outputs)}


@pytest.mark.parametrize(
    ("wrong", "words", "mended"),
    [
        (["0.5 - t / 10"], "turns negative", ["max(0, 0.5 - t / 10)"]),
        (["H / 100", 0.5], "more than 1", ["min(0.5, H / 100)", 0.5]),
    ],
)
def test_shares_out_of_range(wrong, words, mended):
    assert words in warnings_of(stay(*wrong))
    assert not warnings_of(stay(*wrong, outputs=["H"]))
    assert not warnings_of(stay(*mended))


def test_an_events_share_above_one_is_no_fast_rate():
    events = [{"from": "V", "to": "R", "on_days": 5, "share": "2000 / V"}]
    warning = warnings_of({"model": LEAKY | {"events": events}})
    assert warning.startswith("study: model.events.0.share: The share") and "step" not in warning
    events[0]["share"] = "min(1, 2000 / V)"
    assert not warnings_of({"model": LEAKY | {"events": events}})


@pytest.mark.parametrize(
    ("asked", "words"),
    [("0.3 * V * I", "division by N"), ("3 * V", '"step: 1/3"'), ("400", ""), ("20 * I", "")],
)
def test_people_a_day_are_capped_in_silence_only_if_they_are_no_rate(asked, words):
    flows = [{"from": "V", "to": "I", "people_per_day": asked}, {"from": "I", "to": "R"}]
    compartments = LEAKY["compartments"] | {"I": {"initial": 1000, "dwell": 5}}
    warning = warnings_of({"model": LEAKY | {"flows": flows, "compartments": compartments}})
    assert words in warning and bool(warning) == bool(words)


def test_only_the_draws_that_clip_are_counted():
    drawn = {"model": LEAKY, "parameters": {"ve": {"uniform": [0, 2]}}}
    count = int(re.search(r"In (\d+) of 64 trial draws", warnings_of(drawn))[1])
    assert 20 < count < 44
    assert not warnings_of(drawn | {"parameters": {"ve": {"uniform": [0, 1]}}})


def test_an_intervention_or_chance_hides_nothing():
    late = {"interventions": [{"parameter": "ve", "set": 1.5, "from_day": 10}]}
    study = {"model": LEAKY, "scenarios": {"baseline": {}, "late": late}, "stochastic": True}
    assert "turns negative" in warnings_of(study)


def test_decide_keeps_the_ledger():
    study = {"model": LEAKY, "parameters": {"ve": {"decide": [0.5, 1.5]}}}
    result = ensemble.decide(study | {"goal": {"minimise": "R_final"}})
    assert "turns negative" in result.attrs["warnings"]


@pytest.mark.slow
def test_a_fit_keeps_it_on_the_posterior(tmp_path):
    cases = curve({"model": LEAKY})["I"].round()
    (data := tmp_path / "data.csv").write_text(
        "day,I\n" + "".join(f"{d},{x}\n" for d, x in enumerate(cases))
    )
    fit = {"data": str(data), "observe": {"I": "I"}, "method": "laplace"}
    study = {"model": LEAKY, "parameters": {"ve": {"uniform": [0, 2]}}, "fit": fit}
    assert "turns negative" not in ensemble.fit(study).attrs["warnings"]
    waning = [{"from": "R", "to": "V", "rate": "0.01 - t / 1000"}]
    study["model"] = LEAKY | {"flows": LEAKY["flows"] + waning}
    assert "turns negative" in ensemble.fit(study).attrs["warnings"]


def test_the_explorer_keeps_it_as_a_slider_moves(tmp_path):
    (path := tmp_path / "study.yaml").write_text(yaml.safe_dump({"model": LEAKY}))
    exploration = Exploration(path)
    (control,) = exploration.controls
    for value, warns in ((1.5, True), (0.7, False)):
        result = exploration.snapshot({control: (value,)}, [0]).result
        assert any("turns negative" in x for x in json.loads(result.attrs["warnings"])) == warns


def test_a_step_too_coarse_for_chance_names_one_that_works():
    study = {"model": "sir", "days": 20, "parameters": {"R0": 4, "infectious_days": 1}}
    study["peaks"] = "every_step"
    step = re.search('Set "step: (.*?)"', warnings_of(study | {"stochastic": True}))[1]
    assert not warnings_of(study | {"stochastic": True, "step": step})
    exact, stepped = (curve(study | {"step": step, "integrator": x}) for x in ("rk4", "euler"))
    np.testing.assert_allclose(stepped["infectious"].max(), exact["infectious"].max(), rtol=0.05)
    assert not warnings_of({"model": "sir", "stochastic": True})


def test_an_ordinary_delay_is_left_in_peace():
    dwell = {"exposed": {"gamma": {"mean": {"uniform": [3, 7]}, "sd": 2.5}}}
    assert not warnings_of({"model": "seir", "days": 30, "dwell": dwell})
