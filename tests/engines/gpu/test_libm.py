"""The functions that stand in for the C library on a GPU, against NumPy's."""

import itertools

import jax
import numpy as np
import pytest

from ensemble.engines.compiler.graph import IN_NUMPY
from ensemble.engines.gpu.libm import BY_OPERATION

EDGES = [0, 1, -1, 0.5, -0.5, 0.1, 2, -2, 3, -3, 7, 1e-300, 800, -800, np.inf, -np.inf, np.nan]


def operands(op):
    random = np.random.default_rng(0)
    wide = random.lognormal(0, 4, (2, 4000)).clip(max=1e6) * random.choice([-1, 1], (2, 4000))
    if op == "pow":
        wide[1] = random.uniform(-8, 8, 4000)
        wide[1, ::2] = wide[1, ::2].round()
    count = 2 if op in ("pow", "rem") else 1
    return np.hstack([wide[:count], np.array([*itertools.product(EDGES, repeat=count)]).T])


@pytest.mark.medium
@pytest.mark.parametrize("op", BY_OPERATION)
def test_each_agrees_with_numpy(op):
    given = operands(op)
    with jax.enable_x64(), np.errstate(all="ignore"):
        # As written: XLA would simplify (1 + x) - 1, which the compiler leaves alone.
        found, expected = jax.vmap(BY_OPERATION[op])(*given), IN_NUMPY[op](*given)
    np.testing.assert_allclose(found, expected, rtol={"pow": 2e-13, "rem": 0}.get(op, 1e-15))


def test_a_huge_angle_is_off_by_less_than_its_rounding():
    angles = np.geomspace(1e6, 1e300, 200)
    with jax.enable_x64():
        found = np.asarray(jax.jit(jax.vmap(BY_OPERATION["sin"]))(angles))
    assert (np.abs(found - np.sin(angles)) <= np.minimum(np.spacing(angles), 2)).all()
