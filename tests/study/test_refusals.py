"""Files that are wrong get a line, a cause and a mend. Files that are merely odd are read."""

import pytest

import ensemble
from ensemble.api.checking import check_file
from ensemble.errors import InputError
from ensemble.study.reading import read_study

TRIAGE = "model: age_triage\n"
SET = TRIAGE + "parameters:\n  "
ACT = TRIAGE + "scenarios:\n  a:\n    interventions:\n      - "
STUDIES = [
    (TRIAGE + "dayz: 5", 2, 'Did you mean "days"'),
    (TRIAGE + "days: 5\ndays: 6", 3, "days"),
    ("model: age_trige", 1, 'Did you mean "age_triage"'),
    (SET + "asymptomatic_frac: 0.2", 3, 'Did you mean "asymptomatic_fraction"'),
    (SET + "r0: 2", 3, 'Did you mean "R0"'),
    (SET + "R0: {unifrom: [1, 2]}", 3, 'Did you mean "uniform"'),
    (SET + "R0: [1.8, 3]", 3, "{uniform: [low, high]}"),
    (SET + "R0: {uniform: [3, 1.8]}", 3, "uniform"),
    (SET + "R0: .inf", 3, "must be finite"),
    (SET + "asymptomatic_fraction: 15", 3, "write 0.15 or 15%"),
    (SET + "asymptomatic_fraction: {uniform: [15, 50]}", 3, "write 0.15 or 15%"),
    (SET + "incubation_days: {normal: [5.2, 0.7]}", 3, 'cut it with "min: 0"'),
    (SET + "incubation_days: 0", 3, "must be above 0"),
    (SET + "incubation_days: {uniform: [0.4, 5]}", 3, 'Set "step: 1/3"'),
    (SET + "severe_fraction: {85+: {uniform: [0.2, 0.7]}}", 3, "add up to 1.113"),
    (SET + "severe_fraction: {85-: 0.2}", 3, 'Did you mean "85+"'),
    (SET + "severe_fraction: [0.1, 0.2]", 3, "has 7 strata"),
    (SET + "icu_beds: [1, 2, 3, 4, 5, 6, 7]", None, "cannot differ by stratum"),
    ("model: sir\nparameters:\n  initial_infectious: 1e6", 3, "starts with -9e+05 people"),
    ("model: seir_testing\nparameters:\n  delay_order: {uniform: [1, 9]}", 3, "whole number"),
    ("model: incubation_queue\nparameters:\n  incubation_min_days: 20", 3, "above the longest"),
    (TRIAGE + "outputs: [dead, sever]", 2, 'Did you mean "severe"'),
    (TRIAGE + "outputs: [dead, dead]", 2, "twice"),
    (TRIAGE + "by: [ages]", 2, 'Did you mean "age"'),
    (TRIAGE + "step: 0.3", 2, "does not divide a day"),
    (TRIAGE + "dwell: {incubatin: {order: 3}}", 2, 'Did you mean "incubating"'),
    (TRIAGE + "dwell: {incubating: {order: 9}}", 2, 'Set "step: 1/2"'),
    (TRIAGE + "dwell: {incubating: {table: {2: 0.5, 3: 0.4}}}", 2, "add up to 0.9"),
    (TRIAGE + "strata: {age: [young, old]}", 2, "population, initial_incubating"),
    (TRIAGE + "thresholds: {full: {output: severe, above: icu_bed}}", 2, '"icu_beds"'),
    (TRIAGE + "correlations: [{between: [R0, icu_beds], correlation: 0.5}]", 2, "not drawn"),
    (ACT + "{parameter: R0}", 5, 'either "set" or "scale"'),
    (ACT + "{parameter: R0, scale: 0.5, from_day: 9, until_day: 3}", 5, "ends before it starts"),
    (ACT + "{parameter: R0, scale: 0.5, from_date: 2020-03-01}", 5, "start_date"),
    (ACT + "{parameter: asymptomatic_fraction, scale: 3}", 5, "at most 1, not 1.5"),
    (ACT + "{parameter: severe_days, scale: 0.01}", 5, "less than the step"),
    (ACT + "{parameter: population, scale: 2}", 5, "would change nothing"),
    (ACT + "{parameter: R0, set: 1, when: {output: severe, above: 1, off_below: 2}}", 5, "higher"),
]


@pytest.mark.parametrize(("text", "line", "words"), STUDIES)
def test_a_wrong_study_is_refused_before_the_run(tmp_path, text, line, words):
    (path := tmp_path / "study.yaml").write_text(text)
    with pytest.raises(InputError) as refusal:
        check_file(path)
    assert words in str(refusal.value)
    assert line is None or str(refusal.value).startswith(f"{path}:{line}: ")


