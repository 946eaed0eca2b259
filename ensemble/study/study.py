"""A checked study: a model, what is unknown about it, and what to measure."""

import datetime
import functools
import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ensemble.dynamics.courses import Courses
from ensemble.dynamics.interventions import InterventionTemplate
from ensemble.dynamics.scope import Layout
from ensemble.inputs.place import Place
from ensemble.language.model import Model
from ensemble.language.values import Cell
from ensemble.study.distributions.distribution import Distribution
from ensemble.study.distributions.sampling import Method


@dataclass(frozen=True)
class Unknown:
    """A value that differs between draws. Without a distribution it comes from `draws_from`.

    `factor` names the uniform random number behind it, as in sensitivity analysis. Unknowns with
    one factor stand for the same thing in different scenarios, and are drawn at the same quantile.
    """

    name: str
    factor: str
    distribution: Distribution | None


@dataclass(frozen=True)
class Decision(Unknown):
    """A number to be chosen. It is an input like an unknown, but is never drawn."""

    low: float
    high: float
    whole: bool
    place: Place = field(compare=False, repr=False)

    def at(self, share: float | np.ndarray) -> np.ndarray:
        """Return the value at this share of the way from `low` to `high`, an integer if `whole`."""
        value = np.clip((1 - share) * self.low + share * self.high, self.low, self.high)
        return np.asarray(np.round(value) if self.whole else value)

    def describe(self) -> str:
        return f"to be decided, from {self.low:,.10g} to {self.high:,.10g}"


Setting = float | Unknown
#: Which draw of a stochastic fit a run retraces.
FIT_DRAW = Unknown("fit.draw", "fit.draw", None)


class Entry(NamedTuple):
    """One value from a file, for one cell of a parameter or for all of it."""

    parameter: str
    cell: Cell
    value: float | Distribution | Unknown
    place: Place


@dataclass(frozen=True, eq=False)
class Scenario:
    """The settings of one scenario, each a number, an unknown or a decision.

    Args:
        parameters: An array of settings for each parameter.
        interventions: The size, timing and trigger levels for each of the study's intervention
            templates. Those that this scenario does not use are `OFF`.
        entries: The values from the file that gave the settings. Later ones override earlier.
        intervention_places: The position in the file of each template in use, by its index.
        intervention_labels: The name that the metrics of each template in use begin with.
    """

    name: str
    parameters: Mapping[str, np.ndarray]
    interventions: tuple[Mapping[str, Setting], ...]
    entries: tuple[Entry, ...]
    intervention_places: Mapping[int, Place]
    intervention_labels: Mapping[int, str]
    retraces_fit: bool = False

    @property
    def places(self) -> dict[str, Place]:
        return {entry.parameter: entry.place for entry in self.entries}

    def settings(self) -> Iterator[Setting]:
        for values in self.parameters.values():
            yield from values.flat
        for numbers in self.interventions:
            yield from numbers.values()
        if self.retraces_fit:
            yield FIT_DRAW

    @functools.cached_property
    def unknowns(self) -> list[Unknown]:
        found = {setting for setting in self.settings() if isinstance(setting, Unknown)}
        return sorted(found.difference(self.decisions), key=lambda unknown: unknown.name)

    @functools.cached_property
    def decisions(self) -> list[Decision]:
        found = {setting for setting in self.settings() if isinstance(setting, Decision)}
        return sorted(found, key=lambda decision: decision.name)


@dataclass(frozen=True)
class Threshold:
    """A level that an output may exceed. `level` is a number or a parameter's name."""

    output: str
    level: float | str


@dataclass(frozen=True, eq=False)
class Study:
    """A study that has been read and checked. Its first scenario is the baseline.

    Args:
        keep: The number of draws whose whole curves are stored.
        by: The stratifications that the outputs are not summed over.
        given: The values of each unknown that comes from `draws_from`.
        data: A mapping that, read as a study, gives this one again.
        draws_set_in_file: Whether the file gives `draws` itself.
    """

    name: str
    title: str
    place: Place
    folder: Path
    layout: Layout
    days: int
    record_every_days: int
    start_date: datetime.date | None
    draws: int
    keep: int
    seed: int
    sampling: Method
    outputs: tuple[str, ...]
    by: tuple[str, ...]
    thresholds: Mapping[str, Threshold]
    scenarios: tuple[Scenario, ...]
    templates: tuple[InterventionTemplate, ...]
    correlations: Mapping[tuple[str, str], float]
    given: Mapping[str, np.ndarray]
    data: Mapping[str, Any]
    #: The same for every run of one study, whatever the flags.
    identity: str
    draws_set_in_file: bool
    #: The stratifications that the study has and its model file has not.
    added_strata: tuple[str, ...] = ()
    #: Whether a curve's peak is sought after every step, and not only on whole days.
    peaks_every_step: bool = False
    #: The hidden courses of a stochastic fit, which the draws follow up to its last report.
    courses: Courses | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def model(self) -> Model:
        return self.layout.model

    @property
    def recorded_days(self) -> np.ndarray:
        return np.arange(0, self.days + 1, self.record_every_days)

    @property
    def unknowns(self) -> list[Unknown]:
        found = {unknown for scenario in self.scenarios for unknown in scenario.unknowns}
        return sorted(found, key=lambda unknown: unknown.name)

    @property
    def decisions(self) -> list[Decision]:
        found = {decision for scenario in self.scenarios for decision in scenario.decisions}
        return sorted(found, key=lambda decision: decision.name)

    @property
    def intervention_labels(self) -> list[str]:
        return sorted({x for one in self.scenarios for x in one.intervention_labels.values()})

    @property
    def factors(self) -> list[str]:
        """The unknowns' factors, sorted so that the order of keys in a file changes nothing."""
        return sorted({unknown.factor for unknown in self.unknowns if unknown.distribution})

    def correlation(self, factors: list[str]) -> np.ndarray | None:
        """The Gaussian copula's matrix for these factors, or None if they are independent."""
        matrix = np.eye(len(factors))
        for (a, b), value in self.correlations.items():
            if a in factors and b in factors:
                i, j = factors.index(a), factors.index(b)
                matrix[i, j] = matrix[j, i] = value
        return matrix if np.count_nonzero(matrix) > len(factors) else None


def fingerprint(*parts: Any) -> str:
    """A hash of plain data and arrays."""

    def encode(value: Any) -> str:
        if isinstance(value, np.ndarray):
            return hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        return repr(value)

    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=encode).encode()).hexdigest()
