"""Where a study's strata are likely to make its model mean something else than was intended."""

from collections.abc import Collection, Iterable, Iterator

from ensemble.language.expressions import Call, Tree
from ensemble.language.model import Model
from ensemble.language.splitting import factors, part_name, population_parameter, shares_name
from ensemble.study.population.contacts import holds_shares
from ensemble.study.study import Study


def strata_warnings(study: Study, own_strata: Collection[str]) -> Iterator[str]:
    """`own_strata` are those of the model file, whose author knew of them."""
    several = [key for key, labels in study.model.strata.items() if len(labels) > 1]
    if added := [key for key in several if key not in own_strata]:
        yield from _equal_split(study, added)
        yield from _repeated_amounts(study, added)
        yield from _diluted_rates(study, added)
    if several:
        yield from _partial_replacement(study)
        yield from _dropped_parts(study)
        yield from _wrong_sums(study, several)
        yield from _free_mixing(study, several)
        yield from _scale_of_contacts(study.model)


def _listed(words: Iterable[str]) -> str:
    return " and ".join(words)


def _equal_split(study: Study, added: list[str]) -> Iterator[str]:
    model = study.model
    name = population_parameter(model, study.layout.names)
    if name is None or name not in model.amounts:
        return
    given = [model.parameters[n].by for n in (name, shares_name(name)) if n in model.parameters]
    if equal := [key for key in added if not any(key in by for by in given)]:
        yield (
            f"The population is split equally by {_listed(equal)}. For other sizes, give "
            f'{name} for each stratum under "strata".'
        )


def _terms(model: Model, trees: Iterable[Tree]) -> Iterator[Tree]:
    """The parts that are added up or chosen between, looking through derived names."""
    waiting, seen = list(trees), set()
    while waiting:
        tree = waiting.pop()
        if isinstance(tree, Call) and tree.function in ("+", "-", "negate", "min", "max", "if"):
            waiting += tree.arguments[tree.function == "if" :]
        elif isinstance(tree, str) and tree in model.derived:
            waiting += [] if tree in seen else [model.derived[tree].tree]
            seen.add(tree)
        elif tree != 0:
            yield tree


def _names_in(tree: Tree) -> set[str]:
    if isinstance(tree, Call):
        return set().union(*map(_names_in, tree.arguments))
    return {tree} if isinstance(tree, str) else set()


def _repeated_amounts(study: Study, added: list[str]) -> Iterator[str]:
    model, names = study.model, study.layout.names
    counts = [c.initial for c in model.compartments.values()]
    counts += [flow.asked for flow in model.flows if flow.asked and not flow.supply]
    counts += [
        counter.initial
        for name, counter in model.counters.items()
        if counter.by is None and names.kind_of(name).adds_up
    ]
    changed = {template.parameter for template in study.templates}
    parameters = [
        name
        for name, parameter in model.parameters.items()
        if names.kinds.counts_in_each(name)
        and name not in {*model.amounts, *names.spread_roots, *model.internal}
        and set(added) - parameter.by
    ]
    repeated = [
        name
        for name in parameters
        if name in changed or any(x != 0 for s in study.scenarios for x in s.parameters[name].flat)
    ]
    written = [
        f"{term:,.10g}" if isinstance(term, float) else f'"{expression.text}"'
        for expression in counts
        for term in _terms(model, [expression.tree])
        if set(added) - names.strata_of(term)
        and names.roots(_names_in(term)).isdisjoint(parameters)
    ]
    where = f"counted again in each stratum of {_listed(added)}, which multiplies"
    if repeated:
        marks = ", ".join(f"{name}: amount" for name in repeated)
        yield (
            f"{_listed(repeated)}: {where} the total. To split it instead, add "
            f'"kinds: {{{marks}}}" to the model, or give a value for each stratum.'
        )
    if written:
        yield (
            f"{_listed(dict.fromkeys(written))} in the model's initial values or people_per_day: "
            f"{where} the total. To split a number instead, make it a parameter, and mark that "
            'with "kinds: {NAME: amount}". For one stratum, write stratum_size in place of N.'
        )


def _diluted_rates(study: Study, added: list[str]) -> Iterator[str]:
    model, names = study.model, study.layout.names
    shrinking = set(model.compartments)

    def shrinks(tree: Tree) -> bool:
        """Whether it is smaller in a smaller stratum."""
        if not isinstance(tree, Call):
            return tree in shrinking
        if tree.function == "/":
            top, bottom = tree.arguments
            local = names.strata_of(bottom) or any(
                map(names.kinds.counts_in_each, _names_in(bottom))
            )
            return shrinks(top) and not local
        return tree.function in ("+", "*") and any(map(shrinks, tree.arguments))

    for name in names.order:
        if name in model.derived and shrinks(model.derived[name].tree):
            shrinking.add(name)
    if rates := [f'"{f.rate.text}"' for f in model.flows if f.rate and shrinks(f.rate.tree)]:
        yield (
            f"The rate {_listed(dict.fromkeys(rates))} counts only the people of one stratum, so "
            f"splitting by {_listed(added)} lowers it. Write total(x) for those of all strata, or "
            "mix(x) for x / N."
        )


