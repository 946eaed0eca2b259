"""Evaluates a function of one position at many positions, in batches."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ensemble.inference.density.posterior import RegionData

# One at a time, XLA spends longer starting each operation than doing it.
_POSITIONS_AT_ONCE = 64


def in_batches(
    function: Callable[[jax.Array, RegionData], object],
) -> Callable[[np.ndarray, RegionData], Any]:
    """Vectorises `function` over the rows of an array. Its results become NumPy arrays of rows.

    Every batch has one size, so it compiles once. `jax.lax.map` with a batch size would compile for
    each count, and again for its remainder.
    """
    batched = jax.jit(jax.vmap(function, (1, None), -1))

    def apply(positions: np.ndarray, data: RegionData) -> Any:
        count = len(positions)
        padded = np.pad(positions.T, [(0, 0), (0, -count % _POSITIONS_AT_ONCE)], "edge")
        parts = np.split(padded, padded.shape[1] // _POSITIONS_AT_ONCE, axis=1)
        results = [jax.device_get(batched(part, data)) for part in parts]
        return jax.tree.map(
            lambda *values: np.moveaxis(np.concatenate(values, -1), -1, 0)[:count], *results
        )

    return apply
