"""Strata split amounts, and never multiply them."""

import re

import numpy as np
import pytest
import yaml
from support import ROOT, assert_close_to_peak, curve, curves, structure_warnings_of

from ensemble.errors import InputError
from ensemble.language.reading import built_in_names
from ensemble.study.description import population
from ensemble.study.reading import read_study

AGES = {"labels": ["young", "adult", "old"], "values": {"population": [2e5, 6e5, 2e5]}}
DISTRICTS = {"labels": ["north", "south"], "values": {"population": [7e5, 3e5]}}
SEXES = ["female", "male"]


def vaccine_model():
    page = (ROOT / "docs/guides/own-model.md").read_text()
    return yaml.safe_load(re.search(r"# vaccine.yaml\n(.*?)```", page, re.DOTALL)[1])


def test_two_margins_are_both_kept():
    study = {"model": "seir", "days": 1, "strata": {"age": AGES, "district": DISTRICTS}}
    sizes = curve(study | {"outputs": ["stratum_size"], "by": ["age", "district"]})["stratum_size"]
    np.testing.assert_allclose(sizes[0], np.outer([2e5, 6e5, 2e5], [0.7, 0.3]))
    assert not structure_warnings_of(study)


def test_margins_that_disagree_are_refused():
    districts = {"labels": ["north", "south"], "values": {"population": [7e5, 4e5]}}
    with pytest.raises(InputError, match="1,000,000 by age, but to 1,100,000 by district"):
        read_study({"model": "seir", "strata": {"age": AGES, "district": districts}})


def test_sex_halves_each_age_of_the_united_states():
    study = {"model": "age_triage", "strata": {"sex": SEXES}, "outputs": ["dead", "N"]}
    found = curve(study)
    assert found["N"][0] == pytest.approx(327.14e6 + 10)
    assert found["dead"][-1] == pytest.approx(10.4e6, rel=2e-3)
    assert "split equally by sex" in structure_warnings_of(study)


def test_a_margin_keeps_the_models_own_ages():
    sex = {"labels": SEXES, "values": {"population": [6e5, 4e5]}}
    sizes = read_study({"model": "age_triage", "strata": {"sex": sex}}).scenarios[0].parameters
    assert sizes["population"].sum(0).tolist() == pytest.approx([6e5, 4e5])
    assert sizes["population"][0].sum() == pytest.approx(1e6 * 81.98 / 327.14)


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_models_keep_their_people(name):
    split = {"model": name, "days": 5, "strata": {"sex": SEXES}}
    assert population(read_study(split)) == pytest.approx(population(read_study({"model": name})))
    assert re.fullmatch(
        r"The population is split equally by sex\. [^.]*\.", structure_warnings_of(split)
    )


def test_one_value_beside_a_table_is_split_in_its_proportions(tmp_path):
    (draws := tmp_path / "draws.csv").write_text("population\n5000\n7000\n")
    study = {"model": "sir", "days": 1, "strata": {"age": AGES}, "outputs": ["stratum_size"]}
    study |= {"by": ["age"]}
    sizes = curves(study | {"draws_from": str(draws)})["stratum_size"][0, :, 0]
    np.testing.assert_allclose(sizes, np.outer([5000, 7000], [0.2, 0.6, 0.2]))
    drawn = {"population": {"uniform": [500, 500.001]}}
    scenarios = {"baseline": {}, "other": {"parameters": drawn}}
    sizes = curves(study | {"scenarios": scenarios, "draws": 1})["stratum_size"][:, 0, 0]
    np.testing.assert_allclose(sizes, [[2e5, 6e5, 2e5], [100, 300, 100]], rtol=1e-5)


def test_one_value_for_a_models_own_strata_stays_a_value_for_each():
    study = read_study({"model": "age_triage", "parameters": {"population": 1000}})
    assert population(study) == 7010
    assert "each of those strata gets all of it" in study.warnings[0]


