"""Draws that fail, and targets that vary only in rare draws."""

import json

import numpy as np
import pytest
from support import said
from toy_decisions import toy

import ensemble
from ensemble.sensitivity_analysis.failures import failing_region, first_order_of_valid
from ensemble.study.reading import read_study

UNKNOWNS = np.random.default_rng(0).random((4, 4096))


def test_the_region_of_failure_is_found_and_none_is_made_up():
    region = failing_region(UNKNOWNS, (UNKNOWNS[1] > 0.7) & (UNKNOWNS[3] < 0.4))
    expected = [(1, True, 0.7), (3, False, 0.4)]
    np.testing.assert_allclose(sorted(*region.boxes), expected, atol=0.005)
    assert (region.inside, region.outside) == (1, 0)
    both_ends = failing_region(UNKNOWNS, abs(UNKNOWNS[0] - 0.5) > 0.4)
    expected = [[(0, False, 0.1)], [(0, True, 0.9)]]
    np.testing.assert_allclose(sorted(both_ends.boxes), expected, atol=0.005)
    for seed in range(10):
        by_luck = np.random.default_rng(seed + 1).random(4096) < (0.002, 0.3)[seed % 2]
        assert failing_region(UNKNOWNS, by_luck) is None


def test_first_order_indices_of_the_valid_draws_cover_the_closed_form():
    """On the triangle a + b < 1, E[a + 2 b | a] = 1, and E[a + 2 b | b] = (1 + 3 b) / 2."""
    covered = []
    for seed in range(20):
        a, b = unknowns = np.random.default_rng(seed).random((2, 4096))
        found = first_order_of_valid(unknowns, np.where(a + b < 1, a + 2 * b, np.nan), seed)
        assert found[:, 0] == pytest.approx([0, 0.75], abs=0.04)
        covered += [*((found[:, 1] <= [0, 0.75]) & (found[:, 2] >= [0, 0.75]))]
    assert np.mean(covered) >= 0.85


@pytest.mark.medium
def test_indices_that_failures_bias_are_not_shown_as_sound(shared, tmp_path):
    path = shared / "cases/questions/failing_corner.yaml"
    shown = said("sensitivity", path, "-o", tmp_path, "--no-report")
    result = ensemble.load(tmp_path)
    (warning,) = json.loads(result.attrs["warnings"])
    assert "biased" in warning and "where x1 is above 0." in warning and "x2 is above 0." in warning
    first, total = (result["indices"][index].values[0, 0] for index in ("S1", "ST"))
    assert first[:, 0] == pytest.approx([0, 0.75], abs=0.01)
    assert (total[:, 1] <= 0).all() and (total[:, 2] >= 1).all()
    assert "x2 matters most: knowing it would remove 75%" in shown and "50% of runs" in shown

    narrowed = {"x1": {"uniform": [0, 0.5]}, "x2": {"uniform": [0, 0.5]}}
    result = ensemble.sensitivity(read_study(path).data | {"parameters": narrowed})
    assert result["indices"]["S1"].values[0, 0, :, 0] == pytest.approx([0.2, 0.8], abs=0.01)
    assert result.attrs["warnings"] == "[]"


@pytest.mark.medium
def test_a_rare_event_gets_the_draws_that_the_interval_width_asks_for(shared):
    result = ensemble.sensitivity(shared / "cases/questions/rare_event.yaml")
    estimate, low, high = result["indices"]["S1"].values[0, 0].T
    assert estimate == pytest.approx([0.75, 0], abs=0.05) and low[0] < 0.75 < high[0]
    assert result.attrs["sobol_draws"] == 2**20 and "not vary" not in result.attrs["warnings"]


@pytest.mark.medium
@pytest.mark.filterwarnings("ignore::ensemble.EnsembleWarning")
def test_each_target_has_its_own_region_of_failure_and_its_own_warning_of_rarity():
    unknowns = {name: {"uniform": [0, 1]} for name in "ab"}
    study = toy(None, unknowns, "a + 2 * b", draws=1024)
    del study["goal"]
    targets = ["y_final * log(a - 0.2)", "y_final * log(0.7 - b)", "y_final > 2.9", "y_final > 2.7"]
    facts = ensemble.sensitivity(study, targets=targets).attrs
    caveats = json.loads(facts["caveats"])["S1"]["baseline"]
    assert "where a is below 0.2:" in caveats[targets[0]].replace("0.199", "0.2")
    assert "where b is above 0.7" in caveats[targets[1]] and " a is " not in caveats[targets[1]]
    assert f"indices of {targets[0]}, {targets[1]}." in facts["warnings"]
    assert "owes its variance to a few" in facts["warnings"]
