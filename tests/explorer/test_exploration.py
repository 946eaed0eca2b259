"""What the page shows is what `run` gives for the study that it saves."""

import json
import shutil
from unittest import mock

import numpy as np
import pytest
import yaml
from scipy import stats
from scipy.optimize import brentq
from support import CONFIGS

import ensemble
from ensemble.engines.program import Program
from ensemble.explorer.control import with_settings
from ensemble.explorer.exploration import Exploration
from ensemble.explorer.study_controls import find_controls
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.study.reading import build_study, read_study

pytestmark = pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")

TRIAGE = """
model: age_triage
start_date: 2020-01-01
days: 300
draws: 64
keep: 5
parameters:
  R0: {uniform: [1.8, 3.0]}
  incubation_days: {lognormal: {interval95: [4.1, 7]}, min: 2}
  death_severe_icu: {85+: {triangular: [0.7, 0.8, 1]}}
outputs: [severe, dead]
by: [age]
thresholds: {full: {output: severe, above: icu_beds}}
scenarios:
  baseline:
  beds: {parameters: {icu_beds: .inf}}
  early:
    interventions:
      - {name: apart, parameter: R0, scale: {uniform: [0.5, 0.7]}, from_date: 2020-04-01}
  triggered:
    interventions:
      - name: apart
        parameter: R0
        scale: {uniform: [0.5, 0.7]}
        when: {output: severe, above: {decide: [1000, 9000]}}
"""


def written(folder, study):
    text = study if isinstance(study, str) else yaml.safe_dump(study)
    (folder / "study.yaml").write_text(text, encoding="utf-8")
    return folder / "study.yaml"


def named(controls, name, **facts):
    (found,) = [
        c for c in controls if c.name == name and all(getattr(c, k) == v for k, v in facts.items())
    ]
    return found


def snapshot_without_compiling(exploration, settings):
    """Every engine begins by tracing its program."""
    with mock.patch.object(Program, "trace", side_effect=AssertionError("compiled")):
        return exploration.snapshot(settings, range(len(exploration.study.scenarios)))


def assert_run_gives(exploration, snapshot, tolerance=1e-4):
    _, _, path, *draws = exploration.save(snapshot)
    result = ensemble.run(path, **({"draws": draws[1]} if draws else {}))
    assert result.attrs["draws"] == snapshot.result.attrs["draws"]
    assert result.attrs["steps_per_day"] == snapshot.result.attrs["steps_per_day"]
    for name, shown in snapshot.result["bands"].data_vars.items():
        stored = result["bands"].get(f"{name}_total", result["bands"][name]).values
        np.testing.assert_allclose(shown, stored, rtol=0, atol=tolerance * np.abs(stored).max())
    return result


@pytest.fixture(scope="module")
def triage(tmp_path_factory):
    return Exploration(written(tmp_path_factory.mktemp("triage"), TRIAGE))


@pytest.mark.slow
def test_every_kind_of_control_gives_what_run_does(triage):
    controls = triage.controls
    settings = {
        named(controls, "R0"): (2.5, 3.5),
        named(controls, "incubation_days"): (3.0, 3.0),
        named(controls, "death_severe_icu", stratum="85+"): (0.4, 0.7),
        named(controls, "death_severe_icu", stratum="0-19"): (0.3,),
        named(controls, "population", stratum="65-74"): (9e7,),
        named(controls, "icu_beds", scenario=None): (4e6,),
        named(controls, "icu_beds", scenario="beds"): (7e6,),
        named(controls, "scale"): (0.6, 0.9),
        named(controls, "from_date"): (120.0,),
        named(controls, "until_day", scenario="early"): (200.0,),
        named(controls, "above"): (2000.0,),
    }
    snapshot = snapshot_without_compiling(triage, settings)
    result = assert_run_gives(triage, snapshot)
    for shown, stored in (("dead_final", "dead_total_final"), ("full_exceeded",) * 2):
        np.testing.assert_allclose(
            snapshot.result["summary"][shown], result["summary"][stored], 2e-3
        )
    assert 0 < result["summary"]["full_exceeded"].sel(scenario="baseline", statistic="mean") < 1

    expected = yaml.safe_load(TRIAGE)
    expected["parameters"] = {
        "R0": {"uniform": [2.5, 3.5]},
        "incubation_days": 3,
        "death_severe_icu": {"85+": {"triangular": [0.4, 0.5, 0.7]}, "0-19": 0.3},
        "population": {"65-74": 9e7},
        "icu_beds": 4e6,
    }
    early, triggered = (
        expected["scenarios"][s]["interventions"][0] for s in ("early", "triggered")
    )
    early |= {"scale": {"uniform": [0.6, 0.9]}, "from_date": "2020-04-30", "until_day": 200}
    triggered |= {"scale": early["scale"], "when": {"output": "severe", "above": 2000}}
    expected["scenarios"]["beds"]["parameters"]["icu_beds"] = 7e6
    by_hand = ensemble.run(expected)["metrics"]["dead_total_final"]
    np.testing.assert_allclose(result["metrics"]["dead_total_final"], by_hand, rtol=1e-6)


