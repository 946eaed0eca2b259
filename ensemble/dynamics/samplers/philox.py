"""Counter-based random numbers: each is a pure function of its `Address`, so there is no state.

The generator is Philox4x32-10, of Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy
as 1, 2, 3" (2011). Its key is the seed, and its counter is the rest of the address.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ensemble.dynamics.samplers.bits import as_uniform, to_uint64

ATTEMPT_LIMIT = 64
_WORD, _WORD_BITS = np.uint64(2**32 - 1), np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85


class Address(NamedTuple):
    """Identifies one use of random numbers. `site` numbers the sampled elements within a step.

    The fields are non-negative integers held as floats: `step` is below 2^26, the others below
    2^32.
    """

    seed_low: ArrayLike
    seed_high: ArrayLike
    draw: ArrayLike
    day: ArrayLike
    step: ArrayLike
    site: ArrayLike


def uniforms(at: Address, attempt: ArrayLike = 0.0) -> tuple[Array, Array]:
    """Return two independent uniforms on (0, 1), of 52 bits each, for this address and attempt."""
    a, b, c, d = _block(at, attempt)
    return as_uniform(a << _WORD_BITS | b), as_uniform(c << _WORD_BITS | d)


def three_uniforms(at: Address, attempt: ArrayLike) -> tuple[Array, Array, Array]:
    """Return three independent uniforms from the same bits: of 48, 48 and 32 bits."""
    a, b, c, d = _block(at, attempt)
    first, second = a << _WORD_BITS | d & np.uint64(0xFFFF0000), d << np.uint64(16) & _WORD
    return as_uniform(first), as_uniform(b << _WORD_BITS | second), as_uniform(c << _WORD_BITS)


def _block(at: Address, attempt: ArrayLike) -> list[Array]:
    counter = at.draw, at.day, at.site, at.step * ATTEMPT_LIMIT + attempt
    key = at.seed_low, at.seed_high
    return philox([to_uint64(x) for x in counter], [to_uint64(x) for x in key])


def philox(counter: Sequence[Array], key: Sequence[Array]) -> list[Array]:
    """Apply the ten rounds of Philox4x32 to a counter of four words, with a key of two.

    With hi and lo for the halves of a 64-bit product, one round is

        (a, b, c, d) -> (hi(M1 c) ^ b ^ k0, lo(M1 c), hi(M0 a) ^ d ^ k1, lo(M0 a)).

    Each word is held in the low half of a uint64. The high half is cleared only where it matters.
    """
    a, b, c, d = counter
    for number in range(10):
        keys = [k + np.uint64(number * step) for k, step in zip(key, _KEY_STEPS, strict=True)]
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        a, b = second >> _WORD_BITS ^ b ^ keys[0], second
        c, d = first >> _WORD_BITS ^ d ^ keys[1], first
    return [word & _WORD for word in (a, b, c, d)]