def _summed_names(study: Study) -> list[str]:
    """The outputs, and those that thresholds, triggers and a fit read."""
    found = [*study.outputs, *(threshold.output for threshold in study.thresholds.values())]
    found += [template.trigger for template in study.templates if template.trigger]
    waiting = [study.data.get("fit")]
    while waiting:
        if isinstance(part := waiting.pop(), dict):
            found += [part["output"]] if part.get("output") in study.model.observable else []
            waiting += part.values()
        elif isinstance(part, list):
            waiting += part
    return list(dict.fromkeys(found))


def _wrong_sums(study: Study, several: list[str]) -> Iterator[str]:
    model, names = study.model, study.layout.names
    summed = [n for n in _summed_names(study) if model.kinds.get(n) != "intensity"]
    read = names.roots(
        name for name in summed if name in model.counters or names.kind_of(name).adds_up
    )
    copied = set()
    for name, counter in model.counters.items():
        for term in _terms(model, [counter.change.tree]) if name in read else ():
            lacking = [key for key in several if key not in names.strata_of(term)]
            moving = names.roots(_names_in(term)) - {*model.parameters, "t"}
            if counter.by is None and lacking and moving and name not in copied:
                copied.add(name)
                kept = ", ".join(key for key in several if key not in lacking)
                yield (
                    f"Each stratum of {_listed(lacking)} has its own {name}, and each reads the "
                    f'total of all, so their sum counts it many times. Give the counter "by: '
                    f'[{kept}]" to share one.'
                )
    for name in summed:
        keys = [key for key in several if key in names.strata_of(name)]
        if keys and name not in copied and names.kind_of(name).adds_up is False:
            yield (
                f"{name} is not a number of people, but outputs, thresholds and triggers take "
                f'its sum over {_listed(keys)}. Add "kinds: {{{name}: intensity}}" to the model '
                f'for its mean over the population, or "{name}: amount" if the sum is meant.'
            )


def _partial_replacement(study: Study) -> Iterator[str]:
    model, names = study.model, study.layout.names

    def differs_by(tree: Tree) -> frozenset[str]:
        """Unlike `strata_of`, without those along which a partial total only repeats."""
        if isinstance(tree, str) and tree in model.derived:
            return of_derived[tree]
        if not isinstance(tree, Call) or tree.function == "spread":
            return names.strata_of(tree)
        return names.strata_of(tree) & frozenset().union(*map(differs_by, tree.arguments))

    of_derived: dict[str, frozenset[str]] = {}
    for name in filter(model.derived.__contains__, names.order):
        of_derived[name] = differs_by(model.derived[name].tree)
    for flow in model.flows:
        if flow.asked and names.roots(flow.asked.names) & set(model.flow_names):
            for key in sorted(differs_by(flow.asked.tree) & flow.only.keys()):
                yield (
                    f'"{flow.asked.text}" differs by {key}, so a flow into some strata gets only '
                    f"their own part. For that of all, write total({flow.asked.text}, {key})."
                )


def _calls(model: Model, function: str) -> bool:
    parts = (part for e in (*model.drivers(), *model.derived.values()) for part in e.parts())
    return any(isinstance(part, Call) and part.function == function for part in parts)


def _scale_of_contacts(model: Model) -> Iterator[str]:
    if model.contacts and not _calls(model, "mix"):
        yield "The model never calls mix(x), so contacts have no effect on who is infected."
    elif not _calls(model, "dominant"):
        counts = [c.over for c in model.contacts if not holds_shares(c.matrix)]
        if len(counts) > 1:
            yield (
                f"The contacts over {_listed(counts)} multiply each other, and the model does not "
                "divide by dominant(...). Let the rows of all matrices but one add up to 1."
            )
        elif counts and model.contact_weights:
            yield (
                "The model does not divide by dominant(...), so its rate of transmission counts "
                "for each contact. If that rate comes from R0, divide it by dominant(1)."
            )


def _dropped_parts(study: Study) -> Iterator[str]:
    model = study.model
    for expression in [c.initial for c in model.compartments.values()] + [
        flow.asked for flow in model.flows if flow.asked
    ]:
        for term in _terms(model, [expression.tree]):
            above = factors(term)[0]
            masks = [x for x in above if isinstance(x, Call) and x.function in ("among", "same")]
            masks += [
                x for x in _terms(model, above) if isinstance(x, Call) and x.function == "same"
            ]
            keys = frozenset().union(*map(study.layout.names.strata_of, masks))
            for name in model.amounts:
                if part_name(name) in above and keys - model.parameters[name].by:
                    yield (
                        f'In "{expression.text}", {name} is split over all strata, and the parts '
                        f"of those left out are dropped. To keep them, write spread({name}, ...) "
                        "with the chosen strata as its weights."
                    )


def _free_mixing(study: Study, several: list[str]) -> Iterator[str]:
    model = study.model
    if not model.contacts or not _calls(model, "mix"):
        return
    population = population_parameter(model, study.layout.names)
    sizes = {population, shares_name(str(population))}
    set_by_stratum = {key for n, p in model.parameters.items() if n not in sizes for key in p.by}
    over = model.contacts[0].over
    for key in several:
        if all(key != contacts.over for contacts in model.contacts) and key in set_by_stratum:
            yield (
                f"The contact matrix is over {over}, so the strata of {key} mix freely: a case in "
                f"one infects all alike. To part them, list a second matrix under "
                f'"contacts", over {key}. With ones on its diagonal alone, they never meet.'
            )
