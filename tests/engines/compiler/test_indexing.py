"""Tables in users' steps, against NumPy, and the reasons for passing over the fused engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ensemble
from ensemble.engines.choice import choose_engine
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program

KNOTS, LEVELS = np.array([-2.0, -1, 0, 0.5, 3]), np.array([2.0, 5, 1, -4, 7])
GRID = np.arange(12.0).reshape(3, 4) ** 2


def program(function):
    return Program(lambda x: (jnp.ravel(function(x)) * 1.0, jnp.zeros((1, 0))), 3, np.dtype(float))


def whole(xp, x):
    return xp.floor(x).astype(int)


LOOKUPS = {
    "one point": lambda xp, x: xp.interp(x[0], KNOTS, LEVELS),
    "several, with ends": lambda xp, x: xp.interp(x, KNOTS, LEVELS, left=9.0, right=-9.0),
    "a computed table": lambda xp, x: xp.interp(x[0], KNOTS + x[1], LEVELS * x[2]),
    "ties": lambda xp, x: xp.stack(
        [xp.searchsorted(np.repeat(KNOTS, 2), x, side=side) for side in ("left", "right")]
    ),
    "a cell": lambda xp, x: xp.asarray(GRID)[whole(xp, x[0]) % 3, whole(xp, x[1]) % 4 - 4],
    "columns": lambda xp, x: xp.asarray(GRID)[:, whole(xp, x) % 4],
    "clipped": lambda xp, x: xp.take(LEVELS, whole(xp, x), mode="clip"),
    "truths": lambda xp, x: xp.asarray(LEVELS > 1)[whole(xp, x) % 5],
}


@pytest.mark.parametrize("name", LOOKUPS)
def test_lookups_agree_with_numpy(name):
    inputs = np.random.default_rng(0).normal(0, 3, (3, 60))
    inputs[:, :5] = KNOTS
    expected = np.array([np.ravel(LOOKUPS[name](np, x)) for x in inputs.T], float).T
    found = FusedEngine(program(lambda x: LOOKUPS[name](jnp, x))).run(inputs).scalars
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_an_index_out_of_bounds_fills_and_nan_stays_nan():
    def both(x):
        return jnp.stack([jnp.take(LEVELS, whole(jnp, x[0])), jnp.interp(x[1], KNOTS, LEVELS)])

    found = FusedEngine(program(both)).run(np.array([[4, 5, -6], [np.nan, 9, 0], [0, 0, 0]]))
    np.testing.assert_array_equal(found.scalars, [[7, np.nan, np.nan], [np.nan, 7, 1]])


def test_a_function_that_only_shares_the_name_is_not_taken_for_a_search():
    @jax.jit
    def searchsorted(a, v):
        return a.sum() + v

    engine = FusedEngine(program(lambda x: searchsorted(x, x[0])))
    assert engine.run(np.ones((3, 1))).scalars.item() == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The peak")
def test_a_step_with_interp_and_checkpoint_runs_fused():
    @jax.checkpoint
    def grow(total, rate):
        return total + rate * jnp.interp(total, KNOTS, np.abs(LEVELS))

    model = ensemble.StepModel(
        initial=lambda parameters: {"total": -2.0},
        step=lambda state, parameters, day: {"total": grow(state["total"], parameters["rate"])},
        parameters={"rate": 0.1},
        outputs=["total"],
    )
    result = ensemble.run({"model": model, "days": 12}, engine="fused", precision="float64")
    total = -2.0
    for _ in range(12):
        total += 0.1 * np.interp(total, KNOTS, np.abs(LEVELS))
    np.testing.assert_allclose(result["metrics"]["total_final"], total)


REASONS = {
    "more than 512 entries": lambda x: jnp.interp(x[0], np.arange(513.0), np.arange(513.0)),
    "type uint": lambda x: x.astype(jnp.uint8),
    "type complex": lambda x: jnp.abs(x.astype(complex)),
    "bits of whole": lambda x: x.astype(int) & 1,
    "writes into an array": lambda x: x.at[x[0].astype(int)].set(0.0),
    "backwards": lambda x: jax.lax.scan(lambda v, _: (v * 2, None), x, length=2, reverse=True)[0],
    "two branches": lambda x: jax.lax.switch(x[0].astype(int), [jnp.sin, jnp.cos, jnp.exp], x),
    '"debug_': lambda x: (jax.debug.print("{}", x), x)[1],
}


@pytest.mark.parametrize("reason", REASONS)
def test_the_reason_for_xla_is_the_true_one(reason):
    with pytest.raises(ensemble.InputError, match=reason):
        choose_engine(program(REASONS[reason]), "fused", "cpu")