MODEL = """\
parameters: {k: 0.1}
compartments:
  a: 10
  b: {dwell: 3}
flows:
  - {from: a, to: b, rate: k}
  - {from: b, to: a}
"""
MODELS = [
    (("rate: k", "rate: kk"), 6, 'Did you mean "k"'),
    (("to: b,", "to: bb,"), 6, 'Did you mean "b"'),
    (("rate: k", "rate: 2 k"), 6, "operator"),
    (("rate: k", "rate: \"__import__('os')\""), 6, "unexpected"),
    (("rate: k", "rate: k.real"), 6, "unexpected"),
    (("rate: k", "rate: 'min(k)'"), 6, "takes 2"),
    (("rate: k", "rate: -k"), 6, "negative"),
    (("rate: k", "rate: 30 * k"), 6, "step: 1/3"),
    ((", rate: k", ""), 6, "nothing says how fast"),
    (("b, to: a}", "b, to: a, share: 0.5}"), 7, "add up to 0.5"),
    (("b, to: a}", "b, to: a, rate: 1}"), 4, "no flow says where"),
    (("a: 10", "a: b"), 3, "parameters only"),
    (("a: 10", "a: 10\n  k: 1"), 4, "already used"),
    (("a: 10", "a: 10\n  t: 1"), 4, "reserved"),
    (("a: 10", "a: 10\n  ../c: 1"), 4, "cannot be a name"),
    (("flows:", "derived: {x: y, y: x}\nflows:"), 5, "circle"),
    (("{from: a, to: b, rate: k}", "{name: f, from: a, to: b, rate: f}"), 6, "can use a flow"),
]


@pytest.mark.parametrize(("change", "line", "words"), MODELS)
def test_a_wrong_model_is_refused(tmp_path, change, line, words):
    (path := tmp_path / "model.yaml").write_text(MODEL.replace(*change))
    with pytest.raises(InputError) as refusal:
        check_file(path)
    assert words in str(refusal.value)
    assert str(refusal.value).startswith(f"{path}:{line}: ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_numbers_and_names_are_read_as_meant(tmp_path, encoding):
    text = (
        "model: seiird\ndraws: 1e3\nparameters:\n\tpopulation: 1e6\n\tinitial_infectious: 1_000\n"
        "\tdeath_fraction: 5E-2\n\tasymptomatic_fraction: 15%\nscenarios:\n\tno:\n\t2020: {}\n"
    )
    (path := tmp_path / "study.yaml").write_text(text, encoding, newline="\r\n")
    study = read_study(path)
    assert [scenario.name for scenario in study.scenarios] == ["no", "2020"]
    values = study.scenarios[0].parameters
    names = "population", "initial_infectious", "death_fraction", "asymptomatic_fraction"
    assert [study.draws, *(values[name].item() for name in names)] == [1000, 1e6, 1000, 0.05, 0.15]


def test_equations_get_the_step_that_their_rates_need():
    study = {"model": "seir", "parameters": {"latent_days": 0.3}}
    assert read_study(study).model.steps_per_day == 4
    with pytest.raises(InputError, match="step: 1/4"):
        read_study(study | {"step": 1})


def test_a_parameter_that_nothing_uses_gets_a_warning():
    study = {"model": "seir", "parameters": {"latent_days": 3}, "dwell": {"exposed": {"fixed": 4}}}
    assert read_study(study).warnings == ["latent_days is set, but nothing in the model uses it."]


def test_a_threshold_whose_metric_would_hide_an_unknown(tmp_path):
    (path := tmp_path / "study.yaml").write_text(
        "model: age_triage\nparameters: {severe_days: {uniform: [10, 14]}}\n"
        "thresholds:\n  severe: {output: severe, above: icu_beds}\n"
    )
    with pytest.raises(InputError, match=r'(?s)yaml:4: .*"severe_days".*Rename this threshold'):
        ensemble.run(path)


@pytest.mark.parametrize("name", ["statistic", "level", "bound", "region", "weekday"])
def test_the_dimensions_of_results_cannot_name_an_output(name):
    with pytest.raises(InputError, match="reserved"):
        ensemble.run({"model": {"compartments": {name: 1}, "flows": []}})


def test_strata_may_be_called_regions():
    model = {"strata": {"region": ["a", "b"]}, "compartments": {"x": 1}, "flows": []}
    result = ensemble.run({"model": model, "days": 1, "by": "region"})
    assert result["bands/x"].sel(region="b").values.ravel().tolist() == [1] * 14
