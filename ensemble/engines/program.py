"""What an engine runs, and what it gives back."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from ensemble.engines.histogram import Histogram


@dataclass(frozen=True)
class Program:
    """A pure function of one draw, from a vector of inputs to (scalars, rows).

    `rows` has the shape (day, column). A draw has failed if its first scalar is not finite.
    """

    function: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    inputs: int
    dtype: np.dtype
    random: bool = False

    def precision(self) -> AbstractContextManager[Any]:
        """Holds for one thread and one block, so a user's own JAX settings are untouched."""
        return jax.enable_x64(self.dtype == np.float64)

    def trace(self) -> Any:
        with self.precision():
            return jax.make_jaxpr(self.function)(jax.ShapeDtypeStruct((self.inputs,), self.dtype))


class Batch(NamedTuple):
    """`scalars` is (scalar, draw) and `rows` is (draw, day, column)."""

    scalars: np.ndarray
    rows: np.ndarray | None
    histogram: Histogram | None


class Engine(Protocol):
    name: str
    device: str

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        """Run the draws in `inputs`, (input, draw). Each result depends on its own draw alone.

        `keep` asks for the rows, and `count` for their histogram over the draws that did not fail.
        """
