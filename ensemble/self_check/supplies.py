"""Twins for supplies that give out more than was meant."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ensemble.dynamics import routes
from ensemble.dynamics.chance import Deterministic
from ensemble.dynamics.rates import Rates
from ensemble.inputs.place import Place
from ensemble.language.expressions import Call, Expression, Tree, as_text, call, sum_of
from ensemble.language.labels import among
from ensemble.language.model import Flow, Model
from ensemble.language.splitting import as_written
from ensemble.language.values import warning_at
from ensemble.self_check.twins import Twins, with_model
from ensemble.study.study import Study


def shared_supplies(twins: Twins, trials: Sequence[Rates]) -> Iterator[str]:
    """Warn of flows that each give out the whole of one named number a day."""
    study, model = twins.study, twins.study.model
    entries: dict[Place, list[Flow]] = {}
    for flow in (flow for flow in model.flows if flow.supply):
        entries.setdefault(flow.place, []).append(flow)
    sizes = {place: flows[0].asked for place, flows in entries.items() if flows[0].asked}
    for name in study.layout.names.reached_from(sizes.values()) if len(sizes) > 1 else ():
        sharing = max((_overdrawing(x, study.days, name, sizes) for x in trials), key=len)
        if not sharing:
            continue
        waiting = {place: _eligible(model, entries[place], name) for place in sharing}
        parts = {
            place: call("/", call("*", name, own), sum_of(waiting.values()))
            for place, own in waiting.items()
        }
        flows = (
            replace(f, asked=replace(sizes[f.place], tree=parts[f.place]))
            if f.place in parts
            else f
            for f in model.flows
        )
        twin = with_model(study, replace(model, flows=tuple(flows)))
        if moved := twins.describe_difference(twins.curves(twin), "if they share it"):
            mends = " and ".join(f'"supply: {as_text(as_written(x))}"' for x in parts.values())
            yield warning_at(
                sharing[-1],
                f"{len(sharing)} flows each give out {as_text(as_written(name))} a day. {moved} To "
                f"share it, write {mends}. For supplies of their own, give each its own parameter.",
            )
        return


def repeated_amounts(study: Study) -> Iterator[str]:
    """Warn of a total a day that one entry asks for in full from each of its sources."""
    model = study.model
    asking = [flow for flow in model.flows if flow.source and not (flow.supply or flow.backward)]
    sources = Counter(flow.place for flow in asking)
    for place, size in {f.place: f.asked for f in asking if sources[f.place] > 1}.items():
        read = study.layout.names.roots_of([size] if size else [])
        if (amounts := read.intersection(model.amounts)) and read.isdisjoint(model.compartments):
            yield warning_at(
                place / "people_per_day",
                f"{min(amounts)} is a total, but each of the {sources[place]} sources gives that "
                'many people a day. To share it among them, write "supply" for "people_per_day". '
                "For that many from each, write a flow for each.",
            )


def doses_in_each_stratum(twins: Twins) -> Iterator[str]:
    """Warn of one unmarked number a day that each of the model's own strata takes in full."""
    study, model, names = twins.study, twins.study.model, twins.study.layout.names
    for flow in model.flows:
        if not (flow.source and flow.asked) or flow.supply or flow.move or flow.backward:
            continue
        read = names.roots_of([flow.asked]) - {"t"}
        unmarked = [x for x in sorted(read - {*model.kinds}) if names.kinds.counts_in_each(x)]
        if not (unmarked and read <= model.parameters.keys()) or names.strata_of(flow.asked.tree):
            continue
        acts = routes.confined(model, flow, np.ones(model.shape))
        added = tuple(model.axis_of(key) for key in study.added_strata)
        if (cells := np.count_nonzero(np.max(acts, added))) < 2:
            continue
        part = replace(flow.asked, tree=call("/", flow.asked.tree, float(cells)))
        flows = tuple(replace(f, asked=part) if f is flow else f for f in model.flows)
        twin = with_model(study, replace(model, flows=flows))
        if moved := twins.describe_difference(twins.curves(twin), "if they share it"):
            yield warning_at(
                flow.asked.place,
                f"Each of {cells} strata takes the whole of {unmarked[0]} a day. {moved} To share "
                f'it, add "kinds: {{{unmarked[0]}: amount}}" to the model. For that many in each, '
                'give the parameter "by".',
            )
            return


