"""Parameters that a model marks as amounts are totals, and each stratum gets a part of them.

The parts are worked out where the amount is used, so it makes no difference whether its value
is a number, a draw, a scenario's or an intervention's.
"""

import functools
import re
from collections.abc import Callable
from dataclasses import replace

from ensemble.language.expressions import COMPARISONS, Call, Expression, Tree
from ensemble.language.model import Flow, Model
from ensemble.language.names import Names

OVER_STRATA = ("total", "mix", "dominant", "spread", "pick")


def shares_name(amount: str) -> str:
    """The parameter, if there is one, in proportion to which this amount is split."""
    return f"shares({amount})"


def part_name(amount: str) -> str:
    return f"part({amount})"


def is_part(name: str) -> bool:
    return name.startswith("part(")


def as_written(tree: Tree) -> Tree:
    """Restore the model file's own names in a tree that was split, for use in a message."""
    if isinstance(tree, Call):
        return replace(tree, arguments=tuple(map(as_written, tree.arguments)))
    if isinstance(tree, str):
        return re.sub(r"^(?:part|unsplit)\((.*)\)$", r"\1", tree.partition(" in flow ")[0])
    return tree


def population_parameter(model: Model, names: Names) -> str | None:
    """Return the name of the parameter that gives the population's size, if there is one.

    It is `population` if the initial values read that, and else the largest number of people that
    they read.
    """
    initials = [model.compartments[name].initial for name in model.people]
    starting = names.roots_of(initials)
    if "population" in starting:
        return "population"
    parts = [part for initial in initials for part in initial.parts()]
    written = max((part for part in parts if isinstance(part, float)), default=0)
    sizes = {
        name: size
        for name in sorted(starting)
        if (size := model.parameters[name].magnitude) >= written
        and (name in model.amounts or names.kinds.counts_in_each(name))
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def split_amounts(model: Model) -> Model:
    """Return the model rewritten so that each amount is divided among the strata."""
    everything = {key for key, labels in model.strata.items() if len(labels) > 1}
    if everything and model.amounts:
        model = _Splitter(model, everything).model()
    return _spread_within_only(model)


def _spread_within_only(model: Model) -> Model:
    """Confine each `spread` in a flow's size to the flow's `only` strata, so that none is lost."""
    derived, names = dict(model.derived), Names(model)

    def confined(flow: Flow, number: int) -> Flow:
        if not (flow.asked and flow.only) or flow.supply:
            return flow
        masks = [Call("among", (1.0,), key, labels=tuple(x)) for key, x in flow.only.items()]
        renamed: dict[Tree, str] = {}

        def within(tree: Tree) -> Tree:
            if not isinstance(tree, Call):
                return renamed.get(tree, tree)
            if tree.function == "spread":
                weights = functools.reduce(lambda a, b: Call("*", (a, b)), masks, tree.arguments[1])
                return replace(tree, arguments=(tree.arguments[0], weights))
            if tree.function in OVER_STRATA:
                return tree
            return replace(tree, arguments=tuple(map(within, tree.arguments)))

        for name in filter(model.derived.__contains__, names.order):
            if (tree := within(model.derived[name].tree)) != model.derived[name].tree:
                renamed[name] = f"{name} in flow {number}"
                derived[renamed[name]] = replace(model.derived[name], tree=tree)
        return replace(flow, asked=replace(flow.asked, tree=within(flow.asked.tree)))

    flows = tuple(confined(flow, i) for i, flow in enumerate(model.flows))
    added = derived.keys() - model.derived.keys()
    return replace(model, flows=flows, derived=derived, internal=model.internal | added)


def factors(tree: Tree) -> tuple[list[Tree], list[Tree]]:
    """Return the factors of a product's numerator, and those of its denominator."""
    if not isinstance(tree, Call) or tree.function not in ("*", "/"):
        return [tree], []
    (above, below), last = factors(tree.arguments[0]), factors(tree.arguments[1])
    more_above, more_below = last if tree.function == "*" else last[::-1]
    return above + more_above, below + more_below


class _Splitter:
    def __init__(self, model: Model, everything: set[str]) -> None:
        self._model, self._names = model, Names(model)
        self._split = [name for name in model.amounts if everything - model.parameters[name].by]
        self._population = population_parameter(model, self._names)

    def model(self) -> Model:
        model, parts, whole = self._model, self._rewrite(self._parts), self._rewrite(self._whole)
        added = {
            part_name(name): Expression(name, self._spread(name), model.place / "kinds" / name)
            for name in self._split
        }
        added |= {
            f"unsplit({name})": self._rewrite(self._unsplit)(expression)
            for name, expression in model.derived.items()
            if self._reads_split(name)
        }
        compartments = {
            n: replace(c, initial=parts(c.initial)) for n, c in model.compartments.items()
        }
        derived = {name: parts(value) for name, value in model.derived.items()} | added

        def split(flow: Flow) -> Flow:
            asked = flow.asked and (whole if flow.supply else parts)(flow.asked)
            return replace(
                flow,
                rate=flow.rate and parts(flow.rate),
                asked=asked,
                shares={care: parts(share) for care, share in flow.shares.items()},
            )

        counters = {}
        for name, counter in model.counters.items():
            use = whole if counter.by == frozenset() else parts
            counters[name] = replace(
                counter, initial=use(counter.initial), change=use(counter.change)
            )
        pools = {pool: whole(size) for pool, size in model.capacity.pools.items()}
        return replace(
            model,
            compartments=compartments,
            flows=tuple(map(split, model.flows)),
            events=tuple(map(split, model.events)),
            counters=counters,
            derived=derived,
            capacity=replace(model.capacity, pools=pools),
            internal=model.internal | set(added),
        )

    def _rewrite(self, change: Callable[[Tree], Tree]) -> Callable[[Expression], Expression]:
        return lambda expression: replace(expression, tree=change(expression.tree))

    def _spread(self, name: str) -> Tree:
        weights = 1.0 if self._population in (None, name) else self._parts(str(self._population))
        if shares_name(name) in self._model.parameters:
            weights = Call("spread", (shares_name(name), weights))
        return Call("spread", (name, weights))

    def _reads_split(self, name: str) -> bool:
        return not self._names.roots([name]).isdisjoint(self._split)

    def _parts(self, tree: Tree) -> Tree:
        """Rewrite the tree so that each amount means one stratum's part of it."""
        if not isinstance(tree, Call):
            return part_name(str(tree)) if tree in self._split else tree
        if self._shares_out(tree):
            return self._with_whole_factors(tree)
        uses = [self._parts] * len(tree.arguments)
        if tree.function == "spread":
            uses[0] = self._to_spread
        elif tree.function == "/" and self._is_overall(tree.arguments[0], as_factor=True):
            uses[1] = self._whole
        elif tree.function in COMPARISONS and any(map(self._is_overall, tree.arguments)):
            uses = [self._whole] * 2
        return replace(
            tree, arguments=tuple(u(a) for u, a in zip(uses, tree.arguments, strict=True))
        )

    def _shares_out(self, tree: Call) -> bool:
        """Whether the expression already splits an amount, as `doses * S / total(S)` does."""
        above, below = factors(tree)
        weights = [x for x in above if x not in self._split and self._names.strata_of(x)]
        overall = any(x == "N" or self._is_overall(x) for x in below)
        return overall and bool(weights) and any(x in self._split for x in above)

    def _with_whole_factors(self, tree: Tree) -> Tree:
        if isinstance(tree, Call) and tree.function in ("*", "/"):
            return replace(tree, arguments=tuple(map(self._with_whole_factors, tree.arguments)))
        return self._whole(tree) if tree in self._split else self._parts(tree)

    def _unsplit(self, tree: Tree) -> Tree:
        """Rewrite the tree so that each amount means the value that was given for it."""
        if not isinstance(tree, Call):
            derived = tree in self._model.derived and self._reads_split(str(tree))
            return f"unsplit({tree})" if derived else tree
        if tree.function in OVER_STRATA:
            return self._parts(tree)
        return replace(tree, arguments=tuple(map(self._unsplit, tree.arguments)))

    def _to_spread(self, tree: Tree, along: frozenset[str] = frozenset()) -> Tree:
        """Rewrite what `spread` shares out. It stays split by the strata that the study gives.

        An amount that is added to one given by age is split `along` the ages too, or each age would
        get the whole of it.
        """
        model, kept = self._model, along | self._given_by(tree)
        if not kept or (isinstance(tree, Call) and tree.function in OVER_STRATA):
            return self._unsplit(tree)
        if isinstance(tree, Call):
            along = kept if tree.function in ("+", "-", "min", "max") else along
            return replace(tree, arguments=tuple(self._to_spread(x, along) for x in tree.arguments))
        if tree in model.derived and self._reads_split(str(tree)):
            return self._to_spread(model.derived[str(tree)].tree, along)
        if tree not in self._split or kept == model.parameters[str(tree)].by:
            return tree
        summed = (key for key in model.strata if key not in kept)
        return functools.reduce(lambda x, key: Call("total", (x,), key), summed, self._parts(tree))

    def _given_by(self, tree: Tree) -> frozenset[str]:
        """Return the stratifications by which a study gives the amounts in a tree."""
        amounts = {*self._model.amounts, self._population}
        names = self._names.roots(Expression("", tree, self._model.place).names) & amounts
        given = (self._model.parameters.get(x) for name in names for x in (name, shares_name(name)))
        return frozenset().union(*(parameter.by for parameter in given if parameter))

    def _whole(self, tree: Tree) -> Tree:
        """Rewrite the tree so that each amount means its sum over all strata."""
        if tree in self._model.amounts and self._names.strata_of(tree):
            return Call("total", (self._parts(tree),))
        if isinstance(tree, Call) and tree.function not in OVER_STRATA:
            return replace(tree, arguments=tuple(map(self._whole, tree.arguments)))
        return self._unsplit(tree)

    def _is_overall(self, tree: Tree, as_factor: bool = False) -> bool:
        """Whether the tree counts people over all strata, as `total(I)` does."""
        if isinstance(tree, str):
            moving = self._names.roots([tree]) - {*self._model.parameters, "t"}
            counts = bool(moving and self._names.kind_of(tree).adds_up)
            return counts and not self._names.strata_of(tree)
        if not isinstance(tree, Call):
            return False
        if tree.function == "total":
            return not self._names.strata_of(tree)
        if tree.function not in ("*", "+", "-") or (self._names.strata_of(tree) and not as_factor):
            return False
        return any(self._is_overall(argument, as_factor) for argument in tree.arguments)
