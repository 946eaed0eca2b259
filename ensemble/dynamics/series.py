"""A parameter's values day by day, from a constant table."""

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, call, is_constant


@dataclass(frozen=True, eq=False)
class DailyTable:
    """`values` has a row for each day from 0, in the parameter's shape.

    After the last row it `repeats`, or else holds. If `linear`, a row runs straight to the next.
    """

    values: np.ndarray
    linear: bool
    repeats: bool

    def at(self, day: Value, t: Value) -> Value:
        """At a time t from the start of this day to its end."""
        rows, row = len(self.values), day
        if self.repeats:
            # Half a day of margin keeps a rounded quotient on the right side of a whole number.
            row = day - rows * call("floor", (day + 0.5) / rows)
        value = _look_up(self.values, row)
        return value + (t - day) * _look_up(self._slopes, row) if self.linear else value

    @cached_property
    def _slopes(self) -> np.ndarray:
        return np.diff(self.values, axis=0, append=self.values[[0 if self.repeats else -1]])


def _look_up(table: np.ndarray, row: Value) -> Value:
    """Past the table's end, its last row."""
    if is_constant(row):
        rows = np.minimum(row, len(table) - 1).astype(int)
        return table[rows.ravel() if rows.ndim and table.ndim > 1 else rows]
    with np.errstate(over="ignore"):
        rounded = table.astype(jnp.result_type(float))
    return jax.lax.dynamic_index_in_dim(
        rounded, row.astype(jnp.int32), keepdims=False, allow_negative_indices=False
    )
