import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import curves

import ensemble
from ensemble.dynamics.chance import RandomKey, Stochastic
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program


def random_curves(study):
    return {k: v[0] for k, v in curves({"stochastic": True, "draws": 256, **study}, "auto").items()}


def dosing(asked, dwell=None):
    flows = [{"name": "doses", "from": "S", "to": "V", "people_per_day": asked}]
    return {
        "days": 4,
        "compartments": {"S": {"initial": 10_000, "dwell": dwell}, "V": 0},
        "flows": flows + [{"from": "S", "to": "V"}] * bool(dwell),
        "outputs": ["doses", "S", "V"],
    }


@pytest.mark.parametrize(
    "study",
    [
        {"model": dosing(10)},
        {"model": dosing("min(10, S)", {"mean": 30, "order": 3}), "step": 1 / 8},
        {"model": dosing("spread(10, S)") | {"strata": {"age": list("abc")}}},
    ],
)
def test_a_set_number_a_day_is_that_number(study):
    found = random_curves(study | {"draws": 16})
    assert (found["doses"][:, 1:] == 10).all()
    assert np.ptp(found["S"] + found["V"]) == 0


def test_what_people_do_one_by_one_keeps_its_chance():
    doses = random_curves({"model": dosing("0.001 * S")})["doses"][:, 1]
    assert doses.var() == pytest.approx(10, rel=0.3)


def test_a_first_case_falls_in_any_stratum_and_sizes_are_kept():
    strata = {"age": {"labels": ["a", "b"], "values": {"population": [1000, 3000]}}}
    study = {"model": "sir", "days": 1, "strata": strata, "by": ["age"]}
    found = random_curves(study | {"parameters": {"initial_infectious": 1}})
    cases = found["infectious"][:, 0]
    assert (cases.sum(1) == 1).all()
    assert (cases + found["susceptible"][:, 0] == [1000, 3000]).all()
    assert cases[:, 0].mean() == pytest.approx(0.25, abs=3.5 * np.sqrt(0.25 * 0.75 / 256))


@pytest.mark.parametrize(("first", "second"), [(0.999, 0.001), (0.4, 0.6), (99.9, 0.1)])
def test_shares_of_a_population_are_refused(first, second):
    model = dosing(0) | {"compartments": {"S": first, "V": second}}
    with pytest.raises(ensemble.InputError, match="chance needs people"):
        random_curves({"model": model})


@pytest.mark.parametrize("ways", [2, 3, 7, 12])
@pytest.mark.parametrize("constant", [True, False])
def test_people_are_dealt_as_a_multinomial(ways, constant):
    shares, draws = np.random.default_rng(ways).random(ways) * (np.arange(ways) % 3 < 2), 2**14
    shares /= shares.sum()

    def function(inputs):
        dealt = Stochastic(RandomKey(1, inputs[0])).multinomial(
            200.0, shares if constant else inputs[1:]
        )
        return dealt, jnp.zeros((1, 1))

    inputs = np.vstack([np.arange(draws), np.tile(shares[:, None], draws)])
    found = FusedEngine(Program(function, ways + 1, np.dtype(float))).run(inputs).scalars
    assert (found.sum(0) == 200).all() and not found[shares == 0].any()
    exact = stats.multinomial(200, shares)
    deviations = np.sqrt(200 * shares * (1 - shares))
    assert (np.abs(found.mean(1) - exact.mean()) <= 4.5 * deviations / np.sqrt(draws)).all()
    errors = np.outer(deviations, deviations) * np.sqrt(2 / draws)
    assert (np.abs(np.cov(found) - exact.cov()) <= 5 * errors + 1e-9).all()