def test_the_guides_model_splits_doses_and_first_cases():
    more = {"interventions": [{"parameter": "doses_per_day", "set": 3000, "from_day": 1}]}
    study = {"model": vaccine_model(), "days": 2, "strata": {"age": AGES}}
    study |= {"outputs": ["doses", "exposed"], "scenarios": {"baseline": more}, "by": ["age"]}
    found = curve(study)
    np.testing.assert_allclose(found["doses"][1:], np.outer([20000, 3000], [0.2, 0.6, 0.2]))
    assert found["exposed_total"][0] == pytest.approx(100)
    assert not structure_warnings_of(study)


def test_an_unmarked_model_keeps_its_numbers_and_is_told_the_mend():
    model = vaccine_model() | {"kinds": {}}
    model["compartments"]["exposed"]["initial"] = 100
    study = {"model": model, "days": 1, "strata": {"age": AGES}}
    found = curve(study | {"outputs": ["doses", "exposed"]})
    assert (found["doses"][1], found["exposed"][0]) == pytest.approx((60000, 300))
    warnings = structure_warnings_of(study)
    assert "doses_per_day: amount" in warnings and 'Write "spread(100, population)"' in warnings
    both = study | {"strata": {"age": AGES, "district": DISTRICTS}}
    assert "population by district replace those by age" in structure_warnings_of(both)


def reservoir(counter, kinds):
    model = {
        "strata": {"age": ["a", "b", "c"]},
        "parameters": {"sick": {"by": "age", "default": [100, 100, 100]}, "well": 0},
        "compartments": {"I": "sick", "R": "well"},
        "flows": [{"from": "I", "to": "R", "rate": 0}],
        "counters": {"B": {"change": "total(I) - 0.5 * B", **counter}},
        "derived": {"prevalence": "I / stratum_size", "overall": "total(I) / N"},
        "kinds": kinds,
    }
    return {"model": model, "days": 60, "outputs": ["B", "prevalence", "overall"]}


def test_sums_of_shared_things_warn_and_the_mends_work():
    summed, mended = reservoir({}, {}), reservoir({"by": []}, {"prevalence": "intensity"})
    assert [v[-1] for v in curve(summed).values()] == pytest.approx([1800, 3, 1])
    warnings = structure_warnings_of(summed)
    assert '"by: []"' in warnings and "prevalence: intensity" in warnings
    assert [v[-1] for v in curve(mended).values()] == pytest.approx([600, 1, 1])
    assert not structure_warnings_of(mended)
    watched = {"outputs": ["I"], "thresholds": {"high": {"output": "prevalence", "above": 0.5}}}
    assert "prevalence: intensity" in structure_warnings_of(summed | watched)


def test_an_intensity_is_weighted_by_population():
    study = reservoir({"by": []}, {"prevalence": "intensity"})
    found = curve(study | {"parameters": {"well": [0, 100, 700]}, "by": ["age"]})
    np.testing.assert_allclose(found["prevalence"][0], [1, 1 / 2, 1 / 8])
    assert found["prevalence_total"][0] == pytest.approx(300 / 1100)


def test_a_shared_counter_cannot_read_one_stratum():
    with pytest.raises(InputError, match="differs by age"):
        read_study(reservoir({"by": [], "change": "I"}, {}))


def test_regions_under_a_matrix_of_ages_are_said_to_mix():
    regions = {"labels": ["x", "z"], "values": {"initial_infectious": [10, 0]}}
    contacts = {"over": "age", "matrix": np.eye(3).tolist()}
    study = {"model": "sir", "strata": {"age": AGES, "region": regions}, "contacts": contacts}
    assert "region mix freely" in structure_warnings_of(study)
    assert not structure_warnings_of(study | {"strata": {"age": AGES, "district": DISTRICTS}})


