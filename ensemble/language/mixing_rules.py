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
from ensemble.language.splitting import OVER_STRATA, is_part, population_parameter
from ensemble.language.structure import acting_names, roots_of_tree


def with_mixing_rules(model: Model, ages: str | None = None, added: Collection[str] = ()) -> Model:
    """Apply the rules above.

    `ages` names the stratification by age, and `added` those that the model file lacks.
    """
    if len(model.populations) > 1:
        model = _mixed_within_populations(model, ages)
        if ages:
            model = _Ageless(model, ages, ages in added).model()
    return _dominant_as_on_day_zero(model)


def _dominant_as_on_day_zero(model: Model) -> Model:
    """Make each `dominant` that scales a rate keep the strata's sizes of day 0.

    Otherwise a vaccine that shortens the illness would raise transmission, to keep R0 the same.
    """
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
    """Rewrites the flows in which one population acts on another.

    If a study added the ages, a person's flow reads every count summed over them. A vector's flow
    is the mean over the ages, weighted by their sizes, of what it would be if everyone were of that
    age. So a weight by age applies to the people who are bitten, however it is written.
    """

    def __init__(self, model: Model, ages: str, is_added: bool) -> None:
        self._model, self._names = model, Names(model)
        self._ages, self._is_added = ages, is_added
        self._copies: dict[str, Expression] = {}
        #: For a derived rate at which vectors infect people, the copy that its flow reads.
        self._forces: dict[str, Expression] = {}

    def model(self) -> Model:
        model = self._model
        flows = tuple(self._flow(flow, number) for number, flow in enumerate(model.flows))
        derived, internal = {**model.derived, **self._copies}, model.internal | set(self._copies)
        model = replace(model, flows=flows, derived=derived, internal=internal)
        # As an output, such a rate must be the one that its flow used.
        acting = acting_names(model, Names(model), model.drivers())
        forces = {name: copy for name, copy in self._forces.items() if name not in acting}
        return replace(model, derived=derived | forces)

    def _flow(self, flow: Flow, number: int) -> Flow:
        model, names, size = self._model, self._names, flow.size
        home = model.population_of(flow.source)
        if not (size and home and _populations_in(model, names.roots(size.names)) - {home}):
            return flow
        read = [size, *(model.derived[n] for n in names.reached_from([size]) if n in model.derived)]
        mixes = [x for e in read for x in e.parts() if isinstance(x, Call) and x.function == "mix"]
        of_people, source = flow.source in model.people, str(flow.source)
        keeps_matrix = of_people and any(not x.labels for x in mixes)

        @functools.cache
        def rewritten(tree: Tree, pooling: bool) -> Tree:
            if pooling and self._counts_by_age(tree):
                count = rewritten(tree, False)
                return (
                    self._sum(count) if of_people or self._is_vector(tree) else self._scaled(count)
                )
            if isinstance(tree, Call):
                inner = pooling and tree.function not in OVER_STRATA
                tree = replace(tree, arguments=tuple(rewritten(x, inner) for x in tree.arguments))
                ageless = tree.function in ("mix", "dominant") and not keeps_matrix
                return replace(tree, over=self._ages) if ageless else tree
            if not (definition := model.derived.get(str(tree))) or is_part(str(tree)):
                return tree
            name = f"{tree} in flow {number}{' for all ages' * pooling}"
            self._copies[name] = replace(definition, tree=rewritten(definition.tree, pooling))
            if pooling and of_people and flow.rate and self._is_force(str(tree)):
                self._forces[str(tree)] = self._copies[name]
            return name

        tree = rewritten(size.tree, self._is_added)
        if self._is_added and not flow.supply:
            if not of_people:
                weighted = call("if", "stratum_size", call("*", "stratum_size", tree), 0.0)
                tree = call("/", self._sum(weighted), self._sum("stratum_size"))
            if flow.asked:
                tree = call("*", tree, call("/", source, self._sum(source)))
        size = replace(size, tree=tree)
        return replace(flow, rate=size) if flow.rate else replace(flow, asked=size)

    def _sum(self, count: Tree) -> Tree:
        return call("total", count, over=self._ages)

    def _scaled(self, count: Tree) -> Tree:
        """What one age's count would be if everyone were of that age."""
        return call("/", call("*", count, self._sum("stratum_size")), "stratum_size")

    def _is_vector(self, tree: Tree) -> bool:
        model, roots = self._model, roots_of_tree(tree, self._model, self._names)
        return any(model.population_of(name) for name in roots.difference(model.people))

    def _is_force(self, derived: str) -> bool:
        """Whether a derived value relates a number of vectors to a number of people."""
        model, roots = self._model, self._names.roots([derived])
        people = {*POPULATION, *model.people, population_parameter(model, self._names)}
        return self._is_vector(derived) and not roots.isdisjoint(people)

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
