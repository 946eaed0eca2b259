"""A fit's compiled log density and gradient, against JAX's, on models made at random."""

import functools

import jax
import numpy as np
import pytest
from dynamics.test_random_models import models
from hypothesis import Phase, given, settings

from ensemble.inference.data.observations import Observations
from ensemble.inference.data.regions import Region
from ensemble.inference.density.compiled import CompiledPosterior, KernelCache
from ensemble.inference.density.posterior import Posterior
from ensemble.inference.request import read_request
from ensemble.study.reading import read_study

HASTY = {"xla_backend_optimization_level": 0}
DAYS = np.arange(1, 10)
# Queues, moves, capacity and switches in one model, whatever the random ones turn out to hold.
EVERYTHING = {
    "integrator": "euler",
    "step": 0.5,
    "strata": {"age": list("abc")},
    "parameters": {"force": 1, "wait": 2, "beds": 10, "pace": 1},
    "compartments": {
        "c0": 300,
        "c2": 0,
        "c1": {"initial": 20, "dwell": {"gamma": {"mean": "wait", "sd": 1}, "longest": 5}},
    },
    "flows": [
        {"from": "c0", "to": "c1", "rate": "force * pace * mix(c1)"},
        {"from": "c1", "to": "c0", "share": {"icu": 0.9, "none": 0.5}},
        {"from": "c1", "to": "c2"},
        {"from": "all", "move": {"age": "next"}, "rate": "0.1 * (mod(t, 4) < 3)"},
    ],
    "capacity": {"pools": {"icu": "beds"}, "priority": [{"who": "c1", "gets": ["icu"]}]},
}


def check_gradients(model):
    unknowns = {
        "force": {"uniform": [0, 2]},
        "wait": {"uniform": [1, 4]},
        "beds": {"lognormal": {"median": 30, "sigma": 0.5}},
        "pace": {"series": {0: 1, 3: 0.2, 5: 2}, "between": "linear", "repeat_days": 7},
    }
    switch = {"parameter": "force", "scale": {"beta": [2, 2]}, "from_day": {"uniform": [2, 6]}}
    observe = {
        "first": {"output": "c0", "errors": "normal", "noise": 50, "weekday_effects": True},
        "second": {"output": "c1", "reporting": {"uniform": [0.2, 0.9]}},
    }
    walk = {"every_days": 2, "sd": {"exponential": {"mean": 0.2}}, "return_days": 5}
    study = read_study(
        {
            "model": model,
            "parameters": unknowns,
            "outputs": ["c0"],
            "scenarios": {"baseline": {"interventions": [switch]}},
            "fit": {"data": "unread.csv", "observe": observe, "random_walk": {"force": walk}},
        }
    )
    random = np.random.default_rng(0)
    seen = {c: Observations(DAYS, DAYS, random.poisson(80, 9).astype(float), 1) for c in observe}
    region = Region("", np.datetime64("2020-03-02"), 9, {}, seen)
    posterior = Posterior(study, read_request(study), [region])
    kernels = KernelCache([posterior])
    compiled = CompiledPosterior(posterior, region, kernels)
    positions = random.normal(0, 0.7, (3, posterior.dimensions))
    positions[:, list(posterior.priors).index("beds")] += np.log(30)
    values, gradients = compiled.gradients(positions, compiled.data_of(region))
    assert not kernels.fallback
    with jax.enable_x64(True):
        data = posterior.data_of(region)

        # XLA compiles forward mode several times faster than reverse mode.
        @functools.partial(jax.jit, compiler_options=HASTY)
        def reference(position, direction):
            return jax.jvp(lambda x: posterior.log_density(x, data), (position,), (direction,))

        for position, value, gradient in zip(positions, values, gradients, strict=True):
            expected, slopes = np.transpose([reference(position, x) for x in np.eye(len(position))])
            assert value == pytest.approx(expected[0], rel=1e-11)
            assert np.isfinite(slopes).all()
            np.testing.assert_allclose(gradient, slopes, rtol=1e-9, atol=1e-9)
    return gradients


@pytest.mark.medium
def test_gradients_equal_those_of_jax():
    assert check_gradients(EVERYTHING)[:, :3].all()


@pytest.mark.slow
@settings(max_examples=4, phases=[Phase.generate])
@given(models())
def test_gradients_equal_those_of_jax_on_random_models(model):
    check_gradients(model)
