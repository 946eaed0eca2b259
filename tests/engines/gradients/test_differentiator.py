"""Forward and reverse mode give a program's derivatives, and the cheaper one is taken."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program
from ensemble.execution.differentiator import Differentiator
from ensemble.execution.simulator import ComputeSettings


def growth(x):
    total = jax.lax.scan(lambda c, _: (c * x.prod(), None), jnp.ones(()), length=3)[0]
    return jnp.stack([x[0], total]), jnp.zeros((1, 0))


@pytest.mark.parametrize(("directions", "forward_runs"), [(2, 2), (7, 0)])
def test_many_directions_of_one_scalar_take_reverse_mode(monkeypatch, directions, forward_runs):
    runs, run = [], FusedEngine.run
    monkeypatch.setattr(FusedEngine, "run", lambda *given: runs.append(1) or run(*given))
    compute = ComputeSettings(precision="float64", device="cpu")
    made = Differentiator(Program(growth, 8, compute.dtype), compute, first=1, count=1)
    inputs, along = np.random.default_rng(0).uniform(0.5, 2, (8, 5)), np.eye(8, dtype=bool)
    along[0, 7] = True
    scalars, slopes = copy.copy(made).run(inputs, along[:directions])
    cubed = inputs.prod(0) ** 3
    np.testing.assert_allclose(scalars, [inputs[0], cubed], rtol=1e-13)
    np.testing.assert_allclose(slopes[:, 0], along[:directions] @ (3 * cubed / inputs), rtol=1e-13)
    assert len(runs) == forward_runs
