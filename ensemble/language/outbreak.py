"""Who is infected, and whether an outbreak has died out, as a model's flows show it."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace

from ensemble.language.expressions import Call, Expression, Tree
from ensemble.language.model import Counter, Flow, Model
from ensemble.language.names import Names
from ensemble.language.structure import roots_of_tree

# No model file can have these names.
DIED_OUT, UNDECIDED = "outbreak died out", "outbreak undecided"
_INFECTIONS, _SO_FAR = "outbreak infections", "outbreak size"
_TRACE = 1e-6
_KEEP_ZERO = {"/", "^", "negate", "abs", "sqrt", "tanh", "total", "mix", "pick", "spread", ">"}

Edge = tuple[str, str]


def _drivers(tree: Tree, stocks: set[str], model: Model, names: Names) -> set[str]:
    """If it is 0 without any of these stocks: those of which each alone can make it more."""

    def vanishes(empty: set[str]) -> bool:
        known: dict[str, float | None] = dict.fromkeys(empty, 0.0)
        for name in filter(model.derived.__contains__, names.order):
            known[name] = _value(model.derived[name].tree, known)
        return _value(tree, known) == 0

    read = roots_of_tree(tree, model, names) & stocks
    return (
        {name for name in read if not vanishes(set(read) - {name})}
        if vanishes(set(read))
        else set()
    )


def _value(tree: Tree, known: Mapping[str, float | None]) -> float | None:
    """As far as zeros decide it, and else None."""
    if not isinstance(tree, Call):
        return known.get(tree) if isinstance(tree, str) else tree
    values = [_value(argument, known) for argument in tree.arguments]
    first, last = values[0], values[-1]
    match tree.function:
        case "*" | "min" | "and" if 0 in values:
            return 0.0
        case "+" | "-" if first is not None and last is not None:
            return first + last if tree.function == "+" else first - last
        case "if":
            return last if first == 0 or values[1] == last else None
        case "max" if all(value == 0 for value in values):
            return 0.0
        case "exp" if first == 0:
            return 1.0
        case "^" if first == 1 or last == 0:
            return 1.0
    return 0.0 if first == 0 and tree.function in _KEEP_ZERO else None


def _reached(start: Iterable[str], edges: set[Edge]) -> set[str]:
    ahead = list(start)
    for name in ahead:
        ahead += {b for a, b in edges if a == name and b not in ahead}
    return set(ahead)


def find_infection(model: Model, arrivals: bool = False) -> tuple[list[Flow], set[str]]:
    """The flows that infect, and the compartments and counters that hold infection.

    Those lie on a circle: each fills or drives the next, and a flow on it takes in new people.
    Births look like the infections of a branching process, so `arrivals` count only on request.
    """
    names, stocks = Names(model), {*model.compartments, *model.counters}
    flows = [f for f in model.flows if f.target and not (f.supply or f.keeps_place)]
    driven = {
        flow: of
        for flow in flows
        if (size := flow.rate or flow.asked)
        and (of := _drivers(size.tree, stocks - {flow.source}, model, names))
    }
    edges = {(f.source, str(f.target)) for f in flows if f.source and f not in driven}
    edges |= {(x, f.name) for f in model.flows if f.name for x in driven.get(f, [str(f.source)])}
    for name, counter in model.counters.items():
        feeding = (stocks | set(model.flow_names)) & names.roots(counter.change.names)
        edges |= {(other, name) for other in feeding}

    def on_circles(candidates: list[Flow]) -> tuple[list[Flow], set[str]]:
        forward = edges | {(x, str(flow.target)) for flow in candidates for x in driven[flow]}
        back = {(b, a) for a, b in forward}
        found = {
            f: _reached([str(f.target)], forward) & _reached(driven[f], back) for f in candidates
        }
        infected = set().union(*found.values())
        return [f for f in found if found[f] and f.source not in infected], infected & stocks

    infecting, infected = on_circles([flow for flow in driven if flow.source])
    return on_circles(list(driven)) if arrivals and not infecting else (infecting, infected)


def with_outbreak(model: Model, size: float | None) -> Model:
    """Adds DIED_OUT and UNDECIDED, if an infection is found.

    An outbreak is small below `size` infections. By default that is N^(2/3), the size that an
    outbreak at R0 = 1 can reach by chance.
    """
    infecting, infected = find_infection(model, arrivals=size is not None)
    if not infecting:
        return model

    def is_stratified(name: Tree) -> bool:
        return name not in model.counters or model.counters[str(name)].by != frozenset()

    def formula(tree: Tree) -> Expression:
        return Expression("", tree, model.place)

    def total(names: Iterable[str]) -> Tree:
        terms: list[Tree] = [*sorted(names)]
        each = [Call("total", (x,)) if is_stratified(x) else x for x in terms]
        return functools.reduce(lambda a, b: Call("+", (a, b)), each)

    flows = [replace(f, name=f.name or _INFECTIONS) if f in infecting else f for f in model.flows]
    counted = total({flow.name or _INFECTIONS for flow in infecting})
    small = Call("<", (_SO_FAR, Call("^", ("N", 2 / 3)) if size is None else size))
    # A counter, such as of germs in water, only fades.
    faded = Call("<", (total(infected), _TRACE))
    derived = {
        DIED_OUT: formula(Call("and", (small, faded))),
        UNDECIDED: formula(Call("and", (small, Call("not", (faded,))))),
    }
    return replace(
        model,
        flows=tuple(flows),
        counters={**model.counters, _SO_FAR: Counter(formula(0.0), formula(counted), frozenset())},
        derived={**model.derived, **derived},
        internal=model.internal | {*derived, _SO_FAR, _INFECTIONS},
    )
