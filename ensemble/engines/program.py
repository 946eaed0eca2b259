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
    """A pure JAX function of one draw, from a vector of inputs to (scalars, rows).

    Attributes:
        function: Returns a vector of scalars, and rows of shape (day, column). The draw has failed
            if its first scalar is not finite.
        inputs: The length of the input vector.
        dtype: float32 or float64.
        random: Whether the function draws random numbers, as a stochastic model does.
        examples: Returns up to so many real draws of each scenario, as (input, draw), on which a
            GPU is checked. They may lack the last inputs, such as the tangents of a derivative.
        is_brief: Whether it will run so few draws that quick compiling matters more than speed.
    """

    function: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    inputs: int
    dtype: np.dtype
    random: bool = False
    examples: Callable[[int], list[np.ndarray]] | None = None
    is_brief: bool = False

    def precision(self) -> AbstractContextManager[Any]:
        """Return a thread-local context for `dtype`, which leaves the user's JAX settings alone."""
        return jax.enable_x64(self.dtype == np.float64)

    def trace(self) -> Any:
        """Return the closed jaxpr of the function."""
        with self.precision():
            return jax.make_jaxpr(self.function)(jax.ShapeDtypeStruct((self.inputs,), self.dtype))


class Batch(NamedTuple):
    """The results of a batch: `scalars` as (scalar, draw), and `rows` as (draw, day, column)."""

    scalars: np.ndarray
    rows: np.ndarray | None
    histogram: Histogram | None


class Engine(Protocol):
    """A compiled program. `name` and `device` describe it to the user."""

    name: str
    device: str

    def run(self, inputs: np.ndarray, keep: bool = False, count: bool = False) -> Batch:
        """Run a batch of draws. Each draw's results depend on its own inputs alone.

        Args:
            inputs: An array of shape (input, draw).
            keep: Whether to return the rows.
            count: Whether to return a histogram of the rows, over the draws that did not fail.
        """
