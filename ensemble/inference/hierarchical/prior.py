"""The hierarchical prior of a joint fit, as a sum of normal random effects.

    x_g = own_g + loadings_g @ common[columns_g]

Here x_g is the position of group g. Each `own_g` and `common` are independent normals with mean 0,
whose covariances depend on a few hyperparameters.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
from scipy.special import ndtr

from ensemble.inference.density.arrays import ByName
from ensemble.inference.hierarchical.posterior import HierarchicalPosterior
from ensemble.inference.hierarchical.processes import YEAR, Process
from ensemble.inference.pooling_request import spread_names, unknowns_named

MAX_COMMON = 3000
_DIFFERENCE_STEP = 1e-5


class PriorComponent(NamedTuple):
    """A run of `copies` equal blocks on the diagonal of a prior covariance, from row `start` on.

    Each block is a `process`, whose sd and return time, if any, are the named `hyperparameters`.
    """

    start: int
    copies: int
    hyperparameters: tuple[str, ...] = ()
    process: Process = Process()


class CovarianceDerivative(NamedTuple):
    """The derivative of a component's blocks by the normal score of one hyperparameter."""

    hyperparameter: int
    blocks: list[slice]
    derivative: np.ndarray


class Cohort(NamedTuple):
    """The groups that have one day 0, and the columns of the common part that all of them use."""

    groups: np.ndarray
    columns: np.ndarray


