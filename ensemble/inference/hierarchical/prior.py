"""The prior of a joint fit: what groups have in common, as a sum of normal parts.

Group g's position is  x_g = own_g + loadings_g @ common[columns_g].  Each `own_g` and `common`
are independent normals with mean 0, whose covariances depend on a few learned scales.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ensemble.inference.hierarchical.posterior import PooledPosterior
from ensemble.inference.pooling_request import spread_names, unknowns_named

MAX_COMMON = 3000
_YEAR = 365
# A yearly part that is not said to return does so too slowly to matter.
_NEVER = 20.0 * _YEAR
_NUDGE = 1e-5


class Part(NamedTuple):
    """`copies` independent blocks from `start` on, each with `covariance(*values of scales)`."""

    start: int
    copies: int
    scales: tuple[str, ...]
    covariance: Callable[..., np.ndarray]


class Slope(NamedTuple):
    """The derivative of a part's covariance by the normal score of one scale."""

    scale: int
    blocks: list[slice]
    change: np.ndarray


def walk_covariance(knots: int, every: int, sd: float, return_days: float = np.inf) -> np.ndarray:
    """Of x_1 to x_knots, where x_0 = 0 and x_k = exp(-every / return_days) x_(k-1) + sd z_k."""
    lags = np.subtract.outer(np.arange(knots), np.arange(knots))
    root = sd * np.tril(np.exp(-np.abs(lags) * every / return_days))
    return root @ root.T


def yearly_covariance(knots: int, every: int, sd: float, return_days: float = _NEVER) -> np.ndarray:
    """The same walk closed into a ring: its precision is circulant, so Fourier gives it."""
    kept = np.exp(-every / min(return_days, _NEVER))
    spectrum = sd**2 / np.abs(1 - kept * np.exp(2j * np.pi * np.arange(knots) / knots)) ** 2
    # Only differences along the ring are used, so its mean level is arbitrary.
    spectrum[0] = spectrum[1]
    return np.fft.ifft(spectrum).real[np.subtract.outer(np.arange(knots), np.arange(knots))]


def _scalar(sd: float = 1.0) -> np.ndarray:
    return np.array([[sd**2]])


