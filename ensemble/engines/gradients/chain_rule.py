"""The chain rule for each elementwise operation y = op(a, b, ...). At kinks it follows JAX."""

import math
from collections.abc import Callable, Sequence

from ensemble.engines.compiler.graph import COMPARISONS, LOGIC, Node, Scalar, UnsupportedError

#: Operations whose result is constant between jumps.
PIECEWISE_CONSTANT = {"floor", "trunc", "rint", "lookup", *COMPARISONS, *LOGIC}
# The weights of a central difference of order 6, and its step as a share of the scale of change.
_STENCIL, _STENCIL_STEP = (3 / 4, -3 / 20, 1 / 60), 0.004
Apply = Callable[..., Scalar]


def operand_adjoint(
    do: Apply, op: str, which: int, adjoint: Scalar, y: Scalar, args: Sequence[Scalar]
) -> Scalar:
    """Build adjoint * dy/d(args[which]), where `do` builds one operation."""
    match op, which:
        case ("add" | "copy" | "with_tangent", _) | ("sub" | "rem", 0):
            return adjoint
        case ("neg", _) | ("sub", 1):
            return do("neg", adjoint)
        case "select", _:
            return do("select", args[0], *((adjoint, 0.0) if which == 1 else (0.0, adjoint)))
        case "div", 0:
            product = do("div", adjoint, args[1])
        case "div", 1:
            product = do("neg", do("mul", do("div", adjoint, args[1]), y))
        case "log", _:
            product = do("div", adjoint, args[0])
        case _:
            partial = _partial(do, op, which, y, args[0], args[-1])
            product = do("mul", adjoint, partial)
            if not isinstance(partial, Node):
                return product
    # A branch that was not taken has the adjoint 0, and its NaN must not pass through that.
    return do("select", do("eq", adjoint, 0.0), 0.0, product)


def _partial(do: Apply, op: str, which: int, y: Scalar, a: Scalar, b: Scalar) -> Scalar:
    match op, which:
        case "mul", _:
            return a if which else b
        case "max" | "min", _:
            own, other = (b, a) if which else (a, b)
            wins = do("lt", other, own) if op == "max" else do("lt", own, other)
            return do("select", wins, 1.0, do("select", do("eq", a, b), 0.5, 0.0))
        case "abs", _:
            return do("select", do("lt", a, 0.0), -1.0, 1.0)
        case "rem", 1:
            return do("neg", do("trunc", do("div", a, b)))
        case "pow", 0:
            slope = do("mul", b, do("pow", a, do("sub", b, 1.0)))
            return do("select", do("eq", b, 0.0), 0.0, slope)
        case "pow", 1:
            return do("mul", y, do("log", do("select", do("eq", a, 0.0), 1.0, a)))
        case "sqrt", _:
            return do("div", 0.5, y)
        case "exp", _:
            return y
        case "expm1", _:
            return do("add", y, 1.0)
        case "log1p", _:
            return do("div", 1.0, do("add", a, 1.0))
        case "logistic", _:
            return do("mul", y, do("sub", 1.0, y))
        case "sin", _:
            return do("cos", a)
        case "cos", _:
            return do("neg", do("sin", a))
        case "tanh", _:
            return do("sub", 1.0, do("mul", y, y))
        case "atan", _:
            return do("div", 1.0, do("add", do("mul", a, a), 1.0))
        case "lgamma", _:
            return do("digamma", a)
        case "erf" | "erfc", _:
            scale = (2 if op == "erf" else -2) / math.sqrt(math.pi)
            return do("mul", do("exp", do("neg", do("mul", a, a))), scale)
        case "igamma", 0:
            return _igamma_by_shape(do, a, b)
        case "igamma", 1:
            logged = do("sub", do("mul", do("sub", a, 1.0), do("log", b)), b)
            return do("exp", do("sub", logged, do("lgamma", a)))
    raise UnsupportedError(f'it needs the derivative of "{op}"')


def _igamma_by_shape(do: Apply, a: Scalar, x: Scalar) -> Scalar:
    """Build dP(a, x)/da for the incomplete gamma function, which has no closed form.

    It is Σ w_k (P(a + kh, x) - P(a - kh, x)) / h, a central difference of order 6 (Fornberg, 1988).
    P changes on the scale min(a, √a), and the error is about 1e-13 of its range.
    """
    step = do("mul", do("min", a, do("sqrt", a)), _STENCIL_STEP)
    total: Scalar = 0.0
    for k, weight in enumerate(_STENCIL, 1):
        above, below = (
            do("igamma", do(op, a, do("mul", step, float(k))), x) for op in ("add", "sub")
        )
        total = do("add", total, do("mul", do("sub", above, below), weight))
    return do("div", total, step)