class HierarchicalPrior:
    """Builds the components of the prior from the study's `shared`, `pooled` and `random_walk`.

    `own` and `common` list the components of the two parts, and `size` is the length of the common
    one. Group g uses its elements `columns[g]`, through the matrix `loadings[g]`. They begin with
    the columns of its cohort.
    """

    def __init__(self, posterior: HierarchicalPosterior) -> None:
        self._posterior, self._section = posterior, posterior.request.section
        groups, seasonal = posterior.groups, bool(self._section.seasons)
        self._days = np.array([group.day_zero for group in groups], "M8[D]")
        self._members = {
            "all": np.zeros(len(groups), int),
            "region": np.unique([group.name for group in groups], return_inverse=True)[1],
            "season": np.unique(self._days.astype(int) * seasonal, return_inverse=True)[1],
        }
        self.own: list[PriorComponent] = []
        self.common: list[PriorComponent] = []
        self.size = 0
        self._cache: dict[bytes, list[ByName]] = {}
        self._entries: list[list[tuple[np.ndarray, ...]]] = [[] for _ in groups]
        self._add_unknowns()
        row = len(posterior.priors)
        for name, size in posterior.vector_sizes.items():
            if name.endswith(".walk"):
                self._add_walk(name.removesuffix(".walk"), row, size)
            else:
                self.own.append(PriorComponent(row, size))
            row += size
        if self.size > MAX_COMMON:
            raise posterior.request.place.error(
                f"the regions have {self.size:,} unknowns in common, above the limit of "
                f"{MAX_COMMON:,}",
                'Pool fewer unknowns, or raise "every_days" of the random walks.',
            )
        self.columns, self.loadings = map(
            list, zip(*map(self._dense_loadings, self._entries), strict=True)
        )
        self.cohorts = [
            self._cohort(np.flatnonzero(self._days == d)) for d in np.unique(self._days)
        ]

    def hyperparameters(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """Gives the hyperparameters by name, from their normal scores on the last axis."""
        return {
            name: prior.quantile(ndtr(np.clip(scores[..., i], -6, 6)))
            for i, (name, prior) in enumerate(self._posterior.hyperpriors.items())
        }

    def covariances(
        self, scores: np.ndarray, inverted: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gives the prior covariances of a group's own part and the common part, or the inverses.

        A shared unknown has no own part, and has 0 in both.
        """
        values = self._values_and_stepped_values(scores)[0]
        own, common = (np.zeros((n, n)) for n in (self._posterior.dimensions, self.size))
        for matrix, components in ((own, self.own), (common, self.common)):
            for component in components:
                part = self._covariance(component, values)
                part = np.linalg.inv(part) if inverted else part
                for block in _blocks(component, len(part)):
                    matrix[block, block] = part
        return own, common

    def derivatives(
        self, components: list[PriorComponent], scores: np.ndarray
    ) -> Iterator[CovarianceDerivative]:
        """Differentiates the components by each hyperparameter, with forward differences."""
        values, stepped = self._values_and_stepped_values(scores)
        for component in components:
            for name in (name for name in component.hyperparameters if name in values):
                after = self._covariance(component, values | {name: stepped[name]})
                derivative = (after - self._covariance(component, values)) / _DIFFERENCE_STEP
                yield CovarianceDerivative(
                    list(values).index(name), _blocks(component, len(derivative)), derivative
                )

    def common_effects(self, common: np.ndarray) -> np.ndarray:
        """Gives what the common part adds to each position, as (group, dimension)."""
        return np.array([a @ common[c] for c, a in zip(self.columns, self.loadings, strict=True)])

    def _values_and_stepped_values(self, scores: np.ndarray) -> list[ByName]:
        """Gives the hyperparameters at these scores and a step further. Quantiles are slow."""
        if (key := scores.tobytes()) not in self._cache:
            both = self.hyperparameters(np.stack([scores, scores + _DIFFERENCE_STEP]))
            self._cache[key] = [{name: pair[i] for name, pair in both.items()} for i in (0, 1)]
        return self._cache[key]

    def _covariance(
        self, component: PriorComponent, values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        extras = self._posterior.request.extras
        given = [values.get(k, extras[k]) for k in component.hyperparameters if k in extras]
        return component.process.covariance(*cast(list[float], given))

    def _add_common(
        self, level: str, hyperparameters: tuple[str, ...], process: Process
    ) -> np.ndarray:
        """Adds a block for each member of `level`, and returns where each group's block begins."""
        members, start, size = self._members[level], self.size, process.knots
        self.common.append(PriorComponent(start, members.max() + 1, hyperparameters, process))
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
            for level, hyperparameters in levels.items():
                if level == "own":
                    self.own.append(PriorComponent(row, 1, hyperparameters))
                    continue
                starts = self._add_common(level, hyperparameters, Process())
                for entries, start in zip(self._entries, starts, strict=True):
                    entries.append((np.array([row]), np.array([start]), np.ones(1)))

    def _add_walk(self, name: str, row: int, knots: int) -> None:
        walk = self._section.random_walk[name]
        every, days = walk.every_days, walk.every_days * np.arange(knots + 1)

        def names(part: str) -> tuple[str, str]:
            return f"{name}.{part}_sd", f"{name}.{part}_return_days"

        self.own.append(PriorComponent(row, 1, names("walk"), Process(knots, every)))
        if walk.shared:
            delays = (self._days - self._days.min()).astype(int) * (not self._section.seasons)
            size = knots - (-int(delays.max()) // every)
            starts = self._add_common("season", names("shared"), Process(size, every))
            for entries, start, delay in zip(self._entries, starts, delays, strict=True):
                # The walk is 0 at its first knot, so that knot has no column.
                weights = _interpolation((delay + days) / every, size + 1)[:, 1:]
                entries.append(_nonzero(weights, row, start))
        if walk.yearly:
            size = max(2, round(YEAR / every))
            starts = self._add_common("all", names("yearly"), Process(size, every, yearly=True))
            # Counted from a season's start, so that its knots keep their places in leap years.
            since = self._days - self._days.min()
            phases = since.astype(int) % 365.25 * (not self._section.seasons)
            for entries, start, phase in zip(self._entries, starts, phases, strict=True):
                weights = _interpolation((phase + days) * size / YEAR, size)
                entries.append(_nonzero(weights, row, start))

    def _cohort(self, groups: np.ndarray) -> Cohort:
        """Finds the columns that these groups all use, and moves them to the front in each."""
        columns = reduce(np.intersect1d, (self.columns[g] for g in groups))
        for g in groups:
            order = np.argsort(~np.isin(self.columns[g], columns), kind="stable")
            self.columns[g], self.loadings[g] = self.columns[g][order], self.loadings[g][:, order]
        return Cohort(groups, columns)

    def _dense_loadings(
        self, entries: list[tuple[np.ndarray, ...]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turns a group's sparse (rows, columns, weights) into its columns and dense loadings."""
        nothing = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
        rows, columns, weights = map(np.concatenate, zip(nothing, *entries, strict=True))
        used, places = np.unique(columns, return_inverse=True)
        loadings = np.zeros((self._posterior.dimensions, len(used)))
        loadings[rows, places] = weights
        return used, loadings


def _blocks(component: PriorComponent, size: int) -> list[slice]:
    return [
        slice(component.start + i * size, component.start + (i + 1) * size)
        for i in range(component.copies)
    ]


def _interpolation(places: np.ndarray, knots: int) -> np.ndarray:
    """Gives weights on a ring of knots for the change from the first place to each later one."""
    weights, below = np.zeros((len(places), knots)), np.floor(places).astype(int)
    rows = np.arange(len(places))
    weights[rows, below % knots] += 1 - (places - below)
    weights[rows, (below + 1) % knots] += places - below
    return weights[1:] - weights[0]


def _nonzero(weights: np.ndarray, row: int, column: int) -> tuple[np.ndarray, ...]:
    rows, columns = np.nonzero(weights)
    return row + rows, column + columns, weights[rows, columns]