def test_a_seed_is_not_taken_for_the_population():
    model = {
        "strata": {"age": ["a", "b"], "region": ["x", "z"]},
        "parameters": {"seed": {"by": "region", "default": [10, 0]}},
        "compartments": {"S": 1e4, "I": "seed"},
        "flows": [{"from": "S", "to": "I", "rate": "0.1 * mix(I)"}],
    }
    contacts = {"over": "age", "matrix": [[8, 2], [2, 8]]}
    assert "region mix freely" in structure_warnings_of({"model": model, "contacts": contacts})


def test_a_rate_that_strata_would_dilute_warns():
    model = vaccine_model() | {"derived": {"force": "R0 / 6 * infectious / N"}}
    assert 'Write "R0 / 6 * total(infectious) / N"' in structure_warnings_of(
        {"model": model, "strata": {"age": AGES}}
    )


def random_study(random):
    force = random.choice(
        ["beta * mix(I)", "beta * total(I) / N", "beta * total(I) / size", "beta * I / size"]
    )
    model = {
        "integrator": str(random.choice(["euler", "rk4"])),
        "parameters": {"size": 1e5, "seeds": 40, "doses": 300, "births": 20, "beta": 0.5},
        "kinds": dict.fromkeys(["size", "seeds", "doses", "births"], "amount")
        | {"prevalence": "intensity"},
        "compartments": {
            "S": "size - first",
            "I": {
                "initial": str(random.choice(["first", "spread(first, size)"])),
                "dwell": [4, {"mean": 5, "order": 2}, {"fixed": 3}][random.integers(3)],
            },
            "R": 0,
        },
        "flows": [
            {"name": "infections", "from": "S", "to": "I", "rate": str(force)},
            {"from": "I", "to": "R"},
            {"from": "S", "to": "R", "people_per_day": "doses * (total(I) > seeds)"},
            {"to": "S", "people_per_day": "births"},
        ],
        "counters": {"virus": {"by": [], "initial": "seeds", "change": "total(I) - virus / 2"}},
        "derived": {"first": "2 * seeds", "prevalence": "I / stratum_size"},
        "outputs": ["S", "R", "N", "infections", "virus", "prevalence"],
    }
    change = {"parameter": "doses", str(random.choice(["set", "scale"])): 3, "from_day": 5}
    other = {"parameters": {"size": random.uniform(1e4, 1e5)}, "interventions": [change]}
    return {
        "model": model,
        "days": 25,
        "draws": 2,
        "parameters": {str(random.choice(["seeds", "births"])): {"uniform": [10, 90]}},
        "scenarios": {"baseline": {}, "other": other},
    }


@pytest.mark.parametrize("seed", range(8))
def test_splitting_a_stratum_changes_no_total(seed):
    random = np.random.default_rng(seed)
    study, strata = random_study(random), {}
    for key in ["age", "place"][: random.integers(1, 3)]:
        labels = list("abc")[: random.integers(2, 4)]
        sizes = (1e5 * random.dirichlet([3] * len(labels))).tolist()
        strata[key] = {"labels": labels, "values": {"size": sizes} if random.random() < 0.7 else {}}
    whole, split = curves(study), curves(study | {"strata": strata})
    for name, expected in whole.items():
        assert_close_to_peak(split[name], expected, 1e-9)
    assert "trial run" not in structure_warnings_of(study | {"strata": strata})


@pytest.mark.parametrize("asked", ["doses * S / total(S)", "doses * (stratum_size / N)"])
def test_an_amount_that_is_shared_out_by_hand_is_split_once(asked):
    model = {
        "parameters": {"population": 1000, "doses": 20},
        "kinds": {"population": "amount", "doses": "amount"},
        "compartments": {"S": "population", "V": 0},
        "flows": [{"from": "S", "to": "V", "people_per_day": asked}],
    }
    strata = {"age": {"labels": ["a", "b"], "values": {"population": [700, 300]}}}
    assert curve({"model": model, "strata": strata, "days": 10})["V"][-1] == pytest.approx(200)
