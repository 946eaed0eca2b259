"""The range and ticks of a chart's axis, and the thinning of curves to what can be seen."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ensemble.report.basics import tick_label

_MARGIN = 0.05
_STEPS = (1, 2, 2.5, 5, 10)
_DATE_STEPS = (("D", (1, 2, 7, 14)), ("M", (1, 2, 3, 6)), ("Y", (1, 2, 5, 10, 20, 50, 100, 1000)))
# In points. A screen shows no more than this.
_COLUMN_WIDTH, _SMALLEST_RISE = 0.5, 0.1


class Scale(NamedTuple):
    low: float
    high: float
    ticks: dict[float, str]

    def place(self, values: np.ndarray | float, start: float, end: float) -> np.ndarray:
        """Map values to an axis that runs from `start` to `end`."""
        return start + (np.asarray(values, float) - self.low) / (self.high - self.low) * (
            end - start
        )


def value_scale(arrays: Iterable[np.ndarray], most_steps: int, from_zero: bool = False) -> Scale:
    """Return a scale with room for every finite value."""
    values = np.concatenate([*arrays, np.zeros(int(from_zero))])
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    flat = high - low <= max(1e-9 * abs(high), 1e-300)
    margin = _MARGIN * ((abs(high) if abs(high) > 1e-290 else 20) if flat else high - low)
    low, high = 0.0 if from_zero and low == 0 else low - margin, high + margin
    return Scale(low, high, _ticks(low, high, most_steps))


def time_scale(time: np.ndarray, most_ticks: int) -> Scale:
    """Return a scale for days or dates. Dates count as days since 1970."""
    days = (time.astype("M8[D]") if time.dtype.kind == "M" else time).astype(float)
    low, high = days[0], max(days[-1], days[0] + 1)
    if time.dtype.kind == "M":
        return Scale(low, high, _date_ticks(int(low), int(high), most_ticks))
    ticks = _ticks(low, high, most_ticks + 1)
    return Scale(low, high, {x: f"{x:,.0f}" for x in ticks if x % 1 == 0})


def _ticks(low: float, high: float, most_steps: int) -> dict[float, str]:
    least = (high - low) / most_steps
    power = 10.0 ** math.floor(math.log10(least))
    step = power * next((x for x in _STEPS if x * power >= least), 10)
    ticks = [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]
    if len(ticks) < 2:
        return _ticks(low, high, most_steps + 1)
    labels = [tick_label(x) for x in ticks]
    if any(abs(float(f"{round(x, 12):.4g}") - x) > step / 1000 for x in ticks):  # Too few digits.
        digits = 2 + math.ceil(math.log10(max(-low, high) / step))
        labels = [f"{x:,.{digits}g}" for x in ticks]
    return dict(zip(ticks, labels, strict=True))


def _date_ticks(first: int, last: int, most: int) -> dict[float, str]:
    days = np.arange(first, last + 1).astype("M8[D]")
    for unit, step in ((unit, step) for unit, steps in _DATE_STEPS for step in steps):
        periods = days.astype(f"M8[{unit}]")
        numbers = periods.astype(int) + {"D": -first, "M": 0, "Y": 1970}[unit]
        if len(ticks := days[(periods == days) & (numbers % step == 0)]) <= most - (unit == "D"):
            break
    dates = ticks.tolist()
    labels = [
        f"{x.day} {x:%b}" if unit == "D" else f"{x:%b}" if x.month > 1 else f"{x:%Y}" for x in dates
    ]
    if labels and not any(map(str.isdecimal, labels)):
        labels[0] += f"\n{dates[0]:%Y}"
    return dict(zip(ticks.astype(float).tolist(), labels, strict=True))


def visible_points(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the points of a curve that can be told apart on a page, as (point, x and y).

    `x` rises evenly. Each thin column of the page keeps its lowest and its highest point, so no
    peak or trough is lost. A level stretch keeps only its ends.
    """
    each = int(_COLUMN_WIDTH * len(x) / max(x[-1] - x[0], _COLUMN_WIDTH)) + 1
    if each > 2:
        columns = np.pad(y, (0, -len(y) % each), "edge").reshape(-1, each)
        extremes = np.arange(0, len(y), each) + np.array([columns.argmin(1), columns.argmax(1)])
        kept = np.union1d(extremes, [0, len(y) - 1])
        x, y = x[kept], y[kept]
    rises = np.diff(np.rint(y / _SMALLEST_RISE), prepend=np.inf, append=np.inf) != 0
    return np.stack([x, y], axis=1)[rises[:-1] | rises[1:]]


def finite_spans(*curves: np.ndarray) -> list[slice]:
    """Return the stretches in which all the curves are finite."""
    edges = np.flatnonzero(np.diff(np.isfinite(curves).all(0), prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]
