"""Checks of a model's flows and events."""

from ensemble.errors import suggest
from ensemble.inputs.place import Place
from ensemble.language.labels import among
from ensemble.language.model import Flow, Model, Move, Order
from ensemble.language.names import Names
from ensemble.language.values import check_known


def check_flows(model: Model) -> None:
    for flow in model.movements:
        _check_flow(model, flow)
    _check_exits(model)


def check_order(model: Model, order: Order, place: Place) -> None:
    if order.ranked:
        check_known(order.ranked, model.strata, "stratification", place)
        labels = model.strata[order.ranked]
        if not isinstance(order.ranking, str) and sorted(order.ranking) != sorted(labels):
            raise place.error(
                f'the order must list each stratum of "{order.ranked}" once',
                "Or write first_to_last or last_to_first.",
            )


def _check_flow(model: Model, flow: Flow) -> None:
    for key, end in (("from", flow.source), ("to", flow.target)):
        if end is not None:
            check_known(end, model.compartments, "compartment", flow.place / key)
    among(flow.only, model.strata, flow.place / "only")
    if flow.source is None and (flow.move or flow.supply):
        raise flow.place.error(
            'a move or a supply needs "from"', 'To place arrivals in some strata, use "only".'
        )
    if flow.move:
        _check_move(model, flow.move, flow.place / "move")
    if flow.supply:
        check_order(model, flow.supply.order, flow.place / "order")
    if flow.source == flow.target and not flow.move:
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


def _check_move(model: Model, move: Move, place: Place) -> None:
    check_known(move.over, model.strata, "stratification", place)
    labels, here = model.strata[move.over], place / move.over
    if move.matrix is not None:
        if len(move.matrix) != len(labels):
            raise here.error(
                f"the matrix has {len(move.matrix)} rows, but {move.over} has {len(labels)} strata",
                "Give a row and a column for each.",
            )
    elif move.to not in (*labels, "next"):
        others = [key for key in model.strata if key != move.over]
        if move.to not in others:
            raise here.error(
                f'"{move.over}" has no stratum "{move.to}"',
                suggest(move.to, [*labels, "next", *others]),
            )
        if lacking := [label for label in model.strata[move.to] if label not in labels]:
            raise here.error(
                f'{move.to} has the stratum "{lacking[0]}", which {move.over} lacks',
                "Give the two the same labels.",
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


def check_flows_read(model: Model, names: Names) -> None:
    """Refuse an expression that reads a flow before the step has computed it.

    A step computes the flows out of compartments first, and arrivals from outside afterwards.
    """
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


def check_supplies(model: Model, names: Names) -> None:
    for flow in model.flows:
        if not (flow.supply and flow.asked):
            continue
        if names.strata_of(flow.asked.tree):
            raise flow.asked.place.error(
                "a supply serves everyone, so it cannot differ by stratum",
                "Give one number. For a number in each stratum, use people_per_day.",
            )
        coverage, covered = flow.supply.coverage, flow.supply.covered
        if not (coverage and covered):
            continue
        groups = names.strata_of(covered.tree) - {flow.move and flow.move.over}
        for key in sorted(names.strata_of(coverage.tree) - groups):
            raise coverage.place.error(
                f"the coverage differs by {key}, but the covered are not counted by it"
            )
        # Losses that strike everyone alike, such as deaths, leave a share as it is.
        of_all = {f.place for f in model.movements if f.source == flow.source}
        leaks = (
            f.source == flow.target != f.target and f.place not in of_all for f in model.movements
        )
        if covered.place == coverage.place and not flow.move and any(leaks):
            raise coverage.place.error(
                f'people leave "{flow.target}", so it is unclear who counts as covered',
                f'Add "covered: {flow.target} + ..." with every compartment of the vaccinated, or '
                f'name a counter of the doses. With "covered: {flow.target}" alone, each who '
                "leaves it makes room for another.",
            )
