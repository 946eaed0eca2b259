"""A parameter's values day by day, from a table."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, call, is_constant


@dataclass(frozen=True, eq=False)
class DailyTable:
    """A time series for a parameter: `values` has a row for each day from 0, in its shape.

    After the last row the table starts again if it `repeats`, and else keeps its last value. With
    `slopes`, the value changes linearly through each day. The table is a compile-time constant in a
    sweep, and a traced input in a fit.
    """

    values: Value
    slopes: Value | None
    repeats: bool = False

    @property
    def linear(self) -> bool:
        return self.slopes is not None

    def at(self, day: Value, t: Value) -> Value:
        """Return the value at time t, which lies between the start and the end of `day`."""
        rows, row = len(self.values), day
        if self.repeats:
            # Half a day of margin keeps a rounded quotient on the right side of a whole number.
            row = day - rows * call("floor", (day + 0.5) / rows)
        value = look_up(self.values, row)
        return value + (t - day) * look_up(self.slopes, row) if self.linear else value


def look_up(table: Value, row: Value) -> Value:
    """Return a row of the table, or its last row if the index is past the end."""
    if is_constant(row):
        rows = np.minimum(row, len(table) - 1).astype(int)
        return table[rows.ravel() if rows.ndim and table.ndim > 1 else rows]
    with np.errstate(over="ignore"):
        rounded = table.astype(jnp.result_type(float))
    return jax.lax.dynamic_index_in_dim(
        rounded, row.astype(jnp.int32), keepdims=False, allow_negative_indices=False
    )
