"""R0 and the growth rate against closed forms, and against the model's own runs."""

import math
from pathlib import Path

import numpy as np
import pytest
from support import CONFIGS, curve, warnings_of

import ensemble
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.language.reading import built_in_names
from ensemble.study.reading import read_study
from ensemble.study.reproduction import reproduction, reproduction_in_words, undelivered

PUBLISHED = read_yaml(Path(__file__).with_name("published.yaml"))[0]


def published(name):
    return {"model": PUBLISHED[name]["model"] | {"integrator": "rk4"}}


def sir(force, **more):
    model = {
        "integrator": "rk4",
        "parameters": {"R0": 2, "days": 5},
        "compartments": {"S": 1e5, "I": {"initial": 10, "dwell": "days"}, "R": 0},
        "flows": [{"from": "S", "to": "I", "rate": force}, {"from": "I", "to": "R"}],
    }
    return {"model": model | more}


@pytest.mark.parametrize("name", PUBLISHED)
def test_closed_forms(name):
    found, known = reproduction(read_study(published(name))), PUBLISHED[name]
    assert found.number == pytest.approx(eval(known["R0"], vars(math)), rel=1e-4)
    if "growth" in known:
        assert found.growth_rate == pytest.approx(eval(known["growth"]), rel=1e-4)
    assert found.alternates == ("vector" in name)


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_models_get_no_warning(name):
    assert not warnings_of(published(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    # London's series are public data, so test_measles.py checks it.
    sorted(set(CONFIGS.glob("*.yaml")) - {CONFIGS / "london_measles.yaml"}),
    ids=lambda path: path.stem,
)
def test_shipped_studies_get_no_warning(path):
    from ensemble.api.checking import check_file

    assert not check_file(path).study.warnings


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_models_deliver_their_r0_in_any_country(name):
    beds = {"hospital_beds": 1e5, "icu_beds": 1e4} if name == "age_triage" else {}
    study = read_study({"model": name, "country": "Kenya", "parameters": beds})
    if "R0" in study.model.parameters:
        assert reproduction(study).number == pytest.approx(
            study.model.parameters["R0"].default, rel=1e-3
        )
    else:
        assert reproduction(study).number == pytest.approx(
            reproduction(read_study({"model": name})).number, rel=1e-3
        )


@pytest.mark.parametrize("integrator", ["euler", "rk4"])
@pytest.mark.parametrize("beta", [0.1, 0.5])
@pytest.mark.parametrize("dwell", [{"mean": 6, "order": 3}, {"gamma": {"mean": 6, "sd": 3}}])
def test_the_growth_rate_is_that_of_a_run(integrator, beta, dwell):
    study = sir(f"{beta} * exposure * mix(I)", integrator=integrator, strata={"place": ["a", "b"]})
    model = study["model"]
    model["parameters"] = {"exposure": {"by": "place", "default": [1, 0.5]}}
    model["compartments"] |= {"S": 1e30, "I": {"initial": 1, "dwell": dwell}}
    model["flows"] += [
        {"from": "I", "move": {"place": "b"}, "rate": 0.1},
        {"from": "I", "to": "R", "rate": "0.05 * place[b]"},
    ]
    cases = curve(study | {"days": 80})["I"]
    measured = np.log(cases[-1] / cases[-2])
    assert reproduction(read_study(study)).growth_rate == pytest.approx(measured, rel=2e-3)


def test_a_result_states_it_beside_the_population():
    result = ensemble.run({"model": "sir", "parameters": {"R0": {"uniform": [2, 4]}}}, draws=8)
    assert (result.attrs["R0"], result.attrs["growth_rate"]) == pytest.approx((3, 0.2), rel=1e-5)
    assert (
        "R0 on day 0 is 3.00, and infections double every 3.47 days" in result.attrs["description"]
    )


@pytest.mark.parametrize(
    ("force", "words"),
    [
        ("0.1 * mix(I)", "0.500, and infections halve every 6.93 days"),
        ("0.5 * I^0.97 / N", "not in proportion"),
        ("1 - exp(-0.5 * I / N)", "is 2.50,"),
        ("min(0.01, abs(0.5 * I / N))", "is 2.50,"),
        ("if(I >= 1, 0.5 * mix(I), 0)", "not in proportion"),
        ("0.01", "no flow was found"),
    ],
)
def test_words(force, words):
    found = reproduction_in_words(read_study(sir(force)))
    assert words in found


def test_a_signed_infection_has_an_r0_unless_it_nets_recovery():
    study = sir("0.5 * (1 - t / 30) * mix(I)")
    study["model"]["flows"][0]["signed"] = True
    assert reproduction(read_study(study)).number == pytest.approx(2.5)
    net = {"from": "S", "to": "I", "people_per_day": "0.5 * S * I / N - 0.2 * I", "signed": True}
    study = sir(0, compartments={"S": 99, "I": 1}, flows=[net])
    assert reproduction(read_study(study)).facts == {"growth_rate": pytest.approx(0.3)}


def test_arrivals_that_may_be_births_give_r0_in_words_alone():
    flows = [{"to": "I", "people_per_day": "0.5 * I * (1 - I / 99)"}, {"from": "I", "rate": 0.2}]
    study = read_study({"model": {"compartments": {"I": 1}, "flows": flows}})
    assert "2.50, and infections double every 2.64 days, if the arr" in reproduction_in_words(study)
    assert not reproduction(study).facts


def test_an_r0_by_stratum_is_held_to_its_range():
    def study(force):
        return read_study(sir(force, strata={"age": ["a", "b"]}) | {"parameters": {"R0": [2, 3]}})

    assert undelivered(study("R0 / days * mix(I)")) is None
    assert undelivered(study("R0 / 2 * mix(I)")).delivered == pytest.approx(6.25)


def test_infection_without_recovery_has_a_growth_rate_and_no_r0():
    study = sir("0.5 * mix(I)", compartments={"S": 99, "I": 1})
    del study["model"]["flows"][1]
    assert reproduction(read_study(study)).facts == {"growth_rate": pytest.approx(0.5)}


@pytest.mark.parametrize(
    ("force", "changes", "figures"),
    [
        ("R0 * mix(I)", {}, (2, 10, 0.5)),
        ("R0 / 5 * mix(I)", {"parameters": {"days": 8}}, (2, 3.2, 0.5)),
        ("R0 / 5 * mix(I)", {"parameters": {"days": {"uniform": [3, 7]}}}, (2, 1.52, 0.2)),
        ("R0 / days * mix(I) * (1 + 0.3 * cos(2 * pi * t / 365))", {}, None),
        ("R0 / days * mix(I) * (t > 10)", {}, None),
        (
            "R0 / days * mix(I)",
            {"scenarios": {"a": {"interventions": [{"parameter": "R0", "scale": 0.5}]}}},
            None,
        ),
    ],
)
def test_a_parameter_called_r0_is_held_to_the_model(force, changes, figures):
    found = undelivered(read_study(sir(force) | changes))
    assert found == (figures and pytest.approx(figures, rel=1e-4))


def test_the_warning_names_the_line_and_a_mend_that_works(tmp_path):
    path = tmp_path / "study.yaml"
    text = """model:
  parameters: {R0: 2}
  compartments: {S: 1e5, I: {initial: 10, dwell: 5}, R: 0}
  flows: [{from: S, to: I, rate: R0 * mix(I)}, {from: I, to: R}]
days: 5
"""
    path.write_text(text)
    assert warnings_of(path).startswith(
        "study.yaml:2: With R0 = 2, the model delivers a reproduction number of 10"
    )
    path.write_text(text.replace("R0 *", "R0 / dominant(5) *"))
    assert not warnings_of(path)
