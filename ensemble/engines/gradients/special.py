"""Logarithms and gamma functions in float64, as graph operations.

A likelihood takes them of every report. The C library works on one number at a time, and these
work on a whole SIMD vector.
"""

import math

from ensemble.engines.compiler.elementary import polynomial
from ensemble.engines.compiler.graph import Graph, Scalar

# The Bernoulli numbers B_2 to B_16.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# From here on, the asymptotic series are exact to rounding.
_SHIFT = 8


def log(graph: Graph, x: Scalar) -> Scalar:
    """Build log(x), for x = 2^n m with m between √½ and √2 (Abramowitz and Stegun, 4.1.27).

    log x = n log 2 + 2 (s + s³/3 + s⁵/5 + ...),   s = (m - 1) / (m + 1)
    """
    do = graph.apply
    m, n = do("significand", x), do("exponent", x)
    high = do("lt", math.sqrt(2), m)
    m, n = do("select", high, do("mul", m, 0.5), m), do("select", high, do("add", n, 1.0), n)
    s = do("div", do("sub", m, 1.0), do("add", m, 1.0))
    series = polynomial(graph, do("mul", s, s), [2 / (2 * k + 1) for k in range(10)])
    value = do("add", do("mul", n, math.log(2)), do("mul", s, series))
    value = do("select", do("lt", x, math.inf), value, x)
    return do(
        "select", do("lt", 0.0, x), value, do("select", do("eq", x, 0.0), -math.inf, math.nan)
    )


def log1p(graph: Graph, x: Scalar) -> Scalar:
    """Build log(1 + x) = log(u) + (x - (u - 1)) / u, where u is 1 + x as it was rounded."""
    do = graph.apply
    u = do("add", x, 1.0)
    lost = do("div", do("sub", x, do("sub", u, 1.0)), u)
    return do("add", log(graph, u), do("select", do("eq", lost, lost), lost, 0.0))


def _shifted(graph: Graph, x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """Return z, p and dp/dx such that Γ(x) = Γ(z) / p, with z large. Below 0, z is NaN."""
    do = graph.apply
    product: Scalar = x
    slope: Scalar = 1.0
    for k in range(1, _SHIFT):
        factor = do("add", x, float(k))
        product, slope = do("mul", product, factor), do("add", do("mul", slope, factor), product)
    small = do("lt", x, float(_SHIFT))
    z = do("select", do("lt", x, 0.0), math.nan, do("add", x, float(_SHIFT)))
    return (
        do("select", small, z, x),
        do("select", small, product, 1.0),
        do("select", small, slope, 0.0),
    )


def lgamma(graph: Graph, x: Scalar) -> Scalar:
    """Build log Γ(x) for x >= 0, by Stirling's series (Abramowitz and Stegun, 6.1.40).

    log Γ(z) = (z - ½) log z - z + ½ log 2π + Σ B_2k / (2k (2k - 1) z^(2k - 1))
    """
    do = graph.apply
    z, product, _ = _shifted(graph, x)
    inverse = do("div", 1.0, z)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    series = do("mul", inverse, polynomial(graph, do("mul", inverse, inverse), terms))
    leading = do("sub", do("mul", do("sub", z, 0.5), log(graph, z)), z)
    value = do("add", leading, do("add", series, math.log(2 * math.pi) / 2))
    return do("sub", value, log(graph, product))


def digamma(graph: Graph, x: Scalar) -> Scalar:
    """Build ψ(x) for x > 0 (Abramowitz and Stegun, 6.3.18).

    ψ(z) = log z - 1 / 2z - Σ B_2k / (2k z^2k)
    """
    do = graph.apply
    z, product, slope = _shifted(graph, x)
    inverse = do("div", 1.0, z)
    terms = [0.0, *(b / (2 * k) for k, b in enumerate(_BERNOULLI, 1))]
    series = polynomial(graph, do("mul", inverse, inverse), terms)
    value = do("sub", log(graph, z), do("add", do("mul", inverse, 0.5), series))
    return do("sub", value, do("div", slope, product))
