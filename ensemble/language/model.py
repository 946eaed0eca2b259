"""A model as data. `reading` makes one from a file, and `dynamics` gives it motion."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ensemble.inputs.place import Place
from ensemble.language.expressions import Expression

Strata = Mapping[str, tuple[str, ...]]
NO_CARE = "none"


@dataclass(frozen=True, eq=False)
class Parameter:
    """`default` is a scalar, or has one axis a stratification, of length 1 unless in `by`."""

    default: np.ndarray
    by: frozenset[str] = frozenset()
    low: float = -math.inf
    high: float = math.inf
    may_be_infinite: bool = False
    whole: bool = False
    about: str = ""
    #: The sum of the model file's own defaults, whatever strata a study gives it.
    magnitude: float = 0.0


@dataclass(frozen=True)
class Dwell:
    """How long people stay: a chain of stages (`erlang`), or a queue of any other kind."""

    kind: Literal["erlang", "fixed", "uniform", "gamma", "lognormal", "table"]
    arguments: Mapping[str, Expression]
    place: Place
    longest: int | None = None

    @property
    def shaping(self) -> list[Expression]:
        """The arguments that set where people enter, and so cannot change during a run."""
        return [e for key, e in self.arguments.items() if (self.kind, key) != ("erlang", "mean")]


@dataclass(frozen=True)
class Compartment:
    initial: Expression
    dwell: Dwell | None


@dataclass(frozen=True)
class Flow:
    """A `rate` per person, a number of people `asked` for, or else a share of the dwell's exit.

    `shares` is keyed by the care received, or by None where care makes no difference. It is
    empty for the flow that takes the rest.
    """

    name: str | None
    source: str | None
    target: str | None
    rate: Expression | None
    asked: Expression | None
    fuzzy: bool
    shares: Mapping[str | None, Expression]
    place: Place

    @property
    def ends_dwell(self) -> bool:
        return self.rate is None and self.asked is None

    @property
    def expressions(self) -> list[Expression]:
        return [e for e in (self.rate, self.asked, *self.shares.values()) if e]


@dataclass(frozen=True)
class Counter:
    initial: Expression
    change: Expression
    #: The stratifications that it has, if not all.
    by: frozenset[str] | None = None


@dataclass(frozen=True)
class Capacity:
    """`claims` are (compartment, pool) in order of priority, within each label of `ranked`."""

    pools: Mapping[str, Expression] = field(default_factory=dict)
    claims: tuple[tuple[str, str], ...] = ()
    ranked: str | None = None
    ranking: str | tuple[str, ...] = "first_to_last"
    place: Place = field(default_factory=lambda: Place("model"))

    def cares(self, compartment: str) -> list[str]:
        """The kinds of care that people in this compartment can get."""
        pools = [pool for who, pool in self.claims if who == compartment]
        return [*pools, NO_CARE] if pools else []

    @property
    def care_names(self) -> list[str]:
        claimants = dict.fromkeys(who for who, _ in self.claims)
        return [care_name(who, care) for who in claimants for care in self.cares(who)]

    @property
    def names(self) -> list[str]:
        return self.care_names + [occupancy_name(pool) for pool in self.pools]


def care_name(compartment: str, care: str) -> str:
    return f"{compartment}_unserved" if care == NO_CARE else f"{compartment}_in_{care}"


def occupancy_name(pool: str) -> str:
    return f"{pool}_occupied"


@dataclass(frozen=True, eq=False)
class Contacts:
    """matrix[i, j]: how many people of stratum j one person of stratum i meets."""

    over: str
    matrix: np.ndarray


@dataclass(frozen=True)
class StepFunctions:
    """A user's own JAX functions, which stand in for compartments and flows."""

    initial: Callable[..., Any]
    step: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    place: Place
    parameters: Mapping[str, Parameter]
    outputs: tuple[str, ...]
    about: str = ""
    source: str = ""
    days: int = 365
    integrator: str = "euler"
    steps_per_day: int = 1
    strata: Strata = field(default_factory=dict)
    compartments: Mapping[str, Compartment] = field(default_factory=dict)
    flows: tuple[Flow, ...] = ()
    counters: Mapping[str, Counter] = field(default_factory=dict)
    derived: Mapping[str, Expression] = field(default_factory=dict)
    capacity: Capacity = field(default_factory=Capacity)
    contacts: Contacts | None = None
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    #: Parameters and derived values that the model file does not have.
    internal: frozenset[str] = frozenset()
    functions: StepFunctions | None = None
    data: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.strata.values())

    @property
    def closed(self) -> bool:
        """Whether nobody enters or leaves, so that N never changes."""
        return all(flow.source and flow.target for flow in self.flows)

    @property
    def flow_names(self) -> list[str]:
        return list(dict.fromkeys(flow.name for flow in self.flows if flow.name))

    @property
    def observable(self) -> list[str]:
        """Every name that a study may ask for as an output."""
        if self.functions:
            return list(self.outputs)
        stocks = [*self.compartments, *self.counters]
        derived = [name for name in self.derived if name not in self.internal]
        return [*stocks, *self.flow_names, *derived, *self.capacity.names, "N", "stratum_size"]

    @property
    def amounts(self) -> list[str]:
        """The parameters that are marked as totals, which strata split."""
        return [n for n, word in self.kinds.items() if n in self.parameters and word != "intensity"]

    @property
    def dwells(self) -> dict[str, Dwell]:
        return {name: c.dwell for name, c in self.compartments.items() if c.dwell}

    @property
    def initials(self) -> list[Expression]:
        return [c.initial for c in self.compartments.values()] + [
            c.initial for c in self.counters.values()
        ]

    def drivers(self) -> Iterator[Expression]:
        """The expressions that decide who moves."""
        for dwell in self.dwells.values():
            yield from dwell.arguments.values()
        for flow in self.flows:
            yield from flow.expressions
        yield from self.capacity.pools.values()

    def expressions(self) -> Iterator[Expression]:
        yield from self.initials
        yield from self.drivers()
        yield from (counter.change for counter in self.counters.values())
        yield from self.derived.values()
