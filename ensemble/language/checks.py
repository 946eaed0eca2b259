"""Checks of a model's structure, made before anything is compiled."""

import math
from collections.abc import Collection, Iterable

from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.language.expressions import NAME, Expression
from ensemble.language.model import NO_CARE, Flow, Model, Strata
from ensemble.language.names import BUILT_IN, Names

MAX_STATE = 200_000
MAX_STRATIFICATIONS = 6
MAX_ENTRIES = 2_000
MAX_NAME_LENGTH = 100
# Results use these for their dimensions.
_RESERVED = BUILT_IN | {"pi", "chain", "draw", "scenario", "day", "date", "quantile", "statistic"}
# These are dimensions only of results that are summed over strata.
_FREE_FOR_STRATA = {"region", "weekday", "level", "bound"}


def check_name(name: str, place: Place, of_strata: bool = False) -> None:
    if not NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise place.error(
            f'"{name[:MAX_NAME_LENGTH]}" cannot be a name',
            f"Use up to {MAX_NAME_LENGTH} letters, digits and underscores, starting with a letter.",
        )
    if name in _RESERVED or (name in _FREE_FOR_STRATA and not of_strata):
        raise place.error(f'the name "{name}" is reserved', "Choose another.")


def check_known(name: str, known: Collection[str], what: str, place: Place) -> None:
    if name not in known:
        raise place.error(f'unknown {what} "{name}"', suggest(name, known))


def check_state_size(size: int, place: Place) -> None:
    if size > MAX_STATE:
        raise place.error(
            f"the model's state has {size:,} values, above the limit of {MAX_STATE:,}",
            "Use fewer strata, shorter delays or a longer step.",
        )


def check_strata(strata: Strata, place: Place) -> None:
    if len(strata) > MAX_STRATIFICATIONS:
        raise place.error(f"a model can have at most {MAX_STRATIFICATIONS} stratifications")
    for name, labels in strata.items():
        check_name(name, place / name, of_strata=True)
        if not labels or len(set(labels)) < len(labels):
            raise (place / name).error(f'"{name}" needs one or more labels, each given once')
    check_state_size(math.prod(map(len, strata.values())), place)


def check_model(model: Model) -> Names:
    sections = model.parameters, model.compartments, model.flows, model.counters, model.derived
    if sum(map(len, sections)) + len(model.capacity.claims) - len(model.internal) > MAX_ENTRIES:
        raise model.place.error(
            f"the model has more than {MAX_ENTRIES:,} entries", "Use strata for repeated parts."
        )
    if not model.compartments and not model.functions:
        raise (model.place / "compartments").error("a model needs at least one compartment")
    stocks = len(model.compartments) + len(model.counters)
    check_state_size(stocks * math.prod(model.shape), model.place / "compartments")
    _check_capacity(model)
    _check_names(model)
    for flow in model.flows:
        _check_flow(model, flow)
    _check_exits(model)
    names = Names(model)
    _check_dependencies(model, names)
    _check_flows_read(model, names)
    _check_shared_counters(model, names)
    for i, output in enumerate(model.outputs):
        check_known(output, model.observable, "output", model.place / "outputs" / i)
    notes = {"labels": model.labels, "units": model.units, "kinds": model.kinds}
    for section, described in notes.items():
        for name in described:
            known = [*model.observable, *model.parameters]
            check_known(name, known, "name", model.place / section / name)
    for name, word in model.kinds.items():
        fitting = ("stock", "total") if name in model.compartments else ("flow",)
        if name in [*model.compartments, *model.flow_names] and word not in ("amount", *fitting):
            raise (model.place / "kinds" / name).error(
                f'"{name}" counts people, so its kind cannot be {word}',
                f"Write {' or '.join(fitting)}, or leave it out.",
            )
    return names


def _check_names(model: Model) -> None:
    sections: dict[str, Iterable[str]] = {
        "strata": model.strata,
        "parameters": model.parameters,
        "compartments": model.compartments,
        "counters": model.counters,
        "derived": model.derived,
        "capacity": model.capacity.names,
        "outputs": model.outputs if model.functions else (),
    }
    entries = [(n, key, model.place / key / n) for key, names in sections.items() for n in names]
    entries = [entry for entry in entries if entry[0] not in model.internal]
    # Flows that share a name are added up.
    flows = {flow.name: flow.place / "name" for flow in model.flows if flow.name}
    section_of: dict[str, str] = {}
    for name, section, place in entries + [(n, "flows", where) for n, where in flows.items()]:
        check_name(name, place, of_strata=section == "strata")
        if name in section_of:
            raise place.error(
                f'the name "{name}" is already used under "{section_of[name]}"', "Rename one."
            )
        section_of[name] = section


