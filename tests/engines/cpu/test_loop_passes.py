"""Rotating sums and splitting off watchers change how a kernel runs, and not what it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program


def watched(x):
    """A wide state with a feedback, whose total is watched in several ways."""

    def step(carry, _):
        state, peak, peak_day, area, lagged, echo, day = carry
        total = state.sum()
        state = state * x[0] + jnp.sin(day + jnp.arange(30)) + 0.01 * total - 0.001 * echo
        peak_day = jnp.where(peak < total, day, peak_day)
        notes = jnp.maximum(peak, total), peak_day, area + lagged * x[1], total, echo + total
        return (state, *notes, day + 1), jnp.stack([total, state[3]])

    first = x[2] + jnp.arange(30.0), *jnp.zeros(6)
    (state, *notes), rows = jax.lax.scan(step, first, length=40)
    return jnp.stack([state.sum(), *notes]), rows


def test_a_kernel_with_both_passes_computes_what_jax_does():
    inputs = np.random.default_rng(0).uniform(0.2, 0.6, (3, 20))
    engine = FusedEngine(Program(watched, 3, np.dtype(float)))
    assert len({node.loop for node in engine._kernel.live if node.op == "carried"}) == 2
    found = engine.run(inputs, keep=True)
    with jax.enable_x64():
        scalars, rows = map(np.asarray, jax.vmap(watched, 1)(inputs))
    assert pytest.approx(scalars, rel=1e-11) == found.scalars.T
    assert found.rows == pytest.approx(rows, rel=1e-11)
