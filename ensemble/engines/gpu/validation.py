"""Checks a GPU engine against the CPU on a few real draws, before it is trusted with a program.

Some outputs are ill-conditioned, such as the peak day of a flat curve, or all that follows a
trigger that was barely reached. The CPU finds these by running the draws again with inputs
perturbed by a few ulps. The GPU may differ in those outputs about as often, and in no others.
"""

import math

import numpy as np

from ensemble.engines.cpu.counting import count_rows
from ensemble.engines.gpu.batches import BatchedEngine
from ensemble.engines.histogram import NOT_FINITE, PAGES, Histogram
from ensemble.engines.program import Batch, Engine, Program

# A whole tile and part of another, unless their rows would be bulky.
_DRAWS, _MAX_VALUES = (4, 150), 2**23
_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
_PERTURBATIONS, _PERTURBATION_ULPS = 4, 8
_STRAY_DRAWS = 2
# However many scenarios share the draws, each has enough to tell a fault from strays.
_DRAWS_OF_A_SCENARIO = 8


class CpuReference:
    """The CPU's results for some of `inputs` and of each scenario, and how a GPU may differ."""

    def __init__(self, program: Program, cpu: Engine, inputs: np.ndarray) -> None:
        values = _by_draw(cpu.run(inputs[:, :1], keep=True))[1].size
        draws = int(np.clip(_MAX_VALUES // max(1, values), *_DRAWS))
        groups = _groups_of_draws(program, inputs, draws)
        self._inputs = np.hstack(groups)
        # As (group, draw). The limits hold in each, and in a last group of all the draws.
        members = np.eye(len(groups), dtype=bool).repeat(groups[0].shape[1], 1)
        self._members = np.vstack([members, members.any(0)])
        self._tolerance, self._random = _TOLERANCE[program.dtype.name], program.random
        self._expected = cpu.run(self._inputs, keep=True)
        # A whole number may be a day or a draw's key, and is not rounded anyway.
        step = np.where(self._inputs == np.rint(self._inputs), 0, self._inputs)
        step = step * _PERTURBATION_ULPS * np.finfo(program.dtype).eps
        signs = np.random.default_rng(0).choice([-1, 1], (_PERTURBATIONS // 2, *step.shape))
        moved = [
            self._differing(cpu.run(self._inputs + sign * step, keep=True))
            for sign in [*signs, *-signs]
        ]
        scalars, rows = (self._count(np.any(kind, 0)) for kind in zip(*moved, strict=True))
        self._allowed = 2 * scalars + _STRAY_DRAWS, 2 * rows + _STRAY_DRAWS * rows.any()

    def mismatch(self, engine: BatchedEngine) -> str:
        """Describe how the engine differs from the CPU on any of its devices, or return ""."""
        for device in engine.devices:
            found = engine.run_on(device, self._inputs, keep=True, count=True)
            scalars, rows = self._differing(found)
            both = scalars & ~self._repeated_days(found), rows
            kinds = zip(("metrics", "curves"), both, self._allowed, strict=True)
            for kind, differing, allowed in kinds:
                if (wrong := (self._count(differing) > allowed).any(0)).any():
                    draws = f"{differing[:, wrong].any(1).sum()} of {len(differing)} draws"
                    return f"its {kind} on {device} differed from the CPU's in {draws}"
            if not _is_counted_right(found):
                return f"its counts for the bands on {device} differed from the CPU's"
        return ""

    def _count(self, marked: np.ndarray) -> np.ndarray:
        """Count the marked draws of each group, from (draw, ...) to (group, ...)."""
        return np.array([marked[members].sum(0) for members in self._members])

    def _repeated_days(self, found: Batch) -> np.ndarray:
        """Mark each (draw, scalar) where both engines repeat an earlier draw's whole numbers.

        A peak day that is the same in every draw then counts as one disagreement, and not as many.
        """
        pairs = np.stack([found.scalars, self._expected.scalars], -1)
        repeated = (pairs == np.rint(pairs)).all(-1) & (not self._random)
        for flags, values in zip(repeated, pairs, strict=True):
            flags[np.unique(values, axis=0, return_index=True)[1]] = False
        return repeated.T

    def _differing(self, found: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Mark the scalars and the rows that are beyond tolerance, with draws on the first axis."""
        (scalars, rows), (our_scalars, our_rows) = _by_draw(found), _by_draw(self._expected)
        peaks = np.abs(np.nan_to_num(our_rows, posinf=0, neginf=0)).max(1, keepdims=True, initial=0)
        tolerance, floor = self._tolerance, math.sqrt(np.finfo(rows.dtype).tiny)
        return (
            ~np.isclose(scalars, our_scalars, tolerance, floor, equal_nan=True),
            ~np.isclose(rows, our_rows, 0, tolerance * peaks + floor, equal_nan=True),
        )


def _groups_of_draws(program: Program, inputs: np.ndarray, draws: int) -> list[np.ndarray]:
    """Share about so many draws equally between `inputs` and each of the program's examples."""
    examples = program.examples(draws) if program.examples else []
    each = max(min(draws, _DRAWS_OF_A_SCENARIO), draws // (1 + len(examples)))
    given, *others = (x[:, np.arange(each) * x.shape[1] // each] for x in [inputs, *examples])
    return [given, *(np.vstack([x, given[len(x) :]]) for x in others)]


def _by_draw(batch: Batch) -> tuple[np.ndarray, np.ndarray]:
    assert batch.rows is not None
    scalars, rows = batch.scalars.T.copy(), batch.rows.copy()
    failed = ~np.isfinite(scalars[:, 0])
    scalars[failed] = rows[failed] = np.nan
    return scalars, rows


def _is_counted_right(batch: Batch) -> bool:
    """Return whether the batch's histogram equals the CPU's count of the batch's own rows."""
    assert batch.histogram
    rows = _by_draw(batch)[1]
    return not rows.size or all(
        map(np.array_equal, _comparable(batch.histogram), _comparable(count_rows(rows)))
    )


def _comparable(histogram: Histogram) -> list[np.ndarray]:
    """Return what the quantiles depend on, in a form that can be compared exactly.

    Zeros and denormals are pooled, since devices may put them in any bin of the two zero pages.
    """
    order = np.argsort(histogram.pages)
    pages, counts = histogram.pages[order], histogram.counts[order]
    exponent, extremes = pages % (PAGES // 2), np.array([histogram.lowest, histogram.highest])
    zero = exponent == 0
    zeros = np.bincount(pages[zero] // PAGES, counts[zero].sum(1), len(histogram.lowest))
    ordinary = ~zero & (exponent != NOT_FINITE)
    extremes[np.abs(extremes) < np.finfo(np.float32).tiny] = 0
    return [pages[ordinary], counts[ordinary], zeros, extremes]
