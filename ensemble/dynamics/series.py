"""A parameter's values day by day, from a table."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value, call, is_constant


@dataclass(frozen=True, eq=False)
class DailyTable:
    """`values` has a row for each day from 0, in the parameter's shape.

    After the last row it `repeats`, or else holds. With `slopes`, a row changes through its day.
    A sweep's table is constant, and a fit's is an input.
    """

    values: Value
    slopes: Value | None
    repeats: bool = False

    @property
    def linear(self) -> bool:
        return self.slopes is not None

    def at(self, day: Value, t: Value) -> Value:
        """At a time t from the start of this day to its end."""
        rows, row = len(self.values), day
        if self.repeats:
            # Half a day of margin keeps a rounded quotient on the right side of a whole number.
            row = day - rows * call("floor", (day + 0.5) / rows)
        value = _look_up(self.values, row)
        return value + (t - day) * _look_up(self.slopes, row) if self.linear else value


def _look_up(table: Value, row: Value) -> Value:
    """Past the table's end, its last row."""
    if is_constant(row):
        rows = np.minimum(row, len(table) - 1).astype(int)
        return table[rows.ravel() if rows.ndim and table.ndim > 1 else rows]
    with np.errstate(over="ignore"):
        rounded = table.astype(jnp.result_type(float))
    return jax.lax.dynamic_index_in_dim(
        rounded, row.astype(jnp.int32), keepdims=False, allow_negative_indices=False
    )
