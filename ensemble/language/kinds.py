"""Classifies each name as an amount or an intensity, from `kinds` or by dimensional analysis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from ensemble.language.dimensions import DAYS, PEOPLE, STRATUM_SIZE, Powers
from ensemble.language.expressions import Call, Tree
from ensemble.language.model import Model

Timing = Literal["stock", "flow", "total"]
_TIMINGS: dict[str, Timing] = {"stock": "stock", "flow": "flow", "total": "total"}


@dataclass(frozen=True)
class Kind:
    #: True for an amount, whose strata add up; False for an intensity; None if unknown.
    adds_up: bool | None = None
    #: A stock, a flow a day or a running total. None if unknown, and for an intensity.
    timing: Timing | None = None
    #: The value on day d is already the sum over (d - 1, d], not a rate at the instant d.
    daily_sum: bool = False
    #: "people", "people a day", or nothing where the model does not prove either.
    units: str = ""


class Kinds:
    """Infers the Kind of each name in a model.

    Args:
        order: The defined names in topological order, each after those that it reads.
        strata_of: `Names.strata_of` of the model.
        roots: `Names.roots` of the model.
    """

    def __init__(
        self,
        model: Model,
        order: Iterable[str],
        strata_of: Callable[[Tree], frozenset[str]],
        roots: Callable[[Iterable[str]], frozenset[str]],
    ) -> None:
        self._model, self._strata_of, self._roots = model, strata_of, roots
        amounts = {name: float(word != "intensity") for name, word in model.kinds.items()}
        days = {name: -float(w == "flow") for name, w in model.kinds.items() if w in _TIMINGS}
        draining = {n for n, c in model.counters.items() if n in roots(c.change.names)}
        days |= dict.fromkeys(draining, 0.0)
        local = {name: power for name, power in amounts.items() if strata_of(name)}
        self._people = Powers(model, PEOPLE, amounts, strata_of)
        self._days = Powers(model, DAYS, days, strata_of)
        self._size = Powers(model, STRATUM_SIZE, local, strata_of)

        self._sums = set(model.flow_names)
        self._totals = {name for name in model.compartments if not model.is_left(name)}
        self._draining = {name for name in model.compartments if not model.is_entered(name)}
        self._totals |= model.counters.keys() - draining
        self._totals |= {name for name, word in model.kinds.items() if word == "total"}
        for name in filter(model.derived.__contains__, order):
            if self._is_daily_sum(model.derived[name].tree):
                self._sums.add(name)
            if self._is_total(model.derived[name].tree):
                self._totals.add(name)

    def of(self, name: str) -> Kind:
        adds_up = self._adds_up(name)
        timing = self._timing(name) if adds_up is not False else None
        return Kind(adds_up, timing, name in self._sums, self._units(name))

    def counts_in_each(self, name: str) -> bool:
        """Whether the model uses this parameter as a number of people in every stratum."""
        powers = self._size.likely.get(name), self._people.likely.get(name)
        return name in self._model.parameters and powers == (1, 1)

    def _adds_up(self, name: str) -> bool | None:
        if name in self._model.kinds:
            return self._model.kinds[name] != "intensity"
        people, size = self._people.likely.get(name), self._size.likely.get(name)
        if people == 0 and name not in self._people.proven and self._is_open(name):
            return None
        if not self._strata_of(name):
            return None if people is None else people == 1
        if size == 1 or (people == 1 and size and size > 1):
            return True
        return None if size is None or people == 1 else False

    def _is_open(self, name: str) -> bool:
        """Whether the name depends on parameters and time alone, so that its units are unknown."""
        counter = self._model.counters.get(name)
        roots = self._roots(counter.change.names if counter else [name])
        return roots <= {*self._model.parameters, "t", name}

    def _timing(self, name: str) -> Timing | None:
        model = self._model
        if model.kinds.get(name) in _TIMINGS:
            return _TIMINGS[model.kinds[name]]
        if name in self._totals:
            return "total"
        if name in model.counters:
            return "stock"
        if name in self._sums or self._days.likely.get(name) == -1:
            return "flow"
        # `0.2 * exposed` may be a part of a stock, or those who leave it in a day.
        return "stock" if self._days.proven.get(name) == 0 else None

    def _units(self, name: str) -> str:
        if self._people.proven.get(name) != 1:
            return ""
        days = (self._days.likely if name in self._totals else self._days.proven).get(name)
        return "people" if days == 0 else "people a day" if days == -1 else ""

    def _is_daily_sum(self, tree: Tree) -> bool:
        """Whether the expression is linear in the named flows."""
        if not isinstance(tree, Call):
            return tree in self._sums
        sums = [self._is_daily_sum(argument) for argument in tree.arguments]
        match tree.function:
            case "+" | "-" | "min" | "max" | "if":
                skip = tree.function == "if"
                terms = list(zip(sums, tree.arguments, strict=True))[skip:]
                return any(sums[skip:]) and all(is_sum or self._is_fixed(t) for is_sum, t in terms)
            case "*":
                return sum(sums) == 1
            case "/":
                return sums == [True, False]
        return tree.function in ("total", "spread", "negate", "pick") and sums[0]

    def _is_total(self, tree: Tree) -> bool:
        """Whether the expression is a sum of running totals, each times a constant."""
        if not isinstance(tree, Call):
            return tree in self._totals
        totals = [self._is_total(argument) for argument in tree.arguments]
        if tree.function in ("total", "pick") or (tree.function == "+" and all(totals)):
            return totals[0]
        if tree.function == "-" and tree.arguments[1] in self._draining:
            return self._is_fixed(tree.arguments[0]) or totals[0]
        if tree.function in ("+", "*") and totals[1]:
            return self._is_fixed(tree.arguments[0])
        scaled = tree.function in ("+", "-", "*", "/") and totals[0]
        return scaled and self._is_fixed(tree.arguments[1])

    def _is_fixed(self, tree: Tree) -> bool:
        """Whether the expression depends on parameters alone."""
        if isinstance(tree, Call):
            return all(map(self._is_fixed, tree.arguments))
        return not isinstance(tree, str) or self._roots([tree]) <= self._model.parameters.keys()
