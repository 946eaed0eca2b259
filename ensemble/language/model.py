"""A compartmental model as plain data. `reading` builds one, and `dynamics` simulates it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from ensemble.inputs.place import Place
from ensemble.language.expressions import Expression, Tree

Strata = Mapping[str, tuple[str, ...]]
NO_CARE = "none"


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter's default value and valid range.

    `default` is a scalar, or an array with an axis for each stratification. An axis has length 1
    unless its stratification is in `by`.
    """

    default: np.ndarray
    by: frozenset[str] = frozenset()
    low: float = -math.inf
    high: float = math.inf
    may_be_infinite: bool = False
    whole: bool = False
    about: str = ""
    #: The sum of the model file's own defaults, whatever strata a study gives it.
    magnitude: float = 0.0
    #: The place that the default describes. A study of another country must give its own.
    default_for: str = ""


@dataclass(frozen=True)
class Dwell:
    """The distribution of the time spent in a compartment.

    `erlang` is simulated as a linear chain of exponential stages, and every other kind as a queue.
    """

    kind: Literal["erlang", "fixed", "uniform", "gamma", "lognormal", "weibull", "table"]
    arguments: Mapping[str, Expression]
    place: Place
    longest: int | None = None
    #: Where in a chain the people of day 0 are: "fresh" in its first stage, or else spread evenly.
    start: str | None = None

    @property
    def structural_arguments(self) -> list[Expression]:
        """The arguments that set where people enter, and so cannot change during a run."""
        return [e for key, e in self.arguments.items() if (self.kind, key) != ("erlang", "mean")]


@dataclass(frozen=True)
class Compartment:
    initial: Expression
    dwell: Dwell | None


@dataclass(frozen=True, eq=False)
class Move:
    """A movement between strata, along the stratification `over`.

    Args:
        to: `next`, a label, or another stratification whose label people take.
        matrix: Used in place of `to`: matrix[i, j] is the daily rate from stratum i to stratum j.
        warning: How the matrix's file was read, if that was a guess.
    """

    over: str
    to: str = ""
    matrix: np.ndarray | None = None
    warning: str = ""


@dataclass(frozen=True)
class Order:
    """A priority order over the labels of the stratification `ranked`. With None, all are equal."""

    ranked: str | None = None
    ranking: str | tuple[str, ...] = "first_to_last"


@dataclass(frozen=True)
class Supply:
    """Marks a flow's people a day as one total, such as doses, shared by its sources and strata.

    A stratum receives no more once `covered` reaches the share `coverage` of its people.
    """

    order: Order
    coverage: Expression | None = None
    covered: Expression | None = None


@dataclass(frozen=True)
class Schedule:
    """The days on which an event happens.

    If `every` is given, `days` holds the first day alone, and the event repeats before `until`.
    """

    days: tuple[Expression, ...]
    every: Expression | None = None
    until: Expression | None = None


@dataclass(frozen=True, eq=False)
class Flow:
    """A movement of people from one compartment to another. None stands for the outside.

    Its size is a per-capita `rate`, a number of people a day (`asked`), or else a share of those
    whose dwell time ends. `shares` is keyed by the care received, or by None if care makes no
    difference. It is empty for the flow that takes the rest.

    An event is a Flow with a `schedule`, and its `rate` is the share that moves at once. An entry
    with several sources gives one Flow for each, all with the same `place`.
    """

    name: str | None
    source: str | None
    target: str | None
    place: Place
    rate: Expression | None = None
    asked: Expression | None = None
    fuzzy: bool = False
    shares: Mapping[str | None, Expression] = field(default_factory=dict)
    only: Mapping[str, Sequence[str]] = field(default_factory=dict)
    move: Move | None = None
    supply: Supply | None = None
    schedule: Schedule | None = None
    #: Whether this is the backward half of a signed flow, which counts against its name.
    backward: bool = False
    #: The intensity of gamma white noise on the rate, in square roots of days.
    noise: Expression | None = None

    @property
    def ends_dwell(self) -> bool:
        return self.rate is None and self.asked is None

    @property
    def keeps_place(self) -> bool:
        """Whether people only change their stratum, and go on with their stay."""
        return self.source == self.target and not self.ends_dwell

    @property
    def expressions(self) -> list[Expression]:
        limits = [self.supply.coverage, self.supply.covered] if self.supply else []
        return [e for e in (self.rate, self.asked, *self.shares.values(), *limits, self.noise) if e]

    @property
    def size(self) -> Expression | None:
        """Its rate or its people a day. An exit at the end of a dwell time has neither."""
        return self.rate or self.asked

    @property
    def timing(self) -> list[Expression]:
        """The expressions of an event's schedule. An ordinary flow has none."""
        when = self.schedule
        return [e for e in (*when.days, when.every, when.until) if e] if when else []


@dataclass(frozen=True)
class Counter:
    """A state variable outside the population, whose derivative is `change` a day."""

    initial: Expression
    change: Expression
    #: The stratifications that it has, if not all.
    by: frozenset[str] | None = None


