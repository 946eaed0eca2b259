import numpy as np
import pytest
from scipy import stats

from ensemble.decision.information import Options, probabilities_of_being_best, value_of_information
from ensemble.decision.statistics import Statistic, verdict

TAIL = stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1


@pytest.mark.parametrize(
    ("kind", "sign", "share", "exact"),
    [
        ("mean", -1, 0, 0),
        ("chance", 1, 0, stats.norm.sf(1)),
        ("quantile", 1, 0.9, stats.norm.ppf(0.9)),
        ("quantile", -1, 0.9, stats.norm.ppf(0.9)),
        ("worst", 1, 0.1, TAIL),
        ("worst", -1, 0.1, -TAIL),
    ],
)
def test_estimates_scatter_around_the_truth_as_their_errors_say(kind, sign, share, exact):
    samples = np.random.default_rng(1).normal(size=(300, 2000))
    samples = 1.0 * (samples > 1) if kind == "chance" else samples
    estimates, errors = np.array([*map(Statistic(kind, None, sign, share).estimate, samples)]).T
    assert estimates.mean() == pytest.approx(exact, abs=0.25 * errors.mean())
    assert estimates.std() == pytest.approx(errors.mean(), rel=0.15)


def test_a_limit_is_met_only_beyond_sampling_error():
    at_least = Statistic("mean", None, -1)
    found = [verdict(at_least, estimate, 1, 10) for estimate in (7, 9, 11, 13)]
    assert found == ["missed", "borderline", "borderline", "met"]


def test_an_irrelevant_unknown_is_worth_nothing_even_when_the_options_are_tied():
    for seed in range(10):
        a, idle = np.random.default_rng(seed).normal(size=(2, 4000))
        options = Options(np.array([[0 * a], [a**2 - 1]]), {"a": a, "idle": idle})
        found = value_of_information([Statistic("mean", None, 1)], [], options).values
        assert found["idle"] == 0
        assert found["a"] == pytest.approx(2 * stats.norm.pdf(1), abs=0.05)


def test_a_tie_for_best_is_shared():
    assert probabilities_of_being_best(np.array([[1, 1], [1, 2]])).tolist() == [0.75, 0.25]
