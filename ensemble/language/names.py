"""What each name in a model depends on, and which strata it varies over."""

import functools
import graphlib
from collections.abc import Iterable

from ensemble.errors import suggest
from ensemble.language.expressions import Call, Expression, Tree, mean_days_name
from ensemble.language.kinds import Kind, Kinds
from ensemble.language.labels import indicator, picked_cell
from ensemble.language.model import Model
from ensemble.language.values import Cell

POPULATION = frozenset({"N", "stratum_size"})
FIRST_SIZES = "stratum_size on day 0"
BUILT_IN = POPULATION | {"t"}


class Names:
    """The dependency graph of a model's names.

    The constructor raises an InputError for an unknown name or a circular definition.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        definitions = {name: [expression] for name, expression in model.derived.items()}
        for name, dwell in model.dwells.items():
            definitions[mean_days_name(name)] = list(dwell.arguments.values())
        definitions |= {name: [*model.capacity.pools.values()] for name in model.capacity.names}
        per_stratum = [*model.compartments, *model.counters, *model.flow_names, "stratum_size"]
        self._strata = {name: parameter.by for name, parameter in model.parameters.items()}
        self._strata |= dict.fromkeys(per_stratum, frozenset(model.strata))
        self._strata |= {n: c.by for n, c in model.counters.items() if c.by is not None}
        self._strata |= dict.fromkeys(["t", "N"], frozenset())
        if model.functions:
            self._strata |= dict.fromkeys(model.outputs, frozenset())
        self._roots = {name: frozenset([name]) for name in self._strata}
        self._refuse_unknown({*self._roots, *definitions})

        #: For each defined name, the names that it reads directly.
        self.needs = {
            name: sorted({need for expression in expressions for need in expression.names})
            for name, expressions in definitions.items()
        }
        for name in model.capacity.names:
            self.needs[name] += [who for who, _ in model.capacity.claims]
        try:
            order = list(graphlib.TopologicalSorter(self.needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            raise definitions[circle[0]][0].place.error(
                f'"{circle[0]}" is defined in a circle: {" -> ".join(circle)}',
                "Define one of them without the others.",
            ) from None
        #: Each defined name comes after those that it reads.
        self.order = order
        self._picked: dict[str, frozenset[str]] = {}
        for name in filter(definitions.__contains__, order):
            if name in model.derived:
                self._picked[name] = self.picked_in(model.derived[name].tree)
            self._roots[name] = self.roots(self.needs[name])
            parts = [self.strata_of(expression.tree) for expression in definitions[name]]
            cared = name in model.capacity.care_names
            self._strata[name] = frozenset(model.strata) if cared else frozenset().union(*parts)

    @functools.cached_property
    def kinds(self) -> Kinds:
        return Kinds(self._model, self.order, self.strata_of, self.roots)

    def kind_of(self, name: str) -> Kind:
        return self.kinds.of(name)

    @functools.cached_property
    def spread_roots(self) -> frozenset[str]:
        """The roots of every total that the model passes to `spread`."""
        return self.roots_of(
            Expression("", part.arguments[0], expression.place)
            for expression in self._model.expressions()
            for part in expression.parts()
            if isinstance(part, Call) and part.function == "spread"
        )

    def roots(self, names: Iterable[str]) -> frozenset[str]:
        """The parameters, stocks, flows and built-in names that these are computed from."""
        return frozenset().union(*(self._roots[name] for name in names))

    def reached_from(self, expressions: Iterable[Expression]) -> list[str]:
        """Return every name that the expressions read, directly or not, in breadth-first order."""
        found = list(dict.fromkeys(name for e in expressions for name in sorted(e.names)))
        seen = set(found)
        for name in found:
            new = [need for need in self.needs.get(name, []) if need not in seen]
            found += new
            seen.update(new)
        return found

    def roots_of(self, expressions: Iterable[Expression]) -> frozenset[str]:
        return self.roots(name for expression in expressions for name in expression.names)

    def strata_of(self, tree: Tree) -> frozenset[str]:
        """Return the stratifications over which the expression's value varies."""
        if not isinstance(tree, Call):
            return self._strata[tree] if isinstance(tree, str) else frozenset()
        everything, contacts = frozenset(self._model.strata), self._model.contacts
        match tree.function:
            case "total":
                return everything - {tree.over} - self.picked_in(tree) if tree.over else frozenset()
            case "mix":
                weighted = map(self.strata_of, tree.arguments[1:])
                return (frozenset(c.over for c in contacts) - {tree.over}).union(*weighted)
            case "pick":
                return self.strata_of(tree.arguments[0]).difference(self._cell(tree))
            case "among":
                return frozenset([str(tree.over)])
            case "same":
                return frozenset(tree.labels)
            case "dominant":
                return frozenset()
            case "spread":
                return everything
        return frozenset().union(*map(self.strata_of, tree.arguments))

    def picked_in(self, tree: Tree) -> frozenset[str]:
        """Return the stratifications that `x[label]` has fixed at one stratum.

        `total` does not sum over these, so it counts the value once.
        """
        if not isinstance(tree, Call):
            return self._picked.get(str(tree), frozenset())
        picked = frozenset().union(*map(self.picked_in, tree.arguments))
        if tree.function == "pick":
            return picked.union(self._cell(tree))
        return picked and picked.difference(*map(self.strata_of, tree.arguments))

    def _cell(self, pick: Call) -> Cell:
        return picked_cell(pick, self._model.strata, self._model.place)

    def _refuse_unknown(self, known: set[str]) -> None:
        model = self._model
        for expression in model.expressions():
            for name in sorted(expression.names - known):
                if name.startswith("mean_days("):
                    raise expression.place.error(
                        f"{name} needs a compartment that has a dwell time",
                        suggest(name, map(mean_days_name, model.dwells)),
                    )
                raise expression.place.error(f'unknown name "{name}"', suggest(name, known))
            for part in expression.parts():
                if isinstance(part, Call) and part.function == "pick":
                    picked_cell(part, model.strata, expression.place)
                elif isinstance(part, Call) and part.function in ("among", "same"):
                    indicator(part, model.strata, expression.place)
                if isinstance(part, Call) and part.over and part.over not in model.strata:
                    raise expression.place.error(
                        f'unknown stratification "{part.over}"', suggest(part.over, model.strata)
                    )