@dataclass(frozen=True)
class Capacity:
    """Pools of beds, and who may use them.

    `claims` lists (compartment, pool) pairs by priority, which applies within each rank of `order`.
    """

    pools: Mapping[str, Expression] = field(default_factory=dict)
    claims: tuple[tuple[str, str], ...] = ()
    order: Order = Order()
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
    """A contact matrix: one person of stratum i meets matrix[i, j] people of stratum j.

    If contacts are split by setting, `matrices` has a matrix for each setting, and `weights` names
    the parameter that multiplies it.
    """

    over: str
    matrices: tuple[np.ndarray, ...]
    weights: tuple[str, ...] = ()

    @property
    def matrix(self) -> np.ndarray:
        """The sum of the settings' matrices, with every weight at 1."""
        return np.sum(self.matrices, axis=0)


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
    transition_probability: str = "linear"
    strata: Strata = field(default_factory=dict)
    compartments: Mapping[str, Compartment] = field(default_factory=dict)
    #: Groups of compartments, such as hosts and vectors. The first holds the people.
    populations: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    flows: tuple[Flow, ...] = ()
    events: tuple[Flow, ...] = ()
    counters: Mapping[str, Counter] = field(default_factory=dict)
    derived: Mapping[str, Expression] = field(default_factory=dict)
    capacity: Capacity = field(default_factory=Capacity)
    contacts: tuple[Contacts, ...] = ()
    #: The parameters that weigh settings of contacts. `mix` takes them as further arguments.
    contact_weights: tuple[str, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    kinds: Mapping[str, str] = field(default_factory=dict)
    #: Names that the engine added, which the model file does not have.
    internal: frozenset[str] = frozenset()
    functions: StepFunctions | None = None
    data: Mapping[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.strata.values())

    @property
    def exponential(self) -> bool:
        """Whether a step takes the share 1 - exp(-rate * step). RK4 follows the rates instead."""
        return self.transition_probability == "exponential" and self.integrator == "euler"

    def axis_of(self, stratification: str) -> int:
        """Return a stratification's axis, negative so that stages or draws can come first."""
        return list(self.strata).index(stratification) - len(self.strata)

    @property
    def people(self) -> tuple[str, ...]:
        """The compartments that `N` and `stratum_size` count."""
        return next(iter(self.populations.values()), tuple(self.compartments))

    def population_of(self, compartment: str | None) -> str | None:
        return next((n for n, own in self.populations.items() if compartment in own), None)

    @property
    def closed(self) -> bool:
        """Whether nobody enters, leaves or moves, so that no stratum's size ever changes."""
        people = self.people
        return not any(
            (flow.source in people) != (flow.target in people) or flow.move
            for flow in self.movements
        )

    @property
    def movements(self) -> tuple[Flow, ...]:
        return self.flows + self.events

    def is_left(self, compartment: str) -> bool:
        """Whether any flow or event takes people from this compartment to somewhere else."""
        return any(f.source == compartment != f.target for f in self.movements)

    def is_entered(self, compartment: str) -> bool:
        """Whether any flow or event brings people into this compartment from somewhere else."""
        return any(f.target == compartment != f.source for f in self.movements)

    @property
    def flow_names(self) -> list[str]:
        return list(dict.fromkeys(flow.name for flow in self.movements if flow.name))

    @property
    def observable(self) -> list[str]:
        """Every name that a study may ask for as an output."""
        if self.functions:
            return list(self.outputs)
        stocks = [*self.compartments, *self.counters]
        own = [n for n in (*stocks, *self.flow_names, *self.derived) if n not in self.internal]
        return [*own, *self.capacity.names, "N", "stratum_size"]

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
        for flow in self.movements:
            yield from flow.expressions + flow.timing
        yield from self.capacity.pools.values()

    def expressions(self) -> Iterator[Expression]:
        yield from self.initials
        yield from self.drivers()
        yield from (counter.change for counter in self.counters.values())
        yield from self.derived.values()

    def rewritten(self, change: Callable[[Tree], Tree]) -> "Model":
        """Return a copy of the model with `change` applied to every expression's tree."""
        return self._mapped(lambda e: replace(e, tree=change(e.tree)))

    def with_tree(self, expression: Expression, tree: Tree) -> "Model":
        """Return a copy of the model in which this one expression has the given tree."""
        new = replace(expression, tree=tree)
        return self._mapped(lambda e: new if e == expression and e.place == new.place else e)

    def _mapped(self, change: Callable[[Expression], Expression]) -> "Model":
        def within(part: Any) -> Any:
            if isinstance(part, Expression):
                return change(part)
            if isinstance(part, dict):
                return {key: within(value) for key, value in part.items()}
            if isinstance(part, tuple):
                return tuple(map(within, part))
            if isinstance(
                part, Compartment | Dwell | Flow | Supply | Schedule | Counter | Capacity
            ):
                return replace(
                    part, **{f.name: within(getattr(part, f.name)) for f in fields(part)}
                )
            return part

        sections = "compartments", "flows", "events", "counters", "derived", "capacity"
        return replace(self, **{name: within(getattr(self, name)) for name in sections})
