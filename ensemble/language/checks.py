"""Checks of a model's structure, made before anything is compiled."""

import math
from collections.abc import Iterable

from ensemble.inputs.place import Place
from ensemble.language.expressions import NAME, Call, Expression
from ensemble.language.flow_checks import check_flows, check_flows_read, check_order, check_supplies
from ensemble.language.labels import picked_cell
from ensemble.language.model import NO_CARE, Model, Strata
from ensemble.language.names import BUILT_IN, Names
from ensemble.language.values import check_known

MAX_STATE = 200_000
MAX_STRATIFICATIONS = 6
MAX_ENTRIES = 2_000
MAX_NAME_LENGTH = 100
# Results use these for their dimensions.
_RESERVED = BUILT_IN | {"pi", "chain", "draw", "scenario", "day", "date", "quantile", "statistic"}
# These are dimensions only of results that are summed over strata.
_RESERVED_EXCEPT_FOR_STRATA = {"region", "weekday", "level", "bound"}


def check_name(name: str, place: Place, of_strata: bool = False) -> None:
    if not NAME.fullmatch(name) or len(name) > MAX_NAME_LENGTH:
        raise place.error(
            f'"{name[:MAX_NAME_LENGTH]}" cannot be a name',
            f"Use up to {MAX_NAME_LENGTH} letters, digits and underscores, starting with a letter.",
        )
    if name in _RESERVED or (name in _RESERVED_EXCEPT_FOR_STRATA and not of_strata):
        raise place.error(f'the name "{name}" is reserved', "Choose another.")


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
    """Raise an InputError at the first fault in the model, or return its dependency graph."""
    sections = model.parameters, model.compartments, model.movements, model.counters, model.derived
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
    check_flows(model)
    _check_populations(model)
    names = Names(model)
    _check_dependencies(model, names)
    check_flows_read(model, names)
    check_supplies(model, names)
    _check_stratum_indexing(model, names)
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
    flows = {flow.name: flow.place / "name" for flow in model.movements if flow.name}
    flows = {name: place for name, place in flows.items() if name not in model.internal}
    section_of: dict[str, str] = {}
    for name, section, place in entries + [(n, "flows", where) for n, where in flows.items()]:
        check_name(name, place, of_strata=section == "strata")
        if name in section_of:
            raise place.error(
                f'the name "{name}" is already used under "{section_of[name]}"', "Rename one."
            )
        section_of[name] = section


def _check_populations(model: Model) -> None:
    seen: set[str] = set()
    for population, compartments in model.populations.items():
        place = model.place / "populations" / population
        if not compartments:
            raise place.error(f'the population "{population}" is empty', "List its compartments.")
        for name in compartments:
            check_known(name, model.compartments, "compartment", place)
            if name in seen:
                raise place.error(f'"{name}" is listed twice', "Put it in one population.")
            seen.add(name)


def _check_capacity(model: Model) -> None:
    capacity, place = model.capacity, model.capacity.place
    if NO_CARE in capacity.pools:
        raise (place / "pools" / NO_CARE).error(f'"{NO_CARE}" means no care', "Rename the pool.")
    for who, pool in capacity.claims:
        check_known(who, model.compartments, "compartment", place / "priority")
        check_known(pool, capacity.pools, "pool", place / "priority")
        if capacity.claims.count((who, pool)) > 1:
            raise (place / "priority").error(f'"{who}" claims "{pool}" twice', "Remove one.")
    check_order(model, capacity.order, place / "order")


def _check_dependencies(model: Model, names: Names) -> None:
    def refuse(expression: Expression, forbidden: Iterable[str], why: str) -> None:
        for name in sorted(forbidden):
            raise expression.place.error(f'"{expression.text}" depends on "{name}"', why)

    dwell_shapes = [
        expression for dwell in model.dwells.values() for expression in dwell.structural_arguments
    ]
    for expression in model.initials + dwell_shapes + [e for f in model.events for e in f.timing]:
        refuse(
            expression,
            names.roots(expression.names) - set(model.parameters),
            "Initial values, orders, queues and the days of events can depend on parameters only.",
        )
    for expression in dwell_shapes:
        refuse(
            expression,
            [n for n in names.reached_from([expression]) if n.startswith("mean_days(")],
            "An order or a queue cannot be computed from another dwell time.",
        )
    for pool, size in model.capacity.pools.items():
        if by := names.strata_of(size.tree):
            keys = " and ".join(sorted(by))
            raise size.place.error(
                f'the pool "{pool}" is shared by all strata, so its size cannot differ by stratum',
                f"With one number, people of any {keys} can take any of its beds. For beds of "
                "their own, drop the pool, and write the shares with the part who have a bed: "
                f'"{_part_with_a_bed(model, names, pool)}".',
            )


def _part_with_a_bed(model: Model, names: Names, pool: str) -> str:
    """Return, for an error's hint, an expression for the share of patients who have a bed.

    It assumes that each stratum by which the pool's size differs has beds of its own.
    """
    size = model.capacity.pools[pool]
    claimants = [who for who, claimed in model.capacity.claims if claimed == pool]
    beds, need = size.text, " + ".join(claimants) or "patients"
    beds, need = (text if text.isidentifier() else f"({text})" for text in (beds, need))
    for key in sorted(model.strata.keys() - names.strata_of(size.tree)):
        need = f"total({need}, {key})"
        if names.roots(size.names) & set(model.amounts):  # Elsewhere it is a stratum's part.
            beds = f"total({beds}, {key})"
    return f"min(1, {beds} / {need})"


def _check_stratum_indexing(model: Model, names: Names) -> None:
    """Refuse `x[label]` where x lacks that stratification, or inside `mix` or `dominant`."""
    for expression in model.expressions():
        for part in (part for part in expression.parts() if isinstance(part, Call)):
            if part.function == "pick":
                cell = picked_cell(part, model.strata, expression.place)
                for key in sorted(cell.keys() - names.strata_of(part.arguments[0])):
                    raise expression.place.error(
                        f"what stands before [{part.labels[0]}] does not differ by {key}",
                        "Leave out the label. For a stratum's people, write stratum_size[...].",
                    )
            elif part.function in ("mix", "dominant"):
                for key in sorted(names.picked_in(part.arguments[0])):
                    raise expression.place.error(
                        f"{part.function}() needs a value for each stratum of {key}, and not one",
                        f"To count some strata alone, write {part.function}(x * {key}[LABEL]).",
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
