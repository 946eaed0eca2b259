"""Dimensional analysis: the power of one base unit in each of a model's names.

Every name and every part of an expression is a variable, and each operator or use is a linear
equation among them. An equation with one unknown gives it. Models need not be consistent, so
the first answer stands, and the surest facts are stated first.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ensemble.language.expressions import COMPARISONS, Call, Tree, mean_days_name
from ensemble.language.model import Model

_Variable = str | int
_Equation = list[tuple[float, _Variable]]

_KEEP_UNITS = {"+", "-", "negate", "min", "max", "abs", "floor", "mod"}
_OF_PURE_NUMBERS = {"arctan", "cos", "exp", "sin", "tanh"}


class Base(NamedTuple):
    """A base unit, given by its exponent in a stratum's size, the population's size and a day."""

    stratum: float
    everyone: float
    day: float


PEOPLE = Base(1, 1, 0)
DAYS = Base(0, 0, 1)
#: Tells `I / N`, whose strata add up, from `I / stratum_size`, whose strata do not.
STRATUM_SIZE = Base(1, 0, 0)


class Powers:
    """The exponent of one base unit in each name of a model.

    `proven` holds the exponents that follow from the model. `likely` adds guesses, made by taking
    each undetermined parameter or number to be dimensionless.

    Args:
        stated: Exponents that are already known, by name.
        strata_of: Returns the stratifications that an expression varies over.
    """

    def __init__(
        self,
        model: Model,
        base: Base,
        stated: Mapping[str, float],
        strata_of: Callable[[Tree], frozenset[str]],
    ) -> None:
        self._base, self._strata_of = base, strata_of
        self.likely: dict[_Variable, float] = {}
        self._equations: dict[_Variable, list[_Equation]] = defaultdict(list)
        self._numbers: list[int] = []
        self._count = 0
        for name, power in {**self._given(model), **stated}.items():
            self._assign(name, power)
        for name, expression in model.derived.items():
            self._equate(name, self._variable(expression.tree))
        self._learn_from_uses(model)
        for name, parameter in model.parameters.items():
            if parameter.low >= 0 and parameter.high == 1:
                self._assign(name, 0)
        self.proven = dict(self.likely)
        # Of `population * share`, the smaller is the pure number.
        by_size = sorted(model.parameters, key=lambda n: model.parameters[n].magnitude)
        # `0.1 * rho * I` has its days in the number, but `0.1 * size` its people in the name.
        open_ones: list[_Variable] = [*self._numbers, *by_size]
        if base.day:
            open_ones = [*by_size, *self._numbers]
        for variable in open_ones:
            self._assign(variable, 0)

    def _given(self, model: Model) -> dict[str, float]:
        base = self._base
        stocks = [*model.compartments, *model.capacity.care_names, "stratum_size"]
        return {
            **dict.fromkeys([*model.capacity.names, "N"], base.everyone),
            **dict.fromkeys(stocks, base.stratum),
            **dict.fromkeys(model.flow_names, base.stratum - base.day),
            **dict.fromkeys([*map(mean_days_name, model.dwells), "t"], base.day),
        }

    def _learn_from_uses(self, model: Model) -> None:
        base = self._base
        uses = [(c.initial, base.stratum) for c in model.compartments.values()]
        uses += [(size, base.everyone) for size in model.capacity.pools.values()]
        for dwell in model.dwells.values():
            for key, argument in dwell.arguments.items():
                uses.append(
                    (
                        argument,
                        0 if key in ("order", "shape") or dwell.kind == "table" else base.day,
                    )
                )
        for event in model.events:
            uses += [(e, 0) for e in event.expressions] + [(e, base.day) for e in event.timing]
        for flow in model.flows:
            uses += [(share, 0) for share in flow.shares.values()]
            uses += [(flow.rate, -base.day)] if flow.rate else []
            people = base.everyone if flow.supply else base.stratum
            uses += [(flow.asked, people - base.day)] if flow.asked else []
        for expression, power in uses:
            self._assign(self._variable(expression.tree), power)
        for name, counter in model.counters.items():
            self._relate([(-1, name), (1, self._variable(counter.change.tree)), (1, "t")])
            self._equate(name, self._variable(counter.initial.tree))

    def _variable(self, tree: Tree) -> _Variable:
        if isinstance(tree, str):
            return tree
        self._count = result = self._count + 1
        if isinstance(tree, Call):
            self._apply(tree, result, [self._variable(argument) for argument in tree.arguments])
        else:
            self._numbers.append(result)
        return result

    def _apply(self, call: Call, result: int, parts: list[_Variable]) -> None:
        function, first, last = call.function, parts[0], parts[-1]
        pools_strata = self._base.stratum != self._base.everyone
        if function in _KEEP_UNITS or function == "if":
            for part in parts[function == "if" :]:
                self._equate(result, part)
            if function == "-" and call.arguments[0] == 1:
                self._assign(result, 0)
        elif function in ("*", "/"):
            if call.arguments[0] == 1:  # In `1 / days`, the name has the unit.
                self._assign(first, 0)
            self._relate([(-1, result), (1, first), (1 if function == "*" else -1, last)])
        elif function == "sqrt":
            self._relate([(-1, result), (0.5, first)])
        elif function == "^" and isinstance(power := call.arguments[1], float) and power:
            self._relate([(-1, result), (power, first)])
        elif function == "mix":
            self._relate([(-1, result), (1, first), (-1, "stratum_size")])
        elif function == "spread" and pools_strata:
            self._assign(result, 1)
            self._assign(first, bool(self._strata_of(call.arguments[0])))
        elif function in ("total", "pick") and pools_strata and not self._strata_of(call):
            self._assign(result, 0)
        elif function in ("total", "spread", "dominant", "pick"):
            self._equate(result, first)
        elif function == "^":
            self._relate([(-1, result), (1, first)] if self.likely.get(first) == 0 else [])
        else:
            self._assign(result, 0)
            if function in COMPARISONS:
                self._equate(first, last)
            elif function in _OF_PURE_NUMBERS:
                self._assign(first, 0)

    def _equate(self, one: _Variable, other: _Variable) -> None:
        self._relate([(1, one), (-1, other)])

    def _relate(self, equation: _Equation) -> None:
        """Add the equation sum(weight * exponent) = 0, and solve what it determines."""
        for _, variable in equation:
            self._equations[variable].append(equation)
        self._solve([equation])

    def _assign(self, variable: _Variable, power: float) -> None:
        if variable not in self.likely:
            self.likely[variable] = power
            self._solve(list(self._equations[variable]))

    def _solve(self, waiting: list[_Equation]) -> None:
        """Solve each equation that has one unknown left, and revisit those that share it."""
        for equation in waiting:
            unknown = [term for term in equation if term[1] not in self.likely]
            if len(unknown) == 1:
                ((weight, variable),) = unknown
                rest = sum(w * self.likely[v] for w, v in equation if v != variable)
                self.likely[variable] = -rest / weight
                waiting += self._equations[variable]
