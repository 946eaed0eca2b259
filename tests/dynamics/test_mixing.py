from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import curve, everything_in_loops

from ensemble.dynamics import eigenvalues
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.gradients.native import NativeFunction
from ensemble.engines.program import Program
from ensemble.engines.xla.engine import XlaEngine


@pytest.mark.parametrize(("places", "block", "coupling"), [(50, 1, 1e-5), (12, 3, 1e-3)])
def test_the_reproduction_number_of_places_that_hardly_meet(places, block, coupling):
    within = np.kron(np.diag([10] + [9.8] * (places // block - 1)), np.ones((block, block)))
    matrix = within + coupling
    study = {
        "model": "sir",
        "days": 60,
        "strata": {
            "place": {
                "labels": [f"p{i}" for i in range(places)],
                "values": {"population": [1000] * places},
            }
        },
        "contacts": matrix.tolist(),
        "outputs": ["R_t", "susceptible"],
        "by": ["place"],
        "parameters": {"initial_infectious": 100},
    }
    found = curve(study)
    radius = np.abs(np.linalg.eigvals(matrix * found["susceptible"][:, None] / 1000)).max(1)
    np.testing.assert_allclose(
        found["R_t"], 2 * radius / np.linalg.eigvalsh(matrix).max(), rtol=5e-4
    )


def _matrices():
    random, unit = np.random.default_rng(0), np.eye(16)
    ages = random.random((4, 4)) + np.eye(4)
    return {
        "dense": random.random((16, 16)),
        "reducible": np.kron(np.eye(4), ages),
        "periodic": np.kron([[0, 1], [1, 0]], random.random((8, 8))),
        "a ring that runs one way": np.kron(np.roll(np.eye(4), 1, 0) + 0.2 * np.eye(4), ages),
        "downstream": 0.9 * unit + 0.1 * np.kron(np.eye(4, k=1), np.eye(4)),
        "close eigenvalues": unit + 1e-4 * random.random((16, 16)),
    }


_MATRICES = _matrices()
_DAYS = 30


def _weights(draw, day, xp):
    """They drift, jump on day 10, are 0 in some strata from day 15 to 19, and in all on day 25."""
    stratum = np.arange(16.0)
    drifting = 1 + 0.05 * draw * xp.sin(0.1 * day + stratum // 4)
    jumping = xp.where((day >= 10) & (stratum < 8), 0.3, 1.0)
    empty = ((day >= 15) & (day < 20) & (stratum % 3 == 0)) | (day == 25)
    return xp.where(empty, 0.0, drifting * jumping)


def _daily_eigenvalues(inputs):
    """The inputs are a number for the draw, and then the matrix."""
    matrix = inputs[1:].reshape(16, 16)

    def meet(_, x, transposed):
        return x @ matrix if transposed else matrix @ x

    def one_day(carry, _):
        day, guess = carry
        value, found = eigenvalues.of_operator(meet, {}, _weights(inputs[0], day, jnp), [-1], guess)
        return (day + 1, found), value

    first = jnp.zeros(()), (jnp.ones(16), jnp.ones(16))
    return inputs[:1], jax.lax.scan(one_day, first, length=_DAYS)[1]


@pytest.mark.parametrize("engine", [FusedEngine, pytest.param(XlaEngine, marks=pytest.mark.medium)])
def test_each_day_has_its_own_eigenvalue_whatever_the_day_before_and_the_other_draws(engine):
    draws = [(size, matrix) for matrix in _MATRICES.values() for size in (0.01, 1.0)]
    inputs = np.array([[size, *matrix.flat] for size, matrix in draws]).T
    runner = engine(Program(_daily_eigenvalues, 257, np.dtype("f4")), lanes=16)
    found = runner.run(inputs, keep=True).rows[..., 0]
    expected = [
        [np.abs(np.linalg.eigvals(matrix * _weights(size, day, np))).max() for day in range(_DAYS)]
        for size, matrix in draws
    ]
    np.testing.assert_allclose(found, expected, rtol=3e-4, atol=1e-9)
    np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-6)
    np.testing.assert_array_equal(runner.run(inputs[:, 1:2], keep=True).rows[0, :, 0], found[1])


@pytest.mark.parametrize("batched", [False, True])
def test_the_compiled_gradient_is_that_of_the_eigenvalue(batched):
    matrix, w = _MATRICES["dense"], np.random.default_rng(1).random((3, 16))

    def radius(w, _):
        def meet(_, x, transposed):
            return x @ (matrix if transposed else matrix.T)

        return eigenvalues.of_operator(meet, {}, w, [-1])[0][0]

    kernel = NativeFunction(radius, 16, None, gradient=True, batched=batched)
    _, found = kernel.unflatten(kernel.run(np.column_stack([w, np.ones(3)]), kernel.pack(())))
    up, down = (
        np.abs(np.linalg.eigvals(matrix * (w[:, None] + h * np.eye(16))[:, :, None])).max(-1)
        for h in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(found, (up - down) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("looped", [False, True])
def test_the_reproduction_number_follows_schools_that_close(looped):
    home, school = np.ones((3, 3)), np.diag([9.0, 1.0, 0.0])
    closing = {"parameter": "school_contacts", "set": 0, "from_day": 10, "for_days": 10}
    study = {
        "model": "sir",
        "days": 30,
        "strata": {"age": {"labels": list("abc"), "values": {"population": [1000] * 3}}},
        "contacts": {"settings": {"home": home.tolist(), "school": school.tolist()}},
        "outputs": ["R_t", "susceptible"],
        "by": ["age"],
        "scenarios": {"closed": {"interventions": [closing]}},
    }
    with everything_in_loops() if looped else nullcontext():
        found = curve(study)
    is_open = (np.arange(31) // 10 != 1)[:, None, None]
    each_day = (home + is_open * school) * found["susceptible"][:, None] / 1000
    radius = np.abs(np.linalg.eigvals(each_day)).max(1)
    expected = 2 * radius / np.linalg.eigvalsh(home + school).max()
    np.testing.assert_allclose(found["R_t"], expected, rtol=1e-6)
