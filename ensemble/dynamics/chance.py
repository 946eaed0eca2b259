"""How a number of people divides: exactly in proportion, or one by one at random."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, at_least_zero, divide, is_constant


class Proportions:
    def some(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        """Those who go each way; the others stay."""
        return [people * share for share in shares]

    def all(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        """Those who go each way, when the shares add up to 1."""
        return self.some(people, shares)

    def deal(self, people: Value, shares: Value) -> Value:
        """Like `all`, with the ways on a first axis."""
        return people * shares

    def arrivals(self, expected: Value) -> Value:
        return expected


class Chance(Proportions):
    """Counts are float64, which holds every whole number up to 9e15."""

    def __init__(self, key: jax.Array) -> None:
        self._key, self._used = key, 0

    def some(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        moved, rest = [], 1.0
        for share in shares:
            never = is_constant(share) and not np.any(share)
            chance = _given_rest(share, rest)
            moved.append(0 * people if never else _binomial(self._next_key(), people, chance))
            people, rest = people - moved[-1], rest - share
        return moved

    def all(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        moved = self.some(people, shares[:-1])
        return [*moved, people - sum(moved)]

    def deal(self, people: Value, shares: Value) -> Value:
        if len(shares) == 1:
            return people * shares

        def next_stage(left: Value, stage: tuple[jax.Array, Value]) -> tuple[Value, Value]:
            moved = _binomial(stage[0], left, stage[1])
            return left - moved, moved

        # Summed from the far end, the last share that is not 0 has a chance of exactly 1.
        chances = _given_rest(shares, jnp.cumsum(jnp.asarray(shares)[::-1], axis=0)[::-1])
        keys = jax.random.split(self._next_key(), len(shares))
        return jax.lax.scan(next_stage, jnp.asarray(people, float), (keys, chances))[1]

    def arrivals(self, expected: Value) -> Value:
        return jax.random.poisson(self._next_key(), expected).astype(float)

    def _next_key(self) -> jax.Array:
        self._used += 1
        return jax.random.fold_in(self._key, self._used)


def _given_rest(share: Value, rest: Value) -> Value:
    return jnp.clip(divide(share, at_least_zero(rest)), 0.0, 1.0)


def _binomial(key: jax.Array, people: Value, chance: Value) -> Value:
    return jax.random.binomial(key, people, chance, dtype=float)
