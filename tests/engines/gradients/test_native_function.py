"""The compiler's values and reverse-mode gradients, against JAX's and SciPy's."""

import jax
import jax.numpy as jnp
import jax.scipy.special as special
import numpy as np
import pytest
import scipy.special
from jax import lax

from ensemble.dynamics.gradients import call_with_finite_derivatives
from ensemble.engines.choice import compile_function
from ensemble.engines.cpu import native
from ensemble.engines.gradients.native import NativeFunction

SIZE = 40
RANDOM = np.random.default_rng(0)
MATRIX = RANDOM.normal(size=(20, 20))
DATA = {
    "rows": RANDOM.integers(0, SIZE, 25),
    "mask": RANDOM.random(25) < 0.5,
    "table": RANDOM.normal(size=(7, 20)),
    "scale": 1.5,
}


def elementwise(x, data):
    def each(a, b):
        smooth = jnp.sin(a) * jnp.cos(b) + jnp.tanh(a) / jnp.sqrt(b) + jnp.arctan(3 * a) + a**b
        logs = jnp.log(a) * jnp.log1p(b) + jnp.expm1(a) * jnp.exp(-b) + jax.nn.log_sigmoid(a - b)
        kinks = jnp.maximum(a, b) * jnp.abs(a - 1) + jnp.clip(a, 0.5, b) + (5 * a) % b + a // 0.3
        gammas = special.gammaln(9 * a) + special.gammainc(4 * a, 3 * b) + special.erfc(a - b)
        return smooth + logs + kinks + gammas + lax.stop_gradient(a) * jax.nn.sigmoid(b)

    return jnp.append(each(x[:20], x[20:]), each(x[0], x[1]))


def rearranged(x, data):
    grid = x.reshape(2, 20)
    mixed = (grid @ MATRIX).T[::-1] * grid.sum(0)[:, None] + jnp.cumsum(grid, 1).max(1)
    joined = jnp.concatenate([x[:3], jnp.pad(x[5:25], 2), jnp.cumprod(x[:15]), jnp.cumsum(x)])
    return jnp.concatenate([mixed.ravel(), joined * x.min(), (x[:20] @ MATRIX[0])[None]])


def indexed(x, data):
    by_data = jnp.where(data["mask"], x[data["rows"]], data["scale"] * x[:25])
    own = (20 * x[0]).astype(int)
    by_value = x[(20 * x[:15]).astype(int)] * x[own] * jnp.asarray(MATRIX)[own % 20, own // 3]
    return jnp.concatenate([by_data, by_value, lax.dynamic_slice(x, [own], [30])])


def loops(x, data):
    def day(carry, row):
        def step(inner, _):
            a, b, t = inner
            return (b * x[t.astype(int)], jnp.tanh(a @ MATRIX + row * x[3]), t + 1), a.sum()

        (a, b, t), sums = lax.scan(step, carry, length=3)
        return (b, a, t), (sums, a * b)

    (last, _, _), (sums, rows) = lax.scan(day, (x[:20], x[20:], 0.0), data["table"])
    backwards = lax.scan(lambda c, row: (c * x[1] + row,) * 2, x[20:], rows, reverse=True)[1]
    return jnp.concatenate([last, sums.ravel(), backwards.ravel()])


def overflowing(x, data):
    """The plain chain rule gives NaN here, and the model language's own rules give 0."""
    return (
        call_with_finite_derivatives(
            "divide", x, 1 + call_with_finite_derivatives("exp", 2000 * (x - 0.5))
        )
        + x
    )


@pytest.mark.parametrize("function", [elementwise, rearranged, indexed, loops, overflowing])
def test_values_and_gradients_equal_those_of_jax(function):
    points = np.random.default_rng(1).uniform(0.1, 1.9, (11, SIZE))
    with jax.enable_x64(True):
        count = jax.eval_shape(function, points[0], DATA).size
        cotangents = np.random.default_rng(2).normal(size=(11, count))

        @jax.jit
        def both(x, cotangent):
            value, pull_back = jax.vjp(lambda x: function(x, DATA), x)
            return jnp.concatenate([value, *pull_back(cotangent)])

        expected = np.array([*map(both, points, cotangents)])
    assert np.isfinite(expected).all()
    found = []
    for batched in (False, True):
        compiled = NativeFunction(function, SIZE, DATA, gradient=True, batched=batched)
        found.append(compiled.run(np.hstack([points, cotangents]), compiled.pack(DATA)))
        np.testing.assert_allclose(found[-1], expected, rtol=1e-10, atol=1e-11)


def test_a_branch_that_is_not_taken_lets_no_nan_through():
    def function(x, data):
        guarded = jnp.where(x > 5, x * jnp.sqrt(x - 4) + jnp.log(x - 4) / jnp.maximum(x - 4, 0), x)
        return guarded + lax.cond(x[0] > 5, lambda: jnp.sqrt(x[0] - 4), lambda: x[0] ** 2)

    compiled = NativeFunction(function, 1, (), gradient=True, batched=False)
    np.testing.assert_allclose(compiled.run(np.array([[3.0, 1.0]]), compiled.pack(())), [[12, 7]])


def test_logarithms_and_gamma_functions_equal_scipys_over_their_whole_range():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 301), np.linspace(0.01, 12, 300)])

    def function(x, data):
        return jnp.stack([jnp.log(x), jnp.log1p(x), special.gammaln(x)])

    compiled = NativeFunction(function, len(x), (), gradient=True, batched=False)

    def run(x):
        inputs = np.concatenate([x, 0 * np.ones(2 * len(x)), np.ones(len(x))])
        return compiled.unflatten(compiled.run(inputs[None], compiled.pack(())))

    values, slopes = run(x)
    np.testing.assert_allclose(values[0, :2], [np.log(x), np.log1p(x)], rtol=1e-15, atol=0)
    np.testing.assert_allclose(values[0, 2], scipy.special.gammaln(x), rtol=1e-14, atol=1e-14)
    np.testing.assert_allclose(slopes[0], scipy.special.digamma(x), rtol=1e-14, atol=1e-14)
    edges = run(np.resize([0, -2, np.inf, np.nan], len(x)))[0][0, :2, :4]
    np.testing.assert_equal(edges, [[-np.inf, np.nan, np.inf, np.nan], [0, np.nan, np.inf, np.nan]])


def test_the_code_grows_with_neither_the_days_nor_the_arrays(monkeypatch):
    lines = []
    compile_ir = native.compile_function
    monkeypatch.setattr(
        native,
        "compile_function",
        lambda ir, *rest: lines.append(ir.count("\n")) or compile_ir(ir, *rest),
    )
    for size, days in ((64, 50), (640, 500)):

        def function(x, data, days=days):
            return jnp.log(lax.scan(lambda c, _: (c * x / c.sum(), c[0]), x, length=days)[1]).sum()

        NativeFunction(function, size, (), gradient=True, batched=True)
    assert lines[1] < 1.1 * lines[0]


@pytest.mark.parametrize("batched", [False, True])
def test_what_the_compiler_lacks_runs_on_xla_with_the_reason(batched):
    def function(x, data):
        return jnp.sort(x) * data["scale"]

    compiled, why = compile_function(function, 3, DATA, gradient=True, batched=batched)
    assert compiled.engine == "xla" and '"sort"' in why
    found = compiled.run(np.array([[3.0, 1, 2, 10, 20, 30]]), compiled.pack(DATA))
    np.testing.assert_array_equal(found, [[1.5, 3, 4.5, 45, 15, 30]])
