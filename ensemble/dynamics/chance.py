"""Divides people among destinations: in exact proportion, or at random in a stochastic model.

With shares p_k, n people divide as a multinomial, drawn by the conditional binomial method
(Devroye, 1986, Non-Uniform Random Variate Generation, chapter XI):

    x_k ~ Binomial(n - x_1 - ... - x_(k-1), p_k / (1 - p_1 - ... - p_(k-1)))
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import (
    Value,
    add,
    at_least_zero,
    at_most,
    divide,
    is_constant,
    library,
    where,
)
from ensemble.dynamics.samplers import counts
from ensemble.dynamics.samplers.gamma import unit_gamma
from ensemble.dynamics.samplers.philox import Address

_LAST_SITE = 2.0**32 - 1


class Deterministic:
    """Gives the expected value of each random draw that `Stochastic` makes."""

    def some(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        """Return the number who go to each destination. The shares may add up to less than 1."""
        return [people * share for share in shares]

    def all(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        """Return the number who go to each destination, given shares that add up to 1."""
        return self.some(people, shares)

    def multinomial(self, people: Value, shares: Value) -> Value:
        """Divide people as `all` does, with the destinations on the first axis of `shares`."""
        return people * shares

    def arrivals(self, expected: Value) -> Value:
        """Return the number who arrive from outside, which is Poisson in a stochastic model."""
        return expected

    def quota(self, people: Value, share: Value) -> Value:
        """Take a set share of the people, as for doses. The first axis is that of the stages."""
        return people * share

    def whole(self, people: Value) -> Value:
        """Round to whole people in a stochastic model. A deterministic one keeps fractions."""
        return people

    def noisy(self, rate: Value, variance: Value, source: int) -> Value:
        """Multiply by a gamma variate with mean 1. Calls with one `source` share its numbers."""
        return rate


class RandomKey(NamedTuple):
    """What a run's random numbers depend on. `draw` is a whole number, held as a float.

    `inherited` maps a day to whether that day's numbers are those of another run, and to that run's
    seed and draw. A seed that is traced is a whole float below 2^52.
    """

    seed: int | Value
    draw: Value
    inherited: Callable[[Value], tuple[Value, Value, Value]] | None = None

    def on(self, day: Value) -> tuple[Value, Value, Value]:
        """Return the seed's low and high words, and the draw. Day -1 makes the initial state."""
        own = *_words(self.seed), self.draw
        if self.inherited is None:
            return own
        applies, seed, draw = self.inherited(day)
        low, high, draw = map(functools.partial(where, applies), (*_words(seed), draw), own)
        return low, high, draw


def _words(seed: int | Value) -> tuple[Value, Value]:
    high = seed >> 32 if isinstance(seed, int) else jnp.floor(seed * 2.0**-32)
    return 1.0 * (seed - high * 2**32), 1.0 * high


class Stochastic(Deterministic):
    """Draws whole numbers of people. They are held as float64, which is exact up to 9e15.

    Each element of each array that is drawn in a step is a site, with random numbers of its own.
    """

    def __init__(self, key: RandomKey, day: Value = -1, step: Value = 0, steps: int = 1) -> None:
        """Address the random numbers of one step.

        Args:
            day: The day of the step, or -1 for the initial state.
            step: The step's number within the day, or `steps` for the events that follow them.
            steps: The number of steps in a day.
        """
        self._in_step = Address(*key.on(day), day + 1, step + 2, site=0)
        # Steps 0 and 1 are kept for what a day's steps share, and what its events share.
        self._in_day = self._in_step._replace(step=where(step < steps, 0.0, 1.0))
        self._step, self._steps, self._sites = step, steps, 0

    def some(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        moved, rest = [], 1.0
        for share in shares:
            never = is_constant(share) and not np.any(share)
            nobody = np.zeros(np.broadcast_shapes(np.shape(share), np.shape(rest)))
            moved.append(self._binomial(people, nobody if never else _given_rest(share, rest)))
            people, rest = people - moved[-1], rest - share
        return moved

    def all(self, people: Value, shares: Sequence[Value]) -> list[Value]:
        moved = self.some(people, shares[:-1])
        return [*moved, people - sum(moved)]

    def multinomial(self, people: Value, shares: Value) -> Value:
        if len(shares) == 1:
            return people * shares
        # The ways are paired, people are dealt to the pairs, and then each pair is split. So n ways
        # take log n operations on arrays.
        half, xp = len(shares) // 2, library(shares)
        both = shares[:half] + shares[half : 2 * half]
        pairs = xp.concatenate([both, shares[2 * half :]])
        dealt = self.multinomial(people, pairs if len(pairs) > 1 else where(pairs > 0, 1.0, 0.0))
        first = self._binomial(dealt[:half], _given_rest(shares[:half], both))
        return jnp.concatenate([first, dealt[:half] - first, dealt[half:]])

    def arrivals(self, expected: Value) -> Value:
        return counts.poisson(self._next_sites(self._in_step, np.shape(expected)), expected)

    def quota(self, people: Value, share: Value) -> Value:
        present = people.sum(0)
        number = jnp.minimum(self.whole(present * share), present)
        if len(people) == 1:
            return number[None]
        offset = counts.uniform(self._next_sites(self._in_step, present.shape))
        running = jnp.floor(number * divide(jnp.cumsum(people, axis=0), present) + offset)
        return jnp.minimum(jnp.diff(running, axis=0, prepend=0.0), people)

    def whole(self, people: Value) -> Value:
        """Round at random without bias, keeping a day's sum over steps and strata if it is whole.

        This is systematic sampling (Madow, 1949). The fractional parts are laid end to end, and one
        person is taken at each whole distance from a uniform random start.
        """
        people = jnp.asarray(people, float)
        fraction = people - jnp.floor(people)
        before = self._steps * (jnp.cumsum(fraction).reshape(people.shape) - fraction)
        start = before + self._step * fraction + counts.uniform(self._next_sites(self._in_day, ()))
        return jnp.floor(people) + jnp.floor(start + fraction) - jnp.floor(start)

    def noisy(self, rate: Value, variance: Value, source: int) -> Value:
        if is_constant(variance) and not np.any(variance):
            return rate
        # These sites count down from the last, so a noise of 0 leaves every other draw as it was.
        return rate * unit_gamma(self._in_step._replace(site=_LAST_SITE - source), variance)

    def _binomial(self, people: Value, chance: Value) -> Value:
        shape = np.broadcast_shapes(np.shape(people), np.shape(chance))
        # Taken even if unused, so that later sites do not depend on what is constant.
        sites = self._next_sites(self._in_step, shape)
        if is_constant(chance) and np.isin(chance, (0, 1)).all():
            return people * chance
        return counts.binomial(sites, people, chance)

    def _next_sites(self, at: Address, shape: tuple[int, ...]) -> Address:
        first, self._sites = self._sites, self._sites + math.prod(shape)
        return at._replace(site=np.arange(first, self._sites, dtype=float).reshape(shape))


def whole_people(people: Mapping[str, Value], chance: Stochastic) -> dict[str, Value]:
    """Round the initial state, keeping each compartment's total and each whole stratum size."""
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
    """Return the conditional probability share / rest, clipped to [0, 1]."""
    return at_most(at_least_zero(divide(share, at_least_zero(rest))), 1.0)
