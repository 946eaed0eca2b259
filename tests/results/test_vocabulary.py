"""Identifiers in the model's words, the outcome that leads, and rounding."""

import json

import pytest

from ensemble.results.vocabulary import Vocabulary
from ensemble.results.wording import plain_estimate, plain_probability
from ensemble.study.reading import read_study

CUT = {"parameter": "R0", "scale": {"uniform": [0.5, 0.8]}}
STUDY = {
    "model": "age_triage",
    "outputs": ["severe", "recovered", "dead"],
    "scenarios": {
        "baseline": {},
        "named": {"interventions": [{"name": "school closure", **CUT}]},
        "unnamed": {"interventions": [CUT]},
    },
}


@pytest.fixture(scope="module")
def words():
    return Vocabulary(**json.loads(Vocabulary.of_study(read_study(STUDY)).to_json()))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("severe", "patients needing an ICU bed"),
        ("presymptomatic_days", "presymptomatic days"),
        ("dead_final[85+]", "deaths by day 730 (age 85+)"),
        ("change(dead_final)", "change in deaths by day 730"),
        ("school closure.scale", "multiplier of school closure"),
        ("R0.scale", "multiplier of the measure on reproduction number R0"),
        ("icu_beds@surge", 'ICU beds (in "surge")'),
        (
            "1e3 * icu_beds + max(dead_final, 2.5)",
            "1e3 \u00d7 ICU beds + max(deaths by day 730, 2.5)",
        ),
    ],
)
def test_identifiers_are_put_into_the_models_words(words, name, expected):
    assert words(name) == expected


def test_the_total_that_the_model_labels_leads(words):
    metrics = ["severe_peak", "recovered_final", "change(dead_final)"]
    assert words.by_importance(metrics) == metrics[::-1]


def test_figures_are_rounded_to_what_is_known():
    assert [plain_estimate(424.3, error) for error in (0, 1.2, 15, 900)] == ["424"] * 2 + [
        "420"
    ] * 2
    assert [*map(plain_probability, (0, 0.045, 0.05, 0.394, 1))] == [
        "0%",
        "4.5%",
        "5%",
        "39%",
        "100%",
    ]
