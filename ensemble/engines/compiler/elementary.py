"""JAX's elementwise primitives as graph operations.

LLVM would call exp and arctan once a lane, and models use them in every step, so they are
polynomials here.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Chebyshev

from ensemble.engines.compiler.graph import IN_NUMPY, Graph, Node, Scalar


def rules(graph: Graph, dtype: np.dtype) -> dict[str, Callable[..., Scalar]]:
    """Map the name of each elementwise primitive to a function that builds it in `graph`."""
    do = graph.apply

    def extreme(a: Scalar, b: Scalar, largest: bool) -> Scalar:
        if not isinstance(a, Node):
            a, b = b, a
        # A comparison with NaN is false, which passes on a NaN in `a` but not one in `b`.
        chosen = do("select", do("lt", a, b) if largest else do("lt", b, a), b, a)
        return do("select", do("ne", b, b), b, chosen)

    def sign(x: Scalar) -> Scalar:
        return do("select", do("lt", x, 0.0), -1.0, do("select", do("lt", 0.0, x), 1.0, x))

    exp = functools.partial(_exp, graph, dtype)
    return {
        **{op: functools.partial(do, op) for op in IN_NUMPY},
        "add_any": functools.partial(do, "add"),
        "gt": lambda a, b: do("lt", b, a),
        "ge": lambda a, b: do("le", b, a),
        "not": lambda a: do("xor", a, True),
        "max": lambda a, b: extreme(a, b, True),
        "min": lambda a, b: extreme(a, b, False),
        "clamp": lambda low, x, high: extreme(extreme(x, low, True), high, False),
        "select_n": lambda which, no, yes: do("select", which, yes, no),
        "square": lambda x: do("mul", x, x),
        "rsqrt": lambda x: do("div", 1.0, do("sqrt", x)),
        "ceil": lambda x: do("neg", do("floor", do("neg", x))),
        "sign": sign,
        "is_finite": lambda x: do("lt", do("abs", x), math.inf),
        "exp": exp,
        "logistic": lambda x: do("div", 1.0, do("add", 1.0, exp(do("neg", x)))),
        "atan": functools.partial(_arctan, graph, dtype),
    }


def integer_power(graph: Graph, x: Scalar, exponent: int) -> Scalar:
    """Build x^exponent by repeated squaring."""
    if exponent < 0:
        return graph.apply("div", 1.0, integer_power(graph, x, -exponent))
    if exponent == 0:
        return 1.0
    half = integer_power(graph, x, exponent // 2)
    return graph.apply("mul", graph.apply("mul", half, half), x if exponent % 2 else 1.0)


def polynomial(graph: Graph, x: Scalar, coefficients: Sequence[float]) -> Scalar:
    """Build the sum of coefficients[i] x^i by Horner's rule."""
    value: Scalar = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = graph.apply("add", graph.apply("mul", value, x), coefficient)
    return value


def _exp(graph: Graph, dtype: np.dtype, x: Scalar) -> Scalar:
    """Build exp(x) with the range reduction of Cody and Waite (1980).

    With n = round(x / ln 2) and r = x - n ln 2, exp(x) = 2^n exp(r). Since |r| <= ln(2) / 2, a
    short Taylor series gives exp(r).
    """
    do, limits = graph.apply, np.finfo(dtype)
    if not isinstance(x, Node):
        return do("exp", x)
    twos = do("rint", do("mul", x, 1 / math.log(2)))
    # ln 2 in two parts, the first so short that its product with a whole number is exact.
    rest = do("sub", do("sub", x, do("mul", twos, 355 / 512)), do("mul", twos, _LN2_REMAINDER))
    terms = 8 if dtype == np.float32 else 14
    value = polynomial(graph, rest, [1 / math.factorial(n) for n in range(terms)])
    value = do("mul", value, do("two_to", twos))
    value = do("select", do("lt", twos, float(limits.minexp)), 0.0, value)
    return do("select", do("le", float(limits.maxexp), twos), math.inf, value)


_LN2_REMAINDER = -2.1219444005469058e-4


def _arctan(graph: Graph, dtype: np.dtype, x: Scalar) -> Scalar:
    """Build arctan(x), using arctan(x) = π/2 - arctan(1 / x) for x > 1, and odd symmetry."""
    do = graph.apply
    if not isinstance(x, Node):
        return do("atan", x)
    size = do("abs", x)
    large = do("lt", 1.0, size)
    small = do("select", large, do("div", 1.0, size), size)
    ratio = polynomial(graph, do("mul", small, small), _arctan_coefficients(dtype))
    angle = do("mul", small, ratio)
    angle = do("select", large, do("sub", math.pi / 2, angle), angle)
    return do("select", do("lt", x, 0.0), do("neg", angle), angle)


@functools.cache
def _arctan_coefficients(dtype: np.dtype) -> list[float]:
    """Return arctan(z) / z as a polynomial in z², for |z| <= 1.

    It is the truncated Chebyshev series, with r = √2 - 1:

        arctan(z) = 2 Σ (-1)^k r^(2k+1) T_(2k+1)(z) / (2k + 1).
    """
    terms, ratio = 9 if dtype == np.float32 else 21, math.sqrt(2) - 1
    series = np.zeros(2 * terms)
    series[1::2] = [2 * (-1) ** k * ratio ** (2 * k + 1) / (2 * k + 1) for k in range(terms)]
    return Chebyshev(series).convert(kind=np.polynomial.Polynomial).coef[1::2].tolist()