def test_each_parameter_and_each_unknown_has_its_control(triage):
    of_parameters = {c.name for c in triage.controls if not c.intervention}
    assert of_parameters == set(triage.study.model.parameters) and not triage.notes
    assert sum(bool(c.distribution) for c in triage.controls) == len(triage.study.unknowns)
    assert named(triage.controls, "above").start == (5000,)


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("asymptomatic_fraction", (15.0,), "at most 1"),
        ("R0", (3.0, 2.0), "reversed"),
        ("severe_days", (0.5,), "less than the step"),
    ],
)
def test_a_wrong_value_is_refused_as_run_refuses_it(triage, name, values, cause):
    with pytest.raises(ensemble.InputError, match=cause):
        triage.snapshot({named(triage.controls, name): values}, [0])


@pytest.mark.parametrize("text", ["", "abc", "1,5", "1 to 2 to 3", "nan"])
def test_what_is_no_number_is_refused_with_an_example(triage, text):
    with pytest.raises(ensemble.InputError, match=r"Write it like 1\.8 to 3"):
        named(triage.controls, "R0").parse(text)


def test_saving_replaces_no_file(triage):
    first, second = (triage.save(triage.first)[2] for _ in range(2))
    assert first != second and read_yaml(triage.study.folder / "study.yaml")[0]["keep"] == "5"


@pytest.mark.parametrize(
    "prior",
    [
        {"normal": [5, 1], "min": 1},
        {"lognormal": {"median": 5, "sigma": 0.2}, "min": 1},
        {"gamma": {"mean": 5, "sd": 1}, "min": 1},
        {"loguniform": [2, 9]},
        {"integers": [2, 9]},
        {"triangular": [2, 3, 9]},
        {"choice": [2, 4, 6, 9]},
    ],
    ids=lambda prior: next(iter(prior)),
)
def test_a_range_keeps_its_kind_and_takes_the_ends_that_are_shown(tmp_path, prior):
    path = written(tmp_path, {"model": "sir", "parameters": {"infectious_days": prior}})
    data, place = read_yaml(path)
    control = named(find_controls(read_study(path), data), "infectious_days")
    (unknown,) = build_study(
        with_settings(data, {control: (4.0, 6.0)}), place, "", tmp_path
    ).unknowns
    levels = [0.025, 0.975] if "min" in prior else [0, 1 - 1e-12]
    assert unknown.distribution.kind in prior and unknown.distribution.low >= 1
    np.testing.assert_allclose(unknown.distribution.quantile(levels), [4, 6], rtol=1e-4)
    if "normal" in prior:
        np.testing.assert_allclose(control.start, stats.norm(5, 1).interval(0.95), rtol=1e-3)


def controls_of(folder, study):
    path = written(folder, study)
    return find_controls(read_study(path), read_yaml(path)[0])


def test_sliders_have_ranges_and_steps_that_the_study_can_take(tmp_path):
    measure = {"parameter": "R0", "scale": {"beta": [6, 3]}, "from_day": {"decide": [10, 25]}}
    parameters = {"infectious_days": {"choice": [3, 5, 8]}}
    parameters["initial_infectious"] = {"loguniform": [1, 1000]}
    study = {
        "model": "sir",
        "parameters": parameters,
        "scenarios": {"a": {"interventions": [measure]}},
    }
    controls = controls_of(tmp_path, study)
    names = "scale", "from_day", "infectious_days", "initial_infectious"
    scale, day, choice, first = (named(controls, name) for name in names)
    assert [(c.low, c.high) for c in (scale, day, choice)] == [(0, 1), (10, 25), (3, 8)]
    assert (day.start, day.step) == ((18,), 1)
    assert first.is_logarithmic and first.low > 0


@pytest.mark.slow
def test_an_unknown_that_is_correlated_or_in_a_dwell_time_can_be_made_known(tmp_path):
    study = {
        "model": "seir",
        "draws": 16,
        "days": 50,
        "dwell": {"exposed": {"order": {"integers": [1, 3]}}},
        "parameters": {"R0": {"uniform": [2, 3]}, "infectious_days": {"uniform": [4, 6]}},
        "correlations": [{"between": ["R0", "infectious_days"], "correlation": 0.5}],
    }
    exploration = Exploration(written(tmp_path, study))
    known = {"R0": 2.5, "exposed_order": 2.0}
    settings = {named(exploration.controls, name): (x, x) for name, x in known.items()}
    result = assert_run_gives(exploration, snapshot_without_compiling(exploration, settings))
    assert all((result["prior"][name] == value).all() for name, value in known.items())


