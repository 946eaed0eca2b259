"""Whether a sweep on a GPU gave the CPU's result, with every difference accounted for.

The two fuse multiplications with additions in different places, so float32 curves differ by a few
units of rounding. That alone moves the peak day of a curve that has flattened out, such as total
deaths, by weeks. So a peak day may differ only if the CPU's own curve is at its peak, to within
rounding, on that day too. Every other count of days must be equal, as must all of a
stochastic run.
"""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ensemble.engines.histogram import RELATIVE_ERROR

# Of a curve's peak. On its own engine, a peak day is within 12 units of rounding of the peak.
TOLERANCE, LEVEL = 1e-5, 2e-6
# Of the value itself, which may be far down a tail after a thousand roundings of 6e-8.
_OF_ITSELF = 1e-4
# Rounding can carry a value over the edge of a bin, and a band then moves by that bin.
_ONE_BIN, _MOST_MOVED = 2 * RELATIVE_ERROR, 0.005
_GROUPS = ("metrics", "breakdown", "prior_predictive", "bands")


@dataclass
class Comparison:
    problems: list[str] = field(default_factory=list)
    worst: float = 0
    level_peaks: int = 0

    def __str__(self) -> str:
        agreement = f"within {self.worst:.0e}" if self.worst else "equal"
        return agreement + f", {self.level_peaks} peak days on level curves" * (
            self.level_peaks > 0
        )


def compare(found: xr.DataTree, cpu: xr.DataTree, curves: xr.Dataset, exact: bool) -> Comparison:
    """`curves` are the CPU's for every draw, kept or not."""
    comparison = Comparison()
    for group in (name for name in _GROUPS if name in cpu.children):
        tolerance = 0 if exact else TOLERANCE if group == "prior_predictive" else _OF_ITSELF
        for name, expected in cpu[group].to_dataset().data_vars.items():
            given = found[group].get(str(name)) if group in found.children else None
            if not isinstance(given, xr.DataArray) or given.sizes != expected.sizes:
                comparison.problems.append(f"{group}/{name} is missing or has another shape")
                continue
            error, source = _error(given, expected, group), str(name).removesuffix("_peak_day")
            wrong = error > tolerance
            if group == "bands" and not exact:
                wrong = error > (_ONE_BIN if wrong.mean() <= _MOST_MOVED else tolerance)
            elif group == "metrics" and source != name and not exact:
                level = (error > 0) & _is_peak(given, curves[source])
                wrong, comparison.level_peaks = (
                    (error > 0) & ~level,
                    comparison.level_peaks + int(level.sum()),
                )
            else:
                comparison.worst = max(comparison.worst, float(error.max()))
            if wrong.any():
                where = dict(zip(error.dims, np.argwhere(wrong.values)[0].tolist(), strict=True))
                comparison.problems.append(
                    f"{group}/{name}: {int(wrong.sum())} of {wrong.size} values differ; at {where} "
                    f"it is {given[where].item():.9g}, not {expected[where].item():.9g}"
                )
    return comparison


def _error(given: xr.DataArray, expected: xr.DataArray, group: str) -> xr.DataArray:
    """Relative, and infinite where only one of the two is NaN."""
    size = abs(expected).max("day") if group == "prior_predictive" else abs(expected)
    same = (given == expected) | (given.isnull() & expected.isnull())
    with np.errstate(all="ignore"):
        return (abs(given - expected) / size).fillna(np.inf).where(~same, 0)


def _is_peak(days: xr.DataArray, curves: xr.DataArray) -> xr.DataArray:
    peaks = curves.max("day")
    return peaks - curves.where(curves["day"] == days).max("day") <= LEVEL * abs(peaks)
