"""How a number of people divides: exactly in proportion, or one by one at random.

n people with the shares p_k divide as a multinomial, drawn as a chain of binomials:

    x_k ~ Binomial(n - x_1 - ... - x_(k-1), p_k / (1 - p_1 - ... - p_(k-1)))
"""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, add, at_least_zero, divide, is_constant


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

    def ration(self, people: Value, share: Value) -> Value:
        """A set share of those in the stages on the first axis, as for a supply of doses."""
        return people * share

    def whole(self, people: Value) -> Value:
        return people


class Chance(Proportions):
    """Counts are float64, which holds every whole number up to 9e15."""

    def __init__(self, key: jax.Array, day: Value = -1, step: Value = 0, steps: int = 1) -> None:
        """For one of the `steps` of a day. The state of day 0 is drawn on day -1."""
        self._day_key = jax.random.fold_in(key, jnp.asarray(day + 1).astype(jnp.uint32))
        self._key = jax.random.fold_in(self._day_key, jnp.asarray(step + 1).astype(jnp.uint32))
        self._step, self._steps, self._used = step, steps, 0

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

    def ration(self, people: Value, share: Value) -> Value:
        present = people.sum(0)
        number = jnp.minimum(self.whole(present * share), present)
        if len(people) == 1:
            return number[None]
        offset = jax.random.uniform(self._next_key(), present.shape)
        running = jnp.floor(number * divide(jnp.cumsum(people, axis=0), present) + offset)
        return jnp.minimum(jnp.diff(running, axis=0, prepend=0.0), people)

    def whole(self, people: Value) -> Value:
        """Rounds at random without bias, so that a day's whole sum is kept, also over strata.

        The day's people stand in one line, stratum by stratum and step by step. One is taken at
        every whole distance from a random start.
        """
        people = jnp.asarray(people, float)
        fraction = people - jnp.floor(people)
        before = self._steps * (jnp.cumsum(fraction).reshape(people.shape) - fraction)
        daily_key = self._next_key(jax.random.fold_in(self._day_key, 0))
        start = before + self._step * fraction + jax.random.uniform(daily_key)
        return jnp.floor(people) + jnp.floor(start + fraction) - jnp.floor(start)

    def _next_key(self, key: jax.Array | None = None) -> jax.Array:
        self._used += 1
        return jax.random.fold_in(self._key if key is None else key, self._used)


def whole_people(people: Mapping[str, Value], chance: Chance) -> dict[str, Value]:
    """Each compartment's total is kept, and each stratum's size if it is a whole number."""
    rounded = {name: chance.whole(number) for name, number in people.items()}
    size = add(people.values())
    is_whole = jnp.abs(size - jnp.round(size)) <= 1e-9 + 1e-15 * size
    excess = jnp.where(is_whole, add(rounded.values()) - jnp.round(size), 0.0)
    largest = functools.reduce(jnp.maximum, people.values())
    for name, number in people.items():
        taken = jnp.where(number == largest, jnp.minimum(excess, rounded[name]), 0.0)
        rounded[name], excess = rounded[name] - taken, excess - taken
    return rounded


def _given_rest(share: Value, rest: Value) -> Value:
    return jnp.clip(divide(share, at_least_zero(rest)), 0.0, 1.0)


def _binomial(key: jax.Array, people: Value, chance: Value) -> Value:
    return jax.random.binomial(key, people, chance, dtype=float)