@pytest.mark.slow
def test_a_faster_epidemic_gets_a_finer_step_or_a_refusal(tmp_path):
    exploration = Exploration(written(tmp_path, {"model": "sir", "outputs": ["recovered"]}))
    r0, days = (named(exploration.controls, name) for name in ("R0", "infectious_days"))
    steps = set()
    for settings in ({r0: (2.0,)}, {r0: (6.0,), days: (3.0,)}, {r0: (1.5,), days: (0.4,)}):
        snapshot = snapshot_without_compiling(exploration, settings)
        result = assert_run_gives(exploration, snapshot)
        size = brentq(lambda z, r=settings[r0][0]: z - 1 + np.exp(-r * z), 0.1, 1)
        final = snapshot.result["summary"]["recovered_final"].sel(statistic="median").item()
        assert final == pytest.approx(size * result.attrs["population"], rel=2e-3)
        steps.add(result.attrs["steps_per_day"])
    assert len(steps) > 1
    with pytest.raises(ensemble.InputError, match="1/50 day"):
        snapshot_without_compiling(exploration, {days: (0.02,)})
    rough = snapshot_without_compiling(exploration, {r0: (60.0,), days: (2.0,)})
    assert "may be wrong" in "".join(json.loads(rough.result.attrs["warnings"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "stochastic"),
    [
        *((name, False) for name in ("commuters", "italy", "measles", "school_closure", "seiird")),
        *((name, True) for name in ("decide_icu", "incubation_queue", "seirs", "vaccine_priority")),
    ],
)
def test_random_moves_of_shipped_studies_give_what_run_does(tmp_path, name, stochastic):
    shutil.copytree(CONFIGS, tmp_path, dirs_exist_ok=True)
    data = read_yaml(CONFIGS / f"{name}.yaml")[0] | {"stochastic": stochastic, "days": 120}
    data.pop("record_every_days", None)
    exploration, random = Exploration(written(tmp_path, data), "16"), np.random.default_rng(1)
    settings = {}
    for control in random.permutation(exploration.controls)[:6]:
        values = tuple(min(value + 2 * control.step, control.high) for value in control.start)
        try:
            tried = snapshot_without_compiling(exploration, settings | {control: values})
        except ensemble.InputError:
            continue
        if "other random numbers" not in tried.result.attrs["warnings"]:
            snapshot, settings[control] = tried, values
    assert settings
    assert_run_gives(exploration, snapshot, 1e-3)


@pytest.mark.slow
def test_a_delay_can_grow_within_its_room(tmp_path):
    study = {"model": "seir", "draws": 32, "days": 100, "integrator": "euler"}
    study["dwell"] = {"exposed": {"gamma": {"mean": {"uniform": [3, 5]}, "sd": 2}}}
    exploration = Exploration(written(tmp_path, study))
    mean = named(exploration.controls, "exposed_mean")
    assert_run_gives(exploration, snapshot_without_compiling(exploration, {mean: (7.0, mean.high)}))
    with pytest.raises(ensemble.InputError, match="longer delay"):
        snapshot_without_compiling(exploration, {mean: (200.0, 300.0)})


@pytest.mark.slow
def test_given_draws_and_series_stay_and_a_model_that_is_edited_meanwhile_is_refused(tmp_path):
    model = tmp_path / "model.yaml"
    model.write_text((CONFIGS.parent / "ensemble/models/sir.yaml").read_text())
    (tmp_path / "draws.csv").write_text("infectious_days\n" + "4\n5\n6.5\n" * 4)
    study = {"model": "model.yaml", "days": 80, "draws_from": "draws.csv"}
    study["parameters"] = {"R0": {"series": {0: 2.5, 30: 1.2}}}
    exploration = Exploration(written(tmp_path, study), "8")
    assert exploration.notes == [
        "These come from the given draws: infectious_days.",
        "Change these in the study file: R0.",
    ]
    settings = {named(exploration.controls, "population"): (5e4,)}
    assert_run_gives(exploration, snapshot_without_compiling(exploration, settings))
    model.write_text(model.read_text().replace("beta *", "2 * beta *"))
    with pytest.raises(ensemble.InputError, match="more of the model"):
        exploration.snapshot(settings, [0])
