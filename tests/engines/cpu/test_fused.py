"""The compiler against JAX and NumPy, on programs that are not epidemics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

from ensemble.engines.choice import choose_engine
from ensemble.engines.cpu.fused import FusedEngine
from ensemble.engines.program import Program
from ensemble.errors import InputError

F32, F64 = np.dtype("float32"), np.dtype("float64")
MATRIX = np.arange(12.0).reshape(3, 4) / 7


def program(function, inputs=3, dtype=F64):
    return Program(lambda x: (jnp.ravel(function(x)) * 1.0, jnp.zeros((1, 0))), inputs, dtype)


def looped(x):
    def outer(total, _):
        inner = jax.lax.fori_loop(0, 3, lambda i, v: v * 0.5 + x[1] * i, total)
        return inner + x[2], None

    return jax.lax.scan(outer, x[0], length=5)[0]


def mixed(x):
    """Products large enough to get a loop of their own, from either side and not square."""
    wide = np.random.default_rng(0).normal(0, 0.2, (9, 11))

    def step(v, _):
        rows = jnp.stack([v, v.at[0].set(1.0)]) @ wide
        return jnp.tanh(wide @ rows.T).sum(1), None

    return jax.lax.scan(step, jnp.tile(x, 3), length=3)[0]


FUNCTIONS = {
    "large matrices": mixed,
    "arithmetic": lambda x: (x[0] + 2 * x[1]) / x[2] - x[0] ** 3 + x[1] ** -2 + jnp.abs(x) ** x[0],
    "extremes": lambda x: jnp.array([x.max(), x.min(), jnp.clip(x[0], -0.5, x[1] ** 2), x.prod()]),
    "logic": lambda x: (
        jnp.where((x > 0) & ~(x[0] >= 1) | (x == x[1]), x, jnp.sign(x)) + (x < 0).sum()
    ),
    "rounding": lambda x: jnp.stack(
        [jnp.floor(x), jnp.ceil(x), jnp.round(x), x % 0.3, x.astype(int) // 2]
    ),
    "library": lambda x: jnp.stack(
        [jnp.sin(x), jnp.cos(x), jnp.tanh(x), jnp.expm1(x), jnp.log1p(x * x)]
    ),
    "custom": lambda x: jax.nn.sigmoid(x) + jax.nn.relu(x) + jax.nn.softplus(x) + jnp.sqrt(x * x),
    "matrices": lambda x: (
        jnp.einsum("i,ij,kj->k", x, MATRIX, MATRIX * x[:, None]) + jnp.outer(x, x).T[1]
    ),
    "moving": lambda x: jnp.concatenate(
        [x[::-1], jnp.roll(x, 1), jnp.pad(x, 1), x[np.array([2, 0])]]
    ),
    "updating": lambda x: jnp.cumsum(x.at[1].set(x[0])) + jnp.arange(3) + jnp.stack([*x]),
    "branches": lambda x: jax.lax.cond(x[0] > 0, lambda: x[1], lambda: -x[2]),
    "loops": looped,
    "tangents": lambda x: jax.jvp(looped, (x,), (jnp.ones(3),))[1],
    "on the host": lambda x: jax.scipy.special.gammainc(1 + x[0] ** 2, jnp.arange(1.0, 4)) * x,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_computes_what_jax_does(name):
    inputs = np.random.default_rng(0).normal(0, 2, (3, 37))
    with jax.enable_x64():
        expected = jax.jit(jax.vmap(lambda x: jnp.ravel(FUNCTIONS[name](x)), 1, 1))(inputs)
    found = FusedEngine(program(FUNCTIONS[name])).run(inputs).scalars
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize(
    ("ours", "exact", "reach"), [(jnp.exp, np.exp, 80), (jnp.arctan, np.arctan, 1e4)]
)
def test_polynomials_are_good_to_a_few_roundings(dtype, ours, exact, reach):
    sizes = np.geomspace(1e-6, reach, 5000)
    x = np.concatenate([sizes, -sizes, [0, np.inf, -np.inf, np.nan, 1e30, -1e30]]).astype(dtype)
    found = FusedEngine(program(ours, 1, dtype)).run(x[None]).scalars[0]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, exact(x.astype(float)), rtol=4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("lanes", [1, 2, 4, 8, 16, 32])
def test_any_vector_width_gives_the_same(lanes):
    inputs = np.random.default_rng(1).normal(size=(3, 45))
    total = inputs[0]
    for _ in range(5):
        total = total / 8 + 2.5 * inputs[1] + inputs[2]
    found = FusedEngine(program(looped, dtype=F32), lanes).run(inputs).scalars[0]
    np.testing.assert_allclose(found, total, atol=1e-5)


def test_nan_passes_through_min_and_max_from_either_side():
    both = program(lambda x: jnp.array([jnp.minimum(x[0], x[1]), jnp.maximum(x[0], x[1])]), 2)
    assert np.isnan(FusedEngine(both).run(np.array([[np.nan, 1], [1, np.nan]])).scalars).all()


def test_the_kernel_leaves_denormals_on_for_its_caller():
    FusedEngine(program(looped)).run(np.ones((3, 4)))
    assert np.float32(1e-38) / np.float32(100) > 0


def test_auto_falls_back_and_says_why():
    special = program(lambda x: jax.scipy.special.digamma(x))
    engine, why = choose_engine(special, "auto", "cpu")
    assert engine.name == "xla"
    assert '"digamma"' in why
    assert engine.run(np.full((3, 1), 2.5)).scalars[0, 0] == pytest.approx(
        scipy.special.digamma(2.5)
    )
    with pytest.raises(InputError, match="digamma"):
        choose_engine(special, "fused", "cpu")