class Hierarchy:
    def __init__(self, posterior: PooledPosterior) -> None:
        self._posterior, self._section = posterior, posterior.request.section
        groups, seasonal = posterior.groups, bool(self._section.seasons)
        self._days = np.array([group.day_zero for group in groups], "M8[D]")
        self._members = {
            "all": np.zeros(len(groups), int),
            "region": np.unique([group.name for group in groups], return_inverse=True)[1],
            "season": np.unique(self._days.astype(int) * seasonal, return_inverse=True)[1],
        }
        self.own: list[Part] = []
        self.common: list[Part] = []
        self.size = 0
        self._entries: list[list[tuple[np.ndarray, ...]]] = [[] for _ in groups]
        self._add_unknowns()
        row = len(posterior.priors)
        for name, size in posterior.vectors.items():
            if name.endswith(".walk"):
                self._add_walk(name.removesuffix(".walk"), row, size)
            else:
                self.own.append(Part(row, size, (), _scalar))
            row += size
        if self.size > MAX_COMMON:
            raise posterior.request.place.error(
                f"the regions have {self.size:,} unknowns in common, above the limit of "
                f"{MAX_COMMON:,}",
                'Pool fewer unknowns, or raise "every_days" of the random walks.',
            )
        self.columns, self.loadings = zip(*map(self._assembled, self._entries), strict=True)

    def values(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """The learned scales, from their normal scores on the last axis."""
        return {
            name: prior.quantile(ndtr(np.clip(scores[..., i], -6, 6)))
            for i, (name, prior) in enumerate(self._posterior.scales.items())
        }

    def covariances(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a group's own part, and of the common part."""
        values = self.values(scores)
        own, common = (np.zeros((n, n)) for n in (self._posterior.dimensions, self.size))
        for matrix, parts in ((own, self.own), (common, self.common)):
            for part in parts:
                covariance = self._covariance(part, values)
                for block in _blocks(part, len(covariance)):
                    matrix[block, block] = covariance
        return own, common

    def slopes(self, parts: list[Part], scores: np.ndarray) -> Iterator[Slope]:
        values, nudged = self.values(scores), self.values(scores + _NUDGE)
        for part in parts:
            for name in (name for name in part.scales if name in values):
                after = self._covariance(part, values | {name: nudged[name]})
                change = (after - self._covariance(part, values)) / _NUDGE
                yield Slope(list(values).index(name), _blocks(part, len(change)), change)

    def spread(self, common: np.ndarray) -> np.ndarray:
        """(group, dimension): what the common part adds to each position."""
        return np.array([a @ common[c] for c, a in zip(self.columns, self.loadings, strict=True)])

    def _covariance(self, part: Part, values: Mapping[str, np.ndarray]) -> np.ndarray:
        extras = self._posterior.request.extras
        return part.covariance(*(values.get(k, extras[k]) for k in part.scales if k in extras))

    def _add_common(
        self, level: str, size: int, scales: tuple[str, ...], covariance: Callable[..., np.ndarray]
    ) -> np.ndarray:
        """Returns where each group's copy begins."""
        members, start = self._members[level], self.size
        self.common.append(Part(start, members.max() + 1, scales, covariance))
        self.size += size * (members.max() + 1)
        return start + size * members

    def _add_unknowns(self) -> None:
        names = list(self._posterior.priors)
        shared, pooled = (
            {unknown for name in listed for unknown in unknowns_named(name, names)}
            for listed in (self._section.shared, self._section.pooled)
        )
        for row, name in enumerate(names):
            levels: dict[str, tuple[str, ...]] = {"all" if name in shared | pooled else "own": ()}
            if name in pooled:
                levels |= {k: (v,) for k, v in spread_names(self._section, name).items()}
            for level, scales in levels.items():
                if level == "own":
                    self.own.append(Part(row, 1, scales, _scalar))
                    continue
                starts = self._add_common(level, 1, scales, _scalar)
                for entries, start in zip(self._entries, starts, strict=True):
                    entries.append((np.array([row]), np.array([start]), np.ones(1)))

    def _add_walk(self, name: str, row: int, knots: int) -> None:
        walk = self._section.random_walk[name]
        every, days = walk.every_days, walk.every_days * np.arange(knots + 1)

        def scales(part: str) -> tuple[str, str]:
            return f"{name}.{part}_sd", f"{name}.{part}_return_days"

        self.own.append(Part(row, 1, scales("walk"), partial(walk_covariance, knots, every)))
        if walk.shared:
            late = (self._days - self._days.min()).astype(int) * (not self._section.seasons)
            size = knots - (-int(late.max()) // every)
            covariance = partial(walk_covariance, size, every)
            starts = self._add_common("season", size, scales("shared"), covariance)
            for entries, start, delay in zip(self._entries, starts, late, strict=True):
                # The walk is 0 at its first knot, which so has no column.
                weights = _interpolation((delay + days) / every, size + 1)[:, 1:]
                entries.append(_nonzero(weights, row, start))
        if walk.yearly:
            size = max(2, round(_YEAR / every))
            covariance = partial(yearly_covariance, size, every)
            starts = self._add_common("all", size, scales("yearly"), covariance)
            # Counted from a season's start, so that its knots keep their places in leap years.
            since = self._days - self._days.min()
            phases = since.astype(int) % 365.25 * (not self._section.seasons)
            for entries, start, phase in zip(self._entries, starts, phases, strict=True):
                weights = _interpolation((phase + days) * size / _YEAR, size)
                entries.append(_nonzero(weights, row, start))

    def _assembled(self, entries: list[tuple[np.ndarray, ...]]) -> tuple[np.ndarray, np.ndarray]:
        nothing = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        rows, columns, weights = map(np.concatenate, zip(nothing, *entries, strict=True))
        used, places = np.unique(columns, return_inverse=True)
        loadings = np.zeros((self._posterior.dimensions, len(used)))
        loadings[rows, places] = weights
        return used, loadings


def _blocks(part: Part, size: int) -> list[slice]:
    return [slice(part.start + i * size, part.start + (i + 1) * size) for i in range(part.copies)]


def _interpolation(places: np.ndarray, knots: int) -> np.ndarray:
    """Weights on a ring of knots for the change from the first place to each later one."""
    weights, below = np.zeros((len(places), knots)), np.floor(places).astype(int)
    rows = np.arange(len(places))
    weights[rows, below % knots] += 1 - (places - below)
    weights[rows, (below + 1) % knots] += places - below
    return weights[1:] - weights[0]


def _nonzero(weights: np.ndarray, row: int, column: int) -> tuple[np.ndarray, ...]:
    rows, columns = np.nonzero(weights)
    return row + rows, column + columns, weights[rows, columns]
