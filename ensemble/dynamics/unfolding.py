"""Rewrites a model whose states of infection are strata, so that they are compartments.

With the labels s and i, the compartment P becomes "P s" and "P i", each occupied in its own stratum
alone. A move from s to i is then a flow between two compartments, in which an infection can be
found. P itself becomes a derived value, so every formula stays as it was written.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics.infection import species_of
from ensemble.dynamics.rates import Rates
from ensemble.dynamics.scope import Layout
from ensemble.language.expressions import Call, Expression, Tree, call, mean_days_name, sum_of
from ensemble.language.labels import among
from ensemble.language.model import Flow
from ensemble.language.names import Names


def unfolded(rates: Rates, days: int, key: str) -> Layout | None:
    """Return the model unfolded along `key`, if the state drives a move there and it can be."""
    model, labels = rates.model, rates.model.strata[key]
    moves = [flow for flow in model.movements if flow.move and flow.move.over == key]
    read = rates.layout.names.roots_of(f.size for f in moves if f.size and not f.supply)
    names = frozenset().union(*(species_of(model, f.target) for f in moves if f.target))
    if (
        read.isdisjoint([*model.compartments, *model.counters])
        or any(flow.move and flow.move.to not in (*labels, "next") for flow in moves)
        # A flow between compartments begins a new stay, which only an exponential one allows.
        or any(rates.layout.stages.get(str(f.source), 1) > 1 for f in moves if f.keeps_place)
        or any(who in names for who, _ in model.capacity.claims)
    ):
        return None
    people = rates.at(rates.trial_states(12, days)).people

    def parts(name: str) -> list[str]:
        return [f"{name} {label}" for label in labels] if name in names else [name]

    def within(label: str, tree: Tree) -> Tree:
        return call("*", tree, Call("among", (), key, labels=(label,)))

    def copies(flow: Flow) -> Iterator[Flow]:
        if (flow.source or flow.target) not in names:
            yield flow
            return
        # A copy that never moves anyone would join states that the model keeps apart.
        acts = [np.any(people[flow] * among({key: [x]}, model.strata, flow.place)) for x in labels]
        for i, label in enumerate(labels):
            to = flow.move.to if flow.move and flow.move.over == key else label
            if acts[i] or (not any(acts) and label in flow.only.get(key, labels)):
                j = labels.index(to) if to in labels else min(i + 1, len(labels) - 1)
                yield replace(
                    flow,
                    source=flow.source and parts(flow.source)[i],
                    target=flow.target and parts(flow.target)[j],
                    only={**flow.only, key: [label]},
                )

    def all_copies(flows: Sequence[Flow]) -> tuple[Flow, ...]:
        return tuple(copy for flow in flows for copy in copies(flow))

    compartments = {n: c for n, c in model.compartments.items() if n not in names}
    trees: dict[str, Tree] = {}
    for name in sorted(names):
        whole, own = model.compartments[name], dict(zip(labels, parts(name), strict=True))
        for label, part in own.items():
            initial = replace(whole.initial, tree=within(label, whole.initial.tree))
            compartments[part] = replace(whole, initial=initial)
        # Trial states fill every stratum of a part, and N counts them all.
        trees[name] = sum_of(within(x, call("total", part, over=key)) for x, part in own.items())
        if whole.dwell:
            trees[mean_days_name(name)] = mean_days_name(own[labels[0]])
    model = replace(
        model,
        compartments=compartments,
        populations={
            population: tuple(part for name in own for part in parts(name))
            for population, own in model.populations.items()
        },
        flows=all_copies(model.flows),
        events=all_copies(model.events),
        derived={**model.derived, **{n: Expression("", x, model.place) for n, x in trees.items()}},
    )
    stages = {part: count for name, count in rates.layout.stages.items() for part in parts(name)}
    return replace(rates.layout, model=model, names=Names(model), stages=stages)
