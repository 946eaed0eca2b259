"""Adds to a stochastic model the metrics of whether its outbreak has died out."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from ensemble.language.expressions import Expression, Tree, call, sum_of
from ensemble.language.model import Counter, Flow, Model

# No model file can have these names.
DIED_OUT, UNDECIDED, OVER = "outbreak died out", "outbreak undecided", "outbreak over"
_INFECTIONS, _SO_FAR = "outbreak infections", "outbreak size"
_TRACE = 1e-6


def with_outbreak(
    model: Model, infecting: Collection[Flow], infected: Iterable[str], size: float | None
) -> Model:
    """The model with the derived values DIED_OUT, UNDECIDED and OVER.

    An outbreak is over when nobody is infected, and has died out if it was still small by then. It
    is small below `size` infections. By default that is N^(2/3), the size that an outbreak at
    R0 = 1 can reach by chance.
    """

    def is_stratified(name: str) -> bool:
        return name not in model.counters or model.counters[name].by != frozenset()

    def formula(tree: Tree) -> Expression:
        return Expression("", tree, model.place)

    def total(names: Iterable[str]) -> Tree:
        return sum_of(call("total", x) if is_stratified(x) else x for x in sorted(names))

    flows = [replace(f, name=f.name or _INFECTIONS) if f in infecting else f for f in model.flows]
    counted = total({flow.name or _INFECTIONS for flow in infecting})
    small = call("<", _SO_FAR, call("^", "N", 2 / 3) if size is None else size)
    # A counter, such as of germs in water, only fades.
    faded = call("<", total(infected), _TRACE)
    derived = {
        DIED_OUT: formula(call("and", small, faded)),
        UNDECIDED: formula(call("and", small, call("not", faded))),
        OVER: formula(faded),
    }
    return replace(
        model,
        flows=tuple(flows),
        counters={**model.counters, _SO_FAR: Counter(formula(0.0), formula(counted), frozenset())},
        derived={**model.derived, **derived},
        internal=model.internal | {*derived, _SO_FAR, _INFECTIONS},
    )
