"""Fewer draws than a table has are a fair sample of it, or get a warning."""

import numpy as np
import pytest
import yaml
from scipy import signal

import ensemble
from ensemble.study.draws import Draws
from ensemble.study.reading import read_study

RANDOM = np.random.default_rng(0).uniform(2, 3, (1000, 2))
ORDERS = {
    "by one column": RANDOM[:, 1],
    "by distance from the middle": np.abs(RANDOM - 2.5).sum(1),
    "by how the columns go together": (RANDOM - 2.5).prod(1) > 0,
}


def study_of(rows, folder, **source):
    np.savetxt(folder / "draws.csv", rows, delimiter=",", header="R0,infectious_days", comments="")
    return {"model": "sir", "days": 5, "draws_from": {"path": str(folder / "draws.csv"), **source}}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("draws", [100, 800])
def test_the_first_rows_of_a_sorted_table_get_a_warning(order, draws, tmp_path):
    rows = RANDOM[np.argsort(ORDERS[order], kind="stable")]
    study = read_study(study_of(rows, tmp_path), draws)
    assert "not a fair sample" in study.warnings[0]
    assert Draws(study)(range(draws))["R0"].tolist() == rows[:draws, 0].tolist()
    assert not read_study(study_of(rows, tmp_path)).warnings


def test_rows_in_no_order_run_in_silence(tmp_path):
    source = study_of(RANDOM, tmp_path)
    assert not any(read_study(source, draws).warnings for draws in (1, 4, 50, 500, 999))


def test_a_shuffled_draw_depends_on_the_seed_and_its_number_alone(tmp_path):
    source = study_of(np.sort(RANDOM, 0), tmp_path, shuffle=True)
    few, more, other = (read_study(source, *flags) for flags in ((50, 1), (200, 1), (50, 2)))
    first, second, third = (Draws(study)(range(50))["R0"].tolist() for study in (few, more, other))
    assert first == second != third
    assert not more.warnings and few.identity == other.identity


@pytest.mark.medium
def test_kept_draws_that_are_no_fair_sample_get_a_warning(tmp_path):
    with pytest.warns(ensemble.EnsembleWarning) as caught:
        ensemble.run(study_of(np.sort(RANDOM, 0), tmp_path) | {"keep": 100})
    assert any("kept for the first 100 of the 1,000" in str(one.message) for one in caught)


def test_the_case_of_sorted_draws_warns_and_its_mend_gives_the_right_plan(shared):
    path = shared / "cases/questions/sorted_draws.yaml"
    with pytest.warns(ensemble.EnsembleWarning, match="not a fair sample.*shuffle: true"):
        ensemble.decide(path, draws=200)
    source = {"path": str(path.with_suffix(".csv")), "shuffle": True}
    result = ensemble.decide(yaml.safe_load(path.read_text()) | {"draws_from": source}, draws=200)
    # The 95% quantile of 100 draws has a standard error of 2.1.
    assert result["decision"]["value"].item() == pytest.approx(66.4, abs=5)


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_the_start_of_an_ordinary_chain_runs_in_silence(correlation, tmp_path):
    for seed in range(6):
        steps = np.random.default_rng(seed).normal(0, 0.05, (1100, 2))
        rows = 2.5 + signal.lfilter([1], [1, -correlation], steps, axis=0)[100:]
        assert not read_study(study_of(rows, tmp_path), 200).warnings


@pytest.mark.parametrize("draws", [20, 500])
def test_a_sorted_grid_is_not_taken_for_a_slow_chain(draws, tmp_path):
    rows = np.c_[np.repeat([2, 2.5, 3], 333), RANDOM[:999, 1]]
    assert "not a fair sample" in read_study(study_of(rows, tmp_path), draws).warnings[0]
