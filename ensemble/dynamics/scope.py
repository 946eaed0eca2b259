"""The values of a model's names at one moment, each worked out when first needed."""

import functools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ensemble.dynamics import delays, mixing, triage
from ensemble.dynamics.arithmetic import (
    FUNCTIONS,
    Value,
    add,
    at_least_zero,
    call,
    divide,
    is_constant,
    library,
    remainder,
    sum_over,
    varies_over,
)
from ensemble.dynamics.eigenvalues import Vectors
from ensemble.language.expressions import Call, Expression, Tree, mean_days_name
from ensemble.language.labels import indicator, picked_cell
from ensemble.language.model import Model
from ensemble.language.names import FIRST_SIZES, Names
from ensemble.language.structure import time_switches


@dataclass(frozen=True)
class Layout:
    """A model with the sizes that must be known before tracing, such as each delay's stages."""

    model: Model
    names: Names
    stages: Mapping[str, int]
    stochastic: bool = False
    #: How many of the times at which interventions switch can fall between two steps.
    switches_between_steps: int = 0

    @functools.cached_property
    def switches(self) -> tuple[Call, ...]:
        return time_switches(self.model, self.names)

    @functools.cached_property
    def first_eigenvectors(self) -> dict[Call, Vectors]:
        """A first guess for each `dominant` that describes today's people, as that of R_t does."""
        parts = (part for x in self.model.derived.values() for part in x.parts())
        calls = (x for x in parts if isinstance(x, Call) and x.function == "dominant")
        today = (x for x in calls if self.model.contacts and x.labels != (FIRST_SIZES,))
        return {x: mixing.first_guess(_mixing_of(self.model, x)) for x in today}


