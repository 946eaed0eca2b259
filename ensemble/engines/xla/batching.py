"""`jax.vmap` that keeps the draws on the last axis of every array, a loop's state included.

Plain `vmap` moves them to the front, and XLA then vectorises over a handful of strata instead of
over the draws. So each operation is mapped by itself; XLA cancels the transposes in between.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ensemble.engines.jaxprs import (
    Atom,
    ClosedJaxpr,
    Equation,
    body_of,
    carry_count,
    inner_jaxpr,
    interpret,
    is_inlined,
    while_parts,
)

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "max", "min", "select_n"),
    *("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "subroutine"),
}


class _Batching(NamedTuple):
    draws: int
    unrolled_terms: int


def over_last_axis(
    closed: ClosedJaxpr, unrolled_terms: int = 0
) -> Callable[[jax.Array], tuple[jax.Array, ...]]:
    """Batch the jaxpr of a function from one vector to a tuple of arrays.

    The order in which XLA adds a sum's terms, and so its rounding, depends on the batch size. Where
    that size varies, sums of up to `unrolled_terms` terms can be unrolled in a fixed order instead,
    which is slower on a CPU.
    """

    def mapped(inputs: jax.Array) -> tuple[jax.Array, ...]:
        results = _evaluate(closed, [inputs], _Batching(inputs.shape[1], unrolled_terms))
        return tuple(_all_with_draws(results, body_of(closed).outvars, inputs.shape[1]))

    return mapped


def _has_draws(value: jax.Array, atom: Atom) -> bool:
    return jnp.ndim(value) > atom.aval.ndim


def _for_every_draw(value: jax.Array, atom: Atom, draws: int) -> jax.Array:
    if _has_draws(value, atom):
        return value
    return jnp.broadcast_to(
        jnp.asarray(value, atom.aval.dtype)[..., None], (*atom.aval.shape, draws)
    )


def _all_with_draws(
    values: Sequence[jax.Array], atoms: Sequence[Atom], draws: int
) -> list[jax.Array]:
    return [_for_every_draw(*pair, draws) for pair in zip(values, atoms, strict=True)]


def _evaluate(
    closed: ClosedJaxpr, arguments: Sequence[jax.Array], batch: _Batching
) -> list[jax.Array]:
    return interpret(closed, arguments, lambda x: x, functools.partial(_equation, batch=batch))


def _equation(equation: Equation, operands: list[jax.Array], batch: _Batching) -> list[jax.Array]:
    name, options, draws = equation.primitive.name, equation.params, batch.draws
    if is_inlined(equation):
        return _evaluate(inner_jaxpr(equation), operands, batch)
    if name == "scan" and (carries := carry_count(equation)) is not None:
        return _scan(equation, operands, carries, batch)
    if name == "while":
        return _while(equation, operands, batch)

    def apply(*values: jax.Array) -> list[jax.Array]:
        result = equation.primitive.bind(*values, **options)
        return result if equation.primitive.multiple_results else [result]

    axes = [
        -1 if _has_draws(*pair) else None for pair in zip(operands, equation.invars, strict=True)
    ]
    if not any(axes):
        return apply(*operands)
    shape = equation.outvars[0].aval.shape
    if name == "broadcast_in_dim":
        kept = (*options["broadcast_dimensions"], len(shape))
        return [jax.lax.broadcast_in_dim(operands[0], (*shape, draws), kept)]
    if name == "reshape" and options["dimensions"] is None:
        return [operands[0].reshape(*shape, draws)]
    if name == "concatenate":
        whole = _all_with_draws(operands, equation.invars, draws)
        return [jax.lax.concatenate(whole, options["dimension"])]
    short = 0 < jnp.size(operands[0]) <= batch.unrolled_terms * math.prod(shape) * draws
    if name == "reduce_sum" and short:
        summed = list(options["axes"])
        terms = jnp.moveaxis(operands[0], summed, range(len(summed))).reshape(-1, *shape, draws)
        return [functools.reduce(jnp.add, [terms[i] for i in range(len(terms))])]
    if name in _ELEMENTWISE:
        whole = _all_with_draws(operands, equation.invars, draws)
        return apply(*(jnp.broadcast_to(value, (*shape, draws)) for value in whole))
    return jax.vmap(apply, tuple(axes), -1)(*operands)


def _scan(
    equation: Equation, operands: list[jax.Array], carries: int, batch: _Batching
) -> list[jax.Array]:
    body, first = equation.params["jaxpr"], len(operands) - carries

    def step(carried: list[jax.Array], _: None) -> tuple[list[jax.Array], list[jax.Array]]:
        results = _evaluate(body, [*operands[:first], *carried], batch)
        results = _all_with_draws(results, body_of(body).outvars, batch.draws)
        return results[:carries], results[carries:]

    starts = _all_with_draws(operands[first:], equation.invars[first:], batch.draws)
    finals, rows = jax.lax.scan(step, starts, length=equation.params["length"])
    return [*finals, *rows]


def _while(equation: Equation, operands: list[jax.Array], batch: _Batching) -> list[jax.Array]:
    """Loop until every draw is done. Those that finish early keep their state."""
    test, body, first = while_parts(equation, operands, functools.partial(_evaluate, batch=batch))

    def step(state: list[jax.Array]) -> list[jax.Array]:
        after, running = _all_with_draws(body(state), equation.outvars, batch.draws), test(state)
        return [jnp.where(running, *pair) for pair in zip(after, state, strict=True)]

    starts = _all_with_draws(first, equation.outvars, batch.draws)
    return jax.lax.while_loop(lambda state: jnp.any(test(state)), step, starts)
