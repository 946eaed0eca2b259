"""Who is infected, and whether an outbreak has died out, as a model's flows show it."""

import functools
from collections.abc import Iterable
from dataclasses import replace

from ensemble.language.expressions import Call, Expression, Tree
from ensemble.language.model import Counter, Flow, Model
from ensemble.language.names import Names

# No model file can have these names.
DIED_OUT, UNDECIDED = "outbreak died out", "outbreak undecided"
_INFECTIONS, _SO_FAR = "outbreak infections", "outbreak size"


def _drivers(model: Model) -> dict[Flow, set[str]]:
    """The other compartments that each flow grows with. A divisor, such as S + I + R, is none."""
    of_name = {name: {name} for name in model.compartments}

    def of(tree: Tree) -> set[str]:
        if not isinstance(tree, Call):
            return of_name.get(str(tree), set())
        parts = {"/": tree.arguments[:1], "if": tree.arguments[1:]}.get(tree.function)
        return set().union(*map(of, parts or tree.arguments))

    for name in filter(model.derived.__contains__, Names(model).order):
        of_name[name] = of(model.derived[name].tree)
    return {
        flow: of(size.tree) - {flow.source}
        for flow in model.flows
        if (size := flow.rate or flow.asked) and not (flow.supply or flow.keeps_place)
    }


def _reached(start: Iterable[str | None], steps: set[tuple[str | None, str | None]]) -> set[str]:
    ahead = list(start)
    for name in ahead:
        ahead += {b for a, b in steps if name and a == name and b not in ahead}
    return {name for name in ahead if name}


def infection_flows(model: Model) -> dict[Flow, set[str]]:
    """Those that lead to the very compartments that speed them up, with all on the way there."""
    drivers = _drivers(model)
    steps = {(flow.source, flow.target) for flow in model.flows if not drivers.get(flow)}
    back = {(b, a) for a, b in steps}
    found = {f: _reached([f.target], steps) & _reached(of, back) for f, of in drivers.items()}
    return {flow: infected for flow, infected in found.items() if infected}


def with_outbreak(model: Model, size: float | None) -> Model:
    """Adds DIED_OUT and UNDECIDED, if people infect each other.

    An outbreak is small below `size` infections. By default that is N^(2/3), the size that an
    outbreak at R0 = 1 can reach by chance.
    """
    if not (infecting := infection_flows(model)):
        return model

    def formula(tree: Tree) -> Expression:
        return Expression("", tree, model.place)

    def total(names: Iterable[str]) -> Tree:
        terms: list[Tree] = [*sorted(names)]
        return Call("total", (functools.reduce(lambda a, b: Call("+", (a, b)), terms),))

    flows = [replace(f, name=f.name or _INFECTIONS) if f in infecting else f for f in model.flows]
    counted = total({flow.name or _INFECTIONS for flow in infecting})
    small = Call("<", (_SO_FAR, Call("^", ("N", 2 / 3)) if size is None else size))
    infected = total(set().union(*infecting.values()))
    derived = {
        DIED_OUT: formula(Call("and", (small, Call("==", (infected, 0.0))))),
        UNDECIDED: formula(Call("and", (small, Call(">", (infected, 0.0))))),
    }
    return replace(
        model,
        flows=tuple(flows),
        counters={**model.counters, _SO_FAR: Counter(formula(0.0), formula(counted), frozenset())},
        derived={**model.derived, **derived},
        internal=model.internal | {*derived, _SO_FAR, _INFECTIONS},
    )
