"""Studies and models with one part replaced at random are read or refused, never a crash."""

import contextlib
import copy
import random

import pytest
from support import CONFIGS

from ensemble.errors import InputError
from ensemble.inference.request import read_request as read_fit
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.language.reading import BUILT_IN_FOLDER
from ensemble.sensitivity_analysis.request import read_request as read_sensitivity
from ensemble.study.description import describe
from ensemble.study.reading import read_study

ODD = [
    *(None, "", "0", "-1", "0.5", "1e300", ".inf", "-.inf", "x", "t", "N", "R0", "age", "severe"),
    *("0-19", "mix(1)", "total(R0, age)", "1/0", "log(-1)", "dominant(t)", "2020-01-01", "true"),
    *([], {}, [[]], ["1", "2"], ["x"], [None], {"x": "1"}, {"age": "0-19"}, {"order": "2"}),
    *({"uniform": ["0", "2"]}, {"choice": ["1", ".inf"]}, {"fixed": "R0"}, {"table": {}}),
]
EXTRAS = {
    "dwell": {"incubating": {"gamma": {"mean": "5", "sd": {"uniform": ["1", "2"]}}}},
    "strata": {"risk": {"labels": ["a", "b"], "values": {"R0": ["2", "3"]}}},
    "contacts": {"over": "risk", "matrix": [["2", "1"], ["1", "2"]], "reciprocal": "true"},
    "correlations": [{"between": ["R0", "incubation_days"], "correlation": "0.5"}],
    "sensitivity": {"methods": "prcc", "targets": ["dead_final"]},
    "by": ["age"],
    "fit": {
        "observe": {"d": {"output": "dead", "values": "cumulative", "noise": "0.1"}},
        "random_walk": {"R0": {"every_days": "7"}},
        "from_data": {"icu_beds": "beds"},
        "forecast": {"days": "3"},
    },
}


def paths(data, path=()):
    keys = data if isinstance(data, dict) else range(len(data)) if isinstance(data, list) else ()
    for key in keys:
        yield (*path, key)
        yield from paths(data[key], (*path, key))


def mutated(data, chance):
    data = copy.deepcopy(data)
    *before, last = chance.choice(list(paths(data)))
    around = data
    for key in before:
        around = around[key]
    value = around.pop(last)
    if isinstance(around, list):
        around.insert(last, chance.choice(ODD))
    elif chance.random() < 0.9:
        around[last] = chance.choice(ODD)
    elif chance.random() < 0.5:
        around[str(chance.choice(ODD))] = value
    return data


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rounds", [40, pytest.param(700, marks=pytest.mark.slow)])
def test_mutated_studies_and_models(rounds):
    studies = [
        read_yaml(CONFIGS / "interventions.yaml")[0],
        read_yaml(CONFIGS / "age_triage.yaml")[0] | EXTRAS,
        *(
            {"model": read_yaml(BUILT_IN_FOLDER / f"{name}.yaml")[0]}
            for name in ("age_triage", "seir_testing", "incubation_queue")
        ),
    ]
    chance, accepted = random.Random(rounds), 0
    for original in studies:
        assert read_study(original).draws
        for _ in range(rounds):
            with contextlib.suppress(InputError):
                study = read_study(mutated(original, chance))
                accepted += bool(describe(study))
                for key, read in (("fit", read_fit), ("sensitivity", read_sensitivity)):
                    if study.data.get(key):
                        read(study)
    assert 0 < accepted < rounds * len(studies)
