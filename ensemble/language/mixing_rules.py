"""Settles which people each `mix` and `dominant` describes, before a model runs.

    mix(x)         divides by the population that x belongs to
    dominant(w)    describes the people of day 0 where it scales a rate, and else those of today

Ages belong to the first population, the people. Transmission to or from another population, such
as mosquitoes, therefore passes through no contact matrix of ages, and is not divided by age.
"""

import functools
from collections.abc import Collection
from dataclasses import replace

from ensemble.language.expressions import Call, Expression, Tree, call, mapped, sum_of
from ensemble.language.model import Flow, Model
from ensemble.language.names import FIRST_SIZES, POPULATION, Names
from ensemble.language.splitting import OVER_STRATA, is_part
from ensemble.language.structure import acting_names, roots_of_tree


def with_mixing_rules(model: Model, ages: str | None = None, added: Collection[str] = ()) -> Model:
    """`ages` names the stratification by age, and `added` those that the model file lacks."""
    if len(model.populations) > 1:
        model = _mixed_within_populations(model, ages)
        if ages:
            model = _Ageless(model, ages, ages in added).model()
    return _dominant_as_on_day_zero(model)


def _dominant_as_on_day_zero(model: Model) -> Model:
    """Or a vaccine that shortens the illness would raise transmission, to keep R0 the same."""
    names, fixed = Names(model), {*model.parameters, *POPULATION, "t"}
    acting = acting_names(model, names, model.drivers())

    def as_on_day_zero(function: Call) -> Tree:
        if function.function == "dominant" and roots_of_tree(function, model, names) <= fixed:
            return replace(function, labels=(FIRST_SIZES,))
        return function

    changed = model.rewritten(lambda tree: mapped(tree, as_on_day_zero))
    return replace(
        changed,
        derived={n: (changed if n in acting else model).derived[n] for n in model.derived},
        counters={n: (changed if n in acting else model).counters[n] for n in model.counters},
    )


def _mixed_within_populations(model: Model, ages: str | None) -> Model:
    names, (first, *others) = Names(model), model.populations
    place = model.place / "populations"

    def within_its_own(function: Call) -> Tree:
        if function.function != "mix":
            return function
        own = _populations_in(model, roots_of_tree(function.arguments[0], model, names))
        if len(own) > 1:
            raise place.error(
                f"one mix() counts both {' and '.join(sorted(own))}, so it has no one population "
                "to divide by",
                "Write a mix() for each population.",
            )
        if own <= {first}:
            return function
        return replace(function, over=ages, labels=(f"size({own.pop()})",))

    sizes = {f"size({n})": Expression(n, sum_of(model.populations[n]), place / n) for n in others}
    model = model.rewritten(lambda tree: mapped(tree, within_its_own))
    return replace(model, derived={**model.derived, **sizes}, internal=model.internal | set(sizes))


def _populations_in(model: Model, names: Collection[str]) -> set[str]:
    return set(filter(None, map(model.population_of, names)))


class _Ageless:
    """Rewrites the flows in which one population acts on another."""

    def __init__(self, model: Model, ages: str, is_added: bool) -> None:
        self._model, self._names = model, Names(model)
        self._ages, self._is_added = ages, is_added
        self._copies: dict[str, Expression] = {}

    def model(self) -> Model:
        model = self._model
        flows = tuple(self._flow(flow, number) for number, flow in enumerate(model.flows))
        derived, internal = {**model.derived, **self._copies}, model.internal | set(self._copies)
        return replace(model, flows=flows, derived=derived, internal=internal)

    def _flow(self, flow: Flow, number: int) -> Flow:
        model, names, ages, size = self._model, self._names, self._ages, flow.size
        home = model.population_of(flow.source)
        if not (size and home and _populations_in(model, names.roots(size.names)) - {home}):
            return flow
        read = [size, *(model.derived[n] for n in names.reached_from([size]) if n in model.derived)]
        mixes = [x for e in read for x in e.parts() if isinstance(x, Call) and x.function == "mix"]
        meets_people = flow.source in model.people and any(not x.labels for x in mixes)

        @functools.cache
        def rewritten(tree: Tree, pooling: bool) -> Tree:
            if pooling and self._counts_by_age(tree):
                return call("total", rewritten(tree, False), over=ages)
            if isinstance(tree, Call):
                inner = pooling and tree.function not in OVER_STRATA
                tree = replace(tree, arguments=tuple(rewritten(x, inner) for x in tree.arguments))
                ageless = tree.function in ("mix", "dominant") and not meets_people
                return replace(tree, over=ages) if ageless else tree
            if not (definition := model.derived.get(str(tree))) or is_part(str(tree)):
                return tree
            name = f"{tree} in flow {number}{' for all ages' * pooling}"
            self._copies[name] = replace(definition, tree=rewritten(definition.tree, pooling))
            return name

        tree, source = rewritten(size.tree, self._is_added), str(flow.source)
        if flow.rate:
            return replace(flow, rate=replace(size, tree=tree))
        if self._is_added and not flow.supply:
            tree = call("*", tree, call("/", source, call("total", source, over=ages)))
        return replace(flow, asked=replace(size, tree=tree))

    def _counts_by_age(self, tree: Tree) -> bool:
        """Whether it is a number of people or things of which each age holds a part."""
        model, names = self._model, self._names
        if self._ages not in names.strata_of(tree):
            return False
        if isinstance(tree, Call):
            return tree.function in ("total", "spread", "pick")
        name = str(tree)
        if name in model.parameters:
            return name in model.amounts or names.kinds.counts_in_each(name)
        return is_part(name) or (
            name not in model.derived and names.kind_of(name).adds_up is not False
        )
