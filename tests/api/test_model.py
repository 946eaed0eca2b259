"""A whole study as a pure function, also inside NumPyro."""

import jax
import numpy as np
import pandas as pd
import pytest
from support import CONFIGS, curve

import ensemble

AGES = ["young", "old"]


def study_with(r0, scale):
    return {
        "model": "seir",
        "days": 25,
        "strata": {"age": AGES},
        "by": ["age"],
        "contacts": [[5, 1], [3, 2]],
        "dwell": {"exposed": {"weibull": {"mean": "latent_days", "sd": 1}}},
        "parameters": {
            "population": {"young": 3e4, "old": 1e4},
            "R0": r0,
            "latent_days": {"uniform": [2, 4]} if isinstance(r0, dict) else 3,
            "infectious_days": {"series": {0: 5, 10: 4}, "after": "hold"},
        },
        "scenarios": {
            "baseline": {
                "interventions": [
                    {"name": "masks", "parameter": "R0", "scale": scale, "from_day": 7.5}
                ]
            }
        },
    }


@pytest.mark.medium
def test_a_study_brings_its_strata_series_and_interventions():
    model = ensemble.load_model(study_with({"uniform": [2, 4]}, {"uniform": [0.2, 0.8]}))
    assert (model.parameters["R0"], model.parameters["masks.scale"]) == (3, 0.5)
    values = {"R0": 2.5, "masks.scale": 0.3, "latent_days": 3.0}
    people = pd.Series({"old": 1e4, "young": 3e4})
    with jax.enable_x64():
        found = jax.jit(lambda x: model.simulate(model.parameters | x | {"population": people}))
        recovered = found(values)["recovered"]
    np.testing.assert_allclose(recovered, curve(study_with(2.5, 0.3))["recovered"], rtol=1e-4)
    with pytest.raises(ensemble.InputError, match="follows a series"):
        model.simulate({"infectious_days": 3})


@pytest.mark.parametrize("name", ["R0", "masks.scale"])
@pytest.mark.parametrize("kind", [float, np.array, jax.numpy.array])
def test_a_concrete_value_is_held_to_its_range(name, kind):
    model = ensemble.load_model(study_with(2, {"uniform": [0.2, 0.8]}))
    with pytest.raises(ensemble.InputError, match="at least 0"):
        model.simulate({name: kind(-1.0)})


@pytest.mark.medium
def test_one_value_for_an_amount_is_its_total():
    people = pd.Series({"young": 3e4, "old": 1e4})
    model = ensemble.load_model({"model": "sir", "days": 1, "strata": {"age": people}})
    start = model.simulate({"population": 400, "initial_infectious": 0}, by=["age"])
    np.testing.assert_allclose(start["susceptible"][0], [300, 100], rtol=1e-6)
    own = {
        "strata": {"age": AGES},
        "parameters": {"population": {"default": [3, 1], "by": "age"}},
        "kinds": {"population": "amount"},
        "compartments": {"A": "population"},
        "flows": [{"from": "A", "rate": 0.1}],
    }
    with pytest.warns(ensemble.EnsembleWarning, match="gets all of the one value"):
        assert ensemble.load_model(own).simulate({"population": 5}, days=1)["A"][0] == 10


def test_a_study_file_and_a_country_load():
    assert ensemble.load_model(CONFIGS / "boarding_school.yaml").parameters["beta"] > 2
    people = ensemble.load_model({"model": "sir", "country": "Italy"}).parameters["population"]
    assert people.ndim == 1 and 5.5e7 < people.sum() < 6.2e7


@pytest.mark.slow
def test_numpyro_takes_it_though_a_prior_reaches_values_that_a_study_refuses():
    import numpyro
    from numpyro import distributions, infer

    sir = ensemble.load_model({"model": "sir", "days": 30, "parameters": {"infectious_days": 4}})
    seen = np.round(sir.simulate({"R0": 2.5})["infectious"])

    def model():
        r0 = numpyro.sample("R0", distributions.Normal(2, 1))
        ill = sir.simulate({"R0": r0})["infectious"]
        numpyro.sample(
            "ill", distributions.LogNormal(jax.numpy.log(ill), 0.2, validate_args=False), obs=seen
        )

    # NumPyro first runs a model on one concrete draw, which may be anywhere in the prior.
    with pytest.raises(ensemble.InputError, match="at least 0"):
        sir.simulate({"R0": jax.numpy.array(-0.5)})
    numpyro.handlers.substitute(model, {"R0": jax.numpy.array(-0.5)})()
    slope = jax.jit(jax.grad(lambda r0: infer.util.log_density(model, (), {}, {"R0": r0})[0]))
    assert slope(2.45) > 0 > slope(2.55)