class Scope:
    """Evaluates a model's expressions at one moment, and caches each name's value in `known`.

    Args:
        given: The values to start from, such as parameters, compartments and `t`.
        batched: Whether values have an axis of draws before the axes of the strata.
        switches_at: A scope in which to evaluate switches in time, such as t > 10, so that they
            stay fixed during a Runge-Kutta step.
    """

    def __init__(
        self,
        layout: Layout,
        given: Mapping[str, Value],
        batched: bool = False,
        switches_at: "Scope | None" = None,
    ) -> None:
        self._switches_at = switches_at
        #: The scope at the start of the step, if this one is a trial within it.
        self.opening = self
        self.layout, self.model, self.known = layout, layout.model, dict(given)
        #: Where the search for each `dominant` starts. What it finds takes the place of that.
        self.eigenvectors: dict[Call, Vectors] = {}
        self._rank = len(self.model.shape) + batched

    def __getitem__(self, name: str) -> Value:
        # No recursion over names: a chain of definitions may be long.
        waiting = [name]
        while waiting:
            if waiting[-1] in self.known:
                waiting.pop()
            elif missing := [
                n for n in self.layout.names.needs[waiting[-1]] if n not in self.known
            ]:
                waiting += missing
            else:
                self._define(waiting.pop())
        return self.known[name]

    def afresh(self) -> "Scope":
        """Return a copy, in which other values of the flows can be recorded."""
        return Scope(self.layout, self.known, switches_at=self._switches_at)

    def value(self, expression: Expression) -> Value:
        return self._evaluate(expression.tree)

    def arguments(self, function: Call) -> list[Value]:
        return [self._evaluate(argument) for argument in function.arguments]

    def dwell_arguments(self, compartment: str) -> dict[str, Value]:
        return {k: self.value(e) for k, e in self.model.dwells[compartment].arguments.items()}

    def stage_numbers(self, compartment: str) -> np.ndarray:
        return delays.stage_numbers(self.layout.stages.get(compartment, 1), self._rank)

    def set_population(self, stocks: Mapping[str, Value]) -> None:
        sizes = add(stocks[name] for name in self.model.people)
        self.known |= {"stratum_size": sizes, "N": self._total(sizes, None)}
        self.known.setdefault(FIRST_SIZES, sizes)

    def _define(self, name: str) -> None:
        model = self.model
        if name in model.derived:
            self.known[name] = self.value(model.derived[name])
        elif name in model.capacity.names:
            beds = {p: at_least_zero(self.value(e)) for p, e in model.capacity.pools.items()}
            if self.layout.stochastic:
                beds = {pool: call("floor", size) for pool, size in beds.items()}
            patients = {who: self[who] for who, _ in model.capacity.claims}
            self.known |= triage.allocate(model, model.capacity, beds, patients)
        else:
            of = next(key for key in model.dwells if mean_days_name(key) == name)
            arguments, stage = self.dwell_arguments(of), self.stage_numbers(of)
            self.known[name] = delays.mean_stay(
                model.dwells[of], arguments, stage, model.steps_per_day
            )

    def _evaluate(self, tree: Tree) -> Value:
        if not isinstance(tree, Call):
            return self[tree] if isinstance(tree, str) else np.float64(tree)
        if self._switches_at and tree in self.layout.switches:
            if tree.function != "mod":
                return self._switches_at._evaluate(tree)
            whole = FUNCTIONS["floor"](divide(*self._switches_at.arguments(tree)))
            value, divisor = self.arguments(tree)
            return remainder(value, divisor, whole)
        values, model = self.arguments(tree), self.model
        match tree.function:
            case "total":
                return self._total(values[0], tree.over, self.layout.names.picked_in(tree))
            case "spread":
                return self._spread(*values)
            case "mix":
                people = self._per_stratum(values[0])
                return mixing.mix(_mixing_of(model, tree), people, self._sizes(tree), values[1:])
            case "dominant":
                return self._dominant(tree, values[0], values[1:])
            case "pick":
                return self._pick(values[0], tree)
            case "among" | "same":
                return indicator(tree, model.strata, model.place)
        return FUNCTIONS[tree.function](*values)

    def _dominant(self, function: Call, w: Value, weights: list[Value]) -> Value:
        model, guess = _mixing_of(self.model, function), self.eigenvectors.get(function)
        sizes = self._sizes(function), self.known[FIRST_SIZES]
        value, found = mixing.dominant(model, w, *sizes, weights, guess)
        if guess and found:
            shape = np.shape(guess[0])
            left, right = (library(x).broadcast_to(x, shape) for x in found)
            self.eigenvectors[function] = left, right
        return value

    def _sizes(self, function: Call) -> Value:
        sizes = self[function.labels[0] if function.labels else "stratum_size"]
        # A population that is still to arrive can only be described as it is today.
        return (
            self["stratum_size"] if function.labels == (FIRST_SIZES,) and _is_nil(sizes) else sizes
        )

    def _pick(self, value: Value, pick: Call) -> Value:
        for key, index in picked_cell(pick, self.model.strata, self.model.place).items():
            if varies_over(value, axis := self.model.axis_of(key)):
                value = value[(..., slice(index, index + 1), *[slice(None)] * (-1 - axis))]
        return value

    def _per_stratum(self, value: Value) -> Value:
        return value * np.ones(self.model.shape) if np.ndim(value) == 0 else value

    def _total(self, value: Value, over: str | None, picked: Collection[str] = ()) -> Value:
        keys = [key for key in self.model.strata if over in (None, key) and key not in picked]
        return sum_over(value, self.model.shape, [*map(self.model.axis_of, keys)])

    def _spread(self, amount: Value, weights: Value) -> Value:
        shape = self.model.shape
        axes = [a for a in range(-len(shape), 0) if shape[a] > 1 and not varies_over(amount, a)]
        if not axes:
            return amount
        # The result has these axes even if the weights lack them, and so is not spread again.
        cells = np.ones([n if a - len(shape) in axes else 1 for a, n in enumerate(shape)])
        return amount * divide(weights, sum_over(weights, shape, axes)) * cells


def _is_nil(value: Value) -> bool:
    return is_constant(value) and not np.any(value)


def _mixing_of(model: Model, function: Call) -> Model:
    """The model without the contact matrix that this `mix` or `dominant` leaves out."""
    if function.over is None:
        return model
    return replace(model, contacts=tuple(c for c in model.contacts if c.over != function.over))
