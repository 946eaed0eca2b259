"""Noise on rates and exponential transition probabilities, against closed forms."""

import re

import numpy as np
import pytest
from scipy import stats
from support import ENGINES, cases, curve, curves, warnings_of

from ensemble.errors import InputError
from ensemble.study.reading import read_study
from ensemble.study.reproduction import reproduction

PEOPLE = 1e12  # So many that the share who leave is their probability.
EXPONENTIAL = {"transition_probability": "exponential"}


def study(*flows, model=(), **keys):
    model = {
        "parameters": {"sd": 0.5},
        "compartments": {"A": PEOPLE, "B": PEOPLE, "C": 0, "D": 0},
        "flows": list(flows),
        **dict(model),
    }
    return {"model": model, "days": 2, **keys}


def decay(source="A", **keys):
    return {"from": source, "to": "C", "rate": 0.01, "noise": "sd", **keys}


def hazards(stock):
    """Each day's integral of the rate, as a multiple of 0.01."""
    return -np.diff(np.log(stock), axis=2) / 0.01


@pytest.mark.parametrize("engine", ENGINES)
def test_a_days_noise_is_the_same_gamma_variate_at_any_step(engine):
    for step in (1, 0.25):
        noisy = study(decay(), stochastic=True, step=step, draws=4096, **EXPONENTIAL)
        noisy["scenarios"] = cases({"sd": 0.5}, {"sd": 1.2})
        for sd, found in zip((0.5, 1.2), hazards(curves(noisy, engine)["A"]), strict=True):
            assert stats.kstest(found.ravel(), stats.gamma(sd**-2, scale=sd**2).cdf).pvalue > 1e-4
            assert abs(np.corrcoef(found.T)[0, 1]) < 0.06


def test_an_entry_shares_its_noise_among_sources_and_strata_but_not_with_another():
    flows = decay(["A", "B"], only={"place": ["x", "y"]}), decay(only={"place": ["z"]})
    model = {"strata": {"place": list("xyz")}}
    found = curves(study(*flows, model=model, stochastic=True, draws=2048, by="place"))
    a, b = (hazards(found[name])[0, :, 0] for name in "AB")
    np.testing.assert_allclose([a[:, 1], b[:, 0]], [a[:, 0]] * 2, atol=1e-3)
    assert abs(np.corrcoef(a[:, 0], a[:, 2])[0, 1]) < 0.08


def test_a_noise_of_zero_changes_no_draw():
    other, keys = {"from": "B", "to": "D", "rate": 0.3}, {"stochastic": True, "draws": 16}
    plain = curves(study(decay(noise=None), other, **keys))
    zero = curves(study(decay(), other, scenarios=cases({"sd": 0}, {"sd": 1}), **keys))
    np.testing.assert_array_equal(zero["A"][0], plain["A"][0])
    np.testing.assert_array_equal(zero["B"][1], plain["B"][0])


@pytest.mark.parametrize("stochastic", [True, False])
@pytest.mark.parametrize("rate", [1e-3, 0.06, 0.07, 5])
def test_exits_compete_as_in_the_euler_multinomial(stochastic, rate):
    flows = [
        {"from": "A", "to": "C", "rate": rate},
        {"from": "A", "to": "D", "people_per_day": f"{rate / 2} * A"},
        {"from": "A", "to": "E"},
        {"from": "B", "people_per_day": 1e11},
    ]
    stocks = {"A": {"initial": PEOPLE, "dwell": 2 / rate}, "B": PEOPLE, "C": 0, "D": 0, "E": 0}
    keys = {"stochastic": stochastic, "draws": 1, **EXPONENTIAL}
    found = curve(study(*flows, model={"compartments": stocks}, **keys))
    expected = -PEOPLE * np.expm1(-2 * rate) * np.array([0.5, 0.25, 0.25])
    np.testing.assert_allclose(
        [found[x][1] for x in "CDE"], expected, 3e-4 if stochastic else 1e-13
    )
    assert found["B"][1] == 9e11


def test_people_are_conserved_with_noise_by_stratum_on_queues_and_moves():
    model = {
        "strata": {"place": ["x", "y"]},
        "parameters": {"sd": {"by": "place", "default": [0, 3]}},
        "compartments": {"A": 5000, "B": {"initial": 500, "dwell": {"uniform": [1, 4]}}, "C": 0},
    }
    flows = [
        decay(["A", "B"], rate=4),
        {"from": "A", "move": {"place": {"matrix": [[0, 1], [2, 0]]}}, "noise": 1},
        {"from": "C", "to": "B", "people_per_day": "3 * C"},
        {"from": "B", "to": "A"},
    ]
    keys = {"stochastic": True, "draws": 64, "days": 9, **EXPONENTIAL}
    stocks = np.array([*curves(study(*flows, model=model, **keys)).values()])
    assert (stocks.sum(0) == 11_000).all() and (stocks >= 0).all() and (stocks % 1 == 0).all()


def sir(stay, infectivity="0.5", **keys):
    model = {
        "parameters": {"R0": 2} if "R0" in infectivity else {},
        "compartments": {"S": 1e9, "I": {"initial": 1e-3, "dwell": stay}, "R": 0, "D": 0},
        "flows": [
            {"name": "new", "from": "S", "to": "I", "rate": f"{infectivity} * mix(I)"},
            {"from": "I", "to": "R"},
        ],
    }
    return {"model": model, "outputs": ["I", "R", "D"], **EXPONENTIAL, **keys}


def test_r0_and_the_growth_rate_are_those_of_the_exponential_steps():
    chain = sir({"mean": 4, "order": 2}, days=60)
    chain["model"]["flows"].append({"from": "I", "to": "D", "rate": 0.1})
    leaving, found = -np.expm1(-0.6), reproduction(read_study(chain))
    assert found.number == pytest.approx(0.5 / leaving * (1 + 0.5 / 0.6), rel=1e-6)
    infectious = curve(chain)["I"]
    assert found.growth_rate == pytest.approx(np.log(infectious[41] / infectious[40]), rel=1e-4)


@pytest.mark.medium
def test_a_lengthened_stay_is_reported_with_a_step_that_mends_it():
    said = warnings_of(sir(4, days=200))
    assert "add about half a step to each stage" in said
    assert not warnings_of(sir(4, days=200, step=re.search("step: (1/\\d+)", said)[1]))
    assert "delivers a reproduction number of 2.26" in warnings_of(sir(4, "R0 / 4", days=9))
    assert not warnings_of(sir(4, "R0 / 4", days=9, step=1 / 8))


def test_noise_is_never_left_out_in_silence():
    assert "acts only with chance" in read_study(study(decay())).warnings[0]
    for keys in ({"stochastic": False}, {"stochastic": True}, {"parameters": {"sd": 0}}):
        assert not warnings_of(study(decay(), **keys))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (study(decay(rate=None, people_per_day=3)), '"noise" applies to a rate'),
        (study(decay(signed=True)), '"noise" applies to a rate'),
        (study(decay(noise=-1)), "must not be negative"),
        (study(decay(noise="sdd")), 'Did you mean "sd"'),
        (study(decay(), integrator="rk4", **EXPONENTIAL), "applies to Euler steps"),
        (study(decay(), transition_probability="exp"), "exponential"),
    ],
)
def test_what_has_no_meaning_is_refused(wrong, message):
    with pytest.raises(InputError, match=message):
        read_study(wrong)
