"""Tracks a curve's peak and its day during the run.

A plateau, such as the people in a full ward, wavers by rounding error. Its peak is dated to its
first day. A running total does not waver, so any rise in it counts.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ensemble.dynamics.arithmetic import Value

# In units of rounding. Level curves were seen to waver by 3, and to pass their peak by 2 in a day.
_TIE, _DAILY_RISE = 8, 4
# At this share of its mean pace, a curve that nears an equilibrium has about 1% of its way to go.
_LEVEL = 0.05


class Peak(NamedTuple):
    """The highest value so far and its day. A later value must exceed `to_pass` to move `day`."""

    height: Value
    day: Value
    to_pass: Value


def no_peak(shape: tuple[int, ...]) -> Peak:
    return Peak(np.full(shape, -np.inf), np.zeros(shape), np.full(shape, -np.inf))


def updated_peak(before: Peak, value: Value, day: Value, is_total: bool) -> Peak:
    """Return the peak updated with one more value. `is_total` marks a running total."""
    if is_total:
        is_new_peak = before.height < value
        height = jnp.where(is_new_peak, value, before.height)
        return Peak(height, jnp.where(is_new_peak, day, before.day), before.to_pass)
    is_new_peak = before.to_pass < value
    return Peak(
        jnp.where(before.height < value, value, before.height),
        jnp.where(is_new_peak, day, before.day),
        jnp.where(is_new_peak, _add_eps(value, _TIE, jnp.result_type(float)), before.to_pass),
    )


def peak_day(before_last: Peak, last: Value, last_day: int, is_total: bool) -> Value:
    """Return the day of the peak. It is the last day only if the curve rises beyond rounding."""
    height = before_last.height
    rises = height < last if is_total else still_rises(height, last, jnp.result_type(float))
    return jnp.where(rises, float(last_day), before_last.day)


def still_rises(highest_before: Value, last: Value, dtype: np.dtype) -> Value:
    return _add_eps(highest_before, _DAILY_RISE, dtype) < last


def keeps_pace(first: Value, highest_before: Value, last: Value, steps: int) -> Value:
    """Whether a curve's last step is a rise that has not levelled off, as at an equilibrium."""
    return _LEVEL * abs(last - first) < steps * (last - highest_before)


def _add_eps(value: Value, roundings: int, dtype: np.dtype) -> Value:
    return value + roundings * float(np.finfo(dtype).eps) * abs(value)