def _eligible(model: Model, flows: Sequence[Flow], shared: str) -> Tree:
    """A formula for the people whom one entry's supply can reach, while it gives any."""
    flow = flows[0]
    assert flow.asked
    strata = dict(flow.only)
    if flow.move and flow.keeps_place and flow.move.to in (labels := model.strata[flow.move.over]):
        strata.setdefault(flow.move.over, [x for x in labels if x != flow.move.to])
    people = sum_of(str(each.source) for each in flows)
    for key, chosen in strata.items():
        people = call("*", people, Call("among", (1.0,), key, labels=tuple(chosen)))
    if flow.asked.tree == shared:
        return call("total", people)
    return call("*", call("total", people), call("/", flow.asked.tree, shared))


def _overdrawing(rates: Rates, days: int, name: str, sizes: dict[Place, Expression]) -> list[Place]:
    """The supplies that grow with this value, if together they can pass it but none does alone."""
    state = rates.trial_states(12, days)
    scope = rates.at(state).scope
    if np.size(whole := scope[name]) > 1 and np.ndim(whole) <= len(rates.model.shape):
        whole = np.sum(whole)
    doubled = rates.at(state | {name: 2 * scope[name]}).scope
    given = {
        place: value
        for place, size in sizes.items()
        if np.any(value := scope.value(size))
        and np.allclose(doubled.value(size), 2 * value)
        and np.all(value <= whole * (1 + 1e-9))
    }
    is_a_number_a_day = name in rates.model.parameters or name in rates.model.derived
    return list(given) if is_a_number_a_day and np.any(sum(given.values()) > 1.001 * whole) else []


def forgotten_coverage(twins: Twins) -> Iterator[str]:
    """Warn if people who move on, say to a second dose, stop counting as covered."""
    study, model = twins.study, twins.study.model
    for place, group in itertools.groupby(model.flows, lambda flow: flow.place):
        flow, supply = (first := next(group)), first.supply
        if not (supply and supply.coverage and supply.covered and flow.move):
            continue
        if supply.covered.place != supply.coverage.place or len(labels := _onward(twins, flow)) < 2:
            continue
        picks = [Call("pick", ("stratum_size",), labels=(f"{flow.move.over}={x}",)) for x in labels]
        text = " + ".join(f"stratum_size[{flow.move.over}={label}]" for label in labels)
        covered = replace(supply, covered=Expression(text, sum_of(picks), place))
        flows = (replace(f, supply=covered) if f.place == place else f for f in model.flows)
        twin = with_model(study, replace(model, flows=tuple(flows)))
        if moved := twins.describe_difference(twins.curves(twin), "if they still count"):
            yield warning_at(
                supply.coverage.place,
                f"Only those in {labels[0]} count as covered, so whoever moves on to "
                f"{' or '.join(labels[1:])} makes room for another. {moved} Add "
                f'covered: "{text}", or name those who count under "covered".',
            )


def _onward(twins: Twins, supplied: Flow) -> list[str]:
    """The label that a supply leads to, and those to which other moves carry people from there.

    People who return to where the supply began, as when protection wanes, do need it again.
    """
    model = twins.study.model
    assert supplied.move
    key, found = supplied.move.over, [supplied.move.to]
    labels = model.strata[key]
    needing = supplied.only.get(key, [x for x in labels if x != found[0]][:1])
    moves = [
        f for f in model.movements if f.move and f.move.over == key and f.place != supplied.place
    ]
    for label in found:
        there = among({key: [label]}, model.strata, model.place) * np.ones(model.shape)
        for flow in moves:
            arrived = routes.carried(
                model, flow, routes.confined(model, flow, there), Deterministic()
            )
            reached = np.moveaxis(arrived, model.axis_of(key), 0).reshape(len(labels), -1).any(1)
            found += [x for x in itertools.compress(labels, reached) if x not in (*found, *needing)]
    return found