def _check_flow(model: Model, flow: Flow) -> None:
    for key, end in (("from", flow.source), ("to", flow.target)):
        if end is not None:
            check_known(end, model.compartments, "compartment", flow.place / key)
    if flow.source == flow.target:
        raise flow.place.error('a flow needs "from", "to" or both, and they must differ')
    if flow.source is None:
        if flow.asked is None:
            raise flow.place.error('a flow without "from" needs people_per_day')
        return
    if flow.ends_dwell and flow.source not in model.dwells:
        raise flow.place.error(
            f'nothing says how fast people leave "{flow.source}" by this flow',
            "Give the flow a rate or people_per_day, or give the compartment a dwell time.",
        )
    if flow.shares and None not in flow.shares:
        cares = model.capacity.cares(flow.source)
        for care in flow.shares:
            check_known(str(care), cares, "kind of care", flow.place / "share" / str(care))
        for care in cares:
            if care not in flow.shares:
                raise (flow.place / "share").error(
                    f'the share for the care "{care}" is missing', f"Add {care}: 0 if it is 0."
                )


def _check_exits(model: Model) -> None:
    for name, dwell in model.dwells.items():
        exits = [flow for flow in model.flows if flow.source == name and flow.ends_dwell]
        if not exits:
            raise dwell.place.error(
                f'"{name}" has a dwell time, but no flow says where people go after it',
                f"Add a flow such as {{from: {name}, to: ...}}, with no rate.",
            )
        for flow in [flow for flow in exits if not flow.shares][1:]:
            raise flow.place.error(
                f'two flows take the rest of those leaving "{name}"', "Give one of them a share."
            )


def _check_capacity(model: Model) -> None:
    capacity, place = model.capacity, model.capacity.place
    if NO_CARE in capacity.pools:
        raise (place / "pools" / NO_CARE).error(f'"{NO_CARE}" means no care', "Rename the pool.")
    for who, pool in capacity.claims:
        check_known(who, model.compartments, "compartment", place / "priority")
        check_known(pool, capacity.pools, "pool", place / "priority")
        if capacity.claims.count((who, pool)) > 1:
            raise (place / "priority").error(f'"{who}" claims "{pool}" twice', "Remove one.")
    if capacity.ranked:
        check_known(capacity.ranked, model.strata, "stratification", place / "order")
        labels = model.strata[capacity.ranked]
        if not isinstance(capacity.ranking, str) and sorted(capacity.ranking) != sorted(labels):
            raise (place / "order").error(
                f'the order must list each stratum of "{capacity.ranked}" once',
                "Or write first_to_last or last_to_first.",
            )


def _check_dependencies(model: Model, names: Names) -> None:
    def refuse(expression: Expression, forbidden: Iterable[str], why: str) -> None:
        for name in sorted(forbidden):
            raise expression.place.error(f'"{expression.text}" depends on "{name}"', why)

    shaping = [expression for dwell in model.dwells.values() for expression in dwell.shaping]
    for expression in model.initials + shaping:
        refuse(
            expression,
            names.roots(expression.names) - set(model.parameters),
            "Initial values, orders and queues can depend on parameters only.",
        )
    for expression in shaping:
        refuse(
            expression,
            _mean_stays_in(expression, names),
            "An order or a queue cannot be computed from another dwell time.",
        )
    for pool, size in model.capacity.pools.items():
        if names.strata_of(size.tree):
            raise size.place.error(
                f'the pool "{pool}" serves everyone, so its size cannot differ by stratum',
                "Give one number.",
            )


def _check_flows_read(model: Model, names: Names) -> None:
    """A step settles who leaves each compartment, and only then who arrives from outside."""
    arrivals = [flow for flow in model.flows if flow.source is None]
    for expression in model.drivers():
        arrives = any(expression is flow.asked for flow in arrivals)
        unsettled = {flow.name for flow in arrivals} if arrives else set(model.flow_names)
        for name in sorted(names.roots(expression.names) & unsettled):
            raise expression.place.error(
                f'"{expression.text}" reads the flow "{name}", which is not yet known then',
                'Only counters, outputs and flows without "from" can use a flow, and the last only '
                'one that has a "from". Name its formula under derived, and use that in both.',
            )


def _check_shared_counters(model: Model, names: Names) -> None:
    for name, counter in model.counters.items():
        if counter.by is None:
            continue
        for key in sorted(counter.by):
            check_known(key, model.strata, "stratification", model.place / "counters" / name / "by")
        for expression in (counter.initial, counter.change):
            for key in sorted(names.strata_of(expression.tree) - counter.by):
                raise expression.place.error(
                    f'"{expression.text}" differs by {key}, but those strata share "{name}"',
                    f'Add up its parts with total(x) or total(x, {key}), or list {key} under "by".',
                )


def _mean_stays_in(expression: Expression, names: Names) -> set[str]:
    reached, waiting = set(), list(expression.names)
    while waiting:
        if (name := waiting.pop()) not in reached:
            reached.add(name)
            waiting += names.needs.get(name, [])
    return {name for name in reached if name.startswith("mean_days(")}
