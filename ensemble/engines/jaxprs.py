"""Reading jaxprs in ways that hold across versions of JAX."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Literal

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


def body_of(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)


def interpret(
    closed: Any,
    arguments: Sequence[Any],
    constant: Callable[[Any], Any],
    results: Callable[[Any, list[Any]], list[Any]],
) -> list[Any]:
    """Its outputs, given what stands for a constant and the `results(equation, operands)`."""
    jaxpr = body_of(closed)
    given = [*map(constant, getattr(closed, "consts", ())), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Any:
        return constant(atom.val) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        found = results(equation, [read(atom) for atom in equation.invars])
        values |= zip(equation.outvars, found, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def is_inlined(equation: Any) -> bool:
    """Whether it only calls another jaxpr. Any derivatives have been taken by now."""
    return equation.primitive.name in _CALLS


def carry_count(scan: Any) -> int | None:
    """How many values a scan carries, or None unless it just repeats its body, forwards.

    Shapes tell the kinds of operand apart, since the parameters that say so differ by version.
    """
    body = body_of(scan.params["jaxpr"])

    def alike(outer: Any, inner: Any) -> list[bool]:
        return [a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True)]

    if (
        scan.params["reverse"]
        or not scan.params["length"]
        or not all(alike(scan.invars, body.invars))
    ):
        return None
    return sum(alike(scan.outvars, body.outvars))


def state_size(closed: Any) -> int:
    """The most values that any outermost loop carries."""
    scans = [equation for equation in body_of(closed).eqns if equation.primitive.name == "scan"]
    carried = [scan.outvars[: carry_count(scan) or 0] for scan in scans]
    return max((sum(var.aval.size for var in variables) for variables in carried), default=0)
