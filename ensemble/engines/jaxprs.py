"""Helpers for reading jaxprs that work across the supported versions of JAX."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import jax

if TYPE_CHECKING:  # Importing `jax.extend` loads Pallas too.
    from jax.extend.core import Primitive

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}

T = TypeVar("T")
Params = dict[str, Any]


# These protocols state what we use of JAX's own classes, whose arrays all have a shape here.
class ClosedJaxpr(Protocol):
    @property
    def out_avals(self) -> Sequence[Any]: ...


class Atom(Protocol):
    """A variable or a literal. `aval` is its shape and dtype."""

    aval: jax.ShapeDtypeStruct


class Equation(Protocol):
    primitive: "Primitive"
    params: Params
    invars: Sequence[Atom]
    outvars: Sequence[Atom]


def body_of(closed: ClosedJaxpr) -> Any:
    """Return the bare jaxpr, whether or not it is wrapped with its constants."""
    return getattr(closed, "jaxpr", closed)


def interpret(
    closed: ClosedJaxpr,
    arguments: Sequence[T],
    constant: Callable[[Any], T],
    results: Callable[[Equation, list[T]], list[T]],
) -> list[T]:
    """Evaluate a jaxpr over any kind of value, and return its outputs.

    Args:
        closed: The jaxpr.
        arguments: A value for each of its inputs.
        constant: Converts one of its constants or literals to a value.
        results: Maps an equation and its operands' values to the values of its results.
    """
    jaxpr = body_of(closed)
    given = [*map(constant, getattr(closed, "consts", ())), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> T:
        is_literal = hasattr(atom, "val")
        return constant(atom.val) if is_literal else values[atom]

    for equation in jaxpr.eqns:
        found = results(equation, [read(atom) for atom in equation.invars])
        values |= zip(equation.outvars, found, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def is_inlined(equation: Equation) -> bool:
    """Return whether the equation only calls another jaxpr, and so can be inlined.

    Custom derivative rules can be dropped, because any derivatives have been taken by now.
    """
    return equation.primitive.name in _CALLS


def inner_jaxpr(equation: Equation) -> ClosedJaxpr:
    """Return the jaxpr that a call or a scan runs."""
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


def jvp_rule(call: Equation) -> tuple[ClosedJaxpr, Sequence[Any], Sequence[bool]]:
    """Trace the rule of a "custom_jvp_call". Return it, its constants, and which tangents are 0.

    The rule takes the constants, the operands and their tangents. It returns the results, and then
    those of their tangents that are not 0.
    """
    operands = len(call.invars) - call.params["num_consts"]
    return call.params["jvp_jaxpr_fun"].call_wrapped(*[False] * operands)


def carry_count(scan: Equation) -> int | None:
    """Return how many arrays a scan carries, or None unless it is a plain counted loop.

    A plain loop runs forwards, at least once, and scans over no array. Operands are classified by
    shape, since the parameters that classify them differ between versions of JAX.
    """
    body = body_of(scan.params["jaxpr"])

    def alike(outer: Sequence[Atom], inner: Sequence[Atom]) -> list[bool]:
        return [a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True)]

    if (
        scan.params["reverse"]
        or not scan.params["length"]
        or not all(alike(scan.invars, body.invars))
    ):
        return None
    return sum(alike(scan.outvars, body.outvars))


def while_parts(
    loop: Equation, operands: Sequence[T], evaluate: Callable[[ClosedJaxpr, list[T]], list[T]]
) -> tuple[Callable[[Sequence[T]], T], Callable[[Sequence[T]], list[T]], Sequence[T]]:
    """Return a while loop's test and its body, as functions of its state, and its first state."""
    options = loop.params
    tested, first = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    return (
        lambda state: evaluate(options["cond_jaxpr"], [*operands[:tested], *state])[0],
        lambda state: evaluate(options["body_jaxpr"], [*operands[tested:first], *state]),
        operands[first:],
    )


def state_size(closed: ClosedJaxpr) -> int:
    """Return the largest number of scalars that any outermost loop carries."""
    scans = [equation for equation in body_of(closed).eqns if equation.primitive.name == "scan"]
    carried = [scan.outvars[: carry_count(scan) or 0] for scan in scans]
    return max((sum(var.aval.size for var in variables) for variables in carried), default=0)
