import jax
import numpy as np
import pytest

import ensemble


@pytest.mark.parametrize(
    ("formula", "at", "slope"),
    [
        ("x + 1 / (1 + exp(900 * x))", 1.0, 1),
        ("x + x / (1 + exp(900 * x))", 1.0, 1),
        ("if(x > 0, log(x), 2 * x)", 0.0, 2),
        ("if(x > 0, sin(sqrt(x)), 2 * x)", -1.0, 2),
        ("x + min(1, 3 / x * (x + 1))", 0.0, 1),
        ("x + (0 * x) ^ 0.5 + (x - x) ^ x + sqrt(x - x)", 0.5, 1),
        ("x + (1e-30 * x) / (2e-30 * x)", 1.0, 1),
        ("log(1 + exp(x))", 60.0, 1),
        ("x ^ 3 + x ^ -2 + 2 ^ x", 2.0, 12 - 0.25 + 4 * np.log(2)),
        (
            "tanh(x) * cos(x) + arctan(x)",
            0.5,
            np.cos(0.5) / np.cosh(0.5) ** 2 - np.tanh(0.5) * np.sin(0.5) + 0.8,
        ),
    ],
)
def test_a_finite_value_has_a_finite_and_right_gradient(formula, at, slope):
    model = {
        "parameters": {"x": 1},
        "compartments": {"a": 1},
        "flows": [],
        "derived": {"y": formula},
    }
    simulate = ensemble.load_model(model).simulate

    def value(x):
        return simulate({"x": x}, days=1, outputs=["y"])["y"][-1]

    for derivative in (jax.grad, jax.jacfwd):
        assert jax.jit(derivative(value))(at) == pytest.approx(slope, rel=1e-5)


def test_a_fixed_stay_has_its_gradient_at_the_ends_of_its_range():
    model = {
        "parameters": {"stay": {"default": 3, "min": 1, "max": 6}},
        "compartments": {"ward": {"initial": 10, "dwell": {"fixed": "stay"}}, "home": 0},
        "flows": [{"from": "ward", "to": "home"}],
        "counters": {"bed_days": "ward"},
    }
    simulate = ensemble.load_model(model).simulate
    slope = jax.grad(lambda x: simulate({"stay": x}, days=9, outputs=["bed_days"])["bed_days"][-1])
    assert list(map(jax.jit(slope), [1.0, 6.0])) == pytest.approx([10, 10])
